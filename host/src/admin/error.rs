//! Errors as the API answers them.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};

use crate::error::{ConfigError, ConfigErrorKind, RouteError, RouteErrorKind};
use crate::request::error_json;

pub(super) struct ApiError {
    status: StatusCode,
    kind: &'static str,
    message: String,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, kind: &'static str, message: impl Into<String>) -> Self {
        Self { status, kind, message: message.into() }
    }

    pub(super) fn bad_request(message: impl Into<String>) -> Self {
        RouteErrorKind::BadRequest.because(message).into()
    }

    pub(super) fn with(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }
}

impl From<RouteError> for ApiError {
    fn from(error: RouteError) -> Self {
        let status = match error.kind() {
            RouteErrorKind::BadRequest => StatusCode::BAD_REQUEST,
            RouteErrorKind::UnknownKey => StatusCode::NOT_FOUND,
            RouteErrorKind::Refused | RouteErrorKind::Forbidden => StatusCode::FORBIDDEN,
            RouteErrorKind::PolicyFailed => StatusCode::INTERNAL_SERVER_ERROR,
            RouteErrorKind::Unavailable | RouteErrorKind::TimedOut => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.kind().as_str(), error.message())
    }
}

impl From<ConfigError> for ApiError {
    fn from(error: ConfigError) -> Self {
        let kind = match error.kind() {
            ConfigErrorKind::Invalid => RouteErrorKind::BadRequest,
            ConfigErrorKind::UnknownKey => RouteErrorKind::UnknownKey,
            ConfigErrorKind::Unavailable => RouteErrorKind::Unavailable,
        };
        kind.because(error.to_string()).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.status, Json(error_json(self.kind, &self.message))).into_response()
    }
}
