//! A replica shows the rows that its primary would.

use crate::support::*;

on_both_servers!(
    a_replica_takes_its_primary_s_on_connect_unless_it_has_its_own,
    a_standby_in_another_database_is_not_ready,
);

const HOUR: Duration = Duration::from_secs(3600);

async fn group(primary: Source, replica: Source) -> Router {
    Router::builder()
        .source("main", primary)
        .source("r1", replica.replica_of("main").max_lag(HOUR))
        .build()
        .await
        .unwrap()
}

/// The first value of a read that the host sends to the replica.
async fn from_replica(router: &Router, sql: &str) -> Value {
    until_ready(router).await;
    let outcome = run(router, &fresh(), sql).await.unwrap();
    assert_eq!(outcome.route.source, "r1");
    outcome.rows[0][0].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_has_its_primary_s_role_schema_and_settings() {
    let cluster = Cluster::shared(Engine::Postgres);
    cluster.primary.admin("postgres", "create role rls_acme; grant rls_acme to app");
    let database = cluster.database(
        "create schema shop; create table public.notes as select 'public' as owner;
         create table shop.notes as select unnest(array['rls_acme', 'rls_bolt']) as owner;
         alter table shop.notes enable row level security;
         create policy own on shop.notes using (owner = coalesce(current_setting('app.tenant', true), current_user));
         grant usage on schema shop to rls_acme; grant select on shop.notes to rls_acme",
    );
    let url =
        |server: &pointsman_tests::servers::Server, parameters: &str| Source::new(server.url(&database) + parameters);
    let (primary, standby) = (&cluster.primary, &cluster.replicas[0]);
    let owners = "select string_agg(owner, ' ' order by owner) from notes";
    for (main, own, wanted) in [
        (url(primary, "").on_connect("set search_path = shop").on_connect("set role rls_acme"), "", "rls_acme"),
        (url(primary, "?currentSchema=shop").on_connect("set role rls_acme"), "", "rls_acme"),
        (url(primary, "?currentSchema=shop"), "", "rls_acme rls_bolt"),
        (url(primary, "?currentSchema=shop"), "?options=-c%20search_path=public", "public"),
        (
            url(primary, "?options=-c%20search_path=shop%20-c%20role=rls_acme%20-c%20app.tenant=rls_bolt"),
            "",
            "rls_bolt",
        ),
    ] {
        let router = group(main, url(standby, own)).await;
        assert_eq!(from_replica(&router, owners).await, wanted);
        assert_eq!(status(&router, "r1").note, None, "the probe keeps its login's privileges");
        // Also after the reset that follows a transaction.
        let db = router.postgres().with(Context::using("r1"));
        for _ in 0..3 {
            let mut transaction = db.begin_read_only().await.unwrap();
            assert_eq!(sqlx::query_scalar::<_, String>(owners).fetch_one(&mut *transaction).await.unwrap(), wanted);
        }
    }
}

async fn a_replica_takes_its_primary_s_on_connect_unless_it_has_its_own(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let database = cluster.database("create table visits (n int)");
    let (main, replica) = (cluster.primary.url(&database), cluster.replicas[0].url(&database));
    let (set, get) = match engine {
        Engine::Postgres => {
            ("set lock_timeout = ", "select extract(milliseconds from current_setting('lock_timeout')::interval)::int")
        }
        Engine::MariaDb => ("set group_concat_max_len = ", "select @@group_concat_max_len"),
    };
    let (folder, api) = (TempDir::new().unwrap(), Api(free_port()));
    let file = folder.path().join("pointsman.toml");
    let sources = format!(
        "[sources]\nmain = {{ url = '{main}', on_connect = '{set}7' }}\nr1 = {{ url = '{replica}', replica_of = 'main' }}\n"
    );
    save(&file, sources + &api.section());
    let router = Router::from_file(&file).await.unwrap();
    let on = async |router: &Router, key: &str| value(router, &Context::using(key), get).await;
    assert_eq!(on(&router, "r1").await, 7);

    let copy = Source::new(&replica).replica_of("main");
    router.sources().put("main", Source::new(&main).on_connect(format!("{set}8"))).await.unwrap();
    router.sources().put("plain", copy.clone()).await.unwrap();
    router.sources().put("own", copy.clone().on_connect(format!("{set}9"))).await.unwrap();
    router.sources().put("none", copy.clone().without_on_connect()).await.unwrap();
    api.ok("PUT /v1/sources/posted", json!({"url": replica, "replica_of": "main", "onConnect": []}).to_string());
    router.close().await;
    let again = Router::builder().file(&file);
    save(&file, std::fs::read_to_string(&file).unwrap().replace(&api.section(), ""));
    let router = again.build().await.unwrap();
    assert_eq!([on(&router, "r1").await, on(&router, "plain").await, on(&router, "own").await], [8, 8, 9]);
    let default = on(&group(Source::new(&main), copy).await, "r1").await;
    assert_eq!([on(&router, "none").await, on(&router, "posted").await], [default.clone(), default]);

    // Another login on the primary could write, so only the host keeps this from doing so.
    let writes = Source::new(&main).on_connect("insert into visits values (1)").lazy(true);
    let router = group(writes, Source::new(&main)).await;
    let refusal = run(&router, &Context::using("r1"), "select 1").await.unwrap_err();
    assert_has(refusal, "its primary's `on_connect`, which `on_connect = []` would leave out, failed");
}

async fn a_standby_in_another_database_is_not_ready(engine: Engine) {
    let (cluster, folder) = (Cluster::shared(engine), TempDir::new().unwrap());
    let (ours, theirs) = (
        cluster.database("create table me as select 'ours' as name"),
        cluster.database("create table me as select 'theirs' as name"),
    );
    let main = cluster.primary.url(&ours);
    for server in [&cluster.replicas[0], &cluster.primary] {
        let router = group(Source::new(&main), Source::new(server.url(&theirs))).await;
        let why = format!(r#"its URL names the database "{theirs}", and its primary's names "{ours}""#);
        eventually("it is found out", || async { status(&router, "r1").note.as_ref() == Some(&why) }).await;
        assert!(!status(&router, "r1").ready);
        assert_eq!(value(&router, &fresh(), "select name from me").await, "ours");

        save(
            &folder.path().join("a.ini"),
            format!("[main]\nurl = {main}\n[r1]\nurl = {}\nreplica_of = main", server.url(&theirs)),
        );
        let checked = cli(folder.path(), "check --connect -c a.ini");
        assert_eq!(checked.status, 1);
        assert_has(checked.err, &why);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mariadb_replica_takes_its_primary_s_database_or_names_the_one_that_it_is_rewritten_to() {
    let rewrite = ["--replicate-rewrite-db=db_written->db_applied".to_owned()];
    let cluster = Cluster::start_in(pointsman_tests::servers::Yard::new(), Engine::MariaDb, 1, &rewrite);
    let (database, replica) = (cluster.database(""), &cluster.replicas[0]);
    let router = group(Source::new(cluster.primary.url(&database)), Source::new(replica.url(""))).await;
    assert_eq!(from_replica(&router, "select database()").await, database);

    cluster.primary.admin("mysql", "create database db_applied; set sql_log_bin = 0; create database db_written");
    cluster.catch_up();
    let router = group(Source::new(cluster.primary.url("db_written")), Source::new(replica.url("db_applied"))).await;
    assert_eq!(from_replica(&router, "select database()").await, "db_applied");
}

#[test]
fn check_connect_points_out_a_search_path_that_the_server_gives_to_one_login() {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    cluster.primary.add_login("own_path", PASSWORD);
    cluster.primary.admin("postgres", "alter role own_path set search_path = shop");
    let database = cluster.database("create schema shop");
    let (main, replica) =
        (cluster.primary.url_for("own_path", PASSWORD, &database), cluster.replicas[0].url(&database));
    save(&folder.path().join("a.ini"), format!("[main]\nurl = {main}\n[r1]\nurl = {replica}\nreplica_of = main"));
    assert_has(cli(folder.path(), "check --connect -c a.ini").ok(), "its search path differs");
}

#[test]
fn check_connect_points_out_a_replica_whose_own_on_connect_leaves_out_the_role() {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    cluster.primary.admin("postgres", "create role narrow; grant narrow to app");
    let database = cluster.database("");
    let (main, replica) = (cluster.primary.url(&database), cluster.replicas[0].url(&database));
    for (own, differs) in [("", false), ("on_connect = set work_mem = 8192", true)] {
        let file = format!(
            "[main]\nurl = {main}\non_connect = set role narrow\n[r1]\nurl = {replica}\nreplica_of = main\n{own}"
        );
        save(&folder.path().join("a.ini"), file);
        assert_eq!(cli(folder.path(), "check --connect -c a.ini").ok().contains("does not act as the role"), differs);
    }
}
