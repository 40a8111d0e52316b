//! Makes one row of the events that say that a fan-out has been heard. Readers of the log unpack it.

use mcx_engine::Batch;
use mcx_model::MAX_BUNDLED_EVENTS;
use mcx_procedures::Write;
use serde_json::value::RawValue;

const MIN_BUNDLED: usize = 4;

const DELIVERED: &str = r#"{"type":"alert.delivered","time":""#;
const TO_THE_SECOND: usize = DELIVERED.len() + "2026-03-01T08:15:00".len();

/// Bundles each run of such events that are from the same second. It is done before the batch can go to the journal, so
/// however often that is written, it has the same bundles.
pub fn bundle_events(batch: Batch) -> Batch {
    let (events, mut writes): (Vec<_>, Vec<_>) =
        batch.writes.into_iter().partition(|write| write.table == "events");
    let runs = events
        .chunk_by(|a, b| start_of_delivered(a).is_some() && start_of_delivered(a) == start_of_delivered(b));
    for run in runs.flat_map(|run| run.chunks(MAX_BUNDLED_EVENTS)) {
        match bundle(run) {
            Some(bundle) => writes.push(bundle),
            None => writes.extend_from_slice(run),
        }
    }
    Batch { writes, ..batch }
}

fn start_of_delivered(event: &Write) -> Option<&str> {
    event.row.as_ref()?.get().get(..TO_THE_SECOND).filter(|start| start.starts_with(DELIVERED))
}

fn bundle(events: &[Write]) -> Option<Write> {
    let first = events.first().filter(|_| events.len() >= MIN_BUNDLED)?;
    let mut row =
        format!(r#"{},"bundled":{},"bundle":["#, first.row.as_ref()?.get().strip_suffix('}')?, events.len());
    for event in events {
        // The id is hexadecimal.
        row.extend(["[\"", &event.id, "\",", event.row.as_ref()?.get(), "],"]);
    }
    row.pop();
    Some(Write { row: Some(RawValue::from_string(row + "]}").ok()?), ..first.clone() })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_a_run_of_deliveries_from_one_second_is_bundled() {
        let event = |(id, (kind, second)): (u32, (&str, u8))| {
            let row = format!(
                r#"{{"type":"alert.{kind}","time":"2026-03-01T08:15:0{second}.5Z","data":{{"user":"u{id}"}}}}"#
            );
            Write {
                table: "events".into(),
                id: id.to_string(),
                row: RawValue::from_string(row).ok(),
                at: Default::default(),
            }
        };
        let runs = [(("delivered", 0), 3), (("delivered", 1), MAX_BUNDLED_EVENTS + 4), (("raised", 1), 4)];
        let writes = (0..)
            .zip(runs.into_iter().flat_map(|(kind, count)| std::iter::repeat_n(kind, count)))
            .map(event)
            .collect();
        let bundled = bundle_events(Batch { number: 1, at: Default::default(), writes }).writes;
        let rows: Vec<Value> = bundled
            .iter()
            .map(|write| serde_json::from_str(write.row.as_ref().unwrap().get()).unwrap())
            .collect();
        let counts: Vec<u64> = rows.iter().map(|row| row["bundled"].as_u64().unwrap_or(1)).collect();
        assert_eq!(counts, [1, 1, 1, MAX_BUNDLED_EVENTS as u64, 4, 1, 1, 1, 1]);
        let second = json!(["4", {"type": "alert.delivered", "time": "2026-03-01T08:15:01.5Z", "data": {"user": "u4"}}]);
        assert_eq!((&*bundled[3].id, &rows[3]["bundle"][1]), ("3", &second));
    }
}
