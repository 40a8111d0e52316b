//! The criteria of an ad hoc group emergency alert (§12.1A). The clause's text was not available;
//! `docs/adhoc-alerts.md` has the syntax.

use std::sync::{Arc, OnceLock};

use mcx_geofence::{Criteria, Fence, HeadingSector, Lead, Point, Shape, SpeedRange};
use mcx_model::{Area, Id, Stretch};
use mcx_rail::Network;
use mcx_wire::{Uri, body::digest, location::Fix};

use crate::records::{Alert, Entity};

const MAX_CRITERIA_BYTES: usize = 2048;
const GROUP_PREFIX: &str = "sip:adhoc-";
const SERIAL_DIGITS: usize = 24;
/// The most terms that need a search of the network, or a list of a group's members.
const MAX_COSTLY_TERMS: usize = 32;
const LONGEST_REACH_S: u32 = 600;
/// A track this near to another is fouled by a derailment on it, and whoever is this near to a track is on it.
const BESIDE_M: f64 = 50.0;
/// `reach` takes in everybody this near to the alert, whichever way they are going.
const AT_THE_PLACE_M: f64 = 250.0;
/// An alert's fix may be this far from the track that it is about.
const STRAY_FIX_M: f64 = 400.0;
/// Where no track is known, `reach` is the circle that this speed covers: 160 km/h.
const REACH_WITHOUT_TRACK_MS: f64 = 44.4;

/// The group that a request makes. A copy of the request makes the same one, on whichever node.
pub(crate) fn adhoc_group(originator: &Entity, fingerprint: &str, host: &str) -> Option<Uri> {
    let (who, request) = (digest(&originator.row_id("")) as u32, digest(fingerprint));
    format!("{GROUP_PREFIX}{who:08x}{request:016x}@{host}").parse().ok()
}

pub(crate) fn is_adhoc_group(uri: &Uri) -> bool {
    let serial = uri.as_str().strip_prefix(GROUP_PREFIX).and_then(|rest| rest.split_once('@'));
    serial.is_some_and(|(serial, _)| {
        serial.len() == SERIAL_DIGITS && serial.bytes().all(|byte| byte.is_ascii_hexdigit())
    })
}

/// A place that the criteria themselves describe.
#[derive(Debug)]
enum Place {
    Circle { center: Point, radius_m: f64 },
    Reach { fix: Fix, seconds: u32 },
    Stretch(Stretch),
}

/// A group, by its id or its URI, and how a client must belong to it.
#[derive(Debug)]
pub(crate) struct Belonging {
    pub(crate) group: String,
    /// Otherwise it is enough that its user is a member.
    pub(crate) must_be_affiliated: bool,
}

/// Compiled criteria. A client must be in one of the places and one of the groups, if there are any, and pass `criteria`.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    pub(crate) areas: Vec<Id>,
    places: Vec<Place>,
    /// Those of the `places`. They depend on the lines, and are made when first needed.
    fences: OnceLock<Vec<Fence>>,
    pub(crate) groups: Vec<Belonging>,
    pub(crate) criteria: Criteria,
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
        let on_lines = scope.places.iter().filter(|place| !matches!(place, Place::Circle { .. }));
        if on_lines.count() + scope.groups.len() > MAX_COSTLY_TERMS {
            return Err(format!("they have more than {MAX_COSTLY_TERMS} terms of reach, line or group"));
        }
        scope.criteria.check().map_err(|(field, reason)| format!("{field}: {reason}"))?;
        if !scope.has_place() && scope.groups.is_empty() && scope.criteria.functional_aliases.is_empty() {
            return Err("they name no place, group or alias".into());
        }
        Ok(scope)
    }

    fn add(&mut self, term: &str, alert: &Alert) -> Option<()> {
        let number = |text: &str| text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        let bound = |text: &str| if text.is_empty() { Some(None) } else { number(text).map(Some) };
        let fix = alert.location.as_ref().and_then(|report| report.fix);
        match term.split_once([':', '=']).unwrap_or(("area", term)) {
            ("area", id) => self.areas.push(id.parse().ok()?),
            ("radius", metres) => {
                let radius_m = number(metres).filter(|metres| (1.0..=500_000.0).contains(metres))?;
                self.places.push(Place::Circle { center: (&fix?).into(), radius_m });
            }
            ("reach", seconds) => {
                let seconds =
                    seconds.trim().parse().ok().filter(|seconds| (1..=LONGEST_REACH_S).contains(seconds))?;
                self.places.push(Place::Reach { fix: fix?, seconds });
            }
            ("line", stretch) => {
                let (line, range) = stretch.rsplit_once(':')?;
                // Either kilometre point may have a minus sign of its own.
                let (dash, _) = range.match_indices('-').find(|(at, _)| *at > 0)?;
                let (from_km, to_km) = (number(&range[..dash])?, number(&range[dash + 1..])?);
                self.places.push(Place::Stretch(Stretch { line: line.trim().parse().ok()?, from_km, to_km }));
            }
            (kind @ ("affiliated" | "member"), group) => {
                self.groups.push(Belonging {
                    group: group.trim().to_owned(),
                    must_be_affiliated: kind == "affiliated",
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

    pub(crate) fn has_place(&self) -> bool {
        !self.areas.is_empty() || !self.places.is_empty()
    }

    pub(crate) fn fences(&self, network: &Network) -> &[Fence] {
        self.fences.get_or_init(|| self.places.iter().flat_map(|place| place.fences(network)).collect())
    }

    /// Says whether it has anything that depends on the lines.
    pub(super) fn lines_have_changed(&mut self) -> bool {
        self.fences.take();
        self.places.iter().any(|place| !matches!(place, Place::Circle { .. }))
    }

    /// A stretch that it names and the lines do not have.
    pub(crate) fn unknown_stretch(&self, network: &Network) -> Option<&Stretch> {
        self.places.iter().find_map(|place| match place {
            Place::Stretch(stretch) if place.fences(network).is_empty() => Some(stretch),
            _ => None,
        })
    }
}

impl Place {
    fn fences(&self, network: &Network) -> Vec<Fence> {
        let fence = |shape: Option<Shape>, lead| Fence {
            shape: shape.map(Arc::new),
            lead,
            exit_margin_m: Area::default_exit_margin_m(),
            ..Fence::default()
        };
        match self {
            Self::Circle { center, radius_m } => vec![fence(Shape::around([*center], *radius_m), Lead::None)],
            Self::Reach { fix, seconds } => {
                let (center, accuracy_m) = (Point::from(fix), f64::from(fix.accuracy_m.unwrap_or(0.0)));
                let to_track_m = network
                    .near(center, STRAY_FIX_M + accuracy_m.min(STRAY_FIX_M))
                    .first()
                    .map(|(_, metres)| *metres);
                let fouled_m = BESIDE_M + accuracy_m + to_track_m.unwrap_or(0.0);
                let circle_m = match to_track_m {
                    Some(_) => AT_THE_PLACE_M,
                    None => AT_THE_PLACE_M.max(REACH_WITHOUT_TRACK_MS * f64::from(*seconds)),
                };
                vec![
                    fence(Shape::around([center], circle_m + accuracy_m), Lead::None),
                    fence(Shape::around([center], fouled_m), Lead::Reach(*seconds)),
                ]
            }
            Self::Stretch(Stretch { line, from_km, to_km }) => {
                let geometry = network.line(line).and_then(|line| line.stretch(*from_km, *to_km));
                let shape = geometry.and_then(|geometry| Shape::new(&geometry, BESIDE_M).ok());
                // A train that is estimated to be on the stretch counts too.
                shape.map(|shape| fence(Some(shape), Lead::Approach(0))).into_iter().collect()
            }
        }
    }
}
