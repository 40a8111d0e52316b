//! Affiliation in both forms, subscriptions, and functional aliases.

use serde_json::json;

use crate::{
    messages::*,
    world::{SERVICES, Text, World},
};

scenarios!(
    both:
        the_per_group_publish_takes_each_step,
        the_per_user_publish_is_notified,
        entity_tags_refresh_and_remove,
        an_alias_has_its_limit_and_take_over,
        the_controlling_function_serves_a_peer,
        one_client_leaving_keeps_the_others;
    pure:
        a_publish_is_a_copy_only_for_a_while
);

fn per_group(
    w: &mut World,
    [group, user, entity, tuple]: [&str; 4],
    expires: &str,
    clients: &[&str],
) -> Text {
    let status: String =
        clients.iter().map(|client| format!("<a:affiliation client=\"{client}\"/>")).collect();
    let presence =
        pidf("PresInfo", entity, &format!("sip:{tuple}@mcx.example"), &status, "<a:p-id>pf-907</a:p-id>");
    w.publish(
        "peer",
        &format!("P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.$\r\n{expires}"),
        &[info(group, &uri("$-calling-user-id", user)), presence],
    )
}

/// TS 24.282 §8.3.3.3.
fn the_per_group_publish_takes_each_step(w: &mut World) {
    w.yard();
    let bob = ["yard", "bob", "yard", "bob"];
    for service in SERVICES {
        w.service = service;
        w.signals("ann", RAISE);
        w.subscribe("peer", "yard", &uri("$-calling-user-id", "bob")).is(200);
        w.hears("peer-watch").lacks("client=");
        for expires in ["", "Expires: 4294967294\r\n"] {
            per_group(w, ["nowhere", "eve", "nowhere", "eve"], expires, &["a"])
                .is(423)
                .has("Min-Expires: 4294967295");
        }
        per_group(w, ["nowhere", "bob", "nowhere", "bob"], FOREVER, &["a"]).is(403);
        per_group(w, ["yard", "eve", "yard", "eve"], FOREVER, &["a"]).is(403);
        per_group(w, ["yard", "bob", "depot", "bob"], FOREVER, &["a"]).is(200);
        per_group(w, ["yard", "bob", "yard", "cy"], FOREVER, &["a"]).is(200);
        w.send(
            "sip:bob@ims.example",
            "PUBLISH",
            CF,
            &format!("Event: presence\r\n{FOREVER}Content-Type: {INFO}\r\n"),
            info("yard", "").1,
        )
        .is(403);
        w.is_quiet();
        per_group(w, bob, FOREVER, &["a", "b"]).is(200).has(FOREVER);
        w.hears("peer-watch")
            .has("client=\"a\"")
            .has("client=\"b\"")
            .has("entity=\"sip:yard@mcx.example\"")
            .says("p-id", "pf-907");
        w.hears("bob").says("calling-user-id", "sip:ann@mcx.example");
        per_group(w, bob, FOREVER, &["b"]).is(200);
        w.hears("peer-watch").lacks("client=\"a\"").has("client=\"b\"");
        per_group(w, bob, "Expires: 0\r\n", &["b"]).is(200).has("Expires: 0");
        w.hears("peer-watch").lacks("client=");
        w.is_quiet();
    }
}

fn the_per_user_publish_is_notified(w: &mut World) {
    w.yard();
    w.group("depot", &["ann"]);
    w.group("closed", &[]);
    w.user("ann", json!({"max_affiliations": 1}));
    w.user("cy", json!({"permissions": ["request-to-affiliate-other-users"]}));
    w.subscribe("bob", "ann", "").is(403);
    let to = w.subscribe("ann", "ann", "").is(200).header("To");
    w.hears("ann-watch")
        .has("Subscription-State: active")
        .has("Route: <sip:one.example;lr>\r\nRoute: <sip:two.example;lr>");
    w.publish("ann", "Expires: 3600\r\n", &[info("ann", ""), pidf("PresInfo", "ann", "cab", "", "")])
        .is(423)
        .has("Min-Expires: 4294967295");
    w.affiliate_as("bob", "ann", "cab", &["yard"]).is(403);
    w.affiliate("ann", &["closed", "yard", "depot"]);
    w.hears("ann-watch")
        .has("<tuple id=\"cab\">")
        .has("group=\"sip:yard@mcx.example\" status=\"affiliated\"")
        .lacks("depot")
        .lacks("closed")
        .says("p-id", "p&amp;1");
    w.restart();
    w.affiliate_as("cy", "ann", "cab", &["depot"]).is(200);
    w.hears("ann-watch").has("sip:depot@").lacks("sip:yard@");
    w.delete("/groups/depot/members/ann");
    w.hears("ann-watch").lacks("sip:depot@");
    let in_dialog = |cseq, expires| {
        format!(
            "From: <sip:ann@ims.example>;tag=t\r\nTo: {to}\r\nCall-ID: annann$\r\nCSeq: {cseq} SUBSCRIBE\r\nEvent: presence\r\nExpires: {expires}\r\n"
        )
    };
    w.request("ann", "SUBSCRIBE", &in_dialog(2, 600), &[]).is(200).has("Expires: 600");
    w.hears("ann-watch").has("Subscription-State: active");
    w.request("ann", "SUBSCRIBE", &in_dialog(3, 0), &[]).is(200);
    w.hears("ann-watch").has("Subscription-State: terminated");
    w.request("ann", "SUBSCRIBE", &in_dialog(4, 600), &[]).is(481);
    w.is_quiet();
}

fn entity_tags_refresh_and_remove(w: &mut World) {
    w.yard();
    let naming = |tag: &str, expires: &str| format!("SIP-If-Match: {tag}\r\n{expires}");
    let first = w.affiliate("bob", &["yard"]).header("SIP-ETag");
    let second = w.publish("bob", &naming(&first, FOREVER), &[]).is(200).header("SIP-ETag");
    assert_ne!(first, second);
    // An old tag is no refresh, but is tolerated with a new list.
    w.publish("bob", &naming(&first, FOREVER), &[]).is(412);
    let list = pidf("PresInfo", "bob", "cab", "<a:affiliation group=\"sip:yard@mcx.example\"/>", "");
    w.publish("bob", &naming(&first, FOREVER), &[list]).is(200);
    w.publish("bob", &naming("unknown", FOREVER), &[]).is(412);
    w.publish("cy", &naming(&second, "Expires: 0\r\n"), &[]).is(412);
    w.request("bob", "PUBLISH", "Event: mcptt\r\n", &[info("bob", "")]).is(489);
    w.publish("bob", &naming(&second, "Expires: 0\r\n"), &[]).is(200);
    w.publish("bob", &naming(&second, FOREVER), &[]).is(412);
    w.signals("ann", RAISE);
    w.is_quiet();
}

fn one_client_leaving_keeps_the_others(w: &mut World) {
    w.yard();
    for client in ["cab", "handset"] {
        w.affiliate_as("bob", "bob", client, &["yard"]).is(200);
    }
    w.affiliate_as("bob", "bob", "cab", &[]).is(200);
    w.signals("ann", RAISE);
    w.hears("bob");
    w.is_quiet();
}

fn an_alias_has_its_limit_and_take_over(w: &mut World) {
    w.yard();
    w.user(
        "bob",
        json!({"permissions": ["takeover-functional-alias-other-user", "activate-emergency-alert"]}),
    );
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["ann", "bob"], "max_activations": 1, "allow_takeover": true}));
    w.activate("eve", "driver", "").is(403).has("\"201 ");
    for service in SERVICES {
        w.service = service;
        for name in ["ann", "bob"] {
            w.subscribe(
                name,
                name,
                "<anyExt><request-type>functional-alias-status-determination</request-type></anyExt>",
            )
            .is(200);
            w.hears(&format!("{name}-watch")).has("PresInfoFA:1.0");
        }
        w.activate("ann", "driver", "").is(200);
        w.hears("ann-watch").has("status=\"activated\"").says("p-id-fa", "f1");
        w.activate("bob", "driver", "").is(200);
        w.hears("bob-watch").has("status=\"take-over-possible\"");
        w.activate("bob", "driver", "<a:take-over>true</a:take-over>").is(200);
        w.hears("bob-watch").has("status=\"activated\"");
        w.hears("ann-watch").lacks("sip:driver@");
        w.affiliate("cy", &["yard"]);
        w.signals("bob", &format!("{RAISE}<anyExt>{}</anyExt>", uri("functional-alias-URI", "driver")));
        w.hears("cy").says("functional-alias-URI", "sip:driver@mcx.example");
        w.is_quiet();
    }
}

fn the_controlling_function_serves_a_peer(w: &mut World) {
    w.yard();
    w.user("bob", json!({"public_id": null}));
    w.affiliate("ann", &["yard"]);
    w.emergency("peer", "yard", &(uri("$-calling-user-id", "bob") + RAISE)).is(200);
    w.hears("peer").says("alert-ind-rcvd", "true").says("request-uri", "sip:bob@mcx.example");
    w.hears("ann").says("calling-user-id", "sip:bob@mcx.example");
    w.signals("ann", RAISE);
    w.hears("peer").says("request-uri", "sip:bob@mcx.example").says("calling-user-id", "sip:ann@mcx.example");
    w.is_quiet();
}

fn a_publish_is_a_copy_only_for_a_while(w: &mut World) {
    let affiliate_with_the_same_call_id = |w: &mut World| {
        let headers =
            format!("From: <sip:bob@ims.example>;tag=t\r\nCall-ID: 1\r\nCSeq: 1 PUBLISH\r\n{FOREVER}");
        let status = "<a:affiliation group=\"sip:yard@mcx.example\"/>";
        w.publish("bob", &headers, &[info("bob", ""), pidf("PresInfo", "bob", "cab", status, "")]).is(200);
        w.simulation().count("affiliations")
    };
    w.yard();
    assert_eq!(affiliate_with_the_same_call_id(w), 1);
    w.affiliate("bob", &[]);
    assert_eq!(affiliate_with_the_same_call_id(w), 0, "a late copy has undone a newer request");
    w.simulation().pass(121.0);
    assert_eq!(affiliate_with_the_same_call_id(w), 1, "a radio that has restarted got 200 for nothing");
}
