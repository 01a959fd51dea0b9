//! The tower layer and actix-web's middleware, each in a real server, held to the same tests.

use std::net::TcpListener;

use crate::support::*;

type Header<'a> = (&'a str, &'a str);
type Answer = (String, ureq::http::HeaderMap);

/// What a test's service does with the `sql` header: it gives the source that ran it.
async fn answer(router: &Router, sql: &str) -> String {
    match router.untyped().run(sql).await {
        Ok(outcome) => outcome.route.source,
        Err(error) => RouteError::of(&error).unwrap().kind().as_str().to_owned(),
    }
}

fn text(value: Option<impl AsRef<[u8]>>) -> Option<String> {
    String::from_utf8(value?.as_ref().to_owned()).ok()
}

/// A listener, and a way to get a path from it with headers.
fn listen() -> (TcpListener, impl Fn(&str, &[Header]) -> Answer) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, move |path: &str, headers: &[(&str, &str)]| {
        let request = ureq::get(format!("http://{address}{path}"));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let mut response = request.call().unwrap();
        (response.body_mut().read_to_string().unwrap(), response.headers().clone())
    })
}

macro_rules! tests {
    ($middleware:ty) => {
        async fn start(folder: &TempDir) -> Router {
            let router = shop(folder.path()).sticky_window(Duration::from_secs(300)).build().await.unwrap();
            until_ready(&router).await;
            router
        }

        fn client(router: &Router, middleware: $middleware) -> impl Fn(&[(&str, &str)]) -> Answer + use<> {
            let (listener, get) = listen();
            serve(listener, router.clone(), middleware);
            move |headers| get("/", headers)
        }

        const READ: (&str, &str) = ("sql", "select 1");
        const WRITE: (&str, &str) = ("sql", "delete from me");

        #[tokio::test(flavor = "multi_thread")]
        async fn it_finds_the_tenant() {
            let folder = TempDir::new().unwrap();
            let router = start(&folder).await;
            let call = client(&router, <$middleware>::new(&router).tenant_from_subdomain("shop.example"));
            assert_eq!(call(&[READ, ("host", "Acme.shop.example:8080")]).0, "acme");
            assert_eq!(call(&[READ, ("host", "acme.evil-shop.example")]).0, "r1");
            assert_eq!(call(&[READ, ("host", "main.shop.example")]).0, "forbidden");
            assert_eq!(call(&[READ, ("x-forwarded-host", "acme.shop.example")]).0, "r1");

            let call = client(&router, <$middleware>::new(&router).tenant_from_header("x-tenant".parse().unwrap()));
            assert_eq!(call(&[READ, ("x-tenant", "bolt")]).0, "bolt");
            assert_eq!(call(&[READ, ("x-tenant", "bolt"), ("x-tenant", "acme")]).0, "unknown-key");
        }

        #[tokio::test(flavor = "multi_thread")]
        async fn it_carries_the_session() {
            let folder = TempDir::new().unwrap();
            let router = start(&folder).await;
            let call = client(&router, <$middleware>::new(&router));
            let cookies = |headers: ureq::http::HeaderMap| {
                Vec::from_iter(headers.get_all("set-cookie").iter().map(|value| value.to_str().unwrap().to_owned()))
            };
            assert_eq!(cookies(call(&[READ]).1), ["own=1"]);
            let mut set = cookies(call(&[WRITE]).1);
            set.sort();
            assert_eq!(set[0], "own=1", "the service's own cookie stays");
            assert_has(&set[1], "; HttpOnly");
            assert_eq!(call(&[READ, ("cookie", &format!("a=b; {}", set[1].split(';').next().unwrap()))]).0, "main");
            assert_eq!(call(&[READ]).0, "r1", "other clients are not held back");
            assert_eq!(call(&[READ, ("cookie", "pointsman_session=forged")]).0, "main");

            let token = text(call(&[WRITE, ("content-type", "application/grpc")]).1.get("pointsman-session")).unwrap();
            assert_eq!(call(&[READ, ("pointsman-session", &token)]).0, "main");
        }

        #[tokio::test(flavor = "multi_thread")]
        async fn a_client_with_no_cookies_reads_its_writes_by_its_key() {
            let folder = TempDir::new().unwrap();
            let router = start(&folder).await;
            let call = client(&router, <$middleware>::new(&router).session_key(user));
            assert_eq!(call(&[READ, ("x-user", "ann")]).0, "r1");
            let written = call(&[WRITE, ("x-user", "ann")]).1;
            assert_eq!(written.get_all("set-cookie").iter().count(), 2, "for other hosts, there is still the token");
            assert_eq!(call(&[READ, ("x-user", "ann")]).0, "main");
            assert!(["bob", "cy"].iter().any(|name| call(&[READ, ("x-user", name)]).0 == "r1"));
            assert_eq!(call(&[READ]).0, "r1");
        }

        #[tokio::test(flavor = "multi_thread")]
        async fn a_streamed_response_keeps_its_request_s_tenant() {
            let folder = TempDir::new().unwrap();
            let router = start(&folder).await;
            let (listener, get) = listen();
            serve(listener, router.clone(), <$middleware>::new(&router).tenant(|_| Some("bolt".into())));
            assert_eq!(get("/stream", &[]).0, "bolt");
        }
    };
}

mod tower {
    use axum::routing::get;
    use pointsman::ContextLayer;

    use super::*;

    fn user(request: &axum::http::request::Parts) -> Option<String> {
        text(request.headers.get("x-user"))
    }

    fn serve(listener: TcpListener, router: Router, layer: ContextLayer) {
        let for_stream = router.clone();
        let stream = async move || {
            let name = async move { who(&for_stream, &Context::new()).await };
            axum::body::Body::from_stream(futures_util::stream::once(name))
        };
        let plain = async move |headers: axum::http::HeaderMap| {
            ([("set-cookie", "own=1")], answer(&router, headers["sql"].to_str().unwrap()).await)
        };
        let app = axum::Router::new().route("/", get(plain)).route("/stream", get(stream)).layer(layer);
        tokio::spawn(axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), app).into_future());
    }

    tests!(ContextLayer);
}

mod actix {
    use actix_web::web::{Bytes, Data, get};
    use actix_web::{App, HttpRequest, HttpResponse, HttpServer};
    use pointsman::ContextMiddleware;

    use super::*;

    fn user(request: &HttpRequest) -> Option<String> {
        text(request.headers().get("x-user"))
    }

    async fn plain(router: Data<Router>, request: HttpRequest) -> HttpResponse {
        let source = answer(&router, &text(request.headers().get("sql")).unwrap()).await;
        HttpResponse::Ok().append_header(("set-cookie", "own=1")).body(source)
    }

    async fn stream(router: Data<Router>) -> HttpResponse {
        let name = async move { who(&router, &Context::new()).await.map(Bytes::from) };
        HttpResponse::Ok().streaming(futures_util::stream::once(name))
    }

    /// Each of its workers has a runtime of its own, and they share the router.
    fn serve(listener: TcpListener, router: Router, middleware: ContextMiddleware) {
        let app = move || {
            let app = App::new().app_data(Data::new(router.clone())).wrap(middleware.clone());
            app.route("/", get().to(plain)).route("/stream", get().to(stream))
        };
        tokio::spawn(HttpServer::new(app).workers(2).disable_signals().listen(listener).unwrap().run());
    }

    tests!(ContextMiddleware);
}
