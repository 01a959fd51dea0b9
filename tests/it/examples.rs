//! Each example runs, and prints what it says it does: on SQLite, and where it takes URLs, on real servers.

use crate::support::*;

fn example(name: &str, urls: &[String]) -> String {
    Finished::of(std::process::Command::new(programs().join(name)).args(urls), "").ok()
}

/// Runs it with no URL, and with this many new PostgreSQL databases.
fn prints(name: &str, databases: usize, expected: &str) {
    let cluster = Cluster::shared(Engine::Postgres);
    let urls: Vec<String> = (0..databases).map(|_| cluster.primary.url(&cluster.database(""))).collect();
    for urls in [&[][..], &urls] {
        assert_eq!(example(name, urls), expected, "{urls:?}");
    }
}

#[test]
fn replicas() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("");
    let urls: Vec<String> =
        std::iter::once(&cluster.primary).chain(&cluster.replicas).map(|server| server.url(&database)).collect();
    let expected = "a write went to [\"main\"]\n100 reads went to [\"r1\", \"r2\"]\nthe report went to [\"r2\"]\na transaction saw 2 orders, and went to [\"main\"]\n";
    assert_eq!((example("replicas", &[]), example("replicas", &urls)), (expected.into(), expected.into()));
}

#[test]
fn organisations() {
    let expected = "no login: 401 log in first\nada: 200 Welcome to acme\ngrace: 401 log in first\nbolt has signed up\ngrace: 200 Welcome to bolt\nada: 200 Welcome to acme\n";
    prints("organisations", 3, expected);
}

#[test]
fn schemas() {
    let cluster = Cluster::shared(Engine::Postgres);
    let [shared, own] = [(); 2].map(|()| cluster.database(""));
    let expected = "acme within main, bolt within main, cork within main\n\
        acme in its own database, bolt within main, cork within main\n\
        acme has every order that it placed: true\nbolt has every order that it placed: true\n\
        cork has every order that it placed: true\nno request failed\n";
    assert_eq!(example("schemas", &[&shared, &own].map(|database| cluster.primary.url(database))), expected);
    let count =
        |database, table| cluster.primary.admin(database, &format!("select count(*) from {table}")).parse::<u32>();
    assert!(count(&own, "orders").unwrap() >= count(&shared, "t_acme.orders").unwrap() + 40);
}

#[test]
fn reload() {
    prints(
        "reload",
        2,
        "serving from old\nthe file was edited: serving from new\na bad edit was rejected: serving from new\nno query failed\n",
    );
}

#[test]
fn repositories() {
    prints("repositories", 2, "members: 1 row\nbilling: 2 rows\nbilling cannot see members: true\n");
}

#[test]
fn copy() {
    let (postgres, mariadb) = (Cluster::shared(Engine::Postgres), Cluster::shared(Engine::MariaDb));
    let urls = [mariadb.primary.url(&mariadb.database("")), postgres.primary.url(&postgres.database(""))];
    for (urls, how) in
        [(&[][..], "from sqlite to sqlite"), (&urls, "from mysql to postgres, through a stored procedure")]
    {
        assert_eq!(
            example("copy", urls),
            format!("copied 1000000 rows in 100 pages, {how}\ntheir ids add up to 500000500000\nmemory stayed flat\n")
        );
    }
}

#[test]
fn schools() {
    let cluster = Cluster::shared(Engine::Postgres);
    for urls in [vec![], vec![cluster.primary.url(&cluster.database(""))]] {
        let printed = example("schools", &urls);
        for part in [
            r#"join: ["Ada", "Grace"]"#,
            r#"subquery: ["North"]"#,
            r#"tuples: [("North", 2), ("South", 1)]"#,
            r#"source="main" reason="default" sql="SELECT"#,
            "the pool is still open",
        ] {
            assert_has(&printed, part);
        }
    }
}

#[test]
fn shards() {
    let printed = example("shards", &[]);
    let cluster = Cluster::shared(Engine::Postgres);
    assert_eq!(example("shards", &[(); 3].map(|()| cluster.primary.url(&cluster.database("")))), printed);
    let counts: Vec<u32> =
        printed.lines().take(3).map(|line| line.split(' ').nth(2).unwrap().parse().unwrap()).collect();
    assert!(counts.iter().sum::<u32>() == 90 && counts.iter().all(|&count| count > 15), "{printed}");
    assert_has(&printed, "customer 7 has 1 order\nwithout a customer: refused: orders is sharded");
}
