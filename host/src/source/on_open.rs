//! Runs the service's hook on a source that is about to be used for the first time.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::group::Group;
use crate::error::{BoxError, RouteError, RouteErrorKind, quoted};

type Hook = dyn Fn(Arc<Group>) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct OnOpen(pub(crate) Arc<Hook>);

impl OnOpen {
    /// Runs it unless it has run, and before that, on the group that this one is within.
    ///
    /// # Errors
    /// `UnknownKey` if the group's schema or role does not exist, and the hook has not made it.
    pub(crate) async fn run(&self, group: &Arc<Group>) -> Result<(), RouteError> {
        for group in group.parent.iter().chain([group]) {
            group.primary.prepared().get_or_try_init(|| self.prepare(group)).await?;
        }
        Ok(())
    }

    async fn prepare(&self, group: &Arc<Group>) -> Result<(), RouteError> {
        if group.parent.is_some() {
            self.see_to_schema(group).await?;
        }
        self.call(Arc::clone(group)).await?;
        group.note_change();
        Ok(())
    }

    async fn see_to_schema(&self, group: &Group) -> Result<(), RouteError> {
        let missing = match group.check_tenancy().await {
            Err(error) if error.kind() == RouteErrorKind::UnknownKey => error,
            other => return other,
        };
        let stand_in = group.for_creating_schema().ok_or(missing)?;
        // It may fail after it has made the schema, for want of the rest of the path. It is about to run again.
        if let Err(error) = self.call(Arc::new(stand_in)).await {
            tracing::debug!("while its schema did not exist, {}", error.message());
        }
        group.check_tenancy().await
    }

    async fn call(&self, group: Arc<Group>) -> Result<(), RouteError> {
        self.0(Arc::clone(&group)).await.map_err(|error| {
            let (key, cause) = (quoted(&group.primary.key), group.primary.pool.spec.address.scrub(&error.to_string()));
            RouteErrorKind::Unavailable.because(format!("`on_open` failed for source {key}: {cause}"))
        })
    }
}
