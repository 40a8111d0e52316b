//! The criteria of an ad hoc group emergency alert (§12.1A). The clause's text was not available;
//! `docs/adhoc-alerts.md` has the syntax.

use std::sync::Arc;

use mcx_geofence::{Criteria, Fence, HeadingSector, Shape, SpeedRange};
use mcx_model::{Area, Id};
use mcx_wire::{Uri, body::digest};

use crate::records::{Alert, Entity};

const MAX_CRITERIA_BYTES: usize = 2048;
const GROUP_PREFIX: &str = "sip:adhoc-";
const SERIAL_DIGITS: usize = 24;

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

/// Compiled criteria: a client must be in one of the places, if there are any, and pass `criteria`.
#[derive(Debug, Default)]
pub(crate) struct Scope {
    pub(crate) areas: Vec<Id>,
    pub(crate) circles: Vec<Fence>,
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

    pub(crate) fn has_place(&self) -> bool {
        !self.areas.is_empty() || !self.circles.is_empty()
    }
}
