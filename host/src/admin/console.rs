//! The console's files. They hold no data, and so need no token.

use axum::http::header;
use axum::routing::get;

/// Nothing is loaded from elsewhere, and no text from the host can run as script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn files<S: Clone + Send + Sync + 'static>() -> axum::Router<S> {
    let files = [
        ("/", "text/html; charset=utf-8", include_str!("console/index.html")),
        ("/console.css", "text/css; charset=utf-8", include_str!("console/console.css")),
        ("/console.js", "text/javascript; charset=utf-8", include_str!("console/console.js")),
        ("/chart.js", "text/javascript; charset=utf-8", include_str!("console/chart.js")),
        ("/dom.js", "text/javascript; charset=utf-8", include_str!("console/dom.js")),
        ("/host.js", "text/javascript; charset=utf-8", include_str!("console/host.js")),
        ("/policies.js", "text/javascript; charset=utf-8", include_str!("console/policies.js")),
        ("/rules.js", "text/javascript; charset=utf-8", include_str!("console/rules.js")),
        ("/search.js", "text/javascript; charset=utf-8", include_str!("console/search.js")),
        ("/sources.js", "text/javascript; charset=utf-8", include_str!("console/sources.js")),
    ];
    files.into_iter().fold(axum::Router::new(), |router, (path, kind, contents)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, contents)))
    })
}
