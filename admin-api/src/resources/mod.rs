//! One module for each resource of the API, with its routes, types and queries.

mod activations;
mod affiliations;
mod alert_rules;
pub mod alerts;
pub mod areas;
pub mod audit;
mod base_map;
mod clients;
pub mod configuration;
mod events;
pub mod followed;
mod functional_aliases;
mod ground;
mod groups;
pub mod lines;
mod location_profiles;
mod nodes;
mod occupants;
mod positions;
mod readiness;
pub mod tokens;
mod users;
pub mod webhooks;

use utoipa_axum::router::OpenApiRouter;

use crate::state::App;

/// Every operation, with its OpenAPI entry.
pub fn router() -> OpenApiRouter<App> {
    let all = [
        activations::router(),
        affiliations::router(),
        alert_rules::router(),
        alerts::router(),
        areas::router(),
        audit::router(),
        base_map::router(),
        clients::router(),
        configuration::router(),
        events::router(),
        followed::router(),
        functional_aliases::router(),
        groups::router(),
        lines::router(),
        location_profiles::router(),
        nodes::router(),
        occupants::router(),
        positions::router(),
        readiness::router(),
        tokens::router(),
        users::router(),
        webhooks::router(),
    ];
    all.into_iter().fold(OpenApiRouter::new(), OpenApiRouter::merge)
}
