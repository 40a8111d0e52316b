//! Emergency alerts: those outstanding, those that ended lately, and the cancellations that ended them.

mod adhoc_group;
mod criteria;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use chrono::TimeDelta;
use mcx_model::{Amendment, Id, User};
use mcx_wire::{Service, Time, Uri};

pub use self::criteria::{split_clauses, split_term};
pub(crate) use self::{
    adhoc_group::{adhoc_group, is_adhoc_group},
    criteria::{Belonging, Clause, Scope},
};
use crate::{
    Ids, Map,
    effect::{Effect, Event, EventKind, Write},
    index,
    records::{
        Alert, Cancellation, Changed, Entity, Filed, Record, Series, Target, Update, Version, Withdrawal,
    },
    step::Step,
    table::{Origin, Table},
    time::Stamp,
};

/// How long an alert stays in memory after its end, to word its cancellations and to know copies of
/// its request. [`TABLES`](crate::TABLES) has the same figure in SQL.
const AFTERLIFE: Duration = Duration::from_secs(600);
/// How long a cancellation waits for an alert that is still in the journal of a node that is away.
const WITHDRAWAL_LIFETIME: TimeDelta = TimeDelta::days(7);
/// The most that are kept for one user in one service. A client may name any number of ad hoc groups.
const MAX_WITHDRAWALS: usize = 1024;

/// An outstanding alert whose recipients are picked by criteria, compiled. It is an ad hoc alert, or
/// one on a group that a controller has widened.
#[derive(Debug)]
pub(crate) struct Adhoc {
    pub(crate) alert: Arc<Alert>,
    pub(crate) scope: Scope,
}

#[derive(Debug, Default)]
pub(crate) struct Alerts {
    all: Map<Id, Arc<Alert>>,
    /// Outstanding ones only.
    by_group: Ids<Entity>,
    by_originator: Ids<Entity>,
    outstanding_by_series: Ids<(Service, Series)>,
    adhoc: Vec<Adhoc>,
    /// By the chain that they are for.
    amendments: Map<Id, Amendment>,
    /// Ended ones too.
    by_series: Ids<(Service, Series)>,
    /// By the user who raised or cancelled it, and that request's fingerprint.
    by_request: Ids<(Entity, String)>,
    /// When each ended alert is forgotten, in that order.
    ended: VecDeque<(Duration, Id)>,
    withdrawals: Table<Withdrawal>,
    /// Outstanding alerts that a withdrawal may be for.
    unchecked: BTreeSet<Id>,
}

impl Alerts {
    pub(crate) fn get(&self, id: &str) -> Option<&Arc<Alert>> {
        self.all.get(id)
    }

    fn listed<'a>(
        &'a self,
        ids: Option<&'a BTreeSet<Id>>,
    ) -> impl DoubleEndedIterator<Item = &'a Arc<Alert>> {
        ids.into_iter().flatten().map(|id| &self.all[id])
    }

    pub(crate) fn outstanding(&self) -> impl Iterator<Item = &Arc<Alert>> {
        self.by_originator.values().flat_map(|ids| self.listed(Some(ids)))
    }

    /// The outstanding alerts on a group, oldest first.
    pub(crate) fn on_group(&self, group: &Entity) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_group.get(group))
    }

    pub(crate) fn count_on_group(&self, group: &Entity) -> usize {
        self.by_group.get(group).map_or(0, BTreeSet::len)
    }

    /// The user's outstanding alerts, oldest first.
    pub(crate) fn raised_by(&self, user: &Entity) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_originator.get(user))
    }

    pub(crate) fn adhoc(&self) -> &[Adhoc] {
        &self.adhoc
    }

    /// The outstanding alert of a series. Two nodes may each have taken one at once; the later speaks for both.
    pub(crate) fn current(&self, service: Service, series: &Series) -> Option<&Arc<Alert>> {
        self.listed(self.outstanding_by_series.get(&(service, series.clone()))).next_back()
    }

    /// The alerts of a series that are still in memory, newest first.
    pub(crate) fn history(
        &self,
        service: Service,
        series: &Series,
    ) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_series.get(&(service, series.clone()))).rev()
    }

    /// The outstanding alerts that a cancellation of `target` is for.
    pub(crate) fn targeted(&self, service: Service, target: &Target) -> Vec<Arc<Alert>> {
        let is_meant = |alert: &&Arc<Alert>| alert.service == service && alert.target() == *target;
        match target {
            Target::Group { originator, .. } => {
                self.raised_by(&Entity::new(originator, service)).filter(is_meant).cloned().collect()
            }
            Target::Adhoc(_) => {
                self.adhoc.iter().map(|adhoc| &adhoc.alert).filter(is_meant).cloned().collect()
            }
        }
    }

    /// The alert that this very request has raised or ended already, before a restart or on another node.
    pub(crate) fn made_by(&self, user: &Entity, fingerprint: &str) -> Option<&Arc<Alert>> {
        self.listed(self.by_request.get(&(user.clone(), fingerprint.to_owned()))).next()
    }

    /// Whether this very cancellation has been accepted already, with or without an alert to end.
    pub(crate) fn has_withdrawn(&self, step: &Step, user: &Entity, fingerprint: &str) -> bool {
        let has_seen = |row: &Withdrawal| row.fingerprints.at(step.age_of(row.stamp())).contains(fingerprint);
        self.made_by(user, fingerprint).is_some() || self.withdrawals.of(user).iter().any(has_seen)
    }

    pub(crate) fn withdrawals(&self) -> &Table<Withdrawal> {
        &self.withdrawals
    }

    /// Gives the ad hoc alerts that may now be for other clients.
    pub(crate) fn lines_have_changed(&mut self) -> Vec<Arc<Alert>> {
        let concerned = |adhoc: &mut Adhoc| adhoc.scope.lines_have_changed().then(|| adhoc.alert.clone());
        self.adhoc.iter_mut().filter_map(concerned).collect()
    }

    /// Gives the outstanding alerts that it is for.
    pub(crate) fn amend(&mut self, chain: &Id, amendment: Option<Amendment>) -> Vec<Arc<Alert>> {
        self.amendments.remove(chain);
        self.amendments.extend(amendment.map(|amendment| (chain.clone(), amendment)));
        let amended: Vec<_> = self.outstanding().filter(|alert| alert.chain() == chain).cloned().collect();
        amended.iter().for_each(|alert| self.compile(alert, true));
        amended
    }

    fn compile(&mut self, alert: &Arc<Alert>, present: bool) {
        self.adhoc.retain(|adhoc| adhoc.alert.id != alert.id);
        let own = alert.scope.as_deref().or(alert.criteria.as_deref());
        let text = match self.amendments.get(alert.chain()) {
            _ if !present => return,
            Some(amendment) => amendment.applied_to(&alert.id, own),
            None if alert.group.is_some() => return,
            None => own.unwrap_or_default().to_owned(),
        };
        self.adhoc.push(Adhoc { alert: alert.clone(), scope: Scope::parse(&text, alert.fix()) });
    }

    /// Stores the alert in place of the earlier ones of its series, and gives those. `describe` adds to its event.
    pub(crate) fn raise(
        &mut self,
        step: &mut Step,
        mut alert: Alert,
        describe: impl FnOnce(&mut Event),
    ) -> Vec<Arc<Alert>> {
        let earlier: Vec<_> = self
            .raised_by(&alert.entity())
            .filter(|earlier| earlier.series() == alert.series())
            .cloned()
            .collect();
        alert.first_alert = earlier.first().map(|earlier| earlier.chain().clone());
        step.emit(EventKind::AlertRaised, &alert.entity(), |event| {
            (event.alert, event.group) = (Some(alert.id.clone()), alert.group.clone());
            event.actor.clone_from(&alert.raised_by);
            describe(event);
        });
        // The new one first: a node that saw only the end of the old one would send an all-clear.
        self.store(step, alert);
        for earlier in &earlier {
            self.store(step, Alert { ended_at: Some(step.time()), ..Alert::clone(earlier) });
        }
        earlier
    }

    pub(crate) fn cancel(&mut self, step: &mut Step, alert: &Alert, cancellation: Cancellation) {
        step.emit_once(
            format!("{}-cancelled", alert.id),
            EventKind::AlertCancelled,
            &alert.entity(),
            |event| {
                (event.alert, event.group) = (Some(alert.id.clone()), alert.group.clone());
                (event.actor, event.by) = (cancellation.actor.clone(), cancellation.by.clone());
            },
        );
        self.store(
            step,
            Alert { ended_at: Some(step.time()), cancellation: Some(cancellation), ..alert.clone() },
        );
    }

    /// Records that `by` has cancelled whatever alerts of `target` were raised before `until`.
    pub(crate) fn withdraw(
        &mut self,
        step: &mut Step,
        by: &Entity,
        target: Target,
        until: Stamp,
        cancellation: Cancellation,
    ) {
        let mut withdrawal = Withdrawal {
            user: by.id.clone(),
            service: by.service,
            target,
            until,
            cancellation,
            fingerprints: Default::default(),
            withdrawn_at: step.time(),
            written_at: Version::default(),
        };
        if let Some(earlier) = self.withdrawals.get(by, &withdrawal.name()) {
            withdrawal.until = until.max(earlier.until);
            withdrawal.fingerprints = earlier.fingerprints.at(step.age_of(earlier.stamp()));
        } else if self.withdrawals.of(by).len() >= MAX_WITHDRAWALS
            && let Some(oldest) = self.withdrawals.of(by).iter().min_by_key(|row| row.until).cloned()
        {
            self.withdrawals.expire(step, &oldest);
        }
        if let Some(fingerprint) = &withdrawal.cancellation.fingerprint {
            withdrawal.fingerprints = withdrawal.fingerprints.and(fingerprint);
        }
        self.recheck(&withdrawal);
        self.withdrawals.affirm(step, withdrawal);
    }

    fn recheck(&mut self, withdrawal: &Withdrawal) {
        let targeted = self.targeted(withdrawal.service, &withdrawal.target);
        self.unchecked.extend(targeted.iter().map(|alert| alert.id.clone()));
    }

    /// An alert that is outstanding although its cancellation has been accepted, and that cancellation.
    pub(crate) fn pop_withdrawn(&mut self) -> Option<(Arc<Alert>, Cancellation)> {
        while let Some(id) = self.unchecked.pop_first() {
            let Some(alert) = self.get(&id).filter(|alert| alert.is_outstanding()) else { continue };
            let target = alert.target();
            let key = target.key();
            let ends_it = |row: &&Withdrawal| {
                is_earlier(alert, row) && (!row.cancellation.only_own || row.user == alert.originator)
            };
            if let Some(withdrawal) = self.withdrawals.about(alert.service, &key).find(ends_it) {
                return Some((alert.clone(), withdrawal.cancellation.clone()));
            }
        }
        None
    }

    fn store(&mut self, step: &mut Step, mut alert: Alert) {
        alert.node = step.node.clone();
        alert.set_stamp(step.stamp());
        step.effect(Effect::Store(Write::put(Alert::TABLE, alert.id.to_string(), &alert, alert.stamp())));
        self.replace(step, &alert.id.clone(), Some(alert));
    }

    /// Takes an alert that is stored elsewhere, and says whether it counted. An alert that has ended
    /// stays ended, so rows and bulletins may come twice or in any order.
    pub(crate) fn apply(&mut self, step: &mut Step, id: &Id, alert: Option<Alert>, origin: Origin) -> bool {
        let counts = match (self.get(id), &alert) {
            (Some(held), Some(new)) if held.is_outstanding() != new.is_outstanding() => held.is_outstanding(),
            (Some(held), _) => origin.beats(Some(held.stamp())),
            (None, _) => true,
        };
        if counts {
            self.unchecked.extend(alert.iter().filter(|alert| alert.is_outstanding()).map(|_| id.clone()));
            self.replace(step, id, alert);
        }
        counts
    }

    pub(crate) fn apply_withdrawal(
        &mut self,
        step: &mut Step,
        update: Update<Withdrawal>,
        origin: Origin,
    ) -> bool {
        if let Update::Put(withdrawal) = &update {
            self.recheck(withdrawal);
        }
        self.withdrawals.apply(step, update, origin)
    }

    fn replace(&mut self, step: &mut Step, id: &Id, alert: Option<Alert>) {
        let (old, new) = (self.remove(id), alert.map(Arc::new));
        if let Some(new) = &new {
            self.reindex(new, true);
            self.all.insert(id.clone(), new.clone());
            if !new.is_outstanding() && old.as_ref().is_none_or(|old| old.is_outstanding()) {
                self.ended.push_back((step.uptime() + AFTERLIFE, id.clone()));
            }
        }
        if old != new
            && let Some(changed) = new.or(old)
        {
            step.report(Changed::Alert(changed));
        }
    }

    fn remove(&mut self, id: &Id) -> Option<Arc<Alert>> {
        let old = self.all.remove(id)?;
        self.reindex(&old, false);
        Some(old)
    }

    fn reindex(&mut self, alert: &Arc<Alert>, present: bool) {
        let (id, service) = (&alert.id, alert.service);
        index(&mut self.by_series, (service, alert.series()), id, present);
        if let Some(fingerprint) = &alert.fingerprint {
            index(&mut self.by_request, (alert.entity(), fingerprint.clone()), id, present);
        }
        if let Some(Cancellation { by: Some(by), fingerprint: Some(fingerprint), .. }) = &alert.cancellation {
            index(&mut self.by_request, (Entity::new(by, service), fingerprint.clone()), id, present);
        }
        if !alert.is_outstanding() {
            return;
        }
        index(&mut self.by_originator, alert.entity(), id, present);
        index(&mut self.outstanding_by_series, (service, alert.series()), id, present);
        if let Some(group) = &alert.group {
            index(&mut self.by_group, Entity::new(group, service), id, present);
        }
        self.compile(alert, present);
    }

    pub(crate) fn forget_old(&mut self, step: &mut Step) {
        while let Some((_, id)) = self.ended.pop_front_if(|(at, _)| *at <= step.uptime()) {
            let Some(alert) = self.get(&id).filter(|alert| !alert.is_outstanding()).cloned() else {
                continue;
            };
            self.remove(&id);
            // Deliveries wait for the successor of a superseded alert, which may have been forgotten first.
            if alert.cancellation.is_none() && self.history(alert.service, &alert.series()).next().is_none() {
                step.report(Changed::Alert(alert));
            }
        }
    }

    pub(crate) fn prune(&mut self, step: &mut Step, user: &Entity) {
        self.withdrawals.expire_where(step, user, |step, row| {
            step.has_come(user, row.withdrawn_at + WITHDRAWAL_LIFETIME)
        });
    }
}

/// Whether the alert was raised before the cancellation.
fn is_earlier(alert: &Alert, withdrawal: &Withdrawal) -> bool {
    // A node of release a03b770 stamps by the time of day, which the others' stamps may be far ahead of.
    let is_stamped_by_time = (Time::from(alert.stamp()) - alert.raised_at).abs() < TimeDelta::seconds(1);
    // An ad hoc group is never used again, so only an alert on a real group can be a new one.
    let may_be_newer =
        alert.group.is_some() && is_stamped_by_time && alert.raised_at > withdrawal.withdrawn_at;
    alert.stamp() < withdrawal.until && !may_be_newer
}

/// An alert with nothing but who raises it, and where.
pub(crate) fn new_alert(
    step: &mut Step,
    originator: &Entity,
    profile: &User,
    group: Option<&Id>,
    group_uri: &Uri,
) -> Alert {
    Alert {
        id: step.new_id(),
        service: originator.service,
        group: group.cloned(),
        group_uri: group_uri.clone(),
        originator: originator.id.clone(),
        originator_uri: profile.mc_id.clone(),
        address: None,
        client_id: None,
        organization: profile.organization.clone(),
        functional_alias: None,
        location: None,
        criteria: None,
        scope: None,
        rules: None,
        raised_by: None,
        first_alert: None,
        additional_information: None,
        fingerprint: None,
        node: step.node.clone(),
        raised_at: step.time(),
        ended_at: None,
        cancellation: None,
        written_at: Version::default(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alert(step: &mut Step) -> Alert {
        let profile = serde_json::from_str(r#"{"mc_id": "sip:ann@x"}"#).unwrap();
        let ann = Entity::new(&"ann".parse().unwrap(), Service::Mcptt);
        let mut alert =
            new_alert(step, &ann, &profile, Some(&"yard".parse().unwrap()), &"sip:yard@x".parse().unwrap());
        alert.set_stamp(step.stamp());
        alert
    }

    #[test]
    fn a_cancellation_ends_an_earlier_alert_that_comes_after_it_but_no_later_one() {
        let (mut alerts, step) = (Alerts::default(), &mut Step::for_test());
        let (earlier, until, later) = (alert(step), step.stamp(), alert(step));
        alerts.withdraw(step, &earlier.entity(), earlier.target(), until, Cancellation::default());
        for alert in [&earlier, &later] {
            alerts.apply(step, &alert.id, Some(alert.clone()), Origin::Postgres);
        }
        let withdrawn: Vec<_> = std::iter::from_fn(|| Some(alerts.pop_withdrawn()?.0.id.clone())).collect();
        assert_eq!(withdrawn, [earlier.id]);
    }

    #[test]
    fn a_cancellation_whose_stamp_is_ahead_spares_a_later_alert_that_is_stamped_by_the_time_of_day() {
        let (mut alerts, step) = (Alerts::default(), &mut Step::for_test());
        step.observe(step.after(3600).into());
        let (earlier, until) = (alert(step), step.stamp());
        alerts.withdraw(step, &earlier.entity(), earlier.target(), until, Cancellation::default());
        step.pass(5);
        let mut later = alert(step);
        later.set_stamp(later.raised_at.into());
        alerts.apply(step, &later.id.clone(), Some(later), Origin::Postgres);
        assert_eq!(alerts.pop_withdrawn(), None);
    }

    #[test]
    fn an_alert_that_has_ended_stays_ended_whatever_the_stamps() {
        let (mut alerts, step) = (Alerts::default(), &mut Step::for_test());
        let raised = alert(step);
        let ended = Alert { ended_at: Some(step.time()), ..raised.clone() };
        alerts.apply(step, &raised.id, Some(raised.clone()), Origin::Postgres);
        assert!(alerts.apply(step, &raised.id, Some(ended), Origin::Peer(Stamp::default())));
        assert!(!alerts.apply(step, &raised.id, Some(raised.clone()), Origin::Postgres));
        assert_eq!(alerts.outstanding().count(), 0);
    }
}
