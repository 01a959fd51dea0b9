//! SeaORM on a pool that the service already had. Schools and students have no declared relation,
//! and are queried by join, subquery and tuple select, with the SQL logged.
//!
//! `cargo run -p pointsman-examples --bin schools [URL]`

use pointsman::{Router, Source};
use pointsman_examples::{Databases, Result, on_either_engine};
use sea_orm::{
    ColumnTrait, ConnectionTrait, EntityTrait, JoinType, QueryFilter, QueryOrder, QuerySelect, QueryTrait, RelationDef,
};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

macro_rules! entity {
    ($module:ident, $table:literal $(, $field:ident)*) => {
        #[allow(unreachable_pub, reason = "SeaORM's derives need public items")]
        mod $module {
            use sea_orm::entity::prelude::*;

            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[sea_orm(table_name = $table)]
            pub struct Model {
                #[sea_orm(primary_key)]
                pub id: i32,
                pub name: String,
                $(pub $field: i32,)*
            }

            #[derive(Clone, Copy, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

entity!(school, "schools");
entity!(student, "students", school_id);

const SEED: &str = "
    create table schools (id int primary key, name text);
    create table students (id int primary key, name text, school_id int);
    insert into schools values (1, 'North'), (2, 'South');
    insert into students values (1, 'Ada', 1), (2, 'Grace', 1), (3, 'Alan', 2)";

on_either_engine! {
    async fn run() -> Result {
        let only_sql = Targets::new().with_target("pointsman::sql", tracing::Level::INFO);
        tracing_subscriber::registry().with(tracing_subscriber::fmt::layer().with_ansi(false).without_time()).with(only_sql).init();

        let databases = Databases::new(&["schools"])?;
        let pool = sqlx::Pool::<Engine>::connect(&databases.urls[0]).await?;
        let router = Router::builder().source("main", Source::adopt(pool.clone())).log_sql(true).build().await?;
        query(&handle(&router).sea_orm()).await?;

        router.close().await;
        sqlx::query("select 1").execute(&pool).await?;
        println!("the pool is still open");
        Ok(())
    }
}

async fn query(db: &impl ConnectionTrait) -> Result {
    db.execute_unprepared(SEED).await?;
    let at_school = || -> RelationDef {
        student::Entity::belongs_to(school::Entity).from(student::Column::SchoolId).to(school::Column::Id).into()
    };

    let northern =
        student::Entity::find().join(JoinType::InnerJoin, at_school()).filter(school::Column::Name.eq("North"));
    let northern = northern.order_by_asc(student::Column::Id).all(db).await?;
    println!("join: {:?}", northern.iter().map(|student| &student.name).collect::<Vec<_>>());

    let adas =
        student::Entity::find().select_only().column(student::Column::SchoolId).filter(student::Column::Name.eq("Ada"));
    let schools = school::Entity::find().filter(school::Column::Id.in_subquery(adas.into_query())).all(db).await?;
    println!("subquery: {:?}", schools.iter().map(|school| &school.name).collect::<Vec<_>>());

    let sizes: Vec<(String, i64)> = (student::Entity::find().select_only())
        .column(school::Column::Name)
        .column_as(student::Column::Id.count(), "students")
        .join(JoinType::InnerJoin, at_school())
        .group_by(school::Column::Name)
        .order_by_asc(school::Column::Name)
        .into_tuple()
        .all(db)
        .await?;
    println!("tuples: {sizes:?}");
    Ok(())
}
