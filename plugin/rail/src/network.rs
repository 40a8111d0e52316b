//! All lines, joined. A change to one line touches only its own sections and the ends near them.

use std::{collections::BTreeSet, sync::Arc};

use mcx_geofence::{Bounds, Point, is_coarse};
use mcx_wire::location::Fix;

use crate::{
    Map,
    junctions::{self, Connection, End, LONGEST_GAP_M},
    line::Line,
    sections::{Position, Section, SectionId, Sections},
};

/// A fix this near to a track, beyond its stated accuracy, is on it. Published lines are good to tens of metres.
pub(crate) const ON_TRACK_M: f64 = 50.0;

/// A place as railway people name it.
#[derive(Debug, Clone, PartialEq)]
pub struct KilometrePoint {
    pub line: Arc<str>,
    /// To the metre.
    pub km: f64,
    pub point: Point,
}

#[derive(Debug)]
struct Entry {
    line: Arc<Line>,
    sections: Vec<SectionId>,
    /// `None` if they are to be inferred.
    connections: Option<Vec<Connection>>,
}

/// A section, and whether it is its forward end that is meant.
type SectionEnd = (SectionId, bool);

#[derive(Debug, Default)]
pub struct Network {
    pub(crate) sections: Sections,
    lines: Map<Arc<str>, Entry>,
    /// For each line, whether stored or not, the ends that declare a connection to it.
    named_by: Map<String, BTreeSet<SectionEnd>>,
    version: u32,
}

impl Network {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn len(&self) -> usize {
        self.lines.len()
    }

    /// It changes whenever a line does.
    pub fn version(&self) -> u32 {
        self.version
    }

    pub fn line(&self, id: &str) -> Option<&Line> {
        self.lines.get(id).map(|entry| &*entry.line)
    }

    /// Boxes that together cover a line.
    pub fn cover(&self, id: &str) -> Vec<Bounds> {
        let paths = self.line(id).into_iter().flat_map(|line| &line.paths);
        paths.flat_map(|path| path.runs()).map(|(_, bounds)| bounds).collect()
    }

    /// Adds or replaces a line. Without `connections`, its ends join whatever they touch.
    pub fn insert(&mut self, id: &str, line: Line, connections: Option<Vec<Connection>>) {
        self.remove(id);
        let (id, line): (Arc<str>, _) = (id.into(), Arc::new(line));
        let section = |number| Section { line_id: id.clone(), line: line.clone(), number, links: Vec::new() };
        let sections = (0..line.paths.len()).map(|number| self.sections.insert(section(number))).collect();
        let entry = Entry { line, sections, connections };
        for connection in entry.connections.iter().flatten() {
            self.named_by.entry(connection.line.clone()).or_default().insert(entry.end(connection.at));
        }
        self.lines.insert(id.clone(), entry);
        self.ends_concerned(&id).into_iter().for_each(|end| self.join(end));
    }

    pub fn remove(&mut self, id: &str) {
        self.version = self.version.wrapping_add(1);
        if !self.lines.contains_key(id) {
            return;
        }
        let concerned = self.ends_concerned(id);
        let Some(entry) = self.lines.remove(id) else { return };
        for connection in entry.connections.iter().flatten() {
            let ends = self.named_by.get_mut(&connection.line);
            if ends.is_some_and(|ends| ends.remove(&entry.end(connection.at)) && ends.is_empty()) {
                self.named_by.remove(&connection.line);
            }
        }
        entry.sections.iter().for_each(|&section| self.sections.remove(section));
        for end in concerned.into_iter().filter(|(section, _)| !entry.sections.contains(section)) {
            self.join(end);
        }
    }

    /// The ends that may lead to a line: its own, those near it, and those that name it.
    fn ends_concerned(&self, id: &str) -> BTreeSet<SectionEnd> {
        let mut ends = self.named_by.get(id).cloned().unwrap_or_default();
        for window in self.cover(id).into_iter().map(|bounds| bounds.widened(LONGEST_GAP_M)) {
            for (section, run) in self.sections.runs_in(window) {
                let path = self.sections[section].path();
                let span = path.span_of(run);
                ends.extend((span.start == path.start_m()).then_some((section, false)));
                ends.extend((span.end == path.end_m()).then_some((section, true)));
            }
        }
        // A declared connection does not depend on what else is near.
        ends.retain(|&end| {
            *self.sections[end.0].line_id == *id
                || self.declared(end).is_none_or(|mut all| all.any(|connection| connection.line == id))
        });
        ends
    }

    /// The connections that an end has by its line's word, or `None` if they are to be inferred.
    fn declared(&self, end: SectionEnd) -> Option<impl Iterator<Item = &Connection>> {
        let entry = &self.lines[&self.sections[end.0].line_id];
        let at = [End::Start, End::End].into_iter().find(|&at| entry.end(at) == end)?;
        Some(entry.connections.as_ref()?.iter().filter(move |connection| connection.at == at))
    }

    /// Works out afresh where an end leads.
    fn join(&mut self, end: SectionEnd) {
        let way_out = self.sections.way_out(end.0, end.1);
        self.sections.unlink(end.0, |link| link.cause == way_out);
        let onward: Vec<Position> = match self.declared(end) {
            Some(connections) => {
                connections.flat_map(|connection| self.follow(way_out, connection)).collect()
            }
            None => junctions::touching(&self.sections, way_out, |_| true),
        };
        onward.into_iter().for_each(|to| self.sections.link(way_out, to));
    }

    fn follow(&self, way_out: Position, connection: &Connection) -> Vec<Position> {
        let Some(other) = self.lines.get(&*connection.line) else { return Vec::new() };
        match connection.to.map(|to| other.end(to)) {
            Some((section, is_forward)) => vec![self.sections.way_out(section, is_forward).reversed()],
            None => junctions::touching(&self.sections, way_out, |section| other.sections.contains(&section)),
        }
    }

    /// The other lines that a train can pass to from this one.
    pub fn neighbours(&self, id: &str) -> BTreeSet<&str> {
        let sections = self.lines.get(id).into_iter().flat_map(|entry| &entry.sections);
        let links = sections.flat_map(|&section| &self.sections[section].links);
        links.map(|link| &*self.sections[link.to.section].line_id).filter(|other| *other != id).collect()
    }

    pub(crate) fn kilometre_point(&self, section: SectionId, chainage_m: f64) -> KilometrePoint {
        let section = &self.sections[section];
        let km = (section.line.kilometres.km_at(chainage_m) * 1000.0).round() / 1000.0;
        KilometrePoint { line: section.line_id.clone(), km, point: section.path().point_at(chainage_m) }
    }

    /// Where lines pass within `radius_m` of a point, and how far away each is. The nearest comes first.
    pub fn near(&self, point: Point, radius_m: f64) -> Vec<(KilometrePoint, f64)> {
        let mut feet = self.sections.near(point, radius_m);
        feet.sort_by(|(_, a), (_, b)| a.offset_m.total_cmp(&b.offset_m));
        feet.into_iter()
            .map(|(id, foot)| (self.kilometre_point(id, foot.chainage_m), foot.offset_m))
            .collect()
    }

    /// The place of a fix on the nearest line, if it is on one.
    pub fn place_of(&self, fix: &Fix) -> Option<KilometrePoint> {
        let radius_m = ON_TRACK_M + f64::from(fix.accuracy_m.unwrap_or(0.0));
        if is_coarse(fix) {
            None
        } else {
            self.near(fix.into(), radius_m).into_iter().next().map(|(place, _)| place)
        }
    }

    /// The kilometre points in `window` that are multiples of `step_km`, or `None` if there are more than `most`.
    pub fn marks(&self, window: Bounds, step_km: f64, most: usize) -> Option<Vec<KilometrePoint>> {
        let mut marks = Vec::new();
        for (id, run) in self.sections.runs_in(window).collect::<BTreeSet<_>>() {
            let section = &self.sections[id];
            for (chainage_m, km) in
                section.line.kilometres.multiples(section.path().span_of(run), step_km, most)?
            {
                let mark = KilometrePoint { km, ..self.kilometre_point(id, chainage_m) };
                let center = Point::new((window.west + window.east) / 2.0, window.south);
                if window.contains(mark.point.near(center)) && marks.last() != Some(&mark) {
                    marks.push(mark);
                }
            }
            if marks.len() > most {
                return None;
            }
        }
        Some(marks)
    }
}

impl Entry {
    fn end(&self, end: End) -> SectionEnd {
        match end {
            End::Start => (self.sections[0], false),
            End::End => (self.sections[self.sections.len() - 1], true),
        }
    }
}
