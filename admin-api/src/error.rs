//! The one error type, answered as RFC 9457 problem details.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use mcx_model::Invalid;
use sea_orm::{DbErr, RuntimeErr};
use serde::Serialize;
use utoipa::ToSchema;

pub const MEDIA_TYPE: &str = "application/problem+json";

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// What went wrong (RFC 9457).
#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`: the status tells the kind.
    pub r#type: &'static str,
    pub title: &'static str,
    pub status: u16,
    pub detail: String,
    /// The field or parameter at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// For something that cannot be deleted, the paths of what uses it; at most 20.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub used_by: Vec<String>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self {
            r#type: "about:blank",
            title,
            status: status.as_u16(),
            detail: detail.to_string(),
            field: None,
            used_by: Vec::new(),
        }
    }

    pub fn about(status: StatusCode, field: &str, reason: impl std::fmt::Display) -> Self {
        Self { field: Some(field.to_owned()), ..Self::new(status, format!("{field}: {reason}")) }
    }

    pub fn not_found(noun: &str, id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no {noun} {id}"))
    }

    /// A file that cannot be used.
    pub fn unreadable(error: anyhow::Error) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}"))
    }

    pub fn internal(error: impl std::fmt::Display) -> Self {
        tracing::error!("{error}");
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "internal error; the log has the cause under this request's id",
        )
    }

    /// The same fault, in a part of a larger document.
    pub fn within(self, path: &str) -> Self {
        let (field, detail) = match &self.field {
            Some(field) => (format!("{path}.{field}"), format!("{path}.{}", self.detail)),
            None => (path.to_owned(), format!("{path}: {}", self.detail)),
        };
        Self { field: Some(field), detail, ..self }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Self {
        Self::about(StatusCode::UNPROCESSABLE_ENTITY, &invalid.field, invalid.reason)
    }
}

impl From<serde_json::Error> for Problem {
    fn from(error: serde_json::Error) -> Self {
        Self::internal(error)
    }
}

impl From<DbErr> for Problem {
    fn from(error: DbErr) -> Self {
        let code = match &error {
            DbErr::Exec(RuntimeErr::SqlxError(cause)) | DbErr::Query(RuntimeErr::SqlxError(cause)) => cause
                .as_database_error()
                .and_then(|cause| cause.code())
                .map_or("08".into(), |code| code.into_owned()),
            DbErr::Conn(_) | DbErr::ConnectionAcquire(_) => "08".into(),
            _ => String::new(),
        };
        match code.get(..2) {
            Some("22") => Self::new(
                StatusCode::BAD_REQUEST,
                "a value cannot be stored or compared: it is out of range, or holds a NUL character",
            ),
            // No connection, a standby, a deadlock, a lack of resources, a lock, or a shutdown.
            Some("08" | "25" | "40" | "53" | "55" | "57") => {
                tracing::warn!("{error}");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "the database is not available")
            }
            _ => Self::internal(error),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let advice = match self.status {
            401 => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            429 | 503 => Some([(header::RETRY_AFTER, "1")]),
            _ => None,
        };
        (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], advice, Json(self)).into_response()
    }
}
