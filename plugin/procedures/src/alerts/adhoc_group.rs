//! The group IDs that the server makes for ad hoc alerts.

use mcx_wire::{Uri, body::digest};

use crate::records::Entity;

const PREFIX: &str = "sip:adhoc-";
const SERIAL_DIGITS: usize = 24;

/// The group that a request makes. A copy of the request makes the same one, on whichever node.
pub(crate) fn adhoc_group(originator: &Entity, fingerprint: &str, host: &str) -> Option<Uri> {
    let (who, request) = (digest(&originator.row_id("")) as u32, digest(fingerprint));
    format!("{PREFIX}{who:08x}{request:016x}@{host}").parse().ok()
}

/// False for an ID that a client has chosen.
pub(crate) fn is_adhoc_group(uri: &Uri) -> bool {
    let serial = uri.as_str().strip_prefix(PREFIX).and_then(|rest| rest.split_once('@'));
    serial.is_some_and(|(serial, _)| {
        serial.len() == SERIAL_DIGITS && serial.bytes().all(|byte| byte.is_ascii_hexdigit())
    })
}
