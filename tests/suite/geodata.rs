//! File readers, and real geography.

use std::{fs, io::Write, process::Command};

use mcx_geodata::{Feature, Hints};
use mcx_geofence::{EllipsoidArc, Geometry, Point, Shape};
use mcx_tools::{
    lab::{Options, Temporary, process::output},
    track, wait_until,
};
use serde_json::{Value, json};

use crate::world::{PATIENCE, Text, World, shared};

fn read_features(bytes: &[u8], hints: &Hints) -> anyhow::Result<Vec<Feature>> {
    mcx_geodata::read(bytes, hints).map(|reading| reading.features)
}

fn geometries(bytes: &[u8]) -> Vec<Geometry> {
    read_features(bytes, &Hints::default())
        .unwrap()
        .into_iter()
        .flat_map(|feature| feature.geometry)
        .collect()
}

pub fn vertices(geometry: &Geometry) -> Vec<Point> {
    let mut points = Vec::new();
    geometry.clone().each_position(&mut |position| points.push(Point::new(position[0], position[1])));
    points
}

#[test]
fn every_format_reads_the_same_triangle() {
    let json = r#"{"type": "Polygon", "coordinates": [[[4, 50], [5, 50], [5, 51], [4, 50]]]}"#;
    let kml = "<kml><Placemark><Polygon><outerBoundaryIs><LinearRing><coordinates>4,50,0 5, 50 5,51</coordinates></LinearRing></outerBoundaryIs></Polygon></Placemark></kml>";
    let mut kmz = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    kmz.start_file("doc.kml", zip::write::SimpleFileOptions::default()).unwrap();
    kmz.write_all(kml.as_bytes()).unwrap();
    let csv = "Areas\r\nname;WKT\r\nCafé;POLYGON ((4 50, 5 50, 5 51, 4 50))\r\n";
    let utf16: Vec<u8> =
        "\u{feff}".encode_utf16().chain(csv.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    for file in [kml.as_bytes(), &kmz.finish().unwrap().into_inner(), csv.as_bytes(), &utf16] {
        assert_eq!(geometries(file), geometries(json.as_bytes()));
    }
}

#[test]
fn projected_coordinates_are_converted_or_refused() {
    let read = |crs: Value| {
        read_features(
            json!({"type": "Point", "coordinates": [700_000, 6_600_000], "crs": crs}).to_string().as_bytes(),
            &Hints::default(),
        )
    };
    let named = |name| json!({"type": "name", "properties": {"name": name}});
    // The origin of Lambert-93.
    let origin = vertices(read(named("EPSG:2154")).unwrap()[0].geometry.as_ref().unwrap())[0];
    assert!(origin.distance_m(Point::new(3.0, 46.5)) < 0.01);
    let mistyped = br#"{"type": "featurecollection", "features": []}"#;
    Text(read_features(mistyped, &Hints::default()).unwrap_err().to_string()).has("its type is");
    Text(format!("{:#}", read(Value::Null).unwrap_err())).has("projected");
    Text(format!("{:#}", read(named("EPSG:1")).unwrap_err())).has("cannot be converted");
    let Some(exports) = shared("geodata/gis-exports") else { return };
    let [grid, degrees] = ["epsg27700", "crs84"].map(|name| {
        vertices(&geometries(&fs::read(exports.join(format!("bristol-{name}.geojson"))).unwrap())[0])
    });
    let worst = grid.iter().zip(&degrees).map(|(a, b)| a.distance_m(*b)).fold(0.0, f64::max);
    println!("Bristol, converted against published: at most {worst:.2} m");
    assert!(grid.len() == degrees.len() && worst < 5.0, "{worst}");
}

#[test]
fn an_arc_is_a_sector_of_a_ring() {
    let arc = EllipsoidArc {
        center: [20.0, 70.0],
        inner_radius_m: 500.0,
        radius_m: 2000.0,
        offset_angle_deg: 315.0,
        included_angle_deg: 90.0,
    };
    let shape = Shape::new(&arc.geometry().unwrap(), 0.0).unwrap();
    for (bearing, metres, inside) in [
        (0.0, 1999.0, true),
        (0.0, 2001.0, false),
        (44.0, 501.0, true),
        (46.0, 1000.0, false),
        (316.0, 499.0, false),
    ] {
        assert_eq!(
            shape.contains(Point::new(20.0, 70.0).moved(bearing, metres)),
            inside,
            "{bearing} {metres}"
        );
    }
}

#[test]
fn a_stretch_follows_its_line_and_an_import_lists_what_it_skips() {
    let w = &mut World::real(Options::default());
    w.yard();
    let line = |end_km| json!({"geometry": {"type": "LineString", "coordinates": [[4, 50], [4, 50.1]]}, "end_km": end_km});
    w.put("/lines/l", line(10));
    w.put("/areas/s", json!({"kind": "group", "group": "yard", "stretch": {"line": "l", "from_km": 4, "to_km": 6}, "buffer_m": 30}));
    w.report("ann", (50.05, 4.0), "");
    w.hears("ann").says("area-ind", "true");
    w.put("/lines/l", line(20));
    w.hears("ann").says("area-ind", "false");
    let api = w.host().lab.client();
    let csv = b"code,wkt\nA 1,POINT (4 50)\nB,LINESTRING (4 50)\n";
    for (dry_run, areas) in [(true, 1), (false, 2)] {
        let reply = api
            .send(
                "POST",
                &format!("/api/v1/areas/import?kind=ad-hoc&id_property=code&buffer_m=5&dry_run={dry_run}"),
                &[],
                csv,
            )
            .unwrap()
            .body;
        assert_eq!(
            json!([reply["ids"], reply["skipped"][0]["reason"]]),
            json!([["A-1"], "geometry: a line needs at least 2 positions"])
        );
        assert_eq!(geometries(api.get("/areas/export").unwrap().to_string().as_bytes()).len(), areas);
    }
}

#[test]
fn the_clean_belgian_ride_enters_and_leaves_a_corridor_once() {
    let Some(geodata) = shared("geodata") else { return };
    let lab = Temporary::up(Options::default()).unwrap();
    let mut configuration: Value = serde_json::from_str(include_str!("../../ops/demo.json")).unwrap();
    track::import(&lab.client(), &geodata.join(track::BRUSSELS), "").unwrap();
    let mut section = track::logs::corridor(&track::stored_lines(&lab.client()).unwrap()).unwrap();
    (section["kind"], section["group"]) = (json!("group"), json!("valley"));
    configuration["areas"] = json!({"section": section});
    lab.client().expect("POST", "/configuration", &configuration).unwrap();
    wait_until("the area", PATIENCE, || {
        Ok(lab.rpc("node0", &["mcx.status"])?.contains("areas: 1").then_some(()))
    })
    .unwrap();
    let clean = geodata.join("traces/log_28876_L36-B.csv");
    let arguments = format!(
        "--server {} --register --user sip:train-815@mcx.example --public-id sip:train-815@ims.example drive --every-fix --speed-up 100",
        lab.core
    );
    let ride =
        output(Command::new(lab.binaries.join("mcx-ue")).args(arguments.split(' ')).arg(&clean)).unwrap();
    assert_eq!(
        ["MESSAGE location", "<- entered", "<- left"].map(|text| ride.matches(text).count()),
        [1132, 1, 1]
    );
    Text(output(lab.admin().arg("replay").arg(clean)).unwrap()).has("1132 fixes: 1 entries, 1 exits");
    let is_ride = |file: &fs::DirEntry| file.path().extension().is_some_and(|kind| kind != "json");
    for trace in fs::read_dir(geodata.join("traces")).unwrap().flatten().filter(is_ride) {
        println!("{:?}\n{}", trace.file_name(), output(lab.admin().arg("replay").arg(trace.path())).unwrap());
    }
}

#[test]
#[ignore = "needs PostGIS, which the product does not"]
fn postgis_agrees() {
    let geodata = shared("geodata").expect("the geodata");
    let lab = Temporary::up(Options::default()).unwrap();
    let (mut database, mut rng) = (lab.cluster.connect().unwrap(), fastrand::Rng::with_seed(1));
    database.batch_execute("CREATE EXTENSION postgis").unwrap();
    let files = [
        "boundaries/fr-departements.geojson",
        "boundaries/fr-communes-vaucluse.geojson",
        "boundaries/fr-drome.geojson",
        "boundaries/world-countries-110m.geojson",
        "gis-exports/berlin-bezirke.kml",
        "gis-exports/chicago-police-districts-wkt.csv",
        "rail/be-brussels-airport-tracks.geojson",
        "rail/fr-network-line-speeds.geojson",
    ];
    let (mut contained, mut measured, mut worst) = (0, 0, 0.0f64);
    for geometry in files.iter().flat_map(|file| geometries(&fs::read(geodata.join(file)).unwrap())) {
        let Ok(shape) = Shape::new(&geometry, 0.0) else { continue };
        let (corners, is_thin) = (vertices(&geometry), geometry.needs_buffer());
        let points: Vec<_> = (0..if is_thin { 5 } else { 100 })
            .map(|_| rng.choice(&corners).unwrap().moved(rng.f64() * 360.0, rng.f64() * 1000.0))
            .collect();
        let (x, y): (Vec<f64>, Vec<f64>) =
            points.iter().map(|point| (point.longitude, point.latitude)).unzip();
        // PostGIS measures to great circles, so edges are first cut short enough to be both.
        let test = if is_thin {
            "ST_Distance(fine::geography, p::geography)"
        } else {
            "ST_Intersects(g, p)::int::float8"
        };
        let query = format!(
            "WITH s AS MATERIALIZED (SELECT g, {} AS fine FROM ST_GeomFromGeoJSON($1::text) g)
             SELECT {test} FROM s, unnest($2::float8[], $3::float8[]) WITH ORDINALITY u (x, y, n), ST_Point(x, y, 4326) p ORDER BY n",
            if is_thin { "ST_Segmentize(g, 0.002)" } else { "g" }
        );
        for (point, row) in
            points.iter().zip(database.query(&query, &[&json!(geometry).to_string(), &x, &y]).unwrap())
        {
            if is_thin {
                (measured, worst) = (
                    measured + 1,
                    worst.max((shape.distance_m(*point, 2000.0).unwrap() - row.get::<_, f64>(0)).abs()),
                );
            } else {
                assert_eq!(shape.contains(*point), row.get::<_, f64>(0) == 1.0, "{point:?}");
                contained += 1;
            }
        }
    }
    println!("{contained} containments agree; {measured} distances differ by at most {worst:.3} m");
    assert!(worst < 0.5, "half of the finest step that a report can carry");
}

#[test]
fn derived_speed_stays_near_a_real_receivers() {
    let Some(file) = shared("geodata/traces/it-fiorenzuola-torino.gpx") else { return };
    let fixes = mcx_geodata::trace::read(&fs::read(file).unwrap(), &Hints::default(), 100.0).unwrap().fixes;
    let bare = |fix: &mcx_wire::location::Fix| mcx_wire::location::Fix { speed_kmh: None, ..*fix };
    let mut track = mcx_geofence::Track::new(bare(&fixes[0]), fixes[0].time.unwrap());
    let error = |fix: &mcx_wire::location::Fix| {
        track.advance(bare(fix), fix.time.unwrap());
        Some((track.fix().speed_kmh? - fix.speed_kmh?).abs())
    };
    let mut errors: Vec<f32> = fixes[1..].iter().filter_map(error).collect();
    errors.sort_by(f32::total_cmp);
    let [median, most] = [50, 95].map(|percent| errors[errors.len() * percent / 100]);
    println!(
        "{} of {} fixes: median {median:.1} km/h, 95th percentile {most:.1} km/h",
        errors.len(),
        fixes.len()
    );
    assert!(errors.len() > fixes.len() * 9 / 10 && median < 5.0 && most < 20.0);
}
