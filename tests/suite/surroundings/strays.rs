//! A hop that had failed may pass on an old request after newer ones. The client is then told again how things stand.

use serde_json::json;

use crate::{messages::*, world::World};

fn yard_with_bob() -> World {
    let mut w = World::pure();
    w.yard();
    w.affiliate("bob", &["yard"]);
    w
}

#[test]
fn a_stray_cancellation_is_followed_by_the_newer_alert_again() {
    let w = &mut yard_with_bob();
    w.signals("ann", RAISE);
    w.hears("bob").says("alert-ind", "true");
    w.signals("ann", CANCEL);
    let stray = w.simulation().abandon_last_to("bob");
    w.hears("bob").says("alert-ind", "false");
    w.simulation().recheck(stray);
    w.is_quiet();
    w.signals("ann", RAISE);
    w.hears("bob").says("alert-ind", "true");
    w.simulation().recheck(stray);
    w.hears("bob").says("alert-ind", "true");
}

#[test]
fn a_stray_receipt_is_followed_by_the_raisers_present_state() {
    let w = &mut yard_with_bob();
    w.emergency("ann", "yard", RAISE).is(200);
    let stray = w.simulation().abandon_last_to("ann");
    w.hears("ann").says("alert-ind", "true");
    w.signals("ann", CANCEL);
    w.simulation().recheck(stray);
    w.hears("ann").says("alert-ind", "false");
}

#[test]
fn a_stray_entry_is_followed_by_the_exit_again() {
    let w = &mut yard_with_bob();
    let circle = json!({"type": "Point", "coordinates": [4, 50]});
    w.put("/areas/a", json!({"kind": "group", "group": "yard", "geometry": circle, "buffer_m": 100}));
    w.report("bob", (50.0, 4.0), "");
    let stray = w.simulation().abandon_last_to("bob");
    w.hears("bob").says("area-ind", "true");
    w.delete("/areas/a");
    w.hears("bob").says("area-ind", "false");
    w.simulation().recheck(stray);
    w.hears("bob").says("area-ind", "false");
}
