//! Positions from the ground, such as from train detection, which every node reads from Postgres.

use std::collections::VecDeque;

use mcx_model::Id;
use mcx_wire::{Time, location::Fix};
use serde::Deserialize;

use crate::Map;

/// A row of `ground_positions`.
#[derive(Debug, Clone, Copy, Deserialize)]
pub(crate) struct GroundPosition {
    pub(crate) fix: Fix,
    pub(crate) received_at: Time,
}

#[derive(Debug, Default)]
pub(crate) struct Ground {
    waiting: VecDeque<(Id, GroundPosition)>,
    /// Those of users whom no node had met, and whom another node was to take. It may have died.
    left_to_others: Map<Id, GroundPosition>,
}

impl Ground {
    pub(crate) fn push(&mut self, user: Id, position: Option<GroundPosition>) {
        self.left_to_others.remove(&user);
        self.waiting.extend(position.map(|position| (user, position)));
    }

    pub(crate) fn pop(&mut self) -> Option<(Id, GroundPosition)> {
        self.waiting.pop_front()
    }

    pub(crate) fn leave_to_others(&mut self, user: Id, position: GroundPosition) {
        self.left_to_others.insert(user, position);
    }

    pub(crate) fn nodes_have_changed(&mut self) {
        self.waiting.extend(self.left_to_others.drain());
    }
}
