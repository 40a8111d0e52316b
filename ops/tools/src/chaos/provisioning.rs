//! What the harness provisions, and its edits.

use anyhow::Result;
use mcx_wire::Uri;
use serde_json::{Value, json};

use super::{ALIAS_LIMIT, USERS, uri, user};
use crate::lab::Lab;

/// Each client is at one of two places, 1.1 km apart.
pub const LONGITUDE: f64 = 4.0;
pub const SOUTH_LATITUDE: f64 = 50.0;
pub const NORTH_LATITUDE: f64 = 50.01;

/// Which of the two places the group's area covers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Cover {
    #[default]
    South,
    North,
    Both,
}

fn name(number: usize) -> String {
    format!("u{number}")
}

fn user_body(number: usize, public_id: &Uri) -> Value {
    let rights = ["report-location", "activate-emergency-alert", "cancel-emergency-alert"];
    json!({"mc_id": user(number), "public_id": public_id, "permissions": rights})
}

fn group_body(outsider: Option<usize>) -> Value {
    let members: Vec<_> = (0..USERS).filter(|&number| Some(number) != outsider).map(name).collect();
    json!({"group_id": uri("g"), "members": members, "emergency_alerts": true})
}

fn area_body(cover: Cover) -> Value {
    let latitude = if cover == Cover::North { NORTH_LATITUDE } else { SOUTH_LATITUDE };
    let radius_m = if cover == Cover::Both { 2000 } else { 100 };
    let geometry = json!({"type": "Point", "coordinates": [LONGITUDE, latitude]});
    json!({"kind": "group", "group": "g", "buffer_m": radius_m, "geometry": geometry})
}

pub fn provision(lab: &Lab) -> Result<()> {
    let names: Vec<_> = (0..USERS).map(name).collect();
    let users: Value = (0..USERS).map(|number| (name(number), user_body(number, &user(number)))).collect();
    let configuration = json!({
        "users": users,
        "groups": {"g": group_body(None)},
        "functional_aliases": {
            "open": {"uri": uri("open"), "users": names},
            "scarce": {"uri": uri("scarce"), "users": names, "max_activations": ALIAS_LIMIT},
        },
        "areas": {"a": area_body(Cover::default())},
    });
    lab.client().expect("POST", "/configuration", &configuration)?;
    lab.await_nodes(&format!("users: {USERS}"))
}

/// Makes everybody but `outsider` a member, and returns when every node knows.
pub fn set_members(lab: &Lab, outsider: Option<usize>) -> Result<()> {
    lab.client().expect("PUT", "/groups/g", &group_body(outsider))?;
    await_edits(lab)
}

/// Returns when every node knows.
pub fn set_area(lab: &Lab, cover: Cover) -> Result<()> {
    lab.client().expect("PUT", "/areas/a", &area_body(cover))?;
    await_edits(lab)
}

/// Does not wait for the nodes, one of which may be down.
pub fn set_public_id(lab: &Lab, number: usize, public_id: &Uri) -> Result<()> {
    lab.client().expect("PUT", &format!("/users/{}", name(number)), &user_body(number, public_id)).map(drop)
}

/// Nodes take edits in order, so one that counts a new, empty group has all the earlier edits too.
pub fn await_edits(lab: &Lab) -> Result<()> {
    let api = lab.client();
    let count = api.items("/groups")?.len() + 1;
    let marker = format!("marker-{count}");
    api.expect("PUT", &format!("/groups/{marker}"), &json!({"group_id": uri(&marker)}))?;
    lab.await_nodes(&format!("groups: {count}"))
}
