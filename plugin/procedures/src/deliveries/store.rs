//! The deliveries that are not yet history. In an alert storm one client has hundreds, so they are
//! filed by series, and no operation looks at a client's others.

use mcx_model::Id;
use mcx_wire::{Service, Uri};

use crate::{
    Map, Set,
    effect::{Effect, Write},
    records::{Client, Delivery, Entity, Filed, Record, Series, Update},
    step::Step,
    table::Origin,
    time::Stamp,
};

#[derive(Debug, Default)]
pub(super) struct Store {
    /// No list is empty. One is longer than one only until a later alert has taken an earlier one's place.
    rows: Map<(Service, Series), Map<Id, Vec<Delivery>>>,
    series_by_user: Map<Entity, Set<Series>>,
    /// The series of each alert that has deliveries, and how many it has.
    by_alert: Map<Id, (Series, usize)>,
}

impl Store {
    fn of_user(&self, user: &Entity, series: &Series) -> &[Delivery] {
        let users = self.rows.get(&(user.service, series.clone()));
        users.and_then(|users| users.get(&user.id)).map_or(&[], |rows| rows)
    }

    pub(super) fn get<'s>(
        &'s self,
        client: &'s Client,
        series: &Series,
    ) -> impl Iterator<Item = &'s Delivery> + use<'s> {
        self.of_user(&client.user, series).iter().filter(|row| row.address == client.address)
    }

    pub(super) fn in_series(
        &self,
        service: Service,
        series: &Series,
    ) -> impl Iterator<Item = &Delivery> + use<'_> {
        self.rows.get(&(service, series.clone())).into_iter().flat_map(|users| users.values().flatten())
    }

    pub(super) fn of<'s>(&'s self, user: &'s Entity) -> impl Iterator<Item = &'s Delivery> {
        self.series_by_user.get(user).into_iter().flatten().flat_map(|series| self.of_user(user, series))
    }

    pub(super) fn count_series(&self, user: &Entity) -> usize {
        self.series_by_user.get(user).map_or(0, Set::len)
    }

    pub(super) fn users(&self) -> impl Iterator<Item = &Entity> {
        self.series_by_user.keys()
    }

    fn find(&self, user: &Entity, alert: &str, address_key: &str) -> Option<&Delivery> {
        let (series, _) = self.by_alert.get(alert)?;
        self.of_user(user, series).iter().find(|row| *row.alert == *alert && row.address.key() == address_key)
    }

    /// Stores the delivery. One that is history is then forgotten.
    pub(super) fn write(&mut self, step: &mut Step, mut row: Delivery, stamp: Stamp) {
        row.set_stamp(stamp);
        step.effect(Effect::Store(Write::put(Delivery::TABLE, row.id(), &row, stamp)));
        self.set(row);
    }

    /// Takes a row that is stored elsewhere, and says whether it counted.
    pub(super) fn apply(&mut self, step: &mut Step, update: Update<Delivery>, origin: Origin) -> bool {
        let held = match &update {
            Update::Put(row) => self.find(&row.entity(), &row.alert, &row.address.key()),
            Update::Gone { entity, name } => {
                name.split_once(' ').and_then(|(alert, address)| self.find(entity, alert, address))
            }
        };
        if !origin.beats(held.map(Filed::stamp)) {
            return false;
        }
        match (update, held.cloned()) {
            (Update::Put(row), _) => {
                step.report(row.change());
                self.set(row);
            }
            (Update::Gone { .. }, Some(held)) => {
                step.report(held.change());
                self.remove(&held.entity(), held.series(), &held.alert, &held.address);
            }
            (Update::Gone { .. }, None) => {}
        }
        true
    }

    fn set(&mut self, row: Delivery) {
        let (user, series) = (row.entity(), row.series());
        if row.state.is_final() {
            return self.remove(&user, series, &row.alert, &row.address);
        }
        let rows =
            self.rows.entry((row.service, series.clone())).or_default().entry(row.user.clone()).or_default();
        if let Some(held) =
            rows.iter_mut().find(|held| held.alert == row.alert && held.address == row.address)
        {
            *held = row;
            return;
        }
        self.by_alert.entry(row.alert.clone()).or_insert_with(|| (series.clone(), 0)).1 += 1;
        self.series_by_user.entry(user).or_default().insert(series);
        rows.reserve_exact(1);
        rows.push(row);
    }

    fn remove(&mut self, user: &Entity, series: Series, alert: &Id, address: &Uri) {
        let key = (user.service, series);
        let Some(users) = self.rows.get_mut(&key) else { return };
        let Some(rows) = users.get_mut(&user.id) else { return };
        let Some(at) = rows.iter().position(|row| row.alert == *alert && row.address == *address) else {
            return;
        };
        rows.remove(at);
        if rows.is_empty() {
            users.remove(&user.id);
            if self.series_by_user.get_mut(user).is_some_and(|all| all.remove(&key.1) && all.is_empty()) {
                self.series_by_user.remove(user);
            }
        }
        if users.is_empty() {
            self.rows.remove(&key);
        }
        match self.by_alert.get_mut(alert) {
            Some((_, count)) if *count > 1 => *count -= 1,
            _ => drop(self.by_alert.remove(alert)),
        }
    }
}
