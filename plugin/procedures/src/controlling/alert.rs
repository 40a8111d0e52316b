//! Emergency alerts and their cancellation (§12.1.3; TS 24.282 §16.2.3).

use std::sync::Arc;

use mcx_model::{Group, Id, Permission, User};
use mcx_wire::{Refusal, Response, Service, Uri, info::Info, location::Report, request::Emergency};

use super::missing;
use crate::{
    Effect, EventKind, Server, Write,
    participating::Originator,
    state::{
        Client, Party,
        alerts::{Alert, Cancellation},
        records::{Delivery, Notice, Progress},
    },
};

/// A client stays in cancel-pending until it has its receipt, so that is offered for a long time.
const RECEIPT_LIFETIME_S: u32 = 86_400;

/// An alert or a cancellation whose sender the participating function has established.
pub(crate) struct EmergencyRequest {
    pub(crate) from: Originator,
    pub(crate) info: Info,
    pub(crate) emergency: Emergency,
}

pub(super) fn denied(info: Info) -> Refusal {
    Refusal::Denied(Some(Box::new(info)))
}

impl Server {
    /// §12.1.3.1: the checks that alerts and cancellations share, in order.
    pub(crate) fn decide_emergency(&mut self, request: EmergencyRequest) -> Result<Response, Refusal> {
        let (info, service) = (&request.info, request.from.party().service);
        if !request.emergency.has_icsi {
            return Err(Refusal::Denied(None));
        }
        if info.alert_ind_rcvd.or(info.adhoc_alert_ind_rcvd).is_some() {
            return Err(Refusal::InvalidCombination);
        }
        if info.adhoc_alert_ind.is_some() {
            return self.decide_adhoc(&request);
        }
        let uri = info.request_uri.as_ref().ok_or_else(|| missing(service, "request-uri"))?;
        let (group, definition) = self.own_group(uri, service).ok_or(Refusal::GroupUnknown)?;
        if definition.preconfigured_group_use_only {
            return Err(Refusal::PreconfiguredGroup);
        }
        match (info.alert_ind, info.emergency_ind) {
            (Some(true), _) => self.decide_alert(&request, &group, &definition),
            (Some(false), _) | (None, Some(false)) => {
                self.decide_cancellation(&request, &group, &definition.group_id)
            }
            _ => Err(Refusal::InvalidCombination),
        }?;
        Ok(Response::ok())
    }

    fn decide_alert(
        &mut self,
        request: &EmergencyRequest,
        group: &Party,
        definition: &Group,
    ) -> Result<(), Refusal> {
        let EmergencyRequest { from, info, .. } = request;
        // §6.3.3.1.13.1
        let is_authorised = from.user.may(Permission::ActivateEmergencyAlert)
            && definition.emergency_alerts
            && from.user.dedicated_alert_group.as_ref().is_none_or(|dedicated| *dedicated == group.id);
        if !is_authorised {
            return Err(denied(Info { alert_ind: Some(false), ..Info::default() }));
        }
        if !self.directory.is_member(from.party(), &group.id) {
            return Err(Refusal::NotAffiliated);
        }
        if self.is_repeat(request, &definition.group_id, &from.user.mc_id) {
            return Ok(());
        }
        self.affiliate_implicitly(
            &from.client,
            info.client_id.as_deref().unwrap_or(from.client.address.as_str()),
            &group.id,
        );
        let alert = self.alert_from(request, Some(&group.id), &definition.group_id);
        self.raise_alert(alert);
        let receipt = Info { alert_ind: Some(true), alert_ind_rcvd: Some(true), ..Info::default() };
        self.acknowledge(request, &definition.group_id, &from.user.mc_id, receipt);
        Ok(())
    }

    /// §12.1.3.2 and §12.1.3.3.
    fn decide_cancellation(
        &mut self,
        request: &EmergencyRequest,
        group: &Party,
        uri: &Uri,
    ) -> Result<(), Refusal> {
        let EmergencyRequest { from, info, .. } = request;
        let (user, is_member) = (&from.user, self.directory.is_member(from.party(), &group.id));
        let originator = info.originated_by.as_ref().unwrap_or(&user.mc_id);
        // Only the MCData profile has a right of its own for cancelling somebody else's alert.
        let plain_right_is_enough =
            *originator == user.mc_id || (is_member && group.service != Service::Mcdata);
        let may_cancel = user.may(Permission::CancelEmergencyAlertAnyUser)
            || (plain_right_is_enough && user.may(Permission::CancelEmergencyAlert));
        let (asks_alert, asks_emergency) = (info.alert_ind.is_some(), info.emergency_ind == Some(false));
        let ends_alert = asks_alert && may_cancel;
        let ends_emergency = asks_emergency && is_member && user.may(Permission::CancelGroupEmergency);
        // Each indicator that was asked about is answered with the state that now holds.
        let state = Info {
            alert_ind: asks_alert.then_some(!ends_alert),
            emergency_ind: asks_emergency.then_some(!ends_emergency),
            ..Info::default()
        };
        if !ends_alert && !ends_emergency {
            return Err(denied(state));
        }
        if self.is_repeat(request, uri, originator) {
            return Ok(());
        }
        if ends_emergency {
            self.end_group_emergency(group, uri, from, ends_alert.then_some(originator));
        }
        // The group's URI may have been changed since the alert was raised.
        for alert in self
            .alerts
            .on_group(group)
            .filter(|alert| ends_alert && alert.originator_uri == *originator)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.cancel_alert(
                &alert,
                Cancellation { ends_emergency, ..request.cancellation() },
                Some(&from.client),
            );
        }
        // With no such alert the answer is the same, so that a client can always recover.
        self.acknowledge(request, uri, originator, Info { alert_ind_rcvd: Some(true), ..state });
        Ok(())
    }

    /// Whether this very request has taken effect already, before a restart or on another node.
    pub(super) fn is_repeat(&self, request: &EmergencyRequest, group: &Uri, originator: &Uri) -> bool {
        let fingerprint = Some(&request.emergency.fingerprint);
        self.alerts.series(request.from.party().service, group, originator).take(16).any(|alert| {
            alert.fingerprint.as_ref() == fingerprint
                || alert.cancellation.as_ref().is_some_and(|end| end.fingerprint.as_ref() == fingerprint)
        })
    }

    /// The receipt (§6.3.3.1.20).
    pub(super) fn acknowledge(
        &mut self,
        request: &EmergencyRequest,
        group: &Uri,
        originator: &Uri,
        indicators: Info,
    ) {
        let EmergencyRequest { from, info, .. } = request;
        let receipt = Info {
            request_uri: Some(from.user.mc_id.clone()),
            calling_group_id: Some(group.clone()),
            client_id: info.client_id.clone(),
            ..indicators
        };
        let body = receipt.body(from.party().service);
        self.owe(
            &from.client,
            receipt_topic(group, originator),
            self.controlling_psi(),
            body,
            RECEIPT_LIFETIME_S,
        );
    }

    pub(crate) fn new_alert(
        &mut self,
        originator: &Party,
        user: &User,
        group: Option<&Id>,
        group_uri: &Uri,
    ) -> Alert {
        Alert {
            id: self.new_id(),
            service: originator.service,
            group: group.cloned(),
            group_uri: group_uri.clone(),
            originator: originator.id.clone(),
            originator_uri: user.mc_id.clone(),
            address: None,
            organization: user.organization.clone(),
            functional_alias: None,
            location: None,
            criteria: None,
            additional_information: None,
            fingerprint: None,
            node: self.settings.node.clone(),
            raised_at: self.now,
            ended_at: None,
            cancellation: None,
        }
    }

    pub(super) fn alert_from(
        &mut self,
        request: &EmergencyRequest,
        group: Option<&Id>,
        group_uri: &Uri,
    ) -> Alert {
        let EmergencyRequest { from, info, emergency } = request;
        let location = emergency.location.as_ref().map(Report::relayed);
        Alert {
            address: Some(from.client.address.clone()),
            functional_alias: info.functional_alias.clone(),
            location: location.filter(|report| report.fix.is_some() || report.serving_ecgi.is_some()),
            fingerprint: Some(emergency.fingerprint.clone()),
            ..self.new_alert(from.party(), &from.user, group, group_uri)
        }
    }

    /// Stores the alert in place of its originator's earlier one. Notifications follow from the record.
    pub(crate) fn raise_alert(&mut self, alert: Alert) {
        let earlier =
            self.alerts.raised_by(&alert.party()).filter(|earlier| earlier.group_uri == alert.group_uri);
        for earlier in earlier.cloned().collect::<Vec<_>>() {
            self.store_alert(Alert { ended_at: Some(self.now), ..Alert::clone(&earlier) });
        }
        self.emit(EventKind::AlertRaised, &alert.party(), |event| {
            (event.alert, event.group) = (Some(alert.id.clone()), alert.group.clone())
        });
        self.store_alert(alert);
    }

    pub(crate) fn cancel_alert(&mut self, alert: &Alert, cancellation: Cancellation, by: Option<&Client>) {
        let party = alert.party();
        self.emit(EventKind::AlertCancelled, &party, |event| {
            (event.alert, event.group) = (Some(alert.id.clone()), alert.group.clone())
        });
        self.store_alert(Alert {
            ended_at: Some(self.now),
            cancellation: Some(cancellation),
            ..alert.clone()
        });
        // The client that raised it clears its alert state only on seeing its own ID in `originated-by`.
        if let Some(owner) =
            alert.address.as_ref().map(|address| party.at(address)).filter(|owner| Some(owner) != by)
        {
            let topic = receipt_topic(&alert.group_uri, &alert.originator_uri);
            self.delete_where(&party, |notice: &Notice| {
                notice.topic == topic && notice.address == owner.address
            });
            self.put(Delivery { state: Progress::Cancelling, ..Delivery::new(&owner, alert, self.now) });
        }
    }

    fn store_alert(&mut self, alert: Alert) {
        self.bulletins.announce(&alert.id, self.now);
        self.put_alert(Alert { node: self.settings.node.clone(), ..alert });
    }

    pub(crate) fn put_alert(&mut self, alert: Alert) {
        self.effects.push(Effect::Store(Write::put(Alert::TABLE, alert.id.to_string(), &alert)));
        self.set_alert(&alert.id.clone(), Some(Arc::new(alert)));
    }

    pub(crate) fn set_alert(&mut self, id: &Id, alert: Option<Arc<Alert>>) {
        // Postgres may be behind a bulletin, or the other way round.
        let has_ended = self.alerts.get(id).is_some_and(|held| !held.is_outstanding());
        if has_ended && alert.as_ref().is_some_and(|alert| alert.is_outstanding()) {
            return;
        }
        let old = self.alerts.set(id, alert.clone());
        let Some(changed) = alert.clone().or(old.clone()).filter(|_| old != alert) else { return };
        if let Some(address) = changed.address.as_ref().filter(|_| changed.cancellation.is_some()) {
            self.tracks.end_emergency(&changed.party().at(address));
        }
        self.alert_changed(&changed);
    }

    pub(crate) fn alert_changed(&mut self, alert: &Alert) {
        match &alert.group {
            Some(group) => self.group_changed(&Party::new(group, alert.service)),
            None => self.adhoc_candidates(alert).into_iter().for_each(|party| self.agenda.touch(party)),
        }
        self.tables
            .deliveries
            .parties_about(alert.service, &alert.group_uri.key())
            .for_each(|party| self.agenda.touch(party));
        self.agenda.touch(alert.party());
    }
}

impl EmergencyRequest {
    pub(super) fn cancellation(&self) -> Cancellation {
        Cancellation {
            by: Some(self.from.party().id.clone()),
            by_uri: Some(self.from.user.mc_id.clone()),
            functional_alias: self.info.functional_alias.clone(),
            names_originator: self.info.originated_by.is_some(),
            ends_emergency: false,
            fingerprint: Some(self.emergency.fingerprint.clone()),
        }
    }
}

fn receipt_topic(group: &Uri, originator: &Uri) -> String {
    ["receipt", &group.key(), &originator.key()].join(" ")
}
