//! The durable record: what Postgres holds, with what the journals would add to it.

use mcx_wire::{Service, Time};
use serde_json::Value;

use crate::{postgres::Postgres, provisioning::number_in, radio::Radio, world::World};

pub struct Record {
    pub postgres: Postgres,
    pub outstanding: Vec<Value>,
    affiliations: Vec<Value>,
    pub activations: Vec<Value>,
    pub anchors: Vec<Value>,
}

pub fn text<'v>(row: &'v Value, column: &str) -> &'v str {
    row[column].as_str().unwrap_or_default()
}

pub fn number(row: &Value, column: &str) -> Option<usize> {
    number_in(text(row, column))
}

pub fn time(row: &Value, column: &str) -> Time {
    text(row, column).parse().expect("it is a time")
}

pub fn is_in(row: &Value, service: Service) -> bool {
    text(row, "service") == service.names().name
}

impl Record {
    pub fn of(world: &World) -> Self {
        let mut postgres = world.postgres.clone();
        for node in &world.nodes {
            postgres.write(None, node.disk.0.borrow().journal.iter());
        }
        Self {
            outstanding: postgres
                .all("alerts")
                .into_iter()
                .filter(|alert| alert["ended_at"].is_null())
                .collect(),
            affiliations: postgres.all("affiliations"),
            activations: postgres.all("activations"),
            anchors: postgres.all("anchors"),
            postgres,
        }
    }

    /// The client IDs that are affiliated to the group at the radio's address.
    pub fn affiliated_at(&self, radio: &Radio, group: usize) -> Vec<&str> {
        let is_there = |row: &&Value| {
            text(row, "address") == radio.address.as_str() && number(row, "group") == Some(group)
        };
        self.affiliations.iter().filter(is_there).map(|row| text(row, "client_id")).collect()
    }

    pub fn holders<'r>(&'r self, alias: &'r str) -> impl Iterator<Item = &'r Value> {
        self.activations.iter().filter(move |row| text(row, "functional_alias") == alias)
    }
}
