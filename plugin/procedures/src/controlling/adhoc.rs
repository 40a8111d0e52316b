//! Ad hoc group emergency alerts (§12.1A): the sender gives criteria, and the server keeps picking
//! the recipients. The clause's text was not available; `docs/adhoc-alerts.md` has the syntax.

use std::sync::Arc;

use mcx_geofence::{Criteria, Fence, HeadingSector, Shape, SpeedRange, Stay};
use mcx_model::{Area, Id, Permission};
use mcx_wire::{
    Refusal, Response, Uri,
    info::{ADHOC_MODIFICATION, Info},
    location::Report,
};

use super::{EmergencyRequest, alert::denied};
use crate::{
    Server,
    state::{
        Client, Party,
        alerts::Alert,
        records::{Delivery, Progress},
    },
};

/// Every location report is checked against every outstanding ad hoc alert.
const MAX_OUTSTANDING: usize = 256;
const MAX_CRITERIA_BYTES: usize = 2048;
const GROUP_PREFIX: &str = "sip:adhoc-";

pub(super) fn is_adhoc_group(uri: &Uri) -> bool {
    let serial = uri.as_str().strip_prefix(GROUP_PREFIX).and_then(|rest| rest.split_once('@'));
    serial
        .is_some_and(|(serial, _)| serial.len() == 24 && serial.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Compiled criteria: a client must be in one of the places, if there are any, and pass `criteria`.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    areas: Vec<Id>,
    circles: Vec<Fence>,
    criteria: Criteria,
}

impl Scope {
    pub(crate) fn of(alert: &Alert) -> Result<Self, String> {
        let text = alert.criteria.as_deref().unwrap_or_default();
        if text.len() > MAX_CRITERIA_BYTES {
            return Err(format!("they are longer than {MAX_CRITERIA_BYTES} bytes"));
        }
        let mut scope = Self::default();
        for term in text.split(',').map(str::trim).filter(|term| !term.is_empty()) {
            scope.add(term, alert).ok_or_else(|| format!("{term:?} cannot be used"))?;
        }
        scope.criteria.check().map_err(|(field, reason)| format!("{field}: {reason}"))?;
        if !scope.has_place() && scope.criteria.functional_aliases.is_empty() {
            return Err("they name no area, radius or alias".into());
        }
        Ok(scope)
    }

    fn add(&mut self, term: &str, alert: &Alert) -> Option<()> {
        let number = |text: &str| text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        let bound = |text: &str| if text.is_empty() { Some(None) } else { number(text).map(Some) };
        match term.split_once([':', '=']).unwrap_or(("area", term)) {
            ("area", id) => self.areas.push(id.parse().ok()?),
            ("radius", metres) => {
                let radius_m = number(metres).filter(|metres| (1.0..=500_000.0).contains(metres))?;
                let shape = Shape::around([(&alert.location.as_ref()?.fix?).into()], radius_m).map(Arc::new);
                self.circles.push(Fence {
                    shape,
                    exit_margin_m: Area::default_exit_margin_m(),
                    ..Fence::default()
                });
            }
            ("alias", pattern) => self.criteria.functional_aliases.push(pattern.to_owned()),
            ("sip" | "sips" | "tel", _) => self.criteria.functional_aliases.push(term.to_owned()),
            ("speed", range) => {
                let (min, max) = range.split_once('-')?;
                self.criteria.speed_kmh = Some(SpeedRange { min: bound(min)?, max: bound(max)? });
            }
            ("heading", sector) => {
                let (from, to) = sector.split_once('-')?;
                self.criteria.heading_deg = Some(HeadingSector { from: number(from)?, to: number(to)? });
            }
            _ => return None,
        }
        Some(())
    }

    fn has_place(&self) -> bool {
        !self.areas.is_empty() || !self.circles.is_empty()
    }

    pub(crate) fn names(&self, area: &Id) -> bool {
        self.areas.contains(area)
    }
}

impl Server {
    pub(super) fn decide_adhoc(&mut self, request: &EmergencyRequest) -> Result<Response, Refusal> {
        let EmergencyRequest { from, info, .. } = request;
        let service = from.party().service;
        let named =
            self.alerts.adhoc.iter().map(|(alert, _)| alert).find(|alert| {
                alert.service == service && info.request_uri.as_ref() == Some(&alert.group_uri)
            });
        let named = named.cloned();
        let raises = info.adhoc_alert_ind == Some(true);
        let right = if raises {
            Permission::ActivateAdhocGroupEmergencyAlert
        } else {
            Permission::CancelAdhocGroupEmergencyAlert
        };
        let is_foreign = raises && named.as_ref().is_some_and(|alert| alert.originator != from.party().id);
        if !from.user.may(right) || is_foreign {
            return Err(denied(Info { adhoc_alert_ind: Some(!raises), ..Info::default() }));
        }
        let (group, originator) = if raises {
            (self.raise_adhoc(request, named)?, from.user.mc_id.clone())
        } else if let Some(alert) = named {
            self.cancel_alert(&alert, request.cancellation(), Some(&from.client));
            (alert.group_uri.clone(), alert.originator_uri.clone())
        } else {
            // It has ended already; the client still waits for its receipt.
            (
                info.request_uri.clone().filter(is_adhoc_group).ok_or(Refusal::AdhocGroupUnknown)?,
                from.user.mc_id.clone(),
            )
        };
        let receipt = Info {
            adhoc_alert_ind: Some(raises),
            adhoc_alert_ind_rcvd: Some(true),
            adhoc_criteria: info.adhoc_criteria.clone(),
            ..Info::default()
        };
        self.acknowledge(request, &group, &originator, receipt);
        Ok(Response::ok().with_body(Info { calling_group_id: Some(group), ..Info::default() }.body(service)))
    }

    /// Raises an alert, or replaces `earlier` with one that has the new criteria. Returns the group.
    fn raise_adhoc(
        &mut self,
        request: &EmergencyRequest,
        earlier: Option<Arc<Alert>>,
    ) -> Result<Uri, Refusal> {
        let EmergencyRequest { from, info, emergency } = request;
        if let Some(same) = self
            .alerts
            .raised_by(from.party())
            .find(|alert| alert.fingerprint.as_ref() == Some(&emergency.fingerprint))
        {
            return Ok(same.group_uri.clone());
        }
        let group = match &earlier {
            Some(earlier) => earlier.group_uri.clone(),
            None if info.request_type.as_deref() == Some(ADHOC_MODIFICATION) => {
                return Err(Refusal::AdhocGroupUnknown);
            }
            None if self.alerts.adhoc.len() >= MAX_OUTSTANDING => {
                return Err(Refusal::NoResources("256 ad hoc alerts are outstanding"));
            }
            None => format!("{GROUP_PREFIX}{}@{}", self.new_id(), self.controlling_psi().host())
                .parse()
                .map_err(|_| Refusal::Internal)?,
        };
        let mut alert = self.alert_from(request, None, &group);
        (alert.criteria, alert.additional_information) =
            (info.adhoc_criteria.clone(), info.adhoc_additional_information.clone());
        // A radius needs a center even when the request's own location is missing or broken.
        if alert.location.as_ref().is_none_or(|report| report.fix.is_none()) {
            let known = self.tracks.get(&from.client).map(|tracked| Report {
                emergency: true,
                fix: Some(*tracked.track.fix()),
                ..Report::default()
            });
            alert.location = known
                .map(|report| report.relayed())
                .or(earlier.and_then(|earlier| earlier.location.clone()))
                .or(alert.location);
        }
        let unusable = |why: String| {
            log::info!("the ad hoc alert of {} was refused for its criteria: {why}", from.user.mc_id);
            Refusal::NoAdhocParticipants
        };
        let scope = Scope::of(&alert).map_err(unusable)?;
        if let Some(unknown) = scope.areas.iter().find(|id| self.areas.get(id).is_none()) {
            return Err(unusable(format!("there is no area {unknown}")));
        }
        // Other nodes know where their own clients are, so only a lone node can tell that nobody matches.
        let is_matched = |party: &Party| {
            self.addresses(party)
                .iter()
                .any(|address| self.matches(&alert, &scope, &party.at(address), false))
        };
        if (self.cluster.peers.is_empty() || !scope.has_place())
            && !self.candidates(&alert, &scope).iter().any(is_matched)
        {
            return Err(unusable("nobody matches".into()));
        }
        self.raise_alert(alert);
        Ok(group)
    }

    fn places<'s>(&'s self, alert: &'s Alert, scope: &'s Scope) -> impl Iterator<Item = &'s Fence> {
        let areas = scope
            .areas
            .iter()
            .filter_map(|id| self.areas.get(id))
            .filter(|area| area.services.contains(alert.service));
        areas.map(|area| &area.fence).chain(&scope.circles)
    }

    fn candidates(&self, alert: &Alert, scope: &Scope) -> Vec<Party> {
        let parties: Vec<Party> = if scope.has_place() {
            let near = self
                .places(alert, scope)
                .filter_map(|fence| Some(self.tracks.near(fence.shape.as_ref()?, fence.reach_m())));
            near.flatten().map(|client| client.party.clone()).collect()
        } else {
            self.tables.activations.parties().collect()
        };
        parties.into_iter().filter(|party| party.service == alert.service).collect()
    }

    pub(super) fn adhoc_candidates(&self, alert: &Alert) -> Vec<Party> {
        let scope = self.alerts.adhoc.iter().find(|(outstanding, _)| outstanding.id == alert.id);
        scope.map(|(_, scope)| self.candidates(alert, scope)).unwrap_or_default()
    }

    /// As for an area, speed and heading gate the entry only, and leaving takes a margin.
    fn matches(&self, alert: &Alert, scope: &Scope, client: &Client, was_in: bool) -> bool {
        if client.party.service != alert.service || client.party.id == alert.originator {
            return false;
        }
        let aliases = self.active_aliases(&client.party);
        let subject = self.subject(client, &aliases);
        let is_in = |fence: &Fence| {
            // A client that was picked on its approach stays picked while it is within the area's reach.
            let before = was_in.then_some(Stay::Approaching { distance_m: fence.reach_m() });
            fence.assess(&subject, before, self.now).is_some()
        };
        (!scope.has_place() || self.places(alert, scope).any(is_in))
            && scope.criteria.lasting_misses(&subject).next().is_none()
            && (was_in || scope.criteria.entry_misses(&subject, None).next().is_none())
    }

    fn is_picked(&self, client: &Client, alert: &Alert) -> bool {
        let is_for = |row: &Delivery| {
            row.alert == alert.id && row.address == client.address && row.state != Progress::Cancelling
        };
        self.tables.deliveries.of(&client.party).iter().any(is_for)
    }

    pub(super) fn adhoc_concerning<'s>(&'s self, client: &'s Client) -> impl Iterator<Item = &'s Arc<Alert>> {
        let concerns = |(alert, scope): &&(Arc<Alert>, Scope)| {
            self.matches(alert, scope, client, self.is_picked(client, alert))
        };
        self.alerts.adhoc.iter().filter(concerns).map(|(alert, _)| alert)
    }

    /// Whether the client's new position adds it to an ad hoc alert or removes it from one (§12.1A.3.3).
    pub(crate) fn adhoc_concern_changed(&self, client: &Client) -> bool {
        self.alerts.adhoc.iter().any(|(alert, scope)| {
            let was_in = self.is_picked(client, alert);
            self.matches(alert, scope, client, was_in) != was_in
        })
    }
}
