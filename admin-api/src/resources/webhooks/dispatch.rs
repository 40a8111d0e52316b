//! Delivers events to webhooks: in order, at least once, signed as Standard Webhooks.

use std::time::{Duration, Instant};

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use hmac::{Hmac, Mac};
use sea_orm::ConnectionTrait;
use serde::Deserialize;
use ureq::tls::{RootCerts, TlsConfig};

use super::{allowed, key};
use crate::{
    database::{rows, sql},
    error::Result,
    event_log::{CloudEvent, PORTION, Portion, Wanted, after},
    state::{App, compute},
};

const POLL: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(10);
/// A turn ends well within its lease of 20 s, after which another process may take the endpoint over.
const TURN: Duration = Duration::from_secs(3);

/// The longest `Retry-After` that is honoured.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Deserialize)]
struct Endpoint {
    id: String,
    url: String,
    /// Two while it is being rotated.
    secrets: Vec<String>,
    types: Vec<String>,
    position: i64,
}

/// What has come of calling an endpoint for a while.
struct Turn {
    position: i64,
    has_delivered: bool,
    failure: Option<Failure>,
}

struct Failure {
    why: String,
    /// What the endpoint has asked for.
    wait: Duration,
    is_gone: bool,
}

impl Failure {
    fn of(why: impl ToString) -> Self {
        Self { why: why.to_string(), wait: Duration::ZERO, is_gone: false }
    }
}

pub async fn deliver(app: App) {
    let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
    let config = ureq::Agent::config_builder()
        .max_redirects(0)
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(TIMEOUT));
    let agent = config.tls_config(tls).user_agent("mcx-admin").build().new_agent();
    let claim = "UPDATE webhooks w SET leased_until = now() + interval '20 seconds'
        WHERE gone_at IS NULL AND next_attempt_at <= now() AND leased_until < now() AND position < (SELECT max(position) FROM events)
        RETURNING json_build_object('id', id, 'url', url, 'types', types, 'position', position,
            'secrets', array_remove(ARRAY[secret, CASE WHEN previous_secret_until > now() THEN previous_secret END], NULL))";
    loop {
        let claimed = rows::<Endpoint>(&app.database, sql(claim, [])).await;
        let pause = if claimed.is_ok() { POLL } else { 10 * POLL };
        for endpoint in claimed.unwrap_or_default() {
            tokio::spawn(take_turn(app.clone(), agent.clone(), endpoint));
        }
        tokio::time::sleep(pause).await;
    }
}

async fn take_turn(app: App, agent: ureq::Agent, endpoint: Endpoint) -> Result<()> {
    let wanted = Wanted { types: endpoint.types.clone(), ..Wanted::default() };
    let portion = after(&app.database, endpoint.position, &wanted, PORTION).await?;
    // The allow-list may have shrunk since the webhook was made.
    let (url, id, called) = (allowed(&app, &endpoint.url), endpoint.id.clone(), endpoint.url.clone());
    let Turn { position, has_delivered, failure } = compute(move || {
        Ok(match url {
            Ok(url) => send_all(&agent, url.as_str(), &endpoint, portion),
            Err(invalid) => Turn {
                position: endpoint.position,
                has_delivered: false,
                failure: Some(Failure::of(invalid)),
            },
        })
    })
    .await?;
    if let Some(failure) = &failure {
        tracing::warn!("webhook {id} failed: {}", failure.why);
    }
    // Waits of 1, 2, 4 … up to 30 s, or as long as the endpoint has asked.
    let record = "UPDATE webhooks SET position = greatest(position, $2), leased_until = '-infinity', last_error = $4,
            failures = CASE WHEN $4 IS NULL THEN 0 ELSE failures + 1 END, last_success_at = CASE WHEN $3 THEN now() ELSE last_success_at END,
            next_attempt_at = now() + CASE WHEN $4 IS NULL OR url <> $7 THEN 0 ELSE greatest(least(2 ^ least(failures, 5), 30), $5) END * interval '1 second',
            gone_at = CASE WHEN $6 AND url = $7 THEN now() END
        WHERE id = $1";
    let (wait, is_gone) =
        failure.as_ref().map_or((Duration::ZERO, false), |failure| (failure.wait, failure.is_gone));
    let values = [
        id.into(),
        position.into(),
        has_delivered.into(),
        failure.map(|failure| failure.why).into(),
        wait.as_secs_f64().into(),
        is_gone.into(),
        called.into(),
    ];
    app.database.execute_raw(sql(record, values)).await?;
    Ok(())
}

fn send_all(agent: &ureq::Agent, url: &str, endpoint: &Endpoint, portion: Portion) -> Turn {
    let (mut turn, started) =
        (Turn { position: endpoint.position, has_delivered: false, failure: None }, Instant::now());
    for event in &portion.events {
        if started.elapsed() > TURN {
            return turn;
        }
        if let Err(failure) = post(agent, url, &endpoint.secrets, event) {
            return Turn { failure: Some(failure), ..turn };
        }
        (turn.position, turn.has_delivered) = (event.position(), true);
    }
    Turn { position: portion.reached, ..turn }
}

fn signature(secret: &str, id: &str, timestamp: i64, body: &str) -> Option<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&key(secret)?)
        .ok()?
        .chain_update(format!("{id}.{timestamp}.{body}"));
    Some(format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())))
}

fn post(agent: &ureq::Agent, url: &str, secrets: &[String], event: &CloudEvent) -> Result<(), Failure> {
    let (body, now) = (serde_json::to_string(event).map_err(Failure::of)?, Utc::now());
    let signatures: Option<Vec<_>> =
        secrets.iter().map(|secret| signature(secret, &event.id, now.timestamp(), &body)).collect();
    let request = agent
        .post(url)
        .content_type("application/cloudevents+json")
        .header("webhook-id", &event.id)
        .header("webhook-timestamp", now.timestamp())
        .header(
            "webhook-signature",
            signatures.ok_or_else(|| Failure::of("its secret is unusable"))?.join(" "),
        );
    let mut response = request.send(&body).map_err(Failure::of)?;
    // Reading a short body lets the connection be used again.
    let _ = response.body_mut().with_config().limit(4096).read_to_vec();
    let status = response.status();
    if status.is_success() {
        return Ok(());
    }
    let remark = if status.is_redirection() { ", and redirects are not followed" } else { "" };
    let asked =
        response.headers().get("Retry-After").and_then(|value| retry_after(value.to_str().ok()?, Utc::now()));
    Err(Failure {
        why: format!("it answered {}{remark}", status.as_u16()),
        wait: asked.unwrap_or_default().min(LONGEST_WAIT),
        is_gone: status == 410,
    })
}

/// Seconds, or a date (RFC 9110 §10.2.3).
fn retry_after(text: &str, now: DateTime<Utc>) -> Option<Duration> {
    let until_date = || (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - now).to_std().ok();
    text.trim().parse().ok().map(Duration::from_secs).or_else(until_date)
}

#[cfg(test)]
mod tests {
    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2026-03-01T08:00:00Z".parse().unwrap();
        let texts = ["90", "Sun, 01 Mar 2026 08:02:00 GMT", "Sun, 01 Mar 2026 07:00:00 GMT", "-1", "soon"];
        let waits = texts.map(|text| Some(super::retry_after(text, now)?.as_secs()));
        assert_eq!(waits, [Some(90), Some(120), None, None, None]);
    }

    /// The test vector of the Standard Webhooks libraries.
    #[test]
    fn signs_as_standard_webhooks() {
        let signature = super::signature(
            "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw",
            "msg_p5jXN8AQM9LWM0D4loKWxJek",
            1614265330,
            r#"{"test": 2432232314}"#,
        );
        assert_eq!(signature.unwrap(), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }
}
