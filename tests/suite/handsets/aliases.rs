//! Aliases that are bound to groups, that forbid de-affiliation, and that areas give.

use serde_json::json;

use super::{bare_info, resource_list, set_yard};
use crate::{
    messages::*,
    world::{RIGHTS, SERVICES, Text, World},
};

scenarios!(both:
    an_alias_is_bound_to_all_the_groups_or_to_none,
    an_alias_forbids_deaffiliation,
    the_last_in_a_role_may_not_leave,
    an_area_gives_an_alias_and_takes_it_back,
    a_full_alias_goes_to_the_next_who_waits_in_its_area,
);

const INSIDE: (f64, f64) = (50.0, 4.0);
const OUTSIDE: (f64, f64) = (50.002, 4.0);

fn with_aliases(w: &mut World) {
    w.yard();
    for user in ["ann", "bob"] {
        w.user(
            user,
            json!({"permissions": [RIGHTS[0], RIGHTS[1], RIGHTS[2], "functional-alias-binding-with-group"]}),
        );
    }
    for alias in ["driver", "guard"] {
        w.put(
            &format!("/functional-aliases/{alias}"),
            json!({"uri": format!("sip:{alias}@mcx.example"), "users": ["ann", "bob", "cy"]}),
        );
    }
}

pub fn binding(binds: bool, alias: &str, groups: &[&str]) -> [(&'static str, String); 2] {
    let element = if binds { "binding-fa-uri" } else { "unbinding-fa-uri" };
    let elements = format!(
        "<anyExt><request-type>fa-group-binding-req</request-type><binding-ind>{binds}</binding-ind><{element}>sip:{alias}@mcx.example</{element}></anyExt>"
    );
    let groups: Vec<String> = groups.iter().map(|group| format!("sip:{group}@mcx.example")).collect();
    [bare_info(&elements), resource_list(&groups.iter().map(String::as_str).collect::<Vec<_>>())]
}

fn bind(w: &mut World, name: &str, alias: &str, groups: &[&str]) -> Text {
    w.request(name, "MESSAGE", ICSI, &binding(true, alias, groups))
}

fn an_alias_is_bound_to_all_the_groups_or_to_none(w: &mut World) {
    with_aliases(w);
    w.group("depot", &["ann"]);
    for service in SERVICES {
        w.service = service;
        bind(w, "cy", "driver", &["yard"]).is(403).has("\"176 ");
        bind(w, "bob", "driver", &["depot"]).is(403).has("\"176 ");
        bind(w, "ann", "driver", &[]).is(403).has("\"177 ");
        bind(w, "ann", "nobody", &["yard"]).is(403).has("\"177 ");
        bind(w, "ann", "driver", &["nowhere"]).is(404);
        bind(w, "ann", "driver", &["yard"]).is(200);
        w.restart();
        bind(w, "ann", "guard", &["depot", "yard"]).is(403).has("\"178 ");
        bind(w, "ann", "driver", &["depot", "yard"]).is(200);
        // An alert that names no alias is under the bound one, while that is active.
        w.affiliate("bob", &["yard"]);
        w.signals("ann", RAISE);
        w.hears("bob").lacks("functional-alias-URI");
        w.activate("ann", "driver", "").is(200);
        w.signals("ann", RAISE);
        w.hears("bob").says("functional-alias-URI", "sip:driver@mcx.example");
        w.request("ann", "MESSAGE", ICSI, &binding(false, "driver", &["yard"])).is(200);
        bind(w, "ann", "guard", &["yard"]).is(200);
    }
    // A binding goes with the membership.
    w.delete("/groups/depot/members/ann");
    w.group("depot", &["ann"]);
    bind(w, "ann", "guard", &["depot"]).is(200);
}

fn an_alias_forbids_deaffiliation(w: &mut World) {
    with_aliases(w);
    set_yard(w, json!({"forbidden_deaffiliation_aliases": ["driver"]}));
    for service in SERVICES {
        w.service = service;
        w.affiliate("bob", &["yard"]);
        w.activate("bob", "driver", "").is(200);
        w.subscribe("bob", "bob", "").is(200);
        w.hears("bob-watch");
        w.affiliate("bob", &[]);
        w.hears("bob-watch").has("sip:yard@mcx.example\" status=\"affiliated\"").has("p-id");
        let from_peer = [info("yard", &uri("$-calling-user-id", "bob"))];
        w.publish("peer", "Expires: 0\r\n", &from_peer).is(403);
        w.warns(&["bob"]);
        w.activate("bob", "guard", "").is(200);
        w.affiliate("bob", &[]);
        w.hears("bob-watch").lacks("sip:yard@");
        w.warns(&[]);
    }
}

fn the_last_in_a_role_may_not_leave(w: &mut World) {
    with_aliases(w);
    set_yard(w, json!({"forbidden_deaffiliation_if_last_aliases": ["driver"]}));
    for name in ["ann", "bob"] {
        w.affiliate(name, &["yard"]);
        w.activate(name, "driver", "").is(200);
        bind(w, name, "driver", &["yard"]).is(200);
    }
    w.affiliate("ann", &[]);
    w.affiliate("bob", &[]);
    w.warns(&["bob"]);
    w.affiliate("ann", &["yard"]);
    w.affiliate("bob", &[]);
    w.warns(&["ann"]);
    w.request("ann", "MESSAGE", ICSI, &binding(false, "driver", &["yard"])).is(200);
    w.affiliate("ann", &[]);
    w.warns(&[]);
}

fn with_section(w: &mut World) {
    with_aliases(w);
    let circle = json!({"type": "Point", "coordinates": [INSIDE.1, INSIDE.0]});
    w.put("/areas/section", json!({"kind": "functional-alias", "functional_alias": "driver", "buffer_m": 100, "geometry": circle}));
}

fn an_area_gives_an_alias_and_takes_it_back(w: &mut World) {
    with_section(w);
    let circle = json!({"type": "Point", "coordinates": [INSIDE.1, INSIDE.0]});
    let criteria = json!({"functional_aliases": ["sip:driver@mcx.example"]});
    w.put(
        "/areas/drivers",
        json!({"kind": "group", "group": "yard", "buffer_m": 5000, "geometry": circle, "criteria": criteria}),
    );
    for service in SERVICES {
        w.service = service;
        w.activate("ann", "guard", "").is(200);
        w.subscribe(
            "ann",
            "ann",
            "<anyExt><request-type>functional-alias-status-determination</request-type></anyExt>",
        )
        .is(200);
        w.hears("ann-watch").lacks("driver");
        w.report("eve", INSIDE, "");
        w.report("ann", INSIDE, "");
        w.hears("ann-watch").has("<tuple id=\"cab\">").has("sip:driver@mcx.example\" status=\"activated\"");
        w.hears("ann").says("group-geo-area-ind", "true");
        w.restart();
        // A client that publishes its own list does not drop the role by that.
        w.activate("ann", "guard", "").is(200);
        w.hears("ann-watch").has("sip:driver@");
        w.report("ann", OUTSIDE, "");
        w.hears("ann-watch").lacks("sip:driver@").has("sip:guard@");
        w.hears("ann").says("group-geo-area-ind", "false");
        w.is_quiet();
    }
}

fn a_full_alias_goes_to_the_next_who_waits_in_its_area(w: &mut World) {
    with_section(w);
    w.put(
        "/functional-aliases/driver",
        json!({"uri": "sip:driver@mcx.example", "users": ["ann", "bob"], "max_activations": 1}),
    );
    w.report("ann", INSIDE, "");
    w.events("alias.activated", 1);
    w.report("bob", INSIDE, "");
    assert_eq!(w.events("alias.refused", 1)[0]["user"], "bob");
    w.report("ann", OUTSIDE, "");
    assert_eq!(w.events("alias.activated", 2)[1]["user"], "bob");
    w.delete("/areas/section");
    assert_eq!(w.events("alias.deactivated", 2)[1]["user"], "bob");
    w.is_quiet();
}

#[test]
fn the_api_shows_bindings_and_keeps_what_is_in_use() {
    let w = &mut World::real(Default::default());
    with_section(w);
    set_yard(w, json!({"forbidden_deaffiliation_aliases": ["guard"]}));
    bind(w, "ann", "driver", &["yard"]).is(200);
    w.report("ann", INSIDE, "");
    w.events("alias.activated", 1);
    let api = w.host().lab.client();
    let bound = json!({"user": "ann", "service": "mcptt", "group": "yard", "functional_alias": "driver"});
    assert_eq!(api.items("/alias-bindings?group=yard").unwrap(), [bound]);
    assert_eq!(api.items("/activations").unwrap()[0]["by_area"], true);
    let order =
        api.call("POST", "/users/ann/deactivate-alias", &json!({"functional_alias": "driver"})).unwrap();
    assert_eq!(order.status, 409);
    for (alias, user) in [("driver", "/areas/section"), ("guard", "/groups/yard")] {
        let refused = api.call("DELETE", &format!("/functional-aliases/{alias}"), &json!(null)).unwrap();
        assert_eq!(refused.body["used_by"], json!([user]));
    }
    let without_alias = api.call("PATCH", "/areas/section", &json!({"functional_alias": null})).unwrap();
    assert_eq!(without_alias.body["field"], "functional_alias");
}
