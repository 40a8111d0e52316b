//! What each reader makes of a file, with no database.

use mcx_geodata::{Axes, Feature, Hints};
use mcx_geofence::{Geometry, Point};
use serde_json::json;

use super::{made::*, read, read_with, refusal, vertices};

const TRIANGLE: &str = "\"POLYGON((7 48,7 49,8 48,7 48))\"";

fn triangle() -> Vec<Point> {
    [(7.0, 48.0), (7.0, 49.0), (8.0, 48.0), (7.0, 48.0)].map(|(x, y)| Point::new(x, y)).into()
}

fn column(features: &[Feature], name: &str) -> Vec<String> {
    features.iter().map(|feature| feature.property(name).unwrap_or_default()).collect()
}

fn layer(name: &str) -> Hints {
    Hints { layer: Some(name.into()), ..Hints::default() }
}

#[test]
fn the_header_is_found_whatever_the_first_rows_hold() {
    for missing in ["", "NULL", "\\N", "to be drawn"] {
        for rows in [1, 30] {
            let unplaced = format!("planned,Far end,{missing}\n").repeat(rows);
            let (features, _) = read(format!(
                "Sites,2026-03-01,by depot\ncode,label,outline\n{unplaced}halt,Point Lookout (north),{TRIANGLE}\n"
            ));
            assert_eq!(
                (features.len(), features.iter().filter(|feature| feature.geometry.is_ok()).count()),
                (rows + 1, 1)
            );
            assert_eq!(
                (column(&features, "code").pop().unwrap(), vertices(&features[rows])),
                ("halt".into(), triangle())
            );
        }
    }
    refusal(format!("halt,{TRIANGLE}\n")).has("no header row");
}

#[test]
fn of_two_geometry_columns_the_polygon_is_used_unless_the_other_is_chosen() {
    let file = format!("id,label_at,outline\na,POINT(7.1 48.1),{TRIANGLE}\n");
    let (features, warnings) = read(&file);
    assert_eq!(vertices(&features[0]), triangle());
    warnings.has("\"outline\" is used");
    let (features, _) =
        read_with(&file, &Hints { geometry_column: Some("Label At".into()), ..Hints::default() });
    assert_eq!(vertices(&features[0]), [Point::new(7.1, 48.1)]);
}

#[test]
fn a_circle_is_read_from_columns_and_from_traccars_form_whose_polygons_have_the_latitude_first() {
    let renamed = Hints { columns: Some("Breite=lat, Länge=lon,Umkreis=radius".into()), ..Hints::default() };
    for (file, hints) in [
        ("lat,lng,radius\n48.125,7.5,250\n".into(), Hints::default()),
        ("Breite;Länge;Umkreis\n48,125;7,5;250\n".into(), renamed.clone()),
        ("name,area\nx,\"CIRCLE (48.125 7.5, 250)\"\n".into(), Hints::default()),
        (xlsx(&[("Notes", &[]), ("Sites", &["Sites", "Breite|Länge|Umkreis", "48.125|7.5|250"])]), renamed),
        (ods(&["y|x|radius", "48.125|7.5|250"], 1), Hints::default()),
    ] as [(Vec<u8>, _); 5]
    {
        let (features, _) = read_with(file, &hints);
        assert_eq!(
            (vertices(&features[0]), column(&features, "radius")),
            (vec![Point::new(7.5, 48.125)], vec!["250".into()])
        );
    }
    let northing_first = Hints { axes: Some(Axes::LatLon), ..Hints::default() };
    let traccars = "\"POLYGON ((48 7, 49 7, 48 8, 48 7))\"";
    for (polygon, first) in [(traccars, "latitude first"), (TRIANGLE, "longitude first")] {
        let (features, warnings) = read(format!("name,area\nx,\"CIRCLE (48.1 7.5, 250)\"\ny,{polygon}\n"));
        assert_eq!(vertices(&features[1]), triangle());
        warnings.has(first);
    }
    let (features, _) = read_with(format!("wkt\n{traccars}\n"), &northing_first);
    assert_eq!(vertices(&features[0]), triangle());
    assert_eq!(vertices(&read_with("x,y\n48,7\n", &northing_first).0[0]), [Point::new(7.0, 48.0)]);
    assert_eq!(vertices(&read(format!("wkt,area,attributes\n{TRIANGLE},12,none\n")).0[0]), triangle());
}

#[test]
fn a_workbook_with_two_tables_needs_a_choice_and_one_that_unfolds_too_far_is_refused() {
    let file = xlsx(&[("East", &["id|lat|lon", "e|1|2"]), ("West", &["id|lat|lon", "w|1|-2"])]);
    refusal(&file).has("more than one sheet: \"East\", \"West\"");
    assert_eq!(column(&read_with(&file, &layer("west")).0, "id"), ["w"]);
    refusal(format!("x,y\n{}", "1,1\n".repeat(1_000_001))).has("more than 1000000 features");
    refusal(ods(&["id|lat|lon", &format!("{}|1|2", "x".repeat(1000))], 1_000_000)).has("more than 256 MiB");
}

#[test]
fn sloppy_geometry_is_read_for_what_it_plainly_is() {
    let kml = |coordinates| {
        format!(
            "<kml><Placemark><LinearRing><coordinates>{coordinates}</coordinates></LinearRing></Placemark></kml>"
        )
    };
    let polygon = json!({"type": "Polygon", "coordinates": [[[7, 48], [7, 49], [8, 48]]]});
    let with_point = |at| {
        json!({"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": at}, polygon]})
            .to_string()
    };
    for file in [
        kml("7,48,0,7,49,0,8,48,0,7,48,0"),
        kml("7,48,7,49,8,48,"),
        polygon.to_string(),
        with_point([7.2, 48.2]),
    ] {
        assert_eq!(vertices(&read(&file).0[0]), triangle(), "{file}");
    }
    read(polygon.to_string()).1.has("feature 1: a ring was not closed");
    // These may be a circle of their own, and decimal commas.
    assert!(read(with_point([7.9, 48.9])).0[0].geometry.as_ref().unwrap().needs_buffer());
    assert!(read(kml("7,1,48,1 7,1,49,1 8,1,48,1")).0[0].geometry.is_err());
}

#[test]
fn routes_and_tracks_are_lines() {
    let gpx = r#"<gpx><wpt lat="1" lon="2"/><rte><name>R</name><rtept lat="48" lon="7"/><rtept lat="49" lon="7"/></rte>
        <trk><trkseg><trkpt lat="0" lon="0"/></trkseg><trkseg><trkpt lat="48" lon="7"/><trkpt lat="49" lon="7"/></trkseg></trk></gpx>"#;
    let kml = "<kml><Placemark><gx:MultiTrack><gx:Track><gx:coord>7 48 5</gx:coord><gx:coord>7  49</gx:coord></gx:Track></gx:MultiTrack></Placemark></kml>";
    let ((mut features, warnings), line) =
        (read(gpx), Geometry::LineString { coordinates: vec![vec![7.0, 48.0], vec![7.0, 49.0]] });
    features.extend(read(kml).0);
    assert_eq!(
        features.into_iter().flat_map(|feature| feature.geometry).collect::<Vec<_>>(),
        [line.clone(), line.clone(), line]
    );
    warnings.has("waypoints are left out");
    assert_eq!(vertices(&read_with(gpx, &layer("waypoints")).0[0]), [Point::new(2.0, 1.0)]);
}

#[test]
fn a_shapefile_may_have_empty_cells_deleted_rows_and_an_index_that_skips() {
    let [shp, shx] = shp_and_shx(&[[9.0, 9.0], [2.0, 2.0], [3.0, 3.0], [1.0, 1.0]], &[3, 1, 2]);
    let rows: [&[u8]; 3] = [b" a00000000*****", b"*b20260301    1", b" c202603011.125"];
    let table = dbf(0, &[("ID", b'C', 1), ("UNTIL", b'D', 8), ("EXIT_MARGI", b'N', 5)], &rows);
    let (features, warnings) = read(zip(&[("gis/A.SHP", &shp), ("gis/A.shx", &shx), ("gis/a.dbf", &table)]));
    assert_eq!(
        features.iter().flat_map(vertices).collect::<Vec<_>>(),
        [Point::new(1.0, 1.0), Point::new(3.0, 3.0)]
    );
    assert_eq!([column(&features, "id"), column(&features, "until")], [["a", "c"], ["", "2026-03-01"]]);
    assert_eq!(
        features.iter().map(|feature| feature.value("exit_margi")).collect::<Vec<_>>(),
        [None, Some(&json!(1.125))]
    );
    warnings.has("1 of 3 rows are marked as deleted").has("no .prj");
    let [shp, shx] = shp_and_shx(&[[1.0, 1.0]], &[0; 1000]);
    refusal(zip(&[("a.shp", &shp), ("a.shx", &shx)])).has("its index names more than it holds");
}

#[test]
fn a_shapefiles_rings_are_sorted_whichever_way_they_wind() {
    let clockwise = |west: f64, side: f64| {
        [(0., 0.), (0., 1.), (1., 1.), (1., 0.), (0., 0.)].map(|(x, y)| [west + x * side, (y - 0.5) * side])
    };
    let reversed = |mut ring: [[f64; 2]; 5]| {
        ring.reverse();
        ring
    };
    let (outer, hole, far) = (clockwise(0.0, 9.0), clockwise(2.0, 5.0), clockwise(20.0, 2.0));
    for (rings, is_named) in [
        ([outer, reversed(hole), far], false),
        ([hole, reversed(outer), far], true),
        ([outer, hole, reversed(far)], true),
        ([outer, hole, far], true),
    ] {
        let (features, warnings) = read(zip(&[("a.shp", &polygon_shp(&rings))]));
        let shape = mcx_geofence::Shape::new(features[0].geometry.as_ref().unwrap(), 0.0).unwrap();
        assert_eq!([1.0, 4.0, 21.0].map(|x| shape.contains(Point::new(x, 0.0))), [true, false, true]);
        assert_eq!(warnings.0.contains("feature 1"), is_named, "{}", warnings.0);
    }
}

#[test]
fn a_code_page_may_be_named_in_any_way() {
    let name = |language: u8, cpg: &str, text: &[u8]| {
        let table = dbf(language, &[("NAME", b'C', text.len() as u8)], &[&[b" ", text].concat()]);
        read(shapefile([1.0, 1.0], &[("a.dbf", &table), ("a.cpg", cpg.as_bytes())])).0[0]
            .property("name")
            .unwrap()
    };
    for (spellings, text, expected) in [
        (
            &["88591", "8859-1", "ISO 88591", "28591", "1252\r\n", "ANSI 1252", "CP1252", "System", ""][..],
            &b"\xe9"[..],
            "é",
        ),
        (&["88592", "ISO-8859-2", "1250", "Windows-1250"], b"\xe8", "č"),
        (&["885915"], b"\xa4", "€"),
        (&["850", "OEM 850", "IBM437"], b"\x82", "é"),
        (&["65001", "UTF8", "\u{feff}utf-8", ""], b"\xc3\xa9", "é"),
    ] {
        spellings.iter().for_each(|cpg| assert_eq!(name(0, cpg, text), expected, "{cpg}"));
    }
    assert_eq!([name(200, "", b"\xe8"), name(100, "", b"\x9f")], ["č", "č"]);
}

#[test]
fn a_datum_is_shifted_or_refused() {
    let file = |datum: &str| {
        let prj = format!(
            r#"GEOGCS["G",DATUM["{datum}",SPHEROID["GRS_1980",6378137.0,298.257222101]],PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]"#
        );
        shapefile([35.0, 32.0], &[("a.prj", prj.as_bytes())])
    };
    let shift_m = |datum| vertices(&read(file(datum)).0[0])[0].distance_m(Point::new(35.0, 32.0)).round();
    assert_eq!((shift_m("D_ETRS_1989"), (70.0..90.0).contains(&shift_m("D_Israel"))), (0.0, true));
    refusal(file("D_Depot_1999")).has("the shift from its datum to WGS 84 is not known");
}

#[test]
fn a_geopackage_is_read_by_layer_and_cannot_keep_the_reader_busy() {
    let (features, _) = read(zip(&[("all.gpkg", &geopackage(""))]));
    assert!(
        vertices(&features[0])[0].distance_m(Point::new(3.0, 46.5)) < 0.01 && features[1].geometry.is_err()
    );
    assert_eq!(
        (column(&features, "name"), features[0].value("radius")),
        (vec!["Né".into(), String::new()], Some(&json!(1.125)))
    );
    let file = geopackage(
        "INSERT INTO gpkg_geometry_columns VALUES ('endless', 'geom', 7), ('odd', 'geom', 7);
        CREATE VIEW endless AS WITH RECURSIVE n (geom) AS (SELECT 1 UNION ALL SELECT 1 FROM n) SELECT * FROM n;
        CREATE TABLE odd (geom);
        INSERT INTO odd VALUES (x'47500001070000000102000000ffffffff'), (x'4750000107000000010800000000000000');",
    );
    refusal(&file).has("more than one layer").has("\"odd\"");
    assert!(mcx_geodata::read(&file, &layer("endless")).is_err());
    let faults: Vec<_> =
        read_with(&file, &layer("odd")).0.into_iter().map(|feature| feature.geometry.unwrap_err()).collect();
    assert!(faults[0].contains("damaged") && faults[1].contains("arcs"), "{faults:?}");
}

#[test]
fn geojson_in_a_zip_may_have_any_usual_name() {
    let point = br#"{"type": "Point", "coordinates": [7, 48]}"#;
    for name in ["a.geojson", "data/A.JSON", "a.geo.json", "a.geojsonl"] {
        let file = zip(&[(name, point), ("meta.json", b"{\"licence\": 1}"), ("__MACOSX/._a.geojson", b"\0")]);
        assert_eq!(read(file).0.len(), 1, "{name}");
    }
    let both = zip(&[("a.geojson", point), ("b.csv", b"id,lat,lon\nb,1,2\n")]);
    read(&both).1.has("left out: \"b.csv\"");
    assert_eq!(column(&read_with(both, &layer("b")).0, "id"), ["b"]);
}

#[test]
fn a_format_that_is_not_read_is_named() {
    for (file, name) in [
        (&b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"[..], ".xls"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"7z\xbc\xaf\x27\x1c\0\x04", "7z"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "png"),
        (b"%PDF-1.7\n%\xe2\xe3", "PDF"),
        (b"fgb\x03fgb\0", "FlatGeobuf"),
        (b"AC1027\0\0\0\x03", "DWG"),
        (b"  0\r\nSECTION\r\n  2\r\n", "DXF"),
        (b"<ogr:FeatureCollection/>", "GML"),
        (b"<!DOCTYPE html><p>Not found", "web page"),
        (br#"{"geometryType": "esriGeometryPoint", "features": []}"#, "Esri JSON"),
        (&dbf(0, &[("A", b'C', 1)], &[b" \xe9"]), "bare .dbf"),
        (&zip(&[("x.gdb/a00000001.gdbtable", b"")]), "file geodatabase"),
        (b"\x01\x02\xfe\xfd", "binary data"),
    ] {
        refusal(file).has(name).lacks("UTF-8");
    }
}
