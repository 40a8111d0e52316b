//! What an OSS connects to: events, OIDC and TLS; and a database that fails over.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    path::Path,
    process::Command,
};

use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use mcx_tools::{
    Api,
    lab::{
        Options,
        postgres::{Cluster, hand_over},
        process::{free_port, output},
    },
    wait_until,
};
use serde_json::{Value, json};

use crate::{
    messages::{CANCEL, RAISE},
    world::{PATIENCE, Text, World},
};

pub fn serving(arguments: &[&str]) -> World {
    let mut w = World::real(Options {
        api_arguments: arguments.iter().map(|text| text.to_string()).collect(),
        ..Options::default()
    });
    w.yard();
    w
}

/// Answers the next call with a status and any headers, and gives its head and its body.
pub fn receive(listener: &TcpListener, answer: &str) -> (Text, String) {
    listener.set_nonblocking(true).unwrap();
    let (socket, _) = wait_until("a call", PATIENCE, || Ok(listener.accept().ok())).unwrap();
    let (mut reader, mut head, mut body) = (BufReader::new(&socket), String::new(), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut head).unwrap(), 0);
    }
    let head = Text(head);
    reader.take(head.header("content-length").parse().unwrap()).read_to_string(&mut body).unwrap();
    write!(&socket, "HTTP/1.1 {answer}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").unwrap();
    (head, body)
}

/// Makes a key, and a certificate for 127.0.0.1 that it signs itself.
fn certify(key: &Path, certificate: &Path) {
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout";
    output(Command::new("openssl").args(request.split(' ')).arg(key).arg("-out").arg(certificate)).unwrap();
}

#[test]
fn the_stream_resumes_where_it_left_off() {
    let w = &mut serving(&[]);
    w.signals("ann", RAISE);
    w.signals("ann", CANCEL);
    let (api, mut last) = (w.host().lab.client(), "0".to_owned());
    for expected in ["mcx.alert.raised", "mcx.alert.cancelled"] {
        let stream = api
            .open("GET", "/api/v1/events/stream?type=mcx.alert", &[("Last-Event-ID", &last)], &[])
            .unwrap();
        let mut lines = BufReader::new(stream.into_body().into_reader()).lines().map(Result::unwrap);
        let event: Value =
            lines.find_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok()).unwrap();
        assert_eq!([&event["type"], &event["subject"]], [expected, "ann"]);
        last = event["sequence"].as_str().unwrap().to_owned();
    }
}

#[test]
fn a_webhook_is_retried_in_order_and_follows_no_redirect() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let w = &mut serving(&["--webhook-allow", &format!("{origin}/hooks")]);
    let api = w.host().lab.client();
    let put = |path: &str| {
        api.call("PUT", "/webhooks/oss", &json!({"url": format!("{origin}{path}"), "types": ["mcx.alert"]}))
            .unwrap()
            .status
    };
    assert_eq!([put("/other"), put("/hooks/../other"), put("/hooks/a")], [422, 422, 201]);
    w.signals("ann", RAISE);
    w.signals("ann", CANCEL);
    for (status, expected) in
        [(307, "mcx.alert.raised"), (200, "mcx.alert.raised"), (200, "mcx.alert.cancelled")]
    {
        let (request, body) = receive(&listener, &format!("{status} -\r\nLocation: {origin}/hooks/b"));
        request.has("POST /hooks/a ").has("webhook-signature: v1,");
        Text(body).has(expected);
        if status == 307 {
            wait_until("the failure to show", PATIENCE, || {
                Ok((api.get("/webhooks/oss")?["state"] == "failing").then_some(()))
            })
            .unwrap();
        }
    }
}

#[test]
fn oidc_tokens_need_the_issuer_the_audience_and_a_role() {
    let jwks = std::env::temp_dir().join(format!("mcx-jwks-{}", fastrand::u64(..)));
    fs::write(&jwks, json!({"keys": [{"kty": "oct", "k": "YWFh".repeat(16)}]}).to_string()).unwrap();
    let w = &mut serving(&[
        "--oidc-jwks",
        jwks.to_str().unwrap(),
        "--oidc-issuer",
        "idp",
        "--oidc-audience",
        "mcx",
    ]);
    for (issuer, audience, role, status) in [
        ("idp", "mcx", "viewer", 200),
        ("idp", "mcx", "guest", 403),
        ("x", "mcx", "admin", 401),
        ("idp", "x", "admin", 401),
    ] {
        let claims =
            json!({"sub": "s", "iss": issuer, "aud": audience, "roles": [role], "exp": 4_000_000_000u64});
        let token = jsonwebtoken::encode(
            &Default::default(),
            &claims,
            &jsonwebtoken::EncodingKey::from_secret(&[b'a'; 48]).unwrap(),
        )
        .unwrap();
        assert_eq!(
            Api::new(&w.host().lab.api, &token).call("GET", "/me", &Value::Null).unwrap().status,
            status,
            "{claims}"
        );
    }
    fs::remove_file(jwks).unwrap();
}

#[test]
fn a_node_and_the_api_follow_a_promoted_standby_over_tls() {
    let w = &mut serving(&[]);
    let lab = &mut w.host().lab;
    let (key, certificate) =
        (lab.cluster.directory.join("server.key"), lab.cluster.directory.join("server.crt"));
    certify(&key, &certificate);
    hand_over(&key).unwrap();
    let mut primary = lab.cluster.connect().unwrap();
    primary
        .batch_execute("ALTER SYSTEM SET ssl = on")
        .and_then(|()| primary.batch_execute("SELECT pg_reload_conf()"))
        .unwrap();
    let standby = Cluster {
        directory: lab.scratch.join("standby"),
        address: free_port().unwrap(),
        ..lab.cluster.clone()
    };
    output(
        lab.cluster
            .tool("pg_basebackup")
            .unwrap()
            .args(["-R", "-c", "fast", "--no-sync", "-d", &lab.database_url, "-D"])
            .arg(&standby.directory),
    )
    .unwrap();
    lab.launch("postgres-standby", &mut standby.server().unwrap())
        .and_then(|()| lab.await_ready("postgres-standby", || standby.connect().is_ok()))
        .unwrap();

    let both = lab.database_url.replace('@', &format!("@{},", standby.address));
    let (both, file) = (
        format!("{both}?sslmode=verify-full&sslrootcert={}", certificate.display()),
        lab.directory.join("node0.cfg"),
    );
    fs::write(&file, fs::read_to_string(&file).unwrap().replace(&lab.database_url, &both)).unwrap();
    lab.database_url = both;
    ["api", "node0"].iter().try_for_each(|name| lab.stop(name).and_then(|()| lab.start(name))).unwrap();
    w.signals("ann", RAISE);
    w.restart();

    // A clean stop sends the standby all that there is.
    let lab = &mut w.host().lab;
    lab.stop("postgres").unwrap();
    standby.connect().unwrap().batch_execute("SELECT pg_promote()").unwrap();
    let api = lab.client();
    let affiliate = || Ok(api.expect("POST", "/users/bob/affiliate", &json!({"group": "yard"})).ok());
    wait_until("the node and the API to follow", 2 * PATIENCE, affiliate).unwrap();
    w.hears("bob").says("calling-user-id", "sip:ann@mcx.example");
}

#[test]
fn every_kind_of_event_is_in_the_log() {
    let w = &mut serving(&[]);
    let api = w.host().lab.client();
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["bob"]}));
    w.activate("bob", "driver", "").is(200);
    w.affiliate("bob", &["yard"]);
    for elements in [RAISE, CANCEL] {
        w.signals("ann", elements);
        w.hears("bob");
    }
    w.affiliate("bob", &[]);
    api.expect("POST", "/users/bob/deactivate-alias", &json!({"functional_alias": "driver"})).unwrap();
    w.report("cy", (50.0, 4.0), "");
    let circle = json!({"type": "Point", "coordinates": [4, 50]});
    w.put("/areas/x", json!({"kind": "group", "group": "yard", "geometry": circle, "buffer_m": 100}));
    let occupant = wait_until("an occupant", PATIENCE, || Ok(api.items("/occupants?area=x")?.pop())).unwrap();
    assert_eq!(occupant["user"], "cy");
    w.hears("cy");
    w.delete("/areas/x");
    w.hears("cy");
    let kinds = "alert.raised alert.delivered alert.cancelled area.entered area.left affiliation.added \
        affiliation.removed alias.activated alias.deactivated configuration.changed";
    for kind in kinds.split(' ') {
        let event =
            wait_until(kind, PATIENCE, || Ok(api.items(&format!("/events?type=mcx.{kind}"))?.pop())).unwrap();
        assert_eq!(event["specversion"], "1.0");
    }
    let ended = api.items("/alerts?state=cancelled").unwrap().remove(0);
    let heard = api.items(&format!("/alerts/{}/recipients?user=bob", ended["id"].as_str().unwrap())).unwrap();
    assert!(ended["ended_at"].is_string() && heard[0]["delivered_at"].is_string(), "{ended} {heard:?}");
    let stream = api.send("GET", "/api/v1/events/stream?cursor=0", &[("Prefer", "wait=0")], &[]).unwrap();
    Text(stream.body.to_string()).has("mcx.area.left");
}

#[test]
fn a_receiver_that_is_down_for_longer_than_events_are_kept_misses_nothing() {
    let address = free_port().unwrap();
    let w = &mut serving(&["--webhook-allow", &format!("http://{address}/")]);
    let api = w.host().lab.client();
    let earlier = api.items("/events").unwrap().len();
    let secret = format!("whsec_{}", "YWFh".repeat(8));
    api.expect("PUT", "/webhooks/oss", &json!({"url": format!("http://{address}/"), "secret": secret}))
        .unwrap();
    for elements in [RAISE, CANCEL].repeat(10) {
        w.signals("ann", elements);
    }
    let owed = api.items("/events").unwrap().len() - earlier;
    wait_until("the failure and the backlog to show", PATIENCE, || {
        Ok(Some(api.get("/webhooks/oss")?)
            .filter(|hook| hook["state"] == "failing" && hook["backlog"] == owed))
    })
    .unwrap();

    // Forty days pass, with an attempt every 30 s. The API is killed, and a node deletes old history.
    w.host().lab.kill("api").unwrap();
    let mut database = w.host().lab.cluster.connect().unwrap();
    let later = "UPDATE events SET time = time - interval '40 days';
        UPDATE webhooks SET failures = 115200, leased_until = leased_until - interval '40 days'";
    database.batch_execute(later).unwrap();
    w.restart();
    let mut is_pruned = || Ok((database.query("SELECT FROM events", &[])?.len() == owed).then_some(()));
    wait_until("the events that are not owed to go", PATIENCE, &mut is_pruned).unwrap();
    let listener = TcpListener::bind(address).unwrap();
    w.host().lab.start("api").unwrap();

    let events = api.items("/events").unwrap();
    assert!(events.len() >= 20);
    for event in events {
        let (request, body) = receive(&listener, "200 OK");
        assert_eq!(serde_json::from_str::<Value>(&body).unwrap(), event);
        let signed =
            format!("{}.{}.{body}", request.header("webhook-id"), request.header("webhook-timestamp"));
        let sign = r#"printf %s "$1" | openssl dgst -sha256 -hmac "$2" -binary | openssl base64"#;
        let signature = output(Command::new("sh").args(["-c", sign, "-", &signed, &"a".repeat(24)])).unwrap();
        assert_eq!(request.header("webhook-signature"), format!("v1,{}", signature.trim()));
    }
    wait_until("the recovery to show", PATIENCE, || {
        Ok(Some(api.get("/webhooks/oss")?).filter(|hook| hook["state"] == "ok" && hook["backlog"] == 0))
    })
    .unwrap();
}

#[test]
fn oidc_takes_rs256_follows_a_rotated_key_and_refuses_other_signatures() {
    let w = &mut serving(&[]);
    let lab = &mut w.host().lab;
    let (jwks, der) = (lab.directory.join("jwks.json"), lab.directory.join("key.der"));
    let [first, second] = [(); 2].map(|()| {
        let generate = r#"openssl genrsa 2048 | openssl rsa -traditional -outform DER -out "$1""#;
        output(Command::new("sh").args(["-c", generate, "-"]).arg(&der)).unwrap();
        EncodingKey::from_rsa_der(&fs::read(&der).unwrap())
    });
    let publish = |key| {
        let set = json!({"keys": [Jwk::from_encoding_key(key, Algorithm::RS256).unwrap()]}).to_string();
        fs::write(&jwks, set).unwrap();
    };
    publish(&first);
    let arguments = format!(
        "--oidc-jwks={} --oidc-issuer=idp --oidc-audience=mcx --oidc-roles-claim=realm.roles",
        jwks.display()
    );
    lab.options.api_arguments = arguments.split(' ').map(String::from).collect();
    lab.stop("api").and_then(|()| lab.start("api")).unwrap();
    let me = |algorithm, key: &EncodingKey, expiry: u64| {
        let claims = json!({"sub": "s", "iss": "idp", "aud": "mcx", "realm": {"roles": ["mcx-dispatcher"]}, "exp": expiry});
        let token = jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap();
        Api::new(&lab.api, &token).call("GET", "/me", &Value::Null).unwrap()
    };
    const LATER: u64 = 4_000_000_000;
    assert_eq!(
        me(Algorithm::RS256, &first, LATER).body,
        json!({"name": "oidc:s", "role": "dispatcher", "user": null, "organizations": null})
    );
    let public = EncodingKey::from_secret(&fs::read(&jwks).unwrap()).unwrap();
    let refused = [
        me(Algorithm::RS256, &second, LATER),
        me(Algorithm::RS256, &first, 1000),
        me(Algorithm::HS256, &public, LATER),
    ];
    assert_eq!(refused.map(|reply| reply.status), [401; 3]);
    publish(&second);
    assert_eq!([&first, &second].map(|key| me(Algorithm::RS256, key, LATER).status), [401, 200]);
}

#[test]
fn the_api_serves_tls_and_reloads_its_certificate() {
    let w = &mut serving(&[]);
    let lab = &mut w.host().lab;
    let (address, key, certificate) =
        (free_port().unwrap(), lab.directory.join("api.key"), lab.directory.join("api.crt"));
    certify(&key, &certificate);
    let mut serve = lab.admin();
    serve
        .args(["serve", "--listen", &address.to_string(), "--tls-key"])
        .arg(&key)
        .arg("--tls-cert")
        .arg(&certificate);
    lab.launch("api-tls", &mut serve).unwrap();
    let me = || {
        let get = r#"printf 'GET /api/v1/me HTTP/1.0\r\nAuthorization: Bearer %s\r\n\r\n' "$1" |
            openssl s_client -quiet -verify_return_error -verify_ip 127.0.0.1 -connect "$2" -CAfile "$3""#;
        let words = ["-c", get, "-", &lab.token, &address.to_string()].map(String::from);
        output(Command::new("sh").args(words).arg(&certificate))
            .is_ok_and(|answer| answer.contains("token:lab"))
    };
    lab.await_ready("api-tls", me).unwrap();
    assert!(Api::new(&format!("http://{address}"), &lab.token).get("/me").is_err());
    certify(&key, &certificate);
    assert!(!me());
    output(Command::new("sh").args(["-c", &format!("kill -HUP {}", lab.processes["api-tls"].pid)])).unwrap();
    lab.await_ready("api-tls", me).unwrap();
}

#[test]
fn the_log_is_json_and_holds_no_secret() {
    let address = free_port().unwrap();
    let w = &mut serving(&["--webhook-allow", &format!("http://{address}/")]);
    let lab = &mut w.host().lab;
    let api = lab.client();
    let password = lab.database_url.split(['@', ':']).nth(2).unwrap().to_owned();
    let token = api.expect("POST", "/tokens", &json!({"id": "v", "role": "viewer"})).unwrap()["token"].take();
    let hook =
        api.expect("PUT", "/webhooks/oss", &json!({"url": format!("http://{address}/?key=in-url")})).unwrap();
    api.expect("DELETE", "/users/eve", &Value::Null).unwrap();
    Api::new(&api.url, "mcx_wrong").get(&format!("/me?access_token={}", api.token)).unwrap_err();
    wait_until("the webhook to fail", PATIENCE, || Ok(lab.log("api").find("webhook oss failed"))).unwrap();
    lab.kill("postgres").unwrap();
    api.send("GET", "/api/v1/me", &[("X-Request-Id", "r-2")], &[]).unwrap();
    let refusal =
        output(lab.admin().args(["serve", "--json", "--listen=127.0.0.1:0"])).unwrap_err().to_string();
    Text(refusal).has("cannot use Postgres").lacks(&password);

    lab.stop("api").unwrap();
    let log = lab.log("api");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().any(|line| line["span"]["id"] == "r-2" && line["status"] == 503), "{log}");
    let secrets = [
        &api.token,
        &password,
        token.as_str().unwrap(),
        hook["secret"].as_str().unwrap(),
        "mcx_wrong",
        "in-url",
    ];
    secrets.into_iter().fold(Text(log), Text::lacks);
}
