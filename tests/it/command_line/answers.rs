//! What untyped statements answer after a transaction has failed, or a table has been altered.

use pointsman::{Catalog, Map};

use crate::engines::*;
use crate::support::*;

async fn open(url: &str) -> Router {
    Router::builder().source("main", url).build().await.unwrap()
}

on_every_engine! {
    async fn a_commit_says_whether_it_rolled_back(site, _handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let (mut db, mut kept) = (router.untyped(), Vec::new());
        for (id, commit) in [(1, "commit"), (2, site.pick("END", "commit work", "END"))] {
            db.run(&format!("begin; insert into orders values ({id})")).await.unwrap();
            db.run("select nonsense").await.unwrap_err();
            // Only PostgreSQL gives up a transaction for any error.
            match site.server {
                Some(Engine::Postgres) => assert_has(message(db.run(commit).await, Kind::BadRequest), "was rolled back"),
                _ => kept.push(db.run(commit).await.map(|_| id).unwrap()),
            }
            assert!(!db.is_in_transaction());
        }
        db.run("begin; insert into orders values (3); savepoint s").await.unwrap();
        db.run("select nonsense").await.unwrap_err();
        db.run("rollback to savepoint s").await.unwrap();
        db.run("commit").await.unwrap();
        kept.push(3);
        assert_eq!(site.ids(&url, "orders").await, kept);
    }

    async fn columns_follow_an_altered_table(site, _handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let other = open(&url).await;
        run(&router, &fresh(), "insert into audit_log values (1)").await.unwrap();
        for (table, rows) in [("orders", 0), ("audit_log", 1)] {
            let all = format!("select * from {table}");
            assert_eq!(run(&router, &fresh(), &all).await.unwrap().columns, ["id"]);
            for (by, change, columns) in [
                (&router, "rename column id to a", &["a"][..]),
                (&other, "rename column a to b", &["b"]),
                (&other, "add column c int", &["b", "c"]),
            ] {
                run(by, &fresh(), &format!("alter table {table} {change}")).await.unwrap();
                let found = run(&router, &fresh(), &all).await.unwrap();
                assert_eq!(found.columns, columns, "{table}: {change}");
                assert_eq!(found.rows.len(), rows);
            }
        }
    }

    async fn a_catalog_and_a_map_follow_an_altered_table_at_the_first_try(site, _handle) {
        let url = site.database().await;
        let other = open(&url).await;
        let change = async |sql: &str| drop(run(&other, &fresh(), sql).await.unwrap());
        change("create table tenants (url varchar(40), name varchar(40)); create table places (id int)").await;
        change("insert into tenants values ('sqlite::memory:', 'a'), ('sqlite::memory:', 'b'), ('sqlite::memory:', 'c')").await;
        let router = Router::builder()
            .source("main", Source::new(&url).max_connections(1))
            .catalog(Catalog::query("main", "select * from tenants where name = $1"))
            .map("places", Map::query("main", "select * from places"));
        let router = router.build().await.unwrap();
        assert_eq!(value(&router, &Context::tenant("a"), "select 1").await, 1);
        let retype = site.pick("alter column url type text", "modify url text", "rename column url to link");
        for (tenant, alteration) in [("b", retype), ("c", "add column note int")] {
            change(&format!("alter table tenants {alteration}")).await;
            assert_eq!(value(&router, &Context::tenant(tenant), "select 1").await, 1);
        }
        change("alter table places add column home text; insert into places values (7, 'main')").await;
        router.reload().await.unwrap();
        assert_eq!(router.policies().status().await.maps[0].entries, Some(1));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_after_mariadb_s_deadlock_says_that_it_rolled_back() {
    let site = Site::new(Some(Engine::MariaDb));
    let url = site.database().await;
    let router = open(&url).await;
    let (mut one, mut two) = (router.untyped(), router.untyped());
    one.run("begin; insert into orders values (1)").await.unwrap();
    two.run("begin; insert into orders values (2)").await.unwrap();
    let finish = async |db: &mut pointsman::Untyped, id: i32| {
        let is_victim = db.run(&format!("insert into orders values ({id})")).await.is_err();
        let commit = db.run("commit").await;
        assert_eq!(commit.is_err(), is_victim);
        commit.err()
    };
    let (first, second) = tokio::join!(finish(&mut one, 2), finish(&mut two, 1));
    assert_has(first.xor(second).unwrap(), "was rolled back, because it met a deadlock");
    assert_eq!(site.ids(&url, "orders").await, [1, 2]);
}

/// The function stands for a pooler that keeps a statement prepared, and so fails each time that its text comes.
#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_s_query_gets_past_an_outdated_statement_that_is_kept_for_its_text() {
    let (cluster, sql) = (Cluster::shared(Engine::Postgres), "select url_of($1) as url");
    let database = cluster.database(&format!(
        "create function url_of(text) returns text language plpgsql as $body$ begin \
         if current_query() = '{sql}' then raise feature_not_supported; end if; return 'sqlite::memory:'; end $body$"
    ));
    let router = Router::builder().source("main", cluster.primary.url(&database)).catalog(Catalog::query("main", sql));
    assert_eq!(value(&router.build().await.unwrap(), &Context::tenant("a"), "select 1").await, 1);
}
