//! Real handsets, from power-on: their documents, their registration, and the procedures that they expect.

mod aliases;
mod documents;
mod group_states;
mod protection;
mod registration;
mod relaying;
mod sequences;
mod story;

use serde_json::{Value, json};

use crate::{
    messages::*,
    world::{Text, World},
};

/// The yard in a lab, where only an authorisation binds ann and bob.
fn yard_of_handsets() -> World {
    let mut w = World::real(Default::default());
    w.yard();
    for user in ["ann", "bob"] {
        w.user(user, json!({"public_id": null}));
    }
    w
}

/// The group yard of ann, bob and cy, with these fields too.
fn set_yard(w: &mut World, more: Value) {
    let mut group = json!({"group_id": "sip:yard@mcx.example", "members": ["ann", "bob", "cy"], "emergency_alerts": true});
    group.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
    w.put("/groups/yard", group);
}

/// An info part with nothing but these elements.
fn bare_info(elements: &str) -> (&'static str, String) {
    (INFO, format!("<$info xmlns=\"urn:3gpp:ns:$Info:1.0\"><$-Params>{elements}</$-Params></$info>"))
}

fn token_element(w: &mut World, user: &str) -> String {
    let token = w.host().lab.access_token(user).unwrap();
    format!("<$-access-token type=\"Normal\"><$String>{token}</$String></$-access-token>")
}

fn resource_list(entries: &[&str]) -> (&'static str, String) {
    let entries: String = entries.iter().map(|entry| format!("<entry uri=\"{entry}\"/>")).collect();
    let text = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
    );
    ("application/resource-lists+xml", text)
}

impl World {
    /// A SUBSCRIBE to any package, whose NOTIFYs go to `sip:<name>-watch@…`.
    fn watch(&mut self, name: &str, package: &str, parts: &[(&str, String)]) -> Text {
        let headers = format!("Event: {package}\r\n{FOREVER}Contact: <sip:{name}-watch@ue.example>\r\n");
        self.request(name, "SUBSCRIBE", &headers, parts)
    }

    /// These and no others hear an alert of cy's on the yard, and its cancellation.
    #[track_caller]
    fn warns(&mut self, names: &[&str]) {
        for (elements, stands) in [(RAISE, "true"), (CANCEL, "false")] {
            self.signals("cy", elements);
            names.iter().for_each(|name| drop(self.hears(name).says("alert-ind", stands)));
        }
        self.is_quiet();
    }
}
