//! A small client of the REST API.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use ureq::http::{self, HeaderMap};

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub token: String,
    agent: ureq::Agent,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    /// Text that is not JSON is a string here.
    pub body: Value,
}

impl Api {
    pub fn new(url: &str, token: &str) -> Self {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(Duration::from_secs(600)));
        Self { url: url.to_owned(), token: token.to_owned(), agent: config.build().new_agent() }
    }

    /// `path` is from the server's root.
    pub fn open(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<http::Response<ureq::Body>> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url))
            .header("Authorization", format!("Bearer {}", self.token));
        Ok(self.agent.run(
            headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, *value))
                .body(body)?,
        )?)
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Reply> {
        let (parts, mut body) = self.open(method, path, headers, body)?.into_parts();
        let bytes = body.with_config().limit(1 << 30).read_to_vec()?;
        let body = serde_json::from_slice(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
        Ok(Reply { status: parts.status.as_u16(), headers: parts.headers, body })
    }

    /// `path` is under `/api/v1`, and a null `body` is none.
    pub fn call(&self, method: &str, path: &str, body: &Value) -> Result<Reply> {
        let bytes = if body.is_null() { Vec::new() } else { serde_json::to_vec(body)? };
        self.send(method, &format!("/api/v1{path}"), &[("Content-Type", "application/json")], &bytes)
    }

    /// The body of a call that must succeed.
    pub fn expect(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        let reply = self.call(method, path, body)?;
        ensure!(reply.status < 300, "{method} {path} was answered {}: {}", reply.status, reply.body);
        Ok(reply.body)
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.expect("GET", path, &Value::Null)
    }

    /// Every item of a list.
    pub fn items(&self, path: &str) -> Result<Vec<Value>> {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        loop {
            let mut page = self
                .get(&format!("{path}{}limit=10000{cursor}", if path.contains('?') { '&' } else { '?' }))?;
            items.append(page["items"].as_array_mut().unwrap_or(&mut Vec::new()));
            let Some(next) = page["next"].as_str() else { return Ok(items) };
            cursor = format!("&cursor={next}");
        }
    }
}
