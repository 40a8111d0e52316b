//! Why a client is or is not in each area, by the code that decides it.

use mcx_geofence::{Miss, Rails, Stay, Subject, Track};
use mcx_model::{AreaKind, Id};
use mcx_rail::{Match, Observation, Train};
use mcx_wire::{
    Service, Time, Uri,
    location::{CellId, Fix},
};

use crate::{area_notices::AreaNotices, areas::Area, records::Entity, situation::Situation};

/// Distances beyond this are not worked out.
const HORIZON_M: f64 = 50_000.0;

/// A client, real or imagined.
#[derive(Debug, Clone)]
pub struct Probe {
    pub service: Service,
    /// `None` for a client of which only the cell is known.
    pub fix: Option<Fix>,
    /// When the fix came. A train is carried on from then.
    pub received: Time,
    pub serving_cell: Option<CellId>,
    /// Without a user, membership is not judged.
    pub user: Option<Id>,
    /// The fix is the user's real one, so the areas that they are already in count.
    pub is_live: bool,
    /// In addition to the user's own.
    pub aliases: Vec<Uri>,
    pub in_emergency: Option<bool>,
}

#[derive(Debug, Clone)]
pub struct Verdict {
    pub area: Id,
    pub kind: AreaKind,
    pub group: Option<Id>,
    pub distance_m: Option<f64>,
    /// How the client stands to the area, or all that keeps it out.
    pub outcome: Result<Stay, Vec<Miss>>,
}

pub(crate) fn explain(
    situation: Situation<'_>,
    area_notices: &AreaNotices,
    probe: &Probe,
    now: Time,
) -> Vec<Verdict> {
    let Situation { directory, areas, alerts, .. } = situation;
    let user = probe.user.as_ref().map(|user| Entity::new(user, probe.service));
    let (track, network) =
        (probe.fix.map(|fix| Track::new(fix, probe.received)), situation.positions.network());
    let matched =
        probe.fix.and_then(|fix| Match::after(None, network, Observation::stored(fix, probe.received)));
    let train = matched.as_ref().and_then(|matched| Train::new(network, matched));
    let held = user.iter().flat_map(|user| situation.aliases.active(directory, user));
    let aliases: Vec<Uri> = held.chain(probe.aliases.clone()).collect();
    let in_emergency =
        probe.in_emergency.unwrap_or_else(|| user.iter().any(|user| alerts.raised_by(user).next().is_some()));
    let states = user.iter().filter(|_| probe.is_live).flat_map(|user| area_notices.table().of(user));
    let visits: Vec<_> = states.flat_map(|state| &state.visits).collect();
    let verdict = |area: &Area| {
        let group_in_emergency = area
            .group
            .as_ref()
            .is_some_and(|group| situation.has_emergency(&Entity::new(group, probe.service)));
        let subject = Subject {
            track: track.as_ref(),
            rails: train.as_ref().map(|train| train as &dyn Rails),
            serving_cell: probe.serving_cell,
            aliases: &aliases,
            in_emergency,
            group_in_emergency,
            ..Subject::default()
        };
        let exclusion = match &user {
            Some(user) => areas.exclusion(directory, situation.aliases, area, user),
            None => (!area.services.contains(probe.service)).then_some(Miss::Services),
        };
        let before = visits.iter().find(|visit| visit.area == area.id).map(|visit| visit.stay);
        let stay = area.fence.assess(&subject, before, now).filter(|_| exclusion.is_none());
        Verdict {
            area: area.id.clone(),
            kind: area.kind,
            group: area.group.clone(),
            distance_m: area
                .fence
                .shape
                .as_ref()
                .and_then(|shape| shape.distance_m(track.as_ref()?.point(), HORIZON_M)),
            outcome: stay
                .ok_or_else(|| area.fence.misses(&subject, now).into_iter().chain(exclusion).collect()),
        }
    };
    areas.all().map(|area| verdict(area)).collect()
}
