//! The body of a NOTIFY about documents (RFC 5874).

use mcx_wire::{body::Body, xml::Writer};

pub const MEDIA_TYPE: &str = "application/xcap-diff+xml";

/// How one document has changed. One that has gone has no new tag.
pub struct Change<'a> {
    pub path: &'a str,
    pub previous_etag: Option<&'a str>,
    pub new_etag: Option<&'a str>,
}

pub fn body(root: &str, changes: &[Change<'_>]) -> Body {
    let attributes = [("xmlns", "urn:ietf:params:xml:ns:xcap-diff"), ("xcap-root", root)];
    let text = Writer::document("xcap-diff", &attributes, |writer| {
        for change in changes {
            let mut attributes = vec![("sel", change.path)];
            attributes.extend(change.new_etag.map(|etag| ("new-etag", etag)));
            attributes.extend(change.previous_etag.map(|etag| ("previous-etag", etag)));
            writer.empty("document", &attributes);
        }
    });
    Body::new(MEDIA_TYPE, text)
}
