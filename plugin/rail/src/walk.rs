//! All the ways that a train can take without reversing, nearest junction first (Dijkstra's search).

use std::{cmp::Reverse, collections::BTreeSet, collections::BinaryHeap};

use crate::{
    junctions::LONGEST_GAP_M,
    sections::{Link, Position, SectionId, Sections},
};

/// A piece of one section, with no junction to take within it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Leg {
    pub(crate) from: Position,
    /// The chainage at which it ends.
    pub(crate) to_m: f64,
    /// How far the train has come when it starts.
    pub(crate) after_m: f64,
    /// Nothing is known of the track beyond it.
    pub(crate) is_open_end: bool,
}

impl Leg {
    pub(crate) fn length_m(&self) -> f64 {
        (self.to_m - self.from.chainage_m).abs()
    }

    /// How far the train has come at a place, if that is on this leg.
    pub(crate) fn distance_to(&self, section: SectionId, chainage_m: f64) -> Option<f64> {
        let (low, high) = (self.from.chainage_m.min(self.to_m), self.from.chainage_m.max(self.to_m));
        let is_on_it = section == self.from.section && (low..=high).contains(&chainage_m);
        is_on_it.then(|| self.after_m + (chainage_m - self.from.chainage_m).abs())
    }
}

/// A link that the search has reached. Distances are never negative, so their bits sort as they do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reached {
    distance_bits: u64,
    section: SectionId,
    link: usize,
}

struct Search<'a> {
    sections: &'a Sections,
    limit_m: f64,
    legs: Vec<Leg>,
    reached: BinaryHeap<Reverse<Reached>>,
}

/// The legs within `limit_m` of any of the `starts`. They may overlap; the least distance to a place is the true one.
pub(crate) fn walk(
    sections: &Sections,
    starts: impl IntoIterator<Item = Position>,
    limit_m: f64,
) -> Vec<Leg> {
    let mut search = Search { sections, limit_m, legs: Vec::new(), reached: BinaryHeap::new() };
    starts.into_iter().for_each(|start| search.enter(start, 0.0));
    let mut taken = BTreeSet::new();
    while let Some(Reverse(Reached { distance_bits, section, link })) = search.reached.pop() {
        if !taken.insert((section, link)) {
            continue;
        }
        let (distance_m, Link { from, to, gap_m, .. }) =
            (f64::from_bits(distance_bits), sections[section].links[link]);
        search.enter(to, distance_m + gap_m);
        search.run_on(from, distance_m, if from.is_forward { link + 1 } else { link });
    }
    search.legs
}

impl Search<'_> {
    fn enter(&mut self, at: Position, after_m: f64) {
        let is_before = |link: &Link| match at.is_forward {
            true => link.from.chainage_m < at.chainage_m,
            false => link.from.chainage_m <= at.chainage_m,
        };
        self.run_on(at, after_m, self.sections[at.section].links.partition_point(is_before));
    }

    /// Goes on to the next link. Those of the section from `split` on lie forward of `from`, and the rest backward.
    fn run_on(&mut self, from: Position, after_m: f64, split: usize) {
        let left_m = self.limit_m - after_m;
        if left_m < 0.0 {
            return;
        }
        let links = &self.sections[from.section].links;
        let can_take = |&at: &usize| links[at].from.is_forward == from.is_forward;
        let next =
            if from.is_forward { (split..links.len()).find(can_take) } else { (0..split).rfind(can_take) };
        let end_m = self.sections.way_out(from.section, from.is_forward).chainage_m;
        let to_m = next.map_or(end_m, |at| links[at].from.chainage_m);
        let length_m = (to_m - from.chainage_m).abs();
        if length_m > left_m {
            let to_m = from.chainage_m + left_m.copysign(to_m - from.chainage_m);
            return self.legs.push(Leg { from, to_m, after_m, is_open_end: false });
        }
        let leaves_at_end = |link: &Link| {
            link.from.is_forward == from.is_forward && (link.from.chainage_m - end_m).abs() <= LONGEST_GAP_M
        };
        let is_open_end = next.is_none() && !links.iter().any(leaves_at_end);
        self.legs.push(Leg { from, to_m, after_m, is_open_end });
        if let Some(link) = next {
            let distance_bits = (after_m + length_m).to_bits();
            self.reached.push(Reverse(Reached { distance_bits, section: from.section, link }));
        }
    }
}
