//! A table of records in memory, filed by party and indexed by subject.

use std::{borrow::Cow, collections::BTreeSet};

use mcx_model::Id;
use mcx_wire::Service;
use serde::{Serialize, de::DeserializeOwned};

use super::{Party, records::Tables};
use crate::{Map, Server};

/// Where a kind of record is kept.
pub(crate) trait Filed: Sized {
    /// The table in Postgres. The record's fields are its columns.
    const TABLE: &str;
    fn table(tables: &mut Tables) -> &mut Table<Self>;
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

    /// Notes what must be looked at again now that this record has come, changed or gone.
    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
    }

    /// The primary key. An id holds no slash, so the party can be read back from it.
    fn id(&self) -> String {
        let party = self.party();
        [&party.id, party.service.names().name, &self.name()].join("/")
    }
}

#[derive(Debug)]
pub(crate) struct Table<R> {
    rows: [Map<Id, Vec<R>>; 3],
    by_subject: [Map<Box<str>, BTreeSet<Id>>; 3],
}

impl<R> Default for Table<R> {
    fn default() -> Self {
        Self { rows: Default::default(), by_subject: Default::default() }
    }
}

impl<R: Record> Table<R> {
    pub(crate) fn of(&self, party: &Party) -> &[R] {
        self.rows[party.service as usize].get(&party.id).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn get(&self, party: &Party, name: &str) -> Option<&R> {
        self.of(party).iter().find(|row| row.name() == name)
    }

    /// Copies of the party's records that pass `test`, for the caller to change.
    pub(crate) fn select(&self, party: &Party, test: impl Fn(&R) -> bool) -> Vec<R> {
        self.of(party).iter().filter(|row| test(row)).cloned().collect()
    }

    pub(crate) fn parties(&self) -> impl Iterator<Item = Party> {
        Service::ALL
            .into_iter()
            .flat_map(|service| self.rows[service as usize].keys().map(move |id| Party::new(id, service)))
    }

    pub(crate) fn party_count(&self) -> usize {
        self.rows.iter().map(Map::len).sum()
    }

    pub(crate) fn parties_about(
        &self,
        service: Service,
        subject: &str,
    ) -> impl Iterator<Item = Party> + use<'_, R> {
        self.by_subject[service as usize]
            .get(subject)
            .into_iter()
            .flatten()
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
            match index.get_mut(&*subject) {
                Some(ids) => drop(ids.insert(party.id.clone())),
                None => drop(index.insert(subject.into(), [party.id.clone()].into())),
            }
        }
        let rows = parties.entry(party.id.clone()).or_default();
        let old = match (rows.iter().position(|row| row.name() == name), row) {
            (Some(at), Some(row)) => Some(std::mem::replace(&mut rows[at], row)),
            (Some(at), None) => Some(rows.remove(at)),
            (None, row) => {
                // Most parties have one record of a kind, and there may be millions of parties.
                rows.reserve_exact(1);
                rows.extend(row);
                None
            }
        };
        for subject in old.iter().flat_map(R::subjects) {
            if !rows.iter().flat_map(R::subjects).any(|kept| kept == subject)
                && index.get_mut(&*subject).is_some_and(|ids| ids.remove(&party.id) && ids.is_empty())
            {
                index.remove(&*subject);
            }
        }
        if rows.is_empty() {
            parties.remove(&party.id);
        }
        old
    }
}
