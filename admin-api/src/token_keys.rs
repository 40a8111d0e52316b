//! The keys that check signed tokens: those of a file, or an issuer's, which are kept up to date.

use std::{sync::Arc, time::Instant};

use anyhow::Context;
use axum::http::StatusCode;
use mcx_jwt::{
    UnknownKey, Verifier,
    issuer::{Issuer, LEAST_INTERVAL, REFRESH},
};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::error::{Problem, Result};

pub struct TokenKeys {
    verifier: Verifier,
    /// Absent if the keys are in a file.
    issuer: Option<Issuer>,
    /// It is held during a fetch.
    last_fetch: Mutex<Option<Fetch>>,
}

#[derive(Clone, Copy)]
struct Fetch {
    ended: Instant,
    has_worked: bool,
}

impl TokenKeys {
    /// Keys that come from an issuer are fetched from now on.
    pub fn start(verifier: Verifier, issuer: Option<Issuer>) -> Arc<Self> {
        let keys = Arc::new(Self { verifier, issuer, last_fetch: Mutex::default() });
        let refreshed = keys.clone();
        tokio::spawn(async move {
            loop {
                let has_worked = refreshed.fetch_keys(Instant::now()).await;
                tokio::time::sleep(if has_worked { REFRESH } else { LEAST_INTERVAL }).await;
            }
        });
        keys
    }

    /// Makes sure that the keys are no older than `since`, and says whether that has worked. Callers share a fetch.
    async fn fetch_keys(&self, since: Instant) -> bool {
        let Some(issuer) = self.issuer.clone() else { return true };
        let mut last = self.last_fetch.lock().await;
        if let Some(fetch) = *last {
            if fetch.ended > since {
                return fetch.has_worked;
            }
            tokio::time::sleep(LEAST_INTERVAL.saturating_sub(fetch.ended.elapsed())).await;
        }
        let fetched = tokio::task::spawn_blocking(move || issuer.fetch_keys()).await;
        let result =
            fetched.context("the fetch broke off").flatten().and_then(|keys| self.verifier.set_keys(&keys));
        match (&result, last.is_none_or(|fetch| fetch.has_worked)) {
            (Err(why), true) => {
                tracing::error!("cannot fetch the provider's keys, so the last ones stay: {why:#}")
            }
            (Ok(()), false) => tracing::warn!("can fetch the provider's keys again"),
            _ => {}
        }
        *last = Some(Fetch { ended: Instant::now(), has_worked: result.is_ok() });
        result.is_ok()
    }

    /// The claims of a token that is accepted.
    pub async fn claims(self: &Arc<Self>, token: &str) -> Result<Value> {
        let mut claims = self.verifier.claims(token);
        if self.issuer.is_some() && claims.as_ref().is_err_and(|why| why.is::<UnknownKey>()) {
            // In a task of its own, so that a caller who hangs up cannot make the fetches more frequent.
            let keys = self.clone();
            let fetch = tokio::spawn(async move { keys.fetch_keys(Instant::now()).await });
            if !fetch.await.map_err(Problem::internal)? {
                let why = "the token's key is not known, and the provider's keys cannot be fetched";
                return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why));
            }
            claims = self.verifier.claims(token);
        }
        claims.map_err(|why| {
            Problem::new(StatusCode::UNAUTHORIZED, format!("the token is not accepted: {why}"))
        })
    }
}
