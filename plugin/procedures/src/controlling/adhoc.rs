//! Ad hoc group emergency alerts (§12.1A): the sender gives criteria, and the server keeps picking
//! the recipients. The clause's text was not available.

use std::sync::Arc;

use mcx_model::Permission;
use mcx_wire::{
    Refusal, Response, Uri,
    info::{ADHOC_MODIFICATION, Info},
    location::Report,
};

use super::Controlling;
use crate::{
    addressing::{Addressing, MAX_CRITERIA_BYTES, Wish},
    alerts::{adhoc_group, is_adhoc_group},
    messages::EmergencyRequest,
    records::{Alert, Cancellation, Client, Filed, Series, Target},
    situation::Pick,
};

/// Every location report is checked against every outstanding ad hoc alert.
const MAX_OUTSTANDING: usize = 256;
pub(super) const TOO_MANY: &str = "256 ad hoc alerts are outstanding";

impl Controlling<'_> {
    pub(super) fn decide_adhoc(&mut self, request: &EmergencyRequest) -> Result<Response, Refusal> {
        let EmergencyRequest { from, info, .. } = request;
        let service = from.user().service;
        // Clients on two nodes may have chosen the same ID at once. Each then means its own alert.
        let named = info.request_uri.clone().and_then(|group| {
            let all = self.alerts.targeted(service, &Target::Adhoc(group));
            all.into_iter().max_by_key(|alert| alert.originator == from.user().id)
        });
        let group = match info.adhoc_alert_ind {
            Some(true) => self.raise_adhoc(request, named)?,
            _ => self.cancel_adhoc(request, named)?,
        };
        Ok(Response::ok().with_body(Info { calling_group_id: Some(group), ..Info::default() }.body(service)))
    }

    /// A 403 whose indicator says how the alert stands.
    fn deny_adhoc(&mut self, stands: bool, why: &str) -> Refusal {
        self.step.explain_refusal(why);
        super::denied(Info { adhoc_alert_ind: Some(stands), ..Info::default() })
    }

    /// Gives the group. The alert may have ended already, or not be known here yet.
    fn cancel_adhoc(
        &mut self,
        request: &EmergencyRequest,
        alert: Option<Arc<Alert>>,
    ) -> Result<Uri, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        let may_cancel_any = from.profile.may(Permission::CancelAdhocGroupEmergencyAlertAnyUser);
        if !may_cancel_any && !from.profile.may(Permission::CancelAdhocGroupEmergencyAlert) {
            return Err(self.deny_adhoc(true, "the user may not cancel ad hoc alerts"));
        }
        let may_be_adhoc = |group: &Uri| {
            let is_lately_ended = || {
                let own = Series { group: group.clone(), originator: from.profile.mc_id.clone() };
                self.alerts.history(from.user().service, &own).any(|alert| alert.group.is_none())
            };
            alert.is_some()
                || is_adhoc_group(group)
                || is_lately_ended()
                || (!self.cluster.is_alone() && self.directory.is_unused(group))
        };
        let group = info.request_uri.clone().filter(may_be_adhoc).ok_or(Refusal::AdhocGroupUnknown)?;
        if self.alerts.has_withdrawn(self.step, from.user(), &emergency.fingerprint) {
            return Ok(group);
        }
        let has_part =
            self.deliveries.of(from.user()).any(|row| row.group_uri == group && row.is_addressed());
        let has_raised_it = alert.as_ref().is_some_and(|alert| alert.originator == from.user().id);
        let only_own = has_raised_it || (!may_cancel_any && !has_part);
        if only_own && alert.is_some() && !has_raised_it {
            return Err(self.deny_adhoc(true, "the user has no part in the alert"));
        }
        self.withdraw(
            request,
            Target::Adhoc(group.clone()),
            Cancellation { only_own, ..request.cancellation() },
        );
        let originator =
            alert.map_or_else(|| from.profile.mc_id.clone(), |alert| alert.originator_uri.clone());
        let is_own = originator == from.profile.mc_id;
        let receipt = Info {
            adhoc_alert_ind: Some(false),
            adhoc_alert_ind_rcvd: Some(true),
            adhoc_criteria: info.adhoc_criteria.clone(),
            ..Info::default()
        };
        self.confirm_cancellation(request, Series { group: group.clone(), originator }, receipt, is_own);
        Ok(group)
    }

    /// Raises an alert, or replaces the user's own that the request has `named` with one that has the new criteria.
    /// Gives the group.
    fn raise_adhoc(&mut self, request: &EmergencyRequest, named: Option<Arc<Alert>>) -> Result<Uri, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        if !from.profile.may(Permission::ActivateAdhocGroupEmergencyAlert) {
            return Err(
                self.deny_adhoc(false, "the user lacks the permission activate-adhoc-group-emergency-alert")
            );
        }
        if let Some(same) = self.alerts.made_by(from.user(), &emergency.fingerprint) {
            return Ok(same.group_uri.clone());
        }
        let is_modification = info.request_type.as_deref() == Some(ADHOC_MODIFICATION);
        let earlier = named.clone().filter(|alert| alert.originator == from.user().id);
        // Two clients may choose the same ID, and then the second gets another.
        if earlier.is_none()
            && named.as_ref().is_some_and(|alert| is_modification || is_adhoc_group(&alert.group_uri))
        {
            return Err(self.deny_adhoc(false, "the alert that was to be changed is another user's"));
        }
        let is_free = |uri: &Uri| named.is_none() && !is_adhoc_group(uri) && self.directory.is_unused(uri);
        let chosen = info.request_uri.iter().chain(&info.calling_group_id).find(|uri| is_free(uri));
        let group = match (&earlier, chosen) {
            (Some(earlier), _) => earlier.group_uri.clone(),
            _ if is_modification => return Err(Refusal::AdhocGroupUnknown),
            _ if self.has_too_many_adhoc() => return Err(Refusal::NoResources(TOO_MANY)),
            (None, Some(chosen))
                if self.alerts.targeted(from.user().service, &Target::Adhoc(chosen.clone())).is_empty() =>
            {
                chosen.clone()
            }
            _ => adhoc_group(from.user(), &emergency.fingerprint, self.directory.controlling_psi().host())
                .ok_or(Refusal::Internal)?,
        };
        let mut alert = self.alert_from(request, None, &group);
        alert.criteria = info.adhoc_criteria.clone().filter(|criteria| criteria.len() <= MAX_CRITERIA_BYTES);
        alert.additional_information.clone_from(&info.adhoc_additional_information);
        // A radius needs a center even when the request's own location is missing or broken.
        if alert.fix().is_none() {
            let known = self.positions.latest(&from.client).map(|tracked| Report {
                emergency: true,
                fix: Some(*tracked.track.fix()),
                ..Report::default()
            });
            alert.location = known
                .map(|report| report.relayed())
                .or(earlier.and_then(|earlier| earlier.location.clone()))
                .or(alert.location);
        }
        if let Err(why) =
            self.address(&mut alert, &from.client, info.adhoc_criteria.as_deref().unwrap_or_default())
        {
            log::info!("the ad hoc alert of {} was refused for its criteria: {why}", from.profile.mc_id);
            self.step.explain_refusal(&format!("its criteria: {why}"));
            return Err(Refusal::NoAdhocParticipants);
        }
        self.raise(alert);
        Ok(group)
    }

    pub(super) fn has_too_many_adhoc(&self) -> bool {
        self.alerts.adhoc().len() >= MAX_OUTSTANDING
    }

    /// Gives a client's alert its scope. Whatever would have it refused brings in the fallback rules instead, if there are any.
    fn address(&self, alert: &mut Alert, raiser: &Client, criteria: &str) -> Result<(), String> {
        let (situation, service) = (self.situation(), alert.entity().service);
        let wish = Wish { service, criteria, fix: alert.fix(), serving_cell: self.positions.cell_of(raiser) };
        let mut addressing = Addressing::new(situation, wish);
        let scope = addressing.scope();
        let matches =
            |client: &Client| situation.pick(alert, &scope, client, false, self.step.time()) != Pick::No;
        let is_empty = !situation.adhoc_candidates(self.clients, service, &scope).iter().any(matches);
        if (is_empty || addressing.fault.is_some()) && !addressing.fall_back() {
            // What the rules could make of it is better than nothing.
            if let Some(why) = addressing.fault.clone().filter(|_| is_empty || addressing.rules.is_empty()) {
                return Err(why);
            }
            // Other nodes know where their own clients are, so only a lone node can tell that nobody matches.
            if is_empty && (self.cluster.is_alone() || !scope.has_place()) {
                return Err("nobody matches".into());
            }
        }
        alert.set_scope(addressing.text(), addressing.rules);
        Ok(())
    }
}
