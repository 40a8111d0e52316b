//! The connection pool, and helpers for the SQL that entities cannot express.

use std::time::Duration;

use anyhow::Context;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, SqlxPostgresConnector, Statement,
    TransactionTrait,
    sqlx::{
        self, ConnectOptions, Connection, PgConnection, PgPool,
        postgres::{PgConnectOptions, PgPoolOptions},
    },
};
use serde::de::DeserializeOwned;

use crate::error::Result;

const PATIENCE: Duration = Duration::from_secs(3);

/// Connects to the host of the URL that takes writes, and follows a promotion from then on.
pub async fn connect(url: &str) -> anyhow::Result<DatabaseConnection> {
    let hosts = hosts(url)?;
    let options = PgPoolOptions::new().max_connections(16).acquire_timeout(PATIENCE);
    let pool = options.connect_lazy_with(primary(&hosts).await?);
    if hosts.len() > 1 {
        tokio::spawn(follow_promotions(pool.clone(), hosts));
    }
    Ok(SqlxPostgresConnector::from_sqlx_postgres_pool(pool))
}

/// The driver takes one host at a time. No error quotes the URL, which may hold a password.
fn hosts(url: &str) -> anyhow::Result<Vec<PgConnectOptions>> {
    let (scheme, rest) = url.split_once("://").context("the database URL must start with postgres://")?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let parse = |host| {
        format!("{scheme}://{login}{host}{tail}")
            .parse::<PgConnectOptions>()
            .ok()
            .context("the database URL is not valid")
    };
    let tune = |options: PgConnectOptions| {
        options.application_name("mcx-admin").options([("jit", "off")]).disable_statement_logging()
    };
    hosts.split(',').map(|host| parse(host).map(tune)).collect()
}

async fn primary(hosts: &[PgConnectOptions]) -> anyhow::Result<PgConnectOptions> {
    let mut failure = anyhow::anyhow!("the URL names no host");
    for host in hosts {
        let probe = async {
            let mut connection = PgConnection::connect_with(host).await?;
            let is_standby: bool =
                sqlx::query_scalar("SELECT pg_is_in_recovery()").fetch_one(&mut connection).await?;
            connection.close().await?;
            anyhow::ensure!(!is_standby, "it is a standby");
            Ok(())
        };
        match tokio::time::timeout(PATIENCE, probe).await.context("it does not answer").flatten() {
            Ok(()) => return Ok(host.clone()),
            Err(error) => {
                failure =
                    anyhow::anyhow!("cannot use Postgres at {}:{}: {error}", host.get_host(), host.get_port())
            }
        }
    }
    Err(failure)
}

async fn follow_promotions(pool: PgPool, hosts: Vec<PgConnectOptions>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let check = sqlx::query_scalar::<_, bool>("SELECT pg_is_in_recovery()").fetch_one(&pool);
        if !matches!(tokio::time::timeout(PATIENCE, check).await, Ok(Ok(false)))
            && let Ok(host) = primary(&hosts).await
        {
            tracing::warn!("using Postgres at {}:{}", host.get_host(), host.get_port());
            pool.set_connect_options(host);
            while let Some(idle) = pool.try_acquire() {
                drop(idle.detach());
            }
        }
    }
}

pub fn sql(text: impl Into<String>, values: impl IntoIterator<Item = sea_orm::Value>) -> Statement {
    Statement::from_sql_and_values(DbBackend::Postgres, text, values)
}

/// The rows of a statement whose one column is JSON.
pub async fn rows<T: DeserializeOwned>(
    database: &impl ConnectionTrait,
    statement: Statement,
) -> Result<Vec<T>> {
    let rows = database.query_all_raw(statement).await?;
    rows.into_iter().map(|row| Ok(serde_json::from_value(row.try_get_by_index(0)?)?)).collect()
}

pub async fn row<T: DeserializeOwned>(
    database: &impl ConnectionTrait,
    statement: Statement,
) -> Result<Option<T>> {
    Ok(rows(database, statement).await?.pop())
}

/// A transaction that changes provisioning. They take turns, so what one has checked stays true.
pub async fn begin_change(database: &DatabaseConnection) -> Result<DatabaseTransaction> {
    let transaction = database.begin().await?;
    transaction.execute_unprepared("SELECT pg_advisory_xact_lock(hashtext('mcx provisioning'), 0)").await?;
    Ok(transaction)
}

/// A transaction that sees one state throughout.
pub async fn begin_snapshot(database: &DatabaseConnection) -> Result<DatabaseTransaction> {
    Ok(database.begin_with_config(Some(sea_orm::IsolationLevel::RepeatableRead), None).await?)
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
