//! What the parts' own tests start from.

use mcx_model::Id;
use mcx_wire::{Identities, Service, Uri};
use serde_json::{Value, from_value, json};

use crate::{
    directory::{Directory, Settings},
    records::{Client, Entity},
};

pub(crate) fn id(name: &str) -> Id {
    name.parse().unwrap()
}

pub(crate) fn uri(name: &str) -> Uri {
    format!("sip:{name}@x").parse().unwrap()
}

pub(crate) fn client(user: &str) -> Client {
    Entity::new(&id(user), Service::Mcptt).at(&uri(user))
}

/// The users ann, bob and cy, each with the fields of `profile` too; the open groups yard and depot; and
/// the alias driver, which any one of them may hold, or take over.
pub(crate) fn directory(mut profile: Value) -> Directory {
    let identities = Identities::new(uri("pf"), Some(uri("cf")));
    let settings = Settings { max_authorizations: 2, ..Settings::new(id("here"), identities) };
    let mut directory = Directory::new(settings);
    let alias = json!({"uri": uri("driver"), "max_activations": 1, "allow_takeover": true});
    directory.set_alias(&id("driver"), Some(from_value(alias).unwrap()));
    for user in ["ann", "bob", "cy"] {
        profile["mc_id"] = json!(uri(&format!("mc-{user}")));
        directory.set_user(&id(user), Some(from_value(profile.clone()).unwrap()));
        directory.set_alias_user(&id("driver"), &id(user), true);
    }
    for group in ["yard", "depot"] {
        directory
            .set_group(&id(group), Some(from_value(json!({"group_id": uri(group), "open": true})).unwrap()));
    }
    directory
}
