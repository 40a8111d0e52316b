//! How well the product knows the track, on real lines and rides. The lines go through the real import;
//! the procedures then run in this process, on a made-up clock. docs/evidence.md has the results.

pub mod approach;
pub mod logs;
mod node;
pub mod posts;
pub mod reach;
mod route;

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result, ensure};
use mcx_model::Line;
use mcx_rail::Network;
use serde_json::Value;

use crate::Api;

pub const FRANCE: &str = "rail/fr-network-line-speeds.geojson";
pub const FRENCH_OPTIONS: &str =
    "id_property=code_ligne&name_property=lib_ligne&from_km_property=pkd&to_km_property=pkf";
pub const BRUSSELS: &str = "rail/be-brussels-airport-tracks.geojson";

pub type Lines = BTreeMap<String, Line>;

fn read(file: &Path) -> Result<Vec<u8>> {
    std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))
}

fn features(file: &Path) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(serde_json::from_slice::<Value>(&read(file)?)?["features"].take())?)
}

/// Gives the answer.
pub fn import(api: &Api, file: &Path, options: &str) -> Result<Value> {
    let reply = api.send("POST", &format!("/api/v1/lines/import?{options}"), &[], &read(file)?)?;
    ensure!(reply.status == 200, "{} was refused: {}", file.display(), reply.body);
    Ok(reply.body)
}

pub fn stored_lines(api: &Api) -> Result<Lines> {
    Ok(serde_json::from_value(api.get("/configuration")?["lines"].take())?)
}

fn network_of(lines: &Lines) -> Result<Network> {
    let mut network = Network::default();
    for (id, line) in lines {
        line.measure()?.add_to(&mut network, id);
    }
    Ok(network)
}

/// The figure below which so many per cent of `figures` lie.
pub fn percentile(figures: &[f64], percent: usize) -> f64 {
    let mut sorted = figures.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((sorted.len() * percent / 100).min(sorted.len().saturating_sub(1)))
        .copied()
        .unwrap_or(f64::NAN)
}
