//! A tower layer that makes each HTTP or gRPC request a context.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use cookie::Cookie;
use futures_util::future::BoxFuture;
use http::header::{CONTENT_TYPE, COOKIE, HOST, SET_COOKIE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response};
use http_body::{Body, Frame, SizeHint};
use tower_layer::Layer;
use tower_service::Service;

use crate::context::{Context, Scope, Session};
use crate::router::Router;

const COOKIE_NAME: &str = "pointsman_session";
/// gRPC clients have no cookie jar, and pass this back as metadata.
const METADATA: HeaderName = HeaderName::from_static("pointsman-session");

type Identify = dyn Fn(&Parts) -> Option<String> + Send + Sync;

/// Runs each request of an axum or tonic service in a [`Context`], with a session that carries
/// over from the client's last request.
///
/// The session travels in the cookie `pointsman_session`, or for gRPC in the metadata
/// `pointsman-session`. A client that forges it can only change where its own reads go.
///
/// A streamed response keeps the context. What it writes comes too late for the cookie.
///
/// ```
/// # fn layer(router: &pointsman::Router) -> pointsman::ContextLayer {
/// #[derive(Clone)]
/// struct Login { organisation: String }   // put there by the service's own middleware
///
/// pointsman::ContextLayer::new(router)
///     .tenant(|request| Some(request.extensions.get::<Login>()?.organisation.clone()))
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ContextLayer {
    router: Router,
    identify: Option<Arc<Identify>>,
}

impl ContextLayer {
    /// A layer that sets no tenant.
    pub fn new(router: &Router) -> Self {
        Self { router: router.clone(), identify: None }
    }

    /// Takes the tenant from the service's own function: from a login or a verified claim.
    ///
    /// A request for which it gives nothing has no tenant. Turn on `require_tenant` to keep such
    /// a request from the default source.
    pub fn tenant(self, identify: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        Self { identify: Some(Arc::new(identify)), ..self }
    }

    /// Takes the tenant from the part of the host name before `.domain`, in lower case.
    ///
    /// The client chooses the host name, so the service must still check that its user belongs there.
    pub fn tenant_from_subdomain(self, domain: &str) -> Self {
        let suffix = format!(".{}", domain.trim_matches('.').to_ascii_lowercase());
        self.tenant(move |request| {
            let host = request.uri.host().or_else(|| request.headers.get(HOST)?.to_str().ok())?.to_ascii_lowercase();
            Some(host.split(':').next()?.trim_end_matches('.').strip_suffix(&suffix)?.to_owned())
        })
    }

    /// Takes the tenant from a header.
    ///
    /// A header is only as trustworthy as whoever sets it. Use this only behind a gateway that
    /// authenticates the client and overwrites the header.
    pub fn tenant_from_header(self, name: HeaderName) -> Self {
        self.tenant(move |request| {
            let mut values = request.headers.get_all(&name).iter();
            // A header that is repeated or is not text names no tenant that exists, which is
            // safer than naming none.
            let first = std::str::from_utf8(values.next()?.as_bytes()).ok().filter(|_| values.next().is_none());
            Some(first.unwrap_or_default().to_owned())
        })
    }
}

impl<S> Layer<S> for ContextLayer {
    type Service = ContextService<S>;

    fn layer(&self, inner: S) -> ContextService<S> {
        ContextService { inner, layer: self.clone() }
    }
}

/// The service that [`ContextLayer`] makes.
#[derive(Clone, Debug)]
pub struct ContextService<S> {
    inner: S,
    layer: ContextLayer,
}

impl<S, In, Out> Service<Request<In>> for ContextService<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send, Error: Send> + Clone + Send + 'static,
    In: Send + 'static,
    Out: Send,
{
    type Response = Response<ContextBody<Out>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, task: &mut std::task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(task)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        // The one that was polled ready is taken, so that `call` too can run inside the scope.
        let spare = self.inner.clone();
        let (mut inner, router) = (std::mem::replace(&mut self.inner, spare), self.layer.router.clone());
        let (parts, body) = request.into_parts();
        let session = token(&parts).map_or_else(Session::without_token, |token| Session::restore(&token));
        let tenant = self.layer.identify.as_ref().and_then(|identify| identify(&parts));
        let context = tenant.map_or_else(Context::new, Context::tenant).with_session(session.clone());
        let is_grpc =
            parts.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        Box::pin(async move {
            let answer = async move {
                let response = inner.call(Request::from_parts(parts, body)).await?;
                Ok(response.map(|inner| ContextBody { inner, scope: Scope::current() }))
            };
            let mut response = context.scope(answer).await?;
            if session.needs_saving() {
                let token = router.save_session(&session).await;
                let cookie = format!("{COOKIE_NAME}={token}; Path=/; Max-Age=600; HttpOnly; SameSite=Lax");
                let (name, value) = if is_grpc { (METADATA, token) } else { (SET_COOKIE, cookie) };
                response.headers_mut().extend(HeaderValue::try_from(value).map(|value| (name, value)).ok());
            }
            Ok(response)
        })
    }
}

pin_project_lite::pin_project! {
    /// The body of a [`ContextService`]'s response, which is produced in the request's context.
    pub struct ContextBody<B> {
        #[pin]
        inner: B,
        scope: Scope,
    }
}

impl<B: Body> Body for ContextBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        task: &mut std::task::Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        this.scope.enter(|| this.inner.poll_frame(task))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

/// Layers that answer by themselves, such as CORS, need an empty body.
impl<B: Default> Default for ContextBody<B> {
    fn default() -> Self {
        Self { inner: B::default(), scope: Scope::default() }
    }
}

fn token(request: &Parts) -> Option<String> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let in_cookies = |header: String| {
        let ours = Cookie::split_parse(header).flatten().find(|cookie| cookie.name() == COOKIE_NAME);
        ours.map(|cookie| cookie.value().to_owned())
    };
    request
        .headers
        .get(METADATA)
        .map(text)
        .or_else(|| request.headers.get_all(COOKIE).iter().map(text).find_map(in_cookies))
}

impl fmt::Debug for ContextLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContextLayer").finish_non_exhaustive()
    }
}

impl<B> fmt::Debug for ContextBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContextBody").finish_non_exhaustive()
    }
}
