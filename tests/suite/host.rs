//! The module inside Kamailio: start-up, trust and bad input.

use std::{net::UdpSocket, process::Command};

use mcx_tools::{
    lab::{Options, process::Process},
    wait_until,
};
use serde_json::json;

use crate::{
    messages::*,
    world::{PATIENCE, Text, World},
};

scenarios!(both: bad_input_is_refused_with_its_reason, what_is_not_ours_goes_back_to_the_script,
    what_sip_asks_to_refuse_is_refused, each_limit_is_named, identifiers_stay_text;
    pure: a_peer_cannot_pile_up_affiliations);

fn what_sip_asks_to_refuse_is_refused(w: &mut World) {
    w.yard();
    let report = [location((50.0, 4.0), "")];
    w.request("ann", "MESSAGE", "Require: sec-agree, teleport\r\n", &report)
        .is(420)
        .has("Unsupported: teleport\r\n");
    w.request("ann", "MESSAGE", "Require: sec-agree\r\n", &report).is(200);
    w.request("ann", "MESSAGE", "Require: teleport\r\n", &[("text/plain", "hello".into())]).is(501);
    w.request("ann", "MESSAGE", "e: gzip\r\n", &[(LOCATION, "\x1f".into())])
        .is(415)
        .has("Accept-Encoding: identity");
    let tag = w.affiliate("ann", &["yard"]).header("SIP-ETag");
    w.publish("ann", &format!("{FOREVER}SIP-If-Match: {tag}, {tag}\r\n"), &[]).is(400);
    w.publish("ann", &format!("{FOREVER}SIP-If-Match: {tag}\r\n"), &[("text/plain", "x".into())])
        .is(415)
        .has("application/pidf+xml");
    w.request("ann", "MESSAGE", &format!("{ICSI}Require: teleport\r\n"), &[info("yard", RAISE)]).is(200);
}

fn each_limit_is_named(w: &mut World) {
    w.yard();
    w.emergency("ann", "yard", &format!("{RAISE}{}", " ".repeat(49 * 1024)))
        .is(413)
        .has("larger than 49152 bytes");
    w.request("ann", "MESSAGE", ICSI, &vec![info("yard", RAISE); 17]).is(413).has("more than 16 parts");
    w.affiliate_as("ann", "ann", "cab", &["yard"; 501]).is(413).has("500");
    w.affiliate_as("ann", "ann", &"c".repeat(513), &["yard"]).is(413).has("512");
    w.affiliate_as("ann", "ann", &"c".repeat(512), &["yard"; 500]).is(200);
}

fn identifiers_stay_text(w: &mut World) {
    const SLY: &str = "a&#13;&#10;Evil: &quot;b&amp;&lt;c&gt;";
    w.yard();
    w.subscribe("bob", "bob", "").is(200);
    w.hears("bob-watch");
    w.affiliate_as("bob", "bob", SLY, &["yard"]).is(200);
    w.hears("bob-watch").has(&format!("<tuple id=\"{SLY}\">")).lacks("\nEvil");
    let client = format!("{RAISE}<$-client-id>{SLY}</$-client-id>");
    w.request("ann", "MESSAGE", ICSI, &[info("yard", &client)]).is(200);
    w.hears("ann").says("client-id", SLY).lacks("\nEvil");
    w.hears("bob").says("mc-org", "North &amp; &lt;Rail&gt;");
    w.request("ann", "MESSAGE", ICSI, &[info(SLY, RAISE)]).is(400).lacks("\nEvil");
    let refusal =
        w.request("ann", "MESSAGE", ICSI, &[(INFO, "<a></b\"\r\nEvil: 1>".into())]).is(400).lacks("\nEvil");
    assert_eq!(refusal.header("Warning").matches('"').count(), 2);
}

fn a_peer_cannot_pile_up_affiliations(w: &mut World) {
    w.yard();
    for group in (0..5).map(|number| format!("g{number}")) {
        w.group(&group, &["ann"]);
        let clients: String =
            (0..500).map(|client| format!("<a:affiliation client=\"c{client}\"/>")).collect();
        let document = pidf("PresInfo", &group, "sip:ann@mcx.example", &clients, "");
        w.publish("peer", FOREVER, &[info(&group, &uri("$-calling-user-id", "ann")), document]).is(200);
    }
    assert_eq!(w.simulation().count("affiliations"), 2000);
}

fn bad_input_is_refused_with_its_reason(w: &mut World) {
    w.yard();
    let entity = format!("<!DOCTYPE a [<!ENTITY x \"yard\">]>{}", info("&x;", RAISE).1);
    for (part, status, why) in [
        ((INFO, "<$info><$-Params></$info>".to_owned()), 400, "malformed XML"),
        ((LOCATION, "<location-info>".into()), 400, "is not closed"),
        ((INFO, entity), 400, "DTD"),
        ((LOCATION, location((50.0, 4.0), "").1.replace("186413", "4.0")), 400, "not a code"),
        ((INFO, "<a>".repeat(40)), 413, "deeper than 32"),
        (info("yard", "<alert-ind type=\"Encrypted\"><x/></alert-ind>"), 403, "140 unable to decrypt"),
        (
            ("multipart/mixed;boundary=b", format!("--b\r\nContent-Type: {INFO}\r\n\r\n<a/>")),
            400,
            "no closing delimiter",
        ),
        (("multipart/mixed", "--b".into()), 400, "no boundary"),
    ] {
        assert!(
            w.request("ann", "MESSAGE", ICSI, &[part]).is(status).header("Warning").contains(why),
            "{why}"
        );
    }
    w.request("nobody", "MESSAGE", "", &[location((50.0, 4.0), "")]).is(404).has("\"141 ");
}

fn what_is_not_ours_goes_back_to_the_script(w: &mut World) {
    w.yard();
    w.service = "mcdata";
    w.request("ann", "MESSAGE", "", &[("text/plain", RAISE.into())]).is(501);
    w.publish(
        "ann",
        "",
        &[("application/pidf+xml", "<presence entity=\"sip:a@b\"><tuple id=\"a\"/></presence>".into())],
    )
    .is(501);
    let head = format!(
        "--b\r\nContent-Type: {INFO}\r\n\r\n{}\r\n--b\r\nContent-Type: application/vnd.3gpp.mcdata-payload\r\n\r\n",
        info("yard", RAISE).1
    );
    for headers in ["P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mcdata.sds\r\n", ""] {
        let body = [head.as_bytes(), b"\x03\x00\xff\xfe\r\n--b--\r\n"].concat();
        w.send(
            "sip:ann@ims.example",
            "MESSAGE",
            PF,
            &format!("{headers}Content-Type: multipart/mixed;boundary=b\r\n"),
            body,
        )
        .is(501);
    }
}

pub fn with(parameters: &[(&str, &str)]) -> Options {
    Options {
        parameters: parameters.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
        ..Options::default()
    }
}

/// Bob affiliates, and hears Ann's alert and its cancellation.
pub fn story(w: &mut World) {
    w.affiliate("bob", &["yard"]);
    for (elements, state) in [(RAISE, "true"), (CANCEL, "false")] {
        w.signals("ann", elements);
        w.hears("bob").says("alert-ind", state);
    }
}

#[test]
fn it_runs_daemonised_with_eight_workers_on_udp_and_tcp_and_stops_cleanly() {
    let w = &mut World::real(Options { workers: 8, ..Options::default() });
    w.yard();
    let lab = &mut w.host().lab;
    lab.stop("node0").unwrap();
    lab.use_tcp_to_core("node0").unwrap();
    let pid_file = lab.directory.join("pid");
    let log = std::fs::File::options().append(true).open(lab.directory.join("node0.log")).unwrap();
    assert!(
        lab.kamailio("node0")
            .unwrap()
            .arg("-P")
            .arg(&pid_file)
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .status()
            .unwrap()
            .success()
    );
    let daemon = Process::of(std::fs::read_to_string(pid_file).unwrap().trim().parse().unwrap()).unwrap();
    lab.processes.insert("node0".into(), daemon);
    lab.start("node0").unwrap();
    for tcp in [false, true] {
        w.host().tcp = tcp;
        story(w);
    }
    w.emergency("ann", "yard", RAISE).is(200);
    w.hears("bob").has("Via: SIP/2.0/TCP");
    w.host().lab.stop("node0").unwrap();
    Text(w.host().lab.log("node0"))
        .has("INFO: mcx: node node0 is serving")
        .lacks("ERROR: mcx")
        .lacks("BUG")
        .lacks("ALERT");
}

#[test]
fn a_wrong_parameter_stops_start_up_and_is_named() {
    let w = &mut World::real(Options::default());
    let lab = &mut w.host().lab;
    lab.stop("node0").unwrap();
    let good = std::fs::read_to_string(lab.directory.join("node0.cfg")).unwrap();
    for name in [
        "db_url",
        "participating_psi",
        "controlling_psi",
        "next_hop",
        "send_socket",
        "dns_servers",
        "trusted_peers",
        "peer_functions",
        "jwks_file",
        "no_such",
    ] {
        let line = format!(
            "modparam(\"mcx\", \"{name}\", \"{}\")\nrequest_route",
            if name == "db_url" { "postgres://u:hunter2@h:port" } else { "wrong" }
        );
        std::fs::write(lab.directory.join("node0.cfg"), good.replace("request_route", &line)).unwrap();
        Text(lab.start("node0").unwrap_err().to_string() + &lab.log("node0"))
            .has(&if name == "no_such" { name.into() } else { format!("mcx: parameter {name}") })
            .lacks("hunter2");
    }
}

#[test]
fn identity_comes_from_a_trusted_source_or_the_script() {
    let script =
        "request_route { if ($hdr(Known) != $null) { mcx_handle(\"$hdr(Known)\"); exit; } route(MCX); }";
    let w = &mut World::real(Options {
        script: Some(script.into()),
        ..with(&[("trusted_peers", "127.0.0.2/32")])
    });
    w.yard();
    w.emergency("ann", "yard", RAISE).is(403).has("not a trusted peer");
    w.request("eve", "MESSAGE", &format!("{ICSI}Known: sip:ann@ims.example\r\n"), &[info("yard", RAISE)])
        .is(200);
    w.hears("ann");
    // Nobody can log another user off by claiming their identity as an associated one.
    w.request(
        "ann",
        "PUBLISH",
        "Event: poc-settings\r\nKnown: sip:ann@ims.example\r\n",
        &[info("ann", &client_id("cab"))],
    )
    .is(200);
    let headers = "From: <sip:scscf.example>;tag=t\r\nTo: <sip:eve@ims.example>\r\nCall-ID: off\r\nCSeq: 1 REGISTER\r\nExpires: 0\r\n\
        P-Associated-URI: <sip:ann@ims.example>\r\nKnown: sip:eve@ims.example\r\n";
    w.send("sip:scscf.example", "REGISTER", PF, headers, "").is(200);
    w.awaits_rows("SELECT FROM bindings", 1);
}

#[test]
fn a_panic_costs_one_request_and_garbage_nothing() {
    let w = &mut World::real(Options { workers: 1, ..Options::default() });
    w.yard();
    if cfg!(debug_assertions) {
        w.request("ann", "MESSAGE", &format!("{ICSI}X-Mcx-Panic: 1\r\n"), &[info("yard", RAISE)]).is(500);
    }
    let (mut rng, socket) = (fastrand::Rng::with_seed(1), UdpSocket::bind("127.0.0.1:0").unwrap());
    for _ in 0..300 {
        let (kind, text) = [info("yard", RAISE), location((50.0, 4.0), "")][rng.usize(..2)].clone();
        let mut body = text.into_bytes();
        let at = rng.usize(..body.len());
        body[at] = rng.u8(..);
        let answer =
            w.send("sip:eve@ims.example", "MESSAGE", PF, &format!("{ICSI}Content-Type: {kind}\r\n"), &body);
        answer.lacks("SIP/2.0 500");
        socket.send_to(&body, w.host().lab.nodes[0].sip).unwrap();
    }
    story(w);
}

#[test]
fn tokens_authorise_by_publish_and_by_register() {
    use jsonwebtoken::{EncodingKey, Header};
    let jwks = std::env::temp_dir().join(format!("mcx-jwks-{}", fastrand::u64(..)));
    std::fs::write(&jwks, json!({"keys": [{"kty": "oct", "k": "YWFh".repeat(16)}]}).to_string()).unwrap();
    let w = &mut World::real(with(&[("jwks_file", jwks.to_str().unwrap())]));
    w.yard();
    w.user("bob", json!({"public_id": null, "max_authorizations": 2, "implicit_affiliations": ["yard"]}));
    let sign = |key: u8, scope: &str, exp: u64| {
        let claims = json!({"mcptt_id": "sip:bob@mcx.example", "mcdata_id": "sip:cy@mcx.example", "mcvideo_id": "sip:eve@mcx.example", "scope": scope, "exp": exp});
        jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(&[key; 48]).unwrap())
            .unwrap()
    };
    let credentials = |token: &str, client: &str| {
        info("bob", &format!("<$-access-token>{token}</$-access-token><$-client-id>{client}</$-client-id>"))
    };
    let authorise = |w: &mut World, name: &str, token: &str| {
        w.request(name, "PUBLISH", &format!("Event: poc-settings\r\n{FOREVER}"), &[credentials(token, name)])
    };
    let (scope, later) = ("openid 3gpp:mc:ptt_service", 4_000_000_000);
    let good = sign(b'a', scope, later);
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    for bad in [sign(b'b', scope, later), sign(b'a', "openid", later), sign(b'a', scope, 1), unsigned] {
        authorise(w, "cab", &bad).is(403).has("\"101 ");
    }
    let tag = authorise(w, "cab", &good).is(200).header("SIP-ETag");
    w.hears("cab").has("<Configuration");
    let inner = format!(
        "REGISTER sip:ims.example SIP/2.0\r\nContent-Type: {INFO}\r\n\r\n{}",
        credentials(&good, "desk").1
    );
    let headers = "From: <sip:scscf.example>;tag=t\r\nTo: <sip:desk@ims.example>\r\nCall-ID: r\r\nCSeq: 1 REGISTER\r\nContent-Type: message/sip\r\n";
    w.send("sip:scscf.example", "REGISTER", PF, headers, inner).is(200);
    w.hears("desk").has("<Configuration");
    w.request("desk", "PUBLISH", "Event: poc-settings\r\n", &[info("bob", "")])
        .is(200)
        .says("multiple-devices-ind", "true");
    w.hears("desk").has("<Configuration");
    authorise(w, "third", &good).is(486).has("\"164 ");
    w.request(
        "cab",
        "PUBLISH",
        &format!("Event: poc-settings\r\nExpires: 0\r\nSIP-If-Match: {tag}\r\n"),
        &[],
    )
    .is(200);
    w.emergency("cab", "yard", RAISE).is(404);
    w.signals("ann", RAISE);
    w.hears("desk").says("alert-ind", "true");
    w.is_quiet();
    for (service, scope, user) in
        [("mcdata", "3gpp:mc:data_service", "cy"), ("mcvideo", "3gpp:mc:video_service", "eve")]
    {
        w.service = service;
        authorise(w, "cab", &good).is(403).has("\"101 ");
        authorise(w, "cab", &sign(b'a', scope, later)).is(200);
        w.hears("cab").says("request-uri", &format!("sip:{user}@mcx.example"));
    }
    Text(w.host().lab.log("node0")).lacks(good.split('.').nth(1).unwrap());
    std::fs::remove_file(jwks).unwrap();
}

#[test]
fn rpc_event_routes_and_script_functions_work() {
    let script = r#"request_route { if (method == "INFO") { mcx_communication_start("mcptt", "$ru"); send_reply("200", "OK"); exit; } route(MCX); }
        event_route[mcx:alert] { xlog("L_WARN", "seen $mcx_event by $mcx_user on $mcx_group\n"); }
        event_route[mcx:area] { xlog("L_WARN", "seen $mcx_event for $mcx_area\n"); }"#;
    let w = &mut World::real(Options { script: Some(script.into()), ..Options::default() });
    w.yard();
    w.send("sip:ann@ims.example", "INFO", "sip:yard@mcx.example", "", "").is(200);
    w.signals("ann", RAISE);
    w.affiliate("bob", &["yard"]);
    w.put("/areas/a", json!({"kind": "emergency-alert", "buffer_m": 99, "geometry": {"type": "Point", "coordinates": [4, 50]}}));
    w.report("cy", (50.0, 4.0), "");
    w.hears("cy");
    w.is_quiet();
    let lab = &w.host().lab;
    Text(lab.log("node0")).has("seen alert.raised by ann on yard").has("seen area.entered for a");
    Text(lab.rpc("node0", &["mcx.alerts"]).unwrap()).has("originator: ann").has("pending: 1");
    Text(lab.rpc("node0", &["mcx.client", "sip:bob@ims.example"]).unwrap()).has("group: yard");
}

#[test]
fn kemi_scripts_can_hand_requests_over() {
    let lua = std::env::temp_dir().join(format!("mcx-{}.lua", fastrand::u64(..)));
    std::fs::write(&lua, "function ksr_request_route() KSR.mcx.handle() end\nfunction ksr_reply_route() end\nfunction ksr_onsend_route() end\n").unwrap();
    let script = format!(
        "loadmodule \"app_lua.so\"\nmodparam(\"app_lua\", \"load\", \"{}\")\ncfgengine \"lua\"\n",
        lua.display()
    );
    let w = &mut World::real(Options { script: Some(script), ..Options::default() });
    w.yard();
    story(w);
    std::fs::remove_file(lua).unwrap();
}

#[test]
fn the_client_command_confirms_or_fails() {
    let lab = mcx_tools::lab::Temporary::up(Options::default()).unwrap();
    lab.client().send("POST", "/api/v1/configuration", &[], include_bytes!("../../ops/demo.json")).unwrap();
    wait_until("the users", PATIENCE, || {
        Ok(lab.rpc("node0", &["mcx.status"])?.contains("users: 4").then_some(()))
    })
    .unwrap();
    let run = |arguments: &str| {
        let identity = format!(
            "--server {} --register --user sip:train-4711@mcx.example --public-id sip:train-4711@ims.example {arguments}",
            lab.core
        );
        let output = Command::new(lab.binaries.join("mcx-ue")).args(identity.split(' ')).output().unwrap();
        Text(format!(
            "{} {}{}",
            output.status,
            String::from_utf8_lossy(&output.stdout),
            String::from_utf8_lossy(&output.stderr)
        ))
    };
    run("affiliate sip:valley@mcx.example --tcp").has("status: 0").has("sip:valley@mcx.example affiliated");
    run("affiliate sip:nowhere@mcx.example").has("status: 1").has("refused sip:nowhere@mcx.example");
    run("activate sip:driver.4711@mcx.example").has("status: 0");
    run("alert sip:valley@mcx.example --json").has("status: 0").has("\"received\":\"receipt\"");
    run("cancel sip:valley@mcx.example").has("status: 0").has("receipt: it is cancelled");
}
