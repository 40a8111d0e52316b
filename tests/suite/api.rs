//! The REST API and the commands of `mcx-admin`.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use mcx_tools::{
    Api,
    lab::{Options, Temporary, process::output},
    wait_until,
};
use serde_json::{Value, json};

use crate::{
    messages::{CANCEL, ICSI, RAISE, info, location},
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
    Text(csv("id,max_affiliations\nx,1.000\n").to_string()).has("row 2, column max_affiliations");
    assert_eq!(csv("id,max_affiliations\nx,1.2E+01\n")["changes"][0]["fields"]["max_affiliations"][1], 12);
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

pub fn mint(api: &Api, token: Value) -> Api {
    Api::new(&api.url, api.expect("POST", "/tokens", &token).unwrap()["token"].as_str().unwrap())
}

#[test]
fn each_role_can_do_what_the_one_below_can_and_tokens_expire() {
    let (_w, api) = world();
    for (role, expected) in [
        ("viewer", [200, 403, 403, 403]),
        ("dispatcher", [200, 204, 403, 403]),
        ("admin", [200, 204, 200, 200]),
    ] {
        let caller = mint(&api, json!({"id": role, "role": role}));
        let calls = [
            ("GET", "/alerts", Value::Null),
            ("POST", "/users/bob/deaffiliate", json!({"group": "yard"})),
            ("PATCH", "/users/bob", json!({})),
            ("GET", "/audit", Value::Null),
        ];
        assert_eq!(
            calls.map(|(method, path, body)| caller.call(method, path, &body).unwrap().status),
            expected
        );
    }
    let soon = chrono::Utc::now() + chrono::TimeDelta::seconds(5);
    let brief = mint(&api, json!({"id": "brief", "role": "viewer", "expires_at": soon}));
    let refusal = wait_until("the token to expire", PATIENCE, || Ok(brief.get("/me").err())).unwrap();
    assert!(chrono::Utc::now() >= soon);
    Text(refusal.to_string()).has("401").has("has expired");
}

#[test]
fn writes_and_reads_of_positions_are_audited_under_the_requests_id() {
    let (_w, api) = world();
    let desk = mint(&api, json!({"id": "desk", "role": "admin"}));
    let audited = [
        ("GET", "/api/v1/users/ann/location", 404),
        ("GET", "/api/v1/users/ann/track", 200),
        ("GET", "/api/v1/positions?user=ann", 200),
        ("GET", "/api/v1/occupants", 200),
        ("GET", "/api/v1/alerts", 200),
        ("POST", "/api/v1/areas/evaluate", 400),
        ("DELETE", "/api/v1/users/eve", 204),
    ];
    for (method, path, _) in audited {
        assert_eq!(
            desk.send(method, path, &[("X-Request-Id", "r-1")], &[]).unwrap().headers["x-request-id"],
            "r-1"
        );
    }
    assert!(!desk.call("GET", "/users", &Value::Null).unwrap().headers["x-request-id"].is_empty());
    let entries = api.items("/audit?actor=token:desk").unwrap();
    let logged = entries.iter().map(|entry| json!([entry["method"], entry["path"], entry["status"]]));
    assert_eq!(logged.collect::<Value>(), json!(audited));
    assert_eq!(api.items("/audit?request_id=r-1").unwrap(), entries);
}

#[test]
fn a_patch_merges_and_refuses_a_misspelt_field_even_if_it_is_null() {
    let (_w, api) = world();
    let criteria = json!({"speed_kmh": {"min": 30.0, "max": 90.0}, "in_emergency": true});
    let area = json!({"kind": "ad-hoc", "follow": {"user": "ann"}, "buffer_m": 50, "dwell_s": 5.0, "criteria": criteria});
    api.expect("PUT", "/areas/x", &area).unwrap();
    let patch = |body| api.call("PATCH", "/areas/x", &body).unwrap().body;
    let patched = patch(json!({"criteria": {"speed_kmh": {"max": null}}}));
    assert_eq!(patched["criteria"], json!({"speed_kmh": {"min": 30.0}, "in_emergency": true}));
    assert_eq!(patched["dwell_s"], 5);
    assert_eq!(patch(json!({"criteria": {"speed": null}}))["field"], "criteria.speed");
    assert_eq!(api.call("DELETE", "/users/ann", &Value::Null).unwrap().body["used_by"], json!(["/areas/x"]));
}

#[test]
fn every_list_pages_and_filters() {
    let (mut w, api) = world();
    w.signals("ann", RAISE);
    let alert = api.items("/alerts").unwrap().remove(0);
    let document = api.send("GET", "/openapi.json", &[], &[]).unwrap().body;
    let paths = document["paths"].as_object().unwrap().iter();
    let lists: Vec<_> =
        paths.filter(|(_, path)| path["get"]["responses"].to_string().contains("/Page_")).collect();
    assert!(lists.len() >= 20, "{}", lists.len());
    for (path, operations) in lists {
        let parameters = operations["get"]["parameters"].as_array().unwrap();
        let names: Vec<_> =
            parameters.iter().filter(|one| one["in"] == "query").map(|one| &one["name"]).collect();
        if operations["get"]["description"].as_str().unwrap().contains("There is one page.") {
            continue;
        }
        assert!(names.len() > 2 && names.contains(&&json!("cursor")), "{path}");
        let id = if path.contains("/alerts/") { &alert["id"] } else { &parameters[0]["example"] };
        let path = path.trim_start_matches("/api/v1").replace("{id}", id.as_str().unwrap_or_default());
        let ids = |items: &[Value]| items.iter().map(|item| item.get("id").cloned()).collect::<Vec<_>>();
        let (all, first) = (api.items(&path).unwrap(), api.get(&format!("{path}?limit=1")).unwrap());
        assert_eq!(first["next"].is_string(), all.len() > 1, "{path}");
        if let Some(next) = first["next"].as_str() {
            let second = api.get(&format!("{path}?limit=1&cursor={next}")).unwrap();
            assert_eq!(ids(second["items"].as_array().unwrap()), ids(&all[1..2]), "{path}");
        }
        assert_eq!(
            api.call("GET", &format!("{path}?colour=red"), &Value::Null).unwrap().status,
            400,
            "{path}"
        );
    }
    let count = |query: &str| api.items(&format!("/alerts?{query}")).unwrap().len();
    let queries = [
        "since=2020-01-01T00:00:00%2B02:00",
        "since=2020-01-01",
        "since=9999-12-31T23:59:59-23:00",
        "group=%00",
    ];
    assert_eq!(queries.map(count), [1, 1, 0, 0]);
    assert_eq!(api.call("GET", "/alerts?since=soon", &Value::Null).unwrap().body["field"], "since");
}

#[test]
fn a_dispatcher_deactivates_an_alias_requests_a_position_and_deaffiliates() {
    let (mut w, api) = world();
    w.put("/functional-aliases/driver", json!({"uri": "sip:driver@mcx.example", "users": ["ann"]}));
    w.activate("ann", "driver", "").is(200);
    w.affiliate("ann", &["yard"]);
    for (list, action, body) in [
        ("/activations?user=ann", "deactivate-alias", json!({"functional_alias": "driver"})),
        ("/affiliations?user=ann", "deaffiliate", json!({"group": "yard"})),
    ] {
        assert_eq!(api.items(list).unwrap().len(), 1);
        api.expect("POST", &format!("/users/ann/{action}"), &body).unwrap();
        assert!(api.items(list).unwrap().is_empty(), "{action}");
    }
    let ask = |user: &str| {
        api.send(
            "POST",
            &format!("/api/v1/users/{user}/request-location"),
            &[("Idempotency-Key", "k")],
            b"{}",
        )
        .unwrap()
    };
    assert_eq!(ask("ann").status, 204);
    w.hears("ann").has("location-info+xml").has("<Request ");
    assert_eq!(ask("ann").headers["idempotent-replayed"], "true");
    assert_eq!(ask("bob").body["field"], "Idempotency-Key");
    w.is_quiet();
}

#[test]
fn deleting_a_user_erases_every_position_of_theirs() {
    let parameters = vec![("position_history_hours".into(), "1".into())];
    let mut w = World::real(Options { parameters, ..Options::default() });
    w.yard();
    let api = w.host().lab.client();
    for (name, place) in [("ann", (47.7775, 8.0)), ("bob", (50.0, 4.0))] {
        w.report(name, place, "");
        wait_until("the track", PATIENCE, || Ok(api.items(&format!("/users/{name}/track"))?.pop())).unwrap();
    }
    w.request("ann", "MESSAGE", ICSI, &[info("yard", RAISE), location((47.7775, 8.0), "")]).is(200);
    w.hears("ann");
    w.signals("ann", CANCEL);
    let mut database = w.host().lab.cluster.connect().unwrap();
    let holding = r"SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'
        AND query_to_xml(format('TABLE %I', tablename), true, false, '')::text ~ '\m47\.777'";
    let mut tables =
        || database.query(holding, &[]).unwrap().iter().map(|row| row.get(0)).collect::<Vec<String>>();
    Text(tables().join(" ")).has("position_history").has("positions").has("alerts");
    w.delete("/users/ann");
    assert_eq!(tables(), [""; 0]);
    assert_eq!(api.items("/users/bob/track").unwrap().len(), 1);
}

#[test]
fn the_size_time_and_rate_limits_say_what_they_are() {
    let api_arguments = ["--max-body-mb=1", "--timeout-s=2", "--rate-limit=1"].map(String::from).to_vec();
    let lab = Temporary::up(Options { api_arguments, ..Options::default() }).unwrap();
    let api = lab.client();
    let reply = api.send("POST", "/api/v1/configuration", &[], &vec![b' '; (1 << 20) + 1]).unwrap();
    assert_eq!((reply.status, &reply.body["detail"]), (413, &json!("the body is larger than 1 MiB")));

    // Not one byte of this body is sent.
    let (mut socket, mut answer) = (TcpStream::connect(&api.url["http://".len()..]).unwrap(), String::new());
    let headers = format!("Host: lab\r\nAuthorization: Bearer {}\r\nContent-Length: 9000000000", api.token);
    write!(
        socket,
        "POST /api/v1/areas/import?kind=ad-hoc HTTP/1.1\r\n{headers}\r\nConnection: close\r\n\r\n"
    )
    .unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.read_to_string(&mut answer)).unwrap();
    Text(answer).has("HTTP/1.1 413").has("larger than 1 MiB");

    let mut database = lab.cluster.connect().unwrap();
    database.batch_execute("BEGIN; LOCK TABLE users").unwrap();
    Text(api.get("/users").unwrap_err().to_string()).has("503").has("longer than 2s");
    drop(database);

    let over = || Ok(Some(api.call("GET", "/me", &Value::Null)?).filter(|reply| reply.status == 429));
    assert_eq!(wait_until("the rate limit", PATIENCE, over).unwrap().headers["retry-after"], "1");
    let other = output(lab.admin().args(["token", "create", "other"])).unwrap();
    Api::new(&api.url, other.trim()).get("/me").unwrap();
}

#[test]
fn too_many_vertices_or_unzipped_bytes_are_refused_with_the_limit() {
    let (_w, api) = world();
    let line =
        format!(r#"{{"type": "LineString", "coordinates": [{}[4,50]]}}"#, "[4,50],[5,50],".repeat(500_000));
    let area = format!(r#"{{"kind": "ad-hoc", "buffer_m": 1, "geometry": {line}}}"#);
    let reply = api.send("PUT", "/api/v1/areas/x", &[], area.as_bytes()).unwrap();
    assert_eq!(reply.body["detail"], "geometry: it has 1000001 vertices; the limit is 1000000");

    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file("doc.kml", zip::write::SimpleFileOptions::default()).unwrap();
    zip.write_all(b"<kml/>").unwrap();
    // The entry's unzipped size, in the central directory.
    let mut bytes = zip.finish().unwrap().into_inner();
    let size = bytes.windows(4).position(|mark| mark == b"PK\x01\x02").unwrap() + 24;
    bytes[size..size + 4].copy_from_slice(&(257u32 << 20).to_le_bytes());
    let reply = api.send("POST", "/api/v1/areas/import?kind=ad-hoc", &[], &bytes).unwrap();
    assert_eq!(
        (reply.status, &reply.body["detail"]),
        (422, &json!("the zip file unpacks to more than 256 MiB"))
    );
    assert!(api.items("/areas").unwrap().is_empty());
}

#[test]
fn apply_shows_a_dry_runs_differences_and_undoes_a_faulty_file() {
    let (mut w, api) = world();
    let (before, lab) = (api.get("/configuration").unwrap(), &w.host().lab);
    let file = lab.directory.join("change.yaml");
    let apply = |text: &str, more: &[&str]| {
        std::fs::write(&file, text).unwrap();
        Text(output(lab.admin().arg("apply").arg(&file).args(more)).unwrap_or_else(|error| error.to_string()))
    };
    let users =
        "users:\n  eve: {mc_id: 'sip:eve@mcx.example', organization: Coast}\n  x: {mc_id: 'sip:x@y'}\n";
    apply(users, &["--dry-run"]).has("Coast").has("1 created, 1 updated");
    apply(&format!("{users}groups:\n  g: {{group_id: 'sip:g@y', members: [nobody]}}\n"), &[])
        .has("groups.g.members");
    assert_eq!(api.get("/configuration").unwrap(), before);
    apply(users, &[]).has("1 created, 1 updated");
    apply(users, &[]).has("0 created, 0 updated");
}

#[test]
fn an_import_takes_criteria_from_its_option_or_from_an_export() {
    let (_w, api) = world();
    let import = |query: &str, file: Value| {
        api.call("POST", &format!("/areas/import?kind=ad-hoc&{query}"), &file).unwrap().body
    };
    let point = json!({"type": "Point", "coordinates": [4, 50]});
    assert_eq!(import("criteria=%7B%22speed%22:1%7D", point.clone())["field"], "criteria.speed");
    import("buffer_m=9&id_prefix=a&criteria=%7B%22in_emergency%22:true%7D", point);
    import("id_prefix=b", api.get("/areas/export").unwrap());
    let criteria: Vec<_> = api.items("/areas").unwrap().iter().map(|area| area["criteria"].clone()).collect();
    assert_eq!(criteria, [json!({"in_emergency": true}), json!({"in_emergency": true})]);
}
