//! The reference MCX client: what TS 24.379 and TS 24.282 ask of a client for emergency alerts,
//! areas, affiliation and location.
//!
//! [`Client`] is the procedures, with no I/O. [`Ue`] runs one over a SIP [`Endpoint`].
#![forbid(unsafe_code)]

mod client;
mod documents;
mod event;
mod transport;
mod ue;

pub use client::{AlertState, Cancel, Client, GroupState, Profile, Purpose, Received, Request};
pub use documents::Documents;
pub use event::Event;
pub use transport::{Endpoint, Incoming, Packet, Peer, read_message};
pub use ue::{Network, Ue};
