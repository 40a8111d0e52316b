//! Resources in Postgres, any number at a time.

use std::collections::{BTreeMap, BTreeSet};

use axum::http::StatusCode;
use mcx_model::{Area, Id, Invalid, Line};
use sea_orm::{
    ConnectionTrait, DatabaseTransaction, EntityTrait, IdenStatic, IntoActiveModel, Iterable, QueryFilter,
    sea_query::{Expr, OnConflict},
};
use serde_json::{Value, json};

use super::Resource;
use crate::{
    database::{row, rows, sql},
    error::{Problem, Result},
    events,
};

/// Rows per INSERT, within Postgres's limit on parameters.
const CHUNK: usize = 1000;

pub type Items<R> = BTreeMap<Id, R>;

/// A fault in one of several resources.
pub struct Fault {
    pub id: Option<Id>,
    pub problem: Problem,
}

impl<E: Into<Problem>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self { id: None, problem: error.into() }
    }
}

impl Fault {
    fn of(id: &Id, problem: impl Into<Problem>) -> Self {
        Self { id: Some(id.clone()), problem: problem.into() }
    }

    /// The problem, with the place of the resource in a bulk file.
    pub fn placed(self, table: &str) -> Problem {
        match self.id {
            Some(id) => self.problem.within(&format!("{table}.{id}")),
            None => self.problem,
        }
    }
}

pub fn array<'a>(ids: impl IntoIterator<Item = &'a Id>) -> sea_orm::Value {
    ids.into_iter().map(Id::to_string).collect::<Vec<_>>().into()
}

/// Those with these ids, or all.
pub async fn load<R: Resource>(database: &impl ConnectionTrait, ids: Option<&[Id]>) -> Result<Items<R>> {
    let mut select = R::Entity::find();
    if let Some(ids) = ids {
        select = select.filter(Expr::cust_with_values("id = ANY($1)", [array(ids)]));
    }
    let mut fields = BTreeMap::<Id, Value>::new();
    for model in select.all(database).await? {
        let value = serde_json::to_value(model)?;
        fields.insert(serde_json::from_value(value["id"].clone())?, value);
    }
    if let Some((field, table)) = R::ROSTER {
        let query = format!(
            "SELECT json_build_array(owner, json_agg(\"user\" ORDER BY \"user\")) FROM {table} WHERE owner = ANY($1) GROUP BY owner"
        );
        for (owner, users) in rows::<(Id, Value)>(database, sql(query, [array(fields.keys())])).await? {
            fields.entry(owner).and_modify(|value| value[field] = users);
        }
    }
    fields.into_iter().map(|(id, value)| Ok((id, serde_json::from_value(value)?))).collect()
}

pub async fn load_one<R: Resource>(database: &impl ConnectionTrait, id: &Id) -> Result<Option<R>> {
    Ok(load(database, Some(std::slice::from_ref(id))).await?.remove(id))
}

pub async fn require<R: Resource>(database: &impl ConnectionTrait, id: &Id) -> Result<()> {
    let found = row::<bool>(
        database,
        sql(format!("SELECT to_json(true) FROM {} WHERE id = $1", R::TABLE), [id.to_string().into()]),
    )
    .await?;
    found.map(drop).ok_or_else(|| Problem::not_found(R::NOUN, id))
}

/// The same for an id in a request's `field`, where its absence is the request's fault.
pub async fn require_named<R: Resource>(database: &impl ConnectionTrait, field: &str, id: &Id) -> Result<()> {
    require::<R>(database, id)
        .await
        .map_err(|problem| if problem.status == 404 { Invalid::new(field, problem).into() } else { problem })
}

/// Creates or replaces the rows, but not the rosters. `progress` is told how many more are done.
pub async fn save<R: Resource>(
    transaction: &DatabaseTransaction,
    items: &Items<R>,
    progress: &(impl Fn(usize) + Sync),
) -> Result<()> {
    let (key, columns): (Vec<_>, Vec<_>) =
        <R::Entity as EntityTrait>::Column::iter().partition(|column| column.as_str() == "id");
    let replace = OnConflict::columns(key).update_columns(columns).to_owned();
    for chunk in items.iter().collect::<Vec<_>>().chunks(CHUNK) {
        let models = chunk.iter().map(|&(id, item)| {
            let mut value = serde_json::to_value(item)?;
            value["id"] = json!(id);
            for (field, uri) in item.unique() {
                value[format!("{field}_key")] = json!(uri.map(|uri| uri.key()));
            }
            Ok(serde_json::from_value::<<R::Entity as EntityTrait>::Model>(value)?.into_active_model())
        });
        let models = models.collect::<Result<Vec<R::Row>>>()?;
        R::Entity::insert_many(models)
            .on_conflict(replace.clone())
            .exec_without_returning(transaction)
            .await?;
        progress(chunk.len());
    }
    Ok(())
}

/// Once all rows are saved: checks what they name and that their URIs are theirs alone, and saves the rosters.
pub async fn link<R: Resource>(transaction: &DatabaseTransaction, items: &Items<R>) -> Result<(), Fault> {
    let references: Vec<_> = items
        .iter()
        .flat_map(|(id, item)| item.references().into_iter().map(move |reference| (id, reference)))
        .collect();
    for table in references.iter().map(|(_, (_, table, _))| *table).collect::<BTreeSet<_>>() {
        let named = || references.iter().filter(|(_, (_, found, _))| *found == table);
        let query = format!(
            "SELECT to_json(k) FROM unnest($1) k WHERE NOT EXISTS (SELECT FROM {table} WHERE id = k COLLATE \"C\") LIMIT 1"
        );
        let missing = row::<Id>(transaction, sql(query, [array(named().map(|(_, (.., id))| *id))])).await?;
        if let Some((id, (field, _, missing))) = named().find(|(_, (.., id))| Some(*id) == missing.as_ref()) {
            return Err(Fault::of(
                id,
                Invalid::new(*field, format!("{missing} is not among the {}", table.replace('_', " "))),
            ));
        }
    }
    for (field, _) in items.values().next().map(R::unique).unwrap_or_default() {
        let query = format!(
            "SELECT json_build_array(a.id, b.id) FROM {0} a JOIN {0} b ON a.{field}_key = b.{field}_key AND a.id <> b.id
             WHERE a.id = ANY($1) ORDER BY a.id DESC LIMIT 1",
            R::TABLE
        );
        if let Some((id, other)) = row::<(Id, Id)>(transaction, sql(query, [array(items.keys())])).await? {
            return Err(Fault::of(
                &id,
                Problem::about(StatusCode::CONFLICT, field, format!("{} {other} has the same", R::NOUN)),
            ));
        }
    }
    if let Some((field, table)) = R::ROSTER {
        let pairs = || references.iter().filter(|(_, (found, ..))| *found == field);
        let (owners, users) =
            (array(pairs().map(|(owner, _)| *owner)), array(pairs().map(|(_, (.., user))| *user)));
        // Rows that stay are not touched, so that the nodes look at the real changes only.
        let query = format!(
            "WITH wanted AS (SELECT * FROM unnest($1, $2) w (owner, \"user\")),
                gone AS (DELETE FROM {table} t WHERE owner = ANY($3) AND NOT EXISTS (SELECT FROM wanted w WHERE w.owner = t.owner AND w.\"user\" = t.\"user\"))
             INSERT INTO {table} (owner, \"user\") SELECT * FROM wanted ON CONFLICT (id) DO NOTHING"
        );
        transaction.execute_raw(sql(query, [owners, users, array(items.keys())])).await?;
    }
    Ok(())
}

pub async fn delete<R: Resource>(transaction: &DatabaseTransaction, ids: &[Id]) -> Result<()> {
    if !ids.is_empty() {
        transaction
            .execute_raw(sql(format!("DELETE FROM {} WHERE id = ANY($1)", R::TABLE), [array(ids)]))
            .await?;
    }
    Ok(())
}

/// Refuses the deletion of `ids` if anything still uses one of them.
pub async fn check_unused<R: Resource>(transaction: &DatabaseTransaction, ids: &[Id]) -> Result<()> {
    if ids.is_empty() || R::USES.is_empty() {
        return Ok(());
    }
    let query = format!(
        "SELECT to_json(path) FROM ({}) uses (path) ORDER BY path LIMIT 20",
        R::USES.join(" UNION ALL ")
    );
    let used_by: Vec<String> = rows(transaction, sql(query, [array(ids)])).await?;
    let what = if let [id] = ids {
        format!("{} {id}", R::NOUN)
    } else {
        format!("one of the {} to be deleted", R::TABLE.replace('_', " "))
    };
    match used_by.is_empty() {
        true => Ok(()),
        false => Err(Problem {
            used_by: used_by.clone(),
            ..Problem::new(StatusCode::CONFLICT, format!("{what} is used by {}", used_by.join(", ")))
        }),
    }
}

/// Erases the positions of deleted users that are not in tables with a foreign key to them.
pub async fn erase_positions(transaction: &DatabaseTransaction, users: &[Id]) -> Result<()> {
    // Ids start with the user's, and "0" is the character after the slash.
    let own =
        |table| format!("DELETE FROM {table} t USING unnest($1) k WHERE t.id > k || '/' AND t.id < k || '0'");
    for statement in [
        own("clients"),
        own("anchors"),
        "UPDATE alerts SET location = NULL WHERE originator = ANY($1) AND location IS NOT NULL".into(),
    ] {
        transaction.execute_raw(sql(statement, [array(users)])).await?;
    }
    Ok(())
}

/// Cuts from its line each stretch that is new, or whose line is among `changed_lines`. The nodes see
/// only the resulting geometry.
pub async fn cut_stretches(transaction: &DatabaseTransaction, changed_lines: &[Id]) -> Result<(), Fault> {
    let query = "SELECT to_json(id) FROM areas WHERE stretch IS NOT NULL AND (geometry IS NULL OR stretch->>'line' = ANY($1))";
    let ids: Vec<Id> = rows(transaction, sql(query, [array(changed_lines)])).await?;
    if ids.is_empty() {
        return Ok(());
    }
    let mut areas: Items<Area> = load(transaction, Some(&ids)).await?;
    let named: Vec<Id> =
        areas.values().filter_map(|area| Some(area.stretch.as_ref()?.line.clone())).collect();
    let lines: Items<Line> = load(transaction, Some(&named)).await?;
    for (id, area) in &mut areas {
        if let Some((stretch, line)) =
            area.stretch.as_ref().and_then(|stretch| Some((stretch, lines.get(&stretch.line)?)))
        {
            area.geometry = Some(line.cut(stretch).map_err(|invalid| Fault::of(id, invalid))?);
            area.fence().map_err(|invalid| Fault::of(id, invalid))?;
        }
    }
    Ok(save(transaction, &areas, &|_| {}).await?)
}

/// Commits, with an event that says what changed.
pub async fn commit(transaction: DatabaseTransaction, change: Value) -> Result<()> {
    events::append(&transaction, "configuration.changed", change).await?;
    Ok(transaction.commit().await?)
}
