//! Message bodies: one part, or several as `multipart/mixed` (RFC 2046 §5.1).

use std::{borrow::Cow, sync::LazyLock};

use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::{
    Error, has_byte, malformed,
    sip::{self, Headers, Message},
};

const MAX_PARTS: usize = 16;

/// One part of a received body.
#[derive(Debug)]
pub struct Part<'a> {
    /// Without parameters, in lower case.
    pub media_type: Cow<'a, str>,
    pub content: &'a [u8],
}

/// The parts of a received body.
#[derive(Debug, Default)]
pub struct Parts<'a>(pub SmallVec<[Part<'a>; 2]>);

impl<'a> Parts<'a> {
    pub fn of(message: &'a Message<'_>) -> Result<Self, Error> {
        if message.content_length().is_some_and(|length| length > message.body.len()) {
            return Err(malformed("the body is shorter than Content-Length"));
        }
        Self::split(message.headers.get("Content-Type").unwrap_or_default(), message.body)
    }

    pub fn split(content_type: &'a str, body: &'a [u8]) -> Result<Self, Error> {
        if content_type.is_empty() && body.is_empty() {
            return Ok(Self::default());
        }
        let media_type = media_type(content_type);
        if !media_type.starts_with("multipart/") {
            return Ok(Self(smallvec![Part { media_type, content: body }]));
        }
        let boundary = sip::parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty());
        multipart(boundary.ok_or_else(|| malformed("the multipart Content-Type has no boundary"))?, body)
            .map(Self)
    }

    pub fn get(&self, media_type: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|part| part.media_type == media_type).map(|part| part.content)
    }
}

fn media_type(content_type: &str) -> Cow<'_, str> {
    let bare = sip::bare(content_type);
    if has_byte(bare, |byte| byte.is_ascii_uppercase()) {
        bare.to_ascii_lowercase().into()
    } else {
        bare.into()
    }
}

/// Splits on bytes, by the delimiter alone: parts may be binary, and their own lengths may be wrong.
fn multipart<'a>(boundary: &str, body: &'a [u8]) -> Result<SmallVec<[Part<'a>; 2]>, Error> {
    static DASHES: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("\n--"));
    let mut parts = SmallVec::new();
    let mut open = None;
    for at in std::iter::once(0).chain(DASHES.find_iter(body).map(|line_end| line_end + 1)) {
        let Some(after) =
            body[at..].strip_prefix(b"--").and_then(|rest| rest.strip_prefix(boundary.as_bytes()))
        else {
            continue;
        };
        let closing = after.starts_with(b"--");
        let line_end = after.iter().position(|byte| !matches!(byte, b' ' | b'\t' | b'\r'));
        let line_end = line_end.filter(|&end| after[end] == b'\n');
        if !closing && line_end.is_none() {
            continue;
        }
        if let Some(start) = open {
            if parts.len() == MAX_PARTS {
                return Err(Error::TooLarge(format!("the body has more than {MAX_PARTS} parts")));
            }
            parts.push(part(&body[start..at])?);
        }
        if closing {
            return if parts.is_empty() {
                Err(malformed("the multipart body has no parts"))
            } else {
                Ok(parts)
            };
        }
        open = line_end.map(|end| body.len() - after.len() + end + 1);
    }
    Err(malformed(match open {
        Some(_) => "the multipart body has no closing delimiter",
        None => "the multipart boundary does not occur in the body",
    }))
}

fn part(bytes: &[u8]) -> Result<Part<'_>, Error> {
    let (headers, content) = Headers::parse(bytes);
    let content = content.ok_or_else(|| malformed("a multipart part has no empty line after its headers"))?;
    let content = content.strip_suffix(b"\n").unwrap_or(content);
    Ok(Part {
        media_type: match headers.into_first("Content-Type").unwrap_or("text/plain".into()) {
            Cow::Borrowed(content_type) => media_type(content_type),
            Cow::Owned(folded) => media_type(&folded).into_owned().into(),
        },
        content: content.strip_suffix(b"\r").unwrap_or(content),
    })
}

/// A body to send.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Body {
    pub content_type: String,
    pub text: String,
}

impl Body {
    pub fn new(content_type: &str, text: String) -> Self {
        Self { content_type: content_type.to_owned(), text }
    }

    /// This body followed by `second`, if there is one, in the plainest multipart framing.
    pub fn and(self, second: Option<Self>) -> Self {
        let Some(second) = second else { return self };
        let mut boundary = "mcx-part".to_owned();
        while let Some(clash) = [&self.text, &second.text].into_iter().find(|text| text.contains(&boundary)) {
            boundary = format!("mcx-{:x}", digest(&format!("{boundary}{clash}")));
        }
        let [first, second] = [&self, &second].map(|part| {
            ["--", &boundary, "\r\nContent-Type: ", &part.content_type, "\r\n\r\n", &part.text, "\r\n"]
        });
        Self {
            text: [&first[..], &second, &["--", &boundary, "--\r\n"]].concat().concat(),
            content_type: ["multipart/mixed;boundary=", &boundary].concat(),
        }
    }

    pub fn parts(&self) -> Result<Parts<'_>, Error> {
        Parts::split(&self.content_type, self.text.as_bytes())
    }
}

/// FNV-1a. Stored digests must mean the same in every release, which `std`'s hashers do not promise.
pub fn digest(text: &str) -> u64 {
    text.bytes()
        .fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_that_holds_the_boundary_stays_in_its_part() {
        let sly = "a\r\n--mcx-part\r\nContent-Type: x/y\r\n\r\nb";
        let body = Body::new("a/a", sly.into()).and(Some(Body::new("b/b", "c".into())));
        let parts = body.parts().unwrap();
        assert_eq!(parts.0.len(), 2);
        assert_eq!(parts.get("a/a"), Some(sly.as_bytes()));
    }

    #[test]
    fn a_longer_line_that_starts_like_the_delimiter_is_content() {
        let parts = Parts::split("multipart/mixed;boundary=b", b"--b\r\n\r\n--b2\r\n--b--").unwrap();
        assert_eq!(parts.get("text/plain"), Some(&b"--b2"[..]));
    }
}
