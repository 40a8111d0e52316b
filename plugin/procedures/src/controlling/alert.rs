//! Emergency alerts and their cancellation (§12.1.3; TS 24.282 §16.2.3).

use std::sync::Arc;

use mcx_model::{Group, Id, Permission};
use mcx_wire::{Refusal, Response, Service, Uri, info::Info, location::Report};

use super::{Controlling, denied, group_state::Danger};
use crate::{
    alerts::new_alert,
    effect::Event,
    messages::EmergencyRequest,
    missing,
    records::{Alert, Cancellation, Entity, Filed, Series, Target},
};

impl Controlling<'_> {
    /// §12.1.3.1: the checks that alerts and cancellations share, in order.
    pub(crate) fn decide_emergency(&mut self, request: EmergencyRequest) -> Result<Response, Refusal> {
        let (info, service) = (&request.info, request.from.user().service);
        if !request.emergency.has_icsi {
            self.step.explain_refusal("its Accept-Contact header does not name the service");
            return Err(Refusal::Denied(None));
        }
        if info.is_receipt() {
            return Err(Refusal::InvalidCombination);
        }
        if info.adhoc_alert_ind.is_some() {
            return self.decide_adhoc(&request);
        }
        let uri = info.request_uri.as_ref().ok_or_else(|| missing(service, "request-uri"))?;
        let Some((group, definition)) = self.directory.own_group(uri, service) else {
            return match self.renamed_group(service, uri) {
                Some(group) if info.alert_ind == Some(false) => {
                    self.decide_cancellation(&request, &group, uri)
                }
                _ => Err(Refusal::GroupUnknown),
            };
        };
        // An alert that is outstanding can always be cancelled, whatever has become of its group.
        let may_be_outstanding =
            info.alert_ind == Some(false) && self.alerts.on_group(&group).next().is_some();
        if definition.preconfigured_group_use_only && !may_be_outstanding {
            return Err(Refusal::PreconfiguredGroup);
        }
        if info.alert_ind == Some(true) {
            return self.decide_alert(&request, &group, &definition);
        }
        // Only a call starts a group's emergency or imminent peril.
        if ![info.alert_ind, info.emergency_ind, info.imminentperil_ind].contains(&Some(false)) {
            return Err(Refusal::InvalidCombination);
        }
        self.decide_cancellation(&request, &group, &definition.group_id)
    }

    /// The group that had this URI when an alert that is still outstanding was raised.
    fn renamed_group(&self, service: Service, uri: &Uri) -> Option<Entity> {
        let alert =
            self.alerts.outstanding().find(|alert| alert.service == service && alert.group_uri == *uri)?;
        Some(Entity::new(alert.group.as_ref()?, service))
    }

    fn decide_alert(
        &mut self,
        request: &EmergencyRequest,
        group: &Entity,
        definition: &Group,
    ) -> Result<Response, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        if definition.disabled {
            return Err(Refusal::GroupDisabled);
        }
        // §6.3.3.1.13.1
        let is_tied_elsewhere =
            from.profile.dedicated_alert_group.as_ref().is_some_and(|own| *own != group.id);
        let obstacles = [
            (
                !from.profile.may(Permission::ActivateEmergencyAlert),
                "the user lacks the permission activate-emergency-alert",
            ),
            (!definition.emergency_alerts, "the group does not allow emergency alerts"),
            (!definition.allows_alerts(group.service), "the group's alert_services leave this service out"),
            (is_tied_elsewhere, "the user's dedicated_alert_group is another"),
        ];
        if let Some((_, why)) = obstacles.into_iter().find(|(holds, _)| *holds) {
            self.step.explain_refusal(why);
            return Err(denied(Info { alert_ind: Some(false), ..Info::default() }));
        }
        if !self.directory.is_member(from.user(), &group.id) {
            return Err(Refusal::NotAffiliated);
        }
        if self.alerts.made_by(from.user(), &emergency.fingerprint).is_none() {
            let client_id = info.client_id.as_deref().unwrap_or(from.client.address.as_str());
            self.affiliations.add_implicitly(self.step, &from.client, client_id, &group.id);
            let alert = self.alert_from(request, Some(&group.id), &definition.group_id);
            self.raise(alert);
        }
        Ok(Response::ok())
    }

    /// §12.1.3.2 and §12.1.3.3. `uri` is the group as the request names it.
    fn decide_cancellation(
        &mut self,
        request: &EmergencyRequest,
        group: &Entity,
        uri: &Uri,
    ) -> Result<Response, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        let (profile, is_member) = (&from.profile, self.directory.is_member(from.user(), &group.id));
        let series = Series {
            group: uri.clone(),
            originator: info.originated_by.as_ref().unwrap_or(&profile.mc_id).clone(),
        };
        let originator = match &info.originated_by {
            Some(named) => self.originator_named(group, named),
            None => Some(from.user().id.clone()),
        };
        let is_own = originator.as_ref() == Some(&from.user().id);
        // Only the MCData profile has a right of its own for cancelling somebody else's alert.
        let plain_right_is_enough = is_own || (is_member && group.service != Service::Mcdata);
        let may_cancel = profile.may(Permission::CancelEmergencyAlertAnyUser)
            || (plain_right_is_enough && profile.may(Permission::CancelEmergencyAlert));
        let (asks_alert, asks_emergency) = (info.alert_ind.is_some(), info.emergency_ind == Some(false));
        let ends_alert = asks_alert && may_cancel;
        let ends_emergency = asks_emergency && is_member && profile.may(Permission::CancelGroupEmergency);
        let asks_peril = info.imminentperil_ind == Some(false);
        let ends_peril = asks_peril && is_member && profile.may(Permission::CancelImminentPeril);
        // Each indicator that was asked about is answered with the state that now holds.
        let state = Info {
            alert_ind: asks_alert.then_some(!ends_alert),
            emergency_ind: asks_emergency.then_some(!ends_emergency),
            imminentperil_ind: asks_peril.then_some(!ends_peril),
            ..Info::default()
        };
        if !ends_alert && !ends_emergency && !ends_peril {
            return Err(denied(state));
        }
        if self.alerts.has_withdrawn(self.step, from.user(), &emergency.fingerprint) {
            return Ok(Response::ok());
        }
        if ends_emergency {
            self.end_state(Danger::Emergency, group, uri, from, ends_alert.then_some(&series));
        }
        if ends_peril {
            self.end_state(Danger::ImminentPeril, group, uri, from, None);
        }
        // The 200 is all the answer that the end of imminent peril has (§10.1.6.2.1).
        if !asks_alert && !asks_emergency {
            return Ok(Response::ok());
        }
        // With no such alert the answer is the same, so that a client can always recover.
        if ends_alert && let Some(originator) = originator {
            let target = Target::Group { group: group.id.clone(), originator };
            self.withdraw(request, target, Cancellation { ends_emergency, ..request.cancellation() });
        }
        let receipt = Info {
            // The MCVideo schema knows no other confirmation.
            alert_ind_rcvd: (asks_alert || group.service == Service::Mcvideo).then_some(true),
            emergency_ind_rcvd: (!asks_alert).then_some(true),
            originated_by: info.originated_by.clone().filter(|_| !is_own),
            ..state
        };
        self.confirm_cancellation(request, series, receipt, is_own && ends_alert);
        Ok(Response::ok())
    }

    /// The user who had this MC ID when they raised an alert on the group, or else who has it now.
    fn originator_named(&self, group: &Entity, uri: &Uri) -> Option<Id> {
        let by_alert = self
            .alerts
            .on_group(group)
            .find(|alert| alert.originator_uri == *uri)
            .map(|alert| alert.originator.clone());
        by_alert.or_else(|| Some(self.directory.users().find(uri, group.service)?.0.id))
    }

    pub(super) fn alert_from(
        &mut self,
        request: &EmergencyRequest,
        group: Option<&Id>,
        group_uri: &Uri,
    ) -> Alert {
        let EmergencyRequest { from, info, emergency } = request;
        let usable = |report: Report| Report { fix: report.fix.filter(mcx_geofence::is_usable), ..report };
        let location = emergency.location.as_ref().map(Report::relayed).map(usable);
        Alert {
            address: Some(from.client.address.clone()),
            client_id: info.client_id.clone(),
            functional_alias: info.functional_alias.clone(),
            location: location.filter(|report| report.fix.is_some() || report.serving_ecgi.is_some()),
            fingerprint: Some(emergency.fingerprint.clone()),
            ..new_alert(self.step, from.user(), &from.profile, group, group_uri)
        }
    }

    /// Notifications follow from the record.
    pub(super) fn raise(&mut self, alert: Alert) {
        let place = alert.fix().and_then(|fix| self.positions.network().place_of(&fix));
        let alias =
            alert.functional_alias.as_ref().and_then(|uri| self.directory.aliases().find(uri, alert.service));
        let describe = |event: &mut Event| {
            alert.fix().into_iter().for_each(|fix| event.set_fix(&fix));
            place.into_iter().for_each(|place| event.set_place(&place, false));
            event.functional_alias = alias.map(|(alias, _)| alias.id);
        };
        for superseded in self.alerts.raise(self.step, alert.clone(), describe) {
            let is_same_device =
                superseded.address == alert.address && superseded.client_id == alert.client_id;
            if !is_same_device {
                self.tell_raiser(&superseded);
            }
        }
        if let Some(raiser) = alert.raiser() {
            self.confirm_alert(&raiser, &alert);
        }
    }

    /// Ends the alerts of `target`: those known here at once, and any other when it becomes known.
    pub(super) fn withdraw(
        &mut self,
        request: &EmergencyRequest,
        target: Target,
        cancellation: Cancellation,
    ) {
        let EmergencyRequest { from, info, .. } = request;
        for alert in self.alerts.targeted(from.user().service, &target) {
            if cancellation.only_own && alert.originator != from.user().id {
                continue;
            }
            self.alerts.cancel(self.step, &alert, cancellation.clone());
            // The receipt names one device. Another at its address may have raised this alert or an earlier one.
            let is_from_other_device = |raised: &Arc<Alert>| {
                let devices = raised.client_id.as_ref().zip(info.client_id.as_ref());
                raised.address == alert.address && devices.is_some_and(|(raiser, own)| raiser != own)
            };
            let is_other_device =
                self.alerts.history(alert.service, &alert.series()).any(is_from_other_device);
            let gets_receipt = alert.raiser().as_ref() == Some(&from.client)
                && !is_other_device
                && info.request_uri.as_ref() == Some(&alert.group_uri);
            if !gets_receipt {
                self.tell_raiser(&alert);
            }
        }
        let until = self.step.stamp();
        self.alerts.withdraw(self.step, from.user(), target, until, cancellation);
    }

    /// Ends an alert whose raiser has not asked for that here and now.
    pub(super) fn cancel(&mut self, alert: &Alert, cancellation: Cancellation) {
        self.alerts.cancel(self.step, alert, cancellation);
        self.tell_raiser(alert);
    }

    /// Ends the alerts that have become known here only after their cancellation.
    pub(crate) fn end_withdrawn_alerts(&mut self) {
        while let Some((alert, cancellation)) = self.alerts.pop_withdrawn() {
            self.cancel(&alert, cancellation);
        }
    }

    /// Ends the alerts of a group that has been deleted, or is no longer this server's.
    pub(crate) fn prune(&mut self, group: &Entity) {
        self.groups.prune(self.step, self.directory, group);
        self.withdraw_outdated_ends(group);
        if self.directory.controls(group) {
            return;
        }
        for alert in self.alerts.on_group(group).cloned().collect::<Vec<_>>() {
            if self.step.may_judge(group, alert.stamp()) {
                self.cancel(&alert, Cancellation::default());
            }
        }
    }
}

impl EmergencyRequest {
    pub(super) fn cancellation(&self) -> Cancellation {
        Cancellation {
            by: Some(self.from.user().id.clone()),
            by_uri: Some(self.from.profile.mc_id.clone()),
            functional_alias: self.info.functional_alias.clone(),
            names_originator: self.info.originated_by.is_some(),
            fingerprint: Some(self.emergency.fingerprint.clone()),
            ..Cancellation::default()
        }
    }
}
