//! A radio that authorises with a token, by PUBLISH or through the network's third-party REGISTER.

use jsonwebtoken::{EncodingKey, Header};
use mcx_tools::lab::Options;
use serde_json::json;

use crate::{
    messages::*,
    notices::Notice,
    world::{Text, World},
};

pub const AN_HOUR_S: u32 = 3600;

/// The key that the tokens are signed with. `key.json` has it in Base64.
const KEY: [u8; 48] = [b'a'; 48];
const KEY_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/suite/incident/key.json");
const TOKEN_EXPIRY: u64 = 4_000_000_000;

/// The yard, in a lab that takes the tokens of a [`Radio`].
pub fn yard_with_tokens(mut options: Options) -> World {
    options.parameters.push(("jwks_file".into(), KEY_FILE.into()));
    let mut w = World::real(options);
    w.yard();
    w
}

/// Takes away the user's provisioned public identity, so that only an authorisation binds it.
pub fn needs_authorisation(w: &mut World, user: &str) {
    w.user(user, json!({"public_id": null}));
}

#[derive(Clone, Copy)]
pub struct Radio {
    pub user: &'static str,
    /// Its public identity is `sip:<identity>@ims.example`.
    pub identity: &'static str,
    pub client_id: &'static str,
}

pub const ANN: Radio = Radio { user: "ann", identity: "ann", client_id: "cab" };
pub const BOB: Radio = Radio { user: "bob", identity: "bob", client_id: "cab" };

/// One REGISTER of the radio's own. A refresh keeps the Call-ID, and a radio that has restarted does not.
#[derive(Clone, Copy)]
pub struct Registration {
    pub call_id: &'static str,
    pub cseq: u32,
    pub expires_s: u32,
}

pub const FIRST_REGISTRATION: Registration = Registration { call_id: "first", cseq: 1, expires_s: AN_HOUR_S };

impl Radio {
    pub fn credentials(self) -> (&'static str, String) {
        let claims = json!({
            "mcptt_id": format!("sip:{}@mcx.example", self.user),
            "scope": "openid 3gpp:mc:ptt_service",
            "exp": TOKEN_EXPIRY,
        });
        let key = EncodingKey::from_secret(&KEY).unwrap();
        let token = jsonwebtoken::encode(&Header::default(), &claims, &key).unwrap();
        info(self.user, &format!("<$-access-token>{token}</$-access-token>{}", client_id(self.client_id)))
    }

    /// Authorises for an hour by PUBLISH, as after switching on. Gives the entity tag.
    #[track_caller]
    pub fn authorises(self, w: &mut World) -> String {
        let settings = format!("<poc-settings><entity id=\"{}\"/></poc-settings>", self.client_id);
        let parts = [self.credentials(), ("application/poc-settings+xml", settings)];
        let headers = format!("Event: poc-settings\r\nExpires: {AN_HOUR_S}\r\n");
        w.request(self.identity, "PUBLISH", &headers, &parts).is(200).header("SIP-ETag")
    }

    /// Authorises, takes its reporting configuration, and affiliates to the yard. Gives the entity tag.
    #[track_caller]
    pub fn joins_the_yard(self, w: &mut World) -> String {
        let tag = self.authorises(w);
        w.is_told(self.identity, Notice::Configuration);
        self.affiliates(w);
        tag
    }

    #[track_caller]
    pub fn refreshes(self, w: &mut World, tag: &str, expires_s: u32) {
        let headers = format!("Event: poc-settings\r\nExpires: {expires_s}\r\nSIP-If-Match: {tag}\r\n");
        w.request(self.identity, "PUBLISH", &headers, &[]).is(200);
    }

    /// The network passes the radio's REGISTER on, inside one of its own.
    #[track_caller]
    pub fn registers(self, w: &mut World, Registration { call_id, cseq, expires_s }: Registration) {
        let (kind, credentials) = self.credentials();
        let inner = format!(
            "REGISTER sip:ims.example SIP/2.0\r\nCall-ID: {call_id}\r\nCSeq: {cseq} REGISTER\r\n\
             Content-Type: {kind}\r\n\r\n{credentials}"
        );
        let headers = self.network_headers(expires_s) + "Content-Type: message/sip\r\n";
        w.send("sip:scscf.example", "REGISTER", PF, &headers, inner).is(200);
    }

    /// The network ends the registration, with no word from the radio.
    #[track_caller]
    pub fn is_deregistered(self, w: &mut World) {
        w.send("sip:scscf.example", "REGISTER", PF, &self.network_headers(0), "").is(200);
    }

    fn network_headers(self, expires_s: u32) -> String {
        format!(
            "From: <sip:scscf.example>;tag=t\r\nTo: <sip:{}@ims.example>\r\nCall-ID: {}\r\nCSeq: 1 REGISTER\r\n\
             Expires: {expires_s}\r\n",
            self.identity,
            fastrand::u64(..)
        )
    }

    #[track_caller]
    pub fn affiliates(self, w: &mut World) {
        w.affiliate_as(self.identity, self.user, self.client_id, &["yard"]).is(200);
    }

    /// Sends an alert or a cancellation on the yard, and gives the answer.
    pub fn sends(self, w: &mut World, elements: &str) -> Text {
        w.emergency_as(self.identity, self.client_id, "yard", elements)
    }

    #[track_caller]
    pub fn raises_an_alert(self, w: &mut World) {
        self.sends(w, RAISE).is(200);
        w.is_told(self.identity, Notice::AlertReceipt);
    }
}
