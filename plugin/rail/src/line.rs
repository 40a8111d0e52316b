//! One line: its sections and its kilometre points.

use mcx_geofence::{Bounds, Geometry, Index, MAX_VERTICES, Point};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    kilometres::{Interval, Kilometres, Mark, SAME_PLACE_M},
    path::{Foot, Path, keep_one_for_each_pass},
};

const MAX_POSTS: usize = 20_000;
const MAX_PARTS: usize = 1000;
const MAX_KM: f64 = 1e6;
/// A post that is further from its line is a mistake.
const POST_OFFSET_M: f64 = 500.0;
/// Two posts look wrong if their kilometres differ from the measured distance by this share and this much.
const DOUBTFUL_SHARE: f64 = 0.25;
const DOUBTFUL_M: f64 = 200.0;

/// A place whose kilometre point is known. Two at one place are a jump.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Post {
    #[schema(minimum = -1000000, maximum = 1000000)]
    pub km: f64,
    #[schema(minimum = -90, maximum = 90)]
    pub latitude: f64,
    #[schema(minimum = -180, maximum = 180)]
    pub longitude: f64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InvalidLine {
    pub field: String,
    pub reason: String,
}

fn invalid(field: impl Into<String>, reason: impl ToString) -> InvalidLine {
    InvalidLine { field: field.into(), reason: reason.to_string() }
}

#[derive(Debug)]
pub struct Line {
    /// The chainage runs on across the gap between two of them.
    pub(crate) paths: Vec<Path>,
    pub(crate) kilometres: Kilometres,
}

impl Line {
    /// Without posts, the kilometres are spread evenly from `start_km` to `end_km`.
    pub fn new(
        geometry: &Geometry,
        start_km: f64,
        end_km: Option<f64>,
        posts: &[Post],
    ) -> Result<Self, InvalidLine> {
        let paths = paths(geometry)?;
        let length_m = paths[paths.len() - 1].end_m();
        if start_km.abs() > MAX_KM {
            return Err(invalid("start_km", "must be -1000000 to 1000000"));
        }
        if end_km.is_some_and(|end_km| end_km == start_km || end_km.abs() > 2.0 * MAX_KM) {
            return Err(invalid("end_km", "must differ from start_km, within 2000000"));
        }
        let mut marks = place_posts(&paths, posts)?;
        // A `start_km` of 0 with no `end_km` is what a line has whose sender gave neither.
        let is_start_given = marks.is_empty() || start_km != 0.0 || end_km.is_some();
        if is_start_given && marks.first().is_none_or(|first| first.chainage_m > SAME_PLACE_M) {
            marks.insert(0, Mark { chainage_m: 0.0, km: start_km });
        }
        let has_post_at_end =
            !posts.is_empty() && marks[marks.len() - 1].chainage_m > length_m - SAME_PLACE_M;
        marks.extend(end_km.filter(|_| !has_post_at_end).map(|km| Mark { chainage_m: length_m, km }));
        Ok(Self { paths, kilometres: Kilometres::new(marks, length_m) })
    }

    /// Where two posts are much nearer together or further apart than their kilometres say, or count the other way.
    pub fn doubts(&self) -> Vec<String> {
        let intervals = || self.kilometres.intervals().filter(|interval| self.is_unbroken(*interval));
        let sign = intervals().map(|Interval(a, b)| b.km - a.km).sum::<f64>().signum();
        let doubt = |Interval(a, b)| {
            let measured_m = b.chainage_m - a.chainage_m;
            let error_m = ((b.km - a.km) * 1000.0 * sign - measured_m).abs();
            let is_doubtful = error_m > DOUBTFUL_M.max(DOUBTFUL_SHARE * measured_m);
            is_doubtful
                .then(|| format!("from km {:.3} to km {:.3} the line measures {measured_m:.0} m", a.km, b.km))
        };
        intervals().filter_map(doubt).collect()
    }

    fn is_unbroken(&self, Interval(a, b): Interval) -> bool {
        self.path_at(a.chainage_m).is_some_and(|path| b.chainage_m <= path.end_m())
    }

    /// `None` in a gap.
    fn path_at(&self, chainage_m: f64) -> Option<&Path> {
        let slack = SAME_PLACE_M / 2.0;
        let path = self.paths.get(self.paths.partition_point(|path| path.end_m() + slack < chainage_m))?;
        (path.start_m() - slack <= chainage_m).then_some(path)
    }

    /// The place of a kilometre point, and the bearing in which the kilometres grow there. Of one that
    /// occurs twice, this is the first. The error completes "line 830000 …".
    pub fn locate(&self, km: f64) -> Result<(Point, f64), String> {
        self.check_covers(km)?;
        let on_track = |chainage_m: f64| {
            let (path, is_forward) = (self.path_at(chainage_m)?, self.kilometres.rise_at(chainage_m));
            Some((path.point_at(chainage_m), path.bearing_at(chainage_m, is_forward)))
        };
        let found = self.kilometres.chainages_of(km).into_iter().find_map(on_track);
        found.ok_or_else(|| {
            format!("has no km {km}: it lies in a jump of the kilometres, or a gap in the line")
        })
    }

    /// The error completes "line 830000 …".
    pub fn check_covers(&self, km: f64) -> Result<(), String> {
        let (low, high) = self.kilometres.range();
        let to_the_metre = |km: f64| (km * 1000.0).round() / 1000.0;
        if self.kilometres.covers(km) {
            Ok(())
        } else {
            Err(format!("runs from km {} to km {high:.3}", to_the_metre(low)))
        }
    }

    /// All of the line between two kilometre points, running from the first to the second, if there is any.
    pub fn stretch(&self, from_km: f64, to_km: f64) -> Option<Geometry> {
        let mut parts = Vec::new();
        for (from_m, to_m) in self.kilometres.spans(from_km, to_km) {
            let first = parts.len();
            for path in &self.paths {
                let [from_m, to_m] =
                    [from_m, to_m].map(|chainage_m| chainage_m.clamp(path.start_m(), path.end_m()));
                if from_m != to_m {
                    let points = path.between(from_m, to_m).into_iter();
                    parts.push(points.map(|(point, _)| vec![point.longitude, point.latitude]).collect());
                }
            }
            if from_m > to_m {
                parts[first..].reverse();
            }
        }
        match parts.len() {
            0 | 1 => parts.pop().map(|coordinates| Geometry::LineString { coordinates }),
            _ => Some(Geometry::MultiLineString { coordinates: parts }),
        }
    }
}

fn paths(geometry: &Geometry) -> Result<Vec<Path>, InvalidLine> {
    let parts = match geometry {
        Geometry::LineString { coordinates } => std::slice::from_ref(coordinates),
        Geometry::MultiLineString { coordinates } if !coordinates.is_empty() => coordinates,
        _ => {
            return Err(invalid(
                "geometry",
                "it is not a LineString, nor a MultiLineString with coordinates",
            ));
        }
    };
    if parts.len() > MAX_PARTS {
        return Err(invalid("geometry", format!("it has {} parts; the limit is {MAX_PARTS}", parts.len())));
    }
    let vertices: usize = parts.iter().map(Vec::len).sum();
    if vertices > MAX_VERTICES {
        return Err(invalid("geometry", format!("it has {vertices} vertices; the limit is {MAX_VERTICES}")));
    }
    let mut paths: Vec<Path> = Vec::new();
    for part in parts {
        let part = Geometry::LineString { coordinates: part.clone() };
        let vertices = part.chainage().map_err(|why| invalid("geometry", why))?;
        let after_gap = |last: &Path| {
            last.end_m() + last.point_at(last.end_m()).distance_m(vertices[0].0).max(2.0 * SAME_PLACE_M)
        };
        let start_m = paths.last().map_or(0.0, after_gap);
        let path = Path::new(vertices, start_m);
        if path.end_m() <= start_m {
            return Err(invalid("geometry", "the line has no length"));
        }
        paths.push(path);
    }
    Ok(paths)
}

/// The marks of the posts, by chainage. The order of the list decides only between posts at one place.
fn place_posts(paths: &[Path], posts: &[Post]) -> Result<Vec<Mark>, InvalidLine> {
    if posts.len() > MAX_POSTS {
        return Err(invalid("posts", format!("there are {}; the limit is {MAX_POSTS}", posts.len())));
    }
    if posts.is_empty() {
        return Ok(Vec::new());
    }
    let mut index = Index::default();
    for (at, path) in paths.iter().enumerate() {
        path.runs().for_each(|(run, bounds)| index.insert_box(&(at, run), bounds));
    }
    let mut marks: Vec<Mark> = Vec::new();
    for (number, post) in posts.iter().enumerate() {
        let field = format!("posts[{number}]");
        if post.km.abs() > MAX_KM || post.latitude.abs() > 90.0 || post.longitude.abs() > 180.0 {
            return Err(invalid(
                field,
                "needs a km within 1000000, a latitude within 90 and a longitude within 180",
            ));
        }
        let point = Point::new(post.longitude, post.latitude);
        let passes = [POST_OFFSET_M / 50.0, POST_OFFSET_M].into_iter().find_map(|radius_m| {
            let mut feet = Vec::new();
            for &(at, run) in index.near(Bounds::of(&[point]).widened(radius_m)) {
                feet.extend(paths[at].feet(run, point, radius_m).map(|foot| (at, foot)));
            }
            keep_one_for_each_pass(&mut feet, radius_m);
            (!feet.is_empty()).then_some(feet)
        });
        let too_far =
            || invalid(field, format!("km {} is more than {POST_OFFSET_M} m from the line", post.km));
        let chainage_m = choose_pass(&passes.ok_or_else(too_far)?, marks.last());
        marks.push(Mark { chainage_m, km: post.km });
    }
    if marks[0].chainage_m > marks[marks.len() - 1].chainage_m {
        marks.reverse();
    }
    marks.sort_by(|a, b| a.chainage_m.total_cmp(&b.chainage_m));
    Ok(marks)
}

/// Where the line passes a post twice, as a ring does its ends, the post is on the first pass after the post before it.
fn choose_pass(passes: &[(usize, Foot)], before: Option<&Mark>) -> f64 {
    let least_m = passes.iter().map(|(_, foot)| foot.offset_m).fold(f64::MAX, f64::min);
    let nearest = passes.iter().filter(|(_, foot)| foot.offset_m <= least_m + SAME_PLACE_M);
    let nearest: Vec<f64> = nearest.map(|(_, foot)| foot.chainage_m).collect();
    let Some(before_m) = before.map(|mark| mark.chainage_m) else { return nearest[0] };
    let later = nearest.iter().find(|&&chainage_m| chainage_m > before_m + SAME_PLACE_M);
    let is_at_one_place = nearest.iter().any(|chainage_m| (chainage_m - before_m).abs() <= SAME_PLACE_M);
    later.copied().unwrap_or(if is_at_one_place { before_m } else { nearest[0] })
}
