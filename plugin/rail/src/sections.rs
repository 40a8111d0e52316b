//! The sections of all lines, by number and by place, and the links between them.

use std::sync::Arc;

use mcx_geofence::{Bounds, Index, Point};

use crate::{
    Map,
    line::Line,
    path::{Foot, Path, keep_one_for_each_pass},
};

/// None is used twice, so a place on a line that has since been changed is simply not found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SectionId(u64);

/// A place on a section, and a direction there. Forward is towards greater chainage.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Position {
    pub(crate) section: SectionId,
    pub(crate) chainage_m: f64,
    pub(crate) is_forward: bool,
}

impl Position {
    pub(crate) fn reversed(self) -> Self {
        Self { is_forward: !self.is_forward, ..self }
    }
}

/// A train that passes `from` may go on from `to`. Each link has a twin for the opposite direction.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Link {
    pub(crate) from: Position,
    pub(crate) to: Position,
    pub(crate) gap_m: f64,
    /// The way out of the section whose end has given rise to it.
    pub(crate) cause: Position,
}

#[derive(Debug)]
pub(crate) struct Section {
    pub(crate) line_id: Arc<str>,
    pub(crate) line: Arc<Line>,
    /// Which of the line's sections it is.
    pub(crate) number: usize,
    /// By chainage.
    pub(crate) links: Vec<Link>,
}

impl Section {
    pub(crate) fn path(&self) -> &Path {
        &self.line.paths[self.number]
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sections {
    all: Map<SectionId, Section>,
    /// Runs of edges.
    index: Index<(SectionId, usize)>,
    last_id: u64,
}

impl std::ops::Index<SectionId> for Sections {
    type Output = Section;

    fn index(&self, id: SectionId) -> &Section {
        &self.all[&id]
    }
}

impl Sections {
    pub(crate) fn has(&self, id: SectionId) -> bool {
        self.all.contains_key(&id)
    }

    pub(crate) fn insert(&mut self, section: Section) -> SectionId {
        self.last_id += 1;
        let id = SectionId(self.last_id);
        section.path().runs().for_each(|(run, bounds)| self.index.insert_box(&(id, run), bounds));
        self.all.insert(id, section);
        id
    }

    pub(crate) fn remove(&mut self, id: SectionId) {
        self.unlink(id, |_| true);
        if let Some(section) = self.all.remove(&id) {
            section.path().runs().for_each(|(run, bounds)| self.index.remove_box(&(id, run), bounds));
        }
    }

    /// Adds a link and its twin.
    pub(crate) fn link(&mut self, from: Position, to: Position) {
        let gap_m = self.point(from).distance_m(self.point(to));
        let twin = Link { from: to.reversed(), to: from.reversed(), gap_m, cause: from };
        for link in [Link { from, to, gap_m, cause: from }, twin] {
            let Some(section) = self.all.get_mut(&link.from.section) else { continue };
            let at = section.links.partition_point(|other| other.from.chainage_m < link.from.chainage_m);
            section.links.insert(at, link);
        }
    }

    /// Removes those of a section's links that pass `test`, and their twins.
    pub(crate) fn unlink(&mut self, id: SectionId, test: impl Fn(&Link) -> bool) {
        let Some(section) = self.all.get_mut(&id) else { return };
        for link in section.links.extract_if(.., |link| test(link)).collect::<Vec<_>>() {
            if let Some(other) = self.all.get_mut(&link.to.section) {
                other.links.retain(|twin| twin.cause != link.cause || twin.to.section != id);
            }
        }
    }

    /// The position that leads out of a section: at its end if `is_forward`, or else at its start.
    pub(crate) fn way_out(&self, section: SectionId, is_forward: bool) -> Position {
        let path = self[section].path();
        Position { section, chainage_m: if is_forward { path.end_m() } else { path.start_m() }, is_forward }
    }

    pub(crate) fn point(&self, at: Position) -> Point {
        self[at.section].path().point_at(at.chainage_m)
    }

    pub(crate) fn bearing(&self, at: Position) -> f64 {
        self[at.section].path().bearing_at(at.chainage_m, at.is_forward)
    }

    /// The runs that may meet `window`.
    pub(crate) fn runs_in(&self, window: Bounds) -> impl Iterator<Item = (SectionId, usize)> {
        self.index.near(window).copied()
    }

    /// Each time that a section passes within `radius_m`, with the nearest place.
    pub(crate) fn near(&self, point: Point, radius_m: f64) -> Vec<(SectionId, Foot)> {
        let mut feet = Vec::new();
        for (id, run) in self.runs_in(Bounds::of(&[point]).widened(radius_m)) {
            feet.extend(self[id].path().feet(run, point, radius_m).map(|foot| (id, foot)));
        }
        keep_one_for_each_pass(&mut feet, radius_m);
        feet
    }
}
