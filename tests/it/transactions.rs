//! `db.transaction()` and `db.connection()`, whose statements all go to the policy.

mod each;
mod loans;
mod servers;

use futures_util::TryStreamExt;
use pointsman::Catalog;
use pointsman_tests::servers::PgBouncer;
use sqlx::Executor;

use crate::cancelling::has_ended_within;
use crate::engines::*;
use crate::support::*;

/// The audit log has its own source, and cannot be erased.
fn audit_rules() -> Value {
    json!({ "rules": [
        { "table": "audit_log", "verb": "delete", "refuse": "the audit log is append-only" },
        { "caller": "careless", "verb": "begin", "refuse": "no raw connections" },
        { "table": "audit_log", "group": "audit", "name": "the log is kept apart" },
    ] })
}

/// A builder with those rules, and the URLs of `main` and `audit`.
async fn audited(site: &Site) -> (Builder, [String; 2]) {
    let urls = [site.database().await, site.database().await];
    let builder = Router::builder().source("main", &urls[0]).source("audit", &urls[1]).default_source("main");
    (builder.policy(Policy::builtin("rules").settings(audit_rules())), urls)
}

/// The orders and the audit log of `main`, and then those of `audit`.
async fn contents(site: &Site, urls: &[String; 2]) -> Vec<Vec<i32>> {
    let mut all = Vec::new();
    for (url, table) in urls.iter().flat_map(|url| [(url, "orders"), (url, "audit_log")]) {
        all.push(site.ids(url, table).await);
    }
    all
}

async fn add_by_executor<'c>(executor: impl Executor<'c>, id: i32) -> sqlx::Result<()> {
    executor.execute(insert("orders", id)).await.map(drop)
}

/// Adds `id` in a transaction of sqlx's that it commits, and `-id` in one that it drops.
async fn add_by_acquire<'c, A: sqlx::Acquire<'c>>(source: A, id: i32) -> sqlx::Result<()>
where
    for<'e> &'e mut <A::Database as sqlx::Database>::Connection: Executor<'e>,
{
    let mut outer = source.begin().await?;
    add_by_executor(&mut *outer, id).await?;
    add_by_executor(&mut *sqlx::Connection::begin(&mut *outer).await?, -id).await?;
    outer.commit().await
}

on_every_engine! {
    async fn the_policy_decides_by_the_first_statement_and_judges_the_rest(site, handle) {
        let (builder, urls) = audited(site).await;
        let db = handle(&builder.build().await.unwrap());

        let mut tx = db.transaction().await.unwrap();
        tx.execute(insert("orders", 1)).await.unwrap();
        assert_eq!(
            message(tx.execute(insert("audit_log", 1)).await, Kind::Forbidden),
            r#"the transaction is on "main", and this statement belongs on "audit" (the log is kept apart): run it outside the transaction"#
        );
        assert_has(message(tx.execute("delete from audit_log").await, Kind::Refused), "append-only");
        message(tx.execute("insert into orders values (2); insert into audit_log values (2)").await, Kind::Forbidden);
        tx.commit().await.unwrap();

        let mut tx = db.transaction().await.unwrap();
        // A statement that is refused has not begun it.
        message(tx.execute("delete from audit_log").await, Kind::Refused);
        message(tx.execute("insert into orders values (3); insert into audit_log values (3)").await, Kind::Forbidden);
        tx.execute(insert("audit_log", 4)).await.unwrap();
        let setting = site.pick("set local lock_timeout = 1000", "set @note = 1", "pragma defer_foreign_keys = on");
        for stays in ["select 1", "savepoint a", setting, "rollback to savepoint a", "release savepoint a"] {
            tx.execute(stays).await.unwrap_or_else(|error| panic!("{stays}: {error}"));
        }
        // It could write anything, so it goes where the policy says.
        message(tx.execute("select tidy()").await, Kind::Forbidden);
        message(Context::using("main").scope(tx.execute("select 1")).await, Kind::Forbidden);
        message(tx.execute(insert("orders", 4)).await, Kind::Forbidden);
        tx.commit().await.unwrap();

        let mut connection = db.connection().await.unwrap();
        connection.execute(insert("audit_log", 5)).await.unwrap();
        assert_has(message(connection.execute(insert("orders", 5)).await, Kind::Forbidden), r#"the connection is on "audit""#);
        message(db.transaction_with("begin; delete from audit_log").await, Kind::BadRequest);
        assert_eq!(contents(site, &urls).await, [vec![1], vec![], vec![], vec![4, 5]]);
    }

    async fn a_transaction_serves_one_tenant(site, handle) {
        let urls = [site.database().await, site.database().await];
        let owned = |index: usize, name| Source::new(&urls[index]).tenant(name);
        let router = Router::builder().source("acme", owned(0, "acme")).source("bolt", owned(1, "bolt"));
        let db = handle(&router.build().await.unwrap());
        let mut tx = Context::tenant("acme").scope(db.transaction()).await.unwrap();
        for id in [1, 2] {
            message(Context::tenant("bolt").scope(tx.execute(insert("orders", -id))).await, Kind::Forbidden);
            // With no scope of its own, a statement has the transaction's.
            tx.execute(insert("orders", id)).await.unwrap();
        }
        tx.commit().await.unwrap();
        assert_eq!(contents(site, &urls).await, [vec![1, 2], vec![], vec![], vec![]]);
    }

    async fn code_for_sqlx_works_in_it(site, handle) {
        let (builder, [main, _]) = audited(site).await;
        let db = handle(&builder.build().await.unwrap());
        let mut tx = db.transaction().await.unwrap();
        let bound = site.pick("insert into orders values ($1)", "insert into orders values (?)", "insert into orders values (?)");
        sqlx::query(bound).bind(1).execute(&mut *tx).await.unwrap();
        add_by_executor(&mut *tx, 2).await.unwrap();
        add_by_acquire(&mut tx, 3).await.unwrap();
        let all = || sqlx::query_scalar::<_, i32>("select id from orders order by id");
        // A stream that is dropped early leaves nothing for the next statement to read.
        assert_eq!(all().fetch(&mut *tx).try_next().await.unwrap(), Some(1));
        assert_eq!(all().fetch_one(&mut *tx).await.unwrap(), 1);
        assert_eq!(all().fetch(&mut *tx).try_collect::<Vec<_>>().await.unwrap(), [1, 2, 3]);
        assert_eq!(tx.describe(sqlx::SqlStr::from_static("select id from orders")).await.unwrap().columns.len(), 1);
        assert!(site.ids(&main, "orders").await.is_empty());
        tx.commit().await.unwrap();

        // With `Acquire` first, the transaction is begun for it.
        let mut tx = db.transaction().await.unwrap();
        add_by_acquire(&mut *tx, 4).await.unwrap();
        tx.rollback().await.unwrap();
        add_by_acquire(&mut db.connection().await.unwrap(), 5).await.unwrap();

        let mut tx = db.with(Context::new().with_caller("careless")).transaction().await.unwrap();
        assert_has(message(tx.raw().await, Kind::Refused), "no raw connections");
        tx.execute(insert("orders", 6)).await.unwrap();
        message(add_by_acquire(&mut tx, 7).await, Kind::Refused);
        tx.commit().await.unwrap();
        assert_eq!(site.ids(&main, "orders").await, [1, 2, 3, 5, 6]);

        let mut tx = db.transaction_read_only().await.unwrap();
        assert_eq!(all().fetch_all(&mut *tx).await.unwrap().len(), 5);
        assert!(tx.execute(insert("orders", 8)).await.unwrap_err().as_database_error().is_some());
        drop(tx);
        db.execute(insert("orders", 8)).await.unwrap();
    }

    async fn savepoints_nest_and_are_guarded(site, handle) {
        let (builder, [main, _]) = audited(site).await;
        let db = handle(&builder.build().await.unwrap());
        let mut connection = db.connection().await.unwrap();
        let mut tx = connection.begin().await.unwrap();
        for (id, ending) in [(10, "drop"), (20, "commit"), (30, "rollback"), (40, "fail"), (50, "drop")] {
            let mut outer = tx.begin().await.unwrap();
            let mut inner = outer.begin().await.unwrap();
            inner.execute(insert("orders", id)).await.unwrap();
            message(inner.execute(insert("audit_log", id)).await, Kind::Forbidden);
            inner.commit().await.unwrap();
            match ending {
                "commit" => outer.commit().await.unwrap(),
                "rollback" => outer.rollback().await.unwrap(),
                "fail" => drop(outer.execute(insert("orders", id)).await.unwrap_err()),
                _ => {}
            }
        }
        tx.begin().await.unwrap().commit().await.unwrap();
        assert!(matches!(tx.begin_with("begin").await, Err(sqlx::Error::InvalidSavePointStatement)));
        tx.commit().await.unwrap();
        connection.begin().await.unwrap().execute(insert("orders", 60)).await.unwrap();
        connection.execute(insert("orders", 70)).await.unwrap();
        assert_eq!(site.ids(&main, "orders").await, [20, 70]);
    }

    async fn dropping_it_at_any_point_commits_all_or_nothing(site, handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let db = handle(&router);
        for (polls, id) in (1..).map(|polls| (polls, 10 * polls as i32)) {
            let has_ended = has_ended_within(polls, async {
                let mut tx = db.transaction().await.unwrap();
                sqlx::query(insert("orders", id)).execute(&mut *tx).await.unwrap();
                let mut savepoint = tx.begin().await.unwrap();
                sqlx::query(insert("orders", id + 1)).execute(&mut *savepoint).await.unwrap();
                savepoint.commit().await.unwrap();
                tx.begin().await.unwrap().execute(insert("orders", id + 2)).await.unwrap();
                tx.commit().await.unwrap();
            });
            // The next caller's write is in no transaction, and gets its own answer.
            db.execute(insert("audit_log", id)).await.unwrap();
            assert!(db.execute(insert("audit_log", id)).await.unwrap_err().as_database_error().is_some());
            assert_eq!(site.ids(&url, "audit_log").await.last(), Some(&id));
            let written = Vec::from_iter(site.ids(&url, "orders").await.into_iter().filter(|found| *found >= id));
            assert!(written == [id, id + 1] || (written.is_empty() && !has_ended), "{written:?} after {polls} polls");
            if has_ended {
                break;
            }
        }
    }

    async fn a_dropped_call_on_a_connection_leaves_it_in_no_transaction(site, handle) {
        let (router, url) = site.one_connection(|source| source).await;
        for (polls, id) in (1..).map(|polls| (polls, polls as i32)) {
            let mut connection = handle(&router).connection().await.unwrap();
            connection.execute("select 1").await.unwrap();
            let has_ended = has_ended_within(polls, async {
                let mut tx = connection.begin().await.unwrap();
                sqlx::query(insert("orders", id)).execute(&mut *tx).await.unwrap();
                tx.commit().await.unwrap();
            });
            // sqlx cannot go on from a MySQL prepare that was dropped, and then the write has to fail.
            if connection.execute(insert("audit_log", id)).await.is_ok() {
                assert_eq!(site.ids(&url, "audit_log").await.last(), Some(&id), "after {polls} polls");
            } else {
                assert!(site.server == Some(Engine::MariaDb) && !has_ended);
            }
            if has_ended {
                break;
            }
        }
    }

    async fn nothing_is_acknowledged_after_the_server_has_given_it_up(site, handle) {
        let url = site.database().await;
        let db = handle(&Router::builder().source("main", &url).build().await.unwrap());
        let mut tx = db.transaction().await.unwrap();
        tx.execute(insert("orders", 1)).await.unwrap();
        if site.server == Some(Engine::MariaDb) {
            // Of two in a deadlock, the one that has done less is rolled back.
            let mut rival = db.transaction().await.unwrap();
            rival.execute("insert into orders values (2), (3), (4), (5), (6)").await.unwrap();
            let (theirs, ours) = tokio::join!(rival.execute(insert("orders", 1)), tx.execute(insert("orders", 2)));
            assert_has(ours.unwrap_err(), "Deadlock");
            theirs.unwrap();
        } else {
            tx.execute(site.pick("select 1 / 0", "", "insert or rollback into orders values (1)")).await.unwrap_err();
        }
        tx.execute(insert("audit_log", 1)).await.unwrap_err();
        tx.commit().await.unwrap_err();
        assert_eq!([site.ids(&url, "orders").await, site.ids(&url, "audit_log").await], [[0; 0]; 2]);
    }

    async fn a_boundary_that_is_sent_as_text_is_followed(site, handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let db = handle(&router);
        for (way, id) in ["commit", "prepare", "fail"].into_iter().zip(1..) {
            let mut tx = db.transaction().await.unwrap();
            tx.execute(insert("orders", id)).await.unwrap();
            match way {
                "commit" => drop(tx.execute("commit").await.unwrap()),
                "prepare" => drop(tx.prepare(sqlx::SqlStr::from_static("commit")).await.unwrap()),
                _ => drop(tx.execute("insert into orders values (1); commit").await.unwrap_err()),
            }
            if way == "fail" {
                assert_eq!(tx.commit().await.is_ok(), site.server != Some(Engine::Postgres));
            } else {
                drop(tx);
            }
            // The next caller has a transaction of its own.
            let mut tx = db.transaction().await.unwrap();
            tx.execute(insert("audit_log", id)).await.unwrap();
            tx.commit().await.unwrap();
            assert_eq!(site.ids(&url, "audit_log").await.last(), Some(&id));
        }
        let mut connection = db.connection().await.unwrap();
        connection.execute("begin; insert into orders values (4); insert into orders values (1); commit").await.unwrap_err();
        drop(connection);
        db.execute(insert("orders", 5)).await.unwrap();
        assert_eq!(site.ids(&url, "orders").await, site.pick(vec![1, 5], vec![1, 3, 5], vec![1, 3, 5]));
    }

    async fn a_connection_is_reset_only_if_state_was_left_on_it(site, handle) {
        let (router, _) = site.one_connection(|source| source).await;
        let db = handle(&router);
        db.execute(insert("orders", 0)).await.unwrap();
        let before = site.connection_id(&router).await;
        for id in [1, 1, 2] {
            let mut tx = db.transaction().await.unwrap();
            if tx.execute(insert("orders", id)).await.is_ok() && id == 1 {
                tx.commit().await.unwrap();
            }
        }
        assert_eq!(site.connection_id(&router).await, before);

        const STATE: &str = "create temporary table scratch (n int)";
        for way in ["connection", "transaction", "raw", "open"] {
            let mut connection = db.connection().await.unwrap();
            match way {
                "connection" => drop(connection.execute(STATE).await.unwrap()),
                "raw" => drop(connection.raw().await.unwrap().execute(STATE).await.unwrap()),
                "open" => drop(connection.execute(AssertSqlSafe(format!("begin; {STATE}"))).await.unwrap()),
                _ => {
                    let mut tx = connection.begin().await.unwrap();
                    tx.execute(STATE).await.unwrap();
                    tx.commit().await.unwrap();
                }
            }
            connection.execute("select * from scratch").await.unwrap();
            drop(connection);
            assert!(db.execute("select * from scratch").await.is_err(), "by {way}");
        }
    }

    async fn no_change_fails_a_transaction_that_has_begun(site, handle) {
        let (builder, urls) = audited(site).await;
        let router = builder.build().await.unwrap();
        let (db, sources) = (handle(&router), router.sources());
        let mut tx = db.transaction().await.unwrap();
        tx.execute(insert("orders", 1)).await.unwrap();
        let frozen = json!({ "rules": [{ "table": "orders", "refuse": "frozen" }] });
        router.policies().upload(Policy::builtin("rules").settings(frozen)).await.unwrap();
        message(db.execute(insert("orders", 0)).await, Kind::Refused);
        tx.execute(insert("orders", 2)).await.unwrap();
        message(tx.execute(insert("audit_log", 2)).await, Kind::Forbidden);
        let work = async {
            eventually("it is paused", || async { status(&router, "main").paused }).await;
            tx.execute(insert("orders", 3)).await.unwrap();
            sources.put("main", &urls[1]).await.unwrap();
            tx.execute(insert("orders", 4)).await.unwrap();
            tx.commit().await.unwrap();
        };
        let (paused, ()) = tokio::join!(sources.pause("main"), work);
        paused.unwrap();
        assert_eq!(contents(site, &urls).await, [vec![1, 2, 3, 4], vec![], vec![], vec![]]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_transaction_gives_up_sqlite_s_lock_while_its_connection_is_held() {
    let site = Site::new(None);
    let url = site.database().await;
    let db = Router::builder().source("main", &url).build().await.unwrap().sqlite();
    let mut connection = db.connection().await.unwrap();
    connection.begin().await.unwrap().execute(insert("orders", 1)).await.unwrap();
    db.execute(insert("orders", 2)).await.unwrap();
    connection.execute(insert("orders", 3)).await.unwrap();
    assert_eq!(site.ids(&url, "orders").await, [2, 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn later_statements_look_nothing_up_in_the_catalog() {
    let site = Site::new(None);
    let (url, look_ups) = (site.database().await, std::sync::Arc::new(std::sync::Mutex::new(Vec::new())));
    let (found, asked) = (url.clone(), look_ups.clone());
    let catalog = Catalog::resolver(move |key: String| {
        asked.lock().unwrap().push(key);
        std::future::ready(Ok(Some(Source::new(&found))))
    });
    let router = Router::builder().catalog(catalog.refresh(Duration::ZERO)).build().await.unwrap();
    let mut tx = Context::tenant("acme").scope(router.sqlite().transaction()).await.unwrap();
    tx.execute(insert("orders", 1)).await.unwrap();
    look_ups.lock().unwrap().clear();
    tx.execute(insert("orders", 2)).await.unwrap();
    assert_has(message(Context::tenant("bolt").scope(tx.execute(insert("orders", 3))).await, Kind::Forbidden), "bolt");
    tx.commit().await.unwrap();
    assert!(look_ups.lock().unwrap().is_empty());
    assert_eq!(site.ids(&url, "orders").await, [1, 2]);
}

/// A split by the `rules` policy, and one by a canary, which has no session or tenant to go by here.
#[tokio::test(flavor = "multi_thread")]
async fn a_split_does_not_change_sides_midway() {
    let site = Site::new(None);
    for is_canary in [false, true] {
        let (builder, urls) = audited(&site).await;
        let rules =
            |percent| Policy::builtin("rules").settings(json!({ "rules": [{ "percent": percent, "group": "audit" }] }));
        let router = builder.policy(rules(if is_canary { 0 } else { 50 })).build().await.unwrap();
        if is_canary {
            router.policies().roll_out(rules(100), Rollout::Canary(50)).await.unwrap();
        }
        for id in 0..40 {
            let mut tx = router.sqlite().transaction().await.unwrap();
            for table in ["orders", "audit_log"] {
                tx.execute(insert(table, id)).await.unwrap();
            }
            tx.commit().await.unwrap();
        }
        let [orders, log, other_orders, other_log] = &contents(&site, &urls).await[..] else { unreachable!() };
        assert!(orders == log && other_orders == other_log && !orders.is_empty() && !other_orders.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_every_shard_has_stays_on_the_shard() {
    let site = Site::new(None);
    let (builder, urls) = audited(&site).await;
    let settings = json!({ "attribute": "customer", "tables": ["orders"], "everywhere": ["audit_log"], "list": { "7": "audit", "8": "main" } });
    let db = builder.policy(Policy::builtin("shard").settings(settings)).build().await.unwrap().sqlite();
    let customer = |id| Context::new().with_attribute("customer", id);
    let mut tx = db.transaction().await.unwrap();
    customer(7).scope(tx.execute(insert("orders", 7))).await.unwrap();
    tx.execute(insert("audit_log", 7)).await.unwrap();
    message(tx.execute(insert("orders", 0)).await, Kind::Refused);
    assert_has(message(customer(8).scope(tx.execute(insert("orders", 8))).await, Kind::Forbidden), "shard by customer");
    tx.commit().await.unwrap();
    assert_eq!(contents(&site, &urls).await, [vec![], vec![], vec![7], vec![7]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_query_macros_work_in_it() {
    let cluster = Cluster::shared(Engine::Postgres);
    let router = cluster.builder(&cluster.database("")).build().await.unwrap();
    // A transaction that can write runs on the primary, even if the policy names a replica for its first read.
    let mut tx = router.postgres().with(Context::using("r1")).transaction().await.unwrap();
    let row = sqlx::query!(r#"select $1::int + 1 as "next!", inet_server_port() as "port!""#, 41);
    let row = row.fetch_one(&mut *tx).await.unwrap();
    assert_eq!((row.next, row.port), (42, i32::from(cluster.primary.port)));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_whole_behind_a_pooler_that_loses_prepared_statements() {
    let (cluster, site) = (Cluster::shared(Engine::Postgres), Site::new(Some(Engine::Postgres)));
    let (pooler, url) = (PgBouncer::before(&cluster.yard, &cluster.primary, "transaction", &[]), site.database().await);
    let router = Router::builder().source("main", pooler.url(url.rsplit('/').next().unwrap())).build().await.unwrap();
    let add = |id: i32| sqlx::query("insert into orders values ($1)").bind(id);
    let mut connection = router.postgres().connection().await.unwrap();
    add(1).execute(&mut *connection).await.unwrap();
    add(1).execute(&mut *connection).await.unwrap_err();
    message(connection.execute("set search_path = other").await, Kind::Forbidden);
    let mut setting = router.postgres().transaction_with("begin; set search_path = other").await.unwrap();
    message(setting.execute("select 1").await, Kind::Forbidden);
    assert_eq!(connection.fetch_all("select * from orders").await.unwrap().len(), 1);
    for (id, commits) in [(2, false), (3, true)] {
        let mut tx = connection.begin().await.unwrap();
        add(id).execute(&mut *tx).await.unwrap();
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    assert_eq!(site.ids(&url, "orders").await, [1, 3]);
}
