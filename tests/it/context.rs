//! Scopes nest, end, and keep to their own task.

use futures_util::{FutureExt, TryStreamExt};
use sqlx::{Executor, Row};

use crate::support::*;

fn tenant() -> Option<String> {
    Context::current().get_tenant().map(str::to_owned)
}

#[tokio::test]
async fn an_inner_scope_inherits_what_it_does_not_set() {
    let outer = Context::tenant("acme").with_caller("a").with_attribute("k", 1).with_attribute("kept", true);
    let seen = outer.scope(Context::using("r1").with_attribute("k", 2).scope(async { Context::current() })).await;
    assert_eq!((seen.get_tenant(), seen.get_hint(), seen.get_caller()), (Some("acme"), Some("r1"), Some("a")));
    assert_eq!((seen.get_attribute("k"), seen.get_attribute("kept")), (Some("2"), Some("true")));
}

#[tokio::test]
async fn the_outer_scope_is_back_after_a_panic_or_cancelling() {
    let checks = async {
        let panics = Context::tenant("bolt").scope(async { std::panic::resume_unwind(Box::new(())) });
        assert!(std::panic::AssertUnwindSafe(panics).catch_unwind().await.is_err());
        assert_eq!(tenant().as_deref(), Some("acme"));
        assert!(Context::tenant("bolt").scope(std::future::pending::<()>()).now_or_never().is_none());
        assert_eq!(tenant().as_deref(), Some("acme"));
    };
    Context::tenant("acme").scope(checks).await;
    assert_eq!(tenant(), None);
}

#[tokio::test]
async fn a_query_keeps_the_innermost_scope_that_it_was_made_or_run_in() {
    let folder = TempDir::new().unwrap();
    let db = shop(folder.path()).build().await.unwrap().sqlite();
    let checks = async {
        #[expect(clippy::async_yields_async, reason = "the point is to run it elsewhere")]
        let made_inside =
            Context::tenant("bolt").scope(async { db.fetch("select name from me").try_collect::<Vec<_>>() }).await;
        assert_eq!(made_inside.await.unwrap()[0].get::<&str, _>(0), "bolt");
        let made_outside = db.fetch_one("select name from me");
        assert_eq!(Context::tenant("bolt").scope(made_outside).await.unwrap().get::<&str, _>(0), "bolt");
        let elsewhere = tokio::spawn(Context::tenant("bolt").scope(db.fetch_one("select name from me")));
        assert_eq!(elsewhere.await.unwrap().unwrap().get::<&str, _>(0), "bolt");
    };
    Context::tenant("acme").scope(checks).await;
}

#[tokio::test]
async fn a_stream_that_is_read_in_another_tenant_s_scope_keeps_its_own() {
    let folder = TempDir::new().unwrap();
    let db = shop(folder.path()).build().await.unwrap().sqlite();
    let copies = || async {
        let mut rows = Context::tenant("acme").scope(async { db.fetch("select name from me") }).await;
        let first = Context::tenant("bolt").scope(rows.try_next()).await.unwrap().unwrap();
        assert_eq!(first.get::<&str, _>(0), "acme");
    };
    copies().await;
    Context::new().scope(copies()).await;
}

#[tokio::test]
async fn a_spawned_task_has_no_context_unless_it_takes_it_along() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).require_tenant(true).build().await.unwrap();
    let ask = || {
        let router = router.clone();
        async move { who(&router, &Context::new()).await }
    };
    let checks = async {
        assert_eq!(kind(tokio::spawn(ask()).await.unwrap()), Kind::Forbidden);
        assert_eq!(tokio::spawn(Context::current().scope(ask())).await.unwrap().unwrap(), "acme");
    };
    Context::tenant("acme").scope(checks).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_tenants_at_once_each_see_only_their_own_row() {
    let folder = TempDir::new().unwrap();
    let seeded = Router::builder().on_open(async |source| {
        source
            .untyped()
            .run(&format!("pragma synchronous = off; create table me as select '{}' as name", source.key()))
            .await?;
        Ok(())
    });
    let router = seeded.catalog(pointsman::Catalog::template(
        Source::new(format!("sqlite:{}/{{key}}.db?mode=rwc", folder.path().display()))
            .acquire_timeout(Duration::from_secs(120)),
    ));
    let router = router.build().await.unwrap();
    let tasks = (0..1000).map(|number| {
        let (router, name) = (router.clone(), format!("t{number}"));
        tokio::spawn(Context::tenant(&name).scope(async move {
            for _ in 0..3 {
                assert_eq!(who(&router, &Context::new()).await.unwrap(), name);
                tokio::task::yield_now().await;
            }
        }))
    });
    futures_util::future::try_join_all(tasks).await.unwrap();
}
