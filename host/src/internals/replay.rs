//! Says where the requests of a test case would run, alone or as a transaction.

use std::sync::Arc;

use super::native::NativePolicy;
use super::offline::Offline;
use crate::context::Context;
use crate::error::RouteError;
use crate::policy::{Choice, Target};
use crate::request::Request;
use crate::route::{Decider, Decision, Route, Work, decide, guard};
use crate::statement::{Access, Parameters, Statement};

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
        self.offline.suppose(request)?;
        let context = request.context();
        let Some(group) = &request.transaction else {
            return Ok(self.decide(Work::Sql(&request.sql), &request.parameters(), &context).await?.route());
        };
        let (decider, work) = (Decider::new(&self.offline.data_plane, &context), Work::First(None, Access::Write));
        let choice = Choice { target: Target::Group(group.clone()), reason: String::new(), preferences: None };
        let statement = decider.statement(work, None);
        let allowed = decider.guard(&statement, choice).await?;
        self.next(&decider.member(work, statement, allowed, &Arc::default(), &[])?, request, &context)
    }

    /// The statements of a transaction that was opened with `opening`, as `db.transaction()` would take them.
    pub async fn transaction(self, opening: &Request, statements: &[&Request]) -> Vec<Result<Route, RouteError>> {
        if let Err(error) = self.offline.suppose(opening) {
            return vec![Err(error); statements.len()];
        }
        let (opened, mut taken, mut routes) = (&opening.context(), None, Vec::new());
        for request in statements {
            let context = request.context().inside(opened);
            routes.push(match &taken {
                Some(taken) => self.next(taken, request, &context),
                None => self.first(opened, request, &context).await.map(|(decision, route)| {
                    taken = Some(decision);
                    route
                }),
            });
        }
        routes
    }

    async fn first(
        self,
        opened: &Context,
        request: &Request,
        context: &Context,
    ) -> Result<(Decision, Route), RouteError> {
        guard::check_first_tenant(opened, context)?;
        let taken = self.decide(Work::First(Some(&request.sql), Access::Write), &request.parameters(), context).await?;
        let route = match taken.for_first_statement(&request.sql) {
            Some(first) => first.route(),
            None => self.next(&taken, request, context)?,
        };
        Ok((taken, route))
    }

    async fn decide(self, work: Work<'_>, parameters: &Parameters, context: &Context) -> Result<Decision, RouteError> {
        let Some(native) = self.native else {
            return decide(&self.offline.data_plane, work, parameters, context).await;
        };
        let decider = Decider::new(&self.offline.data_plane, context);
        let statement = decider.statement(work, None);
        let (choice, policy) =
            native.ask(&decider.snapshot, &statement, work.parameters_of(&statement, parameters), context, None)?;
        let allowed = decider.guard(&statement, choice).await?;
        decider.member(work, statement, allowed, &policy, &[])
    }

    fn next(self, taken: &Decision, request: &Request, context: &Context) -> Result<Route, RouteError> {
        let route = taken.transaction.as_ref().expect("it was decided for a transaction");
        let statement = route.snapshot.statement(Work::Sql(&request.sql), taken.member().pool.dialect());
        let ask = |statement: &Arc<Statement>, parameters: &Parameters| match self.native {
            Some(native) => native.ask(&route.snapshot, statement, parameters, context, Some(route.group_key())),
            None => route.ask_policy(statement, parameters, context),
        };
        Ok(taken.next(route, statement, &request.parameters(), context, "transaction", &ask)?.route())
    }
}
