//! An emergency from the button to the inquiry.

mod access;
mod controller;
mod readiness;
mod report;
mod rules;
mod troubles;

use mcx_tools::{Api, wait_until};
use serde_json::{Value, json};

use crate::{
    api::mint,
    messages::{ICSI, RAISE, client_id, info, location},
    world::{PATIENCE, Text, World},
};

const SCENE: (f64, f64) = (50.0, 4.0);
const ADHOC_RIGHTS: [&str; 3] =
    ["report-location", "activate-adhoc-group-emergency-alert", "cancel-adhoc-group-emergency-alert"];

/// So many metres north of the scene.
fn north(metres: f64) -> (f64, f64) {
    (SCENE.0 + metres / 111_229.0, SCENE.1)
}

/// The yard, whose members may raise ad hoc alerts, and the controller `desk`, who holds an alias.
fn with_a_controller(w: &mut World) {
    w.yard();
    for name in ["ann", "bob", "cy"] {
        w.user(name, json!({"permissions": ADHOC_RIGHTS}));
    }
    w.user("desk", json!({"permissions": []}));
    w.put("/functional-aliases/north", json!({"uri": "sip:controller.north@mcx.example", "users": ["desk"]}));
    w.activate("desk", "controller.north", "").is(200);
}

/// An ad hoc alert to the request URI `sip:<group>@…`. With no `criteria`, the element is left out.
fn press(w: &mut World, name: &str, group: &str, criteria: &str, place: Option<(f64, f64)>) -> Text {
    let mut elements = "<adhoc-alert-ind>true</adhoc-alert-ind>".to_owned();
    if !criteria.is_empty() {
        elements += &format!("<call-participants-criterias>{criteria}</call-participants-criterias>");
    }
    let mut parts = vec![info(group, &elements)];
    parts.extend(place.map(|place| location(place, "")));
    w.request(name, "MESSAGE", ICSI, &parts)
}

/// Exactly these hear of an ad hoc alert, or of its end.
#[track_caller]
fn are_told(w: &mut World, names: &[&str], stands: bool) {
    for name in names {
        w.hears(name).says("adhoc-alert-ind", &stands.to_string());
    }
    w.is_quiet();
}

/// Ann raises an alert on the yard, at the scene, and has her receipt. Gives the alert's path.
fn ann_raises(w: &mut World) -> String {
    w.request(
        "ann",
        "MESSAGE",
        ICSI,
        &[info("yard", &format!("{RAISE}{}", client_id("cab"))), location(SCENE, "")],
    )
    .is(200);
    w.hears("ann").says("alert-ind-rcvd", "true");
    path_of_alert(w, "ann")
}

fn path_of_alert(w: &mut World, originator: &str) -> String {
    w.barrier();
    let alerts = w.host().lab.client().items(&format!("/alerts?originator={originator}")).unwrap();
    format!("/alerts/{}", alerts.last().unwrap()["id"].as_str().unwrap())
}

/// These fields of each item.
fn columns(items: &[Value], fields: &[&str]) -> Value {
    items.iter().map(|item| fields.iter().map(|field| item[field].clone()).collect::<Value>()).collect()
}

/// Waits until `read` gives this.
#[track_caller]
fn becomes(expected: Value, read: impl Fn() -> Value) {
    let _ = wait_until("the value", PATIENCE, || Ok((read() == expected).then_some(())));
    assert_eq!(read(), expected);
}
