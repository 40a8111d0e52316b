//! What the fleet's users and groups are called. The names are as long as a carrier's, and `fleet.sql` makes the same.

/// The MCC and MNC, which ten digits follow.
const IMSI_START: &str = "00101";
const MC_DOMAIN: &str = "mcptt.mnc001.mcc001.3gppnetwork.org";
pub const IMS_DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";

pub fn user_id(user: u32) -> String {
    format!("imsi-{IMSI_START}{user:010}")
}

pub fn mc_id(user: u32) -> String {
    format!("sip:{IMSI_START}{user:010}@{MC_DOMAIN}")
}

pub fn public_id(user: u32) -> String {
    format!("sip:{IMSI_START}{user:010}@{IMS_DOMAIN}")
}

pub fn client_id(user: u32) -> String {
    format!("urn:uuid:5d0c3a52-7f3c-4b1e-9a52-{user:012}")
}

pub fn group_id(group: u32) -> String {
    format!("emergency-line-{group:06}")
}

pub fn group_uri(group: u32) -> String {
    format!("sip:{}@{MC_DOMAIN}", group_id(group))
}

/// The user whose MC ID or public identity `text` starts with.
pub fn user_of(text: &str) -> Option<u32> {
    text.strip_prefix("sip:")?.strip_prefix(IMSI_START)?.get(..10)?.parse().ok()
}
