//! Puts a fleet into the database as if its clients had authorised, affiliated and reported. No node may be running.

use std::thread;

use anyhow::{Context, Result, ensure};
use mcx_geofence::Point;
use mcx_wire::{
    Service,
    body::digest,
    location::{Configuration, Reporting},
};
use serde_json::{Value, json};

use super::{
    fleet::{Fleet, PER_AREA, TRAIN_KMH},
    identities::{public_id, user_id},
};
use crate::lab::Lab;

/// Trains to a stretch that looks out for them.
const PER_STRETCH: usize = 100;
const ROWS_PER_STATEMENT: u32 = 100_000;
/// What a node asks of a client that has no location profile.
const REPORTING: Reporting =
    Reporting { minimum_interval_s: 10, period_s: Some(10), distance_m: None, serving_cell: false };

pub fn provision(fleet: &Fleet, lab: &Lab) -> Result<()> {
    let configuration = Configuration {
        update: false,
        normal: Some(REPORTING),
        emergency: Some(REPORTING),
        has_old_spelling: false,
    };
    let script = format!(
        include_str!("fleet.sql"),
        clients = fleet.clients,
        users = fleet.clients + fleet.groups(),
        first_members = format_args!("{:?}", fleet.first_members()),
        nodes = lab.nodes.len(),
        configured = format_args!("{:016x}", digest(&configuration.body(Service::Mcptt).text)),
    );
    let [preamble, one, other] = script.split("-- STEP").collect::<Vec<_>>()[..] else {
        anyhow::bail!("fleet.sql must have two steps")
    };
    let run = |step: &str| {
        let mut database = lab.cluster.connect()?;
        database.batch_execute(&[preamble, step].concat())?;
        anyhow::Ok(database)
    };
    thread::scope(|scope| {
        let beside = scope.spawn(|| run(one).map(drop));
        let database = &mut run(other)?;
        match fleet.network_file() {
            _ if !fleet.has_areas => stretches(fleet, lab),
            Some(file) => corridors(file, lab),
            None => grid(fleet, database),
        }?;
        beside.join().ok().context("the provisioning panicked")?
    })?;
    Ok(lab.cluster.connect()?.batch_execute("ANALYZE")?)
}

/// Every train that approaches one is judged in full, and is then too slow for it.
fn stretches(fleet: &Fleet, lab: &Lab) -> Result<()> {
    let stretch = |(edge, _): ([Point; 2], f64)| {
        let geometry =
            json!({"type": "LineString", "coordinates": edge.map(|point| [point.longitude, point.latitude])});
        json!({"kind": "emergency-alert", "geometry": geometry, "buffer_m": 25, "approach_s": 60, "criteria": {"speed_kmh": {"min": 2.0 * TRAIN_KMH}}})
    };
    let edges = (0..fleet.clients)
        .step_by(PER_STRETCH)
        .filter_map(|client| Some((format!("s{client}"), fleet.edge(client)?)));
    let areas: Value = edges.map(|(id, edge)| (id, stretch(edge))).collect();
    lab.client().expect("POST", "/configuration", &json!({"areas": areas})).map(drop)
}

fn corridors(file: &[u8], lab: &Lab) -> Result<()> {
    let reply =
        lab.client().send("POST", "/api/v1/areas/import?kind=emergency-alert&buffer_m=50", &[], file)?;
    ensure!(reply.status == 200, "the network was refused: {}", reply.body);
    Ok(())
}

fn coordinates(points: &[Point]) -> String {
    let each: Vec<_> = points
        .iter()
        .map(|Point { longitude, latitude }| format!("[{longitude:.6},{latitude:.6}]"))
        .collect();
    format!("[{}]", each.join(","))
}

fn grid(fleet: &Fleet, database: &mut postgres::Client) -> Result<()> {
    let areas = r#"INSERT INTO areas (id, kind, geometry, exit_margin_m, crossing, criteria, services)
        SELECT 'area-' || n - 1, 'emergency-alert', jsonb_build_object('type', 'Polygon', 'coordinates', jsonb_build_array(ring::jsonb)),
            15, false, '{}', '["mcptt", "mcdata", "mcvideo"]' FROM unnest($1::text[]) WITH ORDINALITY AS t (ring, n)"#;
    database.execute(areas, &[&Vec::from_iter(fleet.outlines().map(|ring| coordinates(&ring)))])?;
    let lines = "INSERT INTO lines (id, geometry, start_km) SELECT 'line-' || n, jsonb_build_object('type', 'LineString', 'coordinates', line::jsonb), 0
        FROM unnest($1::text[]) WITH ORDINALITY AS t (line, n)";
    database.execute(lines, &[&Vec::from_iter(fleet.lines().map(|line| coordinates(&line)))])?;
    database.batch_execute(&format!(
        "INSERT INTO area_states (id, \"user\", service, address, kind, visits, acknowledged, unsure, written_at)
            SELECT name || '/mcptt/' || address || ' emergency-alert ', name, 'mcptt', address, 'emergency-alert',
                jsonb_build_array(jsonb_build_object('area', 'area-' || n / {PER_AREA}, 'stay', jsonb_build_object('state', 'inside'))), true, false, now()
            FROM fleet WHERE n < {} AND n % {PER_AREA} = 0",
        fleet.clients
    ))?;
    let positions = "INSERT INTO positions (id, \"user\", service, address, longitude, latitude, received_at)
        SELECT name || '/mcptt/' || address, name, 'mcptt', address, longitude, latitude, now()
        FROM unnest($1::text[], $2::text[], $3::float8[], $4::float8[]) AS t (name, address, longitude, latitude)";
    for first in (0..fleet.clients).step_by(ROWS_PER_STATEMENT as usize) {
        let clients = || first..fleet.clients.min(first + ROWS_PER_STATEMENT);
        let (names, addresses): (Vec<_>, Vec<_>) =
            clients().map(|client| (user_id(client), public_id(client))).collect();
        let (longitudes, latitudes): (Vec<_>, Vec<_>) = clients()
            .map(|client| fleet.place(client, false))
            .map(|place| (place.longitude, place.latitude))
            .collect();
        database.execute(positions, &[&names, &addresses, &longitudes, &latitudes])?;
    }
    Ok(())
}
