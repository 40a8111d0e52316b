//! The notices that a recorded ride would cause, from the module's own procedures on a made-up clock.

use std::{collections::BTreeMap, sync::Arc};

use chrono::TimeDelta;
use mcx_model::{AreaKind, Id};
use mcx_procedures::{Effect, EventKind, Located, Sighting, Slot};
use mcx_wire::{Response, Service, Time, Uri, location::Fix};
use serde::Serialize;
use serde_json::json;

use crate::{error::Result, mirror::Mirror, resources::configuration::Configuration};

const RIDER: &str = "_replay";

#[derive(Debug, Serialize)]
pub struct Notice {
    pub time: Time,
    /// The number of the last fix before it, from 1.
    pub fix: usize,
    pub entered: bool,
    pub kind: Option<AreaKind>,
    pub area: Option<Id>,
    pub group: Option<Id>,
    /// Those of that fix.
    pub latitude: f64,
    pub longitude: f64,
    /// Where the rider is at `time`, if that is on a line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub km: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated: Option<bool>,
}

/// Who rides.
#[derive(Debug, Clone, clap::Args)]
pub struct Rider {
    /// Ride with this user's memberships. By default the rider is a member of every group.
    #[arg(long)]
    pub user: Option<Id>,
    /// A functional alias that the rider holds; may be repeated.
    #[arg(long = "alias")]
    pub aliases: Vec<Uri>,
    /// The rider is in the emergency state.
    #[arg(long)]
    pub in_emergency: bool,
    #[arg(long, default_value = "mcptt")]
    pub service: Service,
}

/// The client is taken to acknowledge each notice at once, and to do nothing else.
pub fn replay(configuration: &Configuration, rider: &Rider, fixes: &[Fix]) -> Result<Vec<Notice>> {
    let mut now = fixes.first().and_then(|fix| fix.time).unwrap_or_default();
    let mut mirror = Mirror::new(now);
    let address: Uri = format!("sip:{RIDER}@mirror.invalid").parse().expect("it is a URI");
    let mut put =
        |table, id: &str, row: serde_json::Value| mirror.apply(table, id, Some(&row.to_string()), now);
    put("users", RIDER, json!({"mc_id": address, "public_id": address, "permissions": ["report-location"]}))?;
    for (id, group) in &configuration.groups {
        let open = group.open || rider.user.as_ref().is_none_or(|user| group.members.contains(user));
        put("groups", id, json!({"group_id": group.group_id, "open": open, "services": group.services}))?;
    }
    for (index, uri) in rider.aliases.iter().enumerate() {
        let id = format!("{RIDER}{index}");
        put("functional_aliases", &id, json!({"uri": uri}))?;
        put("functional_alias_users", &format!("{id}/{RIDER}"), json!({}))?;
        let lasting = now + TimeDelta::days(36_500);
        put(
            "activations",
            "",
            json!({"user": RIDER, "service": rider.service, "functional_alias": id, "client_id": "", "address": address, "since": now, "expires_at": lasting}),
        )?;
    }
    let mut lines = BTreeMap::new();
    for (id, line) in &configuration.lines {
        lines.insert(id, line.measure()?.line);
        put("lines", id, serde_json::to_value(line)?)?;
    }
    for (id, area) in &configuration.areas {
        let mut area = area.clone();
        if let Some(stretch) = &area.stretch {
            let line = lines
                .get(&stretch.line)
                .ok_or_else(|| crate::error::Problem::not_found("line", &stretch.line))?;
            area.geometry = Some(stretch.cut(line)?);
        }
        if let Some(group) = area.group.as_ref().filter(|group| !configuration.groups.contains_key(*group)) {
            put("groups", group, json!({"group_id": format!("sip:{group}@mirror.invalid"), "open": true}))?;
        }
        area.fence()
            .map_err(|invalid| crate::error::Problem::from(invalid).within(&format!("areas.{id}")))?;
        put("areas", id, serde_json::to_value(area)?)?;
    }

    let (server, mut notices) = (&mut mirror.server, Vec::new());
    let arrivals = mcx_geodata::trace::arrivals(fixes);
    for (index, fix) in fixes.iter().enumerate() {
        now = now.max(arrivals[index]);
        let located = Located { fix: *fix, emergency: rider.in_emergency, device: None };
        server.handle_report(
            Slot::NONE,
            rider.service,
            &address,
            Sighting { located: Some(located), serving_cell: None },
            now,
        );
        let next = arrivals.get(index + 1).copied().unwrap_or(now);
        loop {
            let due = server.advance(now);
            let effects = server.take_effects();
            match due.filter(|due| *due < next || *due <= now) {
                _ if !effects.is_empty() => {}
                Some(due) => now = now.max(due),
                None => break,
            }
            for effect in effects {
                match effect {
                    Effect::Send { number, .. } => server.handle_outcome(number, Response::ok(), now),
                    Effect::Event(event) if event.area.is_some() => notices.push(Notice {
                        time: now,
                        fix: index + 1,
                        entered: event.kind == EventKind::AreaEntered,
                        kind: event.area_kind,
                        area: event.area,
                        group: event.group,
                        latitude: fix.latitude,
                        longitude: fix.longitude,
                        line: event.line,
                        km: event.km,
                        estimated: event.estimated,
                    }),
                    _ => {}
                }
            }
        }
    }
    Ok(notices)
}
