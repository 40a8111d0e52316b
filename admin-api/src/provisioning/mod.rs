//! What all provisioned resources have in common. Each kind is described once, as a [`Resource`], and
//! is then stored, served and applied in bulk by the same code.

mod resource;
pub mod routes;
pub mod store;

pub use self::resource::{Fault, Reference, Resource, Roster, Stored, as_set, parse, represent};
