//! Repairs the rings of polygons, and names the faults that have no sure repair.

use geo::{Line, LineIntersection, line_intersection::line_intersection};
use rstar::{
    AABB, RTree,
    primitives::{GeomWithData, Rectangle},
};

use crate::{
    Geometry, Point, Position,
    geometry::{self, MAX_VERTICES},
    point::short_way,
    polygon::Polygon,
};

type Rings = Vec<Vec<Position>>;
/// A box, with the number of the ring or edge that it is around.
type Boxed = GeomWithData<Rectangle<[f64; 2]>, usize>;

/// A hole may touch its outer ring, so it is judged by the middles of this many of its edges.
const SAMPLES: usize = 9;
/// A check is given up after this many comparisons for each ring or edge. Real shapes need a few.
const MOST_COMPARISONS: usize = 200;
const UNCHECKED: &str = "its rings are too entangled to be checked";

impl Geometry {
    /// Joins the ends of each ring that is open, and says whether there was one.
    pub fn close_rings(&mut self) -> bool {
        let close = |ring: &mut Vec<Position>| {
            let place = |position: &Position| position.first_chunk::<2>().copied();
            let is_open = ring.len() > 2 && ring.first().and_then(place) != ring.last().and_then(place);
            ring.extend(is_open.then(|| ring[0].clone()));
            is_open
        };
        let closed = match self {
            Self::Polygon { coordinates } => coordinates.iter_mut().map(close).filter(|was| *was).count(),
            Self::MultiPolygon { coordinates } => {
                coordinates.iter_mut().flatten().map(close).filter(|was| *was).count()
            }
            Self::GeometryCollection { geometries } => {
                geometries.iter_mut().map(Self::close_rings).filter(|was| *was).count()
            }
            _ => 0,
        };
        closed > 0
    }

    /// Sorts the rings by what contains what, and says what it has changed and where rings cross.
    /// A polygon that is not valid at all is left as it is.
    pub fn repair_rings(&mut self) -> Vec<String> {
        let mut notes = Vec::new();
        match self {
            Self::Polygon { coordinates } => {
                let mut polygons = repair(std::mem::take(coordinates), &mut notes);
                *self = match polygons.len() {
                    1 => Self::Polygon { coordinates: polygons.remove(0) },
                    _ => Self::MultiPolygon { coordinates: polygons },
                };
            }
            Self::MultiPolygon { coordinates } => {
                *coordinates = coordinates.drain(..).flat_map(|rings| repair(rings, &mut notes)).collect();
            }
            Self::GeometryCollection { geometries } => {
                notes.extend(geometries.iter_mut().flat_map(Self::repair_rings))
            }
            _ => {}
        }
        notes
    }
}

fn place(point: Point) -> String {
    format!("latitude {:.6}, longitude {:.6}", point.latitude, short_way(point.longitude))
}

/// Gives the polygons that the rings of one really are.
fn repair(given: Rings, notes: &mut Vec<String>) -> Vec<Rings> {
    let is_too_large = given.iter().map(Vec::len).sum::<usize>() > MAX_VERTICES;
    let Some(mut rings) = geometry::polygon(&given).ok().filter(|_| !is_too_large) else {
        return vec![given];
    };
    rings.iter_mut().for_each(Vec::dedup);
    match crossing(&rings) {
        Ok(None) => {}
        Ok(Some(point)) => notes.push(format!(
            "its outline crosses or touches itself at {}; whatever it encloses twice counts as outside",
            place(point)
        )),
        Err(Entangled) => notes.push(UNCHECKED.into()),
    }
    let Ok(outers) = outer_rings(&rings) else {
        notes.push(UNCHECKED.into());
        return vec![given];
    };
    if outers[0] != 0 {
        notes.push(format!("its first ring is a hole in ring {}, so the rings were sorted", outers[0] + 1));
    }
    let mut polygons: Vec<Rings> = vec![Vec::new(); given.len()];
    for (index, ring) in given.into_iter().enumerate() {
        let polygon = &mut polygons[outers[index]];
        polygon.insert(if outers[index] == index { 0 } else { polygon.len() }, ring);
        if outers[index] == index && index != outers[0] {
            notes.push(format!(
                "ring {} at {} is no hole in the polygon, so it became a part of its own",
                index + 1,
                place(rings[index][0])
            ));
        }
    }
    polygons.retain(|rings| !rings.is_empty());
    polygons
}

struct Entangled;

/// Counts down the comparisons that a check may make.
struct Budget(usize);

impl Budget {
    fn of(items: usize) -> Self {
        Self(items * MOST_COMPARISONS)
    }

    fn spend(&mut self) -> Result<(), Entangled> {
        self.0 = self.0.checked_sub(1).ok_or(Entangled)?;
        Ok(())
    }
}

fn index_of(boxes: impl Iterator<Item = AABB<[f64; 2]>>) -> RTree<Boxed> {
    RTree::bulk_load(
        boxes.enumerate().map(|(number, around)| Boxed::new(Rectangle::from_aabb(around), number)).collect(),
    )
}

/// For each ring, the number of the outer ring that it is a hole in, or else its own.
fn outer_rings(rings: &[Vec<Point>]) -> Result<Vec<usize>, Entangled> {
    let mut outers: Vec<usize> = (0..rings.len()).collect();
    if rings.len() == 1 {
        return Ok(outers);
    }
    let sizes: Vec<f64> = rings.iter().map(|ring| size(ring)).collect();
    let mut largest_first = outers.clone();
    largest_first.sort_by(|a, b| sizes[*b].total_cmp(&sizes[*a]));
    let insides: Vec<Polygon> =
        rings.iter().map(|ring| Polygon::new(ring, std::slice::from_ref(&(0..ring.len())))).collect();
    let (index, mut budget) =
        (index_of(insides.iter().map(|inside| inside.bounds.envelope())), Budget::of(rings.len()));
    for number in largest_first {
        let middles = || {
            let edges = rings[number].windows(2).step_by(rings[number].len().div_ceil(SAMPLES));
            edges.map(|edge| edge[0].towards(edge[1], 0.5))
        };
        let mut smallest_around: Option<usize> = None;
        for other in
            index.locate_in_envelope_intersecting(insides[number].bounds.envelope()).map(|found| found.data)
        {
            budget.spend()?;
            let is_between =
                sizes[other] > sizes[number] && smallest_around.is_none_or(|best| sizes[other] < sizes[best]);
            if is_between
                && 2 * middles().filter(|middle| insides[other].contains(&rings[other], *middle)).count()
                    > middles().count()
            {
                smallest_around = Some(other);
            }
        }
        // A ring within a hole is an island.
        if let Some(around) = smallest_around.filter(|around| outers[*around] == *around) {
            outers[number] = around;
        }
    }
    Ok(outers)
}

/// Twice its area, in square degrees.
fn size(ring: &[Point]) -> f64 {
    let from_first = |point: Point| (point.longitude - ring[0].longitude, point.latitude - ring[0].latitude);
    let triangles = ring.windows(2).map(|edge| (from_first(edge[0]), from_first(edge[1])));
    triangles.map(|((ax, ay), (bx, by))| ax * by - ay * bx).sum::<f64>().abs()
}

struct Edge {
    ring: usize,
    line: Line,
}

/// A place where two rings cross, or one meets itself. Rings may touch each other.
fn crossing(rings: &[Vec<Point>]) -> Result<Option<Point>, Entangled> {
    let mut edges = Vec::new();
    for (ring, points) in rings.iter().enumerate() {
        let line = |ends: &[Point]| {
            Line::new((ends[0].longitude, ends[0].latitude), (ends[1].longitude, ends[1].latitude))
        };
        edges.extend(points.windows(2).map(|ends| Edge { ring, line: line(ends) }));
    }
    let around = |edge: &Edge| AABB::from_corners(edge.line.start.into(), edge.line.end.into());
    let (index, mut budget) = (index_of(edges.iter().map(around)), Budget::of(edges.len()));
    for (number, edge) in edges.iter().enumerate() {
        for later in index
            .locate_in_envelope_intersecting(around(edge))
            .map(|found| found.data)
            .filter(|other| *other > number)
        {
            budget.spend()?;
            let is_same_ring = edges[later].ring == edge.ring;
            // A ring's last edge leads to its first.
            if is_same_ring && [1, rings[edge.ring].len() - 2].contains(&(later - number)) {
                continue;
            }
            match line_intersection(edge.line, edges[later].line) {
                Some(LineIntersection::SinglePoint { intersection: at, is_proper })
                    if is_proper || is_same_ring =>
                {
                    return Ok(Some(Point::new(at.x, at.y)));
                }
                Some(LineIntersection::Collinear { intersection }) if is_same_ring => {
                    return Ok(Some(Point::new(intersection.start.x, intersection.start.y)));
                }
                _ => {}
            }
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Shape;

    fn square(west: f64, side: f64) -> Vec<Position> {
        [(0., 0.), (1., 0.), (1., 1.), (0., 1.), (0., 0.)]
            .map(|(x, y)| vec![short_way(west + x * side), (y - 0.5) * side])
            .into()
    }

    fn repaired(rings: &[&Vec<Position>]) -> (Geometry, Vec<String>) {
        let mut geometry =
            Geometry::Polygon { coordinates: rings.iter().map(|ring| (*ring).clone()).collect() };
        let notes = geometry.repair_rings();
        (geometry, notes)
    }

    #[test]
    fn rings_are_sorted_by_what_contains_what_on_either_side_of_the_antimeridian() {
        for west in [0.0, 175.5] {
            let [outer, hole, island, far] =
                [(0., 9.), (2., 5.), (4., 1.), (20., 1.)].map(|(x, side)| square(west + x, side));
            let sound = Geometry::Polygon { coordinates: vec![outer.clone(), hole.clone()] };
            assert_eq!(repaired(&[&outer, &hole]), (sound.clone(), vec![]));
            assert_eq!(repaired(&[&hole, &outer]).0, sound);
            let (geometry, notes) = repaired(&[&outer, &island, &far, &hole]);
            assert_eq!(
                geometry,
                Geometry::MultiPolygon { coordinates: vec![vec![outer, hole], vec![island], vec![far]] }
            );
            assert!(notes.len() == 2 && notes[1].starts_with("ring 3 at latitude -0.5"), "{notes:?}");
        }
    }

    #[test]
    fn a_ring_that_is_given_twice_does_not_cancel_itself() {
        let (geometry, notes) = repaired(&[&square(0., 2.), &square(0., 2.)]);
        assert!(Shape::new(&geometry, 0.0).unwrap().contains(Point::new(1.0, 0.0)) && notes.len() == 1);
    }

    #[test]
    fn a_hole_that_was_stored_first_is_still_a_hole() {
        let shape = Shape::new(&Geometry::Polygon { coordinates: vec![square(2., 5.), square(0., 9.)] }, 0.0)
            .unwrap();
        assert_eq!([1.0, 4.0].map(|x| shape.contains(Point::new(x, 0.0))), [true, false]);
    }

    #[test]
    fn a_crossing_is_named_but_a_hole_may_touch() {
        let path = |points: &[(f64, f64)]| points.iter().map(|&(x, y)| vec![x, y]).collect::<Vec<_>>();
        let bow = path(&[(0., 0.), (2., 2.), (2., 0.), (2., 0.), (0., 2.), (0., 0.)]);
        assert!(repaired(&[&bow]).1[0].contains("at latitude 1.000000, longitude 1.000000"));
        assert!(repaired(&[&square(0., 4.), &square(3., 1.5)]).1[0].contains("longitude 4.000000"));
        let touching = path(&[(0., 0.), (1., 1.), (1., -1.), (0., 0.)]);
        assert_eq!(repaired(&[&square(0., 4.), &touching]).1, [""; 0]);
    }
}
