//! `/healthz`, `/readyz` and `/metrics`, which need no token.

use std::time::Duration;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use mcx_model::metrics::{self, Sample};
use sea_orm::ConnectionTrait;

use crate::{
    database::{rows, sql},
    error::{Problem, Result},
    readiness::{CHECKS, Severity},
    resources::{areas, followed},
    state::App,
};

/// A probe must be answered even when Postgres has frozen.
const PATIENCE: Duration = Duration::from_secs(2);

async fn patiently<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(PATIENCE, work)
        .await
        .map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the database does not answer"))?
}

async fn ready(State(app): State<App>) -> Result<&'static str> {
    patiently(async { Ok(app.database.execute_unprepared("SELECT FROM tokens LIMIT 1").await?) })
        .await
        .map(|_| "ready\n")
}

async fn stored_samples(app: &App) -> Result<Vec<Sample>> {
    let nodes =
        "SELECT json_build_array(id, id IN (SELECT id FROM live_nodes), metrics) FROM nodes ORDER BY id";
    let webhooks = "SELECT json_build_array(id, events_after(position), failures) FROM webhooks ORDER BY id";
    let mut samples = Vec::new();
    for (node, is_alive, own) in rows::<(String, bool, Vec<Sample>)>(&app.database, sql(nodes, [])).await? {
        samples.push(Sample::new("mcx_node_up", is_alive.into()).label("node", node));
        if is_alive {
            samples.extend(own);
        }
    }
    for (webhook, backlog, failures) in rows::<(String, f64, f64)>(&app.database, sql(webhooks, [])).await? {
        samples.extend(
            [("mcx_webhook_backlog", backlog), ("mcx_webhook_failures", failures)]
                .map(|(name, value)| Sample::new(name, value).label("webhook", &webhook)),
        );
    }
    let stale_areas = followed::count_stale_areas(&app.database).await?;
    samples.push(Sample::new("mcx_stale_following_areas", stale_areas.into()));
    let ineffective_areas = areas::count_ineffective_alert_areas(&app.database).await?;
    samples.push(Sample::new("mcx_ineffective_alert_areas", ineffective_areas.into()));
    Ok(samples)
}

/// In a task of its own, so that a search which is too slow for this scrape serves the next.
async fn readiness_samples(app: App) -> Result<Vec<Sample>> {
    let search = tokio::spawn(async move { app.readiness.findings(&app.database).await });
    let findings = search.await.map_err(Problem::internal)??;
    let samples = CHECKS.iter().map(|check| {
        let count = findings.iter().filter(|finding| finding.check == check.name).count();
        let severity = if check.severity == Severity::Critical { "critical" } else { "warning" };
        Sample::new("mcx_readiness_findings", count as f64)
            .label("check", check.name)
            .label("severity", severity)
    });
    Ok(samples.collect())
}

async fn scrape(State(app): State<App>) -> impl IntoResponse {
    let mut stored = patiently(stored_samples(&app)).await;
    if let Ok(samples) = &mut stored {
        samples.extend(patiently(readiness_samples(app.clone())).await.unwrap_or_default());
    }
    let up = Sample::new("mcx_api_database_up", stored.is_ok().into());
    (
        [(header::CONTENT_TYPE, metrics::CONTENT_TYPE)],
        metrics::render(&[stored.unwrap_or_default(), app.traffic.samples(), vec![up]].concat()),
    )
}

pub fn router() -> Router<App> {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
}
