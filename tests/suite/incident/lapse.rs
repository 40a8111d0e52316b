//! A radio whose authorisation ends in a tunnel still believes what it was last told.

use mcx_tools::lab::Options;

use super::{
    INSIDE, OUTSIDE, area,
    radio::{ANN, BOB, FIRST_REGISTRATION, needs_authorisation, yard_with_tokens},
};
use crate::{messages::*, notices::Notice, world::World};

const BOBS_AUTHORISATIONS: &str = "SELECT FROM bindings WHERE \"user\" = 'bob' AND expires_at > now()";
/// After so many refusals the next attempt is 8 s away.
const REFUSALS_FOR_A_LONG_BACK_OFF: usize = 4;

fn yard() -> World {
    let mut w = yard_with_tokens(Options::default());
    needs_authorisation(&mut w, "bob");
    w
}

fn bobs_authorisation_lapses(w: &mut World, tag: &str) {
    w.answers_are_on_record();
    BOB.refreshes(w, tag, 1);
    w.awaits_rows(BOBS_AUTHORISATIONS, 0);
    w.barrier();
}

fn an_alert_ends_after_bob_has_lapsed() -> World {
    let mut w = yard();
    let tag = BOB.joins_the_yard(&mut w);
    ANN.raises_an_alert(&mut w);
    w.is_told("bob", Notice::Alert);
    bobs_authorisation_lapses(&mut w, &tag);
    ANN.sends(&mut w, CANCEL).is(200);
    w
}

#[test]
fn a_lapsed_client_is_offered_the_cancellation_until_it_answers() {
    let w = &mut an_alert_ends_after_bob_has_lapsed();
    w.misses("bob", Notice::Cancellation);
    w.is_told("bob", Notice::Cancellation).says("calling-user-id", "sip:ann@mcx.example");
    assert_eq!(w.told_so_far("bob"), []);
}

#[test]
fn a_lapsed_client_that_authorises_again_gets_the_cancellation_at_once() {
    let w = &mut an_alert_ends_after_bob_has_lapsed();
    for _ in 0..REFUSALS_FOR_A_LONG_BACK_OFF {
        w.misses("bob", Notice::Cancellation);
    }
    w.is_told("ann", Notice::CancellationReceipt);
    w.answers_are_on_record();
    BOB.authorises(w);
    let told = w.told_so_far("bob");
    assert!(told.contains(&Notice::Cancellation) && !told.contains(&Notice::Alert), "Bob was told {told:?}");
}

#[test]
fn a_client_that_the_network_deregistered_is_offered_the_cancellation() {
    let w = &mut yard();
    BOB.registers(w, FIRST_REGISTRATION);
    BOB.affiliates(w);
    ANN.raises_an_alert(w);
    w.is_told_all("bob", &[Notice::Configuration, Notice::Alert]);
    w.answers_are_on_record();
    BOB.is_deregistered(w);
    w.awaits_rows(BOBS_AUTHORISATIONS, 0);
    ANN.sends(w, CANCEL).is(200);
    w.misses("bob", Notice::Cancellation);
    w.is_told("bob", Notice::Cancellation);
}

#[test]
fn a_client_whose_public_id_is_cleared_during_an_alert_gets_the_cancellation() {
    let w = &mut yard_with_tokens(Options::default());
    w.affiliate("bob", &["yard"]);
    ANN.raises_an_alert(w);
    w.is_told("bob", Notice::Alert);
    w.answers_are_on_record();
    needs_authorisation(w, "bob");
    w.awaits_rows("SELECT FROM affiliations WHERE \"user\" = 'bob'", 0);
    ANN.sends(w, CANCEL).is(200);
    w.is_told("bob", Notice::Cancellation);
}

fn bob_lapses_in_an_area() -> World {
    let mut w = yard();
    w.put("/areas/yard", area("group"));
    let tag = BOB.joins_the_yard(&mut w);
    w.report("bob", INSIDE, "");
    w.is_told("bob", Notice::Entry);
    bobs_authorisation_lapses(&mut w, &tag);
    w
}

#[test]
fn lapsing_causes_no_area_exit() {
    bob_lapses_in_an_area().is_quiet();
}

#[test]
fn a_lapsed_client_gets_its_exit_when_it_is_back_and_reports_from_outside() {
    let w = &mut bob_lapses_in_an_area();
    BOB.authorises(w);
    let told = w.told_so_far("bob");
    assert!(!told.contains(&Notice::Exit), "nothing shows yet that Bob has left, but he was told {told:?}");
    w.report("bob", OUTSIDE, "");
    w.is_told("bob", Notice::Exit);
}

#[test]
fn a_lapsed_client_gets_its_exit_when_the_area_is_deleted() {
    let w = &mut bob_lapses_in_an_area();
    w.delete("/areas/yard");
    w.is_told("bob", Notice::Exit);
}
