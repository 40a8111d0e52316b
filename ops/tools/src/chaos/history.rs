//! What the nodes acknowledged, what the clients were told, and the rules between the two.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use mcx_ue::Received;

use super::{ALIAS_LIMIT, USERS, number, provisioning::Cover};
use crate::lab::Lab;

/// A node may repeat a notice until about 5 s after a fault has ended, or a client has changed node.
const GRACE: Duration = Duration::from_secs(7);

/// What the nodes have acknowledged.
#[derive(Debug, Default)]
pub struct Truth {
    pub affiliated: BTreeSet<usize>,
    /// Each originator's outstanding alert. Alerts are numbered, and carry the number as their altitude.
    pub alerts: BTreeMap<usize, i16>,
    pub last_alert: i16,
    /// Those who are at the southern of the two places.
    pub in_the_south: BTreeSet<usize>,
    pub cover: Cover,
    /// The user who is not a member of the group just now.
    pub outsider: Option<usize>,
    /// Those who asked for both aliases: one that has no limit, and one that has.
    pub wants_aliases: BTreeSet<usize>,
}

impl Truth {
    fn is_inside(&self, user: usize) -> bool {
        let is_covered = match self.cover {
            Cover::South => self.in_the_south.contains(&user),
            Cover::North => !self.in_the_south.contains(&user),
            Cover::Both => true,
        };
        is_covered && self.outsider != Some(user)
    }
}

/// What the clients have been told.
#[derive(Debug, Default)]
pub struct Beliefs {
    /// By recipient and originator: the last alert heard, and whether it still stands.
    alerts: BTreeMap<(usize, usize), (i16, bool)>,
    inside: BTreeSet<usize>,
    /// This round has a fault, which excuses a repeat.
    pub has_fault: bool,
    /// Until then an earlier round's fault excuses one.
    grace_ends: Option<Instant>,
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
    pub fn begin_round(&mut self, has_fault: bool) {
        self.has_fault = has_fault;
        self.rejoined.clear();
    }

    pub fn end_round(&mut self) {
        if self.has_fault {
            self.grace_ends = Some(Instant::now() + GRACE);
        }
        self.has_fault = false;
    }

    pub fn grace_left(&self) -> Duration {
        self.grace_ends.map_or(Duration::ZERO, |end| end.saturating_duration_since(Instant::now()))
    }

    /// The user has a new radio.
    pub fn forget(&mut self, user: usize) {
        self.alerts.retain(|(to, _), _| *to != user);
        self.inside.remove(&user);
    }

    /// The rules that hold at every moment.
    pub fn take(&mut self, to: usize, received: Received) {
        let may_repeat = self.has_fault || !self.grace_left().is_zero();
        self.heard += 1;
        match received {
            Received::GroupArea { inside, .. } => {
                let is_news = toggle(&mut self.inside, to, inside);
                if !is_news && !may_repeat {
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
                    Some(alert) if alert == *last && !may_repeat && !self.rejoined.contains(&to) => {
                        self.violations.push(format!("u{to} heard alert {alert} twice, with no fault"))
                    }
                    _ => {}
                }
                (*last, *stands) = (alert.unwrap_or(*last), alert.is_some());
            }
            _ => {}
        }
    }

    pub fn check_alerts(&self, to: usize, truth: &Truth) -> Result<()> {
        for from in (0..USERS).filter(|&from| from != to) {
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

    pub fn check_area(&self, user: usize, truth: &Truth) -> Result<()> {
        let believed = self.inside.contains(&user);
        let side = if believed { "inside" } else { "outside" };
        ensure!(believed == truth.is_inside(user), "u{user} wrongly believes that it is {side} the area");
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
    let inside = (0..USERS).filter(|&user| truth.is_inside(user)).collect();
    for (what, rows, wanted) in [
        ("affiliated", "SELECT \"user\" FROM affiliations", &truth.affiliated),
        (
            "alerting",
            "SELECT originator FROM alerts WHERE ended_at IS NULL",
            &truth.alerts.keys().copied().collect(),
        ),
        ("holding the open alias", &holders("open"), &truth.wants_aliases),
        ("acknowledged inside", "SELECT \"user\" FROM area_states WHERE acknowledged", &inside),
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
    let doubts = lab.cluster.doubts()?;
    ensure!(doubts == 0, "{doubts} notices are still in doubt");
    Ok(())
}

#[cfg(test)]
mod tests {
    use mcx_wire::{info::Info, location::Fix};

    use super::{super::user, *};

    /// `None` is a cancellation.
    fn hear(beliefs: &mut Beliefs, alert: Option<i16>) {
        let info = Info { calling_user_id: Some(user(0)), ..Info::default() };
        let fix = alert.map(|alert| Fix { altitude_m: Some(alert), ..Fix::default() });
        beliefs.take(1, Received::Emergency { info: info.into(), fix });
    }

    fn after_hearing(alerts: &[Option<i16>], has_fault: bool) -> Beliefs {
        let mut beliefs = Beliefs { has_fault, ..Beliefs::default() };
        alerts.iter().for_each(|&alert| hear(&mut beliefs, alert));
        beliefs
    }

    #[test]
    fn a_fault_excuses_a_repeat_for_a_while_after_its_round() {
        let mut beliefs = after_hearing(&[Some(1)], true);
        beliefs.end_round();
        hear(&mut beliefs, Some(1));
        assert_eq!(beliefs.violations.len(), 0);
        beliefs.grace_ends = Some(Instant::now());
        hear(&mut beliefs, Some(1));
        assert_eq!(beliefs.violations.len(), 1);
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
        assert!(after_hearing(&[Some(2)], false).check_alerts(1, &outstanding).is_ok());
        assert!(after_hearing(&[Some(1)], false).check_alerts(1, &outstanding).is_err());
        assert!(after_hearing(&[Some(1)], false).check_alerts(1, &Truth::default()).is_err());
    }
}
