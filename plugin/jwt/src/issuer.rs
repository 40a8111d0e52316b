//! Fetches an issuer's keys, which it finds by OpenID Connect Discovery 1.0 §4.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use ureq::{
    Agent,
    http::Uri,
    tls::{RootCerts, TlsConfig},
};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_DOCUMENT: u64 = 1 << 20;

/// The keys are fetched this often, so that one that was withdrawn stops working.
pub const REFRESH: Duration = Duration::from_secs(60);
/// And no more often than this: after a failure, or for a token that names a key which is not known.
pub const LEAST_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, Clone)]
pub struct Issuer(String);

impl Issuer {
    pub fn new(url: &str) -> Result<Self> {
        check_safe(url)?;
        Ok(Self(url.to_owned()))
    }

    /// The JWKS as text. It blocks for up to 10 s.
    pub fn fetch_keys(&self) -> Result<String> {
        let agent = agent();
        let url = format!("{}/.well-known/openid-configuration", self.0.trim_end_matches('/'));
        let configuration = get(&agent, &url)?;
        ensure!(configuration["issuer"] == *self.0, "{url} is for the issuer {}", configuration["issuer"]);
        let url = configuration["jwks_uri"].as_str().with_context(|| format!("{url} has no jwks_uri"))?;
        check_safe(url)?;
        let set = get(&agent, url)?;
        // A shared secret that anybody can fetch would let anybody sign.
        let public: Vec<_> =
            set["keys"].as_array().into_iter().flatten().filter(|key| key["kty"] != "oct").collect();
        let text = json!({"keys": public}).to_string();
        crate::parse(&text).with_context(|| format!("cannot use {url}"))?;
        Ok(text)
    }
}

/// Whoever can change the keys on their way can be anybody.
fn check_safe(url: &str) -> Result<()> {
    let is_safe = url.parse::<Uri>().is_ok_and(|uri| {
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_loopback =
            host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback());
        uri.scheme_str() == Some("https") || (uri.scheme_str() == Some("http") && is_loopback)
    });
    ensure!(is_safe, "{url:?} is not an https URL, nor an http one on loopback");
    Ok(())
}

/// It checks certificates against the system's authorities, uses no proxy and follows no redirect.
pub fn agent() -> Agent {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::PlatformVerifier)
        .unversioned_rustls_crypto_provider(provider);
    let config = Agent::config_builder().max_redirects(0).proxy(None).timeout_global(Some(TIMEOUT));
    config.tls_config(tls.build()).user_agent("mcx").build().new_agent()
}

fn get(agent: &Agent, url: &str) -> Result<Value> {
    let fetch = || -> Result<Value> {
        let mut response = agent.get(url).call()?;
        ensure!(
            response.status().is_success(),
            "it answered {}, and redirects are not followed",
            response.status()
        );
        let body = response.body_mut().with_config().limit(MAX_DOCUMENT).read_to_vec()?;
        serde_json::from_slice(&body).context("it is not JSON")
    };
    fetch().with_context(|| format!("cannot get {url}"))
}

#[cfg(test)]
mod tests {
    use super::Issuer;

    #[test]
    fn keys_are_not_fetched_in_the_clear_across_a_network() {
        let urls =
            ["https://idp.example/r", "http://127.0.0.1:8/r", "http://[::1]/", "http://idp.example", "idp"];
        assert_eq!(urls.map(|url| Issuer::new(url).is_ok()), [true, true, true, false, false]);
    }
}
