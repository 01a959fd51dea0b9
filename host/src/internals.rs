//! What the command line, the benchmarks and the fuzzers need beyond the public API.
//!
//! Any release may change this. Add to it only what cannot be done through the public API.

mod native;
mod offline;
mod parsers;
mod replay;
mod suppose;
mod timing;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use self::native::NativePolicy;
pub use self::offline::Offline;
pub use self::parsers::{fill_template, read_config, read_map, read_source, read_url};
pub use self::replay::Replay;
#[cfg(feature = "postgres")]
pub use self::timing::decide_bound;
pub use self::timing::{StatementCache, decide, engine_settings, placing};
use crate::config::Config;
pub use crate::config::text;
use crate::context::Context;
use crate::dialect::Dialect;
pub use crate::request::{Request, error_json};
use crate::router::Router;
pub use crate::statement::{split_script, with_line_feeds};

/// The size of the largest policy that a host accepts.
pub const MAX_POLICY_BYTES: usize = crate::policy::MAX_POLICY_BYTES;

/// The dialect in which a script for this context is cut into statements.
pub fn likely_dialect(router: &Router, context: &Context) -> Dialect {
    router.0.data_plane.snapshot.load().likely_dialect(context)
}

/// A context whose statement ends as at its deadline, when it is next polled after `interrupt` has been set.
pub fn with_interrupt(context: Context, interrupt: Arc<AtomicBool>) -> Context {
    context.with_interrupt(interrupt)
}

/// Starts a router that may be beside a running host, and so goes without the admin API if its port is taken.
#[cfg(feature = "admin")]
pub async fn start_beside_host(file: &Path) -> Result<Router, crate::error::ConfigError> {
    let router = Router::without_admin(Router::builder().file(file)).await?;
    let Some(address) = router.admin_address() else { return Ok(router) };
    match crate::admin::serve(&router, address).await {
        Err(error) if error.kind() == crate::error::ConfigErrorKind::Unavailable => {
            tracing::warn!("{error}; going on without it");
        }
        served => served?,
    }
    Ok(router)
}

/// Whether the router serves the admin API.
pub fn serves_admin(router: &Router) -> bool {
    router.admin_address().is_some()
}

/// The address and token in a file's `[admin]`.
pub fn admin_in(file: &Path) -> Result<(Option<std::net::SocketAddr>, Option<String>), crate::error::ConfigError> {
    let admin = Config::from_file(file, &mut |_| {})?.admin;
    Ok((admin.listen, admin.token.map(|token| token.expose().to_owned())))
}
