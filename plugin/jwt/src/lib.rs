//! Checks signed tokens (RFC 7519) against the keys in a JWKS file (RFC 7517).
#![forbid(unsafe_code)]

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow, ensure};
use jsonwebtoken::{
    DecodingKey, Validation,
    jwk::{Jwk, PublicKeyUse},
};
use serde_json::Value;

/// How far the issuer's clock may be from ours, in seconds.
const LEEWAY_S: u64 = 5;

type Keys = Vec<(Jwk, DecodingKey)>;

/// The keys are read again whenever the file changes; a file that has become unreadable keeps the last good ones.
pub struct Verifier {
    path: PathBuf,
    issuer: Option<String>,
    audience: Option<String>,
    keys: Mutex<(Option<SystemTime>, Keys)>,
}

impl Verifier {
    pub fn open(path: &Path, issuer: Option<String>, audience: Option<String>) -> Result<Self> {
        let keys = Mutex::new((modified(path), read(path)?));
        Ok(Self { path: path.to_owned(), issuer, audience, keys })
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
        let mut keys = self.keys.lock().unwrap_or_else(PoisonError::into_inner);
        if let now = modified(&self.path)
            && now != keys.0
        {
            keys.0 = now;
            match read(&self.path) {
                Ok(fresh) => keys.1 = fresh,
                Err(error) => log::error!("keeping the earlier keys: {error:#}"),
            }
        }
        let fits = |jwk: &Jwk| {
            (header.kid.is_none() || jwk.common.key_id.is_none() || header.kid == jwk.common.key_id)
                && jwk
                    .common
                    .key_algorithm
                    .is_none_or(|algorithm| format!("{algorithm:?}") == format!("{:?}", header.alg))
        };
        let mut why = anyhow!("no key fits its kid and alg");
        for (_, key) in keys.1.iter().filter(|(jwk, _)| fits(jwk)) {
            match jsonwebtoken::decode(token, key, &validation) {
                Ok(token) => return Ok(token.claims),
                Err(error) => why = anyhow!("{error}"),
            }
        }
        Err(why)
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::metadata(path).and_then(|metadata| metadata.modified()).ok()
}

/// Keys of kinds that are not understood are ignored, as RFC 7517 §5 asks.
fn read(path: &Path) -> Result<Keys> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let set: Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
        .with_context(|| format!("{} is not JSON", path.display()))?;
    let usable = set["keys"].as_array().into_iter().flatten().filter_map(|key| {
        let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
        let key = DecodingKey::from_jwk(&jwk).ok()?;
        (jwk.common.public_key_use != Some(PublicKeyUse::Encryption)).then_some((jwk, key))
    });
    let keys: Vec<_> = usable.collect();
    ensure!(!keys.is_empty(), "{} has no signing key under \"keys\"", path.display());
    Ok(keys)
}
