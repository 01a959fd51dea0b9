//! A tower layer that makes each HTTP or gRPC request a context.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Response};
use http_body::{Body, Frame, SizeHint};
use tower_layer::Layer;
use tower_service::Service;

use super::web::{self, Head, Settings};
use crate::context::Scope;
use crate::router::Router;

/// Runs each request of an axum or tonic service in a [`Context`](crate::Context), with a session that carries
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
pub struct ContextLayer(Settings<Parts>);

impl ContextLayer {
    /// A layer that sets no tenant.
    pub fn new(router: &Router) -> Self {
        Self(Settings::new(router))
    }

    /// Takes the tenant from the service's own function: from a login or a verified claim.
    ///
    /// A request for which it gives nothing has no tenant. Turn on `require_tenant` to keep such
    /// a request from the default source.
    pub fn tenant(mut self, identify: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        self.0.tenant = Some(Arc::new(identify));
        self
    }

    /// Takes the tenant from the part of the host name before `.domain`, in lower case.
    ///
    /// The client chooses the host name, so the service must still check that its user belongs there.
    pub fn tenant_from_subdomain(self, domain: &str) -> Self {
        self.tenant(web::subdomain(domain))
    }

    /// Takes the tenant from a header.
    ///
    /// A header is only as trustworthy as whoever sets it. Use this only behind a gateway that
    /// authenticates the client and overwrites the header.
    pub fn tenant_from_header(self, name: HeaderName) -> Self {
        self.tenant(move |request| web::tenant_in_header(request, name.as_str()))
    }

    /// Takes a [session key](crate::Context::with_session_key), such as the user's id, from the service's own
    /// function. A client that keeps no cookies then reads its own writes, as long as it stays on this host.
    pub fn session_key(mut self, identify: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static) -> Self {
        self.0.session_key = Some(Arc::new(identify));
        self
    }
}

impl Head for Parts {
    fn values(&self, name: &str) -> Vec<&[u8]> {
        self.headers.get_all(name).iter().map(HeaderValue::as_bytes).collect()
    }

    fn uri_host(&self) -> Option<&str> {
        self.uri.host()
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
        let mut inner = std::mem::replace(&mut self.inner, spare);
        let (parts, body) = request.into_parts();
        let (context, reply) = self.layer.0.begin(&parts);
        Box::pin(async move {
            let answer = async move {
                let response = inner.call(Request::from_parts(parts, body)).await?;
                Ok(response.map(|inner| ContextBody { inner, scope: Scope::current() }))
            };
            let mut response = context.scope(answer).await?;
            if let Some((name, value)) = reply.header().await
                && let Ok(value) = HeaderValue::try_from(value)
            {
                response.headers_mut().append(name, value);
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
