//! A model of Postgres: rows, the log of changes, and the rules that the module's SQL applies to a write.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use mcx_engine::{Batch, NodeRow, RowKey};
use mcx_procedures::{Change, Position, Source, Stamp, TABLES, Write};
use mcx_wire::Time;
use serde_json::Value;

/// A node, and which of its lives.
pub type Run = (usize, u32);

#[derive(Debug, Clone)]
struct Row {
    json: String,
    at: Stamp,
}

#[derive(Debug, Clone, Default)]
pub struct Postgres {
    rows: BTreeMap<String, BTreeMap<String, Row>>,
    deletions: BTreeMap<(String, String), Stamp>,
    /// Each changed row, and who changed it.
    log: Vec<(Option<Run>, RowKey)>,
    positions: BTreeMap<String, Position>,
    nodes: BTreeMap<usize, NodeRow>,
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).expect("a row is JSON")
}

fn time(value: &Value) -> Option<Time> {
    value.as_str()?.parse().ok()
}

fn has_ended(alert: &str) -> bool {
    !alert.contains("\"ended_at\":null")
}

impl Postgres {
    fn row(&self, table: &str, id: &str) -> Option<&Row> {
        self.rows.get(table)?.get(id)
    }

    pub fn get(&self, table: &str, id: &str) -> Option<Value> {
        self.row(table, id).map(|row| parse(&row.json))
    }

    pub fn mentions(&self, table: &str, text: &str) -> bool {
        self.rows.get(table).is_some_and(|rows| rows.values().any(|row| row.json.contains(text)))
    }

    pub fn all(&self, table: &str) -> Vec<Value> {
        self.rows.get(table).into_iter().flat_map(BTreeMap::values).map(|row| parse(&row.json)).collect()
    }

    fn set(&mut self, origin: Option<Run>, table: &str, id: &str, row: Option<Row>) {
        let rows = self.rows.entry(table.to_owned()).or_default();
        let old = match row.clone() {
            Some(row) => rows.insert(id.to_owned(), row),
            None => rows.remove(id),
        };
        if let Some(source) = Source::of(table).filter(|_| old.is_some() || row.is_some()) {
            self.log.push((origin, (source.table, id.to_owned())));
        }
    }

    /// A write of the API's.
    pub fn provision(&mut self, table: &str, id: &str, row: Option<Value>) {
        let row = row.map(|row| Row { json: row.to_string(), at: Stamp::default() });
        if self.row(table, id).map(|held| &held.json) != row.as_ref().map(|row| &row.json) {
            self.set(None, table, id, row);
        }
        if table == "users" && self.row(table, id).is_none() {
            self.positions.retain(|_, position| *position.user != *id);
        }
    }

    /// Has the nodes look at a row again.
    pub fn touch(&mut self, table: &str, id: &str) {
        self.set(None, table, id, self.row(table, id).cloned());
    }

    /// One transaction of a node's. Gives the writes that were not taken.
    pub fn write<'b>(
        &mut self,
        run: Option<Run>,
        batches: impl Iterator<Item = &'b Batch>,
    ) -> Vec<&'b Write> {
        let mut refused = Vec::new();
        for (_, rows) in Batch::latest(batches.flat_map(|batch| &batch.writes))
            .into_iter()
            .filter(|(table, _)| *table != "events")
        {
            let (puts, deletes): (Vec<&Write>, Vec<&Write>) =
                rows.into_values().partition(|write| write.row.is_some());
            refused.extend(deletes.into_iter().chain(puts).filter(|write| !self.take(run, write)));
        }
        refused
    }

    fn take(&mut self, run: Option<Run>, write: &Write) -> bool {
        let key = (write.table.to_string(), write.id.clone());
        let (held, new) = (self.row(&write.table, &write.id), write.whole_row());
        let is_newest = held.is_none_or(|held| held.at <= write.at);
        let is_taken = match (&new, held) {
            (None, _) => is_newest,
            (Some(new), Some(held)) if write.table == "alerts" && has_ended(new) != has_ended(&held.json) => {
                has_ended(new)
            }
            (Some(new), _) => {
                let is_deleted = self.deletions.get(&key).is_some_and(|deleted| *deleted > write.at);
                is_newest && !is_deleted && (write.table != "activations" || self.has_place_for(&parse(new)))
            }
        };
        if new.is_none() {
            let deleted = self.deletions.entry(key).or_default();
            *deleted = write.at.max(*deleted);
        }
        if is_taken {
            self.set(run, &write.table, &write.id, new.map(|json| Row { json, at: write.at }));
        }
        is_taken
    }

    fn has_place_for(&self, activation: &Value) -> bool {
        let alias =
            self.get("functional_aliases", activation["functional_alias"].as_str().unwrap_or_default());
        let Some(limit) = alias.and_then(|alias| alias["max_activations"].as_u64()) else { return true };
        let is_rival = |other: &Value| {
            ["functional_alias", "service"].iter().all(|column| other[column] == activation[column])
        };
        let mut holders: Vec<Value> =
            self.all("activations").into_iter().filter(is_rival).map(|other| other["user"].clone()).collect();
        holders.dedup();
        holders.contains(&activation["user"]) || (holders.len() as u64) < limit
    }

    /// What [`Source::live`] says in SQL.
    fn is_live(table: &str, row: &Row, now: Time) -> bool {
        match table {
            "deliveries" => ["pending", "delivered", "cancelling"]
                .iter()
                .any(|state| row.json.contains(&format!("\"state\":\"{state}\""))),
            "orders" => {
                let is_soon = |expiry: Time| now < expiry && expiry < now + chrono::TimeDelta::minutes(1);
                row.json.contains("\"outcome\":null")
                    && time(&parse(&row.json)["expires_at"]).is_some_and(is_soon)
            }
            _ => true,
        }
    }

    /// What [`Source::recent`] says in SQL.
    fn is_recent(table: &str, row: &Row, now: Time) -> bool {
        table != "alerts"
            || time(&parse(&row.json)["ended_at"]).is_none_or(|ended| ended > now - TimeDelta::minutes(10))
    }

    /// These rows, each once, in the order in which to apply them.
    pub fn read(&self, mut keys: Vec<RowKey>, now: Time) -> Vec<(RowKey, Change)> {
        keys.sort_by_key(|(table, id)| (TABLES.iter().position(|source| source.table == *table), id.clone()));
        keys.dedup();
        let read = |(table, id): RowKey| {
            let row = self.row(table, &id).filter(|row| Self::is_live(table, row, now));
            let change = (Source::of(table).expect("it is followed").read)(&id, row.map(|row| &*row.json));
            ((table, id), change.expect("the row is readable"))
        };
        keys.into_iter().map(read).collect()
    }

    pub fn snapshot(&self, now: Time) -> Vec<Change> {
        let mut keys = Vec::new();
        for Source { table, .. } in TABLES {
            let rows = self.rows.get(*table).into_iter().flatten();
            keys.extend(
                rows.filter(|(_, row)| Self::is_live(table, row, now) && Self::is_recent(table, row, now))
                    .map(|(id, _)| (*table, id.clone())),
            );
        }
        self.read(keys, now).into_iter().map(|(_, change)| change).chain(self.positions_except(&[])).collect()
    }

    pub fn log_length(&self) -> usize {
        self.log.len()
    }

    /// What others than `run` have changed since the log was that long.
    pub fn changed_since(&self, length: usize, run: Run) -> impl Iterator<Item = RowKey> {
        self.log[length..].iter().filter(move |(origin, _)| *origin != Some(run)).map(|(_, key)| key.clone())
    }

    pub fn save_positions(&mut self, positions: &[Position], now: Time) {
        for position in positions {
            let id = format!("{}/{}/{}", position.user, position.service, position.address);
            let is_older = |held: &Position| {
                held.received < position.received || held.received > now + TimeDelta::seconds(5)
            };
            if self.row("users", &position.user).is_some() && self.positions.get(&id).is_none_or(is_older) {
                self.positions.insert(id, position.clone());
            }
        }
    }

    /// Those of the clients whose node is not among the `living`.
    pub fn positions_except(&self, living: &[mcx_model::Id]) -> Vec<Change> {
        let is_orphan = |id: &str| {
            self.get("clients", id).is_some_and(|client| living.iter().all(|node| client["node"] != **node))
        };
        self.positions
            .iter()
            .filter(|(id, _)| is_orphan(id))
            .map(|(_, position)| Change::position(position.clone()))
            .collect()
    }

    pub fn beat(&mut self, node: usize, row: NodeRow) {
        self.nodes.insert(node, row);
    }

    pub fn nodes(&self, now: Time) -> Vec<NodeRow> {
        let judged =
            |row: &NodeRow| NodeRow { is_live: row.seen_at > now - TimeDelta::seconds(5), ..row.clone() };
        self.nodes.values().map(judged).collect()
    }
}
