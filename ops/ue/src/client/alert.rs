//! Emergency alerts at the client (§12.1.1; TS 24.282 §16.2.1).

use anyhow::{Context, Result, bail, ensure};
use mcx_wire::{Service, Uri, info::Info, location::Report};
use serde::Serialize;

use super::{Client, Purpose};

/// MEA and MDEA 1 to 4.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum AlertState {
    NoAlert = 1,
    ConfirmPending,
    Initiated,
    CancelPending,
}

/// What the client knows of a group. It makes no calls, so the communication states (MDEGC, MDIGC)
/// are always 1, "capable".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct GroupState {
    /// MEG or MDEG 2, "in-progress".
    pub emergency: bool,
    /// MIG or MDIG 2, "in-progress".
    pub imminent_peril: bool,
}

/// Which alert to cancel.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Cancel {
    /// Needed unless the user has exactly one alert outstanding.
    pub group: Option<Uri>,
    /// Whose alert it is, if not the user's own.
    pub originated_by: Option<Uri>,
    /// End the group's in-progress emergency state too.
    pub end_group_emergency: bool,
}

impl Client {
    pub fn alert_state(&self) -> AlertState {
        self.alert_state
    }

    /// The groups on which the user's own alert is outstanding, as far as this client knows.
    pub fn own_alerts(&self) -> &[Uri] {
        &self.own_alerts
    }

    /// The user's emergency state.
    pub fn in_emergency(&self) -> bool {
        self.in_emergency
    }

    /// Only the user can say that the danger is over when no alert is outstanding.
    pub fn clear_emergency(&mut self) {
        self.in_emergency = false;
    }

    pub fn group_state(&self, group: &Uri) -> GroupState {
        self.groups.get(group).copied().unwrap_or_default()
    }

    /// The user raises an alert, on the group that they indicate if they do.
    pub fn alert(&mut self, indicated: Option<&Uri>) -> Result<()> {
        ensure!(self.profile.may_alert, "the user profile does not allow emergency alerts");
        let group = self.alert_group(indicated)?;
        self.originate(group)
    }

    /// §12.1.1.1 step 4 a; TS 24.282 §16.2.1.1.
    fn alert_group(&self, indicated: Option<&Uri>) -> Result<Uri> {
        let entry = self.profile.alert_group.as_ref();
        let group = match self.profile.service {
            Service::Mcdata => indicated.or(entry).or(self.last_requested_group.as_ref()),
            _ if self.profile.alert_group_is_dedicated && entry.is_some() => entry,
            _ => indicated.or(self.selected_group.as_ref()).or(entry),
        };
        group.cloned().context("no group for the alert can be determined")
    }

    fn originate(&mut self, group: Uri) -> Result<()> {
        ensure!(!self.profile.preconfigured_groups.contains(&group), "alerts are not allowed on {group}");
        let info = Info {
            alert_ind: Some(true),
            client_id: Some(self.profile.client_id.clone()),
            ..Info::to(&group)
        };
        (self.in_emergency, self.alert_state) = (true, AlertState::ConfirmPending);
        self.unconfirmed_alerts.push(group.clone());
        self.send_emergency(Purpose::Alert { group }, info, true);
        Ok(())
    }

    fn send_emergency(&mut self, purpose: Purpose, info: Info, with_location: bool) {
        let service = self.profile.service;
        let info = Info { functional_alias: self.active_aliases().first().cloned(), ..info };
        let location = with_location
            .then(|| Report { emergency: true, fix: self.fix, ..Report::default() }.body(service));
        self.push(purpose, "MESSAGE", &[], info.body(service).and(location));
    }

    /// A failure leaves the emergency state set: the user knows best whether the danger is over.
    pub(super) fn alert_answered(&mut self, group: &Uri, succeeded: bool) {
        // A receipt or a cancellation that has overtaken the 200 is the later word.
        if succeeded && self.unconfirmed_alerts.contains(group) {
            self.alert_stands(group);
        }
        self.unconfirmed_alerts.retain(|unconfirmed| unconfirmed != group);
        if self.alert_state == AlertState::ConfirmPending {
            self.alert_state = if succeeded { AlertState::Initiated } else { AlertState::NoAlert };
        }
    }

    /// §12.1.1.6; TS 24.282 §16.2.1.5. Leaving the area changes nothing.
    pub(super) fn entered_alert_area(&mut self, associated: Option<&Uri>) {
        // In MCPTT the entry itself authorises the alert; MCData still asks the profile.
        if !self.in_emergency && (self.profile.may_alert || self.profile.service != Service::Mcdata) {
            // The notification is answered 200 whether or not an alert can be raised.
            let _ = associated
                .cloned()
                .map_or_else(|| self.alert_group(None), Ok)
                .and_then(|group| self.originate(group));
        }
    }

    /// TS 24.282 §16.2.1.2.
    pub fn cancel(&mut self, cancel: Cancel) -> Result<()> {
        let profile = &self.profile;
        let originated_by = cancel.originated_by.filter(|originator| *originator != profile.mc_id);
        let needs_own_right = originated_by.is_some() && profile.service == Service::Mcdata;
        ensure!(
            if needs_own_right { profile.may_cancel_any_user } else { profile.may_cancel },
            "the user profile does not allow this cancellation"
        );
        let group = match (cancel.group, &self.own_alerts[..]) {
            (Some(group), _) => group,
            (None, [only]) if originated_by.is_none() => only.clone(),
            (None, [_, _, ..]) => bail!("more than one alert is outstanding; name the group"),
            (None, _) => bail!("name the group of the alert to cancel"),
        };
        let end_group_emergency = cancel.end_group_emergency && profile.may_cancel_group_emergency;
        let info = Info {
            alert_ind: Some(false),
            emergency_ind: end_group_emergency.then_some(false),
            // MCData gives no client ID with somebody else's alert.
            client_id: (!needs_own_right).then(|| profile.client_id.clone()),
            originated_by: originated_by.clone(),
            ..Info::to(&group)
        };
        if originated_by.is_none() {
            self.alert_state = AlertState::CancelPending;
            self.cancelling = Some((group.clone(), end_group_emergency));
        }
        self.send_emergency(Purpose::Cancel { group, originated_by }, info, false);
        Ok(())
    }

    /// Ends the group's in-progress emergency state, and no alert (§12.1.1.5).
    pub fn end_emergency(&mut self, group: &Uri) -> Result<()> {
        ensure!(
            self.profile.may_cancel_group_emergency,
            "the user profile does not allow ending a group's emergency"
        );
        let info = Info {
            emergency_ind: Some(false),
            client_id: Some(self.profile.client_id.clone()),
            ..Info::to(group)
        };
        self.send_emergency(Purpose::EndEmergency { group: group.clone() }, info, false);
        Ok(())
    }

    /// §10.1.6.2.1.
    pub fn end_imminent_peril(&mut self, group: &Uri) -> Result<()> {
        ensure!(
            self.profile.may_cancel_imminent_peril,
            "the user profile does not allow ending imminent peril"
        );
        let info = Info {
            imminentperil_ind: Some(false),
            client_id: Some(self.profile.client_id.clone()),
            ..Info::to(group)
        };
        self.send_emergency(Purpose::EndImminentPeril { group: group.clone() }, info, false);
        Ok(())
    }

    pub(super) fn cancellation_refused(&mut self, info: Option<&Info>) {
        if self.alert_state == AlertState::CancelPending
            && info.and_then(|info| info.alert_ind) != Some(false)
        {
            (self.alert_state, self.cancelling) = (AlertState::Initiated, None);
        }
    }

    /// A receipt says how the user's own alert stands. A client that has restarted learns of its alert from it.
    pub(super) fn acknowledged(&mut self, info: &Info) {
        let is_ours = info.alert_ind_rcvd.or(info.emergency_ind_rcvd) == Some(true)
            && info.client_id.as_ref() == Some(&self.profile.client_id);
        let mut named_users = info.request_uri.iter().chain(&info.originated_by);
        if !is_ours || named_users.any(|user| *user != self.profile.mc_id) {
            return;
        }
        let cancelling = self.cancelling.as_ref().map(|(group, _)| group);
        let Some(group) = info.calling_group_id.as_ref().or(cancelling).cloned() else { return };
        match info.alert_ind {
            Some(false) => {
                self.alert_ended(&group);
                self.in_emergency = false;
            }
            Some(true) => {
                self.alert_stands(&group);
                (self.in_emergency, self.alert_state) = (true, AlertState::Initiated);
            }
            None => {}
        }
        let asked_to_end_emergency =
            info.emergency_ind_rcvd.is_some() || self.cancelling == Some((group.clone(), true));
        if asked_to_end_emergency && info.emergency_ind == Some(false) {
            self.groups.entry(group.clone()).or_default().emergency = false;
        }
        self.cancelling.take_if(|(cancelling, _)| *cancelling == group && info.alert_ind == Some(false));
    }

    fn alert_stands(&mut self, group: &Uri) {
        if !self.own_alerts.contains(group) {
            self.own_alerts.push(group.clone());
            self.affiliations.add(group);
        }
    }

    fn alert_ended(&mut self, group: &Uri) {
        self.own_alerts.retain(|outstanding| outstanding != group);
        self.unconfirmed_alerts.retain(|unconfirmed| unconfirmed != group);
        self.alert_state = AlertState::NoAlert;
    }

    /// TS 24.282 §16.2.1.3.
    pub(super) fn notified(&mut self, info: &Info) {
        let Some(group) = &info.calling_group_id else { return };
        if info.alert_ind == Some(false) && info.originated_by.as_ref() == Some(&self.profile.mc_id) {
            self.alert_ended(group);
        }
        let GroupState { emergency, imminent_peril } = self.group_state(group);
        let state = GroupState {
            emergency: info.emergency_ind.unwrap_or(emergency),
            imminent_peril: info.imminentperil_ind.unwrap_or(imminent_peril),
        };
        self.groups.insert(group.clone(), state);
    }

    /// Raises an ad hoc alert (§12.1A). The 200 names the group that the server has made.
    pub fn adhoc_alert(&mut self, criteria: &str) -> Result<()> {
        ensure!(self.profile.may_alert_adhoc, "the user profile does not allow ad hoc alerts");
        let client_id = Some(self.profile.client_id.clone());
        let info = Info {
            adhoc_alert_ind: Some(true),
            adhoc_criteria: Some(criteria.to_owned()),
            client_id,
            ..Info::default()
        };
        self.send_emergency(Purpose::AdhocAlert { criteria: criteria.to_owned() }, info, true);
        Ok(())
    }

    pub fn adhoc_cancel(&mut self, group: &Uri) -> Result<()> {
        ensure!(self.profile.may_cancel_adhoc, "the user profile does not allow this cancellation");
        let info = Info {
            adhoc_alert_ind: Some(false),
            client_id: Some(self.profile.client_id.clone()),
            ..Info::to(group)
        };
        self.send_emergency(Purpose::AdhocCancel { group: group.clone() }, info, false);
        Ok(())
    }
}
