//! The criteria of an ad hoc group emergency alert (§12.1A). The clause's text was not available;
//! `docs/adhoc-alerts.md` has the syntax.

use std::sync::{Arc, OnceLock};

use mcx_geofence::{Criteria, Fence, HeadingSector, Lead, Point, Shape, SpeedRange};
use mcx_model::{AlertRule, Area, Id, Stretch};
use mcx_rail::Network;
use mcx_wire::location::Fix;

/// A track this near to another is fouled by a derailment on it, and whoever is this near to a track is on it.
const BESIDE_M: f64 = 50.0;
/// `reach` takes in everybody this near to the alert, whichever way they are going.
const AT_THE_PLACE_M: f64 = 250.0;
/// An alert's fix may be this far from the track that it is about.
const STRAY_FIX_M: f64 = 400.0;
/// Where no track is known, `reach` is the circle that this speed covers: 160 km/h.
const REACH_WITHOUT_TRACK_MS: f64 = 44.4;

/// The clauses of some criteria, each as its terms.
pub fn split_clauses(text: &str) -> impl Iterator<Item = Vec<&str>> {
    let clauses = text.split('|');
    clauses.map(|clause| clause.split(',').map(str::trim).filter(|term| !term.is_empty()).collect())
}

/// A term's kind and its value. A bare word is an area, and a bare URI an alias.
pub fn split_term(term: &str) -> (&str, &str) {
    match term.split_once([':', '=']) {
        Some(("sip" | "sips" | "tel", _)) => ("alias", term),
        Some(parts) => parts,
        None => ("area", term),
    }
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

/// Compiled criteria. They pick whoever matches any clause.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    pub(crate) clauses: Vec<Clause>,
}

/// A client must be in one of the places, in one of the groups and one of the users, if there are any, and pass `criteria`.
#[derive(Debug, Default)]
pub(crate) struct Clause {
    pub(crate) text: String,
    pub(crate) areas: Vec<Id>,
    places: Vec<Place>,
    /// Those of the `places`. They depend on the lines, and are made when first needed.
    fences: OnceLock<Vec<Fence>>,
    pub(crate) margin_m: f64,
    pub(crate) groups: Vec<Belonging>,
    pub(crate) users: Vec<Id>,
    pub(crate) criteria: Criteria,
}

impl Scope {
    /// For criteria that have been accepted. `fix` is the alert's.
    pub(crate) fn parse(text: &str, fix: Option<Fix>) -> Self {
        Self { clauses: split_clauses(text).filter_map(|terms| Clause::parse(&terms, fix).ok()).collect() }
    }

    pub(crate) fn has_place(&self) -> bool {
        self.clauses.iter().any(Clause::has_place)
    }

    pub(crate) fn names_area(&self, area: &Id) -> bool {
        self.clauses.iter().any(|clause| clause.areas.contains(area))
    }

    /// Whether a change to the users or the groups may change whom it picks.
    pub(crate) fn names_people(&self) -> bool {
        self.clauses.iter().any(|clause| !clause.groups.is_empty() || !clause.users.is_empty())
    }

    /// Says whether it has anything that depends on the lines.
    pub(super) fn lines_have_changed(&mut self) -> bool {
        self.clauses.iter_mut().for_each(|clause| drop(clause.fences.take()));
        self.clauses.iter().any(|clause| clause.places_on_lines() > 0)
    }
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse::<f64>().ok().filter(|number| number.is_finite())
}

/// The value of `at`.
fn center(text: &str) -> Option<Fix> {
    let (latitude, longitude) = text.split_once(':')?;
    let fix = Fix { latitude: number(latitude)?, longitude: number(longitude)?, ..Fix::default() };
    (fix.latitude.abs() <= 90.0 && fix.longitude.abs() <= 180.0).then_some(fix)
}

impl Clause {
    pub(crate) fn parse(terms: &[&str], fix: Option<Fix>) -> Result<Self, String> {
        let (clause, unusable) = Self::parse_usable(terms, fix, |_| Ok(()));
        match unusable.into_iter().next() {
            Some(why) => Err(why),
            None if clause.picks_somebody() => Ok(clause),
            None => Err("they name no place, group, user or alias".into()),
        }
    }

    /// Takes the terms that can be read and pass `check`, and says what is wrong with each of the others.
    pub(crate) fn parse_usable(
        terms: &[&str],
        fix: Option<Fix>,
        check: impl Fn(&Self) -> Result<(), String>,
    ) -> (Self, Vec<String>) {
        let named = terms.iter().map(|term| split_term(term)).find(|(kind, _)| *kind == "at");
        let fix = named.map_or(fix, |(_, value)| center(value));
        let (mut clause, mut usable, mut unusable) = (Self::default(), Vec::new(), Vec::new());
        for term in terms {
            let ((kind, value), mut alone) = (split_term(term), Self::default());
            let outcome = match alone.add(kind, value, fix) {
                Some(()) => alone.criteria.check().map_err(|(field, why)| format!("{field}: {why}")),
                None if fix.is_none() && matches!(kind, "radius" | "reach") => {
                    Err(format!("{term:?} needs a position, and none is known"))
                }
                None => Err(format!("{term:?} cannot be used")),
            };
            match outcome.and_then(|()| check(&alone)) {
                Ok(()) => usable.extend(clause.add(kind, value, fix).map(|()| [kind, value].join(":"))),
                Err(why) => unusable.push(why),
            }
        }
        (Self { text: usable.join(", "), ..clause }, unusable)
    }

    fn add(&mut self, kind: &str, value: &str, fix: Option<Fix>) -> Option<()> {
        let bound = |text: &str| if text.is_empty() { Some(None) } else { number(text).map(Some) };
        match kind {
            "area" => self.areas.push(value.parse().ok()?),
            "at" => drop(center(value)?),
            "radius" => {
                let radius_m =
                    number(value).filter(|metres| (1.0..=AlertRule::WIDEST_RADIUS_M).contains(metres))?;
                self.places.push(Place::Circle { center: (&fix?).into(), radius_m });
            }
            "reach" => {
                let seconds = value.trim().parse().ok();
                let seconds = seconds.filter(|seconds| (1..=AlertRule::LONGEST_REACH_S).contains(seconds))?;
                self.places.push(Place::Reach { fix: fix?, seconds });
            }
            "line" => self.places.push(Place::Stretch(value.parse().ok()?)),
            "margin" => {
                self.margin_m =
                    number(value).filter(|metres| (0.0..=AlertRule::WIDEST_MARGIN_M).contains(metres))?
            }
            "affiliated" | "member" => self
                .groups
                .push(Belonging { group: value.trim().to_owned(), must_be_affiliated: kind == "affiliated" }),
            "user" => self.users.push(value.trim().parse().ok()?),
            "alias" => self.criteria.functional_aliases.push(value.to_owned()),
            "speed" => {
                let (min, max) = value.split_once('-')?;
                self.criteria.speed_kmh = Some(SpeedRange { min: bound(min)?, max: bound(max)? });
            }
            "heading" => {
                let (from, to) = value.split_once('-')?;
                self.criteria.heading_deg = Some(HeadingSector { from: number(from)?, to: number(to)? });
            }
            _ => return None,
        }
        Some(())
    }

    pub(crate) fn has_place(&self) -> bool {
        !self.areas.is_empty() || !self.places.is_empty()
    }

    pub(crate) fn picks_somebody(&self) -> bool {
        self.has_place()
            || !self.groups.is_empty()
            || !self.users.is_empty()
            || !self.criteria.functional_aliases.is_empty()
    }

    /// How many of its places need a search of the network.
    pub(crate) fn places_on_lines(&self) -> usize {
        self.places.iter().filter(|place| !matches!(place, Place::Circle { .. })).count()
    }

    pub(crate) fn fences(&self, network: &Network) -> &[Fence] {
        self.fences.get_or_init(|| self.places.iter().flat_map(|place| place.fences(network)).collect())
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
