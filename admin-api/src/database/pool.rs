//! Connects to the server that takes writes, and follows a promotion from then on.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use mcx_postgres::{Options, Server, Use};
use sea_orm::{
    DatabaseConnection, SqlxPostgresConnector,
    sqlx::{
        self, ConnectOptions, Connection, PgConnection, PgPool,
        postgres::{PgConnectOptions, PgPoolOptions, PgSslMode},
    },
};

use super::tunnel;

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_CONNECTIONS: u32 = 16;
/// These are set once connected, since PgBouncer refuses them before. The timeout frees the locks of a frozen process.
const SETUP: &str =
    "SET jit = off; SET extra_float_digits = 2; SET idle_in_transaction_session_timeout = '60s'";

#[derive(Clone)]
struct Host {
    /// For messages.
    name: String,
    options: PgConnectOptions,
}

/// No error quotes the URL, which may hold a password.
pub async fn connect(url: &str) -> Result<DatabaseConnection> {
    let options = Arc::new(Options::read(url).context("the database URL is not valid")?);
    let binding = (options.channel_binding == Use::Required).then_some("channel_binding");
    for name in options.unsupported.iter().map(String::as_str).chain(binding) {
        tracing::warn!("the database URL's option {name:?} is not supported, and is ignored");
    }
    let hosts: Vec<Host> =
        options.servers.iter().map(|server| host(&options, server)).collect::<Result<_>>()?;
    let pool = PgPoolOptions::new()
        .max_connections(MAX_CONNECTIONS)
        .acquire_timeout(PATIENCE)
        .after_connect(|connection, _| {
            Box::pin(async move { sqlx::raw_sql(SETUP).execute(connection).await.map(drop) })
        })
        .connect_lazy_with(primary(&hosts).await?.options.clone());
    if hosts.len() > 1 {
        tokio::spawn(follow_promotions(pool.clone(), hosts));
    }
    Ok(SqlxPostgresConnector::from_sqlx_postgres_pool(pool))
}

fn host(options: &Arc<Options>, server: &Server) -> Result<Host> {
    // The driver takes the arguments as one text only from a URL.
    let arguments = options.arguments.iter().map(|arguments| ("options", arguments));
    let mut driver = PgConnectOptions::from_url(&url::Url::parse_with_params("postgres://", arguments)?)?
        .host(&server.host)
        .port(server.port)
        .ssl_mode(PgSslMode::Disable)
        .extra_float_digits(None)
        .application_name("mcx-admin")
        .disable_statement_logging();
    if !server.is_unix_socket() {
        driver = driver.socket(tunnel::open(options.clone(), server.clone())?);
    }
    if let Some(password) = &server.password {
        driver = driver.password(password);
    }
    if let Some(user) = &options.user {
        driver = driver.username(user);
    }
    if let Some(database) = &options.database {
        driver = driver.database(database);
    }
    Ok(Host { name: format!("{}:{}", server.host, server.port), options: driver })
}

async fn primary(hosts: &[Host]) -> Result<&Host> {
    let mut failure = anyhow!("the URL names no host");
    for host in hosts {
        let probe = async {
            let mut connection = PgConnection::connect_with(&host.options).await?;
            let is_standby: bool =
                sqlx::query_scalar("SELECT pg_is_in_recovery()").fetch_one(&mut connection).await?;
            connection.close().await?;
            ensure!(!is_standby, "it is a standby");
            Ok(())
        };
        match tokio::time::timeout(PATIENCE, probe).await.context("it does not answer").flatten() {
            Ok(()) => return Ok(host),
            Err(error) => failure = anyhow!("cannot use Postgres at {}: {error}", host.name),
        }
    }
    Err(failure)
}

async fn follow_promotions(pool: PgPool, hosts: Vec<Host>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let check = sqlx::query_scalar::<_, bool>("SELECT pg_is_in_recovery()").fetch_one(&pool);
        if !matches!(tokio::time::timeout(PATIENCE, check).await, Ok(Ok(false)))
            && let Ok(host) = primary(&hosts).await
        {
            tracing::warn!("using Postgres at {}", host.name);
            pool.set_connect_options(host.options.clone());
            while let Some(idle) = pool.try_acquire() {
                drop(idle.detach());
            }
        }
    }
}
