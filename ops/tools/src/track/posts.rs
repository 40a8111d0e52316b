//! How far the kilometre points are from the posts that the ends of the French sections give.

use std::path::Path;

use anyhow::Result;
use mcx_geofence::Point;
use mcx_model::Line;

use super::{FRANCE, Lines, features, network_of};

/// Errors in metres, one for each post.
#[derive(Debug, Default)]
pub struct Errors {
    /// Between the post's kilometre point and the nearest that is given for its place.
    pub of_km: Vec<f64>,
    /// Between its place and the one that is given for its kilometre point.
    pub of_place: Vec<f64>,
    /// The same where the file gives that kilometre point at two places over 50 m apart, or within another section too, so that no place is right for both.
    pub of_contradicted_place: Vec<f64>,
    /// The same for every second inner post of each line, when those are left out. Jumps and the ends of gaps stay.
    pub left_out: Vec<f64>,
}

pub fn measure(lines: &Lines, geodata: &Path) -> Result<Errors> {
    let mut posts = Vec::new();
    for feature in features(&geodata.join(FRANCE))? {
        let points: Vec<[f64; 2]> =
            serde_json::from_value(feature["geometry"]["coordinates"].clone()).unwrap_or_default();
        let properties = &feature["properties"];
        let kms = properties["pkd"].as_f64().zip(properties["pkf"].as_f64()).filter(|(from, to)| from != to);
        if let ([first, .., last], Some((from, to)), Some(line)) =
            (&points[..], kms, properties["code_ligne"].as_str())
        {
            posts.extend(
                [(from, first), (to, last)].map(|(km, &[x, y])| (line.to_owned(), km, Point::new(x, y))),
            );
        }
    }
    let (network, mut errors) = (network_of(lines)?, Errors::default());
    for (id, km, point) in &posts {
        // At a jump, the kilometre point of one side is that of a step to that side.
        let steps = [0.0, 90.0, 180.0, 270.0].map(|bearing| point.moved(bearing, 2.0));
        let near = steps
            .into_iter()
            .flat_map(|step| network.near(step, 100.0))
            .filter(|(place, _)| *place.line == **id);
        errors.of_km.push(
            near.map(|(place, _)| ((place.km - km).abs() * 1000.0).round()).fold(f64::INFINITY, f64::min),
        );
        let located = network.line(id).and_then(|line| line.locate(*km).ok());
        let error_m = located.map_or(f64::INFINITY, |(found, _)| found.distance_m(*point));
        let contradicts = |(other, its_km, place): &(String, f64, Point)| {
            other == id && its_km == km && place.distance_m(*point) > 50.0
        };
        let overlaps =
            |ends: &[(String, f64, Point)]| ends[0].0 == *id && (ends[0].1 - km) * (ends[1].1 - km) < 0.0;
        if posts.iter().any(contradicts) || posts.chunks(2).any(overlaps) {
            &mut errors.of_contradicted_place
        } else {
            &mut errors.of_place
        }
        .push(error_m);
    }
    for line in lines.values() {
        errors.left_out.extend(with_posts_left_out(line)?);
    }
    Ok(errors)
}

fn with_posts_left_out(line: &Line) -> Result<Vec<f64>> {
    let posts = line.posts.clone().unwrap_or_default();
    let place = |at: usize| Point::new(posts[at].longitude, posts[at].latitude);
    let whole = line.measure()?.line;
    let is_plain = |at: usize, other: usize| {
        let middle = (posts[at].km + posts[other].km) / 2.0;
        posts[at].km != posts[other].km && place(at) != place(other) && whole.locate(middle).is_ok()
    };
    let is_left_out =
        |at: &usize| at % 2 == 1 && at + 1 < posts.len() && is_plain(*at, at - 1) && is_plain(*at, at + 1);
    let kept = (0..posts.len()).filter(|at| !is_left_out(at)).map(|at| posts[at]).collect();
    let thinned = Line { posts: Some(kept), ..line.clone() }.measure()?.line;
    let error = |at: usize| {
        thinned.locate(posts[at].km).map_or(f64::INFINITY, |(found, _)| found.distance_m(place(at)))
    };
    Ok((0..posts.len()).filter(is_left_out).map(error).collect())
}
