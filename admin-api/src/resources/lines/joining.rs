//! Makes one line of the sections that a file gives for it.

use std::collections::VecDeque;

use mcx_geofence::{Geometry, Point, angle_between};
use mcx_rail::Post;

/// Sections without kilometre points follow each other if their ends are this near.
const TOUCHING_M: f64 = 2.0;
/// Ends that are this near are one place, halfway between them.
const SAME_PLACE_M: f64 = 25.0;
/// Sections with kilometre points follow each other if their ends are this near.
const NEAR_M: f64 = 60.0;
/// Ends with the same kilometre point are joined by a straight piece of at most this length.
const LONGEST_BRIDGE_M: f64 = 1000.0;
const SAME_KM: f64 = 0.0015;

/// An unbroken piece of a line.
#[derive(Debug, Clone)]
pub(super) struct Piece {
    /// At least two.
    pub(super) points: Vec<Point>,
    pub(super) start_km: Option<f64>,
    pub(super) end_km: Option<f64>,
}

/// One feature of the file: its pieces, in order. If it has kilometre points, they are those of its two ends.
pub(super) type Section = Vec<Piece>;

impl Piece {
    fn start(&self) -> Point {
        self.points[0]
    }

    fn end(&self) -> Point {
        self.points[self.points.len() - 1]
    }

    fn reversed(mut self) -> Self {
        self.points.reverse();
        Self { points: self.points, start_km: self.end_km, end_km: self.start_km }
    }

    fn runs_past(&self, point: Point) -> bool {
        let before_end = self.points[self.points.len() - 2];
        angle_between(before_end.bearing_deg(self.end()), self.end().bearing_deg(point)) > 90.0
    }

    fn has_the_km_of(&self, before: &Self) -> bool {
        before.end_km.zip(self.start_km).is_some_and(|(end, start)| (end - start).abs() < SAME_KM)
    }
}

/// The line's geometry and its posts. A single section keeps its direction; several run by rising kilometres.
pub(super) fn join(sections: Vec<Section>) -> (Geometry, Vec<Post>) {
    let (mut parts, mut posts): (Vec<Vec<Point>>, Vec<Post>) = (Vec::new(), Vec::new());
    let mut add_post = |km: Option<f64>, at: Point| {
        let post = km.map(|km| Post { km, latitude: at.latitude, longitude: at.longitude });
        posts.extend(post.filter(|post| posts.last() != Some(post)));
    };
    let mut pieces = in_order(sections).into_iter().peekable();
    let mut goes_on = false;
    while let Some(mut piece) = pieces.next() {
        let continues_last = std::mem::take(&mut goes_on);
        if let Some(next) = pieces.peek_mut() {
            let gap_m = piece.end().distance_m(next.start());
            let has_km = piece.end_km.is_some() || next.start_km.is_some();
            let is_near = gap_m <= if has_km { NEAR_M } else { TOUCHING_M };
            // A straight piece between two that overlap would double back.
            if is_near && (gap_m <= SAME_PLACE_M || piece.runs_past(next.start())) {
                let (middle, last) = (
                    piece.end().towards(next.start().near(piece.end()), 0.5).on_map(),
                    piece.points.len() - 1,
                );
                (piece.points[last], next.points[0]) = (middle, middle);
            }
            goes_on = is_near || (next.has_the_km_of(&piece) && gap_m <= LONGEST_BRIDGE_M);
        }
        add_post(piece.start_km, piece.start());
        add_post(piece.end_km, piece.end());
        match parts.last_mut().filter(|_| continues_last) {
            Some(part) => part.extend(piece.points),
            None => parts.push(piece.points),
        }
    }
    let positions = |mut part: Vec<Point>| {
        part.dedup();
        part.into_iter().map(|point| vec![point.longitude, point.latitude]).collect()
    };
    let mut coordinates: Vec<_> = parts.into_iter().map(positions).collect();
    match coordinates.len() {
        1 => (Geometry::LineString { coordinates: coordinates.remove(0) }, posts),
        _ => (Geometry::MultiLineString { coordinates }, posts),
    }
}

/// Those with kilometre points by these, and then the others by their ends.
fn in_order(sections: Vec<Section>) -> Vec<Piece> {
    if sections.len() == 1 {
        return sections.concat();
    }
    let (mut measured, others): (Vec<Section>, Vec<Section>) =
        sections.into_iter().partition(|section| section[0].start_km.is_some());
    for section in
        measured.iter_mut().filter(|section| section[0].start_km > section[section.len() - 1].end_km)
    {
        *section = section.drain(..).rev().map(Piece::reversed).collect();
    }
    measured.sort_by(|a, b| a[0].start_km.unwrap_or_default().total_cmp(&b[0].start_km.unwrap_or_default()));
    let mut pieces = measured.concat();
    turn_those_drawn_backward(&mut pieces);
    chained(others.concat()).into_iter().for_each(|chain| splice(&mut pieces, chain));
    pieces
}

/// Puts pieces without kilometre points into the gap that they fill, or else at the end.
fn splice(pieces: &mut Vec<Piece>, chain: Vec<Piece>) {
    let is_near = |one: Point, other: Point| one.distance_m(other) <= NEAR_M;
    let backward: Vec<Piece> = chain.iter().rev().cloned().map(Piece::reversed).collect();
    for way in [&chain, &backward] {
        let (start, end) = (way[0].start(), way[way.len() - 1].end());
        let fits = |&at: &usize| {
            let (before, after) =
                (at.checked_sub(1).map(|at| pieces[at].end()), pieces.get(at).map(Piece::start));
            let is_gap = before.zip(after).is_none_or(|(before, after)| !is_near(before, after));
            is_gap
                && (before.is_some_and(|before| is_near(before, start))
                    || after.is_some_and(|after| is_near(end, after)))
        };
        if let Some(at) = (0..=pieces.len()).find(fits) {
            pieces.splice(at..at, way.iter().cloned());
            return;
        }
    }
    pieces.extend(chain);
}

/// A section may be drawn against its kilometres. Its neighbour shows that, by touching its wrong end.
fn turn_those_drawn_backward(pieces: &mut [Piece]) {
    let mut is_settled = false;
    for at in 1..pieces.len() {
        let (before, piece) = (&pieces[at - 1], &pieces[at]);
        let gap_m = |(turns_before, turns_this): (bool, bool)| {
            let end = if turns_before { before.start() } else { before.end() };
            end.distance_m(if turns_this { piece.end() } else { piece.start() })
        };
        let choices = [(false, false), (false, true), (true, false), (true, true)].into_iter();
        let mut possible =
            choices.filter(|&(turns_before, _)| piece.has_the_km_of(before) && !(turns_before && is_settled));
        let choice = possible.find(|&choice| gap_m(choice) <= NEAR_M);
        is_settled = choice.is_some();
        let (turns_before, turns_this) = choice.unwrap_or_default();
        for (at, _) in [(at - 1, turns_before), (at, turns_this)].into_iter().filter(|(_, turns)| *turns) {
            pieces[at].points.reverse();
        }
    }
}

/// The parts of one feature, which may be listed in any order. They stay as they are unless they make one chain.
pub(super) fn sorted_parts(parts: Section) -> Section {
    match &chained(parts.clone())[..] {
        [chain] => chain.clone(),
        _ => parts,
    }
}

/// Puts pieces end to end where they touch.
fn chained(pieces: Vec<Piece>) -> Vec<Vec<Piece>> {
    let (mut loose, mut ordered) = (VecDeque::from(pieces), Vec::new());
    let touches = |one: Point, other: Point| {
        (one.latitude - other.latitude).abs() < 1e-3 && one.distance_m(other) <= TOUCHING_M
    };
    while let Some(first) = loose.pop_front() {
        let mut chain = VecDeque::from([first]);
        loop {
            let (start, end) = (chain[0].start(), chain[chain.len() - 1].end());
            let fits = |piece: &Piece| {
                [start, end].iter().any(|&at| touches(at, piece.start()) || touches(at, piece.end()))
            };
            let Some(piece) = loose.iter().position(fits).and_then(|at| loose.remove(at)) else { break };
            match (touches(end, piece.start()), touches(end, piece.end()), touches(start, piece.end())) {
                (true, ..) => chain.push_back(piece),
                (_, true, _) => chain.push_back(piece.reversed()),
                (.., true) => chain.push_front(piece),
                _ => chain.push_front(piece.reversed()),
            }
        }
        ordered.push(chain.into());
    }
    ordered
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_without_kilometres_fills_the_gap_that_it_touches() {
        let section = |ends: [f64; 2], kms: Option<(f64, f64)>| {
            let (start_km, end_km) = kms.unzip();
            vec![Piece { points: ends.map(|longitude| Point::new(longitude, 0.0)).into(), start_km, end_km }]
        };
        let (geometry, posts) = join(vec![
            section([0.2, 0.1], None),
            section([0.2, 0.3], Some((22.0, 33.0))),
            section([0.0, 0.1], Some((0.0, 11.0))),
        ]);
        let coordinates = [0.0, 0.1, 0.2, 0.3].map(|longitude| vec![longitude, 0.0]).into();
        assert_eq!((geometry, posts.len()), (Geometry::LineString { coordinates }, 4));
    }
}
