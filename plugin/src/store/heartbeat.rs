//! Tells the other nodes, and the API, that this node is serving.

use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use mcx_model::metrics::Sample;

use super::connection::within;
use crate::config::Config;

pub enum Beat {
    Alive(Vec<Sample>),
    /// With a channel to say on that it has been stored.
    Stopped(Sender<()>),
}

pub async fn run(config: &Config, beats: &Receiver<Beat>) {
    let (node, uri) = (&*config.settings.node, config.node_uri.as_ref().map(|uri| uri.as_str()));
    let (mut slot, mut contested) = (None, 0);
    for beat in beats {
        let (stopped, metrics) = match &beat {
            Beat::Alive(metrics) => (false, serde_json::to_string(metrics).unwrap_or_default()),
            Beat::Stopped(_) => (true, "[]".to_owned()),
        };
        // Arrivals and departures are announced, so that the others need not wait for their next poll.
        let sql = "WITH beat AS (INSERT INTO nodes VALUES ($1::text, now(), $2, $3::text::jsonb, $4)
                ON CONFLICT (id) DO UPDATE SET seen_at = now(), stopped = excluded.stopped, metrics = excluded.metrics, uri = excluded.uri)
            SELECT pg_try_advisory_lock(hashtext('mcx node'), hashtext($1)),
                CASE WHEN $2 OR NOT EXISTS (SELECT FROM live_nodes WHERE id = $1::text) THEN pg_notify('mcx_changes', $1)::text END";
        let result = within(Duration::from_secs(2), async {
            let session = config.database.session(&mut slot).await?;
            let statement = session.prepared(sql).await?;
            Ok(session
                .client
                .query_one(&statement, &[&node, &stopped, &metrics, &uri])
                .await?
                .get::<_, bool>(0))
        });
        // The writer and the feed report outages.
        match result.await {
            Ok(is_alone) => contested = if is_alone { 0 } else { contested + 1 },
            Err(_) => slot = None,
        }
        if contested % 60 == 10 {
            log::error!(
                "another node is called {node} too, and the two cannot hear each other; set node_name"
            );
        }
        if let Beat::Stopped(done) = beat {
            let _ = done.send(());
        }
    }
}
