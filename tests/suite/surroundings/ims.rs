//! Through Debian's S-CSCF, with the filter criteria of docs/ims.md.

use serde_json::json;

use crate::{
    incident::radio::{ANN, BOB, Radio, needs_authorisation, yard_with_tokens},
    messages::*,
    notices::Notice,
    world::World,
};

/// The radio's own REGISTER, with its token. The S-CSCF tells the node of it.
fn register(w: &mut World, radio: Radio, cseq: u32, expires_s: u32) {
    let (identity, (kind, credentials)) =
        (format!("sip:{}@ims.example", radio.identity), radio.credentials());
    let headers = format!(
        "From: <{identity}>;tag=t\r\nTo: <{identity}>\r\nCall-ID: {name}\r\nCSeq: {cseq} REGISTER\r\n\
         Contact: <sip:{name}@{}>\r\nExpires: {expires_s}\r\nContent-Type: {kind}\r\n",
        w.host().core.address(),
        name = radio.identity,
    );
    w.send(&identity, "REGISTER", "sip:ims.example", &headers, credentials).is(200);
}

#[test]
fn radios_register_affiliate_enter_an_area_alert_and_deregister() {
    let w = &mut yard_with_tokens(mcx_tools::lab::Options { ims: true, ..Default::default() });
    for radio in [ANN, BOB] {
        needs_authorisation(w, radio.user);
        register(w, radio, 1, 3600);
        w.is_told(radio.user, Notice::Configuration);
    }
    let scscf = format!("Via: SIP/2.0/UDP {}", w.host().lab.core);
    w.subscribe("bob", "bob", "").is(200);
    w.hears("bob-watch");

    let circle = json!({"type": "Point", "coordinates": [4, 50]});
    w.put("/areas/yard", json!({"kind": "group", "group": "yard", "buffer_m": 100, "geometry": circle}));
    w.report("bob", (50.0, 4.0), "");
    w.is_told("bob", Notice::Entry).has(&scscf);
    BOB.affiliates(w);
    w.hears("bob-watch").has("sip:yard@mcx.example");
    ANN.raises_an_alert(w);
    w.is_told("bob", Notice::Alert).has(&scscf).says("calling-user-id", "sip:ann@mcx.example");
    ANN.sends(w, CANCEL).is(200);
    w.is_told("bob", Notice::Cancellation);

    register(w, BOB, 2, 0);
    let held = "SELECT FROM bindings WHERE \"user\" = 'bob' UNION ALL SELECT FROM affiliations WHERE \"user\" = 'bob'";
    w.awaits_rows(held, 0);
    w.awaits_rows("SELECT FROM bindings WHERE \"user\" = 'ann'", 1);
}
