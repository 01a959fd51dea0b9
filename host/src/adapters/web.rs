//! How a request becomes a context, and how its session gets back to the client, in any web framework.

use std::sync::Arc;

use cookie::Cookie;

use crate::context::{Context, Session};
use crate::router::Router;

const COOKIE_NAME: &str = "pointsman_session";
/// gRPC clients have no cookie jar, and pass this back as metadata.
const METADATA: &str = "pointsman-session";

/// A request, as its framework has it.
pub(super) trait Head: 'static {
    /// Each value of the header with this name.
    fn values(&self, name: &str) -> Vec<&[u8]>;

    /// The host in its URI, which is where HTTP/2 has it.
    fn uri_host(&self) -> Option<&str>;
}

type Identify<R> = Arc<dyn Fn(&R) -> Option<String> + Send + Sync>;

/// What a middleware has been told.
pub(super) struct Settings<R> {
    router: Router,
    pub(super) tenant: Option<Identify<R>>,
    pub(super) session_key: Option<Identify<R>>,
}

/// Gives one request's session back to its client.
pub(super) struct Reply {
    router: Router,
    session: Session,
    is_grpc: bool,
}

impl<R: Head> Settings<R> {
    pub(super) fn new(router: &Router) -> Self {
        Self { router: router.clone(), tenant: None, session_key: None }
    }

    pub(super) fn begin(&self, request: &R) -> (Context, Reply) {
        let ask = |identify: &Option<Identify<R>>| identify.as_ref()?(request);
        let session = token(request).map_or_else(Session::without_token, |token| Session::restore(&token));
        let context = ask(&self.tenant).map_or_else(Context::new, Context::tenant).with_session(session.clone());
        let context = ask(&self.session_key).into_iter().fold(context, Context::with_session_key);
        let is_grpc = request.values("content-type").iter().any(|kind| kind.starts_with(b"application/grpc"));
        (context, Reply { router: self.router.clone(), session, is_grpc })
    }
}

impl<R> Clone for Settings<R> {
    fn clone(&self) -> Self {
        Self { router: self.router.clone(), tenant: self.tenant.clone(), session_key: self.session_key.clone() }
    }
}

impl Reply {
    /// The name and value of a header for the response, if the client's token is out of date.
    pub(super) async fn header(self) -> Option<(&'static str, String)> {
        if !self.session.needs_saving() {
            return None;
        }
        let token = self.router.save_session(&self.session).await;
        Some(match self.is_grpc {
            true => (METADATA, token),
            false => ("set-cookie", format!("{COOKIE_NAME}={token}; Path=/; Max-Age=600; HttpOnly; SameSite=Lax")),
        })
    }
}

/// Finds the part of a request's host name before `.domain`, in lower case.
pub(super) fn subdomain<R: Head>(domain: &str) -> impl Fn(&R) -> Option<String> + use<R> {
    let suffix = format!(".{}", domain.trim_matches('.').to_ascii_lowercase());
    move |request| {
        let header = || std::str::from_utf8(request.values("host").first()?).ok().filter(|host| host.is_ascii());
        let host = request.uri_host().or_else(header)?.to_ascii_lowercase();
        Some(host.split(':').next()?.trim_end_matches('.').strip_suffix(&suffix)?.to_owned())
    }
}

/// A header that is repeated or is not text names no tenant that exists, which is safer than naming none.
pub(super) fn tenant_in_header(request: &impl Head, name: &str) -> Option<String> {
    match request.values(name)[..] {
        [] => None,
        [only] => Some(std::str::from_utf8(only).unwrap_or_default().to_owned()),
        _ => Some(String::new()),
    }
}

fn token(request: &impl Head) -> Option<String> {
    let texts = |name| request.values(name).into_iter().map(String::from_utf8_lossy);
    let mut cookies = texts("cookie").flat_map(Cookie::split_parse).flatten();
    let in_cookie = || cookies.find(|cookie| cookie.name() == COOKIE_NAME).map(|cookie| cookie.value().to_owned());
    texts(METADATA).next().map(String::from).or_else(in_cookie)
}
