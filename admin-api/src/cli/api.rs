//! The commands that go through the API's routes: over HTTP with a token, or else in this process, on the database.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use axum::{Extension, Router, body::Body, http::Request};
use clap::{ArgMatches, Args, Command, FromArgMatches, parser::ValueSource};
use sea_orm::DatabaseConnection;
use serde_json::Value;
use tower::Service;
use ureq::tls::{RootCerts, TlsConfig};

use crate::{access::Actor, resources, role::Role, settings::Settings, state::App};

const PATIENCE: Duration = Duration::from_secs(600);

pub enum Api {
    Remote { url: String, token: String },
    Local(Router),
}

impl Api {
    /// Whoever can reach the database is an admin.
    pub fn local(database: DatabaseConnection) -> Result<Self> {
        let defaults = Settings::augment_args(Command::new("serve")).mut_args(|argument| argument.env(None));
        let app = App::new(database, Settings::from_arg_matches(&defaults.get_matches_from(["serve"]))?)?;
        let actor = Actor { name: "cli".into(), role: Role::Admin, user: None, organizations: None };
        Ok(Self::Local(Router::from(resources::router()).layer(Extension(actor)).with_state(app)))
    }

    /// The answer's body. `path` is under `/api/v1`.
    pub async fn call(&self, method: &str, path: &str, body: Vec<u8>) -> Result<Value> {
        let request = Request::builder().method(method);
        let (status, answer) = match self {
            Self::Local(router) => {
                let response = router.clone().call(request.uri(path).body(Body::from(body))?).await?;
                (response.status(), axum::body::to_bytes(response.into_body(), usize::MAX).await?.to_vec())
            }
            Self::Remote { url, token } => {
                let request = request.uri(format!("{}/api/v1{path}", url.trim_end_matches('/')));
                let request = request
                    .header("Authorization", format!("Bearer {token}"))
                    .body(body)
                    .context("--api or --token")?;
                let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
                let config = ureq::Agent::config_builder()
                    .tls_config(tls)
                    .max_redirects(0)
                    .http_status_as_error(false);
                let agent = config.timeout_global(Some(PATIENCE)).build().new_agent();
                let exchange = move || -> Result<_, ureq::Error> {
                    let mut response = match request.body().is_empty() {
                        true => agent.run(request.map(drop))?,
                        false => agent.run(request)?,
                    };
                    Ok((response.status(), response.body_mut().with_config().limit(u64::MAX).read_to_vec()?))
                };
                tokio::task::spawn_blocking(exchange).await?.with_context(|| format!("cannot reach {url}"))?
            }
        };
        let answer: Value = serde_json::from_slice(&answer).unwrap_or_default();
        if !status.is_success() {
            bail!(
                "{}",
                answer["detail"].as_str().map_or_else(|| format!("the API answered {status}"), str::to_owned)
            );
        }
        Ok(answer)
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.call("GET", path, Vec::new()).await
    }

    /// Every item of a list. `query` is empty, or ends in `&`.
    pub async fn all(&self, path: &str, query: &str) -> Result<Vec<Value>> {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        loop {
            let mut page = self.get(&format!("{path}?{query}limit=1000{cursor}")).await?;
            items.append(page["items"].as_array_mut().context("the answer is no list")?);
            let Some(next) = page["next"].as_str() else { return Ok(items) };
            cursor = format!("&cursor={next}");
        }
    }
}

/// The options that were given to a command, as the parameters of its route, which have the same names.
pub fn query_of(command: &Command, matches: &ArgMatches) -> String {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    let options = command.get_arguments().filter(|option| !option.is_positional() && !option.is_global_set());
    for name in options.map(|option| option.get_id().as_str()) {
        if matches.value_source(name) == Some(ValueSource::CommandLine) {
            let values = matches.get_raw(name).into_iter().flatten().map(|value| value.to_string_lossy());
            query.append_pair(name, &values.collect::<Vec<_>>().join(","));
        }
    }
    query.finish()
}
