//! The crate as a whole, on made-up lines. Places are metres east and north of 50° N, 4° E.

use chrono::TimeDelta;
use fastrand::Rng;
use mcx_geofence::{Bounds, Geometry, Point, Rails, Shape, Ways};
use mcx_wire::{Time, location::Fix};

use crate::{Connection, End, Line, Match, Network, Observation, Post, Train};

type Place = (f64, f64);

fn at((east, north): Place) -> Point {
    Point::new(4.0 + east / 71_695.8, 50.0 + north / 111_229.0)
}

fn positions(places: &[Place]) -> Vec<Vec<f64>> {
    places.iter().map(|&place| vec![at(place).longitude, at(place).latitude]).collect()
}

fn through(places: &[Place]) -> Geometry {
    Geometry::LineString { coordinates: positions(places) }
}

fn posts(marks: &[(f64, Place)]) -> Vec<Post> {
    marks
        .iter()
        .map(|&(km, place)| Post { km, latitude: at(place).latitude, longitude: at(place).longitude })
        .collect()
}

fn line(places: &[Place]) -> Line {
    Line::new(&through(places), 0.0, None, &[]).unwrap()
}

fn network(lines: &[(&str, &[Place])]) -> Network {
    let mut network = Network::default();
    lines.iter().for_each(|(id, places)| network.insert(id, line(places), None));
    network
}

#[track_caller]
fn assert_at(line: &Line, km: f64, place: Place) {
    let (found, _) = line.locate(km).unwrap();
    assert!(found.distance_m(at(place)) < 1.0, "km {km} is {} m from {place:?}", found.distance_m(at(place)));
}

/// The metres east at which each part of a stretch starts and ends.
fn extent(stretch: Option<Geometry>) -> Vec<[i32; 2]> {
    let parts = match stretch.unwrap() {
        Geometry::LineString { coordinates } => vec![coordinates],
        Geometry::MultiLineString { coordinates } => coordinates,
        other => panic!("{other:?}"),
    };
    let east = |position: &Vec<f64>| ((position[0] - 4.0) * 71_695.8).round() as i32;
    parts.iter().map(|part| [east(&part[0]), east(&part[part.len() - 1])]).collect()
}

const EASTWARD: &[Place] = &[(0.0, 0.0), (4000.0, 0.0)];

#[test]
fn kilometres_jump_at_two_posts_in_one_place_whichever_way_they_are_listed() {
    let mut marks =
        posts(&[(9.0, (1000.0, 8.0)), (10.0, (2000.0, 0.0)), (12.0, (2000.0, 0.0)), (13.0, (3100.0, 0.0))]);
    for _ in 0..2 {
        let line = Line::new(&through(EASTWARD), 0.0, None, &marks).unwrap();
        for (km, east) in [(8.5, 500.0), (10.0, 2000.0), (12.5, 2550.0), (13.5, 3600.0)] {
            assert_at(&line, km, (east, 0.0));
        }
        assert!(
            line.locate(11.0).unwrap_err().contains("jump")
                && line.locate(14.0).unwrap_err().contains("km 8 to km 13.900")
        );
        assert_eq!(
            [extent(line.stretch(9.5, 12.5)), extent(line.stretch(11.0, 9.5))],
            [[[1500, 2550]], [[2000, 1500]]]
        );
        assert_eq!((line.stretch(10.5, 11.5), line.doubts()), (None, Vec::new()));
        marks.reverse();
    }
}

#[test]
fn a_stretch_takes_in_every_place_that_has_its_kilometres_and_leaves_out_gaps() {
    let repeated =
        posts(&[(0.0, (0.0, 0.0)), (2.0, (2000.0, 0.0)), (1.0, (2000.0, 0.0)), (3.0, (4000.0, 0.0))]);
    let line = Line::new(&through(EASTWARD), 0.0, None, &repeated).unwrap();
    assert_eq!(extent(line.stretch(1.2, 1.4)), [[1200, 1400], [2200, 2400]]);
    assert_at(&line, 1.2, (1200.0, 0.0));

    let parts = vec![positions(&[(0.0, 0.0), (1000.0, 0.0)]), positions(&[(3000.0, 0.0), (4000.0, 0.0)])];
    let line = Line::new(&Geometry::MultiLineString { coordinates: parts }, 4.0, Some(0.0), &[]).unwrap();
    assert_eq!(extent(line.stretch(0.5, 3.5)), [[3500, 3000], [1000, 500]]);
    assert!(line.locate(2.0).unwrap_err().contains("gap"));
}

#[test]
fn a_ring_has_a_post_at_each_end_and_wrong_posts_are_named() {
    let ring = through(&[(0.0, 0.0), (1000.0, 0.0), (1000.0, 1000.0), (0.0, 1000.0), (0.0, 0.0)]);
    assert_at(
        &Line::new(&ring, 0.0, None, &posts(&[(0.0, (0.0, 0.0)), (4.0, (0.0, 0.0))])).unwrap(),
        3.5,
        (0.0, 500.0),
    );
    let with = |marks: &[(f64, Place)]| Line::new(&through(EASTWARD), 0.0, None, &posts(marks));
    assert_eq!(with(&[(1.0, (1000.0, 0.0)), (2.0, (2000.0, 600.0))]).unwrap_err().field, "posts[1]");
    assert_eq!(
        with(&[(1.0, (1000.0, 0.0)), (20.0, (2000.0, 0.0))]).unwrap().doubts(),
        ["from km 1.000 to km 20.000 the line measures 1000 m"]
    );
}

#[test]
fn marks_are_the_round_kilometre_points_in_the_window() {
    let network = network(&[("l", EASTWARD)]);
    let window = Bounds::of(&[at((500.0, -10.0)), at((3500.0, 10.0))]);
    let kms =
        |step_km| Some(network.marks(window, step_km, 10)?.iter().map(|mark| mark.km).collect::<Vec<_>>());
    assert_eq!((kms(1.0), kms(0.1)), (Some(vec![1.0, 2.0, 3.0]), None));
}

#[test]
fn a_line_across_the_antimeridian_is_one_line() {
    let mut network = Network::default();
    let geometry = Geometry::LineString { coordinates: vec![vec![179.99, -16.0], vec![-179.99, -16.0]] };
    network.insert("l", Line::new(&geometry, 0.0, Some(2.0), &[]).unwrap(), None);
    assert_eq!(network.near(Point::new(-179.995, -16.0001), 50.0)[0].0.km, 1.5);
    assert!((network.line("l").unwrap().locate(1.5).unwrap().0.longitude + 179.995).abs() < 1e-9);
}

fn moment(seconds: f64) -> Time {
    Time::UNIX_EPOCH + TimeDelta::milliseconds((seconds * 1000.0) as i64)
}

/// The match after dated fixes that have neither speed nor heading, one every `period_s`.
fn ride(network: &Network, period_s: f64, places: impl IntoIterator<Item = Place>) -> Option<Match> {
    let observe = |matched, (count, place): (u32, Place)| {
        let (Point { longitude, latitude }, received) = (at(place), moment(f64::from(count) * period_s));
        let fix = Fix { latitude, longitude, time: Some(received), ..Fix::default() };
        Match::after(matched, network, Observation::bare(fix, received))
    };
    (0..).zip(places).fold(None, observe)
}

fn heading_for(network: &Network, from: Point, heading_deg: f64) -> Option<Match> {
    let Point { longitude, latitude } = from;
    let fix = Fix {
        latitude,
        longitude,
        speed_kmh: Some(100.0),
        heading_deg: Some(heading_deg as f32),
        ..Fix::default()
    };
    Match::after(None, network, Observation::stored(fix, moment(0.0)))
}

/// The way to within 5 m of a place.
fn way_m(network: &Network, matched: &Option<Match>, to: Point, limit_m: f64) -> Option<f64> {
    let train = Train::new(network, matched.as_ref().unwrap()).unwrap();
    train.distance_to(&Shape::around([to], 5.0).unwrap(), Ways::Ahead, limit_m, &|_, _| true)
}

const BRANCH: &[Place] = &[(2000.0, 0.0), (2400.0, 300.0), (2400.0, 2000.0)];

#[test]
fn a_train_takes_a_facing_junction_but_reverses_at_none_and_leaves_by_no_bridge() {
    let network =
        network(&[("main", EASTWARD), ("branch", BRANCH), ("bridge", &[(1000.0, -500.0), (1000.0, 500.0)])]);
    let reaches = |from, heading_deg, to| {
        way_m(&network, &heading_for(&network, at(from), heading_deg), at(to), 9000.0).map(f64::round)
    };
    assert_eq!(reaches((500.0, 0.0), 90.0, (2400.0, 1005.0)), Some(2700.0));
    assert_eq!(reaches((2400.0, 1000.0), 180.0, (1495.0, 0.0)), Some(1700.0));
    assert_eq!(reaches((3000.0, 0.0), 270.0, (2400.0, 1000.0)), None);
    assert_eq!(reaches((2400.0, 1000.0), 180.0, (3000.0, 0.0)), None);
    assert_eq!(reaches((500.0, 0.0), 90.0, (1000.0, 400.0)), None);
    // Beyond the end of all that is stored, it goes straight on.
    assert_eq!(reaches((3000.0, 0.0), 90.0, (4505.0, 0.0)), Some(1500.0));
    assert_eq!(Vec::from_iter(network.neighbours("main")), ["branch"]);
}

#[test]
fn connections_follow_every_edit_in_any_order() {
    let mut network = network(&[("branch", BRANCH)]);
    let is_joined =
        |network: &Network| [network.neighbours("branch").len(), network.neighbours("main").len()];
    network.insert("main", line(EASTWARD), None);
    assert_eq!(is_joined(&network), [1, 1]);
    network.insert("main", line(&[(0.0, -100.0), (4000.0, -100.0)]), None);
    assert_eq!(is_joined(&network), [0, 0]);
    network.insert(
        "branch",
        line(BRANCH),
        Some(vec![Connection { at: End::Start, line: "main".into(), to: Some(End::End) }]),
    );
    network.remove("main");
    assert_eq!(is_joined(&network), [0, 0]);
    network.insert("main", line(EASTWARD), None);
    assert_eq!(is_joined(&network), [1, 1]);
    network.insert("branch", line(BRANCH), Some(Vec::new()));
    assert_eq!(is_joined(&network), [0, 0]);
}

#[test]
fn doubt_keeps_every_track_and_distance_ends_it() {
    let beside = [("near", &[(0.0, 6.0), (4000.0, 6.0)][..]), ("far", &[(0.0, -55.0), (4000.0, -55.0)])];
    let network = network(&[("main", EASTWARD), ("branch", BRANCH), beside[0], beside[1]]);
    let kept = |until_m: u32| {
        let matched =
            ride(&network, 1.0, (1000..=until_m).step_by(20).map(|east| (east.into(), 0.0))).unwrap();
        matched.lines(&network).collect::<Vec<_>>()
    };
    assert_eq!([kept(1500), kept(2300)], [["main", "near"]; 2]);
    assert!(kept(2020).contains(&"branch"));
}

#[test]
fn a_vehicle_that_crosses_the_line_or_keeps_away_from_it_is_not_on_it() {
    let network = network(&[("main", EASTWARD)]);
    let is_on =
        |matched: Option<Match>| matched.is_some_and(|matched| Train::new(&network, &matched).is_some());
    assert!(is_on(heading_for(&network, at((1000.0, 10.0)), 270.0)));
    assert!(!is_on(heading_for(&network, at((1000.0, 10.0)), 10.0)));
    assert!(!is_on(heading_for(&network, at((1000.0, 80.0)), 90.0)));
    let veering =
        |seconds: u32| (20.0 * f64::from(seconds), (f64::from(seconds.saturating_sub(20))).powi(2) / 2.0);
    assert!(
        is_on(ride(&network, 1.0, (0..25).map(veering))) && !is_on(ride(&network, 1.0, (0..35).map(veering)))
    );
}

#[test]
fn fixes_that_leap_off_the_track_are_corrected_for_two_minutes() {
    let network = network(&[("main", EASTWARD)]);
    let after = |seconds: u32| {
        let matched = ride(
            &network,
            1.0,
            (0..=seconds).map(|count| (20.0 * f64::from(count), if count < 20 { 0.0 } else { 600.0 })),
        )?;
        Train::new(&network, &matched).map(|train| (train.is_astray(), train.place().km))
    };
    assert_eq!([after(19), after(100), after(150)], [Some((false, 0.38)), Some((true, 2.0)), None]);
}

#[test]
fn an_estimate_follows_every_way_grows_less_sure_and_ends() {
    let network = network(&[("main", EASTWARD), ("branch", BRANCH)]);
    let matched =
        ride(&network, 10.0, [(1600.0, 0.0), (1400.0, 0.0), (1200.0, 0.0), (1400.0, 0.0), (1600.0, 0.0)])
            .unwrap();
    let after = |seconds: f64| Train::new(&network, &matched).unwrap().estimate(moment(40.0 + seconds), 5.0);
    let (soon, later) = (after(10.0).unwrap(), after(50.0).unwrap());
    assert_eq!(
        Vec::from_iter(later.places.iter().map(|place| (&*place.line, place.km))),
        [("main", 2.6), ("branch", 0.6)]
    );
    assert!(soon.places.len() == 1 && soon.uncertainty_m < later.uncertainty_m);
    assert_eq!([after(4.0), after(601.0)], [None, None]);
}

/// A piece of track from one node of a grid to a neighbour.
type Edge = (usize, usize);

const SIDE: usize = 6;

/// Nodes about 400 m apart, with all the edges along rows and around the rim, and some of the others.
fn grid(rng: &mut Rng) -> (Vec<Place>, Vec<Edge>) {
    let mut near = |count: usize| 400.0 * count as f64 + 20.0 * rng.f64();
    let nodes = (0..SIDE * SIDE).map(|node| (near(node % SIDE), near(node / SIDE))).collect();
    let along = (0..SIDE * SIDE).filter(|node| node % SIDE < SIDE - 1).map(|node| (node, node + 1));
    let across = (0..SIDE * (SIDE - 1)).filter(|node| [0, SIDE - 1].contains(&(node % SIDE)) || rng.bool());
    (nodes, along.chain(across.map(|node| (node, node + SIDE))).collect())
}

/// Bellman and Ford's search: from the middle of `start` to the middle of each edge, in each direction.
fn plain_search(
    nodes: &[Place],
    edges: &[Edge],
    start: Edge,
    may_pass: impl Fn(Edge, Edge) -> bool,
) -> Vec<(Edge, f64)> {
    let half_m = |(from, to): Edge| at(nodes[from]).distance_m(at(nodes[to])) / 2.0;
    let directed = edges.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
    let mut ways: Vec<(Edge, f64)> =
        directed.map(|edge| (edge, if edge == start { 0.0 } else { f64::INFINITY })).collect();
    for _ in 0..SIDE * SIDE {
        for (from, metres) in ways.clone() {
            for (to, best_m) in
                ways.iter_mut().filter(|(to, _)| to.0 == from.1 && to.1 != from.0 && may_pass(from, *to))
            {
                *best_m = best_m.min(metres + half_m(from) + half_m(*to));
            }
        }
    }
    ways
}

fn assert_agrees(
    network: &Network,
    nodes: &[Place],
    edges: &[Edge],
    rng: &mut Rng,
    may_pass: impl Fn(Edge, Edge) -> bool,
) {
    let middle = |(from, to): Edge| at(nodes[from]).towards(at(nodes[to]), 0.5);
    let (a, b) = *rng.choice(edges).unwrap();
    let (start, limit_m) = (if rng.bool() { (a, b) } else { (b, a) }, 500.0 + 4000.0 * rng.f64());
    let matched = heading_for(network, middle(start), at(nodes[start.0]).bearing_deg(at(nodes[start.1])));
    for both_ways in plain_search(nodes, edges, start, may_pass).chunks(2) {
        let expected_m = (both_ways[0].1.min(both_ways[1].1) - 5.0).max(0.0);
        match way_m(network, &matched, middle(both_ways[0].0), limit_m) {
            Some(found_m) => {
                assert!((found_m - expected_m).abs() < 1.0, "{found_m} m, not {expected_m}: {both_ways:?}")
            }
            None => assert!(expected_m > limit_m - 1.0, "{both_ways:?} from {start:?} is missed"),
        }
    }
}

#[test]
fn ways_agree_with_a_plain_search_where_connections_are_declared() {
    for mut rng in (0..60).map(Rng::with_seed) {
        let (nodes, edges) = grid(&mut rng);
        let plain = |(a, b): Edge| (a.min(b), a.max(b));
        let mut allowed: Vec<(Edge, Edge)> = Vec::new();
        let mut network = Network::default();
        for &edge in &edges {
            let mut connections = Vec::new();
            for (at, node) in [(End::Start, edge.0), (End::End, edge.1)] {
                let others =
                    edges.iter().filter(|other| **other != edge && (other.0 == node || other.1 == node));
                // One for each end, so that none is open, and others come from the edges that it meets.
                let other = *rng.choice(others.collect::<Vec<_>>()).unwrap();
                let to = Some(if other.0 == node { End::Start } else { End::End });
                connections.push(Connection { at, line: format!("{other:?}"), to });
                allowed.extend([(edge, other), (other, edge)]);
            }
            network.insert(&format!("{edge:?}"), line(&[nodes[edge.0], nodes[edge.1]]), Some(connections));
        }
        assert_agrees(&network, &nodes, &edges, &mut rng, |from, to| {
            allowed.contains(&(plain(from), plain(to)))
        });
    }
}

#[test]
fn ways_agree_with_a_plain_search_where_junctions_are_inferred_in_the_middle_of_lines() {
    for mut rng in (0..60).map(Rng::with_seed) {
        let (nodes, edges) = grid(&mut rng);
        let mut lines: Vec<Vec<Place>> = nodes.chunks(SIDE).map(Vec::from).collect();
        lines.extend(edges.iter().filter(|(a, b)| b - a == SIDE).map(|&(a, b)| vec![nodes[a], nodes[b]]));
        rng.shuffle(&mut lines);
        let mut network = Network::default();
        // Some are stored twice, as by an edit.
        for number in (0..lines.len()).chain(0..5) {
            network.insert(&number.to_string(), line(&lines[number]), None);
        }
        assert_agrees(&network, &nodes, &edges, &mut rng, |_, _| true);
    }
}
