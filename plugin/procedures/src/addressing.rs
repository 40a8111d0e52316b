//! Works out once, when an ad hoc alert is raised, whom it is for: from its own criteria, the alert rules
//! and the fallback. The result is criteria again, which are stored with the alert as its *scope*.

use std::collections::BTreeSet;

use mcx_geofence::Point;
use mcx_model::{AlertRule, Id, Stretch};
use mcx_wire::{
    Service,
    location::{CellId, Fix},
};

use crate::{
    alerts::{Clause, Scope, split_clauses, split_term},
    situation::Situation,
};

pub(crate) const MAX_CRITERIA_BYTES: usize = 2048;
/// The most terms that need a search of the network, or a list of a group's members.
const MAX_COSTLY_TERMS: usize = 32;
/// The names of FRMCS's criteria start with this. Their text was not available, nor is the syntax of their values known.
const FRMCS: &str = "FRMCS_";
/// What those names mean where no rule says.
const FRMCS_DEFAULT: [&str; 2] = ["radius:2000", "reach:120"];

/// What an alert says of whom it is for, and of where it is.
#[derive(Clone, Copy)]
pub(crate) struct Wish<'a> {
    pub(crate) service: Service,
    pub(crate) criteria: &'a str,
    pub(crate) fix: Option<Fix>,
    pub(crate) serving_cell: Option<CellId>,
}

pub(crate) struct Addressing<'a> {
    situation: Situation<'a>,
    wish: Wish<'a>,
    clauses: Vec<String>,
    /// Those that have applied.
    pub(crate) rules: BTreeSet<Id>,
    /// The first reason why it may not be for all whom it should be for.
    pub(crate) fault: Option<String>,
}

impl<'a> Addressing<'a> {
    pub(crate) fn new(situation: Situation<'a>, wish: Wish<'a>) -> Self {
        let mut this = Self { situation, wish, clauses: Vec::new(), rules: BTreeSet::new(), fault: None };
        if wish.criteria.len() > MAX_CRITERIA_BYTES {
            this.note_fault(format!("they are longer than {MAX_CRITERIA_BYTES} bytes"));
            return this;
        }
        let (mut labels, mut frmcs, mut has_terms) = (Vec::new(), Vec::new(), false);
        let mut own: Vec<Vec<&str>> = split_clauses(wish.criteria).collect();
        for terms in &mut own {
            has_terms |= !terms.is_empty();
            frmcs.extend(terms.extract_if(.., |term| term.starts_with(FRMCS)));
            labels.extend(terms.extract_if(.., |term| this.is_label(term)));
        }
        own.iter().filter(|terms| !terms.is_empty()).for_each(|terms| this.add(terms));
        if !frmcs.is_empty() {
            // A list's values have commas between them, for all that is known, and so look like terms.
            this.fault = None;
            this.add_frmcs_lists(&frmcs);
        }
        let costly = |clause: &Clause| clause.places_on_lines() + clause.groups.len();
        if this.scope().clauses.iter().map(costly).sum::<usize>() > MAX_COSTLY_TERMS {
            this.clauses.clear();
            this.note_fault(format!("they have more than {MAX_COSTLY_TERMS} terms of reach, line or group"));
        }
        let takes_plain_rules = !has_terms || !frmcs.is_empty();
        if takes_plain_rules || !labels.is_empty() {
            this.add_rules(&labels, takes_plain_rules, !frmcs.is_empty());
        }
        this
    }

    pub(crate) fn text(&self) -> String {
        self.clauses.join(" | ")
    }

    pub(crate) fn scope(&self) -> Scope {
        Scope::parse(&self.text(), self.wish.fix)
    }

    /// Adds the fallback rules, and says whether there are any.
    pub(crate) fn fall_back(&mut self) -> bool {
        let fallbacks: Vec<_> = self.rules().filter(|(_, rule)| rule.fallback).collect();
        fallbacks.iter().for_each(|(id, rule)| self.add_rule(id, rule));
        !fallbacks.is_empty()
    }

    fn note_fault(&mut self, why: String) {
        self.fault.get_or_insert(why);
    }

    fn rules(&self) -> impl Iterator<Item = (&'a Id, &'a AlertRule)> + use<'a> {
        let service = self.wish.service;
        self.situation.directory.rules().iter().filter(move |(_, rule)| rule.services.contains(service))
    }

    /// An area with that id goes first, as it always has.
    fn is_label(&self, term: &str) -> bool {
        self.situation.areas.get(term).is_none()
            && self.rules().any(|(_, rule)| rule.label.as_deref() == Some(term))
    }

    fn check(&self, clause: &Clause) -> Result<(), String> {
        let (situation, service) = (self.situation, self.wish.service);
        if let Some(area) = clause.areas.iter().find(|id| situation.areas.get(id).is_none()) {
            return Err(format!("there is no area {area}"));
        }
        if let Some(Stretch { line, from_km, to_km }) = clause.unknown_stretch(situation.positions.network())
        {
            return Err(format!("there is no line {line} with anything between km {from_km} and {to_km}"));
        }
        match clause.groups.iter().find(|named| situation.group(named, service).is_none()) {
            Some(unknown) => Err(format!("there is no group {:?}", unknown.group)),
            None => Ok(()),
        }
    }

    /// Adds what can be used of a clause.
    fn add(&mut self, terms: &[&str]) {
        let (clause, unusable) = Clause::parse_usable(terms, self.wish.fix, |alone| self.check(alone));
        // "The drivers in an area that is misspelt" must not become "all drivers".
        let has_lost_its_place = !unusable.is_empty() && !clause.has_place();
        unusable.into_iter().for_each(|why| self.note_fault(why));
        if !clause.picks_somebody() {
            self.note_fault("they name no place, group, user or alias".into());
        } else if !has_lost_its_place && !self.clauses.contains(&clause.text) {
            self.clauses.push(clause.text);
        }
    }

    /// Takes those values of the two lists that are the ids of areas, or the URIs of users or aliases.
    fn add_frmcs_lists(&mut self, terms: &[&str]) {
        let (Situation { directory, areas, .. }, service) = (self.situation, self.wish.service);
        for (name, values) in terms.iter().map(|term| split_term(term)) {
            for value in values.split([';', ' ']) {
                let uri = value.parse().ok();
                let user = uri.as_ref().and_then(|uri| directory.users().find(uri, service));
                let term = match (name, user) {
                    ("FRMCS_ListOfAdressedArea", _) if areas.get(value).is_some() => format!("area:{value}"),
                    ("FRMCS_TargetParticipantList", Some((user, _))) => format!("user:{}", user.id),
                    ("FRMCS_TargetParticipantList", None) if uri.is_some() => format!("alias:{value}"),
                    _ => continue,
                };
                self.add(&[&term]);
            }
        }
    }

    fn add_rules(&mut self, labels: &[&str], takes_plain_rules: bool, is_frmcs: bool) {
        let is_asked_for =
            |rule: &AlertRule| rule.label.as_deref().map_or(takes_plain_rules, |own| labels.contains(&own));
        let applying: Vec<_> = self
            .rules()
            .filter(|(_, rule)| !rule.fallback && is_asked_for(rule) && self.is_raised_in(rule))
            .collect();
        applying.iter().for_each(|(id, rule)| self.add_rule(id, rule));
        let has_rule = !applying.is_empty() || self.fall_back();
        if is_frmcs && !self.scope().has_place() {
            self.add(&FRMCS_DEFAULT);
        } else if !has_rule && self.clauses.is_empty() {
            self.note_fault("no alert rule applies".into());
        }
    }

    fn is_raised_in(&self, rule: &AlertRule) -> bool {
        let Wish { fix, serving_cell, .. } = self.wish;
        let mut fences =
            rule.initiating_areas.iter().filter_map(|id| Some(&self.situation.areas.get(id)?.fence));
        rule.initiating_areas.is_empty()
            || fences.any(|fence| match (&fence.shape, fix) {
                (Some(shape), Some(fix)) => {
                    shape.distance_m(Point::from(&fix), fix.accuracy_m.unwrap_or(0.0).into()).is_some()
                }
                _ => serving_cell.is_some_and(|cell| fence.cells.contains(&cell)),
            })
    }

    fn add_rule(&mut self, id: &Id, rule: &AlertRule) {
        self.rules.insert(id.clone());
        let mut places: Vec<String> = rule.areas.iter().map(|area| format!("area:{area}")).collect();
        places.extend(rule.reach_s.map(|seconds| format!("reach:{seconds}")));
        places.extend(rule.radius_m.map(|metres| format!("radius:{metres}")));
        places.extend(rule.margin_m.filter(|_| rule.has_place()).map(|metres| format!("margin:{metres}")));
        let (aliases, users): (Vec<_>, Vec<_>) =
            rule.participants.iter().partition(|name| AlertRule::is_alias_pattern(name));
        let named =
            |kind: &str, names: Vec<&String>| names.iter().map(|name| format!("{kind}:{name}")).collect();
        for terms in [places, named("alias", aliases), named("user", users)] {
            if !terms.is_empty() {
                self.add(&terms.iter().map(String::as_str).collect::<Vec<_>>());
            }
        }
    }
}
