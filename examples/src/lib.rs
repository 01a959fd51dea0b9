//! What the examples share, so that each runs on SQLite as it stands, and on PostgreSQL if it is
//! given URLs. A real service knows its engine, and needs none of this.

/// Any error.
pub type Result<T = ()> = std::result::Result<T, pointsman::BoxError>;

/// The databases that an example works on.
#[derive(Debug)]
pub struct Databases {
    /// Their URLs.
    pub urls: Vec<String>,
    /// A folder that is removed at the end.
    pub folder: tempfile::TempDir,
}

impl Databases {
    /// The URLs on the command line, or else a temporary SQLite file for each of these names.
    pub fn new(names: &[&str]) -> Result<Self> {
        let (mut urls, folder) = (std::env::args().skip(1).collect::<Vec<_>>(), tempfile::tempdir()?);
        if urls.is_empty() {
            urls = names.iter().map(|name| format!("sqlite:{}/{name}.db?mode=rwc", folder.path().display())).collect();
        } else if urls.len() != names.len() {
            return Err(format!("give no URL, or {} URLs of empty databases", names.len()).into());
        }
        Ok(Self { urls, folder })
    }
}

/// Whether the URLs on the command line are PostgreSQL's.
pub fn is_postgres() -> bool {
    std::env::args().nth(1).is_some_and(|url| url.starts_with("postgres"))
}

/// Defines `main`, and compiles the items after it for each of the two engines. Among them is
/// `async fn run()`. `Engine` is sqlx's database type, and `handle` makes a router's handle for it.
#[macro_export]
macro_rules! on_either_engine {
    (@ $method:ident $database:ident $($item:item)*) => {
        mod $method {
            use super::*;

            type Engine = sqlx::$database;

            fn handle(router: &pointsman::Router) -> pointsman::Db<Engine> {
                router.$method()
            }

            pub(super) async fn main() -> $crate::Result {
                run().await
            }

            $($item)*
        }
    };
    ($($item:item)*) => {
        $crate::on_either_engine!(@ sqlite Sqlite $($item)*);
        $crate::on_either_engine!(@ postgres Postgres $($item)*);

        #[tokio::main]
        async fn main() -> $crate::Result {
            if $crate::is_postgres() { postgres::main().await } else { sqlite::main().await }
        }
    };
}
