//! What each radio has been told, and the rules that hold at every step.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use mcx_model::AreaKind;
use mcx_ue::{Purpose, Received};
use mcx_wire::{Uri, info::Info};

use super::log::{Intent, Sent};
use crate::{provisioning::number_in, world::World};

/// How long two nodes take to agree which of them serves a radio, with a slow Postgres.
const HAND_OVER: Duration = Duration::from_secs(2);

/// A group's URI and an originator's.
pub type Series = (String, String);

#[derive(Debug, Default)]
pub struct Beliefs {
    /// The alerts that stand, each with the number of the request that raised it unless the operator did.
    pub alerts: BTreeMap<Series, Option<usize>>,
    /// The requests whose alerts it has heard, and then heard the end of.
    ended: BTreeSet<usize>,
    /// The kinds of area that it is in, each with its group's URI.
    pub areas: BTreeSet<(AreaKind, String)>,
    pub is_configured: bool,
}

impl Beliefs {
    pub fn group_alerts(&self) -> Vec<(Uri, Uri)> {
        let on_groups = self.alerts.keys().filter(|(group, _)| number_in(group).is_some());
        on_groups
            .filter_map(|(group, originator)| Some((group.parse().ok()?, originator.parse().ok()?)))
            .collect()
    }
}

fn series_of(info: &Info) -> Option<Series> {
    let originator = info.originated_by.as_ref().or(info.calling_user_id.as_ref())?;
    Some((info.calling_group_id.as_ref()?.to_string(), originator.to_string()))
}

pub fn describe_notice(received: &Received) -> String {
    match received {
        Received::Emergency { info, fix } => {
            let word =
                if info.alert_ind.or(info.adhoc_alert_ind) == Some(true) { "alert" } else { "cancellation" };
            format!(
                "{word} {:?} #{:?}",
                series_of(info).unwrap_or_default(),
                fix.and_then(|fix| fix.altitude_m)
            )
        }
        Received::Receipt { info } => format!(
            "receipt for {:?} on {:?}: {:?}",
            info.client_id,
            info.calling_group_id,
            info.alert_ind.or(info.adhoc_alert_ind)
        ),
        other => format!("{other:?}"),
    }
}

impl World {
    fn violate(&mut self, rule: String) {
        self.violation.get_or_insert(rule);
    }

    pub fn hear(&mut self, radio: usize, received: &Received) {
        let beliefs = &mut self.radios[radio].beliefs;
        let mut cross = |kind, group: &Uri, inside| {
            if inside {
                beliefs.areas.insert((kind, group.to_string()))
            } else {
                beliefs.areas.remove(&(kind, group.to_string()))
            };
        };
        match received {
            Received::GroupArea { inside, group } => cross(AreaKind::Group, group, *inside),
            Received::AlertArea { inside, group: Some(group) } => {
                cross(AreaKind::EmergencyAlert, group, *inside)
            }
            Received::LocationConfiguration { .. } => beliefs.is_configured = true,
            Received::Emergency { info, fix } => {
                match (series_of(info), info.alert_ind.or(info.adhoc_alert_ind)) {
                    (Some(series), Some(true)) => {
                        self.hear_alert(radio, series, fix.and_then(|fix| fix.altitude_m?.try_into().ok()))
                    }
                    (Some(series), Some(false)) => self.hear_end(radio, &series),
                    _ => self.violate(format!(
                        "{} heard a notification that names no alert",
                        self.radios[radio].client_id
                    )),
                }
            }
            _ => {}
        }
    }

    fn hear_alert(&mut self, radio: usize, series: Series, request: Option<usize>) {
        let name = self.radios[radio].client_id.clone();
        if number_in(&series.1) == Some(self.radios[radio].user) {
            self.violate(format!("{name} heard its own user's alert"));
        }
        if let Some(number) = request {
            let sent = &self.model.requests[number];
            let was_refused = sent.effective().next().is_none();
            let was_split = self.model.splits.overlap(sent.at, self.now) || self.is_being_handed_over(radio);
            // Two nodes that each take a copy make two alerts of it.
            let is_one_alert = sent.effective().count() == 1;
            if was_refused {
                self.violate(format!("{name} heard alert #{number}, which was refused"));
            } else if self.radios[radio].beliefs.ended.contains(&number) && is_one_alert && !was_split {
                self.violate(format!("{name} heard alert #{number} after its cancellation"));
            }
        }
        self.radios[radio].beliefs.alerts.insert(series, request);
    }

    /// With a slow Postgres, the node that a radio has left and the one that it has come to both send to it.
    fn is_being_handed_over(&self, radio: usize) -> bool {
        let from = self.now.saturating_sub(HAND_OVER);
        let is_from_here = |sent: &&Sent| self.radios[sent.radio].address == self.radios[radio].address;
        let requests = self.model.requests.iter().filter(is_from_here);
        let mut executions: Vec<_> = requests.flat_map(|sent| &sent.executions).collect();
        executions.sort_by_key(|execution| execution.at);
        self.conditions.is_postgres_slow
            && executions.windows(2).any(|pair| pair[1].at >= from && pair[0].node != pair[1].node)
    }

    fn hear_end(&mut self, radio: usize, series: &Series) {
        let heard = self.radios[radio].beliefs.alerts.remove(series).flatten();
        // An ad hoc alert also ends for a radio that moves away, and may start again.
        let (Some(number), Some(group)) = (heard, number_in(&series.0)) else { return };
        let sent = &self.model.requests[number];
        let raised = sent.effective().next().map_or(sent.at, |execution| execution.at);
        // The end of an earlier alert may be late where nodes have been apart.
        let may_be_late = self.model.splits.overlap(raised, self.now);
        if !may_be_late && !self.model.may_have_ended_since(&self.postgres, sent.user, group, raised) {
            self.violate(format!(
                "{} was given the all-clear for alert #{number}, which stands",
                self.radios[radio].client_id
            ));
        }
        self.radios[radio].beliefs.ended.insert(number);
    }

    /// A node has answered 200: the request must be in Postgres or in its journal.
    pub fn check_durable(&mut self, node: usize, request: usize) {
        let sent = &self.model.requests[request];
        if !matches!(sent.intent, Intent::Other(Purpose::Alert { .. } | Purpose::AdhocAlert { .. })) {
            return;
        }
        let is_journalled =
            self.nodes[node].disk.0.borrow().journal.iter().flat_map(|batch| &batch.writes).any(|write| {
                write.table == "alerts"
                    && write.row.as_ref().is_some_and(|row| row.get().contains(&sent.fingerprint))
            });
        if !is_journalled && !self.postgres.mentions("alerts", &sent.fingerprint) {
            self.violate(format!(
                "node{node} answered 200 to {}, which is not stored",
                self.model.describe(request)
            ));
        }
    }
}
