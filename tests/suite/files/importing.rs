//! Imports through the API and the command.

use mcx_tools::{
    Api,
    lab::{Options, process::output},
};
use serde_json::{Value, json};

use super::made::xlsx;
use crate::world::{Text, World, shared};

fn world() -> (World, Api) {
    let mut w = World::real(Options::default());
    w.yard();
    let api = w.host().lab.client();
    (w, api)
}

fn import(api: &Api, query: &str, file: impl AsRef<[u8]>) -> Value {
    api.send("POST", &format!("/api/v1/areas/import?{query}"), &[], file.as_ref()).unwrap().body
}

fn text(value: &Value) -> Text {
    Text(value.to_string())
}

fn all(api: &Api, field: &str) -> Vec<Value> {
    api.items("/areas").unwrap().iter().map(|area| area[field].clone()).collect()
}

fn square(west: f64, side: f64) -> Value {
    json!(
        [(0., 0.), (1., 0.), (1., 1.), (0., 1.), (0., 0.)]
            .map(|(x, y)| [west + x * side, 50.0 + (y - 0.5) * side])
    )
}

#[test]
fn a_radius_is_settled_by_its_file_or_refused() {
    let (_w, api) = world();
    let file = "id,wkt,buffer_m\nplant,POINT(7 48),\"2,500\"\n";
    text(&import(&api, "kind=ad-hoc", file)["detail"]).has("buffer_m").has("ambiguous").has("decimal");
    assert_eq!(all(&api, "id"), [""; 0]);
    text(&import(&api, "kind=ad-hoc", "id,lat,lon,radius,note\nplant,48,7,2,500,\n")["detail"])
        .has("row 2 has more cells");
    for (query, file, metres) in [
        ("decimal=point", file.into(), 2500.0),
        ("decimal=comma", file.into(), 2.5),
        ("", format!("{file}shed,POINT(7 48),12.5\n").into_bytes(), 2500.0),
        ("buffer_m=5", "id;lat;lon;radius\nplant;48,1;7,1;2.500\n".into(), 2500.0),
        ("", xlsx(&[("A", &["id|lat|lon|radius", "plant|48|7|2.125"])]), 2.125),
        ("", r#"{"type": "Feature", "id": "plant", "properties": {"radius": 2.125}, "geometry": {"type": "Point", "coordinates": [7, 48]}}"#.into(), 2.125),
        ("buffer_m=5", "id,radius,wkt\nplant,900,\"LINESTRING(7 48,8 48)\"\n".into(), 5.0),
    ] {
        let reply = import(&api, &format!("kind=ad-hoc&{query}"), file);
        assert_eq!(api.get("/areas/plant").unwrap()["buffer_m"], metres, "{reply}");
    }
}

#[test]
fn rings_are_repaired_or_named_however_an_area_is_written() {
    let (mut w, api) = world();
    let (outer, hole) = (square(3.9, 0.5), square(4.1, 0.1));
    let looped = json!([[0, 0], [4, 0], [4, 3], [1, 3], [1, 1], [3, 1], [3, 4], [0, 4], [0, 0]]);
    for (rings, stored, warning) in [
        (
            json!([looped]),
            json!([looped]),
            "crosses or touches itself at latitude 3.000000, longitude 3.000000",
        ),
        (json!([hole, outer]), json!([outer, hole]), "its first ring is a hole"),
    ] {
        let geometry = json!({"type": "Polygon", "coordinates": rings});
        let area = json!({"kind": "group", "group": "yard", "geometry": geometry});
        let answer = api.expect("PUT", "/areas/a1", &area).unwrap();
        api.expect("PUT", "/areas/a1", &answer).unwrap();
        let applied = api.expect("POST", "/configuration", &json!({"areas": {"a2": area}})).unwrap();
        for reply in
            [answer, applied, import(&api, "kind=group&group=yard&id_prefix=b", geometry.to_string())]
        {
            text(&reply["warnings"]).has(warning);
        }
        let expected: mcx_geofence::Geometry =
            serde_json::from_value(json!({"type": "Polygon", "coordinates": stored})).unwrap();
        assert_eq!(all(&api, "geometry"), vec![json!(expected); 3]);
    }
    w.barrier();
    w.report("ann", (50.0, 4.0), "");
    w.hears("ann").says("area-ind", "true");
}

#[test]
fn an_export_comes_back_with_every_field() {
    let (mut w, api) = world();
    let line = json!({"type": "LineString", "coordinates": [[4, 50], [4, 50.1]]});
    w.put("/lines/l", json!({"geometry": line}));
    let areas = json!({
        "_works": {"kind": "emergency-alert", "group": "yard", "name": " Works ", "geometry": line, "buffer_m": 1.125, "exit_margin_m": 200,
            "approach_s": 60, "crossing": true, "services": ["mcdata"], "criteria": {"direction": "forward"},
            "valid_from": "2026-01-01T00:00:00.123456Z", "valid_until": "2099-01-01T00:00:00Z"},
        "arc": {"kind": "ad-hoc", "dwell_s": 5, "arc": {"center": [4, 50], "radius_m": 900, "offset_angle_deg": 0, "included_angle_deg": 90}},
        "near": {"kind": "group", "group": "yard", "follow": {"user": "ann"}, "buffer_m": 50, "stale_after_s": 30, "lapse_after_s": 60},
        "x".repeat(128): {"kind": "ad-hoc", "stretch": {"line": "l", "from_km": 2, "to_km": 1}, "buffer_m": 9},
    });
    api.expect("POST", "/configuration", &json!({"areas": areas})).unwrap();
    let (before, export) = (api.items("/areas").unwrap(), api.get("/areas/export").unwrap().to_string());
    let delete_all = |w: &mut World| {
        all(&api, "id").iter().for_each(|id| w.delete(&format!("/areas/{}", id.as_str().unwrap())))
    };
    delete_all(&mut w);
    assert_eq!(import(&api, "", &export)["skipped"], json!([]));
    assert_eq!(api.items("/areas").unwrap(), before);

    // Into a database that lacks the line and the user.
    delete_all(&mut w);
    w.delete("/lines/l");
    let reply = import(&api, "kind=ad-hoc", export.replace("\"ann\"", "\"nobody\""));
    assert_eq!(
        (&reply["imported"], &reply["skipped"][0]["reason"]),
        (&json!(3), &json!("nobody is not among the users"))
    );
    text(&reply["warnings"]).has("there is no line l").has("the option kind is used instead");
    // In other people's files these names mean other things.
    let reply =
        import(&api, "kind=ad-hoc", "id,lat,lon,radius,crossing,valid_until\nlc,50,4,9,zebra,2001-01-01\n");
    text(&reply["warnings"]).has("the property valid_until is not used");
    assert_eq!(api.get("/areas/lc").unwrap()["valid_until"], Value::Null);
}

#[test]
fn what_an_import_replaces_or_leaves_behind_is_shown_and_can_be_chosen() {
    let (_w, api) = world();
    let circles = |rows: &str| format!("id,name,lat,lon,radius\n{rows}");
    import(&api, "kind=emergency-alert", circles("0,Landslide,50,4,9\n"));
    let depot = circles("0,Depot,50,4,9\n");
    text(&import(&api, "kind=group&group=yard&dry_run=true", &depot)["warnings"])
        .has("Landslide")
        .has("Depot");
    for query in ["kind=group&group=yard&replace=alike", "kind=emergency-alert&replace=none"] {
        assert_eq!(import(&api, query, &depot)["status"], 409);
    }
    assert_eq!(all(&api, "name"), ["Landslide"]);

    let first = import(&api, "kind=ad-hoc", circles(",Yard,50,4,9\n,Shed,50,4,9\n,Pit,50,4,9\n"));
    let (source, corrected) = (first["source"].as_str().unwrap(), circles(",Yard,50,4.1,9\n,Shed,50,,9\n"));
    let shown = import(&api, "kind=ad-hoc&dry_run=true", &corrected);
    assert_eq!(shown["left_behind"].as_array().unwrap().len(), 3);
    text(&shown["warnings"]).has(&format!("source={source} and prune"));
    assert_eq!(import(&api, "kind=ad-hoc&prune=true", &corrected)["field"], "prune");
    for (dry_run, names) in
        [(true, &["Landslide", "Yard", "Shed", "Pit"][..]), (false, &["Landslide", "Yard", "Shed"])]
    {
        let reply =
            import(&api, &format!("kind=ad-hoc&source={source}&prune=true&dry_run={dry_run}"), &corrected);
        assert_eq!(
            ["replacing", "left_behind", "deleted"].map(|list| &reply[list][0]["name"]),
            ["Yard", "Shed", "Pit"]
        );
        assert_eq!(all(&api, "name"), names);
    }
}

#[test]
fn a_skipped_feature_never_costs_its_area() {
    let (_w, api) = world();
    let import = |query: &str, rows: &str| {
        import(&api, &format!("source=s&prune=true&{query}"), format!("id,name,lat,lon,radius\n{rows}"))
    };
    import("kind=ad-hoc", "7,A,50,4,9\n7,B,50,4,9\n7,C,50,4,9\n");
    for rows in ["7,A,,,9\n7,B,50,4,9\n7,C,50,4,9\n", "7,A,50,4,9\n7.1E+14,B,50,4,9\n"] {
        assert_eq!(import("kind=ad-hoc", rows)["imported"], rows.lines().count() - 1);
        assert_eq!(all(&api, "name"), ["A", "B", "C"]);
    }
    text(&import("kind=emergency-alert&replace=alike", "8,D,50,4,9\n")["detail"])
        .has("forbids deleting area 7");
    // With nothing else stored, the areas that are replaced show where the file should lie.
    text(&import("kind=ad-hoc", "7,A,4,50,9\n7,B,4,50,9\n7,C,4,50,9\n")["warnings"])
        .has("far from all that is stored");
}

#[test]
fn features_without_ids_are_not_pruned_past_a_skipped_one_and_an_export_takes_no_source_over() {
    let (_w, api) = world();
    let numbered =
        |rows: &str| import(&api, "kind=ad-hoc&source=s&prune=true", format!("name,lat,lon,radius\n{rows}"));
    numbered("A,50,4,9\nB,50,4,9\nC,50,4,9\n");
    assert_eq!(numbered("B,50,4,9oo\nC,50,4,9\n")["status"], 409);
    import(&api, "", api.get("/areas/export").unwrap().to_string());
    numbered("B,50,4,9\nC,50,4,9\n");
    assert_eq!(all(&api, "name"), ["B", "C"]);
}

#[test]
fn a_size_that_may_not_be_the_one_meant_is_named() {
    let (mut w, api) = world();
    for (file, said) in [
        ("lat,lon,radius_km\n50,4,1.5\n", "not from the property \\\"radius_km"),
        ("lat,lon,radius,radius_units\n50,4,1.5,km\n", "only metres"),
        ("lat,lon,radius,note\n50,4,1,500\n50,4,300\n", "row 3 has fewer cells"),
        ("lat;lon;radius\n50.1;4.1;1.500\n", "ambiguous"),
        ("wkt\n\"POINT(4 50); POINT(5 50)\"\n", "more after the end"),
    ] {
        text(&import(&api, "kind=ad-hoc&buffer_m=50", file)).has(said);
    }
    text(&import(&api, "kind=ad-hoc&buffer_m=50", xlsx(&[("A", &["lat|lon|radius", "50|4|=1000+500"])])))
        .has("a formula has no stored value");
    let lab = &w.host().lab;
    std::fs::write(lab.directory.join("open.gpkg-wal"), "edits").unwrap();
    Text(output(lab.admin().arg("import").arg(lab.directory.join("open.gpkg"))).unwrap_err().to_string())
        .has("close it in the GIS");
}

#[test]
fn the_command_says_what_it_understood_and_fails_if_nothing_is_imported() {
    let (mut w, api) = world();
    let lab = &w.host().lab;
    let run = |content: &str, more: &str| {
        let file = lab.directory.join("file");
        std::fs::write(&file, content).unwrap();
        output(lab.admin().arg("import").arg(file).args(format!("--kind ad-hoc {more}").split_whitespace()))
    };
    let lines = "code,title,wkt\n830000,Paris - Marseille,\"LINESTRING(2.4 48.8,5.4 43.3)\"\n";
    Text(run(lines, "").unwrap_err().to_string()).has("nothing can be imported").has("buffer_m");
    Text(run(lines, "--buffer-m 9 --id-property code --name-property title").unwrap())
        .has(
            "format: CSV\nencoding: UTF-8\ncoordinate system: WGS 84\nproperties: code, title\nfeatures: 1\n",
        )
        .has("extent: latitude 43.30000 to 48.80000, longitude 2.40000 to 5.40000")
        .lacks("warning");
    assert_eq!(api.items("/areas?q=marseille").unwrap()[0]["id"], "830000");
    let swapped = "id,wkt\ns,POINT(45 5)\n";
    Text(run(swapped, "--buffer-m 9 --dry-run").unwrap())
        .has("far from all that is stored; if the file has the latitude first");
    Text(run(swapped, "--buffer-m 9 --axes lat-lon").unwrap()).has("latitude 45.00000").lacks("far from");
}

#[test]
fn users_come_from_a_workbook_and_a_damaged_sheet_is_refused() {
    let (_w, api) = world();
    let import = |query: &str, file: &[u8]| {
        api.send("POST", &format!("/api/v1/configuration/users?{query}"), &[], file).unwrap().body
    };
    let staff = xlsx(&[("Staff", &["IMSI|MC ID|Shoe size", "208019876543210|sip:p@mcx.example|44"])]);
    text(&import("columns=IMSI=id", &staff)).has("column shoe_size is unknown").has("ignore_columns");
    text(&import("columns=IMSI=id&ignore_columns=shoe+size", &staff)["file"]).has("Excel workbook");
    assert_eq!(api.get("/users/208019876543210").unwrap()["mc_id"], "sip:p@mcx.example");
    let users = api.items("/users").unwrap();
    for (file, why) in [
        (&b"id,mc_id,organization\nq,sip:q@x,\"Coast\nr,sip:r@x,Hills\n"[..], "row 2 has an open quote"),
        (b"id;mc_id;organization\n\nq;sip:q@x;\"Coast\nr;sip:r@x;\"Hills\"\n", "row 3 has an open quote"),
        (b"id,mc_id\n2.08019E+14,sip:q@x\n", "a spreadsheet has rounded"),
        (&xlsx(&[("A", &["id|mc_id", "89330123456789000000|sip:q@x"])]), "a spreadsheet has rounded"),
        (b"id,mc_id\n", "nothing can be imported"),
    ] {
        text(&import("", file)["detail"]).has(why);
    }
    assert_eq!(api.items("/users").unwrap(), users);
}

#[test]
fn the_french_network_can_be_searched_by_the_names_of_its_lines() {
    let Some(file) = shared("geodata/rail/fr-network-line-speeds.geojson") else { return };
    let (_w, api) = world();
    let reply = import(
        &api,
        "kind=ad-hoc&buffer_m=30&id_property=code_ligne&name_property=lib_ligne",
        std::fs::read(file).unwrap(),
    );
    assert_eq!((&reply["imported"], &reply["warnings"]), (&json!(2454), &json!([])));
    assert!(api.items("/areas?q=Marseille").unwrap().iter().any(|area| area["id"] == "830000"));
}
