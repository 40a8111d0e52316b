//! The clients, areas and railway lines of a run, and where they are.

use std::{ops::Range, path::Path};

use anyhow::{Context, Result, ensure};
use mcx_geofence::Point;
use serde_json::Value;

use super::messages::Request;

/// The clients of a usual group. Every group has one more member, its caller, who raises the alerts.
pub const GROUP: u32 = 1000;
/// Clients to an area. Of each ten, the first stays inside the second crosses the edge when told, and the last is a train.
pub const PER_AREA: u32 = 10;
pub const TRAIN_KMH: f32 = 120.0;
/// A grid with more areas to a side than this grows, rather than getting denser.
const DENSEST_SIDE: f64 = 317.0;
/// Of a grid's railway lines. It is about a kilometre.
const DEGREES_PER_EDGE: f64 = 0.013;
const RADIUS_M: f64 = 300.0;
const METRES_PER_DEGREE: f64 = 111_200.0;

pub struct Fleet {
    pub clients: u32,
    /// The clients of each group.
    groups: Vec<Range<u32>>,
    pub has_areas: bool,
    /// The edges of a rail network, which all clients then run on, and its file.
    network: Option<(Vec<[Point; 2]>, Vec<u8>)>,
}

/// Metres east and north of `from`.
fn offset(from: Point, east: f64, north: f64) -> Point {
    let east = east / from.latitude.to_radians().cos();
    Point::new(from.longitude + east / METRES_PER_DEGREE, from.latitude + north / METRES_PER_DEGREE)
}

impl Fleet {
    /// Twelve-sided areas on a grid the size of France, with a railway line along each row.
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

    pub fn first_members(&self) -> Vec<u32> {
        self.groups.iter().map(|members| members.start).collect()
    }

    /// The GeoJSON file of the network that all clients run on.
    pub fn network_file(&self) -> Option<&[u8]> {
        self.network.as_ref().map(|(_, file)| &file[..])
    }

    /// How many areas a row of the grid has.
    fn side(&self) -> u32 {
        f64::from(self.clients / PER_AREA).sqrt().ceil().max(1.0) as u32
    }

    fn center(&self, area: u32) -> Point {
        let [column, row] = [area % self.side(), area / self.side()]
            .map(|at| f64::from(at) / DENSEST_SIDE.min(self.side().into()));
        Point::new(-2.0 + 10.0 * column, 43.0 + 8.0 * row)
    }

    /// The closed ring of each area of the grid.
    pub fn outlines(&self) -> impl Iterator<Item = [Point; 13]> {
        (0..self.clients / PER_AREA).map(|area| {
            std::array::from_fn(|corner| {
                let (sin, cos) = ((corner % 12) as f64 * 30.0).to_radians().sin_cos();
                offset(self.center(area), RADIUS_M * sin, RADIUS_M * cos)
            })
        })
    }

    /// The line from west to east through the trains of each row of the grid.
    pub fn lines(&self) -> impl Iterator<Item = Vec<Point>> {
        (0..self.clients / PER_AREA).step_by(self.side() as usize).map(|first| {
            let [west, east] = [first, first + self.side() - 1]
                .map(|area| self.place(area * PER_AREA + PER_AREA - 1, false));
            let edges = ((east.longitude - west.longitude) / DEGREES_PER_EDGE) as i32;
            (-1..=edges + 2)
                .map(|at| Point::new(west.longitude + f64::from(at) * DEGREES_PER_EDGE, west.latitude))
                .collect()
        })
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
        let is_train_of_grid = self.has_areas && self.network.is_none() && client % PER_AREA == PER_AREA - 1;
        let heading_deg =
            self.edge(client).filter(|_| !self.has_areas).map(|([from, to], _)| from.bearing_deg(to) as f32);
        match heading_deg.or(is_train_of_grid.then_some(90.0)) {
            Some(heading_deg) => Request::report_of_train(client, point, heading_deg, TRAIN_KMH),
            None => Request::report(client, point),
        }
    }

    /// The edge of the network that the client is on, and the share of it at which.
    pub fn edge(&self, client: u32) -> Option<([Point; 2], f64)> {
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
}
