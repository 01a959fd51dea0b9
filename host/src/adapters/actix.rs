//! Middleware that makes each request of an actix-web service a context.

use std::fmt;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use actix_web::HttpRequest;
use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::web::Bytes;
use futures_util::future::{LocalBoxFuture, Ready, ready};

use super::web::{self, Head, Settings};
use crate::context::Scope;
use crate::router::Router;

/// Runs each request of an actix-web service in a [`Context`](crate::Context), with a session that
/// carries over from the client's last request.
///
/// The session travels in the cookie `pointsman_session`. A client that forges it can only change
/// where its own reads go.
///
/// A streamed response keeps the context. What it writes comes too late for the cookie.
///
/// ```
/// use actix_web::{App, HttpMessage};
///
/// struct Login { user: u64, organisation: String }   // put there by the service's own middleware
///
/// # fn app(router: &pointsman::Router) {
/// let contexts = pointsman::ContextMiddleware::new(router)
///     .tenant(|request| Some(request.extensions().get::<Login>()?.organisation.clone()))
///     .session_key(|request| Some(request.extensions().get::<Login>()?.user.to_string()));
/// // The last `wrap` runs first, so the one that logs in comes after this.
/// let app = App::new().wrap(contexts);
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ContextMiddleware(Settings<HttpRequest>);

impl ContextMiddleware {
    /// Middleware that sets no tenant.
    pub fn new(router: &Router) -> Self {
        Self(Settings::new(router))
    }

    /// Takes the tenant from the service's own function: from a login or a verified claim.
    ///
    /// A request for which it gives nothing has no tenant. Turn on `require_tenant` to keep such
    /// a request from the default source.
    pub fn tenant(mut self, identify: impl Fn(&HttpRequest) -> Option<String> + Send + Sync + 'static) -> Self {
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
    pub fn session_key(mut self, identify: impl Fn(&HttpRequest) -> Option<String> + Send + Sync + 'static) -> Self {
        self.0.session_key = Some(Arc::new(identify));
        self
    }
}

impl Head for HttpRequest {
    fn values(&self, name: &str) -> Vec<&[u8]> {
        self.headers().get_all(name).map(HeaderValue::as_bytes).collect()
    }

    fn uri_host(&self) -> Option<&str> {
        self.uri().host()
    }
}

impl<S, B> Transform<S, ServiceRequest> for ContextMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = S::Error;
    type Transform = ScopedService<S>;
    type InitError = ();
    type Future = Ready<Result<ScopedService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(ScopedService { inner: Rc::new(inner), middleware: self.clone() }))
    }
}

/// The service that [`ContextMiddleware`] makes. Users have no need to name it.
#[derive(Debug)]
pub struct ScopedService<S> {
    inner: Rc<S>,
    middleware: ContextMiddleware,
}

impl<S, B> Service<ServiceRequest> for ScopedService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>> + 'static,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse;
    type Error = S::Error;
    type Future = LocalBoxFuture<'static, Result<ServiceResponse, S::Error>>;

    fn poll_ready(&self, task: &mut std::task::Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(task)
    }

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let inner = Rc::clone(&self.inner);
        let (context, reply) = self.middleware.0.begin(request.request());
        Box::pin(async move {
            let answer = async move {
                let response = inner.call(request).await?;
                Ok(response.map_body(|_, body| ScopedBody { inner: body.boxed(), scope: Scope::current() }.boxed()))
            };
            let mut response = context.scope(answer).await?;
            if let Some((name, value)) = reply.header().await
                && let Ok(value) = HeaderValue::try_from(value)
            {
                response.headers_mut().append(HeaderName::from_static(name), value);
            }
            Ok(response)
        })
    }
}

/// A body that is produced in its request's context.
struct ScopedBody {
    inner: BoxBody,
    scope: Scope,
}

impl MessageBody for ScopedBody {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.inner.size()
    }

    fn poll_next(self: Pin<&mut Self>, task: &mut std::task::Context<'_>) -> Poll<Option<Result<Bytes, Self::Error>>> {
        let Self { inner, scope } = self.get_mut();
        scope.enter(|| Pin::new(inner).poll_next(task))
    }

    fn try_into_bytes(self) -> Result<Bytes, Self> {
        self.inner.try_into_bytes().map_err(|inner| Self { inner, scope: self.scope })
    }
}

impl fmt::Debug for ContextMiddleware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContextMiddleware").finish_non_exhaustive()
    }
}
