//! The Kamailio nodes.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcx_model::Id;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    listing::{Filter, Listing, Page, ROW, list},
    state::App,
};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "node0", "is_alive": true, "seen_at": "2026-03-01T08:15:00Z"})))]
struct Node {
    id: Id,
    /// It has been heard in the last 5 s, and has not signed off.
    is_alive: bool,
    seen_at: DateTime<Utc>,
}

list! {
    /// List the Kamailio nodes of the last week
    list_nodes, "/nodes", "live", Node, Nodes = Listing {
        from: "SELECT id, seen_at, id IN (SELECT id FROM live_nodes) AS is_alive FROM nodes",
        item: ROW,
        filters: &[Filter::new("is_alive", "Only those that are, or are not.", "t.is_alive = $::boolean").of(&["true", "false"])],
    }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_nodes))
}
