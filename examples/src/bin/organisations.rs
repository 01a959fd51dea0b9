//! An axum service in which logging in picks the organisation's database from the catalog, and a
//! new organisation is added while it runs.
//!
//! `cargo run -p pointsman-examples --bin organisations [MAIN ACME BOLT]`

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use pointsman::{Catalog, Context, ContextLayer, Db, Router};
use pointsman_examples::{Databases, Result, on_either_engine};
use sqlx::Executor;

#[derive(Clone)]
struct Login {
    organisation: String,
}

on_either_engine! {
    async fn run() -> Result {
        let databases = Databases::new(&["main", "acme", "bolt"])?;
        let router = Router::builder()
            .source("main", &databases.urls[0])
            .catalog(Catalog::query("main", "select url from organisations where name = $1"))
            // A request that has lost its tenant fails, and does not reach the main database.
            .require_tenant(true)
            .on_open(async |source| {
                let schema = match source.tenant() {
                    None => "create table organisations (name text primary key, url text, api_key text)",
                    Some(_) => "create table if not exists greetings (message text)",
                };
                source.untyped().run(schema).await?;
                Ok(())
            })
            .build()
            .await?;
        let db = handle(&router);

        let app = axum::Router::new()
            .route("/", axum::routing::get(greet))
            .layer(ContextLayer::new(&router).tenant(|request| Some(request.extensions.get::<Login>()?.organisation.clone())))
            .layer(middleware::from_fn_with_state(db.with(Context::using("main")), log_in))
            .with_state(db.clone());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}/", listener.local_addr()?);
        tokio::spawn(axum::serve(listener, app).into_future());

        sign_up(&db, "acme", &databases.urls[1], "ada").await?;
        for user in ["no login", "ada", "grace"] {
            visit(&url, user)?;
        }
        sign_up(&db, "bolt", &databases.urls[2], "grace").await?;
        println!("bolt has signed up");
        visit(&url, "grace")?;
        visit(&url, "ada")
    }

    async fn sign_up(db: &Db<Engine>, name: &str, url: &str, api_key: &str) -> sqlx::Result<()> {
        let register = sqlx::query("insert into organisations values ($1, $2, $3)").bind(name).bind(url).bind(api_key);
        db.with(Context::using("main")).execute(register).await?;
        let welcome = sqlx::query("insert into greetings values ($1)").bind(format!("Welcome to {name}"));
        db.with(Context::tenant(name)).execute(welcome).await.map(drop)
    }

    /// Stands for the service's own login.
    async fn log_in(State(main): State<Db<Engine>>, mut request: Request, next: Next) -> std::result::Result<Response, (StatusCode, &'static str)> {
        let key = request.headers().get("x-api-key").and_then(|key| key.to_str().ok());
        let found = sqlx::query_scalar("select name from organisations where api_key = $1").bind(key).fetch_one(&main);
        let organisation = found.await.map_err(|_| (StatusCode::UNAUTHORIZED, "log in first"))?;
        request.extensions_mut().insert(Login { organisation });
        Ok(next.run(request).await)
    }

    /// Knows nothing of organisations.
    async fn greet(State(db): State<Db<Engine>>) -> std::result::Result<String, StatusCode> {
        sqlx::query_scalar("select message from greetings").fetch_one(&db).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    }
}

fn visit(url: &str, user: &str) -> Result {
    let mut response = ureq::get(url).header("x-api-key", user).config().http_status_as_error(false).build().call()?;
    println!("{user}: {} {}", response.status().as_u16(), response.body_mut().read_to_string()?);
    Ok(())
}
