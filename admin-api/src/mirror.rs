//! A copy of the module's own [`Server`] that only answers questions.

use std::collections::HashMap;

use mcx_procedures::{Server, Settings, TABLES};
use mcx_wire::{Identities, Time};
use sea_orm::ConnectionTrait;

use crate::{
    database::sql,
    error::{Problem, Result},
};

pub struct Mirror {
    pub server: Server,
    /// The version of each row that has been applied, by table and id.
    versions: HashMap<&'static str, HashMap<String, String>>,
}

impl Mirror {
    pub fn new(now: Time) -> Self {
        let psi = |name: &str| format!("sip:{name}@mirror.invalid").parse().expect("it is a URI");
        let identities = Identities::new(psi("pf"), Some(psi("cf")));
        let node = "mirror".parse().expect("it is an id");
        let settings = Settings::new(node, identities);
        Self { server: Server::new(settings, 0, now), versions: HashMap::new() }
    }

    /// It then notes no work for later, which nothing would ever do.
    pub fn without_agenda(self) -> Self {
        Self { server: self.server.loading(), ..self }
    }

    pub fn apply(&mut self, table: &str, id: &str, row: Option<&str>, now: Time) -> Result<()> {
        let source = TABLES
            .iter()
            .find(|source| source.table == table)
            .ok_or_else(|| Problem::internal(format!("no table {table}")))?;
        self.server.apply(
            (source.read)(id, row).map_err(|error| Problem::internal(format!("{table} {id}: {error}")))?,
            now,
        );
        Ok(())
    }

    /// Makes it hold just the rows of `table` that meet `condition`, in which `$1` is `user`. Only rows
    /// that have changed are read, so areas are compiled once.
    pub async fn follow(
        &mut self,
        database: &impl ConnectionTrait,
        table: &'static str,
        condition: &str,
        user: &str,
        now: Time,
    ) -> Result<()> {
        let pairs = async |query: String, value: sea_orm::Value| -> Result<HashMap<String, String>> {
            let rows = database.query_all_raw(sql(query, [value])).await?;
            rows.into_iter().map(|row| Ok((row.try_get_by_index(0)?, row.try_get_by_index(1)?))).collect()
        };
        let present = pairs(
            format!("SELECT id::text, xmin::text FROM {table} WHERE $1 = $1 AND ({condition})"),
            user.into(),
        )
        .await?;
        let known = self.versions.entry(table).or_default();
        let changed: Vec<String> = present
            .iter()
            .filter(|(id, version)| known.get(*id) != Some(version))
            .map(|(id, _)| id.clone())
            .collect();
        let gone: Vec<String> = known.keys().filter(|id| !present.contains_key(*id)).cloned().collect();
        let rows = pairs(
            format!("SELECT id::text, row_to_json(t)::text FROM {table} t WHERE id = ANY($1)"),
            changed.into(),
        )
        .await?;
        self.versions.insert(table, present);
        gone.iter().try_for_each(|id| self.apply(table, id, None, now))?;
        rows.iter().try_for_each(|(id, row)| self.apply(table, id, Some(row), now))?;
        self.server.take_effects();
        Ok(())
    }
}
