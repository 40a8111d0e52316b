//! Keys from an issuer's URL, for the API and the module.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    process::Command,
    sync::{Arc, Mutex},
};

use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use mcx_tools::{Api, lab::process::output, wait_until};
use serde_json::{Value, json};

use super::yard;
use crate::{
    host::with,
    integration::serving,
    messages::*,
    world::{PATIENCE, Text, World},
};

/// Serves its discovery document and the keys that it has, or 500 while it has none.
struct Issuer {
    url: String,
    keys: Arc<Mutex<Option<Value>>>,
}

impl Issuer {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        let issuer = Self { url: format!("{origin}/realms/rail"), keys: Arc::default() };
        let (keys, discovery) =
            (issuer.keys.clone(), json!({"issuer": issuer.url, "jwks_uri": format!("{origin}/keys")}));
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let head: Vec<_> = BufReader::new(&socket)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let keys = keys.lock().unwrap().clone();
                let (status, body) = match (head.first().and_then(|line| line.split(' ').nth(1)), keys) {
                    (Some("/realms/rail/.well-known/openid-configuration"), Some(_)) => {
                        (200, discovery.to_string())
                    }
                    (Some("/keys"), Some(keys)) => (200, json!({"keys": keys}).to_string()),
                    _ => (500, String::new()),
                };
                let _ = write!(
                    &socket,
                    "HTTP/1.1 {status} -\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
                    body.len()
                );
            }
        });
        issuer
    }

    /// With a shared secret beside it, which nobody may believe.
    fn publish(&self, key: &EncodingKey) {
        let set = json!([Jwk::from_encoding_key(key, Algorithm::RS256).unwrap(), {"kty": "oct", "k": "YWFh".repeat(16)}]);
        *self.keys.lock().unwrap() = Some(set);
    }

    fn fail(&self) {
        *self.keys.lock().unwrap() = None;
    }

    fn token(&self, algorithm: Algorithm, key: &EncodingKey, mut claims: Value) -> String {
        (claims["iss"], claims["aud"], claims["exp"]) =
            (json!(self.url), json!("mcx"), json!(4_000_000_000u64));
        jsonwebtoken::encode(&Header::new(algorithm), &claims, key).unwrap()
    }
}

fn new_key() -> EncodingKey {
    let file = tempfile::NamedTempFile::new().unwrap();
    let generate = r#"openssl genrsa 2048 | openssl rsa -traditional -outform DER -out "$1""#;
    output(Command::new("sh").args(["-c", generate, "-"]).arg(file.path())).unwrap();
    EncodingKey::from_rsa_der(&std::fs::read(file.path()).unwrap())
}

#[test]
fn the_api_follows_a_rotation_keeps_its_keys_and_maps_only_the_roles_that_it_is_told() {
    let (issuer, first, second) = (Issuer::start(), new_key(), new_key());
    let w = &mut serving(&[
        &format!("--oidc-issuer={}", issuer.url),
        "--oidc-audience=mcx",
        "--oidc-roles-claim=https://rail.example/roles",
        "--oidc-role=Duty Controller=dispatcher",
    ]);
    let lab = &w.host().lab;
    let me = |algorithm, key: &EncodingKey, role: &str| {
        let token = issuer.token(algorithm, key, json!({"sub": "s", "https://rail.example/roles": [role]}));
        Api::new(&lab.api, &token).call("GET", "/me", &Value::Null).unwrap()
    };
    let status = |key| me(Algorithm::RS256, key, "Duty Controller").status;
    assert_eq!(status(&first), 503);
    issuer.publish(&first);
    assert_eq!(me(Algorithm::RS256, &first, "Duty Controller").body["role"], "dispatcher");
    assert_eq!(me(Algorithm::RS256, &first, "admin").status, 403);
    assert_eq!(
        me(Algorithm::HS256, &EncodingKey::from_secret(&[b'a'; 48]).unwrap(), "Duty Controller").status,
        401
    );
    issuer.publish(&second);
    assert_eq!([status(&second), status(&first)], [200, 401]);
    issuer.fail();
    assert_eq!([status(&first), status(&second)], [503, 200]);
    Text(lab.log("api")).has("the last ones stay").lacks("set --oidc-role");
}

#[test]
fn without_a_mapping_the_api_warns() {
    let issuer = Issuer::start();
    let w = &mut serving(&[&format!("--oidc-issuer={}", issuer.url), "--oidc-audience=mcx"]);
    Text(w.host().lab.log("api")).has("set --oidc-role");
}

#[test]
fn the_module_follows_a_rotation_and_keeps_its_keys_across_a_restart() {
    let (issuer, first, second) = (Issuer::start(), new_key(), new_key());
    let w = &mut yard(with(&[("token_issuer", &issuer.url), ("token_audience", "mcx")]));
    let authorise = |w: &mut World, key| {
        let claims = json!({"mcptt_id": "sip:bob@mcx.example", "scope": "3gpp:mc:ptt_service"});
        let token =
            format!("<$-access-token>{}</$-access-token>", issuer.token(Algorithm::RS256, key, claims));
        w.request("cab", "PUBLISH", "Event: poc-settings\r\n", &[info("bob", &(token + &client_id("cab")))])
    };
    let is_accepted_soon = |w: &mut World, key| {
        wait_until("the key", PATIENCE, || Ok(authorise(w, key).0.starts_with("SIP/2.0 200").then_some(())))
            .unwrap();
    };
    authorise(w, &first).is(503).has("Retry-After");
    issuer.publish(&first);
    is_accepted_soon(w, &first);
    issuer.publish(&second);
    is_accepted_soon(w, &second);
    authorise(w, &first).is(403);
    issuer.fail();
    let lab = &mut w.host().lab;
    lab.stop("node0").and_then(|()| lab.start("node0")).unwrap();
    authorise(w, &second).is(200);
}
