//! A table of records in memory, filed by party and indexed by subject.

use std::{borrow::Cow, collections::BTreeSet, hash::BuildHasher};

use foldhash::quality::RandomState;
use hashbrown::{HashTable, hash_table::Entry};
use mcx_model::Id;
use mcx_wire::{Service, Uri};
use serde::{Serialize, de::DeserializeOwned};

use super::{Party, records::Tables};
use crate::{Map, Server};

/// Where a kind of record is kept.
pub(crate) trait Filed: Sized {
    /// The table in Postgres. The record's fields are its columns.
    const TABLE: &str;
    fn table(tables: &mut Tables) -> &mut Table<Self>;
    fn owner(&self) -> &Id;
    fn party(&self) -> Party;
}

/// A durable record of run-time state.
pub(crate) trait Record:
    Filed + Clone + PartialEq + Serialize + DeserializeOwned + Send + 'static
{
    /// Tells it from the party's other records of its kind.
    fn name(&self) -> Cow<'_, str>;

    /// What else it can be looked up by.
    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        std::iter::empty()
    }

    /// The client's address in it, which it can share with the user's profile to save memory.
    fn address(&mut self) -> Option<&mut Uri> {
        None
    }

    /// Notes what must be looked at again now that this record has come, changed or gone.
    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
    }

    fn id(&self) -> String {
        self.party().row_id(&self.name())
    }
}

/// The parties with a record about one subject. Millions of subjects have just one.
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

#[derive(Debug)]
pub(crate) struct Table<R> {
    /// For each service, each party's records; never none.
    rows: [HashTable<Box<[R]>>; 3],
    /// By the subject's hash. One that collides brings up a stranger, who is then looked at for nothing.
    by_subject: [Map<u64, Owners>; 3],
    hasher: RandomState,
}

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self { rows: Default::default(), by_subject: Default::default(), hasher: RandomState::default() }
    }
}

impl<R: Record> Table<R> {
    pub(crate) fn of(&self, party: &Party) -> &[R] {
        let parties = &self.rows[party.service as usize];
        if parties.is_empty() {
            return &[];
        }
        parties
            .find(self.hasher.hash_one(&party.id), |rows| *rows[0].owner() == party.id)
            .map_or(&[], |rows| rows)
    }

    pub(crate) fn get(&self, party: &Party, name: &str) -> Option<&R> {
        self.of(party).iter().find(|row| row.name() == name)
    }

    /// Copies of the party's records that pass `test`, for the caller to change.
    pub(crate) fn select(&self, party: &Party, test: impl Fn(&R) -> bool) -> Vec<R> {
        self.of(party).iter().filter(|row| test(row)).cloned().collect()
    }

    pub(crate) fn parties(&self) -> impl Iterator<Item = Party> {
        self.rows.iter().flatten().map(|rows| rows[0].party())
    }

    pub(crate) fn party_count(&self) -> usize {
        self.rows.iter().map(HashTable::len).sum()
    }

    pub(crate) fn parties_about(
        &self,
        service: Service,
        subject: &str,
    ) -> impl Iterator<Item = Party> + use<'_, R> {
        self.by_subject[service as usize]
            .get(&self.hasher.hash_one(subject))
            .into_iter()
            .flat_map(Owners::iter)
            .map(move |id| Party::new(id, service))
    }

    pub(crate) fn about<'t>(&'t self, service: Service, subject: &'t str) -> impl Iterator<Item = &'t R> {
        let rows = self.parties_about(service, subject).flat_map(|party| self.of(&party));
        rows.filter(move |row| row.subjects().any(|found| found == subject))
    }

    /// Puts or removes the party's record called `name`, and returns the one that was there.
    pub(crate) fn set(&mut self, party: &Party, name: &str, row: Option<R>) -> Option<R> {
        let (parties, index) =
            (&mut self.rows[party.service as usize], &mut self.by_subject[party.service as usize]);
        for subject in row.iter().flat_map(R::subjects) {
            let owners = index.entry(self.hasher.hash_one(&*subject));
            owners
                .and_modify(|owners| owners.add(&party.id))
                .or_insert_with(|| Owners::One(party.id.clone()));
        }
        let hash = |id: &Id| self.hasher.hash_one(id);
        let mut held = match parties.entry(
            hash(&party.id),
            |rows| *rows[0].owner() == party.id,
            |rows| hash(rows[0].owner()),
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
        for subject in old.iter().flat_map(R::subjects) {
            let key = self.hasher.hash_one(&*subject);
            if !rows.iter().flat_map(R::subjects).any(|kept| kept == subject)
                && index.get_mut(&key).is_some_and(|owners| owners.remove(&party.id))
            {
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
