//! Delivers events to webhooks: in order, at least once, signed as Standard Webhooks.

use std::time::{Duration, Instant};

use base64::{Engine, prelude::BASE64_STANDARD};
use hmac::{Hmac, Mac};
use sea_orm::ConnectionTrait;
use serde::Deserialize;
use ureq::tls::{RootCerts, TlsConfig};

use super::{allowed, key};
use crate::{
    database::{rows, sql},
    error::Result,
    event_log::{CloudEvent, next_events},
    state::{App, compute},
};

const POLL: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_secs(10);
/// A turn ends well within its lease of 20 s, after which another process may take the endpoint over.
const TURN: Duration = Duration::from_secs(3);

#[derive(Deserialize)]
struct Endpoint {
    id: String,
    url: String,
    secret: String,
    types: Vec<String>,
    position: i64,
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
        WHERE next_attempt_at <= now() AND leased_until < now() AND position < (SELECT max(position) FROM events) RETURNING to_json(w)";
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
    let (events, reached) = next_events(&app.database, endpoint.position, &endpoint.types).await?;
    // The allow-list may have shrunk since the webhook was made.
    let url = allowed(&app, &endpoint.url).map_err(|invalid| invalid.to_string());
    let (id, started) = (endpoint.id.clone(), Instant::now());
    let (position, delivered, failure) = compute(move || {
        let mut position = endpoint.position;
        for (delivered, event) in events.iter().enumerate() {
            if started.elapsed() > TURN {
                return Ok((position, delivered, None));
            }
            if let Err(why) = url.clone().and_then(|url| post(&agent, url.as_str(), &endpoint.secret, event))
            {
                return Ok((position, delivered, Some(why)));
            }
            position = event.position();
        }
        Ok((reached, events.len(), None))
    })
    .await?;
    if let Some(why) = &failure {
        tracing::warn!("webhook {id} failed: {why}");
    }
    // Waits of 1, 2, 4 … up to 30 s.
    let record = "UPDATE webhooks SET position = greatest(position, $2), leased_until = '-infinity', last_error = $4,
            failures = CASE WHEN $4 IS NULL THEN 0 ELSE failures + 1 END, last_success_at = CASE WHEN $3 THEN now() ELSE last_success_at END,
            next_attempt_at = now() + CASE WHEN $4 IS NULL THEN 0 ELSE least(2 ^ least(failures, 5), 30) END * interval '1 second'
        WHERE id = $1";
    app.database
        .execute_raw(sql(record, [id.into(), position.into(), (delivered > 0).into(), failure.into()]))
        .await?;
    Ok(())
}

fn signature(secret: &str, id: &str, timestamp: i64, body: &str) -> Option<String> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&key(secret)?)
        .ok()?
        .chain_update(format!("{id}.{timestamp}.{body}"));
    Some(format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes())))
}

fn post(agent: &ureq::Agent, url: &str, secret: &str, event: &CloudEvent) -> Result<(), String> {
    let (body, timestamp) =
        (serde_json::to_string(event).map_err(|error| error.to_string())?, chrono::Utc::now().timestamp());
    let request = agent
        .post(url)
        .content_type("application/cloudevents+json")
        .header("webhook-id", &event.id)
        .header("webhook-timestamp", timestamp)
        .header(
            "webhook-signature",
            signature(secret, &event.id, timestamp, &body).ok_or("its secret is unusable")?,
        );
    let mut response = request.send(&body).map_err(|error| error.to_string())?;
    // Reading a short body lets the connection be used again.
    let _ = response.body_mut().with_config().limit(4096).read_to_vec();
    match response.status() {
        status if status.is_success() => Ok(()),
        status if status.is_redirection() => {
            Err(format!("it answered {}, and redirects are not followed", status.as_u16()))
        }
        status => Err(format!("it answered {}", status.as_u16())),
    }
}

#[cfg(test)]
mod tests {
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
