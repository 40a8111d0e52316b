//! A table of records in memory, filed by entity and indexed by subject. Writing to it stores the
//! record, and reports the change.
//!
//! A node may be out of touch, so how a write is stamped matters:
//!
//! - What a client asks for is stamped now, even if nothing seems to change ([`Table::affirm`]), so
//!   that it beats whatever another node has done earlier.
//! - What a node decides by itself, such as an expiry, beats only the version that the node has seen
//!   ([`Table::amend`], [`Table::expire`]). So it yields to a refresh that another node has taken.

use std::{borrow::Cow, collections::BTreeSet, hash::BuildHasher};

use foldhash::quality::FixedState;
use hashbrown::{HashTable, hash_table::Entry};
use mcx_model::Id;
use mcx_wire::Service;

use crate::{
    Map, Set,
    effect::{Effect, Write},
    records::{Entity, Record, Update},
    step::Step,
    time::Stamp,
};

/// Where a row has come from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// It has settled all conflicts, so its row counts whatever the stamp.
    Postgres,
    /// Another node wrote it with this stamp. It counts only if it is newer than the row held.
    Peer(Stamp),
}

impl Origin {
    pub(crate) fn beats(self, held: Option<Stamp>) -> bool {
        match self {
            Self::Postgres => true,
            Self::Peer(stamp) => held.is_none_or(|held| held < stamp),
        }
    }
}

/// The entities with a record about one subject. Millions of subjects have just one.
#[derive(Debug)]
enum Owners {
    One(Id),
    #[expect(clippy::box_collection, reason = "it keeps the usual case small")]
    Many(Box<BTreeSet<Id>>),
}

impl Owners {
    fn iter(&self) -> impl Iterator<Item = &Id> {
        let (one, many) = match self {
            Self::One(id) => (Some(id), None),
            Self::Many(ids) => (None, Some(ids.iter())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }

    fn add(&mut self, id: &Id) {
        match self {
            Self::One(held) if held == id => {}
            Self::One(held) => *self = Self::Many(Box::new([held.clone(), id.clone()].into())),
            Self::Many(ids) => drop(ids.insert(id.clone())),
        }
    }

    /// Returns whether that leaves none.
    fn remove(&mut self, id: &Id) -> bool {
        match self {
            Self::One(held) => held == id,
            Self::Many(ids) => ids.remove(id) && ids.is_empty(),
        }
    }
}

/// Entities are filed in this many parts. Whatever must go through all of them, be it a sweep or a table's
/// growth, takes one part at a time, and so does not hold up an alert.
pub(crate) const PARTS: usize = 128;

fn hash_of(id: &Id) -> u64 {
    FixedState::default().hash_one(id)
}

/// A hash table goes by the lowest and the highest bits, so this takes others.
fn part_by_hash(hash: u64) -> usize {
    (hash >> 32) as usize % PARTS
}

pub(crate) fn part_of(id: &Id) -> usize {
    part_by_hash(hash_of(id))
}

#[derive(Debug)]
pub(crate) struct Table<R> {
    /// For each service and part, each entity's records; never none. A service has no parts until it has a record.
    rows: [Vec<HashTable<Box<[R]>>>; Service::COUNT],
    /// By the subject's hash. One that collides brings up a stranger, who is then looked at for nothing.
    by_subject: [Map<u64, Owners>; Service::COUNT],
    hasher: FixedState,
}

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self { rows: Default::default(), by_subject: Default::default(), hasher: FixedState::default() }
    }
}

impl<R: Record> Table<R> {
    pub(crate) fn of(&self, entity: &Entity) -> &[R] {
        let parts = &self.rows[entity.service as usize];
        if parts.is_empty() {
            return &[];
        }
        let hash = hash_of(&entity.id);
        parts[part_by_hash(hash)].find(hash, |rows| *rows[0].owner() == entity.id).map_or(&[], |rows| rows)
    }

    pub(crate) fn get(&self, entity: &Entity, name: &str) -> Option<&R> {
        self.of(entity).iter().find(|row| row.name() == name)
    }

    /// Copies of the entity's records that pass `test`, for the caller to change.
    pub(crate) fn select(&self, entity: &Entity, test: impl Fn(&R) -> bool) -> Vec<R> {
        self.of(entity).iter().filter(|row| test(row)).cloned().collect()
    }

    pub(crate) fn entities(&self) -> impl Iterator<Item = Entity> {
        self.rows.iter().flatten().flatten().map(|rows| rows[0].entity())
    }

    pub(crate) fn entities_in(&self, part: usize) -> impl Iterator<Item = Entity> {
        self.rows.iter().filter_map(move |parts| parts.get(part)).flatten().map(|rows| rows[0].entity())
    }

    pub(crate) fn entity_count(&self) -> usize {
        self.rows.iter().flatten().map(HashTable::len).sum()
    }

    pub(crate) fn entities_about(
        &self,
        service: Service,
        subject: &str,
    ) -> impl Iterator<Item = Entity> + use<'_, R> {
        self.by_subject[service as usize]
            .get(&self.hasher.hash_one(subject))
            .into_iter()
            .flat_map(Owners::iter)
            .map(move |id| Entity::new(id, service))
    }

    pub(crate) fn about<'t>(&'t self, service: Service, subject: &'t str) -> impl Iterator<Item = &'t R> {
        let rows = self.entities_about(service, subject).flat_map(|entity| self.of(&entity));
        rows.filter(move |row| row.subjects().any(|found| found == subject))
    }

    /// Puts or removes the entity's record called `name`, and returns the one that was there.
    fn set(&mut self, entity: &Entity, name: &str, row: Option<R>) -> Option<R> {
        let (parts, index) =
            (&mut self.rows[entity.service as usize], &mut self.by_subject[entity.service as usize]);
        for subject in row.iter().flat_map(R::subjects) {
            let owners = index.entry(self.hasher.hash_one(&*subject));
            owners
                .and_modify(|owners| owners.add(&entity.id))
                .or_insert_with(|| Owners::One(entity.id.clone()));
        }
        parts.resize_with(PARTS, HashTable::new);
        let hash = hash_of(&entity.id);
        let mut held = match parts[part_by_hash(hash)].entry(
            hash,
            |rows| *rows[0].owner() == entity.id,
            |rows| hash_of(rows[0].owner()),
        ) {
            Entry::Occupied(held) => held,
            Entry::Vacant(vacant) => {
                vacant.insert([row?].into());
                return None;
            }
        };
        let at = held.get().iter().position(|row| row.name() == name);
        let mut rows = std::mem::take(held.get_mut()).into_vec();
        let old = match (at, row) {
            (Some(at), Some(row)) => Some(std::mem::replace(&mut rows[at], row)),
            (Some(at), None) => Some(rows.remove(at)),
            (None, row) => {
                rows.reserve_exact(1);
                rows.extend(row);
                None
            }
        };
        let key = |subject: Cow<'_, str>| self.hasher.hash_one(&*subject);
        let mut dropped: Set<u64> = old.iter().flat_map(R::subjects).map(key).collect();
        if !dropped.is_empty() {
            rows.iter().flat_map(R::subjects).for_each(|kept| _ = dropped.remove(&key(kept)));
        }
        for key in dropped {
            if index.get_mut(&key).is_some_and(|owners| owners.remove(&entity.id)) {
                index.remove(&key);
            }
        }
        if rows.is_empty() {
            held.remove();
        } else {
            *held.get_mut() = rows.into();
        }
        old
    }
}

impl<R: Record> Table<R> {
    /// Stores the record, unless it is there already.
    pub(crate) fn put(&mut self, step: &mut Step, row: R) {
        if self.get(&row.entity(), &row.name()) != Some(&row) {
            self.affirm(step, row);
        }
    }

    /// Stores the record, even if it is there already.
    pub(crate) fn affirm(&mut self, step: &mut Step, row: R) {
        let stamp = step.stamp();
        self.write(step, row, stamp);
    }

    /// Stores a changed copy of a record, unless another node has written the record since.
    pub(crate) fn amend(&mut self, step: &mut Step, row: R) {
        let stamp = row.stamp().next();
        step.observe(stamp);
        self.write(step, row, stamp);
    }

    pub(crate) fn delete(&mut self, step: &mut Step, row: &R) {
        let stamp = step.stamp();
        self.erase(step, row, stamp);
    }

    /// Deletes the record, unless another node has written it since.
    pub(crate) fn expire(&mut self, step: &mut Step, row: &R) {
        step.observe(row.stamp().next());
        self.erase(step, row, row.stamp().next());
    }

    pub(crate) fn remove(&mut self, step: &mut Step, row: &R, removal: Removal) {
        match removal {
            Removal::Asked => self.delete(step, row),
            Removal::Lapsed => self.expire(step, row),
        }
    }

    /// Expires the entity's records that `has_ended` picks.
    pub(crate) fn expire_where(
        &mut self,
        step: &mut Step,
        entity: &Entity,
        mut has_ended: impl FnMut(&mut Step, &R) -> bool,
    ) {
        let ended: Vec<R> = self.of(entity).iter().filter(|row| has_ended(step, row)).cloned().collect();
        for row in ended {
            self.expire(step, &row);
        }
    }

    /// Takes a row that is stored elsewhere, and says whether it counted.
    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<R>, origin: Origin) -> bool {
        let (entity, name, row) = match update {
            Update::Put(row) => (row.entity(), row.name().into_owned(), Some(row)),
            Update::Gone { entity, name } => (entity, name, None),
        };
        if origin != Origin::Postgres && !origin.beats(self.get(&entity, &name).map(R::stamp)) {
            return false;
        }
        self.replace(step, &entity, &name, row);
        true
    }

    fn write(&mut self, step: &mut Step, mut row: R, stamp: Stamp) {
        row.set_stamp(stamp);
        let (entity, name) = (row.entity(), row.name().into_owned());
        step.effect(Effect::Store(Write::put(R::TABLE, entity.row_id(&name), &row, stamp)));
        self.replace(step, &entity, &name, Some(row));
    }

    fn erase(&mut self, step: &mut Step, row: &R, stamp: Stamp) {
        step.effect(Effect::Store(Write::delete(R::TABLE, row.id(), stamp)));
        self.replace(step, &row.entity(), &row.name(), None);
    }

    fn replace(&mut self, step: &mut Step, entity: &Entity, name: &str, row: Option<R>) {
        let change = row.as_ref().map(R::change);
        let old = self.set(entity, name, row);
        if old.is_none() || old.as_ref() != self.get(entity, name) {
            old.iter().map(R::change).chain(change).for_each(|change| step.report(change));
        }
    }
}

/// Why a record goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removal {
    /// A client or an operator asked for it.
    Asked,
    /// This node has found that it no longer holds.
    Lapsed,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{Filed, GroupState, Version};

    fn state(in_emergency: bool) -> GroupState {
        let (group, written_at) = ("yard".parse().unwrap(), Version::default());
        GroupState {
            group,
            service: Service::Mcptt,
            in_emergency,
            in_peril: None,
            communication_until: None,
            written_at,
        }
    }

    fn stamps_written(step: &mut Step) -> Vec<Stamp> {
        let stamp = |effect| if let Effect::Store(write) = effect { Some(write.at) } else { None };
        step.take_effects().into_iter().filter_map(stamp).collect()
    }

    #[test]
    fn a_request_is_stamped_now_and_an_expiry_beats_only_what_it_saw() {
        let (mut table, step) = (Table::default(), &mut Step::for_test());
        table.put(step, state(true));
        step.pass(10);
        table.put(step, state(true));
        table.affirm(step, state(true));
        step.pass(10);
        table.expire_where(step, &state(true).entity(), |_, _| true);
        let [first, affirmed, expired] = stamps_written(step)[..] else { panic!("three writes were due") };
        assert_eq!((affirmed.since(first).as_secs(), expired), (10, affirmed.next()));
    }

    #[test]
    fn another_nodes_row_counts_only_if_it_is_newer_and_one_from_postgres_always() {
        let (mut table, step) = (Table::default(), &mut Step::for_test());
        let earlier = step.stamp();
        table.put(step, state(true));
        assert!(!table.apply(step, Update::Put(state(false)), Origin::Peer(earlier)));
        assert!(table.apply(step, Update::Put(state(false)), Origin::Postgres));
        assert_eq!(table.of(&state(false).entity()), [state(false)]);
    }
}
