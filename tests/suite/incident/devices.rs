//! Two devices under one public identity: the user is in an area while either of them is.

use mcx_tools::lab::Options;

use super::{
    FAR_AWAY, INSIDE, OUTSIDE, area,
    radio::{BOB, Radio, yard_with_tokens},
};
use crate::{messages::*, notices::Notice, world::World};

const CAB: Radio = BOB;
const HANDHELD: Radio = Radio { client_id: "handheld", ..BOB };
const TURNS: usize = 3;

/// How the server comes to know that there are two.
enum Known {
    ByAuthorisation,
    ByAffiliation,
}

#[derive(Clone, Copy)]
enum Reports {
    WithClientId,
    Plain,
}

/// Gives what the report made the server tell Bob.
fn report(w: &mut World, radio: Radio, place: (f64, f64), reports: Reports) -> Vec<Notice> {
    let parts = match reports {
        Reports::WithClientId => vec![info(radio.user, &client_id(radio.client_id)), location(place, "")],
        Reports::Plain => vec![location(place, "")],
    };
    w.request(radio.identity, "MESSAGE", "", &parts).is(200);
    w.told_so_far(radio.identity)
}

/// The cab radio at `place` and the handheld far away report by turns. Gives what Bob was told.
fn take_turns(w: &mut World, place: (f64, f64), reports: Reports) -> Vec<Notice> {
    let mut told = Vec::new();
    for _ in 0..TURNS {
        told.extend(report(w, CAB, place, reports));
        told.extend(report(w, HANDHELD, FAR_AWAY, reports));
    }
    told
}

fn two_devices_give_one_entry_and_one_exit(known: Known, reports: Reports) {
    let w = &mut yard_with_tokens(Options::default());
    w.put("/areas/yard", area("group"));
    for radio in [CAB, HANDHELD] {
        match known {
            Known::ByAuthorisation => {
                radio.authorises(w);
                w.is_told("bob", Notice::Configuration);
            }
            Known::ByAffiliation => radio.affiliates(w),
        }
        w.is_quiet();
    }
    assert_eq!(take_turns(w, INSIDE, reports), [Notice::Entry], "while one device is inside");
    assert_eq!(take_turns(w, OUTSIDE, reports), [Notice::Exit], "once both are outside");
}

#[test]
fn two_authorised_devices_that_name_themselves_do_not_flap() {
    two_devices_give_one_entry_and_one_exit(Known::ByAuthorisation, Reports::WithClientId);
}

#[test]
fn two_authorised_devices_with_plain_reports_do_not_flap() {
    two_devices_give_one_entry_and_one_exit(Known::ByAuthorisation, Reports::Plain);
}

#[test]
fn two_affiliated_devices_that_name_themselves_do_not_flap() {
    two_devices_give_one_entry_and_one_exit(Known::ByAffiliation, Reports::WithClientId);
}

#[test]
fn two_affiliated_devices_with_plain_reports_do_not_flap() {
    two_devices_give_one_entry_and_one_exit(Known::ByAffiliation, Reports::Plain);
}
