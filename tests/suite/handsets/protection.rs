//! Encrypted content is refused and never misread, and a signature is passed over.

use super::{
    registration::{Register, are_left},
    resource_list, yard_of_handsets,
};
use crate::{messages::*, world::World};

scenarios!(both: encrypted_content_changes_nothing, a_signature_is_passed_over);

const ENCRYPTED_URI: &str = "sip:q83vASNFZ4mrze8BI0VniQ+/q83vASNFZ4mrze8BI0U=;iv=AAECAwQFBgcICQoL;key-id=ESIzRA==;alg=128-aes-gcm@mc1-encryption.3gppnetwork.org";
const CIPHER: &str = "<EncryptedData xmlns=\"http://www.w3.org/2001/04/xmlenc#\" Type=\"http://www.w3.org/2001/04/xmlenc#Content\">\
    <CipherData><CipherValue>AAECAwQFBgcICQoLq83v</CipherValue></CipherData></EncryptedData>";

fn encrypted(element: &str) -> String {
    format!("<{element} type=\"Encrypted\">{CIPHER}</{element}>")
}

fn encrypted_content_changes_nothing(w: &mut World) {
    w.yard();
    for service in crate::world::SERVICES {
        w.service = service;
        w.affiliate("bob", &["yard"]);
        let (kind, joined) =
            pidf("PresInfo", "bob", "cab", "<a:affiliation group=\"sip:yard@mcx.example\"/>", "");
        let (_, activated) = pidf(
            "PresInfoFA",
            "bob",
            "cab",
            "<a:functionalAlias functionalAliasID=\"sip:driver@mcx.example\"/>",
            "",
        );
        for text in [
            joined.replace("sip:yard@mcx.example", ENCRYPTED_URI),
            joined.replace("sip:bob@mcx.example", ENCRYPTED_URI),
            joined.replace("cab", ENCRYPTED_URI),
            activated.replace("sip:driver@mcx.example", ENCRYPTED_URI),
        ] {
            w.publish("bob", FOREVER, &[info("bob", ""), (kind, text)]).is(403).has("\"140 ");
        }
        let request = (LOCATION, "<location-info><Request RequestId=\"1\"/></location-info>".to_owned());
        w.request("bob", "MESSAGE", "", &[request, resource_list(&[ENCRYPTED_URI])]).is(403).has("\"140 ");
        let (kind, report) =
            location((50.0, 4.0), &format!("<CL_BearingAndSpeed>{CIPHER}</CL_BearingAndSpeed>"));
        w.request("bob", "MESSAGE", "", &[(kind, report.clone())]).is(403).has("\"140 ");
        w.emergency("ann", "yard", &encrypted("alert-ind")).is(403).has("\"140 ");
        // An alert that can be read is heard, without the position that cannot.
        w.request("ann", "MESSAGE", ICSI, &[info("yard", RAISE), (kind, report)]).is(200);
        w.hears("ann");
        w.hears("bob").says("alert-ind", "true").lacks("location-info");
    }
}

#[test]
fn an_encrypted_alert_is_recorded_as_refused() {
    let w = &mut World::real(Default::default());
    w.yard();
    w.emergency("ann", "yard", &encrypted("alert-ind")).is(403);
    assert_eq!(w.events("alert.refused", 1)[0]["status"], 403);
}

fn a_signature_is_passed_over(w: &mut World) {
    w.yard();
    w.affiliate("bob", &["yard"]);
    let signatures = "<signatures xmlns=\"urn:3gpp:ns:mcpttSignedDoc:1.0\"><Signature xmlns=\"http://www.w3.org/2000/09/xmldsig#\">\
        <SignedInfo><Reference URI=\"cid:info\"/></SignedInfo><SignatureValue>AAAA</SignatureValue></Signature></signatures>";
    let parts = [info("yard", RAISE), ("application/vnd.3gpp.mcptt-signed+xml", signatures.into())];
    w.request("ann", "MESSAGE", ICSI, &parts).is(200);
    w.hears("bob").says("alert-ind", "true").lacks("Signature");
}

#[test]
fn an_encrypted_register_binds_nobody_and_still_deregisters() {
    let w = &mut yard_of_handsets();
    let credentials = encrypted("$-access-token") + &encrypted("$-client-id");
    Register { info: Some(&credentials), ..Register::of("cab") }.send(w);
    are_left(w, &[]);
    assert!(w.host().lab.log("node0").contains("by its REGISTER: the XML content is encrypted"));
    for unreadable in [&*credentials, "<unclosed>"] {
        Register::of("cab").joins(w);
        Register { info: Some(unreadable), ..Register::ending("cab") }.send(w);
        are_left(w, &[]);
    }
}
