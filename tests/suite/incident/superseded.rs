//! A radio whose alert was superseded still shows it, so it must be told when the later alert ends.

use mcx_tools::lab::Options;
use serde_json::{Value, json};

use super::radio::{ANN, Radio, yard_with_tokens};
use crate::{messages::*, notices::Notice, world::World};

fn ann_has_raised_an_alert() -> World {
    let mut w = yard_with_tokens(Options::default());
    ANN.joins_the_yard(&mut w);
    ANN.raises_an_alert(&mut w);
    w
}

/// Only `originated-by` makes a client end an alert of its own (TS 24.282 §16.2.1.3).
#[track_caller]
fn anns_first_radio_is_told_of_the_end(w: &mut World) {
    w.is_told(ANN.identity, Notice::Cancellation).says("originated-by", "sip:ann@mcx.example");
}

#[test]
fn a_radio_superseded_from_the_api_is_told_of_the_end() {
    let w = &mut ann_has_raised_an_alert();
    let api = w.host().lab.client();
    let alert = api.expect("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
    assert!(!w.told_so_far("ann").contains(&Notice::Cancellation), "the emergency has not ended yet");
    api.expect("POST", &format!("/alerts/{}/cancel", alert["id"].as_str().unwrap()), &Value::Null).unwrap();
    anns_first_radio_is_told_of_the_end(w);
}

fn a_second_device_raises_and_cancels(second: Radio) {
    let w = &mut ann_has_raised_an_alert();
    second.joins_the_yard(w);
    second.raises_an_alert(w);
    assert!(!w.told_so_far("ann").contains(&Notice::Cancellation), "the emergency has not ended yet");
    second.sends(w, CANCEL).is(200);
    anns_first_radio_is_told_of_the_end(w);
}

#[test]
fn a_radio_superseded_by_a_device_under_the_same_identity_is_told_of_the_end() {
    a_second_device_raises_and_cancels(Radio { client_id: "handheld", ..ANN });
}

#[test]
fn a_radio_superseded_by_a_device_under_another_identity_is_told_of_the_end() {
    a_second_device_raises_and_cancels(Radio { identity: "ann-handheld", client_id: "handheld", ..ANN });
}
