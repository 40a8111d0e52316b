//! Tells the other nodes, and the API, that this node is serving.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use mcx_engine::{Beat, Pulse};
use mcx_model::metrics::Sample;

use super::{
    Settings,
    connection::{Purpose, within},
};

const DEADLINE: Duration = Duration::from_secs(2);
/// A lock that an earlier run still holds is let go within so many heartbeats.
const CONTEST_PATIENCE: u32 = 10;
const CONTEST_REMINDER: u32 = 60;

pub enum Status {
    Alive {
        pulse: Pulse,
        beat: Beat,
        metrics: Vec<Sample>,
    },
    /// With a channel to say on that it has been stored.
    Stopped(Sender<()>),
}

pub async fn run(settings: &Settings, beats: &Receiver<Status>) {
    let (node, uri) = (&*settings.node, settings.node_uri.as_ref().map(|uri| uri.as_str()));
    let (mut slot, mut contested) = (None, 0);
    for first in beats {
        let mut waiting: Vec<Status> = std::iter::once(first).chain(beats.try_iter()).collect();
        let is_news = waiting.iter().any(|beat| !matches!(beat, Status::Alive { beat: Beat::Routine, .. }));
        let Some(beat) = waiting.pop() else { continue };
        let (stopped, pulse, metrics) = match &beat {
            Status::Alive { pulse, metrics, .. } => {
                (false, serde_json::to_string(pulse).ok(), serde_json::to_string(metrics).unwrap_or_default())
            }
            Status::Stopped(_) => (true, None, "[]".to_owned()),
        };
        // Arrivals and departures are announced, so that the others need not wait for their next poll.
        let sql = "WITH beat AS (INSERT INTO nodes (id, seen_at, stopped, metrics, uri, pulse, pulse_at)
                VALUES ($1::text, now(), $2, $3::text::jsonb, $4, $5::text::jsonb, now())
                ON CONFLICT (id) DO UPDATE SET seen_at = now(), stopped = excluded.stopped, metrics = excluded.metrics,
                    uri = excluded.uri, pulse = coalesce(excluded.pulse, nodes.pulse), pulse_at = now())
            SELECT pg_try_advisory_lock(hashtext('mcx node'), hashtext($1)),
                CASE WHEN $6 OR NOT EXISTS (SELECT FROM live_nodes WHERE id = $1::text) THEN pg_notify('mcx_changes', $1)::text END";
        let result = within(DEADLINE, async {
            let session = settings.database.session(Purpose::Heartbeat, &mut slot).await?;
            let statement = session.prepared(sql).await?;
            let row = session
                .client
                .query_one(&statement, &[&node, &stopped, &metrics, &uri, &pulse, &is_news])
                .await?;
            Ok(row.get::<_, bool>(0))
        });
        // The writer and the feed report outages.
        match result.await {
            Ok(is_alone) => contested = if is_alone { 0 } else { contested + 1 },
            Err(_) => settings.database.give_up(&mut slot).await,
        }
        if contested % CONTEST_REMINDER == CONTEST_PATIENCE {
            log::error!(
                "another node is called {node} too, and the two cannot hear each other; set node_name"
            );
        }
        if let Status::Stopped(done) = beat {
            let _ = done.send(());
        }
    }
}
