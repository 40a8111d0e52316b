//! Who is in which area.

use axum::{Json, extract::State};
use mcx_geofence::Stay;
use mcx_model::{AreaKind, Id};
use mcx_wire::{Service, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    listing::{BY_GROUP, BY_SERVICE, BY_USER, Filter, Listing, Page, ROW, list},
    state::App,
};

/// A client in an area.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "area": "km-12", "kind": "emergency-alert",
    "group": "yard", "stay": {"state": "inside"}, "acknowledged": true})))]
struct Occupant {
    user: Id,
    service: Service,
    address: Uri,
    area: Id,
    kind: AreaKind,
    group: Option<Id>,
    stay: Stay,
    /// The client has answered the entry notice with 200.
    acknowledged: bool,
}

list! {
    /// List who is in which area
    list_occupants, "/occupants", "live", Occupant, Occupants = Listing {
        from: "SELECT s.id || ' ' || v.area AS id, \"user\", service, address, kind, \"group\", acknowledged, v.area, v.stay
            FROM area_states s, jsonb_to_recordset(visits) AS v (area text, stay jsonb)",
        item: ROW,
        filters: &[BY_USER, BY_GROUP, BY_SERVICE, Filter::new("area", "Only this area's.", "t.area = $")],
    }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_occupants))
}
