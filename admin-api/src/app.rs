//! The server: its settings, its shared state, and the router with its layers.

use std::{net::SocketAddr, ops::Deref, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Json, Router, extract::DefaultBodyLimit, middleware::from_fn_with_state, response::IntoResponse,
    routing::get,
};
use axum_server::tls_rustls::RustlsConfig;
use mcx_jwt::Verifier;
use sea_orm::{ConnectionTrait, DatabaseConnection};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{Mutex, Semaphore},
};
use tower::ServiceBuilder;
use tower_http::catch_panic::CatchPanicLayer;
use utoipa_axum::router::OpenApiRouter;
use utoipa_swagger_ui::SwaggerUi;

use crate::{
    access, actions,
    areas::{self, mirror::Mirror},
    console,
    database::sql,
    error::{Problem, Result},
    events,
    layers::{self, BASE, guard::RateLimit},
    live,
    monitoring::{self, Traffic},
    openapi, provisioning,
};

#[derive(Debug, Clone, clap::Args)]
pub struct Settings {
    /// The address to serve on.
    #[arg(long, env = "MCX_LISTEN", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,
    /// A PEM certificate chain, to serve HTTPS. SIGHUP reads it again.
    #[arg(long, env = "MCX_TLS_CERT", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key.
    #[arg(long, env = "MCX_TLS_KEY", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// A JWKS file with the keys of an OIDC provider whose bearer tokens are accepted.
    #[arg(long, env = "MCX_OIDC_JWKS", requires_all = ["oidc_issuer", "oidc_audience"])]
    pub oidc_jwks: Option<PathBuf>,
    /// The `iss` that those tokens must have.
    #[arg(long, env = "MCX_OIDC_ISSUER")]
    pub oidc_issuer: Option<String>,
    /// The `aud` that those tokens must have.
    #[arg(long, env = "MCX_OIDC_AUDIENCE")]
    pub oidc_audience: Option<String>,
    /// The claim that lists roles; dots reach into objects.
    #[arg(long, env = "MCX_OIDC_ROLES_CLAIM", default_value = "roles")]
    pub oidc_roles_claim: String,
    /// URLs under which webhooks may lie. With none, no webhook can be made.
    #[arg(long, env = "MCX_WEBHOOK_ALLOW", value_delimiter = ',')]
    pub webhook_allow: Vec<url::Url>,
    /// The largest request body, in MiB.
    #[arg(long, env = "MCX_MAX_BODY_MB", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub max_body_mb: u16,
    /// The longest that a request may take, in seconds.
    #[arg(long, env = "MCX_TIMEOUT_S", default_value_t = 120, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    pub timeout_s: u64,
    /// The requests a second allowed to each caller, with bursts of five seconds' worth.
    #[arg(long, env = "MCX_RATE_LIMIT", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    pub rate_limit: u32,
    /// How long the audit log is kept, in days.
    #[arg(long, env = "MCX_AUDIT_DAYS", default_value_t = 400, value_parser = clap::value_parser!(u16).range(1..=36_500))]
    pub audit_days: u16,
    /// Raster tiles for the console's map, such as https://tiles.example/{z}/{x}/{y}.png. By default it has none.
    #[arg(long, env = "MCX_TILE_URL")]
    pub tile_url: Option<console::TileUrl>,
    /// The credit to show with those tiles, as plain text.
    #[arg(long, env = "MCX_TILE_ATTRIBUTION", requires = "tile_url")]
    pub tile_attribution: Option<String>,
}

#[derive(Clone)]
pub struct App(Arc<Shared>);

pub struct Shared {
    pub settings: Settings,
    pub database: DatabaseConnection,
    pub oidc: Option<Verifier>,
    pub mirror: Mutex<Mirror>,
    pub streams: Arc<Semaphore>,
    pub rate_limit: RateLimit,
    pub traffic: Traffic,
}

impl Deref for App {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// Runs work that blocks, or takes long, off the threads that serve.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
}

/// Every operation, with its OpenAPI entry.
pub fn operations() -> OpenApiRouter<App> {
    let parts = [
        provisioning::routes::router(),
        provisioning::bulk::router(),
        areas::router(),
        live::router(),
        actions::router(),
        events::router(),
        access::router(),
        console::operations(),
    ];
    parts.into_iter().fold(OpenApiRouter::new(), OpenApiRouter::merge)
}

fn router(app: &App) -> Router {
    let around_operations = ServiceBuilder::new()
        .layer(DefaultBodyLimit::max(usize::from(app.settings.max_body_mb) << 20))
        .layer(from_fn_with_state(app.clone(), layers::guard::guard))
        .layer(from_fn_with_state(app.clone(), layers::idempotency::idempotency));
    let around_all = ServiceBuilder::new()
        .layer(from_fn_with_state(app.clone(), layers::observe::observe))
        .layer(CatchPanicLayer::custom(|_| Problem::internal("a handler panicked").into_response()))
        .layer(from_fn_with_state(app.clone(), layers::guard::time_limit));
    let document = openapi::document();
    let swagger =
        utoipa_swagger_ui::Config::from("/openapi.json").validator_url("none").persist_authorization(true);
    Router::new()
        .nest(BASE, Router::from(operations()).route_layer(around_operations))
        .route("/openapi.json", get(async move || Json(document)))
        .merge(SwaggerUi::new("/docs").config(swagger))
        .merge(monitoring::router())
        .merge(console::files(&app.settings))
        .layer(around_all)
        .with_state(app.clone())
}

async fn prune(app: App) {
    let statement = "WITH keys AS (DELETE FROM idempotency_keys WHERE created_at < now() - interval '1 day')
        DELETE FROM audit_log WHERE time < now() - $1 * interval '1 day'";
    loop {
        if let Err(error) =
            app.database.execute_raw(sql(statement, [f64::from(app.settings.audit_days).into()])).await
        {
            tracing::warn!("cannot delete old audit entries: {error}");
        }
        tokio::time::sleep(Duration::from_secs(3600)).await;
    }
}

pub async fn serve(database: DatabaseConnection, settings: Settings) -> anyhow::Result<()> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let open = |path: &PathBuf| {
        Verifier::open(path, settings.oidc_issuer.clone(), settings.oidc_audience.clone())
            .context("--oidc-jwks")
    };
    let app = App(Arc::new(Shared {
        oidc: settings.oidc_jwks.as_ref().map(open).transpose()?,
        settings,
        database,
        mirror: Mutex::new(Mirror::new(chrono::Utc::now())),
        streams: Arc::new(Semaphore::new(events::MAX_STREAMS)),
        rate_limit: RateLimit::default(),
        traffic: Traffic::default(),
    }));
    tokio::spawn(events::deliver_webhooks(app.clone()));
    tokio::spawn(prune(app.clone()));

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

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};

    use super::Settings;

    #[test]
    fn by_default_it_serves_loopback_and_calls_nobody() {
        let command = Settings::augment_args(Command::new("serve")).mut_args(|argument| argument.env(None));
        let settings = Settings::from_arg_matches(&command.get_matches_from(["serve"])).unwrap();
        assert!(settings.listen.ip().is_loopback());
        assert!(settings.webhook_allow.is_empty() && settings.tile_url.is_none());
    }
}
