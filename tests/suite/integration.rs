//! What an OSS connects to: events, OIDC and TLS; and a database that fails over.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    process::Command,
};

use mcx_tools::{
    Api,
    lab::{
        Options,
        postgres::{Cluster, hand_over, tool},
        process::{free_port, output},
    },
    wait_until,
};
use serde_json::{Value, json};

use crate::{
    messages::{CANCEL, RAISE},
    world::{PATIENCE, Text, World},
};

fn serving(arguments: &[&str]) -> World {
    let mut w = World::real(Options {
        api_arguments: arguments.iter().map(|text| text.to_string()).collect(),
        ..Options::default()
    });
    w.yard();
    w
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
    listener.set_nonblocking(true).unwrap();
    for (status, expected) in
        [(307, "mcx.alert.raised"), (200, "mcx.alert.raised"), (200, "mcx.alert.cancelled")]
    {
        let (mut socket, mut request) =
            (wait_until("a call", PATIENCE, || Ok(listener.accept().ok())).unwrap().0, Vec::new());
        while !serde_json::from_slice::<Value>(request.rsplit(|&byte| byte == b'\n').next().unwrap())
            .is_ok_and(|body| body.is_object())
        {
            let mut byte = [0];
            socket.read_exact(&mut byte).unwrap();
            request.extend(byte);
        }
        Text(String::from_utf8(request).unwrap())
            .has("POST /hooks/a ")
            .has("webhook-signature: v1,")
            .has(expected);
        write!(socket, "HTTP/1.1 {status} -\r\nLocation: {origin}/hooks/b\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").unwrap();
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
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=db -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout";
    output(Command::new("openssl").args(request.split(' ')).arg(&key).arg("-out").arg(&certificate)).unwrap();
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
        tool("pg_basebackup")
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
