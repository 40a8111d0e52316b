//! Puts the routes and their layers together, and serves them.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::Context;
use axum::{
    Json, Router, extract::DefaultBodyLimit, middleware::from_fn_with_state, response::IntoResponse,
    routing::get,
};
use axum_server::{Handle, tls_rustls::RustlsConfig};
use sea_orm::DatabaseConnection;
use tokio::signal::unix::{SignalKind, signal};
use tower::ServiceBuilder;
use tower_http::catch_panic::CatchPanicLayer;
use utoipa_swagger_ui::SwaggerUi;

use crate::{
    console, documents,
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

    let handle = Handle::new();
    let (mut terminate, mut interrupt, stopper) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, handle.clone());
    let documents_handle = Handle::new();
    let documents_stopper = documents_handle.clone();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        // Event streams never end by themselves.
        [stopper, documents_stopper]
            .iter()
            .for_each(|handle| handle.graceful_shutdown(Some(Duration::from_secs(2))));
    });
    let (settings, options) = (&app.settings, &app.settings.documents);
    let api = Listener {
        address: settings.listen,
        tls: settings.tls_cert.clone().zip(settings.tls_key.clone()),
        option_prefix: "--",
    };
    let documents = match options.documents_listen {
        Some(address) => {
            let tls = options.documents_tls_cert.clone().zip(options.documents_tls_key.clone());
            Some((
                Listener { address, tls, option_prefix: "--documents-" },
                documents::router(&app, address).await?,
            ))
        }
        None => None,
    };
    let documents = async {
        let Some((listener, router)) = documents else { return Ok(()) };
        listener.serve(router, documents_handle).await
    };
    tokio::try_join!(documents, api.serve(router(&app), handle)).map(drop)
}

struct Listener {
    address: SocketAddr,
    /// The files of the certificate chain and of its key.
    tls: Option<(PathBuf, PathBuf)>,
    /// How the names of the options start that have set these.
    option_prefix: &'static str,
}

impl Listener {
    async fn serve(self, router: Router, handle: Handle<SocketAddr>) -> anyhow::Result<()> {
        let Self { address, tls, option_prefix: prefix } = self;
        let server =
            axum_server::bind(address).acceptor(axum_server::accept::NoDelayAcceptor::new()).handle(handle);
        let service = router.into_make_service();
        let served = if let Some((chain, key)) = tls {
            let tls = RustlsConfig::from_pem_file(&chain, &key)
                .await
                .with_context(|| format!("cannot use {prefix}tls-cert and {prefix}tls-key"))?;
            let (mut hangup, current) = (signal(SignalKind::hangup())?, tls.clone());
            tokio::spawn(async move {
                while hangup.recv().await.is_some() {
                    let _ = current
                        .reload_from_pem_file(&chain, &key)
                        .await
                        .inspect_err(|error| tracing::error!("keeping the earlier certificate: {error}"));
                }
            });
            tracing::info!("serving on https://{address}");
            server
                .map(|plain| axum_server::tls_rustls::RustlsAcceptor::new(tls).acceptor(plain))
                .serve(service)
                .await
        } else {
            if !address.ip().is_loopback() {
                tracing::warn!(
                    "tokens cross the network in the clear; set {prefix}tls-cert, or put a proxy with TLS in front"
                );
            }
            tracing::info!("serving on http://{address}");
            server.serve(service).await
        };
        served.with_context(|| format!("cannot serve on {address}"))
    }
}
