//! Finds out which tables a subscriber has. That differs by database, so it asks through the group's own pools.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::Notify;

use super::link::Link;
use super::session::ServerSession;
use super::state::Server;
use crate::clock::Moment;
use crate::engine::{Ask, Rows};
use crate::pool::{Lease, Pool};
use crate::statement::{Access, StateChange};
use crate::sync::lock;

const SURVEY_EVERY: Duration = Duration::from_secs(2);
const SURVEY_TIMEOUT: Duration = Duration::from_secs(5);

struct Through(Arc<Pool>, Arc<Server>);

#[async_trait]
impl Ask for Through {
    async fn ask(&self, sql: &str) -> Result<Rows, sqlx::Error> {
        let suits = |remote: &dyn crate::pool::Remote| Arc::ptr_eq(&ServerSession::of(remote).link.server, &self.1);
        let mut lease =
            Lease::acquire_for(&self.0, self.0.enter_anyway(), None, &suits).await.map_err(|cause| cause.error)?;
        let mut connection = lease.start(Access::Read, StateChange::None)?;
        let rows = connection.run(sql, None).await?;
        connection.finish();
        Ok(rows)
    }
}

/// Starts one, if one is due.
pub(super) fn start(
    link: &Arc<Link>,
    replica: &Arc<Pool>,
    primary: &Arc<Pool>,
    writer: &Arc<Server>,
    done: &Arc<Notify>,
) {
    let mut survey = lock(&link.survey);
    if survey.began.is_within(SURVEY_EVERY) || std::mem::replace(&mut survey.is_under_way, true) {
        return;
    }
    survey.began = Moment::now();
    let (link, done) = (Arc::clone(link), Arc::clone(done));
    let (replica, primary) =
        (Through(Arc::clone(replica), Arc::clone(&link.server)), Through(Arc::clone(primary), Arc::clone(writer)));
    tokio::spawn(async move {
        let found = tokio::time::timeout(SURVEY_TIMEOUT, link.endpoint.engine.survey(&replica, &primary)).await;
        let mut survey = lock(&link.survey);
        match found {
            Ok(Ok(found)) => survey.found = Some((survey.began, found.map(Arc::new))),
            Ok(Err(error @ sqlx::Error::Database(_))) if !link.endpoint.engine.classify(&error).ends_connection() => {
                let cause = format!("which tables it has cannot be read: {}", link.endpoint.describe(&error));
                survey.found = Some((survey.began, Err(cause)));
            }
            // What was found last holds for a while.
            _ => {}
        }
        survey.is_under_way = false;
        done.notify_one();
    });
}
