//! The roles, and which one an operation needs.

use axum::http::Method;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A viewer reads; a dispatcher also acts on alerts and users; an admin also provisions and grants access.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Dispatcher,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Viewer => "viewer",
            Self::Dispatcher => "dispatcher",
            Self::Admin => "admin",
        }
    }

    /// The least role for an operation, by its path template under `/api/v1`.
    pub fn needed(method: &Method, path: &str) -> Self {
        let is_under = |roots: &[&str]| roots.iter().any(|root| path.starts_with(root));
        match *method {
            _ if is_under(&["/tokens", "/webhooks", "/audit"]) => Self::Admin,
            Method::GET | Method::HEAD => Self::Viewer,
            Method::POST if path == "/areas/evaluate" => Self::Viewer,
            Method::POST if is_under(&["/alerts", "/users/{id}/", "/positions"]) => Self::Dispatcher,
            Method::PUT if path == "/users/{id}/location" => Self::Dispatcher,
            _ => Self::Admin,
        }
    }
}
