//! The report of an incident, for the inquiry.

mod content;
mod csv;
pub mod html;

use axum::{
    Extension, Json,
    extract::{Query, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use mcx_model::Id;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use self::content::IncidentReport;
use super::view::find;
use crate::{access::Actor, error::Result, extract::Path, state::App};

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ReportFormat {
    Json,
    Csv,
    Html,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Wanted {
    /// By default as `Accept` says, or else JSON.
    #[param(inline)]
    format: Option<ReportFormat>,
}

/// Read an incident's report
///
/// All that is on record of this alert and the others of its incident. The CSV has the timeline and the positions in one table, and the page is for printing.
#[utoipa::path(get, path = "/alerts/{id}/report", tag = "alerts", params(("id" = Id, Path), Wanted),
    responses((status = 200, description = "The report.", content((IncidentReport = "application/json"),
        (String = "text/csv", example = "time,what,alert,user,actor,detail,latitude,longitude,line,km"), (String = "text/html", example = "<!doctype html>")))))]
pub async fn get_report(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
    Query(Wanted { format }): Query<Wanted>,
    headers: HeaderMap,
) -> Result<Response> {
    let report = IncidentReport::gather(&app, &actor, find(&app, &id).await?.incident).await?;
    let accepted = match headers.get(header::ACCEPT).and_then(|types| types.to_str().ok()) {
        Some(types) if types.starts_with("text/csv") => ReportFormat::Csv,
        Some(types) if types.starts_with("text/html") => ReportFormat::Html,
        _ => ReportFormat::Json,
    };
    Ok(match format.unwrap_or(accepted) {
        ReportFormat::Json => Json(report).into_response(),
        ReportFormat::Csv => {
            let file = format!("attachment; filename=\"incident-{}.csv\"", report.incident);
            (
                [
                    (header::CONTENT_TYPE, "text/csv; charset=utf-8".into()),
                    (header::CONTENT_DISPOSITION, file),
                ],
                csv::write(&report),
            )
                .into_response()
        }
        ReportFormat::Html => {
            let policy = format!("default-src 'none'; style-src {}", html::style_source());
            (
                [
                    (header::CONTENT_TYPE, "text/html; charset=utf-8".into()),
                    (header::CONTENT_SECURITY_POLICY, policy),
                ],
                html::write(&report),
            )
                .into_response()
        }
    })
}
