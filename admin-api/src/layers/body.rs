//! Reads a request's body before its handler does, within the limits of its route and of the process.

use std::{sync::Arc, time::Duration};

use axum::{
    body::{Body, Bytes},
    extract::{Request, State},
    http::{Method, StatusCode, header},
    middleware::Next,
    response::Response,
};
use futures_util::StreamExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::template;
use crate::{
    error::{Problem, Result},
    state::{App, UPLOAD_SHARES},
};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The limit of a route that takes a few fields. A body that is no larger never waits for its turn.
const SMALL: usize = 64 * KIB;
/// These take a file, a geometry or a list of members.
const LARGE_ROUTES: [&str; 8] = [
    "/areas/import",
    "/areas/{id}",
    "/configuration",
    "/configuration/users",
    "/functional-aliases/{id}",
    "/groups/{id}",
    "/lines/import",
    "/lines/{id}",
];
/// Parsed JSON may take so many times the memory of the largest body.
const EXPANSION: usize = 10;
const TURN_PATIENCE: Duration = Duration::from_secs(30);

fn limit_of(path: &str, largest: usize) -> usize {
    match path {
        _ if LARGE_ROUTES.contains(&path) => largest,
        // A user lists groups.
        "/users/{id}" => MIB,
        "/positions" => 4 * MIB,
        _ => SMALL,
    }
}

pub async fn read_body(State(app): State<App>, request: Request, next: Next) -> Result<Response> {
    if ![Method::POST, Method::PUT, Method::PATCH].contains(request.method()) {
        return Ok(next.run(request).await);
    }
    let largest = usize::from(app.settings.max_body_mb) * MIB;
    let limit = limit_of(template(&request), largest);
    let (parts, body) = request.into_parts();
    let declared =
        parts.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    if let Some(length) = declared.filter(|length| *length > limit) {
        // Many clients see no answer that comes while they are still sending.
        if length <= 2 * largest && !parts.headers.contains_key(header::EXPECT) {
            discard(body).await;
        }
        return Err(too_large(limit));
    }
    let (mut upload, mut chunks) = (Upload { bytes: Vec::new(), turns: Vec::new() }, body.into_data_stream());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk
            .map_err(|why| Problem::new(StatusCode::BAD_REQUEST, format!("the body broke off: {why}")))?;
        let length = upload.bytes.len() + chunk.len();
        if length > limit {
            return Err(too_large(limit));
        }
        if length > SMALL && upload.turns.is_empty() {
            upload.turns.push(take_turn(&app.uploads, declared.unwrap_or(limit), largest).await?);
        }
        upload.bytes.extend_from_slice(&chunk);
    }
    let memory = memory_to_parse(&upload.bytes);
    if memory > EXPANSION * largest {
        let why = format!(
            "the body would take more than {} MiB to parse; send it in parts",
            EXPANSION * largest / MIB
        );
        return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, why));
    }
    if upload.bytes.len() > SMALL {
        upload.turns.push(take_turn(&app.parsing, memory, EXPANSION * largest).await?);
    }
    // The turns last until the answer, and as long as any work that has the bytes outlives the request.
    let bytes = Bytes::from_owner(upload);
    let response = next.run(Request::from_parts(parts, bytes.clone().into())).await;
    drop(bytes);
    Ok(response)
}

struct Upload {
    bytes: Vec<u8>,
    turns: Vec<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Upload {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn take_turn(room: &Arc<Semaphore>, length: usize, largest: usize) -> Result<OwnedSemaphorePermit> {
    let shares = (length * UPLOAD_SHARES).div_ceil(largest).clamp(1, UPLOAD_SHARES);
    let turn = tokio::time::timeout(TURN_PATIENCE, room.clone().acquire_many_owned(shares as u32)).await;
    let busy = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "other large requests are being worked on");
    turn.ok().and_then(Result::ok).ok_or_else(busy)
}

async fn discard(body: Body) {
    let mut chunks = body.into_data_stream();
    while let Some(Ok(_)) = chunks.next().await {}
}

fn too_large(limit: usize) -> Problem {
    let size = if limit < MIB { format!("{} KiB", limit / KIB) } else { format!("{} MiB", limit / MIB) };
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is larger than {size}"))
}

/// The bytes that a tree of `serde_json` values would take, roughly. It is 0 for what is not JSON.
fn memory_to_parse(body: &[u8]) -> usize {
    const ITEM: usize = 32;
    const ARRAY: usize = 112;
    const OBJECT: usize = 640;
    let text = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body).trim_ascii_start();
    if !matches!(text.first(), Some(b'{' | b'[')) {
        return 0;
    }
    let (mut total, mut bytes) = (0, text.iter());
    while let Some(byte) = bytes.next() {
        total += match byte {
            b',' | b':' => ITEM,
            b'[' => ARRAY,
            b'{' => OBJECT,
            b'"' => {
                while bytes.by_ref().find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                    bytes.next();
                }
                ITEM
            }
            _ => 0,
        };
    }
    total
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn real_documents_of_the_largest_size_may_be_parsed_but_not_a_heap_of_nothing() {
        let expansion = |item: &str| {
            let text = format!("[{}0]", item.repeat(1000));
            memory_to_parse(text.as_bytes()) / text.len()
        };
        let user = r#"{"mc_id":"sip:driver-004711@mcx.example","public_id":"sip:+3270004711@ims.example","permissions":["report-location"]},"#;
        assert!(expansion("[4.4844123,50.8986123],") < EXPANSION && expansion(user) < EXPANSION);
        assert!(expansion("0,") > EXPANSION && expansion(r#"{"a":0},"#) > EXPANSION);
        assert_eq!(expansion(&format!(r#""\"{}","#, "[{,".repeat(100))), 0);
    }
}
