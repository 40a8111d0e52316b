//! Receivers that are gone or busy, and secrets that change.

use std::{net::TcpListener, process::Command};

use chrono::{DateTime, TimeDelta, Utc};
use mcx_tools::{Api, lab::process::output, wait_until};
use serde_json::{Value, json};

use crate::{
    integration::{receive, serving},
    messages::RAISE,
    world::{PATIENCE, Text, World},
};

/// The secret whose key is `aaa…`, or `bbb…`.
fn secret(three_bytes: &str) -> String {
    format!("whsec_{}", three_bytes.repeat(8))
}

/// A lab with the webhook `oss`, its receiver, and its settings.
fn with_webhook() -> (World, TcpListener, Value) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let (mut w, settings) = (
        serving(&["--webhook-allow", &url]),
        json!({"url": url, "types": ["mcx.alert"], "secret": secret("YWFh")}),
    );
    w.put("/webhooks/oss", settings.clone());
    (w, listener, settings)
}

fn once_it_is(api: &Api, state: &str) -> Value {
    wait_until(state, PATIENCE, || Ok(Some(api.get("/webhooks/oss")?).filter(|hook| hook["state"] == state)))
        .unwrap()
}

#[test]
fn retry_after_puts_the_next_attempt_off_and_410_ends_them_until_the_webhook_is_replaced() {
    let (mut w, listener, settings) = with_webhook();
    let api = w.host().lab.client();
    w.signals("ann", RAISE);
    receive(&listener, "429 Busy\r\nRetry-After: 600");
    let next: DateTime<Utc> =
        serde_json::from_value(once_it_is(&api, "failing")["next_attempt_at"].take()).unwrap();
    assert!(next > Utc::now() + TimeDelta::seconds(500));
    w.put("/webhooks/oss", settings.clone());
    receive(&listener, "410 Gone");
    once_it_is(&api, "gone");

    // Another webhook is claimed in the same statement, so its call shows that the first has had its chance.
    let witness =
        json!({"url": format!("{}witness", settings["url"].as_str().unwrap()), "types": ["mcx.alert"]});
    w.host()
        .lab
        .cluster
        .connect()
        .unwrap()
        .batch_execute("UPDATE webhooks SET next_attempt_at = now()")
        .unwrap();
    w.put("/webhooks/witness", witness);
    w.signals("bob", RAISE);
    receive(&listener, "200 OK").0.has("POST /witness ");
    w.delete("/webhooks/witness");
    assert_eq!(once_it_is(&api, "gone")["failures"], 2);
    w.put("/webhooks/oss", settings);
    Text(receive(&listener, "200 OK").1).has("\"subject\":\"ann\"");
}

#[test]
fn during_a_rotation_an_event_is_signed_with_both_secrets() {
    let (mut w, listener, _) = with_webhook();
    let api = w.host().lab.client();
    for (overlap_s, raiser, keys) in [(3600, "ann", "ba"), (3600, "bob", "ba"), (0, "cy", "b")] {
        let rotation = json!({"secret": secret("YmJi"), "overlap_s": overlap_s});
        let hook = api.expect("POST", "/webhooks/oss/rotate-secret", &rotation).unwrap();
        assert_eq!(hook["previous_secret_until"].is_string(), overlap_s > 0);
        w.emergency(raiser, "yard", RAISE).is(200);
        let (request, body) = receive(&listener, "200 OK");
        let signed =
            format!("{}.{}.{body}", request.header("webhook-id"), request.header("webhook-timestamp"));
        let sign = |key: char| {
            let script = r#"printf %s "$1" | openssl dgst -sha256 -hmac "$2" -binary | openssl base64"#;
            let signature =
                output(Command::new("sh").args(["-c", script, "-", &signed, &key.to_string().repeat(24)]));
            format!("v1,{}", signature.unwrap().trim())
        };
        assert_eq!(request.header("webhook-signature"), keys.chars().map(sign).collect::<Vec<_>>().join(" "));
    }
    let made = api.expect("POST", "/webhooks/oss/rotate-secret", &json!({})).unwrap();
    assert!(made["secret"].as_str().unwrap().starts_with("whsec_"));
    assert_eq!(api.call("POST", "/webhooks/oss/rotate-secret", &json!({})).unwrap().status, 409);
    assert_eq!(api.call("POST", "/webhooks/none/rotate-secret", &json!({})).unwrap().status, 404);
}
