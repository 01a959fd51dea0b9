use axum::{extract::State, http::StatusCode, routing::get};

#[derive(Clone)]
struct Shop {
    db: sqlx::PgPool,
}

type Reply = Result<String, (StatusCode, String)>;

async fn list(State(shop): State<Shop>) -> Reply {
    let query = sqlx::query_scalar("select item from orders order by item");
    let items: Vec<String> = query.fetch_all(&shop.db).await.map_err(failed)?;
    Ok(format!("{items:?}\n"))
}

async fn buy(State(shop): State<Shop>, item: String) -> Reply {
    sqlx::query("insert into orders values ($1)").bind(&item).execute(&shop.db).await.map_err(failed)?;
    Ok(format!("ordered {item}\n"))
}

async fn clear(State(shop): State<Shop>) -> Reply {
    sqlx::query("delete from orders").execute(&shop.db).await.map_err(failed)?;
    Ok("cleared\n".into())
}

fn failed(error: sqlx::Error) -> (StatusCode, String) {
    (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let db = sqlx::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    let app = axum::Router::new().route("/orders", get(list).post(buy).delete(clear));

    let address = std::env::var("ADDRESS").unwrap_or("127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(&address).await?;
    println!("listening on {address}");
    Ok(axum::serve(listener, app.with_state(Shop { db })).await?)
}
