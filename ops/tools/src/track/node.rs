//! The module's own procedures on a made-up clock. Every client answers 200 at once.

use anyhow::{Context, Result, anyhow};
use mcx_procedures::{Effect, Event, Located, Server, Settings, Sighting, Slot, Source};
use mcx_wire::{Identities, Response, Service, Time, Uri, location::Fix};
use serde_json::{Value, json};

use super::Lines;

pub struct Node {
    server: Server,
    pub now: Time,
    pub events: Vec<Event>,
}

fn address(user: &str) -> Result<Uri> {
    Ok(format!("sip:{user}@mcx.example").parse()?)
}

impl Node {
    pub fn with(lines: &Lines, now: Time) -> Result<Self> {
        let identities = Identities::new(address("pf")?, Some(address("cf")?));
        let node = "node".parse().map_err(anyhow::Error::msg)?;
        let settings = Settings::new(node, identities);
        let mut node = Self { server: Server::new(settings, 0, now), now, events: Vec::new() };
        lines.iter().try_for_each(|(id, line)| node.set("lines", id, Some(json!(line))))?;
        Ok(node)
    }

    pub fn network(&self) -> &mcx_rail::Network {
        self.server.network()
    }

    /// Puts a row, or deletes it.
    pub fn set(&mut self, table: &str, id: &str, row: Option<Value>) -> Result<()> {
        let source = Source::of(table).context("the table is unknown")?;
        let change = (source.read)(id, row.map(|row| row.to_string()).as_deref())
            .map_err(|why| anyhow!("{id}: {why}"))?;
        self.server.apply(change, self.now);
        Ok(())
    }

    pub fn add_user(&mut self, user: &str) -> Result<()> {
        let uri = address(user)?;
        self.set(
            "users",
            user,
            Some(json!({"mc_id": uri, "public_id": uri, "permissions": ["report-location"]})),
        )
    }

    /// The fix arrives at its own time.
    pub fn report(&mut self, user: &str, fix: Fix) -> Result<()> {
        self.run_until(fix.time.unwrap_or(self.now));
        let sighting =
            Sighting { located: Some(Located { fix, emergency: false, device: None }), serving_cell: None };
        self.server.handle_report(Slot::NONE, Service::Mcptt, &address(user)?, sighting, self.now);
        self.run_until(self.now);
        Ok(())
    }

    pub fn run_until(&mut self, end: Time) {
        loop {
            let due = self.server.advance(self.now);
            let effects = self.server.take_effects();
            match due.filter(|due| *due <= end.max(self.now)) {
                _ if !effects.is_empty() => {}
                Some(due) => self.now = self.now.max(due),
                None => break,
            }
            for effect in effects {
                match effect {
                    Effect::Send { number, .. } => {
                        self.server.handle_outcome(number, Response::ok(), self.now)
                    }
                    Effect::Event(event) => self.events.push(*event),
                    _ => {}
                }
            }
        }
        self.now = self.now.max(end);
    }
}
