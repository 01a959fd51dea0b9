//! What a sqlx pool says of itself, for a handle that may have many pools behind it.

use std::sync::Arc;

use super::backend::Backend;
use super::db::Db;
use crate::context::Context;
use crate::pool::Pool;
use crate::route::{Query, Routing, Work};
use crate::source::Member;
use crate::statement::Access;

impl<DB: Backend> Db<DB> {
    /// How many connections are open, to all of the router's sources of this engine together.
    ///
    /// [`Sources::list`](crate::Sources::list) has the figures of each source.
    pub fn size(&self) -> u32 {
        self.pools().iter().map(|pool| pool.size_and_idle().0).sum::<usize>().try_into().unwrap_or(u32::MAX)
    }

    /// How many of [those](Self::size) are idle.
    pub fn num_idle(&self) -> usize {
        self.pools().iter().map(|pool| pool.size_and_idle().1).sum()
    }

    /// [Closes the router](crate::Router::close), and so all of its handles.
    ///
    /// An adopted pool stays open. On a handle from [`Direct`](crate::Direct), this does nothing.
    pub async fn close(&self) {
        if let Some(owner) = &self.handle.owner {
            owner.close().await;
        }
    }

    /// Whether the router has been closed.
    pub fn is_closed(&self) -> bool {
        match &self.handle.routing {
            Routing::Policy(data_plane) => data_plane.snapshot.load().is_closed,
            Routing::Direct(group) => group.primary.is_retired(),
        }
    }

    /// Leaves one connection idle in the default source's pool.
    pub(crate) async fn open_first_connection(&self) -> Result<(), sqlx::Error> {
        // Not the caller's, whose tenant or hint is for other sources.
        let mut query = Query::new(self.handle.routing.clone(), Some(<DB as Backend>::DIALECT), Context::new());
        query.run(Work::Connection(Access::Read), &mut ()).await.map(drop)
    }

    fn pools(&self) -> Vec<Arc<Pool>> {
        let table = match &self.handle.routing {
            Routing::Policy(data_plane) => Arc::clone(&data_plane.snapshot.load().table),
            Routing::Direct(group) => return vec![Arc::clone(&group.primary.pool)],
        };
        let open = Vec::from_iter(table.catalog.iter().flat_map(|catalog| catalog.groups()));
        let members = table.members().chain(open.iter().flat_map(|group| group.own_members()));
        members
            .filter_map(Member::own_pool)
            .filter(|pool| pool.dialect() == <DB as Backend>::DIALECT)
            .cloned()
            .collect()
    }
}
