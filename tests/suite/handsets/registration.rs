//! Third-party REGISTER with what an S-CSCF encloses.

use super::{bare_info, token_element, yard_of_handsets};
use crate::{messages::*, notices::Notice, world::World};

const BOTH_TAGS: &str = ";+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt,urn%3Aurn-7%3A3gpp-service.ims.icsi.mcdata\"";

/// One REGISTER of a handset of ann's.
#[derive(Clone, Copy)]
pub struct Register<'a> {
    /// The user part of its contact, and its Call-ID.
    pub handset: &'a str,
    pub parameters: &'a str,
    pub expires: u32,
    /// The `Expires` of the third-party REGISTER.
    pub outer_expires: u32,
    pub info: Option<&'a str>,
    /// The headers of the enclosed 200, if there is one.
    pub response: Option<&'a str>,
}

impl<'a> Register<'a> {
    pub fn of(handset: &'a str) -> Self {
        Self { handset, parameters: "", expires: 3600, outer_expires: 3600, info: None, response: None }
    }

    pub fn ending(handset: &'a str) -> Self {
        Self { expires: 0, outer_expires: 0, ..Self::of(handset) }
    }

    #[track_caller]
    pub fn send(self, w: &mut World) {
        let Self { handset, parameters, expires, outer_expires, info, response } = self;
        let body = info
            .map(bare_info)
            .map_or("\r\n".into(), |(kind, text)| format!("Content-Type: {kind}\r\n\r\n{text}"));
        let request = format!(
            "REGISTER sip:ims.example SIP/2.0\r\nCall-ID: {handset}\r\nCSeq: 2 REGISTER\r\n\
             Contact: <sip:{handset}@192.0.2.1:5060>{parameters};expires={expires}\r\n{body}"
        );
        let (kind, body) = match response {
            None => ("message/sip", request),
            Some(headers) => {
                let part = "--b\r\nContent-Type: message/sip\r\n\r\n";
                (
                    "multipart/mixed;boundary=b",
                    format!("{part}{request}\r\n{part}SIP/2.0 200 OK\r\n{headers}\r\n\r\n--b--\r\n"),
                )
            }
        };
        let headers = format!(
            "From: <sip:scscf.example>;tag=t\r\nTo: <sip:ann@ims.example>\r\nCall-ID: {}\r\nCSeq: 1 REGISTER\r\n\
             Expires: {outer_expires}\r\nContent-Type: {kind}\r\n",
            fastrand::u64(..)
        );
        w.send("sip:scscf.example", "REGISTER", PF, &headers, body).is(200);
    }

    /// With ann's token, and the handset's name as its client ID. The handset then affiliates to the yard.
    #[track_caller]
    pub fn joins(self, w: &mut World) {
        let credentials = token_element(w, "ann") + &client_id(self.handset);
        Register { info: Some(&credentials), ..self }.send(w);
        w.is_told("ann", Notice::Configuration);
        w.affiliate_as("ann", "ann", self.handset, &["yard"]).is(200);
    }
}

/// The bindings and the affiliations of ann are those of these clients, each given as `service/client ID`.
#[track_caller]
pub fn are_left(w: &mut World, clients: &[&str]) {
    w.barrier();
    let mut database = w.host().lab.cluster.connect().unwrap();
    for table in ["bindings", "affiliations"] {
        let query =
            format!("SELECT service || '/' || client_id FROM {table} WHERE \"user\" = 'ann' ORDER BY 1");
        let found: Vec<String> = database.query(&query, &[]).unwrap().iter().map(|row| row.get(0)).collect();
        assert_eq!(found, clients, "{table}");
    }
}

#[test]
fn one_of_two_handsets_deregisters_and_the_other_is_still_warned() {
    let w = &mut yard_of_handsets();
    Register::of("cab").joins(w);
    let (named, instance) = (client_id("belt"), ";+sip.instance=\"<urn:gsma:imei:35000000-000001-0>\"");
    let ways_to_tell = [
        Register::ending("belt"),
        Register { outer_expires: 3000, ..Register::ending("belt") },
        Register { info: Some(&named), ..Register::ending("moved") },
        Register { parameters: instance, ..Register::ending("moved") },
    ];
    for ending in ways_to_tell {
        Register { parameters: instance, ..Register::of("belt") }.joins(w);
        are_left(w, &["mcptt/belt", "mcptt/cab"]);
        ending.send(w);
        w.is_told("ann", Notice::Configuration);
        are_left(w, &["mcptt/cab"]);
    }
    // A telephone on the same identity, which has never been authorised, ends nothing and shortens nothing.
    Register { expires: 1, outer_expires: 1, ..Register::of("phone") }.send(w);
    Register::ending("phone").send(w);
    w.awaits_rows("SELECT FROM bindings WHERE expires_at > now() + interval '50 minutes'", 1);
    w.warns(&["ann"]);
    Register::ending("cab").send(w);
    are_left(w, &[]);
}

#[test]
fn handsets_that_authorise_by_publish_are_told_apart_or_kept() {
    let w = &mut yard_of_handsets();
    let joins = |w: &mut World, handset: &str, contact: &str| {
        let parts = [bare_info(&(token_element(w, "ann") + &client_id(handset)))];
        w.request("ann", "PUBLISH", &format!("Event: poc-settings\r\n{FOREVER}{contact}"), &parts).is(200);
        w.affiliate_as("ann", "ann", handset, &["yard"]).is(200);
    };
    joins(w, "cab", "");
    joins(w, "belt", "Contact: <sip:belt@192.0.2.1:5060>\r\n");
    Register::ending("belt").send(w);
    are_left(w, &["mcptt/cab"]);
    joins(w, "belt", "");
    Register::ending("belt").send(w);
    are_left(w, &["mcptt/belt", "mcptt/cab"]);
    // The response lists no contact any more.
    Register { response: Some(""), ..Register::ending("cab") }.send(w);
    are_left(w, &[]);
    joins(w, "cab", "");
    Register::ending("cab").send(w);
    are_left(w, &[]);
    // The other handset has logged off already, or has never been authorised.
    joins(w, "cab", "Contact: <sip:cab@192.0.2.1:5060>\r\n");
    Register::ending("belt").send(w);
    // Nor does a refresh end a service whose tags the handset has never sent.
    Register { parameters: ";+g.3gpp.mcdata", ..Register::of("cab") }.send(w);
    are_left(w, &["mcptt/cab"]);
}

#[test]
fn a_handset_that_names_no_client_leaves_only_its_own_groups() {
    let w = &mut yard_of_handsets();
    ["cab", "belt"].iter().for_each(|handset| Register::of(handset).joins(w));
    w.publish("ann", "Expires: 0\r\nContact: <sip:belt@192.0.2.1:5060>\r\n", &[info("ann", "")]).is(200);
    w.awaits_rows("SELECT FROM affiliations WHERE client_id = 'belt'", 0);
    w.warns(&["ann"]);
}

#[test]
fn handsets_with_one_client_id_stay_until_the_last_has_gone() {
    let w = &mut yard_of_handsets();
    Register::of("cab").joins(w);
    let credentials = token_element(w, "ann") + &client_id("cab");
    Register { info: Some(&credentials), ..Register::of("belt") }.send(w);
    Register::ending("belt").send(w);
    are_left(w, &["mcptt/cab"]);
    Register { response: Some(""), ..Register::ending("cab") }.send(w);
    are_left(w, &[]);
}

#[test]
fn an_identity_that_two_registrations_share_binds_nobody_to_the_others_handset() {
    let w = &mut yard_of_handsets();
    let set =
        "Contact: <sip:cab@192.0.2.1:5060>;expires=3600\r\nP-Associated-URI: <sip:desk@ims.example>\r\n";
    Register { response: Some(set), ..Register::of("cab") }.joins(w);
    let settings = [bare_info(&(token_element(w, "bob") + &client_id("belt")))];
    w.request("desk", "PUBLISH", "Event: poc-settings\r\n", &settings).is(200);
    w.is_told("desk", Notice::Configuration);
    w.is_quiet();
}

#[test]
fn a_handset_speaks_under_any_identity_of_its_registration() {
    let w = &mut yard_of_handsets();
    let set = "Contact: <sip:cab@192.0.2.1:5060>;expires=3600\r\n\
        P-Associated-URI: <sip:+3270001@ims.example;user=phone>, <tel:+32-70001>, <sip:ann@ims.example>, <sip:cy@ims.example>\r\n";
    Register { response: Some(set), ..Register::of("cab") }.joins(w);
    w.restart();
    w.affiliate("cy", &["yard"]);
    let settings = [bare_info(&(token_element(w, "ann") + &client_id("cab")))];
    let tag =
        w.request("+3270001", "PUBLISH", "Event: poc-settings\r\n", &settings).is(200).header("SIP-ETag");
    w.is_told("ann", Notice::Configuration);
    w.request("+3270001", "PUBLISH", &format!("Event: poc-settings\r\nSIP-If-Match: {tag}\r\n"), &[]).is(200);
    let (kind, report) = location((50.0, 4.0), "");
    w.send("tel:+3270001", "MESSAGE", PF, &format!("Content-Type: {kind}\r\n"), report).is(200);
    w.awaits_rows("SELECT FROM positions WHERE address = 'sip:ann@ims.example'", 1);
    for (elements, stands) in [(RAISE, "true"), (CANCEL, "false")] {
        w.emergency("+3270001", "yard", elements).is(200);
        w.hears("ann").says("alert-ind-rcvd", "true");
        w.hears("cy").says("alert-ind", stands).says("calling-user-id", "sip:ann@mcx.example");
    }
    // An identity that is provisioned stays its own user's.
    w.warns(&["ann"]);
    Register::ending("cab").send(w);
    are_left(w, &[]);
    w.emergency("+3270001", "yard", RAISE).is(404);
}

#[test]
fn a_handset_leaves_one_service_by_registering_without_its_tags() {
    let w = &mut yard_of_handsets();
    let tagged = Register { parameters: BOTH_TAGS, ..Register::of("cab") };
    // This one never sends a tag for MCVideo, so it cannot leave that by lacking one.
    for service in crate::world::SERVICES {
        w.service = service;
        tagged.joins(w);
    }
    tagged.send(w);
    Register { parameters: ";+g.3gpp.mcdata", ..Register::of("tablet") }.send(w);
    are_left(w, &["mcdata/cab", "mcptt/cab", "mcvideo/cab"]);
    Register { parameters: ";+g.3gpp.mcptt", ..tagged }.send(w);
    are_left(w, &["mcptt/cab", "mcvideo/cab"]);
    Register::of("cab").send(w);
    are_left(w, &["mcvideo/cab"]);
}

#[test]
fn a_client_logs_off_with_a_token_that_is_no_longer_good() {
    let w = &mut yard_of_handsets();
    Register::of("cab").joins(w);
    let parts = [bare_info(&format!("<$-access-token>expired</$-access-token>{}", client_id("cab")))];
    w.request("ann", "PUBLISH", "Event: poc-settings\r\nExpires: 60\r\n", &parts).is(403);
    w.request("ann", "PUBLISH", "Event: poc-settings\r\nExpires: 0\r\n", &parts).is(200);
    are_left(w, &[]);
}
