//! The readers against PROJ and GDAL.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use mcx_geodata::{Hints, trace};
use mcx_geofence::{Geometry, Point};
use mcx_tools::lab::process::output;
use serde_json::Value;

use super::{made::shapefile, read, read_with, vertices};
use crate::world::shared;

/// A station's latitude and longitude, and the EPSG codes of systems that are or were used there.
const SYSTEMS: &[(&str, f64, f64, &[u32])] = &[
    ("Birmingham", 52.478, -1.9, &[27700, 4277]),
    ("Dublin", 53.346, -6.294, &[2157, 29902, 29903]),
    ("Paris", 48.844, 2.374, &[2154, 9793, 3949, 27561, 27571, 27572, 3034, 3035, 3857]),
    ("Marseille", 43.303, 5.381, &[2154, 3943, 27563, 27573]),
    ("Brussels", 50.836, 4.336, &[31370, 3812]),
    ("Utrecht", 52.089, 5.11, &[28992]),
    ("Luxembourg", 49.6, 6.134, &[2169]),
    ("Cologne", 50.943, 6.959, &[5682, 31466]),
    ("Frankfurt", 50.107, 8.663, &[5681, 5683, 31467, 4314, 25832, 4647, 5243, 32632, 4258]),
    ("Erfurt", 50.973, 11.038, &[5684, 31468, 3397, 2398]),
    ("Dresden", 51.04, 13.732, &[5685, 31469, 3399, 25833]),
    ("Berlin", 52.525, 13.369, &[3068]),
    ("Bern", 46.949, 7.439, &[2056, 21781]),
    ("Innsbruck", 47.263, 11.401, &[31254, 31257, 31281]),
    ("Salzburg", 47.813, 13.046, &[31255, 31258, 31282]),
    ("Vienna", 48.185, 16.376, &[31256, 31259, 31283, 31287, 3416]),
    ("Milan", 45.487, 9.205, &[3003, 6707, 7791, 7794, 23032]),
    ("Naples", 40.853, 14.273, &[3004, 7792]),
    ("Madrid", 40.407, -3.69, &[25830, 23030]),
    ("Barcelona", 41.379, 2.14, &[25831, 23031]),
    ("Lisbon", 38.768, -9.099, &[3763, 20790, 27493]),
    ("Prague", 50.083, 14.436, &[5514, 5513, 2065]),
    ("Bratislava", 48.159, 17.106, &[5514, 8353]),
    ("Warsaw", 52.229, 21.003, &[2180, 2178, 2172]),
    ("Budapest", 47.5, 19.084, &[23700]),
    ("Bucharest", 44.447, 26.074, &[3844]),
    ("Sofia", 42.712, 23.321, &[7801]),
    ("Zagreb", 45.805, 15.979, &[3765, 8677]),
    ("Ljubljana", 46.058, 14.51, &[3794, 3912]),
    ("Belgrade", 44.794, 20.454, &[8682, 6316]),
    ("Athens", 37.992, 23.721, &[2100]),
    ("Stockholm", 59.33, 18.058, &[3006, 3011, 3021]),
    ("Oslo", 59.911, 10.753, &[5110]),
    ("Copenhagen", 55.673, 12.565, &[4095]),
    ("Helsinki", 60.172, 24.941, &[3067, 3879, 2392]),
    ("Tallinn", 59.44, 24.737, &[3301]),
    ("Riga", 56.947, 24.121, &[3059]),
    ("Vilnius", 54.67, 25.284, &[3346]),
    ("Kyiv", 50.44, 30.489, &[5564, 28406]),
    ("Chisinau", 47.013, 28.86, &[4026]),
    ("Istanbul", 40.997, 29.019, &[5254, 2320]),
    ("Tel Aviv", 32.084, 34.798, &[2039]),
];
/// About the distance between two tracks.
const CLOSE_M: f64 = 5.0;
/// An import warns of a datum that cannot be had so closely, and promises this at worst.
const ROUGH_M: f64 = 20.0;

fn projinfo(form: &str, code: u32) -> String {
    output(Command::new("projinfo").args(["-q", "--single-line", "-o", form, &format!("EPSG:{code}")]))
        .unwrap()
}

/// Run with `--nocapture` to see the distances.
#[test]
fn national_systems_agree_with_proj() {
    let (directory, mut faults) = (tempfile::tempdir().unwrap(), Vec::new());
    for &(station, latitude, longitude, codes) in SYSTEMS {
        let input = directory.path().join("place");
        fs::write(&input, format!("{latitude} {longitude}\n")).unwrap();
        for &code in codes {
            let converted = output(
                Command::new("cs2cs").args(["-d", "9", "EPSG:4326", &format!("EPSG:{code}")]).arg(&input),
            )
            .unwrap();
            let mut place =
                [0, 1].map(|at| converted.split_whitespace().nth(at).unwrap().parse::<f64>().unwrap());
            // Files have the easting first, whatever the system's definition says.
            let modern = projinfo("WKT2_2019", code);
            if modern.split("AXIS[").nth(1).unwrap().contains("\",north") {
                place.reverse();
            }
            let (esri, unnumbered) =
                (projinfo("WKT1_ESRI", code), format!("{}]", modern.rsplit_once(",ID[").unwrap().0));
            let by_code = Hints { crs: Some(format!("EPSG:{code}")), ..Hints::default() };
            for (form, prj, hints) in [
                ("code", &esri, by_code),
                ("ESRI", &esri, Hints::default()),
                ("WKT2", &unnumbered, Hints::default()),
            ] {
                let outcome = mcx_geodata::read(&shapefile(place, &[("a.prj", prj.as_bytes())]), &hints).map(
                    |reading| {
                        let is_rough = reading.report.warnings.into_lines().concat().contains("may be off");
                        (
                            vertices(&reading.features[0])[0].distance_m(Point::new(longitude, latitude)),
                            is_rough,
                        )
                    },
                );
                let line = format!("{station} {code} {form}: {outcome:.2?}");
                println!("{line}");
                if !outcome.is_ok_and(|(metres, is_rough)| metres < if is_rough { ROUGH_M } else { CLOSE_M })
                {
                    faults.push(line);
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

fn ogr2ogr(format: &str, to: &Path, from: &Path, more: &[&str]) {
    let _ = fs::remove_file(to);
    let from = if from.extension().is_some_and(|ending| ending == "zip") {
        format!("/vsizip/{}", from.display()).into()
    } else {
        from.to_owned()
    };
    output(Command::new("ogr2ogr").args(["-f", format]).arg(to).arg(from).args(more)).unwrap();
}

/// GDAL's reading of a file in WGS 84, parsed without the readers under test.
fn gdals(file: &Path, scratch: &Path, more: &[&str]) -> Vec<Value> {
    let (to, name) = (scratch.join("gdal.json"), file.to_string_lossy());
    let mut options = if name.ends_with(".csv") {
        "-oo GEOM_POSSIBLE_NAMES=the_geom -oo X_POSSIBLE_NAMES=longitude -oo Y_POSSIBLE_NAMES=latitude -oo KEEP_GEOM_COLUMNS=NO".split(' ').collect()
    } else {
        vec!["-t_srs", "EPSG:4326"]
    };
    options.extend(more);
    ogr2ogr("GeoJSON", &to, file, &options);
    serde_json::from_slice::<Value>(&fs::read(to).unwrap()).unwrap()["features"].as_array().unwrap().clone()
}

fn vertices_of(feature: &Value) -> Vec<Point> {
    serde_json::from_value::<Geometry>(feature["geometry"].clone())
        .map_or(Vec::new(), |geometry| crate::geodata::vertices(&geometry))
}

/// Compares every vertex, and every property that GDAL gives as text. Gives the largest distance.
fn compare_features(file: &Path, scratch: &Path) -> f64 {
    let is_gpx = file.extension().is_some_and(|ending| ending == "gpx");
    let (theirs, ours) =
        (gdals(file, scratch, if is_gpx { &["tracks"] } else { &[] }), read(fs::read(file).unwrap()).0);
    assert_eq!(ours.len(), theirs.len(), "{file:?}");
    let mut worst = 0f64;
    for (number, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
        let (own, other) =
            (ours.geometry.as_ref().map_or(Vec::new(), crate::geodata::vertices), vertices_of(theirs));
        assert_eq!(own.len(), other.len(), "{file:?} {number}");
        worst = own.iter().zip(other).map(|(a, b)| a.distance_m(b)).fold(worst, f64::max);
        for (name, text) in theirs["properties"]
            .as_object()
            .unwrap()
            .iter()
            .filter_map(|(name, value)| Some((name, value.as_str()?.trim())))
        {
            // GDAL rewrites times, and takes a KML file's rendering hints for properties.
            let is_rewritten = text.starts_with("20") && text.contains(':') || name == "altitudeMode";
            assert!(
                is_rewritten || ours.property(name).unwrap_or_default() == text,
                "{file:?} {number} {name}: {text}"
            );
        }
    }
    println!("{}: {} features, at most {worst:.4} m apart", file.file_name().unwrap().display(), ours.len());
    worst
}

fn compare_ride(file: &Path, scratch: &Path) {
    let is_gpx = file.extension().is_some_and(|ending| ending == "gpx");
    let theirs = gdals(file, scratch, if is_gpx { &["track_points"] } else { &[] });
    let ours = trace::read(&fs::read(file).unwrap(), &Hints::default(), 100.0).unwrap().fixes;
    assert_eq!(ours.len(), theirs.len(), "{file:?}");
    for (fix, point) in ours.iter().zip(&theirs) {
        let time = point["properties"][if is_gpx { "time" } else { "timestamp" }]
            .as_str()
            .unwrap()
            .replace('T', " ");
        assert!(time.starts_with(&fix.time.unwrap().format("%F %T").to_string()), "{file:?} {time}");
        assert!(Point::from(fix).distance_m(vertices_of(point)[0]) < 0.01, "{file:?} {time}");
    }
}

#[test]
#[ignore = "needs GDAL, which the product does not"]
fn the_readers_agree_with_gdal() {
    let (geodata, scratch) = (shared("geodata").expect("the geodata"), tempfile::tempdir().unwrap());
    let within = |directory: PathBuf| {
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let is_geodata = |file: &PathBuf| {
        file.extension().is_some_and(|ending| !["txt", "json"].contains(&&*ending.to_string_lossy()))
    };
    let files: Vec<PathBuf> = within(geodata.clone()).flat_map(within).filter(is_geodata).collect();
    assert!(files.len() >= 19, "{files:?}");
    for file in &files {
        assert!(compare_features(file, scratch.path()) < 0.01, "{file:?}");
        if file.starts_with(geodata.join("traces")) {
            compare_ride(file, scratch.path());
        }
    }
    // The same again for what GDAL writes in the formats that the collection has no file of.
    let source = geodata.join("boundaries/fr-communes-vaucluse.geojson");
    for (format, name) in [("GPKG", "a.gpkg"), ("ESRI Shapefile", "a.shp.zip"), ("GeoJSONSeq", "a.geojsonl")]
    {
        let file = scratch.path().join(name);
        ogr2ogr(format, &file, &source, if format == "GeoJSONSeq" { &[] } else { &["-t_srs", "EPSG:2154"] });
        assert!(compare_features(&file, scratch.path()) < 0.01, "{name}");
    }
    let original = read(fs::read(&source).unwrap()).0;
    for (format, name) in [("XLSX", "a.xlsx"), ("ODS", "a.ods")] {
        let (file, query) =
            (scratch.path().join(name), r#"SELECT nom, OGR_GEOM_WKT AS wkt FROM "fr-communes-vaucluse""#);
        ogr2ogr(format, &file, &source, &["-sql", query]);
        let (features, _) = read_with(fs::read(file).unwrap(), &Hints::default());
        let facts = |feature: &mcx_geodata::Feature| (feature.property("nom"), vertices(feature).len());
        assert!(features.iter().map(facts).eq(original.iter().map(facts)), "{name}");
    }
}
