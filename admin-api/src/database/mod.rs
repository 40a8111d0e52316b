//! The connection pool, and helpers for the SQL that entities cannot express.

mod pool;
mod tunnel;

use std::time::Duration;

use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, Statement, TransactionTrait,
};
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

pub use self::pool::connect;
use crate::error::Result;

/// A condition that always holds. It makes its statement wait for no standby, and only briefly for a lock. What a
/// dispatcher's requests write has it, so that a missing synchronous standby cannot use up the connections.
pub const LOCALLY: &str =
    "set_config('synchronous_commit', 'local', true) || set_config('lock_timeout', '3s', true) IS NOT NULL";
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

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
    // They wait here and not in Postgres, where those behind a stuck one would use up the connections.
    static QUEUE: Mutex<()> = Mutex::const_new(());
    let (_first, transaction) = (QUEUE.lock().await, database.begin().await?);
    let take_turn = "SELECT to_json(pg_try_advisory_xact_lock(hashtext('mcx provisioning'), 0))";
    let mut pause = Duration::from_millis(1);
    while row(&transaction, sql(take_turn, [])).await? != Some(true) {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    Ok(transaction)
}

/// Call before a transaction changes rows that the nodes write too. Should this process freeze, Postgres
/// then ends the transaction within a second, and the nodes do not wait for it.
pub async fn hurry(transaction: &DatabaseTransaction) -> Result<()> {
    transaction.execute_unprepared("SET LOCAL idle_in_transaction_session_timeout = '1s'").await?;
    Ok(())
}

/// A transaction that sees one state throughout.
pub async fn begin_snapshot(database: &DatabaseConnection) -> Result<DatabaseTransaction> {
    Ok(database.begin_with_config(Some(sea_orm::IsolationLevel::RepeatableRead), None).await?)
}

/// An alias pattern, in which `*` stands for any text, as `LIKE` takes it.
pub fn like_pattern(pattern: &str) -> String {
    pattern.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_").replace('*', "%")
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}
