//! A radio that reboots has forgotten everything. It shows that by authorising again.

use mcx_tools::lab::Options;

use super::{
    INSIDE, area,
    radio::{AN_HOUR_S, ANN, BOB, FIRST_REGISTRATION, Registration, yard_with_tokens},
};
use crate::{messages::*, notices::Notice, world::World};

/// Bob, who has just authorised, comes to stand in two areas, and hears the alerts of Ann and Cy.
fn bob_is_in_an_incident(w: &mut World) {
    w.is_told("bob", Notice::Configuration);
    w.put("/areas/yard", area("group"));
    w.put("/areas/danger", area("emergency-alert"));
    BOB.affiliates(w);
    w.report("bob", INSIDE, "");
    ANN.raises_an_alert(w);
    w.emergency("cy", "yard", RAISE).is(200);
    w.is_told_all("bob", &[Notice::Entry, Notice::Entry, Notice::Alert, Notice::Alert]);
    w.is_told("ann", Notice::Alert);
    w.is_told_all("cy", &[Notice::AlertReceipt, Notice::Alert]);
    w.answers_are_on_record();
    w.is_quiet();
}

fn bob_reboots_in_an_incident() -> World {
    let mut w = yard_with_tokens(Options::default());
    BOB.authorises(&mut w);
    bob_is_in_an_incident(&mut w);
    BOB.authorises(&mut w);
    w
}

/// Waits for two notices of a kind to Bob. Each of `parts` must be in one of them.
#[track_caller]
fn bob_is_told_both(w: &mut World, notice: Notice, parts: [&str; 2]) {
    let told = w.is_told_all("bob", &[notice, notice]);
    for part in parts {
        assert!(told.iter().any(|request| request.0.contains(part)), "no {notice:?} has {part}");
    }
}

#[test]
fn a_radio_that_authorises_again_hears_each_outstanding_alert() {
    let w = &mut bob_reboots_in_an_incident();
    bob_is_told_both(w, Notice::Alert, ["sip:ann@mcx.example", "sip:cy@mcx.example"]);
}

#[test]
fn a_radio_that_authorises_again_is_told_of_each_area_that_it_stands_in() {
    let w = &mut bob_reboots_in_an_incident();
    bob_is_told_both(w, Notice::Entry, ["group-geo-area-ind", "emergency-alert-area-ind"]);
}

#[test]
fn a_radio_that_authorises_again_gets_its_reporting_configuration() {
    bob_reboots_in_an_incident().is_told("bob", Notice::Configuration);
}

#[test]
fn a_radio_that_registers_with_a_new_call_id_is_told_everything_again_once() {
    let w = &mut yard_with_tokens(Options::default());
    BOB.registers(w, FIRST_REGISTRATION);
    bob_is_in_an_incident(w);
    BOB.registers(w, Registration { call_id: "after-the-reboot", ..FIRST_REGISTRATION });
    w.is_told_all(
        "bob",
        &[Notice::Configuration, Notice::Entry, Notice::Entry, Notice::Alert, Notice::Alert],
    );
    w.is_quiet();
}

#[test]
fn an_originator_that_authorises_again_gets_the_receipt_of_its_outstanding_alert() {
    let w = &mut yard_with_tokens(Options::default());
    ANN.joins_the_yard(w);
    ANN.raises_an_alert(w);
    w.answers_are_on_record();
    w.is_quiet();
    ANN.authorises(w);
    w.is_told("ann", Notice::AlertReceipt).says("client-id", ANN.client_id);
}

#[test]
fn a_refresh_by_publish_repeats_nothing() {
    let w = &mut yard_with_tokens(Options::default());
    let tag = BOB.authorises(w);
    bob_is_in_an_incident(w);
    BOB.refreshes(w, &tag, AN_HOUR_S);
    w.is_quiet();
}

#[test]
fn a_refresh_by_register_repeats_nothing() {
    let w = &mut yard_with_tokens(Options::default());
    BOB.registers(w, FIRST_REGISTRATION);
    bob_is_in_an_incident(w);
    BOB.registers(w, Registration { cseq: 2, ..FIRST_REGISTRATION });
    w.is_quiet();
}

#[test]
fn the_tag_of_a_start_is_ahead_of_those_that_a_node_which_missed_it_gives_to_refreshes() {
    let w = &mut yard_with_tokens(Options::default());
    let version = |tag: String| tag.rsplit('-').next().unwrap().parse::<u32>().unwrap();
    let (before, after) = (version(BOB.authorises(w)), version(BOB.authorises(w)));
    assert!(after > before + 100, "{before} is followed by {after}");
}
