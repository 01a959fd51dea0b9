//! The attribute and SeaORM.

use sea_orm::{
    ActiveModelTrait, ConnectionTrait, DbErr, EntityTrait, QueryOrder, Set, TransactionSession, TransactionTrait,
};
use sea_orm_migration::prelude::{MigrationName, MigrationTrait, MigratorTrait, SchemaManager, async_trait};

use crate::support::*;

fn seen() -> [Option<String>; 4] {
    let context = Context::current();
    [context.get_caller(), context.get_hint(), context.get_tenant(), context.get_attribute("type")]
        .map(|part| part.map(str::to_owned))
}

const ARCHIVE: &str = "archive";

enum Database {
    Reports,
}

impl AsRef<str> for Database {
    fn as_ref(&self) -> &str {
        "reports"
    }
}

#[pointsman::route(using = Database::Reports, tenant = organisation, attrs(r#type = id + 1))]
async fn monthly(
    organisation: String,
    id: i64,
    context: &str,
) -> Result<[Option<String>; 4], Box<dyn std::error::Error>> {
    if context.is_empty() {
        return Err(Box::new(std::fmt::Error));
    }
    // The arguments are still the function's own.
    drop((organisation, context.parse::<i32>()?));
    Ok(seen())
}

struct Ledger<T>(T);

#[pointsman::route(using = "reports", attrs(r#type = "block"))]
impl<T: std::fmt::Display> Ledger<T> {
    fn new(tenant: T) -> Self {
        Self(tenant)
    }

    async fn total(&self) -> impl Into<[Option<String>; 4]> {
        seen()
    }

    #[pointsman::route(using = ARCHIVE, tenant = self.0)]
    async fn old(&self) -> [Option<String>; 4] {
        seen()
    }
}

#[tokio::test]
async fn the_attribute_sets_the_caller_and_a_function_wins_over_its_block() {
    let parts = |parts: [&str; 4]| parts.map(|part| (!part.is_empty()).then(|| part.to_owned()));
    assert_eq!(monthly("acme".into(), 6, "1").await.unwrap(), parts(["it::adapters::monthly", "reports", "acme", "7"]));
    assert!(monthly("acme".into(), 6, "").await.is_err());
    assert_eq!(Ledger::new(5).total().await.into(), parts(["it::adapters::Ledger::total", "reports", "", "block"]));
    assert_eq!(Ledger::new(5).old().await, parts(["it::adapters::Ledger::old", "archive", "5", "block"]));
    assert_eq!(seen(), parts([""; 4]));
}

#[allow(unreachable_pub, reason = "SeaORM's derives need public items")]
mod note {
    use sea_orm::entity::prelude::*;

    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "note")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub body: String,
        pub parent: Option<i32>,
    }

    #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {
        #[sea_orm(belongs_to = "Entity", from = "Column::Parent", to = "Column::Id")]
        Parent,
    }

    pub struct ToParent;

    impl Linked for ToParent {
        type FromEntity = Entity;
        type ToEntity = Entity;

        fn link(&self) -> Vec<RelationDef> {
            vec![Relation::Parent.def()]
        }
    }

    impl ActiveModelBehavior for ActiveModel {}
}

struct CreateNotes;

impl MigrationName for CreateNotes {
    fn name(&self) -> &str {
        "create_notes"
    }
}

#[async_trait::async_trait]
impl MigrationTrait for CreateNotes {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        manager
            .create_table(sea_orm::Schema::new(manager.get_database_backend()).create_table_from_entity(note::Entity))
            .await
    }
}

impl MigratorTrait for CreateNotes {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(CreateNotes)]
    }
}

async fn sea_orm_runs_through_the_router<DB: pointsman::OrmBackend>(router: &Router, db: pointsman::Orm<DB>) {
    async fn add(db: &impl ConnectionTrait, body: &str, parent: Option<i32>) -> Result<note::Model, DbErr> {
        note::ActiveModel { body: Set(body.into()), parent: Set(parent), ..Default::default() }.insert(db).await
    }

    for _ in 0..2 {
        db.on_primary(async |db| <CreateNotes as MigratorTrait>::up(&db, None).await).await.unwrap();
    }
    let first = add(&db, "first", None).await.unwrap();
    let transaction = db.begin_with_config(Some(sea_orm::IsolationLevel::Serializable), None).await.unwrap();
    add(&transaction.begin().await.unwrap(), "dropped savepoint", None).await.unwrap();
    let savepoint = transaction.begin().await.unwrap();
    add(&savepoint, "second", Some(first.id)).await.unwrap();
    savepoint.commit().await.unwrap();
    transaction.commit().await.unwrap();
    let failed = db
        .transaction(|db| Box::pin(async { add(db, "undone", None).await.and(Err::<(), _>(DbErr::RecordNotUpdated)) }));
    assert!(failed.await.is_err());
    add(&db.begin().await.unwrap(), "dropped", None).await.unwrap();

    let outer = db.begin().await.unwrap();
    let still_open = outer.begin().await.unwrap();
    assert_has(outer.commit().await.unwrap_err(), "still open");
    drop(still_open);

    // Going back past a savepoint destroys it, so it cannot be rolled back when it is dropped.
    let outer = db.begin().await.unwrap();
    outer.execute_unprepared("savepoint earlier").await.unwrap();
    outer.begin().await.unwrap().execute_unprepared("rollback to savepoint earlier").await.unwrap();
    assert!(outer.commit().await.is_err());

    let joined = async |db| {
        note::Entity::find().find_also_linked(note::ToParent).order_by_asc(note::Column::Id).all(db).await.unwrap()
    };
    let bodies: Vec<_> =
        joined(&db).await.into_iter().map(|(note, parent)| (note.body, parent.map(|parent| parent.body))).collect();
    assert_eq!(bodies, [("first".into(), None), ("second".into(), Some("first".into()))]);
    eventually("SeaORM's reads reach a replica", || async {
        joined(&db).await;
        router.sources().list().iter().any(|source| source.replica_of.is_some() && source.queries > 0)
    })
    .await;
    assert!(add(&db.with(Context::using("r1")), "refused", None).await.unwrap_err().to_string().contains("forbidden"));
    assert!(
        add(&db.begin_with_config(None, Some(sea_orm::AccessMode::ReadOnly)).await.unwrap(), "refused", None)
            .await
            .is_err()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sea_orm_has_entities_joins_transactions_and_migrations_on_each_engine() {
    let (postgres, mariadb, folder) =
        (Cluster::shared(Engine::Postgres), Cluster::shared(Engine::MariaDb), TempDir::new().unwrap());
    let router = postgres.builder(&postgres.database("")).build().await.unwrap();
    sea_orm_runs_through_the_router(&router, router.postgres().sea_orm()).await;
    let router = mariadb.builder(&mariadb.database("")).build().await.unwrap();
    sea_orm_runs_through_the_router(&router, router.mysql().sea_orm()).await;
    let router = shop(folder.path()).sticky_window(Duration::from_millis(100)).build().await.unwrap();
    sea_orm_runs_through_the_router(&router, router.sqlite().sea_orm()).await;
}
