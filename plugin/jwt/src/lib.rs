//! Checks signed tokens (RFC 7519) against a set of keys (RFC 7517), which is in a file or comes from their issuer.
#![forbid(unsafe_code)]

pub mod issuer;

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow, ensure};
use jsonwebtoken::{
    DecodingKey, Validation,
    errors::ErrorKind,
    jwk::{Jwk, PublicKeyUse},
};
use mcx_wire::{Service, Uri};
use serde_json::Value;

/// How far the issuer's clock may be from ours, in seconds.
const LEEWAY_S: u64 = 5;

type Key = (Jwk, DecodingKey);

/// The error for a token that none of the keys has signed. The issuer may have a newer one.
#[derive(Debug)]
pub struct UnknownKey;

impl fmt::Display for UnknownKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("no known key has signed it")
    }
}

impl std::error::Error for UnknownKey {}

#[derive(Default)]
struct Keys {
    all: Vec<Key>,
    /// When the file was written that they are from.
    modified: Option<SystemTime>,
}

pub struct Verifier {
    /// It is read again whenever it changes. If it has become unreadable, the last good keys are kept.
    file: Option<PathBuf>,
    issuer: Option<String>,
    audience: Option<String>,
    keys: Mutex<Keys>,
}

impl Verifier {
    /// With no keys, until the file is there or [`set_keys`](Self::set_keys) is called.
    pub fn new(file: Option<PathBuf>, issuer: Option<String>, audience: Option<String>) -> Self {
        Self { file, issuer, audience, keys: Mutex::default() }
    }

    /// With the keys of a file, which must be usable now.
    pub fn open(path: &Path, issuer: Option<String>, audience: Option<String>) -> Result<Self> {
        let keys = Mutex::new(Keys { modified: modified(path), all: read(path)? });
        Ok(Self { file: Some(path.to_owned()), issuer, audience, keys })
    }

    pub fn set_keys(&self, jwks: &str) -> Result<()> {
        self.keys().all = parse(jwks)?;
        Ok(())
    }

    fn keys(&self) -> MutexGuard<'_, Keys> {
        let mut keys = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(path) = &self.file
            && let now = modified(path)
            && now != keys.modified
        {
            keys.modified = now;
            match read(path) {
                Ok(fresh) => keys.all = fresh,
                Err(error) => log::error!("keeping the earlier keys: {error:#}"),
            }
        }
        keys
    }

    /// The claims of a token that one of the keys has signed and that has not expired.
    /// No error quotes the token.
    pub fn claims(&self, token: &str) -> Result<Value> {
        let header = jsonwebtoken::decode_header(token).map_err(|_| anyhow!("it is not a signed JWT"))?;
        let mut validation = Validation::new(header.alg);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) =
            (LEEWAY_S, true, self.audience.is_some());
        if let Some(issuer) = &self.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".into());
        }
        if let Some(audience) = &self.audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".into());
        }
        let fits = |jwk: &Jwk| {
            (header.kid.is_none() || jwk.common.key_id.is_none() || header.kid == jwk.common.key_id)
                && jwk
                    .common
                    .key_algorithm
                    .is_none_or(|algorithm| format!("{algorithm:?}") == format!("{:?}", header.alg))
        };
        let mut why = anyhow::Error::from(UnknownKey);
        for (_, key) in self.keys().all.iter().filter(|(jwk, _)| fits(jwk)) {
            match jsonwebtoken::decode(token, key, &validation) {
                Ok(token) => return Ok(token.claims),
                Err(error) if is_for_another_key(error.kind()) => {}
                Err(error) => why = anyhow!("{error}"),
            }
        }
        Err(why)
    }
}

/// The user whom the claims of an MC access token name in a service (TS 33.180 annex B).
pub fn holder(claims: &Value, service: Service) -> Result<Uri> {
    let names = service.names();
    // Older clients ask for the Rel-13 scope.
    let grants =
        |scope: &str| scope == names.scope || (service == Service::Mcptt && scope == "3gpp:mcptt:ptt_server");
    let scopes = claims["scope"].as_array().map_or(std::slice::from_ref(&claims["scope"]), Vec::as_slice);
    ensure!(
        scopes.iter().filter_map(|scope| scope.as_str()).flat_map(str::split_whitespace).any(grants),
        "its scope lacks {}",
        names.scope
    );
    claims[names.id_claim]
        .as_str()
        .and_then(|id| id.parse().ok())
        .with_context(|| format!("its claim {} is missing or no URI", names.id_claim))
}

/// The same for each service that the token is for.
pub fn holders(claims: &Value) -> Vec<(Service, Uri)> {
    Service::ALL.into_iter().filter_map(|service| Some((service, holder(claims, service).ok()?))).collect()
}

fn is_for_another_key(error: &ErrorKind) -> bool {
    matches!(error, ErrorKind::InvalidSignature | ErrorKind::InvalidAlgorithm | ErrorKind::InvalidKeyFormat)
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|metadata| metadata.modified()).ok()
}

fn read(path: &Path) -> Result<Vec<Key>> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse(&text).with_context(|| format!("cannot use {}", path.display()))
}

/// Keys of kinds that are not understood are ignored, as RFC 7517 §5 asks.
fn parse(jwks: &str) -> Result<Vec<Key>> {
    let set: Value = serde_json::from_str(jwks.trim_start_matches('\u{feff}')).context("it is not JSON")?;
    let usable = set["keys"].as_array().into_iter().flatten().filter_map(|key| {
        let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
        let key = DecodingKey::from_jwk(&jwk).ok()?;
        (jwk.common.public_key_use != Some(PublicKeyUse::Encryption)).then_some((jwk, key))
    });
    let keys: Vec<_> = usable.collect();
    ensure!(!keys.is_empty(), "it has no signing key under \"keys\"");
    Ok(keys)
}
