//! Ad hoc group emergency alerts (§12.1A): the sender gives criteria, and the server keeps picking
//! the recipients. The clause's text was not available.

use std::sync::Arc;

use mcx_model::{Permission, Stretch};
use mcx_wire::{
    Refusal, Response, Uri,
    info::{ADHOC_MODIFICATION, Info},
    location::Report,
};

use super::{Controlling, denied};
use crate::{
    alerts::{Scope, adhoc_group, is_adhoc_group},
    messages::EmergencyRequest,
    records::{Alert, Client, Series, Target},
    situation::Pick,
};

/// Every location report is checked against every outstanding ad hoc alert.
const MAX_OUTSTANDING: usize = 256;

impl Controlling<'_> {
    pub(super) fn decide_adhoc(&mut self, request: &EmergencyRequest) -> Result<Response, Refusal> {
        let EmergencyRequest { from, info, .. } = request;
        let service = from.user().service;
        let named = info
            .request_uri
            .clone()
            .and_then(|group| self.alerts.targeted(service, &Target::Adhoc(group)).pop());
        let raises = info.adhoc_alert_ind == Some(true);
        let right = if raises {
            Permission::ActivateAdhocGroupEmergencyAlert
        } else {
            Permission::CancelAdhocGroupEmergencyAlert
        };
        let changes_anothers =
            raises && named.as_ref().is_some_and(|alert| alert.originator != from.user().id);
        if !from.profile.may(right) || changes_anothers {
            return Err(denied(Info { adhoc_alert_ind: Some(!raises), ..Info::default() }));
        }
        let group =
            if raises { self.raise_adhoc(request, named)? } else { self.cancel_adhoc(request, named)? };
        Ok(Response::ok().with_body(Info { calling_group_id: Some(group), ..Info::default() }.body(service)))
    }

    /// Gives the group. The alert may have ended already, or not be known here yet.
    fn cancel_adhoc(
        &mut self,
        request: &EmergencyRequest,
        alert: Option<Arc<Alert>>,
    ) -> Result<Uri, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        let group = info.request_uri.clone().filter(is_adhoc_group).ok_or(Refusal::AdhocGroupUnknown)?;
        if self.alerts.has_withdrawn(self.step, from.user(), &emergency.fingerprint) {
            return Ok(group);
        }
        self.withdraw(request, Target::Adhoc(group.clone()), request.cancellation());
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

    /// Raises an alert, or replaces `earlier` with one that has the new criteria. Gives the group.
    fn raise_adhoc(
        &mut self,
        request: &EmergencyRequest,
        earlier: Option<Arc<Alert>>,
    ) -> Result<Uri, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        if let Some(same) = self.alerts.made_by(from.user(), &emergency.fingerprint) {
            return Ok(same.group_uri.clone());
        }
        let group = match &earlier {
            Some(earlier) => earlier.group_uri.clone(),
            None if info.request_type.as_deref() == Some(ADHOC_MODIFICATION) => {
                return Err(Refusal::AdhocGroupUnknown);
            }
            None if self.alerts.adhoc().len() >= MAX_OUTSTANDING => {
                return Err(Refusal::NoResources("256 ad hoc alerts are outstanding"));
            }
            None => adhoc_group(from.user(), &emergency.fingerprint, self.directory.controlling_psi().host())
                .ok_or(Refusal::Internal)?,
        };
        let mut alert = self.alert_from(request, None, &group);
        alert.criteria.clone_from(&info.adhoc_criteria);
        alert.additional_information.clone_from(&info.adhoc_additional_information);
        // A radius needs a center even when the request's own location is missing or broken.
        if alert.location.as_ref().is_none_or(|report| report.fix.is_none()) {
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
        if let Err(why) = self.check_criteria(&alert) {
            log::info!("the ad hoc alert of {} was refused for its criteria: {why}", from.profile.mc_id);
            return Err(Refusal::NoAdhocParticipants);
        }
        self.raise(alert);
        Ok(group)
    }

    fn check_criteria(&self, alert: &Alert) -> Result<(), String> {
        let scope = Scope::of(alert)?;
        if let Some(unknown) = scope.areas.iter().find(|id| self.areas.get(id).is_none()) {
            return Err(format!("there is no area {unknown}"));
        }
        if let Some(Stretch { line, from_km, to_km }) = scope.unknown_stretch(self.positions.network()) {
            return Err(format!("there is no line {line} with anything between km {from_km} and {to_km}"));
        }
        let situation = self.situation();
        if let Some(unknown) =
            scope.groups.iter().find(|named| situation.group(named, alert.service).is_none())
        {
            return Err(format!("there is no group {:?}", unknown.group));
        }
        // Other nodes know where their own clients are, so only a lone node can tell that nobody matches.
        if scope.has_place() && !self.cluster.is_alone() {
            return Ok(());
        }
        let matches =
            |client: &Client| situation.pick(alert, &scope, client, false, self.step.time()) != Pick::No;
        if situation.adhoc_candidates(self.clients, alert, &scope).iter().any(matches) {
            Ok(())
        } else {
            Err("nobody matches".into())
        }
    }
}
