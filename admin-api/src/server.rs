//! Puts the routes and their layers together, and serves them.

use std::time::Duration;

use anyhow::Context;
use axum::{
    Json, Router, extract::DefaultBodyLimit, middleware::from_fn_with_state, response::IntoResponse,
    routing::get,
};
use axum_server::tls_rustls::RustlsConfig;
use sea_orm::DatabaseConnection;
use tokio::signal::unix::{SignalKind, signal};
use tower::ServiceBuilder;
use tower_http::catch_panic::CatchPanicLayer;
use utoipa_swagger_ui::SwaggerUi;

use crate::{
    console,
    error::Problem,
    layers::{self, BASE},
    monitoring, openapi,
    resources::{self, alerts, audit, webhooks},
    settings::Settings,
    state::App,
};

fn router(app: &App) -> Router {
    let around_operations = ServiceBuilder::new()
        .layer(DefaultBodyLimit::disable())
        .layer(from_fn_with_state(app.clone(), layers::guard::guard))
        .layer(from_fn_with_state(app.clone(), layers::body::read_body))
        .layer(from_fn_with_state(app.clone(), layers::idempotency::idempotency));
    let around_all = ServiceBuilder::new()
        .layer(from_fn_with_state(app.clone(), layers::observe::observe))
        .layer(CatchPanicLayer::custom(|_| Problem::internal("a handler panicked").into_response()))
        .layer(from_fn_with_state(app.clone(), layers::guard::time_limit));
    let document = openapi::document();
    let swagger =
        utoipa_swagger_ui::Config::from("/openapi.json").validator_url("none").persist_authorization(true);
    Router::new()
        .nest(BASE, Router::from(resources::router()).route_layer(around_operations))
        .route("/openapi.json", get(async move || Json(document)))
        .merge(SwaggerUi::new("/docs").config(swagger))
        .merge(monitoring::router())
        .merge(console::files(&app.settings))
        .layer(around_all)
        .with_state(app.clone())
}

pub async fn serve(database: DatabaseConnection, settings: Settings) -> anyhow::Result<()> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let app = App::new(database, settings)?;
    tokio::spawn(webhooks::deliver(app.clone()));
    tokio::spawn(alerts::missed::keep_reviewing(app.clone()));
    tokio::spawn(audit::prune(app.clone()));

    let (handle, listen) = (axum_server::Handle::new(), app.settings.listen);
    let (mut terminate, mut interrupt, stopper) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, handle.clone());
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        // Event streams never end by themselves.
        stopper.graceful_shutdown(Some(Duration::from_secs(2)));
    });
    let server =
        axum_server::bind(listen).acceptor(axum_server::accept::NoDelayAcceptor::new()).handle(handle);
    let service = router(&app).into_make_service();
    let served = if let Some((chain, key)) = app.settings.tls_cert.clone().zip(app.settings.tls_key.clone()) {
        let tls =
            RustlsConfig::from_pem_file(&chain, &key).await.context("cannot use --tls-cert and --tls-key")?;
        let (mut hangup, current) = (signal(SignalKind::hangup())?, tls.clone());
        tokio::spawn(async move {
            while hangup.recv().await.is_some() {
                let _ = current
                    .reload_from_pem_file(&chain, &key)
                    .await
                    .inspect_err(|error| tracing::error!("keeping the earlier certificate: {error}"));
            }
        });
        tracing::info!("serving on https://{listen}");
        server
            .map(|plain| axum_server::tls_rustls::RustlsAcceptor::new(tls).acceptor(plain))
            .serve(service)
            .await
    } else {
        if !listen.ip().is_loopback() {
            tracing::warn!(
                "tokens cross the network in the clear; set --tls-cert, or put a proxy with TLS in front"
            );
        }
        tracing::info!("serving on http://{listen}");
        server.serve(service).await
    };
    served.with_context(|| format!("cannot serve on {listen}"))
}
