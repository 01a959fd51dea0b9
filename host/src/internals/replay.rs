//! Says where the requests of a test case would run, alone or as a transaction.

use std::sync::Arc;

use super::native::NativePolicy;
use super::offline::Offline;
use crate::context::Context;
use crate::error::RouteError;
use crate::policy::{Choice, Target};
use crate::request::Request;
use crate::route::{Decider, Decision, Route, Work, decide, guard};
use crate::statement::{Access, Statement};

/// Explains with the live policy, or with a native one in its place. The guard applies as ever.
#[derive(Clone, Copy)]
pub struct Replay<'a> {
    /// The sources and settings.
    pub offline: &'a Offline,
    /// The policy, if it is not theirs.
    pub native: Option<NativePolicy<'a>>,
}

impl Replay<'_> {
    /// One request. If it says that it is in a transaction, it is taken for a later statement of that.
    pub async fn request(self, request: &Request) -> Result<Route, RouteError> {
        let (context, sql) = (request.context(), &*request.sql);
        let Some(group) = &request.transaction else { return Ok(self.decide(Work::Sql(sql), &context).await?.route()) };
        let (decider, work) = (Decider::new(&self.offline.data_plane, &context), Work::First(None, Access::Write));
        let choice = Choice { target: Target::Group(group.clone()), reason: String::new() };
        let statement = decider.statement(work, None);
        let allowed = decider.guard(&statement, choice).await?;
        self.next(&decider.member(work, statement, allowed, &Arc::default(), &[])?, sql, &context)
    }

    /// The statements of a transaction that was opened with `opened`, as `db.transaction()` would take them.
    pub async fn transaction(self, opened: &Context, statements: &[&Request]) -> Vec<Result<Route, RouteError>> {
        let (mut taken, mut routes) = (None, Vec::new());
        for request in statements {
            let context = request.context().inside(opened);
            routes.push(match &taken {
                Some(taken) => self.next(taken, &request.sql, &context),
                None => self.first(opened, &request.sql, &context).await.map(|(decision, route)| {
                    taken = Some(decision);
                    route
                }),
            });
        }
        routes
    }

    async fn first(self, opened: &Context, sql: &str, context: &Context) -> Result<(Decision, Route), RouteError> {
        guard::check_first_tenant(opened, context)?;
        let taken = self.decide(Work::First(Some(sql), Access::Write), context).await?;
        let route = match taken.for_first_statement(sql) {
            Some(first) => first.route(),
            None => self.next(&taken, sql, context)?,
        };
        Ok((taken, route))
    }

    async fn decide(self, work: Work<'_>, context: &Context) -> Result<Decision, RouteError> {
        let Some(native) = self.native else { return decide(&self.offline.data_plane, work, context).await };
        let decider = Decider::new(&self.offline.data_plane, context);
        let statement = decider.statement(work, None);
        let (choice, policy) = native.ask(&decider.snapshot, &statement, context, None)?;
        let allowed = decider.guard(&statement, choice).await?;
        decider.member(work, statement, allowed, &policy, &[])
    }

    fn next(self, taken: &Decision, sql: &str, context: &Context) -> Result<Route, RouteError> {
        let route = taken.transaction.as_ref().expect("it was decided for a transaction");
        let statement = route.snapshot.statement(Work::Sql(sql), taken.member().pool.dialect());
        let ask = |statement: &Arc<Statement>| match self.native {
            Some(native) => native.ask(&route.snapshot, statement, context, Some(route.group_key())),
            None => route.ask_policy(statement, context),
        };
        Ok(taken.next(route, statement, context, "transaction", &ask)?.route())
    }
}
