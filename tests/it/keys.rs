//! `shard` with a `column`: keys from literals and bound values, on each engine and through each handle.

mod soundness;

use pointsman::{KeyType, Transactions};
use sea_orm::ActiveValue::Set;
use sea_orm::{ActiveModelTrait, ColumnTrait, EntityTrait, QueryFilter, TransactionSession, TransactionTrait};
use sqlx::Executor;

use crate::engines::*;
use crate::support::*;

/// Customers below 500 are on `low`, and the rest on `high`.
pub(crate) fn sharded(builder: Builder) -> Builder {
    let ranges = json!([{ "below": 500, "group": "low" }, { "group": "high" }]);
    let settings = json!({ "column": "customer_id", "tables": ["sales", "items"], "ranges": ranges });
    builder
        .default_source("low")
        .keys([("customer_id", KeyType::Integer)])
        .policy(Policy::builtin("shard").settings(settings))
}

async fn create_tables(router: &Router, columns: &str) {
    for (shard, table) in [("low", "sales"), ("low", "items"), ("high", "sales"), ("high", "items")] {
        run(router, &Context::using(shard), &format!("create table {table} (id int primary key, {columns})"))
            .await
            .unwrap();
    }
}

async fn two_shards(site: &Site) -> (Router, [String; 2]) {
    let urls = [site.database().await, site.database().await];
    let builder = sharded(Router::builder().source("low", &urls[0]).source("high", &urls[1]));
    let router = builder.transactions(Transactions::Each).build().await.unwrap();
    create_tables(&router, "customer_id int, note varchar(40)").await;
    (router, urls)
}

/// The ids of the sales on `low`, and on `high`.
async fn sales(site: &Site, urls: &[String; 2]) -> [Vec<i32>; 2] {
    [site.ids(&urls[0], "sales").await, site.ids(&urls[1], "sales").await]
}

fn customer(id: i32) -> Context {
    Context::new().with_attribute("customer_id", id)
}

#[allow(unreachable_pub, reason = "SeaORM's derives need public items")]
mod sale {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "sales")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i32,
        pub customer_id: i32,
        pub note: String,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

on_every_engine! {
    async fn literals_choose_the_shard_and_a_row_never_reaches_another(site, handle) {
        let (router, urls) = two_shards(site).await;
        let db = handle(&router);
        db.execute("insert into sales (id, customer_id) values (1, 7), (2, 8)").await.unwrap();
        db.execute("insert into sales (customer_id, id) values (700, 3)").await.unwrap();
        db.execute("insert into items (id, customer_id) values (3, 700)").await.unwrap();
        let joined = "select s.id from sales s join items i on i.customer_id = s.customer_id where s.customer_id = 700";
        assert_eq!(sqlx::query_scalar::<_, i32>(joined).fetch_all(&db).await.unwrap(), [3]);
        assert_eq!(run(&router, &fresh(), joined).await.unwrap().route.reason, "shard by customer_id");
        db.execute("update sales set customer_id = 9 where customer_id = 8").await.unwrap();
        db.with(customer(7)).execute("update sales set note = 'by context' where id = 1").await.unwrap();

        for (context, sql, why) in [
            (fresh(), "insert into sales (id, customer_id) values (4, 7), (5, 700)", "two shards, low and high"),
            (fresh(), "delete from sales where customer_id in (7, 700)", "two shards"),
            (fresh(), "update sales set customer_id = 700 where customer_id = 7", "cannot move a row"),
            (fresh(), "delete from sales where customer_id = 7 or id = 3", "put `customer_id` in the context"),
            (fresh(), "select * from sales s left join items i on s.customer_id = 7", "does not show"),
            (fresh(), "insert into sales values (4, 7, null)", "does not show"),
            (customer(7), "insert into sales (id, customer_id) values (4, 700)", "lives on high, but the context's"),
            (customer(7), "insert into sales (id, customer_id) select max(id) + 10, 700 from sales", "lives on high"),
            (customer(7), "update sales set customer_id = 700 where id = 1", "lives on high"),
            (customer(7), "update sales set customer_id = customer_id + 700 where customer_id = 7", "wrong shard"),
            (customer(7), "insert into sales (id, customer_id) values (4, 699 + 1)", "wrong shard"),
            (Context::using("low"), "insert into sales (id, customer_id) values (4, 700)", "the hint names low"),
        ] {
            assert_has(message(db.with(context).execute(sql).await, Kind::Refused), why);
        }
        assert_eq!(sales(site, &urls).await, [vec![1, 2], vec![3]]);
        assert_eq!(value(&router, &Context::using("low"), "select max(customer_id) from sales").await, 9);
    }

    async fn a_transaction_stays_on_the_shard_of_its_first_key(site, handle) {
        let (router, urls) = two_shards(site).await;
        let mut transaction = handle(&router).transaction().await.unwrap();
        transaction.execute("insert into sales (id, customer_id) values (1, 700)").await.unwrap();
        let strayed = transaction.execute("insert into sales (id, customer_id) values (2, 7)").await;
        assert_has(message(strayed, Kind::Forbidden), "is on \"high\", and this statement belongs on \"low\"");
        transaction.execute("insert into sales (id, customer_id) values (3, 701)").await.unwrap();
        transaction.commit().await.unwrap();
        assert_eq!(sales(site, &urls).await, [vec![], vec![1, 3]]);
    }

    async fn sqlx_shows_bound_keys_on_postgres_and_elsewhere_the_refusal_says_what_to_do(site, handle) {
        let (router, urls) = two_shards(site).await;
        let db = handle(&router);
        let sql = format!("insert into sales (note, id, customer_id) values ({})", site.pick("$1, $2, $3", "?, ?, ?", "?, ?, ?"));
        let add = |id: i32, key: i32| sqlx::query(AssertSqlSafe(&*sql)).bind("a note").bind(id).bind(key);
        db.with(customer(7)).execute(add(1, 7)).await.unwrap();
        if site.server != Some(Engine::Postgres) {
            let refusal = message(db.execute(add(2, 700)).await, Kind::Refused);
            assert_has(&refusal, "put `customer_id` in the context");
            assert_has(&refusal, "hides bound values on MySQL and SQLite");
            let moving = sqlx::query("update sales set customer_id = ? where id = 1").bind(700);
            assert_has(message(db.with(customer(7)).execute(moving).await, Kind::Refused), "wrong shard");
            return assert_eq!(sales(site, &urls).await, [vec![1], vec![]]);
        }
        db.execute(add(2, 700)).await.unwrap();
        assert_has(message(db.with(customer(7)).execute(add(3, 700)).await, Kind::Refused), "lives on high");
        let mut transaction = db.transaction().await.unwrap();
        transaction.execute(add(4, 701)).await.unwrap();
        assert_eq!(kind(transaction.execute(add(5, 8)).await), Kind::Forbidden);
        transaction.execute(add(6, 702)).await.unwrap();
        transaction.commit().await.unwrap();
        assert_eq!(sales(site, &urls).await, [vec![1], vec![2, 4, 6]]);
    }

    async fn sea_orm_shows_bound_keys(site, handle) {
        let (router, urls) = two_shards(site).await;
        let orm = handle(&router).sea_orm();
        let new = |id, key| sale::ActiveModel { id: Set(id), customer_id: Set(key), note: Set("a note".into()) };
        let add = |id, key| sale::Entity::insert(new(id, key));
        add(1, 7).exec_without_returning(&orm).await.unwrap();
        add(2, 700).exec_without_returning(&orm).await.unwrap();
        let of = |keys: &[i32]| sale::Entity::find().filter(sale::Column::CustomerId.is_in(keys.to_vec()));
        assert_eq!(of(&[700, 701]).one(&orm).await.unwrap().unwrap().id, 2);
        assert_has(of(&[7, 700]).all(&orm).await.unwrap_err(), "two shards");
        assert_has(new(1, 700).update(&orm.with(customer(7))).await.unwrap_err(), "lives on high");

        let transaction = orm.begin().await.unwrap();
        add(3, 701).exec_without_returning(&transaction).await.unwrap();
        assert_has(add(4, 8).exec_without_returning(&transaction).await.unwrap_err(), "belongs on \"low\"");
        assert_eq!(of(&[701]).all(&transaction).await.unwrap().len(), 1);
        transaction.commit().await.unwrap();
        assert_eq!(sales(site, &urls).await, [vec![1], vec![2, 3]]);
    }

    async fn texts_and_uuids_are_keys_too(site, handle) {
        let uuid = uuid::Uuid::from_u128(0x6ba7b810_9dad_11d1_80b4_00c04fd430c8);
        let urls = [site.database().await, site.database().await];
        for (column, kind, key, bound) in [
            ("name", KeyType::Text, "Büro's".to_owned(), sea_orm::Value::from("Büro's")),
            ("tag", KeyType::Uuid, uuid.to_string(), uuid.into()),
        ] {
            let settings = json!({ "column": column, "hash": ["low"], "list": { key: "high" } });
            let builder = Router::builder().source("low", &urls[0]).source("high", &urls[1]).default_source("low");
            let router = builder.keys([(column, kind)]).policy(Policy::builtin("shard").settings(settings)).build().await.unwrap();
            let sql_type = if kind == KeyType::Text { "text" } else { site.pick("uuid", "binary(16)", "blob") };
            run(&router, &Context::using("high"), &format!("create table by_{column} (id int, {column} {sql_type})")).await.unwrap();
            let orm = handle(&router).sea_orm();
            let sql = format!("insert into by_{column} (id, {column}) values (1, {})", site.pick("$1", "?", "?"));
            let statement = sea_orm::Statement::from_sql_and_values(sea_orm::ConnectionTrait::get_database_backend(&orm), sql, [bound]);
            sea_orm::ConnectionTrait::execute_raw(&orm, statement).await.unwrap();
            assert_eq!(site.ids(&urls[1], &format!("by_{column}")).await, [1]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres_an_array_is_keys_and_a_value_of_another_type_is_not() {
    let (router, _) = two_shards(&Site::new(Some(Engine::Postgres))).await;
    let db = router.postgres();
    db.execute("insert into sales (id, customer_id) values (1, 700), (2, 701), (3, 702)").await.unwrap();
    let among =
        |keys: Vec<i64>| sqlx::query("select id from sales where customer_id = any($1)").bind(keys).fetch_all(&db);
    assert_eq!(among(vec![700, 702]).await.unwrap().len(), 2);
    assert_has(message(among(vec![7, 700]).await, Kind::Refused), "two shards");

    let bulk = sqlx::query("insert into sales (id, customer_id) select * from unnest($1::int[], $2::int[])");
    assert_has(
        message(bulk.bind([4]).bind([700]).execute(&db.with(customer(7))).await, Kind::Refused),
        "lives on high",
    );

    let one = || sqlx::query("select id from sales where customer_id = $1");
    assert_eq!(futures_util::StreamExt::count(one().bind(700_i16).fetch(&db)).await, 1);
    for query in [one().bind(700.0_f64), one().bind(rust_decimal::Decimal::from(700)), one().bind(None::<i64>)] {
        assert_has(message(query.fetch_optional(&db).await, Kind::Refused), "does not show");
    }
}

#[test]
fn the_command_line_takes_keys_and_a_recording_keeps_only_those() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("pointsman.toml");
    let config = |keys: &str| {
        format!(
            "default = 'low'
            sources = {{ low.url = 'sqlite:low.db?mode=rwc', high.url = 'sqlite:high.db?mode=rwc' }}
            sql = {{ record = 'traffic.jsonl'{keys} }}
            [policy]
            module = 'builtin:shard'
            settings = {{ column = 'customer_id', ranges = [{{ below = 500, group = 'low' }}, {{ group = 'high' }}] }}"
        )
    };
    save(&file, config(""));
    assert_has(cli(folder.path(), "check").err, "is not in [sql] keys");
    save(&file, config(", keys.customer_id = 'number'"));
    assert_has(cli(folder.path(), "check").err, "pointsman.toml:3:66: sql.keys.customer_id: expected \"integer\" or");
    save(&file, config(", keys.customer_id = 'integer'"));
    let explained = Finished::of(
        pointsman(folder.path(), "explain --param x --param 700")
            .arg("delete from t where a = $1 and customer_id = $2"),
        "",
    );
    assert_has(explained.ok(), "source  high\nreason  shard by customer_id");

    let mut host = Running::start(&mut pointsman(folder.path(), "sql --jsonl"));
    host.ask(json!({ "sql": "create table t (customer_id int, note text)", "use": "high" }));
    assert_eq!(
        host.ask(json!({ "sql": "insert into t (customer_id, note) values (700, 'a secret')" }))["source"],
        "high"
    );
    assert_eq!(host.ask(json!({ "sql": "select $1", "params": [1] }))["error"]["kind"], "bad-request");
    let recorded = || std::fs::read_to_string(folder.path().join("traffic.jsonl")).unwrap();
    tokio::runtime::Runtime::new()
        .unwrap()
        .block_on(eventually("both are written", || async { recorded().lines().count() == 2 }));
    assert_has(recorded(), "values (700, '?')");
    std::fs::copy(root().join("host/builtins/shard.wasm"), folder.path().join("policy.wasm")).unwrap();
    assert_has(cli(folder.path(), "policy test --cases traffic.jsonl").ok(), "2 passed");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shadow_and_a_recording_get_the_bound_keys_and_no_other_value() {
    let site = Site::new(Some(Engine::Postgres));
    let (_, urls) = two_shards(&site).await;
    let file = site.folder.path().join("pointsman.toml");
    save(&file, "sql.record = 'traffic.jsonl'");
    let router =
        sharded(Router::builder().file(file).source("low", &urls[0]).source("high", &urls[1])).build().await.unwrap();
    let moved = json!({ "column": "customer_id", "ranges": [{ "below": 800, "group": "low" }, { "group": "high" }] });
    router.policies().configure(moved, Rollout::Shadow).await.unwrap();
    for key in [700, 900] {
        let query = sqlx::query("select id from sales where note = $1 and customer_id = $2").bind("a secret").bind(key);
        query.fetch_all(&router.postgres()).await.unwrap();
    }
    let shadow = async || router.policies().status().await.shadow.unwrap();
    eventually("both are compared", || async { shadow().await.compared == 2 }).await;
    assert_eq!((shadow().await.differed, &*shadow().await.examples[0].candidate), (1, "group low"));
    let recorded = || std::fs::read_to_string(site.folder.path().join("traffic.jsonl")).unwrap();
    eventually("both are written", || async { recorded().lines().count() == 2 }).await;
    assert_has(recorded(), r#""params":[null,700]"#);
}
