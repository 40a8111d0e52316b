//! Trains on tracks. Places are metres east and north of 50° N, 4° E.

mod api;
mod evidence;
mod figures;
mod reach;
mod warning;

use serde_json::{Value, json};

use crate::{
    messages::moving,
    world::{Text, World},
};

type Place = (f64, f64);

/// Its latitude and longitude.
fn at((east, north): Place) -> (f64, f64) {
    (50.0 + north / 111_229.0, 4.0 + east / 71_695.8)
}

fn position(place: Place) -> [f64; 2] {
    [at(place).1, at(place).0]
}

fn through(places: &[Place]) -> Value {
    json!({"type": "LineString", "coordinates": Vec::from_iter(places.iter().copied().map(position))})
}

/// The yard, and a line `main` that runs east, turns north at km 10.6, and has a `branch` at km 5.
fn railway(w: &mut World) {
    w.yard();
    let main = [
        (0.0, 0.0),
        (10_000.0, 0.0),
        (10_300.0, 100.0),
        (10_500.0, 300.0),
        (10_600.0, 600.0),
        (10_600.0, 30_000.0),
    ];
    w.put("/lines/main", json!({"geometry": through(&main)}));
    w.put(
        "/lines/branch",
        json!({"geometry": through(&[(5000.0, 0.0), (5400.0, -300.0), (5400.0, -9000.0)])}),
    );
}

/// An alert area of 50 m around a place, with a minute's warning unless `more` says otherwise.
fn danger(w: &mut World, place: Place, more: Value) {
    let geometry = json!({"type": "Point", "coordinates": position(place)});
    let mut area = json!({"kind": "emergency-alert", "group": "yard", "geometry": geometry, "buffer_m": 50, "approach_s": 60});
    area.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
    w.put("/areas/danger", area);
}

/// A report at 180 km/h, which is 3 km a minute.
#[track_caller]
fn runs(w: &mut World, name: &str, place: Place, heading: u16) {
    w.report(name, at(place), &moving(heading, 180));
}

#[track_caller]
fn told(w: &mut World, name: &str, inside: bool) -> Text {
    w.hears(name).says("area-ind", &inside.to_string())
}
