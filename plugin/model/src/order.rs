//! What the API, or the host's script, asks a node to do.

use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::Id;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Order {
    RaiseAlert { service: Service, group: Id, originator: Id },
    CancelAlert { alert: Id },
    Affiliate { service: Service, user: Id, group: Id },
    Deaffiliate { service: Service, user: Id, group: Id },
    DeactivateAlias { service: Service, user: Id, alias: Id },
    RequestLocation { service: Service, user: Id },
}
