//! Alerts: raising and handling them, who has heard each and who has not, and the report of an incident.

mod actions;
mod audience;
pub mod missed;
mod raising;
mod recipients;
pub mod report;
mod view;

use utoipa_axum::{router::OpenApiRouter, routes};

use crate::state::App;

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(view::list_alerts, raising::raise_alert))
        .routes(routes!(raising::preview_alert))
        .routes(routes!(view::get_alert))
        .routes(routes!(recipients::list_recipients, actions::add_recipient))
        .routes(routes!(missed::list_missed))
        .routes(routes!(report::get_report))
        .routes(routes!(actions::acknowledge_alert))
        .routes(routes!(actions::take_charge))
        .routes(routes!(actions::add_note))
        .routes(routes!(actions::change_criteria))
        .routes(routes!(actions::merge_incident))
        .routes(routes!(actions::cancel_alert))
        .routes(routes!(actions::end_incident))
}
