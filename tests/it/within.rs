//! Tenants that share a database, and one pool.

mod changes;
mod configuration;
mod crowd;
pub(crate) mod estate;
mod keys;
mod migrations;
mod moves;
mod postgres;
mod replicas;

use futures_util::TryStreamExt;
use pointsman_tests::servers::Forwarder;
use sea_orm::{ConnectionTrait, TransactionSession, TransactionTrait};
use sqlx::{Column, Executor, SqlSafeStr, Statement};

use self::estate::{Estate, of};
use crate::cancelling::has_ended_within;
use crate::engines::message;
use crate::failover::service::{Service, on_handle};
use crate::support::*;

on_both_servers!(
    every_handle_reaches_the_tenant_s_own_schema_on_one_connection,
    the_next_caller_finds_nothing_of_the_last,
    what_a_trigger_leaves_does_not_reach_the_next_tenant,
    schemas_that_are_a_migration_apart_share_a_connection,
    a_switch_that_is_cancelled_leaves_the_connection_set_for_nobody,
    a_tenant_gets_the_connection_that_is_set_for_it,
    a_write_survives_a_connection_that_died_before_its_switch,
    a_tenant_borrows_no_more_than_its_share,
    a_tenant_s_deadline_is_its_own_or_else_its_parent_s,
);

const NAMES: [&str; 3] = ["acme", "bolt", "nobody"];

async fn every_handle_reaches_the_tenant_s_own_schema_on_one_connection(engine: Engine) {
    let estate = Estate::new(engine);
    let service = estate.service(1).await;
    let first_connection = service.connection_id().await;
    let ways =
        ["plain", "stream", "transaction", "rollback", "begin", "acquire", "connection", "raw", "orm", "untyped"];
    // The tenant changes at each step, and the same two texts stay in the connection's cache.
    for (id, way) in (1..).zip(ways) {
        for name in NAMES {
            let seen: String = on_handle!(service, &of(name), |db| {
                let (who, note) =
                    (sqlx::query_scalar(service.who_sql()).bind(0), sqlx::query(service.note_sql()).bind(id));
                macro_rules! on {
                    ($executor:expr) => {{
                        note.execute($executor).await.unwrap();
                        who.fetch_one($executor).await.unwrap()
                    }};
                }
                macro_rules! in_transaction {
                    ($begin:ident) => {{
                        let mut transaction = db.$begin().await.unwrap();
                        let seen = on!(&mut *transaction);
                        transaction.commit().await.unwrap();
                        seen
                    }};
                }
                match way {
                    "plain" => on!(&db),
                    "stream" => {
                        note.execute(&db).await.unwrap();
                        who.fetch(&db).try_collect::<Vec<String>>().await.unwrap().concat()
                    }
                    "transaction" => in_transaction!(transaction),
                    "begin" => in_transaction!(begin),
                    "rollback" => {
                        let mut transaction = db.transaction().await.unwrap();
                        transaction.execute("insert into notes values (-1)").await.unwrap();
                        transaction.rollback().await.unwrap();
                        on!(&db)
                    }
                    "acquire" => {
                        let mut connection = db.acquire().await.unwrap();
                        on!(&mut *connection)
                    }
                    "connection" => {
                        let mut connection = db.connection().await.unwrap();
                        on!(&mut *connection)
                    }
                    "raw" => {
                        let mut connection = db.connection().await.unwrap();
                        on!(connection.raw().await.unwrap())
                    }
                    "orm" => {
                        let transaction = db.sea_orm().begin().await.unwrap();
                        let statement = |sql, value: i32| {
                            sea_orm::Statement::from_sql_and_values(
                                transaction.get_database_backend(),
                                sql,
                                [value.into()],
                            )
                        };
                        transaction.execute_raw(statement(service.note_sql(), id)).await.unwrap();
                        let row = transaction.query_one_raw(statement(service.who_sql(), 0)).await.unwrap().unwrap();
                        transaction.commit().await.unwrap();
                        row.try_get("", "name").unwrap()
                    }
                    _ => {
                        let mut untyped = service.router.untyped();
                        for sql in ["begin", &format!("insert into notes values ({id})"), "commit"] {
                            untyped.run_with(of(name), sql).await.unwrap();
                        }
                        value(&service.router, &of(name), "select name from me").await.as_str().unwrap().to_owned()
                    }
                }
            });
            assert_eq!(seen, name, "{way}");
        }
    }
    for schema in [&estate.schema("acme"), &estate.schema("bolt"), estate.own_schema()] {
        assert_eq!(estate.notes(schema), "1 2 3 4 5 6 7 8 9 10", "{schema}");
    }
    assert_eq!(service.connection_id().await, first_connection, "no switch or reset has cost the connection");
    let (main, acme) = (status(&service.router, "main"), status(&service.router, "acme"));
    assert_eq!((main.connections, acme.connections, acme.within.as_deref()), (1, 0, Some("main")));

    // SeaORM's own connection type, which is outside the pool.
    on_handle!(service, &of("bolt"), |db| {
        db.sea_orm().on_primary(async |own| own.execute_unprepared("delete from notes").await).await.unwrap()
    });
    assert_eq!((estate.notes(&estate.schema("bolt")), estate.notes(estate.own_schema()).len()), (String::new(), 20));
}

async fn the_next_caller_finds_nothing_of_the_last(engine: Engine) {
    let estate = Estate::new(engine);
    let service = estate.service(1).await;
    let counted = service.by_engine("(id serial, n int)", "(id int auto_increment primary key, n int)");
    estate.admin(&format!("create table {}.counted {counted}", estate.schema("acme")));
    let last_id = service.by_engine("select lastval()", "select last_insert_id()");
    for next in ["bolt", "nobody"] {
        service.run(&of("acme"), "insert into counted (n) values (1)").await.unwrap();
        let found = run(&service.router, &of(next), last_id).await;
        assert!(found.as_ref().map_or(true, |found| found.rows[0][0] == 0), "{found:?}");

        for leaves_state in [
            "create temporary table me (id int, name varchar(20))".to_owned(),
            format!("{} {}", service.by_engine("set search_path =", "use"), estate.schema("acme")),
        ] {
            on_handle!(service, &of("acme"), |db| {
                db.acquire().await.unwrap().execute(AssertSqlSafe(&*leaves_state)).await.map(drop).unwrap();
            });
            assert_eq!(service.who(&of(next)).await.unwrap(), next, "{leaves_state}");
        }
    }
    // A tenant that has moved itself elsewhere is back in its own schema for its next query.
    let leave = format!("{} {}", service.by_engine("set search_path =", "use"), estate.own_schema());
    service.run(&of("acme"), &leave).await.unwrap();
    assert_eq!(service.who(&of("acme")).await.unwrap(), "acme");
}

/// The host takes a plain write for clean, and resets nothing after it.
async fn what_a_trigger_leaves_does_not_reach_the_next_tenant(engine: Engine) {
    let estate = Estate::new(engine);
    let service = estate.service(1).await;
    let trigger = service.by_engine(
        "create function @.f() returns trigger language plpgsql as $$ begin \
            perform set_config('app.left', 'acme', false), pg_advisory_lock(7); create temp table me (id int, name text); \
            return new; end $$; create trigger t before insert on @.notes for each row execute function @.f()",
        "create trigger @.t before insert on @.notes for each row set @left_over = 'acme'",
    );
    estate.admin(&trigger.replace("@.", &format!("{}.", estate.schema("acme"))));
    let left = service.by_engine(
        "select nullif(current_setting('app.left', true), '') union select 'lock' from pg_locks \
            where locktype = 'advisory' and pid = pg_backend_pid()",
        "select @left_over",
    );
    for (id, next) in (1..).zip(["bolt", "nobody"]) {
        service.note(&of("acme"), id).await.unwrap();
        assert_eq!(service.who(&of(next)).await.unwrap(), next);
        assert_eq!(run(&service.router, &of(next), left).await.unwrap().rows, [[Value::Null]]);
    }
}

async fn schemas_that_are_a_migration_apart_share_a_connection(engine: Engine) {
    const ALL: &str = "select * from me";
    let estate = Estate::new(engine);
    estate.admin(&format!("alter table {}.me add column plan int default 7", estate.schema("bolt")));
    let service = estate.service(1).await;
    for way in ["plain", "transaction", "begin", "connection", "raw", "prepare", "empty"] {
        for (name, columns) in [("acme", 2), ("bolt", 3), ("nobody", 2), ("bolt", 3)] {
            let seen = on_handle!(service, &of(name), |db| {
                use sqlx::Row;
                let query = sqlx::query(ALL);
                match way {
                    "plain" => query.fetch_one(&db).await.unwrap().len(),
                    "transaction" => query.fetch_one(&mut *db.transaction().await.unwrap()).await.unwrap().len(),
                    "begin" => query.fetch_one(&mut *db.begin().await.unwrap()).await.unwrap().len(),
                    "connection" | "raw" => {
                        let mut connection = db.connection().await.unwrap();
                        connection.execute("begin").await.unwrap();
                        match way {
                            "raw" => query.fetch_one(connection.raw().await.unwrap()).await.unwrap().len(),
                            _ => query.fetch_one(&mut *connection).await.unwrap().len(),
                        }
                    }
                    "prepare" => {
                        db.prepare(ALL.into_sql_str()).await.unwrap().columns().iter().map(Column::name).count()
                    }
                    _ => run(&service.router, &of(name), "select * from me where id = 9").await.unwrap().columns.len(),
                }
            });
            assert_eq!(seen, columns, "{way}, {name}");
        }
    }
}

async fn a_switch_that_is_cancelled_leaves_the_connection_set_for_nobody(engine: Engine) {
    let estate = Estate::new(engine);
    let service = estate.service(1).await;
    service.who(&of("bolt")).await.unwrap();
    for next in NAMES {
        // A server that answers within a poll gives no chance to cancel there, so then it starts again.
        eventually("the switch and the query each take a poll", || async {
            for polls in 1.. {
                assert_eq!(service.who(&of("acme")).await.unwrap(), "acme");
                let has_ended = has_ended_within(polls, service.who(&of("bolt")));
                assert_eq!(service.who(&of(next)).await.unwrap(), next, "after {polls} polls");
                if has_ended {
                    return polls > 2;
                }
            }
            false
        })
        .await;
        // One that fails.
        assert_eq!(kind(service.who(&of("ghost")).await), Kind::UnknownKey);
        assert_eq!(service.who(&of(next)).await.unwrap(), next);
    }
}

async fn a_tenant_gets_the_connection_that_is_set_for_it(engine: Engine) {
    let estate = Estate::new(engine);
    let forwarder = Forwarder::to(&[estate.cluster.primary.port]);
    let main = Source::new(forwarder.url(&estate.cluster.primary, &estate.database));
    // The fewest for a read by each of the two tenants. A connection that has been idle costs a ping more.
    let round_trips = async |service: &Service| {
        let mut fewest = usize::MAX;
        for _ in 0..10 {
            let before = forwarder.round_trips();
            for name in ["acme", "bolt"] {
                assert_eq!(service.who(&of(name)).await.unwrap(), name);
            }
            fewest = fewest.min(forwarder.round_trips() - before);
        }
        fewest
    };
    let service = Service::of(engine, estate.builder(main.clone().max_connections(2))).await;
    on_handle!(service, &fresh(), |db| drop((db.acquire().await.unwrap(), db.acquire().await.unwrap())));
    eventually("both are back", || async { status(&service.router, "main").idle == 2 }).await;
    assert_eq!(round_trips(&service).await, 2);

    // With one connection each read needs a switch, and MariaDB has to prepare it again.
    let service = Service::of(engine, estate.builder(main.max_connections(1))).await;
    assert_eq!(round_trips(&service).await, if engine == Engine::Postgres { 4 } else { 6 });
    tokio::time::sleep(Duration::from_millis(150)).await;
    let before = forwarder.round_trips();
    run(&service.router, &of("acme"), "select name from me").await.unwrap();
    assert_eq!(forwarder.round_trips() - before, 2, "the switch stands in for the ping");
}

async fn a_write_survives_a_connection_that_died_before_its_switch(engine: Engine) {
    let estate = Estate::new(engine);
    let forwarder = Forwarder::to(&[estate.cluster.primary.port]);
    let main = Source::new(forwarder.url(&estate.cluster.primary, &estate.database)).max_connections(1);
    let service = Service::of(engine, estate.builder(main)).await;
    for (id, is_silent) in [(1, false), (2, true)] {
        service.who(&of("bolt")).await.unwrap();
        if is_silent {
            forwarder.silence();
            forwarder.lead_to(&[estate.cluster.primary.port]);
            tokio::time::sleep(Duration::from_millis(150)).await;
        } else {
            forwarder.cut();
        }
        service.note(&of("acme"), id).await.unwrap();
    }
    assert_eq!(estate.notes(&estate.schema("acme")), "1 2");
}

async fn a_tenant_borrows_no_more_than_its_share(engine: Engine) {
    let estate = Estate::new(engine);
    let greedy = estate.tenant("acme").max_connections(2).acquire_timeout(Duration::from_millis(300));
    let service = Service::of(engine, estate.builder(estate.main(3)).source("acme", greedy)).await;
    on_handle!(service, &of("acme"), |db| {
        let held = (db.begin().await.unwrap(), db.acquire().await.unwrap());
        assert_eq!(status(&service.router, "acme").borrowed, 2);
        let (acme, others) = (of("acme"), async {
            eventually("it waits", || async { status(&service.router, "acme").waiting == 1 }).await;
            assert_eq!(status(&service.router, "main").waiting, 0, "it is not in the pool's queue");
            assert_eq!(service.who(&of("bolt")).await.unwrap(), "bolt");
        });
        let (refused, ()) = tokio::join!(service.who(&acme), others);
        assert_has(message(refused, Kind::Unavailable), "it holds the 2 that its `pool.max` allows");
        drop(held);
    });
    eventually("both are back", || async { status(&service.router, "acme").borrowed == 0 }).await;
    assert_eq!(service.who(&of("acme")).await.unwrap(), "acme");
}

async fn a_tenant_s_deadline_is_its_own_or_else_its_parent_s(engine: Engine) {
    let estate = Estate::new(engine);
    let patient = estate.tenant("acme").timeout(Duration::ZERO);
    let main = estate.main(1).timeout(Duration::from_millis(500));
    let service = Service::of(engine, estate.builder(main).source("acme", patient)).await;
    let slow = service.by_engine("select pg_sleep(0.8)", "select sleep(0.8)");
    service.run(&of("acme"), slow).await.unwrap();
    assert_eq!(kind(service.run(&of("bolt"), slow).await), Kind::TimedOut);
    assert_eq!(service.who(&of("acme")).await.unwrap(), "acme");
}
