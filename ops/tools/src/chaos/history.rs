//! What the nodes acknowledged, what the clients were told, and the rules between the two.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use mcx_ue::Received;
use mcx_wire::Uri;

use super::{ALIAS_LIMIT, USERS, number};
use crate::lab::Lab;

/// What the nodes have acknowledged.
#[derive(Debug, Default)]
pub struct Truth {
    pub affiliated: BTreeSet<usize>,
    /// Each originator's outstanding alert. Alerts are numbered, and carry the number as their altitude.
    pub alerts: BTreeMap<usize, i16>,
    pub last_alert: i16,
    pub inside: BTreeSet<usize>,
    /// Those who asked for both aliases: one that has no limit, and one that has.
    pub wants_aliases: BTreeSet<usize>,
}

/// What the clients have been told.
#[derive(Debug, Default)]
pub struct Beliefs {
    /// By recipient and originator: the last alert heard, and whether it still stands.
    alerts: BTreeMap<(usize, usize), (i16, bool)>,
    inside: BTreeSet<usize>,
    /// This round has a fault, which excuses a repeat.
    pub has_fault: bool,
    /// Those who affiliated anew in this round, and so are due to hear outstanding alerts again.
    pub rejoined: BTreeSet<usize>,
    pub heard: usize,
    pub violations: Vec<String>,
}

/// Returns whether that changed the set.
pub fn toggle(set: &mut BTreeSet<usize>, member: usize, present: bool) -> bool {
    if present { set.insert(member) } else { set.remove(&member) }
}

impl Beliefs {
    /// The rules that hold at every moment.
    pub fn take(&mut self, to: Option<&Uri>, received: Received) {
        let Some(to) = number(to) else { return };
        self.heard += 1;
        match received {
            Received::GroupArea { inside, .. } => {
                let is_news = toggle(&mut self.inside, to, inside);
                if !is_news && !self.has_fault {
                    self.violations.push(format!("u{to} got an area notice twice, with no fault"));
                }
            }
            Received::Emergency { info, fix } => {
                let Some(from) = number(info.calling_user_id.as_ref()) else { return };
                let (last, stands) = self.alerts.entry((to, from)).or_default();
                let alert = fix.and_then(|fix| fix.altitude_m);
                match alert {
                    Some(alert) if alert < *last || (alert == *last && !*stands) => {
                        self.violations.push(format!("u{to} heard alert {alert} of u{from} after its end"))
                    }
                    Some(alert) if alert == *last && !self.has_fault && !self.rejoined.contains(&to) => {
                        self.violations.push(format!("u{to} heard alert {alert} twice, with no fault"))
                    }
                    _ => {}
                }
                (*last, *stands) = (alert.unwrap_or(*last), alert.is_some());
            }
            _ => {}
        }
    }

    pub fn check_alerts(&self, truth: &Truth) -> Result<()> {
        let pairs = (0..USERS).flat_map(|to| (0..USERS).map(move |from| (to, from)));
        for (to, from) in pairs.filter(|(to, from)| to != from) {
            let believed = self.alerts.get(&(to, from)).filter(|(_, stands)| *stands).map(|(alert, _)| alert);
            match truth.alerts.get(&from) {
                None => ensure!(believed.is_none(), "u{to} believes in a cancelled alert of u{from}"),
                Some(alert) => ensure!(
                    believed == Some(alert) || !truth.affiliated.contains(&to),
                    "u{to} has not heard alert {alert} of u{from}"
                ),
            }
        }
        Ok(())
    }

    pub fn check_areas(&self, truth: &Truth) -> Result<()> {
        let (believed, wanted) = (&self.inside, &truth.inside);
        ensure!(believed == wanted, "{believed:?} believe that they are inside, not {wanted:?}");
        Ok(())
    }
}

/// The record agrees with what was acknowledged, and nothing is owed any more.
pub fn check_record(lab: &Lab, truth: &Truth) -> Result<()> {
    let mut database = lab.cluster.connect()?;
    let mut users = |rows: &str| -> Result<BTreeSet<usize>> {
        let rows = database.query(&format!("SELECT substr(name, 2)::int FROM ({rows}) t (name)"), &[])?;
        Ok(rows.iter().map(|row| row.get::<_, i32>(0) as usize).collect())
    };
    let holders =
        |alias: &str| format!("SELECT \"user\" FROM activations WHERE functional_alias = '{alias}'");
    let owed = "SELECT \"user\" FROM deliveries WHERE sender <> '' OR state = 'cancelling'
        UNION SELECT \"user\" FROM area_states WHERE unsure UNION SELECT \"user\" FROM notices";
    for (what, rows, wanted) in [
        ("affiliated", "SELECT \"user\" FROM affiliations", &truth.affiliated),
        (
            "alerting",
            "SELECT originator FROM alerts WHERE ended_at IS NULL",
            &truth.alerts.keys().copied().collect(),
        ),
        ("holding the open alias", &holders("open"), &truth.wants_aliases),
        ("acknowledged inside", "SELECT \"user\" FROM area_states WHERE acknowledged", &truth.inside),
        ("still owed something", owed, &BTreeSet::new()),
    ] {
        let found = users(rows)?;
        ensure!(found == *wanted, "{what} are {found:?}, not {wanted:?}");
    }
    let holders = users(&holders("scarce"))?;
    ensure!(
        holders.len() <= ALIAS_LIMIT && holders.is_subset(&truth.wants_aliases),
        "the scarce alias is held by {holders:?}"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use mcx_wire::{info::Info, location::Fix};

    use super::{super::user, *};

    /// `None` is a cancellation.
    fn after_hearing(alerts: &[Option<i16>], has_fault: bool) -> Beliefs {
        let mut beliefs = Beliefs { has_fault, ..Beliefs::default() };
        for alert in alerts {
            let info = Info { calling_user_id: Some(user(0)), ..Info::default() };
            let fix = alert.map(|alert| Fix { altitude_m: Some(alert), ..Fix::default() });
            beliefs.take(Some(&user(1)), Received::Emergency { info: info.into(), fix });
        }
        beliefs
    }

    #[test]
    fn bad_histories_are_caught() {
        for (alerts, has_fault, violations) in [
            (&[Some(1), None, Some(2)][..], false, 0),
            (&[Some(1), None, Some(1)], true, 1),
            (&[Some(2), Some(1)], true, 1),
            (&[Some(1), Some(1)], true, 0),
            (&[Some(1), Some(1)], false, 1),
        ] {
            assert_eq!(after_hearing(alerts, has_fault).violations.len(), violations, "{alerts:?}");
        }
        let outstanding = Truth { affiliated: [1].into(), alerts: [(0, 2)].into(), ..Truth::default() };
        assert!(after_hearing(&[Some(2)], false).check_alerts(&outstanding).is_ok());
        assert!(after_hearing(&[Some(1)], false).check_alerts(&outstanding).is_err());
        assert!(after_hearing(&[Some(1)], false).check_alerts(&Truth::default()).is_err());
    }
}
