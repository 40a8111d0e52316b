//! Spatial indexes: of shapes, to find them from a position, and of positions, to find them from a shape.

use std::hash::Hash;

use foldhash::fast::FixedState;
use rstar::{
    RTree,
    primitives::{GeomWithData, Rectangle},
};

use crate::{Bounds, Point, Shape};

// With no random seed, the same inputs always give the same order.
type HashMap<K, V> = std::collections::HashMap<K, V, FixedState>;
type HashSet<K> = std::collections::HashSet<K, FixedState>;

type Piece<K> = GeomWithData<Rectangle<[f64; 2]>, K>;

/// Shapes by place.
#[derive(Debug)]
pub struct Index<K>(RTree<Piece<K>>);

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self(RTree::new())
    }
}

impl<K: Clone + PartialEq> Index<K> {
    fn pieces(key: &K, bounds: Bounds) -> impl Iterator<Item = Piece<K>> {
        bounds.on_map().map(|bounds| Piece::new(bounds.envelope().into(), key.clone()))
    }

    pub fn insert(&mut self, key: &K, shape: &Shape) {
        shape.cover().into_iter().for_each(|bounds| self.insert_box(key, bounds));
    }

    pub fn remove(&mut self, key: &K, shape: &Shape) {
        shape.cover().into_iter().for_each(|bounds| self.remove_box(key, bounds));
    }

    pub fn insert_box(&mut self, key: &K, bounds: Bounds) {
        Self::pieces(key, bounds).for_each(|piece| self.0.insert(piece));
    }

    pub fn remove_box(&mut self, key: &K, bounds: Bounds) {
        Self::pieces(key, bounds).for_each(|piece| drop(self.0.remove(&piece)));
    }

    pub fn is_empty(&self) -> bool {
        self.0.size() == 0
    }

    /// The shapes that may meet `window`. One may come more than once.
    pub fn near(&self, window: Bounds) -> impl Iterator<Item = &K> {
        window
            .on_map()
            .flat_map(|window| self.0.locate_in_envelope_intersecting(window.envelope()))
            .map(|piece| &piece.data)
    }
}

/// About 2 km of latitude.
const CELL_DEG: f64 = 0.02;

/// A square of a [`Grid`].
pub type Cell = (i32, i32);

fn cell(longitude: f64, latitude: f64) -> Cell {
    ((longitude / CELL_DEG).floor() as i32, (latitude / CELL_DEG).floor() as i32)
}

/// Moving points by place. Most moves stay in their cell, and cost nothing.
#[derive(Debug)]
pub struct Grid<K>(HashMap<Cell, HashSet<K>>);

impl<K> Default for Grid<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Clone + Eq + Hash> Grid<K> {
    /// Adds, moves or removes `key`.
    pub fn relocate(&mut self, key: &K, from: Option<Point>, to: Option<Point>) {
        let [from, to] = [from, to].map(|point| point.map(|point| cell(point.longitude, point.latitude)));
        if from == to {
            return;
        }
        if let Some(from) = from
            && let Some(keys) = self.0.get_mut(&from)
            && keys.remove(key)
            && keys.is_empty()
        {
            self.0.remove(&from);
        }
        if let Some(to) = to {
            self.0.entry(to).or_default().insert(key.clone());
        }
    }

    pub fn in_cell(&self, cell: Cell) -> impl Iterator<Item = &K> {
        self.0.get(&cell).into_iter().flatten()
    }

    /// The cells whose points may be within `reach_m` of the boxes in `cover`, each once.
    pub fn cells_near(&self, cover: Vec<Bounds>, reach_m: f64) -> Vec<Cell> {
        let mut cells = HashSet::default();
        for bounds in cover.into_iter().flat_map(|bounds| bounds.widened(reach_m).on_map()) {
            let ((west, south), (east, north)) =
                (cell(bounds.west, bounds.south), cell(bounds.east, bounds.north));
            if i64::from(east - west + 1) * i64::from(north - south + 1) > self.0.len() as i64 {
                cells.extend(
                    self.0.keys().filter(|(x, y)| (west..=east).contains(x) && (south..=north).contains(y)),
                );
            } else {
                let all = (west..=east).flat_map(|x| (south..=north).map(move |y| (x, y)));
                cells.extend(all.filter(|cell| self.0.contains_key(cell)));
            }
        }
        cells.into_iter().collect()
    }
}
