//! Deletes history that has outlived its retention, and folds old batches of positions. Every node does, which does no harm.

use std::time::Duration;

use anyhow::Result;

use super::{
    connection::{Database, Outage, Purpose, Session, within},
    positions,
};

/// A node that is away for half of this loads everything again.
pub const CHANGES_KEPT: Duration = Duration::from_secs(24 * 3600);
const INTERVAL: Duration = Duration::from_secs(60);
const DEADLINE: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy)]
pub struct Retention {
    /// Of ended alerts, their deliveries, and events.
    pub history_days: u32,
    pub position_hours: u32,
}

pub async fn run(database: &Database, retention: Retention) {
    let mut outage = Outage::default();
    tokio::time::sleep(Duration::from_secs(2)).await;
    loop {
        let mut slot = None;
        let pruning = async {
            let session = database.session(Purpose::Upkeep, &mut slot).await?;
            let folded = positions::fold(session).await;
            prune(session, retention).await.and(folded)
        };
        let result = within(DEADLINE, pruning).await;
        outage.note("delete old history", &result);
        if result.is_err() {
            database.give_up(&mut slot).await;
        }
        drop(slot);
        tokio::time::sleep(INTERVAL).await;
    }
}

async fn prune(session: &Session, retention: Retention) -> Result<()> {
    let ago = |seconds: u64| format!("now() - interval '{seconds} seconds'");
    let (history, positions) =
        (ago(u64::from(retention.history_days) * 86_400), ago(u64::from(retention.position_hours) * 3600));
    for (table, condition) in [
        ("changes", format!("at < {}", ago(CHANGES_KEPT.as_secs()))),
        ("orders", format!("expires_at < {}", ago(3600))),
        // As long as a node that is away may come back with its journal.
        ("deletions", format!("written_at < {}", ago(7 * 86_400))),
        ("nodes", format!("seen_at < {}", ago(7 * 86_400))),
        ("position_history", format!("received_at < {positions}")),
        // A node may write a user's positions just after the user has been deleted.
        (
            "incident_positions",
            format!(
                "until < {history} OR (until > {} AND NOT EXISTS (SELECT FROM users WHERE id = \"user\"))",
                ago(7 * 86_400)
            ),
        ),
        // A webhook that is behind keeps the events that it has yet to get.
        (
            "events",
            format!(
                "time < {history} AND position <= ALL (SELECT position FROM webhooks WHERE gone_at IS NULL)"
            ),
        ),
        (
            "deliveries",
            format!(
                "state NOT IN ('pending', 'delivered', 'cancelling') AND alert IN (SELECT id FROM alerts WHERE ended_at < {history})"
            ),
        ),
        (
            "alerts",
            format!("ended_at < {history} AND NOT EXISTS (SELECT FROM deliveries WHERE alert = alerts.id)"),
        ),
    ] {
        // In slices, so that no transaction grows long.
        let sql = format!(
            "DELETE FROM {table} WHERE ctid = ANY (ARRAY(SELECT ctid FROM {table} WHERE {condition} LIMIT 10000))"
        );
        while session.client.execute(&sql, &[]).await? == 10_000 {}
    }
    Ok(())
}
