//! The clients that the nodes know of.

use axum::{Json, extract::State};
use mcx_model::Id;
use mcx_wire::{Service, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    listing::{BY_SERVICE, BY_USER, Filter, Listing, Page, ROW, list},
    state::App,
};

/// A client that a node has heard from.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "node": "node0",
    "client_ids": ["urn:uuid:5d0c3a52-7b1e-4c0a-9f41-2e6a8b7d1c90"], "is_configured": true})))]
struct Client {
    user: Id,
    service: Service,
    /// Its public user identity.
    address: Uri,
    /// The node that takes its reports.
    node: String,
    /// Those authorised at this address; none where it is bound by provisioning alone.
    client_ids: Vec<String>,
    /// It has acknowledged a reporting configuration.
    is_configured: bool,
}

list! {
    /// List clients
    ///
    /// One whose service authorisation has ended is left out.
    list_clients, "/clients", "live", Client, Clients = Listing {
        from: "SELECT id, \"user\", service, address, node, configured IS NOT NULL AS is_configured, client_ids
            FROM clients c, LATERAL (SELECT coalesce(array_agg(client_id), '{}') AS client_ids FROM bindings b
                WHERE b.id > c.\"user\" || '/' AND b.id < c.\"user\" || '0' AND b.service = c.service AND b.address = c.address) bound
            WHERE authorised IS NOT TRUE OR cardinality(client_ids) > 0",
        item: ROW,
        filters: &[BY_USER, BY_SERVICE, Filter::new("node", "Only this node's.", "t.node = $")],
    }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_clients))
}
