//! Real rides around Brussels Airport, against the tracks that they are known to have taken.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result};
use mcx_geodata::{Hints, trace};
use mcx_geofence::{Outcome, Track};
use mcx_procedures::EventKind;
use mcx_rail::{Match, Observation};
use mcx_wire::location::Fix;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Lines, network_of, node::Node, read, route::Route};

#[derive(Deserialize)]
struct Passage {
    netelement_id: String,
    gnss_start_index: usize,
    gnss_end_index: usize,
}

#[derive(Debug, Default)]
pub struct Agreement {
    pub fixes: usize,
    /// The shares of the fixes for which the reference track is among those kept, and is the first choice.
    pub kept: f64,
    pub first: f64,
    /// How many tracks are kept, on average.
    pub candidates: f64,
}

fn fixes(geodata: &Path, log: &str) -> Result<Vec<Fix>> {
    let mut files = std::fs::read_dir(geodata.join("traces"))?.flatten();
    let file = files.find(|file| file.file_name().to_string_lossy().starts_with(&format!("log_{log}_")));
    Ok(trace::read(
        &read(&file.with_context(|| format!("there is no log {log}"))?.path())?,
        &Hints::default(),
        100.0,
    )?
    .fixes)
}

/// By log.
pub fn agreement(lines: &Lines, geodata: &Path) -> Result<BTreeMap<String, Agreement>> {
    let references: BTreeMap<String, Vec<Passage>> =
        serde_json::from_slice(&read(&geodata.join("traces/reference-paths.json"))?)?;
    let (network, mut all) = (network_of(lines)?, BTreeMap::new());
    for (log, passages) in references {
        let fixes = fixes(geodata, &log)?;
        let (mut track, mut matched) = (Track::new(fixes[0], fixes[0].time.unwrap_or_default()), None);
        let (mut found, each) =
            (Agreement { fixes: fixes.len(), ..Agreement::default() }, 1.0 / fixes.len() as f64);
        for (index, fix) in fixes.iter().enumerate() {
            let received = fix.time.unwrap_or_default();
            if matches!(track.advance(*fix, received), Outcome::Moved { .. }) {
                let seen = Observation::bare(*track.fix(), received);
                matched = Match::after(matched, &network, seen);
            }
            let kept: Vec<&str> = matched.iter().flat_map(|matched| matched.lines(&network)).collect();
            let passage = passages
                .iter()
                .find(|passage| (passage.gnss_start_index..=passage.gnss_end_index).contains(&index));
            let place =
                passage.and_then(|passage| kept.iter().position(|line| *line == passage.netelement_id));
            found.kept += if place.is_some() { each } else { 0.0 };
            found.first += if place == Some(0) { each } else { 0.0 };
            found.candidates += each * kept.len() as f64;
        }
        all.insert(log, found);
    }
    Ok(all)
}

/// A corridor of 25 m each side along the tracks, between two longitudes that all the rides pass.
pub fn corridor(tracks: &Lines) -> Result<Value> {
    let mut coordinates = Vec::new();
    for line in tracks.values() {
        for Route(vertices) in Route::all_of(line)? {
            let edges = vertices
                .windows(2)
                .filter(|edge| edge.iter().all(|(point, _)| (4.47..4.51).contains(&point.longitude)));
            coordinates.extend(
                edges.map(|edge| [edge[0].0, edge[1].0].map(|point| [point.longitude, point.latitude])),
            );
        }
    }
    Ok(
        json!({"kind": "emergency-alert", "buffer_m": 25, "geometry": {"type": "MultiLineString", "coordinates": coordinates}}),
    )
}

/// How often a log enters `area` and leaves it, with `lines` stored.
pub fn entries_and_exits(lines: &Lines, area: &Value, geodata: &Path, log: &str) -> Result<[usize; 2]> {
    let fixes = fixes(geodata, log)?;
    let mut node = Node::with(lines, fixes[0].time.unwrap_or_default())?;
    node.add_user("train").and_then(|()| node.set("areas", "corridor", Some(area.clone())))?;
    fixes.into_iter().try_for_each(|fix| node.report("train", fix))?;
    Ok([EventKind::AreaEntered, EventKind::AreaLeft]
        .map(|kind| node.events.iter().filter(|event| event.kind == kind).count()))
}
