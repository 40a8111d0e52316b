//! Resources in Postgres, any number at a time.

use std::collections::{BTreeMap, BTreeSet};

use axum::http::StatusCode;
use mcx_model::{Id, Invalid};
use sea_orm::{
    ConnectionTrait, DatabaseTransaction, EntityTrait, IdenStatic, IntoActiveModel, Iterable, QueryFilter,
    sea_query::{Expr, OnConflict},
};
use serde_json::{Value, json};

use super::resource::{Fault, Reference, Resource, Roster};
use crate::{
    database::{row, rows, sql},
    error::{Problem, Result},
    event_log,
};

/// Rows per INSERT, within Postgres's limit on parameters.
const CHUNK: usize = 1000;

pub type Items<R> = BTreeMap<Id, R>;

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
    if let Some(Roster { field, table }) = R::ROSTER {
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
    let mut references = Vec::new();
    for (owner, item) in items {
        references.extend(item.references().into_iter().map(|reference| (owner, reference)));
    }
    check_references(transaction, &references).await?;
    check_unique(transaction, items).await?;
    let Some(Roster { field, table }) = R::ROSTER else { return Ok(()) };
    let listed = || references.iter().filter(|(_, reference)| reference.field == field);
    let owners = array(listed().map(|(owner, _)| *owner));
    let users = array(listed().map(|(_, reference)| reference.id));
    // Rows that stay are not touched, so that the nodes look at the real changes only.
    let query = format!(
            "WITH wanted AS (SELECT * FROM unnest($1, $2) w (owner, \"user\")),
                gone AS (DELETE FROM {table} t WHERE owner = ANY($3) AND NOT EXISTS (SELECT FROM wanted w WHERE w.owner = t.owner AND w.\"user\" = t.\"user\"))
             INSERT INTO {table} (owner, \"user\") SELECT * FROM wanted ON CONFLICT (id) DO NOTHING"
        );
    transaction.execute_raw(sql(query, [owners, users, array(items.keys())])).await?;
    Ok(())
}

/// Those of an [`array`] of ids that `table` does not have.
pub async fn missing(
    transaction: &DatabaseTransaction,
    table: &str,
    ids: sea_orm::Value,
) -> Result<BTreeSet<Id>> {
    let query = format!(
        "SELECT to_json(k) FROM unnest($1) k WHERE NOT EXISTS (SELECT FROM {table} WHERE id = k COLLATE \"C\")"
    );
    Ok(rows(transaction, sql(query, [ids])).await?.into_iter().collect())
}

/// Each reference comes with the id of the resource that makes it.
async fn check_references(
    transaction: &DatabaseTransaction,
    references: &[(&Id, Reference<'_>)],
) -> Result<(), Fault> {
    for table in references.iter().map(|(_, reference)| reference.table).collect::<BTreeSet<_>>() {
        let into_table = || references.iter().filter(|(_, reference)| reference.table == table);
        let missing =
            missing(transaction, table, array(into_table().map(|(_, reference)| reference.id))).await?;
        if let Some((owner, reference)) = into_table().find(|(_, reference)| missing.contains(reference.id)) {
            let why = format!("{} is not among the {}", reference.id, table.replace('_', " "));
            return Err(Fault::of(owner, Invalid::new(reference.field, why)));
        }
    }
    Ok(())
}

async fn check_unique<R: Resource>(transaction: &DatabaseTransaction, items: &Items<R>) -> Result<(), Fault> {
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

/// Commits, with an event that says what changed.
pub async fn commit(transaction: DatabaseTransaction, change: Value) -> Result<()> {
    event_log::commit_with(transaction, "configuration.changed", change).await
}
