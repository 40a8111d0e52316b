//! The REST API and the commands of `mcx-admin`.

use mcx_tools::{Api, lab::process::output, wait_until};
use serde_json::{Value, json};

use crate::{
    messages::RAISE,
    world::{PATIENCE, Text, World, shared},
};

fn world() -> (World, Api) {
    let mut w = World::real(Default::default());
    w.yard();
    let api = w.host().lab.client();
    (w, api)
}

#[test]
fn every_resource_is_created_read_listed_replaced_and_deleted() {
    let (_w, api) = world();
    let point = json!({"type": "Point", "coordinates": [4.0, 50.0]});
    for (kind, body, field, value) in [
        ("users", json!({"mc_id": "sip:x@mcx.example"}), "organization", json!("O'Neil \"&\"; --")),
        (
            "groups",
            json!({"group_id": "sip:x@mcx.example", "members": ["ann"]}),
            "members",
            json!(["bob", "cy"]),
        ),
        (
            "functional-aliases",
            json!({"uri": "sip:x@mcx.example", "users": ["ann"]}),
            "max_activations",
            json!(2),
        ),
        (
            "areas",
            json!({"kind": "group", "group": "yard", "geometry": point, "buffer_m": 50}),
            "exit_margin_m",
            json!(2.5),
        ),
    ] {
        let path = format!("/{kind}/x");
        let status = |method, body: &Value| api.call(method, &path, body).unwrap().status;
        assert_eq!(
            [status("GET", &Value::Null), status("PUT", &body), status("PUT", &body)],
            [404, 201, 200]
        );
        let tag = api.call("GET", &path, &Value::Null).unwrap().headers["etag"].to_str().unwrap().to_owned();
        let mut changed = api.get(&path).unwrap();
        changed[field] = value;
        let put = || {
            api.send("PUT", &format!("/api/v1{path}"), &[("If-Match", &tag)], changed.to_string().as_bytes())
                .unwrap()
                .status
        };
        assert_eq!([put(), put()], [200, 412]);
        assert!(api.items(&format!("/{kind}")).unwrap().contains(&changed));
        assert_eq!(
            [status("PATCH", &json!({})), status("DELETE", &Value::Null), status("DELETE", &Value::Null)],
            [200, 204, 404]
        );
    }
    let first = api.get("/users?limit=2&group=yard").unwrap();
    let second =
        api.get(&format!("/users?limit=2&group=yard&cursor={}", first["next"].as_str().unwrap())).unwrap();
    assert_eq!(
        json!([first["items"][1]["id"], second["items"][0]["id"], second["next"]]),
        json!(["bob", "cy", null])
    );
}

#[test]
fn errors_name_the_field() {
    let (_w, api) = world();
    let area = |geometry| json!({"kind": "group", "group": "yard", "geometry": geometry});
    for (path, body, status, field) in [
        ("/users/x", json!({}), 422, "mc_id"),
        ("/users/x", json!({"mc_id": "sip:x@y\r\nVia: z"}), 422, "mc_id"),
        ("/users/x", json!({"mc_id": "sip:x@y", "permissions": ["fly"]}), 422, "permissions[0]"),
        ("/users/x", json!({"mc_id": "sip:x@y", "organisation": "z"}), 422, "organisation"),
        ("/users/x", json!({"mc_id": "sip:ann@MCX.example"}), 409, "mc_id"),
        ("/groups/x", json!({"group_id": "sip:x@y", "members": ["nobody"]}), 422, "members"),
        ("/areas/x", area(json!({"type": "Point", "coordinates": [4, 50]})), 422, "buffer_m"),
        (
            "/areas/x",
            area(json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 91], [0, 0]]]})),
            422,
            "geometry",
        ),
    ] {
        let reply = api.call("PUT", path, &body).unwrap();
        assert_eq!((reply.status, reply.body["field"].as_str()), (status, Some(field)), "{}", reply.body);
        assert_eq!(reply.headers["content-type"], "application/problem+json");
    }
}

#[test]
fn tokens_are_needed_hashed_limited_by_role_and_revocable() {
    let (mut w, api) = world();
    let secret = api.expect("POST", "/tokens", &json!({"id": "v", "role": "viewer"})).unwrap()["token"]
        .as_str()
        .unwrap()
        .to_owned();
    let status = |token: &str, method| {
        Api::new(&api.url, token).call(method, "/users/ann", &Value::Null).unwrap().status
    };
    assert_eq!(
        [status("", "GET"), status("wrong", "GET"), status(&secret, "GET"), status(&secret, "DELETE")],
        [401, 401, 200, 403]
    );
    let stored =
        "SELECT hash = sha256($1::text::bytea) AND strpos(t::text, $1) = 0 FROM tokens t WHERE id = 'v'";
    assert!(w.host().lab.cluster.connect().unwrap().query_one(stored, &[&secret]).unwrap().get::<_, bool>(0));
    assert_eq!(api.items("/audit?actor=token:v").unwrap()[0]["status"], 403);
    api.expect("DELETE", "/tokens/v", &Value::Null).unwrap();
    assert_eq!(status(&secret, "GET"), 401);
}

#[test]
fn swagger_ui_the_document_and_the_probes_are_served_locally() {
    let (_w, api) = world();
    let get = |path| Text(Api::new(&api.url, "").send("GET", path, &[], &[]).unwrap().body.to_string());
    get("/docs").has("swagger-ui-bundle.js").lacks("https://");
    get("/docs/swagger-ui-bundle.js").has("SwaggerUIBundle");
    get("/openapi.json").has("/api/v1/areas/{id}");
    get("/readyz").has("ready");
    get("/metrics").has(r#"mcx_node_up{node=\"node0\"} 1"#);
}

#[test]
fn live_state_and_actions() {
    let (mut w, api) = world();
    assert_eq!(api.call("GET", "/users/ann/location", &Value::Null).unwrap().status, 404);
    w.report("ann", (-33.8568, 151.2153), "");
    let place = wait_until("the position", PATIENCE, || Ok(api.get("/users/ann/location").ok())).unwrap();
    assert!(
        (place["latitude"].as_f64().unwrap() + 33.8568).abs() < 3e-5
            && (place["longitude"].as_f64().unwrap() - 151.2153).abs() < 3e-5
    );
    w.signals("ann", RAISE);
    let alert = api.items("/alerts").unwrap().remove(0);
    assert_eq!([&alert["group"], &alert["originator"]], ["yard", "ann"]);
    let path = format!("/alerts/{}", alert["id"].as_str().unwrap());
    assert_eq!(api.call("DELETE", "/groups/yard", &Value::Null).unwrap().body["used_by"], json!([path]));
    api.expect("POST", "/users/bob/affiliate", &json!({"group": "yard"})).unwrap();
    w.hears("bob").says("alert-ind", "true");
    wait_until("the delivery", PATIENCE, || {
        Ok((api.items(&format!("{path}/recipients"))?[0]["state"] == "delivered").then_some(()))
    })
    .unwrap();
    api.expect("POST", &format!("{path}/cancel"), &Value::Null).unwrap();
    for name in ["ann", "bob"] {
        w.hears(name).says("alert-ind", "false").says("originated-by", "sip:ann@mcx.example");
    }
    let raise = || {
        api.send(
            "POST",
            "/api/v1/alerts",
            &[("Idempotency-Key", "k")],
            br#"{"group": "yard", "originator": "cy"}"#,
        )
        .unwrap()
        .body
    };
    assert_eq!(raise(), raise());
    assert_eq!(api.items("/events?type=mcx.alert.raised").unwrap().len(), 2);
    for list in ["clients", "positions", "affiliations", "nodes"] {
        assert!(!api.items(&format!("/{list}")).unwrap().is_empty(), "{list}");
    }
    api.expect("DELETE", "/users/ann", &Value::Null).unwrap();
    assert!(api.items("/positions").unwrap().is_empty());
}

#[test]
fn bulk_files_apply_whole_or_not_at_all() {
    let (mut w, api) = world();
    let csv =
        |text: &str| api.send("POST", "/api/v1/configuration/users", &[], text.as_bytes()).unwrap().body;
    Text(csv("id;MC ID;groups\nx;sip:x@y;yard\ny;oops;yard\n").to_string()).has("row 3, column mc_id");
    assert_eq!(
        csv("\u{feff}Staff\r\n\r\nid;MC ID;groups\r\nx;sip:x@y;yard\r\n")["changes"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    let lab = &w.host().lab;
    let file = lab.directory.join("all.yaml");
    std::fs::write(&file, output(lab.admin().arg("export")).unwrap()).unwrap();
    Text(output(lab.admin().args(["apply", "--prune"]).arg(file)).unwrap())
        .has("0 created, 0 updated, 0 deleted, 8 unchanged");
}

#[test]
fn the_reference_geodata_imports() {
    let Some(geodata) = shared("geodata") else { return };
    let (_w, api) = world();
    for (file, count, inside) in [
        ("rail/fr-network-line-speeds.geojson", 2454, (43.42077, 3.7353)),
        ("rail/be-brussels-airport-tracks.geojson", 216, (50.8925, 4.5393)),
        ("boundaries/fr-departements.geojson", 96, (48.85, 2.35)),
        ("boundaries/fr-drome.geojson", 1, (44.93, 4.95)),
        ("boundaries/fr-communes-vaucluse.geojson", 151, (43.94, 4.83)),
        ("boundaries/world-countries-110m.geojson", 177, (-85.0, 10.0)),
        ("boundaries/antimeridian-uncut-110m.geojson", 2, (67.0, -177.0)),
        ("gis-exports/berlin-bezirke.kml", 12, (52.52, 13.4)),
        ("gis-exports/berlin-bezirke-shp.zip", 12, (52.52, 13.4)),
        ("gis-exports/bristol-epsg27700.geojson", 1, (51.45, -2.59)),
        ("gis-exports/bristol-crs84.geojson", 1, (51.45, -2.59)),
        ("gis-exports/chicago-police-districts-wkt.csv", 25, (41.88, -87.65)),
    ] {
        let reply = api
            .send(
                "POST",
                "/api/v1/areas/import?kind=group&group=yard&buffer_m=30",
                &[],
                &std::fs::read(geodata.join(file)).unwrap(),
            )
            .unwrap()
            .body;
        assert_eq!(reply["imported"], count, "{file}: {} {}", reply["skipped"], reply["detail"]);
        let found = api
            .expect("POST", "/areas/evaluate", &json!({"latitude": inside.0, "longitude": inside.1}))
            .unwrap();
        assert!(
            found["matches"]
                .as_array()
                .unwrap()
                .iter()
                .any(|found| reply["ids"].as_array().unwrap().contains(&found["area"])),
            "{file}"
        );
    }
}
