//! The admin API and its console.
//!
//! Each route is a thin layer over a method of [`Router`], behind one bearer token. The console is
//! static files that call those routes.

mod console;
mod error;
mod metrics;
mod page;
mod routes;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use self::error::ApiError;
use crate::config::Secret;
use crate::control::Control;
use crate::error::ConfigError;
use crate::router::Router;
use crate::sync::{Task, lock};

#[derive(Clone)]
struct Admin {
    /// Weak, since the router owns the task that serves this.
    control: Weak<Control>,
    /// Absent when it comes from the configuration, where it can be rotated.
    token: Option<Secret>,
    /// One upload is read at a time, so that those in the queue take no memory.
    uploads: Arc<Semaphore>,
    _owner: Option<Router>,
}

impl Admin {
    fn router(&self) -> Result<Router, ApiError> {
        Ok(Router(self.control.upgrade().ok_or_else(|| ConfigError::unavailable("the router has been closed"))?))
    }
}

impl Router {
    /// The admin API and console, to mount in the service's own axum server.
    ///
    /// If it is nested under a path, open the console with a slash at the end.
    ///
    /// # Errors
    /// If the token is empty.
    pub fn admin(&self, token: impl Into<String>) -> Result<axum::Router, ConfigError> {
        let token = Secret::new(token);
        require(Some(&token))?;
        Ok(app(self, Some(token), Some(self.clone())))
    }

    /// The metrics in Prometheus's text format, for a service that has its own `/metrics`.
    pub fn metrics(&self) -> String {
        metrics::render(self)
    }
}

fn require(token: Option<&Secret>) -> Result<(), ConfigError> {
    match token {
        Some(token) if !token.expose().trim().is_empty() => Ok(()),
        _ => Err(ConfigError::invalid("the admin API does not start without a token: set `token` in [admin]")),
    }
}

pub(crate) async fn serve(router: &Router, address: SocketAddr) -> Result<(), ConfigError> {
    require(router.0.state.load().base.config.admin.token.as_ref())?;
    let cannot_listen = |error| ConfigError::unavailable(format!("the admin API cannot listen on {address}: {error}"));
    let listener = tokio::net::TcpListener::bind(address).await.map_err(cannot_listen)?;
    tracing::info!("the admin API and console are at http://{}/", listener.local_addr().map_err(cannot_listen)?);
    let server = axum::serve(listener, app(router, None, None));
    lock(&router.0.tasks).push(Task::spawn(async { drop(server.await) }));
    Ok(())
}

fn app(router: &Router, token: Option<Secret>, owner: Option<Router>) -> axum::Router {
    let admin =
        Admin { control: Arc::downgrade(&router.0), token, uploads: Arc::new(Semaphore::new(1)), _owner: owner };
    axum::Router::new()
        .route("/v1/sources", get(routes::list_sources))
        .route("/v1/sources/{key}", put(routes::put_source).delete(routes::remove_source))
        .route("/v1/sources/{key}/test", post(routes::test_source))
        .route("/v1/sources/{key}/default", post(routes::make_default))
        .route("/v1/sources/{key}/pause", post(routes::pause))
        .route("/v1/sources/{key}/resume", post(routes::resume))
        .route("/v1/reload", post(routes::reload))
        .route("/v1/policies", get(routes::list_policies).post(routes::upload))
        .route("/v1/policies/settings", put(routes::configure))
        .route("/v1/policies/promote", post(routes::promote))
        .route("/v1/policies/rollback", post(routes::rollback))
        .route("/v1/explain", post(routes::explain))
        .route("/v1/audit", get(routes::audit))
        .route("/metrics", get(routes::metrics))
        .route("/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], include_str!("admin/openapi.json"))))
        .method_not_allowed_fallback(async || {
            ApiError::bad_request("this route does not take that method").with(StatusCode::METHOD_NOT_ALLOWED)
        })
        .fallback(async || {
            ApiError::bad_request("there is no such route: see /openapi.json").with(StatusCode::NOT_FOUND)
        })
        .layer(middleware::from_fn_with_state(admin.clone(), authorise))
        .route("/healthz", get(async || axum::Json(serde_json::json!({ "status": "ok" }))))
        .merge(console::files())
        .with_state(admin)
}

async fn authorise(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let wanted = admin.token.clone().or_else(|| admin.control.upgrade()?.state.load().base.config.admin.token.clone());
    let given = request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked(7));
    // Digests, so that the time taken does not show the token's length either.
    let is_right = wanted.zip(given).is_some_and(|(wanted, (scheme, given))| {
        let is_same: bool = Sha256::digest(wanted.expose())[..].ct_eq(&Sha256::digest(given)[..]).into();
        is_same && scheme.eq_ignore_ascii_case(b"Bearer ") && !given.is_empty()
    });
    if is_right {
        return ([(header::CACHE_CONTROL, "no-store")], next.run(request).await).into_response();
    }
    let error = ApiError::new(
        StatusCode::UNAUTHORIZED,
        "forbidden",
        "this needs `Authorization: Bearer TOKEN`, with the host's token",
    );
    ([(header::WWW_AUTHENTICATE, "Bearer")], error).into_response()
}
