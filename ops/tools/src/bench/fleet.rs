//! The clients and areas of a run: where they are, and how they get into the database.

use std::{ops::Range, path::Path};

use anyhow::{Context, Result, ensure};
use mcx_geofence::Point;
use serde_json::{Value, json};

use super::messages::Request;
use crate::lab::Lab;

/// The clients of a usual group. Every group has one more member, its caller, who raises the alerts.
pub const GROUP: u32 = 1000;
/// Clients to an area. Of each ten, the first stays inside and the second crosses the edge when told.
pub const PER_AREA: u32 = 10;
const TRAIN_KMH: f32 = 120.0;
/// Trains to a stretch that looks out for them.
const PER_STRETCH: usize = 100;
const RADIUS_M: f64 = 300.0;
const METRES_PER_DEGREE: f64 = 111_200.0;

pub struct Fleet {
    pub clients: u32,
    /// The clients of each group.
    groups: Vec<Range<u32>>,
    has_areas: bool,
    /// The edges of a rail network, which all clients then run on, and its file.
    network: Option<(Vec<[Point; 2]>, Vec<u8>)>,
}

/// Metres east and north of `from`.
fn offset(from: Point, east: f64, north: f64) -> Point {
    let east = east / from.latitude.to_radians().cos();
    Point::new(from.longitude + east / METRES_PER_DEGREE, from.latitude + north / METRES_PER_DEGREE)
}

impl Fleet {
    /// Twelve-sided areas on a grid the size of France.
    pub fn on_grid(clients: u32) -> Self {
        let mut fleet = Self { has_areas: true, ..Self::without_areas() };
        fleet.add_groups(clients / GROUP, GROUP);
        fleet
    }

    /// It has no clients either, until groups are added.
    pub fn without_areas() -> Self {
        Self { clients: 0, groups: Vec::new(), has_areas: false, network: None }
    }

    /// Adds a group of so many new clients and a caller. Gives its number.
    pub fn add_group(&mut self, clients: u32) -> u32 {
        self.groups.push(self.clients..self.clients + clients);
        self.clients += clients;
        self.groups() - 1
    }

    pub fn add_groups(&mut self, count: u32, clients_each: u32) -> Vec<u32> {
        (0..count).map(|_| self.add_group(clients_each)).collect()
    }

    /// Each line of a GeoJSON file is a corridor.
    pub fn on_network(clients: u32, file: &Path) -> Result<Self> {
        let bytes = std::fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        let collection: Value = serde_json::from_slice(&bytes)?;
        let lines = collection["features"].as_array().into_iter().flatten().filter_map(|feature| {
            serde_json::from_value::<Vec<[f64; 2]>>(feature["geometry"]["coordinates"].clone()).ok()
        });
        let edges: Vec<_> = lines
            .flat_map(|line| {
                (1..line.len()).map(move |at| [line[at - 1], line[at]].map(|[x, y]| Point::new(x, y)))
            })
            .collect();
        ensure!(!edges.is_empty(), "{} has no LineString", file.display());
        Ok(Self { network: Some((edges, bytes)), ..Self::on_grid(clients) })
    }

    /// Trains on the lines of a GeoJSON file, and no area that they enter.
    pub fn of_trains(clients: u32, file: &Path) -> Result<Self> {
        Ok(Self { has_areas: false, ..Self::on_network(clients, file)? })
    }

    pub fn groups(&self) -> u32 {
        self.groups.len() as u32
    }

    /// All but the caller.
    pub fn members(&self, group: u32) -> Range<u32> {
        self.groups[group as usize].clone()
    }

    /// The caller of a group. Callers are numbered after the clients.
    pub fn caller(&self, group: u32) -> u32 {
        self.clients + group
    }

    fn center(&self, area: u32) -> Point {
        let side = f64::from(self.clients / PER_AREA).sqrt().ceil();
        let (column, row) = (f64::from(area) % side, (f64::from(area) / side).floor());
        Point::new(-2.0 + 10.0 * column / side, 43.0 + 8.0 * row / side)
    }

    pub fn starts_inside(&self, client: u32) -> bool {
        self.has_areas && (self.network.is_some() || client.is_multiple_of(PER_AREA))
    }

    pub fn is_crosser(&self, client: u32) -> bool {
        self.network.is_none() && client % PER_AREA == 1
    }

    /// Somewhere within 30 m of the client's place. Only a crosser has a choice of `inside`.
    pub fn position(&self, client: u32, inside: bool, rng: &mut fastrand::Rng) -> Point {
        let place = self.place(client, inside);
        offset(place, 40.0 * (rng.f64() - 0.5), 40.0 * (rng.f64() - 0.5))
    }

    /// A report that changes nothing. A train says that it runs along its line, although it stays where it is.
    pub fn report(&self, client: u32, rng: &mut fastrand::Rng) -> Request {
        let point = self.position(client, false, rng);
        match self.edge(client).filter(|_| !self.has_areas) {
            Some(([from, to], _)) => Request::report_of_train(point, from.bearing_deg(to) as f32, TRAIN_KMH),
            None => Request::report(point),
        }
    }

    /// The edge of the network that the client is on, and the share of it at which.
    fn edge(&self, client: u32) -> Option<([Point; 2], f64)> {
        let (edges, _) = self.network.as_ref()?;
        let along = f64::from(client) / f64::from(self.clients) * edges.len() as f64;
        Some((edges[along as usize], along.fract()))
    }

    pub fn place(&self, client: u32, inside: bool) -> Point {
        if let Some(([from, to], share)) = self.edge(client) {
            return from.towards(to, share);
        }
        let metres = match client % PER_AREA {
            0 => 100.0,
            1 if inside => RADIUS_M - 60.0,
            1 => RADIUS_M + 60.0,
            _ => 800.0,
        };
        let (sin, cos) = (f64::from(client % PER_AREA) * 36.0).to_radians().sin_cos();
        offset(self.center(client / PER_AREA), metres * sin, metres * cos)
    }

    /// Every train that approaches one is judged in full, and is then too slow for it.
    fn provision_stretches(&self, lab: &Lab) -> Result<()> {
        let stretch = |(edge, _): ([Point; 2], f64)| {
            let geometry = json!({"type": "LineString", "coordinates": edge.map(|point| [point.longitude, point.latitude])});
            json!({"kind": "emergency-alert", "geometry": geometry, "buffer_m": 25, "approach_s": 60, "criteria": {"speed_kmh": {"min": 2.0 * TRAIN_KMH}}})
        };
        let edges = (0..self.clients)
            .step_by(PER_STRETCH)
            .filter_map(|client| Some((format!("s{client}"), self.edge(client)?)));
        let areas: Value = edges.map(|(id, edge)| (id, stretch(edge))).collect();
        lab.client().expect("POST", "/configuration", &json!({"areas": areas})).map(drop)
    }

    /// Call while no node runs. Every client is affiliated to its group, as if by PUBLISH.
    pub fn provision(&self, lab: &Lab) -> Result<()> {
        let mut database = lab.cluster.connect()?;
        let (clients, users) = (self.clients, self.clients + self.groups());
        let first_members: Vec<u32> = self.groups.iter().map(|members| members.start).collect();
        database.batch_execute(&format!(
            include_str!("fleet.sql"),
            clients = clients,
            users = users,
            first_members = format_args!("{first_members:?}")
        ))?;
        if !self.has_areas {
            return self.provision_stretches(lab);
        }
        if let Some((_, file)) = &self.network {
            let path = "/api/v1/areas/import?kind=emergency-alert&buffer_m=50";
            let reply = lab.client().send("POST", path, &[], file)?;
            ensure!(reply.status == 200, "the network was refused: {}", reply.body);
            return Ok(());
        }
        let outline = |area: u32| {
            let corners = (0..=12).map(|corner| {
                let (sin, cos) = (f64::from(corner % 12) * 30.0).to_radians().sin_cos();
                let Point { longitude, latitude } = offset(self.center(area), RADIUS_M * sin, RADIUS_M * cos);
                format!("[{longitude:.6},{latitude:.6}]")
            });
            format!(r#"{{"type":"Polygon","coordinates":[[{}]]}}"#, corners.collect::<Vec<_>>().join(","))
        };
        let insert = "INSERT INTO areas (id, kind, geometry, exit_margin_m, crossing, criteria, services)
            SELECT 'a' || n, 'emergency-alert', outline::jsonb, 15, false, '{}', '[\"mcptt\", \"mcdata\", \"mcvideo\"]'
            FROM unnest($1::text[]) WITH ORDINALITY AS t (outline, n)";
        database.execute(insert, &[&(0..clients / PER_AREA).map(outline).collect::<Vec<_>>()])?;
        Ok(())
    }
}
