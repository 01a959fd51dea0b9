//! sqlx's connect options, kept whole, since a URL cannot say all that they can.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};

#[derive(Clone)]
pub(crate) struct DriverOptions {
    options: Arc<dyn Any + Send + Sync>,
    /// They cannot be compared, and a catalog's resolver makes them anew at each look-up.
    pub(crate) digest: [u8; 32],
}

impl DriverOptions {
    pub(crate) fn new(options: impl Any + fmt::Debug + Send + Sync) -> Self {
        Self { digest: Sha256::digest(format!("{options:?}")).into(), options: Arc::new(options) }
    }

    pub(crate) fn get<T: Any + Clone>(&self) -> Option<T> {
        self.options.downcast_ref().cloned()
    }
}

impl PartialEq for DriverOptions {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

/// Their own would show the password.
impl fmt::Debug for DriverOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DriverOptions").finish_non_exhaustive()
    }
}
