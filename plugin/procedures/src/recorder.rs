//! Stores where the clients around an alert were before it and while it lasts, for the inquiry.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use chrono::TimeDelta;
use mcx_geofence::Point;
use mcx_model::Id;
use mcx_wire::{Service, Time};
use serde::Serialize;

use crate::{
    alerts::Alerts,
    deliveries::Deliveries,
    effect::{Effect, Write},
    positions::{KeptFix, Positions},
    records::{Alert, Client, Filed},
    step::Step,
};

/// The alert itself goes first. Two looks at the recent fixes are at least this far apart too.
const DELAY: Duration = Duration::from_secs(2);
/// While an alert lasts, this is how often new fixes are stored, for so long.
const INTERVAL: Duration = Duration::from_secs(20);
const LONGEST: TimeDelta = TimeDelta::hours(1);
const ALERTS_AT_ONCE: usize = 16;
const NEAR_M: f64 = 5000.0;
/// For each alert, on each node.
const MOST_CLIENTS: usize = 200;
/// So many rows are written at a time, this far apart, so that no alert waits behind them.
const ROWS_AT_ONCE: usize = 20;
const ROW_PAUSE: Duration = Duration::from_millis(50);

/// A row of `incident_positions`.
#[derive(Debug, Serialize)]
struct Row {
    user: Id,
    service: Service,
    alerts: Vec<Id>,
    since: Option<Time>,
    until: Option<Time>,
    fixes: Vec<KeptFix>,
}

/// Its times are uptimes.
#[derive(Debug, Default)]
pub(crate) struct Recorder {
    due: BTreeMap<Id, Duration>,
    rows: VecDeque<Row>,
    resting_until: Duration,
}

impl Recorder {
    /// Call when an alert is raised or ends.
    pub(crate) fn touch(&mut self, step: &Step, alert: &Alert) {
        let due = self.due.entry(alert.id.clone()).or_insert(Duration::MAX);
        *due = (step.uptime() + DELAY).min(*due);
    }

    pub(crate) fn advance(
        &mut self,
        step: &mut Step,
        alerts: &Alerts,
        deliveries: &Deliveries,
        positions: &mut Positions,
    ) {
        let now = step.uptime();
        if now < self.resting_until {
            return;
        }
        if self.rows.is_empty() {
            self.gather(step, alerts, deliveries, positions);
        }
        for row in self.rows.drain(..self.rows.len().min(ROWS_AT_ONCE)) {
            let write = Write::put("incident_positions", step.new_id().to_string(), &row, step.stamp());
            step.effect(Effect::Store(write));
        }
        self.resting_until = now + if self.rows.is_empty() { DELAY } else { ROW_PAUSE };
    }

    fn gather(&mut self, step: &Step, alerts: &Alerts, deliveries: &Deliveries, positions: &mut Positions) {
        let mut due: Vec<(Duration, Id)> = self
            .due
            .iter()
            .filter(|(_, at)| **at <= step.uptime())
            .map(|(id, at)| (*at, id.clone()))
            .collect();
        due.sort();
        let mut wanted: crate::Map<Client, Vec<Id>> = Default::default();
        for (_, id) in due.into_iter().take(ALERTS_AT_ONCE) {
            self.due.remove(&id);
            let Some(alert) = alerts.get(&id) else { continue };
            if alert.is_outstanding() && step.time() - alert.raised_at < LONGEST {
                self.due.insert(id.clone(), step.uptime() + INTERVAL);
            }
            for client in concerned(alert, deliveries, positions) {
                wanted.entry(client).or_default().push(id.clone());
            }
        }
        for (client, fixes) in positions.take_recent(wanted.keys(), step.time()) {
            let time = |fix: Option<&KeptFix>| Time::from_timestamp_millis(fix?.0);
            let (since, until) =
                (time(fixes.iter().min_by_key(|fix| fix.0)), time(fixes.iter().max_by_key(|fix| fix.0)));
            let mut alerts = wanted.get(&client).cloned().unwrap_or_default();
            alerts.dedup();
            self.rows.push_back(Row {
                user: client.user.id,
                service: client.user.service,
                alerts,
                since,
                until,
                fixes,
            });
        }
    }
}

/// The client that raised it, those that criteria have picked, and then the nearest.
fn concerned(alert: &Alert, deliveries: &Deliveries, positions: &Positions) -> Vec<Client> {
    let raiser = alert.raiser();
    let last_seen = || Some(positions.latest(raiser.as_ref()?)?.track.point());
    let place = alert.fix().map(|fix| Point::from(&fix)).or_else(last_seen);
    let picked =
        deliveries.in_series(alert.entity().service, &alert.series()).take_while(|_| alert.group.is_none());
    let nearest = place.into_iter().flat_map(|place| positions.nearest(place, NEAR_M));
    raiser
        .clone()
        .into_iter()
        .chain(picked.map(|row| row.client()))
        .chain(nearest)
        .take(MOST_CLIENTS)
        .collect()
}
