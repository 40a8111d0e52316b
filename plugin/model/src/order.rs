//! What the API, or the host's script, asks a node to do.

use mcx_wire::{Service, location::Fix};
use serde::{Deserialize, Serialize};

use crate::Id;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Order {
    RaiseAlert {
        service: Service,
        group: Id,
        originator: Id,
        #[serde(default)]
        details: AlertDetails,
    },
    /// An ad hoc alert.
    RaiseAlertByCriteria {
        service: Service,
        criteria: String,
        originator: Id,
        details: AlertDetails,
    },
    CancelAlert {
        alert: Id,
        /// The caller of the API, and the user whom it stands for.
        actor: Option<String>,
        by: Option<Id>,
    },
    Affiliate {
        service: Service,
        user: Id,
        group: Id,
    },
    Deaffiliate {
        service: Service,
        user: Id,
        group: Id,
    },
    DeactivateAlias {
        service: Service,
        user: Id,
        alias: Id,
    },
    RequestLocation {
        service: Service,
        user: Id,
    },
}

/// What a controller says with an alert.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AlertDetails {
    /// The caller of the API.
    pub actor: Option<String>,
    pub text: Option<String>,
    pub fix: Option<Fix>,
}
