//! Large request bodies, to an API that may use 1 GiB.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
};

use mcx_tools::{
    Api,
    lab::{Options, process::free_port},
    wait_until,
};
use serde_json::json;

use super::yard;
use crate::world::{PATIENCE, Text};

#[test]
fn under_a_memory_cap_no_body_ends_the_api_and_large_ones_still_go_in() {
    let w = &mut yard(Options::default());
    let (lab, address) = (&mut w.host().lab, free_port().unwrap());
    let mut command = Command::new("prlimit");
    command.arg(format!("--data={}", 1 << 30)).arg(lab.binaries.join("mcx-admin"));
    command.args(["serve", "--listen", &address.to_string()]).env("MCX_DATABASE_URL", &lab.database_url);
    lab.launch("api-capped", &mut command).unwrap();
    let admin = Api::new(&format!("http://{address}"), &lab.token);
    lab.await_ready("api-capped", || admin.get("/me").is_ok()).unwrap();
    let token =
        admin.expect("POST", "/tokens", &json!({"id": "v", "role": "viewer"})).unwrap()["token"].take();
    let viewer = Api::new(&admin.url, token.as_str().unwrap());

    let heap = format!("{{\"a\": [{}0]}}", "0,".repeat(29_500_000));
    let cases = [
        (&viewer, "POST", "/areas/evaluate", "larger than 64 KiB"),
        (&admin, "PUT", "/users/ann", "larger than 1 MiB"),
        (&admin, "PUT", "/areas/a", "640 MiB to parse"),
        (&admin, "POST", "/configuration", "640 MiB to parse"),
    ];
    std::thread::scope(|scope| {
        for (api, method, path, reason) in cases {
            let heap = heap.as_bytes();
            scope.spawn(move || {
                let reply = api.send(method, &format!("/api/v1{path}"), &[], heap).unwrap();
                assert_eq!(reply.status, 413, "{path}");
                Text(reply.body.to_string()).has(reason);
            });
        }
    });

    // Each takes about 300 MiB to parse, so the four would not fit at once.
    let padded = format!("{{\"a\": [{}0]}}{}", "[0],".repeat(1_700_000), " ".repeat(30 << 20));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let status =
                    admin.send("POST", "/api/v1/configuration", &[], padded.as_bytes()).unwrap().status;
                assert_eq!(status, 422);
            });
        }
    });

    // Small enough for all eight to be read at once, but each takes about 550 MiB to parse.
    let dense = format!("{{\"a\": [{}0]}}", "[0,0],".repeat(3_000_000));
    std::thread::scope(|scope| {
        let uploads = Vec::from_iter((0..8).map(|number| {
            let (admin, path, dense) = (&admin, format!("/api/v1/lines/x{number}"), dense.as_bytes());
            scope.spawn(move || admin.send("PUT", &path, &[], dense).unwrap().status)
        }));
        let is_first_done = || Ok(uploads.iter().any(|upload| upload.is_finished()).then_some(()));
        wait_until("the first upload", PATIENCE, is_first_done).unwrap();
        admin.expect("POST", "/alerts", &json!({"group": "yard", "originator": "ann"})).unwrap();
        assert!(!uploads.iter().all(|upload| upload.is_finished()), "the alert waited for the uploads");
        for upload in uploads {
            // 503 is for one that has waited too long for its turn.
            assert!([422, 503].contains(&upload.join().unwrap()));
        }
    });
    assert!(lab.is_running("api-capped"));
}

#[test]
fn a_body_is_not_read_for_a_caller_without_the_role_nor_beyond_its_limit_in_chunks() {
    let w = &mut yard(Options::default());
    let api = w.host().lab.client();
    let token = api.expect("POST", "/tokens", &json!({"id": "v", "role": "viewer"})).unwrap()["token"].take();
    let answer = |request: &str, framing: &str, body: &str| {
        let mut socket = TcpStream::connect(&api.url["http://".len()..]).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let bearer = token.as_str().unwrap();
        write!(
            socket,
            "{request} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {bearer}\r\n{framing}\r\n\r\n{body}"
        )
        .unwrap();
        let mut status = [0; 12];
        socket.read_exact(&mut status).unwrap();
        String::from_utf8_lossy(&status).into_owned()
    };
    assert_eq!(answer("POST /api/v1/configuration", "Content-Length: 59000000", ""), "HTTP/1.1 403");
    let unfinished = format!("10001\r\n{}\r\n", " ".repeat(0x10001));
    assert_eq!(
        answer("POST /api/v1/areas/evaluate", "Transfer-Encoding: chunked", &unfinished),
        "HTTP/1.1 413"
    );
}
