//! Just enough of RFC 3261 §7 to read a message's start line, headers and body.

use std::{borrow::Cow, ops::Range};

use memchr::{memchr, memchr_iter, memrchr};
use percent_encoding::percent_decode_str;

use crate::{Error, Uri, malformed};

/// Compact header names (RFC 3261 §7.3.3, RFC 3841, RFC 6665).
fn full_name(name: &str) -> &str {
    let &[letter] = name.as_bytes() else { return name };
    match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'c' => "Content-Type",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b't' => "To",
        b'v' => "Via",
        _ => name,
    }
}

/// What a request has by the time that it has passed a core.
const USUAL_FIELDS: usize = 25;

/// The header fields of a message or of a body part.
#[derive(Debug, Default)]
pub struct Headers<'a>(Vec<(&'a str, Cow<'a, str>)>);

impl<'a> Headers<'a> {
    /// Reads fields up to the empty line and returns what follows it, if there is one.
    pub(crate) fn parse(bytes: &'a [u8]) -> (Self, Option<&'a [u8]>) {
        // One check of the whole costs less than one of each name and value.
        let whole = simdutf8::basic::from_utf8(bytes).ok();
        let text = |range: Range<usize>| match whole.and_then(|whole| whole.get(range.clone())) {
            Some(text) => Cow::Borrowed(text),
            None => String::from_utf8_lossy(&bytes[range]),
        };
        let mut fields: Vec<(&str, Cow<str>)> = Vec::with_capacity(USUAL_FIELDS);
        let mut next = 0;
        for end in memchr_iter(b'\n', bytes) {
            let start = std::mem::replace(&mut next, end + 1);
            let line = &bytes[start..end];
            if matches!(line, b"" | b"\r") {
                return (Self(fields), Some(&bytes[next..]));
            }
            if let (b' ' | b'\t', Some((_, folded))) = (line[0], fields.last_mut()) {
                let folded = folded.to_mut();
                folded.truncate(folded.trim_ascii_end().len());
                folded.extend([" ", text(start..end).trim_ascii()]);
            } else if let Some(colon) = line.iter().position(|&byte| byte == b':').map(|colon| start + colon)
                && let Cow::Borrowed(name) = text(start..colon)
            {
                // A value is trimmed only if it is asked for.
                fields.push((full_name(name.trim_ascii()), text(colon + 1..end)));
            }
        }
        (Self(fields), None)
    }

    /// Every field called `name`, as written.
    pub fn all<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'s str> {
        self.0
            .iter()
            .filter(move |(found, _)| {
                found.len() == name.len() && (*found == name || found.eq_ignore_ascii_case(name))
            })
            .map(|(_, value)| value.trim_ascii())
    }

    pub fn get<'s>(&'s self, name: &'s str) -> Option<&'s str> {
        self.all(name).next()
    }

    /// The first field called `name`, which outlasts the others.
    pub(crate) fn into_first(self, name: &str) -> Option<Cow<'a, str>> {
        self.0.into_iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The comma-separated values of every field called `name`.
    pub fn list<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'s str> {
        self.all(name).flat_map(|value| split_outside_quotes(value, b','))
    }

    /// The URIs in every field called `name`, skipping values that hold none.
    pub fn uris<'s>(&'s self, name: &'s str) -> impl Iterator<Item = Uri> {
        self.list(name).filter_map(address)
    }

    /// The `tag` of `From` or `To`.
    pub fn tag<'s>(&'s self, name: &'s str) -> Option<&'s str> {
        parameter(self.get(name)?, "tag")
    }

    /// `Expires`, with larger values read as the largest (RFC 3261 §20.19).
    pub fn expires(&self) -> Result<Option<u32>, Error> {
        self.get("Expires").map(seconds).transpose()
    }

    /// The ICSIs in the feature tags of every field called `name`.
    pub fn icsi_refs(&self, name: &str) -> Vec<String> {
        let lists = self.list(name).filter_map(|value| parameter(value, "+g.3gpp.icsi-ref"));
        let lists = lists.map(|list| percent_decode_str(list).decode_utf8_lossy());
        lists
            .flat_map(|list| list.split(',').map(|icsi| icsi.trim().to_owned()).collect::<Vec<_>>())
            .collect()
    }
}

pub(crate) fn seconds(text: &str) -> Result<u32, Error> {
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(malformed("Expires is not a number of seconds"));
    }
    Ok(text.parse().unwrap_or(u32::MAX))
}

/// A SIP request or response.
#[derive(Debug)]
pub struct Message<'a> {
    start: [&'a str; 2],
    pub headers: Headers<'a>,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let bytes = bytes.trim_ascii_start();
        let end = memchr(b'\n', bytes).ok_or_else(|| malformed("the message has no start line"))?;
        let line = str::from_utf8(&bytes[..end]).map_err(|_| malformed("the start line is not UTF-8"))?;
        let mut words = line.split_ascii_whitespace();
        let start = [words.next().unwrap_or_default(), words.next().unwrap_or_default()];
        let (headers, body) = Headers::parse(&bytes[end + 1..]);
        let mut message = Self { start, headers, body: body.unwrap_or_default() };
        // Bytes beyond Content-Length are discarded (RFC 3261 §18.3).
        if let Some(body) = message.content_length().and_then(|length| message.body.get(..length)) {
            message.body = body;
        }
        Ok(message)
    }

    pub fn content_length(&self) -> Option<usize> {
        self.headers.get("Content-Length")?.parse().ok()
    }

    /// The method of a request.
    pub fn method(&self) -> &'a str {
        self.start[0]
    }

    pub(crate) fn request_uri_text(&self) -> &'a str {
        self.start[1]
    }

    pub fn request_uri(&self) -> Option<Uri> {
        self.start[1].parse().ok()
    }

    /// The status of a response, or `None` for a request.
    pub fn status(&self) -> Option<u16> {
        self.start[0].starts_with("SIP/").then(|| self.start[1].parse().ok())?
    }
}

/// Splits at `separator` where it stands outside quotes and angle brackets.
fn split_outside_quotes(value: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        if memchr(separator, text.as_bytes()).is_none() {
            return rest.take().map(str::trim_ascii);
        }
        let (mut quoted, mut bracketed, mut escaped) = (false, false, false);
        let at = text.bytes().position(|byte| {
            match byte {
                _ if escaped => escaped = false,
                b'\\' if quoted => escaped = true,
                b'"' if !bracketed => quoted = !quoted,
                _ if quoted => {}
                b'<' => bracketed = true,
                b'>' => bracketed = false,
                _ => return byte == separator && !bracketed,
            }
            false
        });
        rest = at.map(|at| &text[at + 1..]);
        Some(text[..at.unwrap_or(text.len())].trim_ascii())
    })
}

/// A header value without its parameters.
pub fn bare(value: &str) -> &str {
    split_outside_quotes(value, b';').next().unwrap_or_default()
}

/// A parameter of a header value, unquoted; empty if it has no value.
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    split_outside_quotes(value, b';').skip(1).find_map(|parameter| {
        let (found, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        found.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
    })
}

/// The URI in a `name-addr` or `addr-spec`.
pub fn address(value: &str) -> Option<Uri> {
    let value = bare(value);
    let uri = match value.strip_suffix('>') {
        Some(open) => &open[memrchr(b'<', open.as_bytes())? + 1..],
        None => value,
    };
    uri.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folded_compact_and_repeated_headers_are_read() {
        let message = Message::parse(
            b"MESSAGE sip:pf@x SIP/2.0\r\nl: 2\r\np-asserted-identity : \"A, <sip:eve@x>\" <sip:a@x>,\r\n\t<tel:+1>\r\n\r\nhi!",
        )
        .unwrap();
        let identities: Vec<_> =
            message.headers.uris("P-Asserted-Identity").map(|uri| uri.to_string()).collect();
        assert_eq!(identities, ["sip:a@x", "tel:+1"]);
        assert_eq!(message.body, b"hi");
    }

    #[test]
    fn a_tag_inside_the_uri_is_not_the_header_tag() {
        assert_eq!(parameter("<sip:a@x;tag=no>;Tag=yes", "tag"), Some("yes"));
    }

    #[test]
    fn expires_saturates_and_must_be_a_number() {
        assert_eq!(seconds("99999999999999999999999"), Ok(u32::MAX));
        assert!(seconds("-1").is_err());
    }
}
