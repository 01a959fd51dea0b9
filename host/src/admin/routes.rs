//! The API's routes. `openapi.json` describes each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, Query, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::Admin;
use super::error::ApiError;
use crate::config::{Notes, Policy, Spec, source_from_json, stored, text};
use crate::policy::MAX_POLICY_BYTES;
use crate::router::Router;
use crate::server::Servers;
use crate::store::Rollout;

const MAX_JSON_BYTES: usize = 1 << 20;
/// A client that sends its body slowly must not hold the queue of uploads.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// How many of the catalog's open sources are listed.
const MAX_LISTED: usize = 500;

type Reply = Result<Json<Value>, ApiError>;

pub(super) struct CurrentRouter(Router);

impl FromRequestParts<Admin> for CurrentRouter {
    type Rejection = ApiError;

    async fn from_request_parts(_: &mut Parts, admin: &Admin) -> Result<Self, ApiError> {
        admin.router().map(Self)
    }
}

pub(super) struct PathKey(String);

impl FromRequestParts<Admin> for PathKey {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, admin: &Admin) -> Result<Self, ApiError> {
        let path = Path::<HashMap<String, String>>::from_request_parts(parts, admin).await.ok();
        path.and_then(|Path(mut parts)| parts.remove("key"))
            .map(Self)
            .ok_or_else(|| ApiError::bad_request("the key is not UTF-8"))
    }
}

/// The query string of an upload.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct UploadOptions {
    mode: Option<String>,
    percent: Option<u8>,
    settings: Option<String>,
    /// How much of the body is settings, before the module.
    settings_bytes: Option<usize>,
    signature: Option<String>,
}

impl UploadOptions {
    fn of(request: &Request) -> Result<(Self, Rollout), ApiError> {
        let Query(options) =
            Query::<Self>::try_from_uri(request.uri()).map_err(|error| ApiError::bad_request(error.body_text()))?;
        let rollout = match (options.mode.as_deref(), options.percent) {
            (None | Some("live"), None) => Rollout::Live,
            (Some("shadow"), None) => Rollout::Shadow,
            (Some("canary"), Some(percent)) => Rollout::Canary(percent),
            (Some("canary"), None) => return Err(ApiError::bad_request("a canary needs `percent`")),
            (None | Some("live" | "shadow"), Some(_)) => {
                return Err(ApiError::bad_request("`percent` goes with `mode=canary`"));
            }
            _ => return Err(ApiError::bad_request("`mode` is live, shadow or canary")),
        };
        Ok((options, rollout))
    }
}

fn too_large(limit: usize) -> ApiError {
    ApiError::bad_request(format!("the body is larger than the limit of {} MiB", limit >> 20))
        .with(StatusCode::PAYLOAD_TOO_LARGE)
}

fn check_length(request: &Request, limit: usize) -> Result<(), ApiError> {
    let length =
        request.headers().get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse::<u64>().ok());
    if length.is_some_and(|length| length > limit as u64) { Err(too_large(limit)) } else { Ok(()) }
}

async fn read_body(request: Request, limit: usize) -> Result<Bytes, ApiError> {
    check_length(&request, limit)?;
    match tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), limit)).await {
        Ok(Ok(body)) => Ok(body),
        Ok(Err(error)) if error.to_string().contains("length limit") => Err(too_large(limit)),
        _ => Err(ApiError::bad_request("the body did not arrive whole")),
    }
}

async fn read_text(request: Request) -> Result<String, ApiError> {
    decode(&read_body(request, MAX_JSON_BYTES).await?)
}

fn decode(body: &[u8]) -> Result<String, ApiError> {
    Ok(text::decode(body).map_err(|cause| ApiError::bad_request(format!("the body {cause}")))?.text)
}

fn parse_json(text: &str, what: &str) -> Result<Value, ApiError> {
    serde_json::from_str(text).map_err(|error| ApiError::bad_request(format!("{what} is not JSON: {error}")))
}

fn table(router: &Router) -> Reply {
    let mut sources = router.sources().list();
    let total = sources.len();
    sources.truncate(sources.iter().filter(|source| source.origin != "catalog").count() + MAX_LISTED);
    Ok(Json(json!({ "default": router.sources().default_key(), "sources": sources, "total": total })))
}

pub(super) async fn list_sources(CurrentRouter(router): CurrentRouter) -> Reply {
    table(&router)
}

pub(super) async fn put_source(CurrentRouter(router): CurrentRouter, PathKey(key): PathKey, request: Request) -> Reply {
    let text = read_text(request).await?;
    // From the text, for a key that is given twice, which a `Value` would hide.
    let source = source_from_json(&text)?;
    let mut entry = parse_json(&text, "the body")?;
    stored::mark_opt_out(&source, &mut entry);
    router.sources().put_entry(&key, entry).await?;
    table(&router)
}

pub(super) async fn test_source(
    CurrentRouter(router): CurrentRouter,
    PathKey(key): PathKey,
    request: Request,
) -> Reply {
    let text = read_text(request).await?;
    if text.trim().is_empty() {
        return Err(ApiError::bad_request("the body must be the source to try, as for PUT"));
    }
    let source = source_from_json(&text)?;
    if source.within.is_some() {
        let table = Arc::clone(&router.0.data_plane.snapshot.load().table);
        table.trial_within(&key, source).map_err(ApiError::bad_request)?.audit_tenancy().await?;
        return Ok(Json(json!({ "reachable": true })));
    }
    let spec = Spec::new(source, &router.0.state.load().base.config.folder, &mut Notes::default())
        .map_err(ApiError::bad_request)?;
    Arc::<Servers>::default()
        .pool(key.into(), Arc::new(spec), None, None)
        .map_err(ApiError::bad_request)?
        .check()
        .await?;
    Ok(Json(json!({ "reachable": true })))
}

pub(super) async fn remove_source(CurrentRouter(router): CurrentRouter, PathKey(key): PathKey) -> Reply {
    router.sources().remove(&key).await?;
    table(&router)
}

pub(super) async fn make_default(CurrentRouter(router): CurrentRouter, PathKey(key): PathKey) -> Reply {
    router.sources().set_default(&key).await?;
    table(&router)
}

pub(super) async fn pause(CurrentRouter(router): CurrentRouter, PathKey(key): PathKey) -> Reply {
    router.sources().pause(&key).await?;
    table(&router)
}

pub(super) async fn resume(CurrentRouter(router): CurrentRouter, PathKey(key): PathKey) -> Reply {
    router.sources().resume(&key).await?;
    table(&router)
}

pub(super) async fn reload(CurrentRouter(router): CurrentRouter) -> Reply {
    router.reload().await?;
    table(&router)
}

pub(super) async fn list_policies(CurrentRouter(router): CurrentRouter) -> Reply {
    Ok(Json(json!(router.policies().status().await)))
}

pub(super) async fn upload(
    CurrentRouter(router): CurrentRouter,
    State(admin): State<Admin>,
    request: Request,
) -> Reply {
    let (options, rollout) = UploadOptions::of(&request)?;
    let in_url = options.settings.map(|text| parse_json(&text, "`settings`")).transpose()?;
    let settings_bytes = options.settings_bytes.unwrap_or(0);
    if in_url.is_some() && options.settings_bytes.is_some() {
        return Err(ApiError::bad_request("give `settings` or `settings_bytes`, and not both"));
    } else if settings_bytes > MAX_JSON_BYTES {
        let message = format!("the settings are larger than the limit of {} MiB", MAX_JSON_BYTES >> 20);
        return Err(ApiError::bad_request(message).with(StatusCode::PAYLOAD_TOO_LARGE));
    }
    check_length(&request, settings_bytes + MAX_POLICY_BYTES)?;
    let _turn = admin.uploads.acquire().await;
    let body = read_body(request, settings_bytes + MAX_POLICY_BYTES).await?;
    let (in_body, module) = (body.split_at_checked(settings_bytes))
        .ok_or_else(|| ApiError::bad_request("the body is shorter than `settings_bytes`"))?;
    let settings = match options.settings_bytes {
        Some(_) => Some(parse_json(&decode(in_body)?, "the body, up to `settings_bytes`,")?),
        None => in_url,
    };
    let policy = Policy::bytes(module);
    drop(body);
    let sha256 =
        router.policies().roll_out(Policy { settings, signature: options.signature, ..policy }, rollout).await?;
    Ok(Json(json!({ "sha256": sha256, "mode": options.mode.as_deref().unwrap_or("live") })))
}

pub(super) async fn configure(CurrentRouter(router): CurrentRouter, request: Request) -> Reply {
    let (_, rollout) = UploadOptions::of(&request)?;
    router.policies().configure(parse_json(&read_text(request).await?, "the body")?, rollout).await?;
    list_policies(CurrentRouter(router)).await
}

pub(super) async fn promote(CurrentRouter(router): CurrentRouter) -> Reply {
    router.policies().promote().await?;
    list_policies(CurrentRouter(router)).await
}

pub(super) async fn rollback(CurrentRouter(router): CurrentRouter) -> Reply {
    router.policies().rollback().await?;
    list_policies(CurrentRouter(router)).await
}

pub(super) async fn explain(CurrentRouter(router): CurrentRouter, request: Request) -> Reply {
    let request = crate::request::Request::parse(&read_text(request).await?)?;
    if let Some(field) = request.supposition() {
        return Err(crate::error::RouteErrorKind::BadRequest
            .because(format!("`{field}` is only for test cases"))
            .into());
    }
    // A session of its own, so that the service's writes do not colour the answer.
    let context = request.context().with_session(crate::context::Session::new());
    Ok(Json(json!(router.explain_with(context, &request.sql, &request.parameters()).await?)))
}

pub(super) async fn audit(CurrentRouter(router): CurrentRouter) -> Reply {
    Ok(Json(json!({ "events": router.audit().await })))
}

pub(super) async fn metrics(CurrentRouter(router): CurrentRouter) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], router.metrics())
}
