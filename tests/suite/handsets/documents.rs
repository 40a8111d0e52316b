//! The documents over XCAP, and the subscription to their changes.

use mcx_tools::Api;
use mcx_wire::xml::{Document, Element};
use serde_json::json;

use super::{bare_info, resource_list, set_yard, token_element, yard_of_handsets};
use crate::{
    host::with,
    messages::*,
    world::{SERVICES, Text, World},
};

const INITIAL: &str = "org.3gpp.mcptt.ue-init-config/users/urn:uuid:5d0c3a52/urn:uuid:5d0c3a52";
const YARD: &str = "org.openmobilealliance.groups/global/byGroupID/sip%3Ayard%40mcx.example";
const PROFILE: &str = "org.3gpp.mcptt.user-profile/users/sip:ann@mcx.example/mcptt-user-profile-1.xml";
const SERVICE: &str = "org.3gpp.mcptt.service-config/global/service-config.xml";

struct Answer {
    status: u16,
    etag: String,
    media_type: String,
    text: Text,
}

fn send(xcap: &Api, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Answer {
    let reply = xcap.send(method, &format!("/{path}"), headers, body.as_bytes()).unwrap();
    let header = |name| reply.headers.get(name).map_or("", |value| value.to_str().unwrap()).to_owned();
    let text = Text(reply.body.as_str().unwrap().into());
    Answer { status: reply.status, etag: header("etag"), media_type: header("content-type"), text }
}

#[track_caller]
fn get(xcap: &Api, path: &str) -> Answer {
    let answer = send(xcap, "GET", path, &[], "");
    assert_eq!(answer.status, 200, "{path}: {}", answer.text.0);
    answer
}

fn reader(w: &mut World, user: &str) -> Api {
    let lab = &w.host().lab;
    Api::new(&lab.documents, &lab.access_token(user).unwrap())
}

/// The names of the children of the element at the end of `path`, with spaces between them.
fn children(document: &Text, path: &str) -> String {
    let document = Document::parse(document.0.as_bytes()).unwrap();
    let parent =
        path.split('/').skip(1).fold(document.root(), |parent, name| parent.child(name).expect(name));
    assert_eq!(Some(document.root().name()), path.split('/').next());
    parent.children().map(Element::name).collect::<Vec<_>>().join(" ")
}

fn furnished() -> World {
    let mut w = yard_of_handsets();
    w.put(
        "/functional-aliases/driver",
        json!({"uri": "sip:driver@mcx.example", "users": ["ann", "bob"], "max_activations": 1}),
    );
    w.put("/groups/all", json!({"group_id": "sip:all@mcx.example", "open": true, "services": ["mcdata"]}));
    set_yard(
        &mut w,
        json!({"alert_services": ["mcptt", "mcdata"], "forbidden_deaffiliation_aliases": ["driver"]}),
    );
    let ann = json!({"public_id": null, "organization": "North & <Rail>", "mcdata_id": "sip:ann-data@mcx.example",
        "dedicated_alert_group": "yard", "implicit_affiliations": ["yard"], "max_affiliations": 5});
    w.user("ann", ann);
    w
}

/// The orders are those of the schemas in TS 24.484 V19.4.0 and V19.6.0, and of OMA's list-service 1.0.2.
#[test]
fn the_documents_say_what_is_provisioned_in_the_order_of_the_schemas() {
    let w = &mut furnished();
    let ann = &reader(w, "ann");
    let initial = get(&Api::new(&ann.url, ""), INITIAL);
    assert_eq!(initial.media_type, "application/vnd.3gpp.mcptt-ue-init-config+xml");
    let initial =
        initial.text.says("idms-token-endpoint", "https://idms.example/token").says("Server-URI", PF);
    let initial = initial
        .says("CMS-XCAP-root-URI", &format!("{}/", ann.url))
        .says("confidentiality-protection-enabled", "false");
    let root = "mcptt-UE-initial-configuration/on-network";
    let on_network = "Timers HPLMN App-Server-Info GMS-URI group-creation-XUI GMS-XCAP-root-URI CMS-XCAP-root-URI \
        integrity-protection-enabled confidentiality-protection-enabled anyExt";
    assert_eq!(children(&initial, root), on_network);
    assert_eq!(children(&initial, &format!("{root}/Timers")), "T100 T101 T103 T104 T132");
    let servers = "idms-auth-endpoint idms-token-endpoint http-proxy gms cms kms tls-tunnel-auth-method";
    assert_eq!(children(&initial, &format!("{root}/App-Server-Info")), servers);

    let priorities = "emergency-resource-priority imminent-peril-resource-priority normal-resource-priority";
    for service in SERVICES {
        let id = if service == "mcdata" { "sip:ann-data@mcx.example" } else { "sip:ann@mcx.example" };
        let configuration = get(ann, &SERVICE.replace("mcptt", service)).text;
        let configuration =
            configuration.says("confidentiality-protection", "false").says("integrity-protection", "false");
        let configuration = configuration.says("allow-signalling-protection", "false").has(id).lacks("bob");
        let protection = format!("signalling-protection protection-between-{service}-servers");
        let expected = match service {
            "mcptt" => format!("fc-timers-counters {protection} {priorities} anyExt"),
            "mcdata" => format!("{protection} file-availability anyExt"),
            _ => format!("{protection} {priorities} anyExt"),
        };
        let root = "service-configuration-info/service-configuration-params/on-network";
        assert_eq!(children(&configuration, root), expected);
        let alias =
            children(&configuration, &format!("{root}/anyExt/functional-alias-list/functional-alias-entry"));
        assert!(alias.starts_with(&format!(
            "functional-alias max-simultaneous-activations allow-takeover {service}-user-list"
        )));

        let ue = get(ann, &format!("org.3gpp.{service}.ue-config/users/{id}/urn:uuid:5d0c3a52")).text;
        assert_eq!(children(&ue, &format!("{service}-UE-configuration")), "common on-network");

        let profile =
            get(ann, &format!("org.3gpp.{service}.user-profile/users/{id}/{service}-user-profile-1.xml"));
        assert_eq!(profile.media_type, format!("application/vnd.3gpp.{service}-user-profile+xml"));
        let profile = profile
            .text
            .has(&format!("XUI-URI=\"{id}\""))
            .says("MissionCriticalOrganization", "North &amp; &lt;Rail&gt;");
        let profile = profile
            .has("EmergencyAlert><entry entry-info=\"DedicatedGroup\"><uri-entry>sip:yard@mcx.example<");
        let profile = profile
            .says("allow-activate-emergency-alert", "true")
            .says("allow-cancel-imminent-peril", "false");
        let profile = profile
            .says("MaxAffiliationsN2", "5")
            .says("FunctionalAliasList index=\"0\"", "sip:driver@mcx.example");
        assert_eq!(profile.0.contains("sip:all@"), service == "mcdata");
        if service == "mcdata" {
            let group = "MCData-Group-ID GMS-App-Serv-Id IdMS-Token-Endpoint GroupKMSURI RelativePresentationPriority";
            assert_eq!(children(&profile, "mcdata-user-profile/OnNetwork/MCDataGroupInfo"), group);
        }
    }

    let group = get(ann, YARD);
    assert_eq!(group.media_type, "application/vnd.oma.poc.groups+xml");
    let group =
        group.text.says("allow-MCPTT-emergency-alert", "true").says("mcvideo-allow-emergency-alert", "false");
    let group = group
        .has("<entry uri=\"sip:cy@mcx.example\">")
        .has("mcdata-mcdata-id uri=\"sip:ann-data@mcx.example\"");
    let settings = "list ruleset supported-services preconfigured-group-use-only forbidden-deaffiliation-FAs";
    assert_eq!(children(&group, "group/list-service"), settings);
    set_yard(w, json!({"emergency_alerts": false, "controlling_psi": PEER}));
    get(ann, YARD).text.says("allow-MCPTT-emergency-alert", "true");
}

#[test]
fn the_token_decides_who_reads_what_and_nothing_can_be_written() {
    let w = &mut furnished();
    let (ann, eve, lab) = (&reader(w, "ann"), &reader(w, "eve"), &w.host().lab);
    let status = |xcap: &Api, method, path: &str| send(xcap, method, path, &[], "").status;
    for path in [PROFILE, YARD] {
        assert_eq!(status(eve, "GET", path), 403);
        assert_eq!(status(&Api::new(&ann.url, &lab.token), "GET", path), 401);
        assert_eq!(status(&Api::new(&ann.url, ""), "GET", path), 403);
        assert_eq!([status(ann, "PUT", path), status(ann, "DELETE", path)], [405; 2]);
        assert_ne!(
            Api::new(&lab.api, &ann.token).send("GET", &format!("/{path}"), &[], &[]).unwrap().status,
            200
        );
    }
    assert_eq!(
        [status(ann, "GET", "api/v1/users"), status(ann, "GET", &YARD.replace("yard", "nowhere"))],
        [404; 2]
    );
    assert_eq!(status(ann, "GET", &PROFILE.replace("mcptt", "mcdata")), 403);
    // As MCOP asks.
    assert_eq!(get(ann, &YARD.replace("byGroupID", "byGroup")).etag, get(ann, YARD).etag);
    let held = get(ann, "org.3gpp.mcptt.user-profile/users/sip:ann@mcx.example").etag;
    assert_eq!(send(ann, "GET", PROFILE, &[("If-None-Match", &held)], "").status, 304);

    let operation = |request: &str| {
        let body =
            format!("<document xmlns=\"urn:3gpp:ns:mcpttGMOP:1.0\"><request>{request}</request></document>");
        send(ann, "POST", YARD, &[("Content-Type", "application/vnd.3gpp.GMOP+xml")], &body)
    };
    operation("<get-excluding-memberlist/>").text.has("allow-MCPTT-emergency-alert").lacks("sip:cy@");
    for refused in [operation("<group-regroup-creation/>"), operation("<unclosed>")] {
        assert_eq!((refused.status, &*refused.media_type), (409, "application/xcap-error+xml"));
    }
    w.user("ann", json!({"services": ["mcvideo"]}));
    assert_eq!(status(ann, "GET", PROFILE), 403);
    w.host().lab.stop("postgres").unwrap();
    assert_eq!([status(ann, "GET", INITIAL), status(ann, "GET", YARD)], [200, 503]);
}

#[test]
fn a_subscriber_is_told_the_tags_that_the_documents_have() {
    let w = &mut furnished();
    let ann = &reader(w, "ann");
    let tag = |path: &str| get(ann, path).etag;
    let depot = &YARD.replace("yard", "depot");
    let subscribes = |w: &mut World, token: &str, paths: &[&str]| {
        w.watch("unbound", "xcap-diff", &[bare_info(token), resource_list(paths)])
    };
    let (token, eves) = (token_element(w, "ann"), token_element(w, "eve"));
    subscribes(w, "", &[PROFILE]).is(403);
    subscribes(w, &eves, &[PROFILE, YARD]).is(403);
    let directory = "org.3gpp.mcptt.user-profile/users/sip:ann@mcx.example/";
    let accepted = subscribes(w, &token, &[directory, YARD, depot, SERVICE, INITIAL]).is(200);
    let first =
        w.hears("unbound-watch").has("Event: xcap-diff").has("application/xcap-diff+xml").lacks("depot");
    let first = first.has(&format!("xcap-root=\"{}/\"", ann.url)).lacks("previous-etag");
    [PROFILE, YARD, SERVICE, INITIAL]
        .iter()
        .fold(first, |notify, path| notify.has(&format!("sel=\"{path}\" new-etag={}/>", tag(path))));

    let changes = |w: &mut World, paths: &[&str], change: &dyn Fn(&mut World)| {
        let before: Vec<_> = paths.iter().map(|path| tag(path)).collect();
        change(w);
        let notify = w.hears("unbound-watch");
        assert_eq!(notify.0.matches("<document ").count(), paths.len(), "{}", notify.0);
        paths.iter().zip(before).fold(notify, |notify, (path, old)| {
            notify.has(&format!("sel=\"{path}\" new-etag={} previous-etag={old}/>", tag(path)))
        });
    };
    changes(w, &[YARD], &|w| w.put("/groups/yard/members/eve", json!(null)));
    w.restart();
    changes(w, &[YARD], &|w| w.user("eve", json!({"mcvideo_id": "sip:cam@mcx.example"})));
    changes(w, &[YARD], &|w| w.delete("/users/eve"));
    changes(w, &[PROFILE, YARD, SERVICE], &|w| {
        w.put("/functional-aliases/driver", json!({"uri": "sip:pilot@mcx.example", "users": ["ann"]}))
    });
    changes(w, &[YARD], &|w| set_yard(w, json!({"disabled": true})));
    changes(w, &[PROFILE], &|w| {
        w.put("/groups/all", json!({"group_id": "sip:all@mcx.example", "open": true}))
    });
    w.user("bob", json!({"organization": "South"}));
    w.is_quiet();

    w.group("depot", &["ann"]);
    let had = tag(depot);
    w.hears("unbound-watch").has(&format!("sel=\"{depot}\" new-etag={had}/>"));
    w.delete("/groups/depot");
    w.hears("unbound-watch").has(&format!("sel=\"{depot}\" previous-etag={had}/>"));

    let dialog =
        ["From", "To", "Call-ID"].map(|name| format!("{name}: {}\r\n", accepted.header(name))).concat();
    w.request(
        "unbound",
        "SUBSCRIBE",
        &format!("{dialog}CSeq: 2 SUBSCRIBE\r\nEvent: xcap-diff\r\nExpires: 0\r\n"),
        &[],
    )
    .is(200);
    w.hears("unbound-watch").has("terminated");
}

#[test]
fn with_another_configuration_server_the_subscription_is_left_to_the_script() {
    let w = &mut World::real(with(&[("xcap_diff", "0")]));
    w.yard();
    let parts = [bare_info(&token_element(w, "ann")), resource_list(&[PROFILE])];
    w.watch("ann", "xcap-diff", &parts).is(501);
}
