//! What the store's threads are told at the start.

use mcx_model::Id;
use mcx_wire::Uri;

use super::{connection::Database, upkeep::Retention};

pub struct Settings {
    pub database: Database,
    pub retention: Retention,
    /// The node's name, and where the other nodes reach it.
    pub node: Id,
    pub node_uri: Option<Uri>,
}
