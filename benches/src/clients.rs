//! The calls of a service, on each kind of pool.

use std::sync::Arc;
use std::time::Instant;

use deadpool_postgres::tokio_postgres::NoTls;
use pointsman::Context;

use crate::work::{CONNECTIONS, Contender, ROWS};

/// What each task does, over and over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Job {
    /// A select by primary key.
    Read,
    /// An update by primary key.
    Write,
    /// Takes a connection, and reads on it.
    HeldRead,
    /// A transaction of one update.
    OneUpdate,
    /// A transaction that reads a row and updates it, twice.
    FourStatements,
    /// Nine times in ten a read, and otherwise a transaction of one update.
    Mixed,
}

/// One task's way to a database.
pub trait Client: Clone + Send + Sync + 'static {
    /// Does any job but `Mixed`, on this row.
    fn run(&self, job: Job, id: i32) -> impl Future<Output = ()> + Send;

    /// Its tasks, doing this job.
    fn doing(&self, job: Job) -> Contender {
        let client = self.clone();
        Arc::new(move |deadline| {
            let client = client.clone();
            // Each task is a session, as each request of a service would be. A pool ignores that.
            Box::pin(Context::new().scope(async move {
                let (mut times, mut start) = (Vec::new(), Instant::now());
                while start < deadline {
                    let id = fastrand::i32(1..=ROWS);
                    client.run(job.for_row(id), id).await;
                    let end = Instant::now();
                    times.push(end - std::mem::replace(&mut start, end));
                }
                times
            }))
        })
    }
}

impl Job {
    /// What a mix comes to for this row.
    fn for_row(self, id: i32) -> Self {
        match self {
            Self::Mixed if id % 10 == 0 => Self::OneUpdate,
            Self::Mixed => Self::Read,
            other => other,
        }
    }
}

macro_rules! select {
    ($placeholder:literal) => {
        concat!("select id, name from items where id = ", $placeholder)
    };
}

macro_rules! update {
    ($placeholder:literal) => {
        concat!("update items set visits = visits + 1 where id = ", $placeholder)
    };
}

/// A typed handle, used through sqlx's own types.
#[derive(Clone)]
pub struct Lending<T>(pub T);

impl<T> std::ops::Deref for Lending<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// The same calls on each, but for the names of two methods.
macro_rules! sqlx_client {
    ($type:ty, $placeholder:literal, $connection:ident, $transaction:ident, |$client:ident| $executor:expr) => {
        impl Client for $type {
            async fn run(&self, job: Job, id: i32) {
                let read = || sqlx::query_as::<_, (i32, String)>(select!($placeholder)).bind(id);
                let (write, $client) = (|| sqlx::query(update!($placeholder)).bind(id), self);
                match job {
                    Job::Read => assert_eq!(read().fetch_one($executor).await.unwrap().0, id),
                    Job::Write => assert_eq!(write().execute($executor).await.unwrap().rows_affected(), 1),
                    Job::HeldRead => {
                        let mut connection = self.$connection().await.unwrap();
                        assert_eq!(read().fetch_one(&mut *connection).await.unwrap().0, id);
                    }
                    _ => {
                        let mut transaction = self.$transaction().await.unwrap();
                        for _ in 0..if job == Job::FourStatements { 2 } else { 1 } {
                            if job == Job::FourStatements {
                                assert_eq!(read().fetch_one(&mut *transaction).await.unwrap().0, id);
                            }
                            assert_eq!(write().execute(&mut *transaction).await.unwrap().rows_affected(), 1);
                        }
                        transaction.commit().await.unwrap();
                    }
                }
            }
        }
    };
}

sqlx_client!(pointsman::Postgres, "$1", connection, transaction, |db| db);
sqlx_client!(pointsman::MySql, "?", connection, transaction, |db| db);
sqlx_client!(Lending<pointsman::Postgres>, "$1", acquire, begin, |db| &db.0);
sqlx_client!(Lending<pointsman::MySql>, "?", acquire, begin, |db| &db.0);
sqlx_client!(sqlx::PgPool, "$1", acquire, begin, |pool| pool);
sqlx_client!(sqlx::MySqlPool, "?", acquire, begin, |pool| pool);

/// deadpool-postgres as it comes, which checks nothing when it lends a connection.
pub fn deadpool(url: &str) -> deadpool_postgres::Pool {
    let manager = deadpool_postgres::Manager::new(url.parse().expect("a URL"), NoTls);
    deadpool_postgres::Pool::builder(manager).max_size(CONNECTIONS as usize).build().expect("it has no timeouts")
}

impl Client for deadpool_postgres::Pool {
    async fn run(&self, job: Job, id: i32) {
        use deadpool_postgres::GenericClient;

        async fn read(client: &impl GenericClient, id: i32) {
            let row = client.query_one(&client.prepare_cached(select!("$1")).await.unwrap(), &[&id]).await.unwrap();
            assert_eq!((row.get::<_, i32>(0), row.get::<_, String>(1)).0, id);
        }

        async fn write(client: &impl GenericClient, id: i32) {
            assert_eq!(client.execute(&client.prepare_cached(update!("$1")).await.unwrap(), &[&id]).await.unwrap(), 1);
        }

        let mut client = self.get().await.unwrap();
        match job {
            Job::Read | Job::HeldRead => read(&client, id).await,
            Job::Write => write(&client, id).await,
            _ => {
                let transaction = client.transaction().await.unwrap();
                for _ in 0..if job == Job::FourStatements { 2 } else { 1 } {
                    if job == Job::FourStatements {
                        read(&transaction, id).await;
                    }
                    write(&transaction, id).await;
                }
                transaction.commit().await.unwrap();
            }
        }
    }
}
