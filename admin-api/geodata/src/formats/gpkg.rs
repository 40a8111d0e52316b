//! GeoPackage (OGC 12-128): features in an SQLite database.
//!
//! The database is opened in memory and read only. Its views are not run, since one may never end.

use std::{
    io::Read,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rusqlite::{Connection, OptionalExtension, config::DbConfig, limits::Limit, types::ValueRef};
use serde_json::{Map, Value};

use super::wkb;
use crate::{
    feature::{Feature, Layer, NO_GEOMETRY},
    hints::Hints,
    limits,
    names::short_name,
    number,
    report::{Report, mention},
};

/// A sound file takes seconds. This ends the reading of one whose tables compute their values.
const PATIENCE: Duration = Duration::from_secs(60);
/// The values of a layer may be this many times the size of the file.
const MOST_GROWTH: usize = 4;
/// The header's two bytes that say whether a write-ahead log belongs to the file.
const LOG_FLAGS: std::ops::Range<usize> = 18..20;
const MOST_LAYERS: usize = 1000;

struct Table {
    name: String,
    geometry_column: String,
    srs_id: i64,
}

pub(super) fn read(bytes: &[u8], hints: &Hints, report: &mut Report) -> Result<Layer> {
    let database = open(bytes).context("the GeoPackage is damaged")?;
    let mut tables = tables(&database)
        .context("this SQLite database is not a GeoPackage with features; convert it to one")?;
    let names: Vec<&str> = tables.iter().map(|table| table.name.as_str()).collect();
    let table = tables.swap_remove(hints.choose_layer("layer of features", &names)?);
    let unreadable = || format!("layer {:?} cannot be read", table.name);
    let layer = Layer {
        features: features(&database, &table, MOST_GROWTH * bytes.len()).with_context(unreadable)?,
        crs: crs(&database, table.srs_id).with_context(unreadable)?,
    };
    if layer.crs.is_none() && hints.crs.is_none() {
        report
            .warnings
            .add("coordinate systems", "the layer has no coordinate system, so it is taken to be in WGS 84");
    }
    mention(&mut report.file.format, "GeoPackage");
    mention(&mut report.file.encoding, "UTF-8");
    report.file.layers.push(table.name);
    Ok(layer)
}

fn open(bytes: &[u8]) -> Result<Connection> {
    let mut database = Connection::open_in_memory()?;
    // QGIS leaves the flags set, and with them SQLite opens nothing in memory.
    let (head, tail) = (bytes.get(..LOG_FLAGS.start), bytes.get(LOG_FLAGS.end..));
    let (head, tail) = head.zip(tail).context("it is cut short")?;
    database.deserialize_read_exact("main", head.chain(&[1, 1][..]).chain(tail), bytes.len(), true)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_DEFENSIVE, true)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA, false)?;
    database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
    database.set_limit(Limit::SQLITE_LIMIT_LENGTH, bytes.len().try_into().unwrap_or(i32::MAX))?;
    let deadline = Instant::now() + PATIENCE;
    database.progress_handler(100, Some(move || Instant::now() > deadline))?;
    database.query_row("SELECT count(*) FROM sqlite_schema", [], |_| Ok(()))?;
    Ok(database)
}

fn tables(database: &Connection) -> Result<Vec<Table>> {
    let query = format!(
        "SELECT substr(table_name, 1, 1000), substr(column_name, 1, 1000), srs_id FROM gpkg_geometry_columns LIMIT {MOST_LAYERS}"
    );
    let mut statement = database.prepare(&query)?;
    let tables = statement.query_map([], |row| {
        Ok(Table { name: row.get(0)?, geometry_column: row.get(1)?, srs_id: row.get(2)? })
    })?;
    Ok(tables.collect::<Result<_, _>>()?)
}

fn crs(database: &Connection, srs_id: i64) -> Result<Option<String>> {
    let query = "SELECT upper(organization), organization_coordsys_id, definition FROM gpkg_spatial_ref_sys WHERE srs_id = ?";
    let found: Option<(String, i64, String)> =
        database.query_row(query, [srs_id], |row| row.try_into()).optional()?;
    Ok(match found {
        Some((_, _, definition))
            if srs_id > 0 && definition.contains('[') && !definition.contains("Undefined") =>
        {
            Some(definition)
        }
        Some((organization, code, _)) if organization != "NONE" => Some(format!("{organization}:{code}")),
        _ => None,
    })
}

fn features(database: &Connection, table: &Table, mut room: usize) -> Result<Vec<Feature>> {
    let identifier = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    // This list leaves out the columns that are computed.
    let mut statement = database.prepare("SELECT name FROM pragma_table_info(?)")?;
    let columns: Vec<String> =
        statement.query_map([&table.name], |row| row.get(0))?.collect::<Result<_, _>>()?;
    ensure!(!columns.is_empty(), "its table is missing");
    let listed: Vec<String> = columns.iter().map(|name| identifier(name)).collect();
    let mut statement =
        database.prepare(&format!("SELECT {} FROM {}", listed.join(","), identifier(&table.name)))?;
    let (mut rows, mut features, mut cells) = (statement.query([])?, Vec::new(), 0);
    while let Some(row) = rows.next()? {
        let mut feature = Feature { properties: Map::new(), geometry: Err(NO_GEOMETRY.into()) };
        for (at, name) in columns.iter().enumerate() {
            let stored = row.get_ref(at)?;
            let size = stored.as_bytes().map_or(1, <[u8]>::len);
            room = room.checked_sub(size).context("its values are far larger than the file")?;
            let value: Value = match stored {
                ValueRef::Blob(blob) if name.eq_ignore_ascii_case(&table.geometry_column) => {
                    feature.geometry = wkb::parse(blob);
                    continue;
                }
                ValueRef::Null | ValueRef::Blob(_) => continue,
                ValueRef::Integer(number) => number.into(),
                ValueRef::Real(number) => number::to_value(number),
                ValueRef::Text(text) => String::from_utf8_lossy(text).into(),
            };
            feature.properties.insert(short_name(name).to_owned(), value);
        }
        cells += feature.properties.len();
        features.push(feature);
        limits::check_features(features.len()).and(limits::check_table(features.len(), cells))?;
    }
    Ok(features)
}
