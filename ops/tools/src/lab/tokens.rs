//! The lab's stand-in for an identity server: a key of its own, and access tokens that are signed with it.

use std::{fs, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf, process::Command};

use anyhow::{Context, Result};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use mcx_wire::Service;
use serde_json::json;

use super::Lab;

const LIFETIME: chrono::TimeDelta = chrono::TimeDelta::days(1);

impl Lab {
    /// The last value that `--param` gives a module parameter.
    pub(super) fn parameter(&self, name: &str) -> Option<&str> {
        let (_, value) = self.options.parameters.iter().rfind(|(found, _)| found == name)?;
        Some(value.as_str()).filter(|value| !value.is_empty())
    }

    /// The file of the lab's own key, unless its parameters say where the keys are.
    pub(super) fn own_keys(&self) -> Option<PathBuf> {
        let has_others = self.parameter("jwks_file").or(self.parameter("token_issuer")).is_some();
        (!has_others).then(|| self.directory.join("jwks.json"))
    }

    /// It follows from the API's token, which is random and is kept as private.
    fn signing_key(&self) -> Result<EncodingKey> {
        Ok(EncodingKey::from_secret(self.token.as_bytes())?)
    }

    pub(super) fn write_own_keys(&self) -> Result<()> {
        let Some(path) = self.own_keys() else { return Ok(()) };
        let key = Jwk::from_encoding_key(&self.signing_key()?, Algorithm::HS256)?;
        let mut file = fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
        Ok(write!(file, "{}", json!({"keys": [key]}))?)
    }

    /// An MC access token for a provisioned user, in all three services.
    pub fn access_token(&self, user: &str) -> Result<String> {
        self.own_keys()
            .context("the lab cannot sign tokens, since jwks_file or token_issuer names other keys")?;
        let profile = self.client().expect("GET", &format!("/users/{user}"), &serde_json::Value::Null)?;
        let scopes = Service::ALL.map(|service| service.names().scope).join(" ");
        let mut claims =
            json!({"sub": user, "scope": scopes, "exp": (chrono::Utc::now() + LIFETIME).timestamp()});
        self.parameter("token_audience").into_iter().for_each(|audience| claims["aud"] = json!(audience));
        for claim in Service::ALL.map(|service| service.names().id_claim) {
            claims[claim] = profile.get(claim).unwrap_or(&profile["mc_id"]).clone();
        }
        Ok(jsonwebtoken::encode(&Header::default(), &claims, &self.signing_key()?)?)
    }

    /// Has `mcx-admin serve` serve the documents, with the nodes' keys. An `--api-arg` wins over these.
    pub(super) fn serve_documents(&self, command: &mut Command) {
        let own_keys = self.own_keys().map(|path| path.display().to_string());
        let core = self.has_core().then(|| self.core.to_string());
        let variables = [
            ("LISTEN", Some(self.documents.trim_start_matches("http://"))),
            ("PSI", self.parameter("participating_psi").or(Some(&self.participating_psi))),
            ("JWKS", self.parameter("jwks_file").or(own_keys.as_deref())),
            ("ISSUER", self.parameter("token_issuer")),
            ("AUDIENCE", self.parameter("token_audience")),
            ("AUTHORIZATION_ENDPOINT", Some("https://idms.example/authorize")),
            ("TOKEN_ENDPOINT", Some("https://idms.example/token")),
            ("SIP_CORE", core.as_deref()),
        ];
        command.envs(
            variables.into_iter().filter_map(|(name, value)| Some((format!("MCX_DOCUMENTS_{name}"), value?))),
        );
    }
}
