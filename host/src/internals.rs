//! What the command line, the benchmarks and the fuzzers need beyond the public API.
//!
//! Any release may change this.

mod offline;

use std::path::Path;

pub use self::offline::{Checked, Offline};
pub use crate::config::text;
use crate::config::{Address, Config, Format, Plan};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::RouteError;
pub use crate::request::{Request, error_json};
use crate::route::Subject;
use crate::router::Router;
pub use crate::statement::split_script;
use crate::statement::{Access, Statements};

/// The size of the largest policy that a host accepts.
pub const MAX_POLICY_BYTES: usize = crate::policy::MAX_POLICY_BYTES;

/// One whole decision as a query makes it: statement, policy, guard and member. Returns the index
/// of the replica, if one was chosen.
#[inline]
pub fn decide(router: &Router, context: &Context, sql: &str, dialect: Dialect) -> Result<Option<usize>, RouteError> {
    let snapshot = router.0.core.snapshot.load();
    let statement = snapshot.statement(Subject::Sql(sql), dialect);
    Ok(snapshot.decide(&statement, context, &[])?.placed.and_then(|(_, placement)| placement.replica))
}

/// The dialect in which a script for this context is cut into statements.
pub fn likely_dialect(router: &Router, context: &Context) -> Dialect {
    router.0.core.snapshot.load().likely_dialect(context)
}

/// The statement cache on its own.
pub struct StatementCache(Statements);

impl Default for StatementCache {
    fn default() -> Self {
        Self(Statements::new(&[]))
    }
}

impl StatementCache {
    /// The access of `sql`.
    pub fn access(&self, sql: &str, dialect: Dialect) -> Access {
        self.0.get(sql, dialect).facts.access
    }

    /// `sql` as logs show it.
    pub fn masked(&self, sql: &str, dialect: Dialect) -> String {
        self.0.get(sql, dialect).masked().to_owned()
    }
}

/// The settings of the engine that policies run on, for a benchmark of a bare call.
pub fn engine_settings() -> wasmtime::Config {
    crate::policy::engine_settings()
}

/// Reads text as a configuration file with this extension, and checks its table.
pub fn read_config(text: &str, extension: &str) -> Result<(), String> {
    let format = Format::of(&Path::new("file").with_extension(extension), text);
    let mut config = Config::parse(text, format, Path::new("")).map_err(|problem| problem.to_string())?;
    // Generated text must not have files read.
    config.sources.values_mut().for_each(|source| source.password = None);
    Plan::new(&config).map(drop).map_err(|error| error.to_string())
}

/// Reads a database URL.
pub fn read_url(url: &str) -> Result<Dialect, String> {
    Address::parse(url, Path::new(""), &mut Vec::new()).map(|address| address.dialect)
}

/// Whether the router serves the admin API.
pub fn serves_admin(router: &Router) -> bool {
    router.0.state.load().base.config.admin.listen.is_some()
}

/// The address and token in a file's `[admin]`.
pub fn admin_in(file: &Path) -> Result<(Option<std::net::SocketAddr>, Option<String>), crate::error::ConfigError> {
    let admin = Config::from_file(file)?.admin;
    Ok((admin.listen, admin.token.map(|token| token.expose().to_owned())))
}

/// The steps of a decision after the policy, for a policy that chose the group `key`.
pub fn placing(router: &Router, key: &str, sql: &str, dialect: Dialect) -> impl Fn(&Context) -> bool + use<> {
    let snapshot = router.0.core.snapshot.load_full();
    let (statement, target) =
        (snapshot.statement(Subject::Sql(sql), dialect), crate::policy::Target::Group(key.into()));
    move |context| {
        snapshot
            .table
            .get(target.key())
            .is_some_and(|found| snapshot.place(found, &target, &statement, context, &[]).is_ok())
    }
}
