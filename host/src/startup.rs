//! Starts a router: the control plane first, and then the admin API, which is a layer above it.

use std::path::Path;

use crate::error::ConfigError;
use crate::router::{Builder, Router};

impl Router {
    /// Starts from a configuration file, which is then watched: TOML, YAML, JSON, INI or Java
    /// `.properties`.
    ///
    /// # Errors
    /// If the file is wrong, or a primary that is not `lazy` cannot be reached.
    pub async fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::builder().file(path).build().await
    }
}

impl Builder {
    /// Loads the policy, and connects to each primary that is not `lazy`.
    ///
    /// # Errors
    /// If the configuration or the policy is wrong, or such a primary cannot be reached.
    pub async fn build(self) -> Result<Router, ConfigError> {
        let router = Router::without_admin(self).await?;
        serve_admin(&router).await?;
        Ok(router)
    }
}

/// Serves `[admin]`, if that is configured.
async fn serve_admin(router: &Router) -> Result<(), ConfigError> {
    let Some(address) = router.admin_address() else { return Ok(()) };
    #[cfg(feature = "admin")]
    return crate::admin::serve(router, address).await;
    #[cfg(not(feature = "admin"))]
    Err(ConfigError::invalid(format!("serving the admin API on {address} needs pointsman's `admin` feature")))
}
