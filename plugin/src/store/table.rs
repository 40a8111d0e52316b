//! The statements that put rows into a table and delete them, and their parameters.
//!
//! Rows go as one array for each column, which costs Postgres a fraction of what JSON does.

use std::{borrow::Cow, collections::BTreeMap};

use anyhow::Result;
use mcx_procedures::Write;
use mcx_wire::Time;
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio_postgres::{Statement, types::ToSql};

use super::connection::Session;

/// A statement's parameters: whether the rows are late, their ids, when each was written, and any other columns.
pub type Parameters<'w> = Vec<Box<dyn ToSql + Sync + 'w>>;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Time,
    Json,
    /// Anything that Postgres can cast from text.
    Text,
}

pub struct Table {
    pub put: Statement,
    pub delete: Statement,
    columns: Vec<(String, Kind)>,
}

#[derive(Deserialize)]
struct Text<'w>(#[serde(borrow)] Cow<'w, str>);

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

impl Table {
    /// Made from the columns that Postgres says the table has. A row of a log is never replaced.
    pub async fn prepare(session: &Session, name: &str, is_log: bool) -> Result<Self> {
        let table = quoted(name);
        let sql = "SELECT attname::text, format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = $1::text::regclass
            AND attnum > 0 AND NOT attisdropped AND attidentity = '' AND attname NOT IN ('id', 'written_at') ORDER BY attnum";
        let (mut columns, mut names) = (Vec::new(), vec!["id".to_owned(), "written_at".to_owned()]);
        let (mut arrays, mut values) =
            ("unnest($2::text[]), unnest($3::timestamptz[])".to_owned(), names.clone());
        for (at, row) in session.client.query(sql, &[&table]).await?.iter().enumerate() {
            let (name, sql_type): (String, &str) = (row.get(0), row.get(1));
            let (kind, array) = match sql_type {
                "timestamp with time zone" => (Kind::Time, "timestamptz"),
                "jsonb" => (Kind::Json, "text"),
                _ => (Kind::Text, "text"),
            };
            arrays += &format!(", unnest(${}::{array}[])", at + 4);
            values.push(format!("{}::{sql_type}", quoted(&name)));
            names.push(quoted(&name));
            columns.push((name, kind));
        }
        let rows = format!("(SELECT {arrays}) AS r ({})", names.join(", "));
        let on_conflict = if is_log {
            // It has no `written_at`.
            names.remove(1);
            values.remove(1);
            "NOTHING".to_owned()
        } else {
            let updates: Vec<_> = names[1..].iter().map(|name| format!("{name} = excluded.{name}")).collect();
            format!("UPDATE SET {} WHERE NOT $1 OR t.written_at <= excluded.written_at", updates.join(", "))
        };
        let put = format!(
            "INSERT INTO {table} AS t ({}) SELECT {} FROM {rows} WHERE $1::boolean IS NOT NULL ON CONFLICT (id) DO {on_conflict}",
            names.join(", "),
            values.join(", ")
        );
        let delete = format!(
            "DELETE FROM {table} t USING unnest($2::text[], $3::timestamptz[]) AS r (id, written_at)
             WHERE t.id = r.id COLLATE \"C\" AND (NOT $1 OR {})",
            if is_log { "true" } else { "t.written_at <= r.written_at" }
        );
        Ok(Self {
            put: session.client.prepare(&put).await?,
            delete: session.client.prepare(&delete).await?,
            columns,
        })
    }

    pub fn to_delete<'w>(writes: &[(&'w Write, Time)], is_late: bool) -> Parameters<'w> {
        let (ids, times): (Vec<&str>, Vec<Time>) = writes.iter().map(|(write, at)| (&*write.id, at)).unzip();
        vec![Box::new(is_late), Box::new(ids), Box::new(times)]
    }

    /// A column that a row leaves out is NULL, and a field that the table lacks is dropped.
    pub fn to_put<'w>(
        &self,
        writes: &[(&'w Write, Time)],
        is_late: bool,
    ) -> serde_json::Result<Parameters<'w>> {
        let mut cells = vec![Vec::with_capacity(writes.len()); self.columns.len()];
        for row in writes.iter().filter_map(|(write, _)| write.row.as_deref()) {
            let fields: BTreeMap<&str, &RawValue> = serde_json::from_str(row.get())?;
            for ((name, _), cells) in self.columns.iter().zip(&mut cells) {
                cells.push(fields.get(&**name).map(|value| value.get()).filter(|&json| json != "null"));
            }
        }
        let mut parameters = Self::to_delete(writes, is_late);
        for ((_, kind), cells) in self.columns.iter().zip(cells) {
            parameters.push(match kind {
                Kind::Json => Box::new(cells),
                Kind::Time => Box::new(decode(cells, serde_json::from_str::<Time>)?),
                Kind::Text => Box::new(decode(cells, |json| match json.starts_with('"') {
                    true => serde_json::from_str(json).map(|Text(text)| text),
                    false => Ok(json.into()),
                })?),
            });
        }
        Ok(parameters)
    }
}

/// The rows of a fan-out are much alike, so a value that repeats is read once.
fn decode<'w, T: Clone>(
    cells: Vec<Option<&'w str>>,
    read: impl Fn(&'w str) -> serde_json::Result<T>,
) -> serde_json::Result<Vec<Option<T>>> {
    let mut last = (None, None);
    let value = |cell: Option<&'w str>| {
        if cell != last.0 {
            last = (cell, cell.map(&read).transpose()?);
        }
        Ok(last.1.clone())
    };
    cells.into_iter().map(value).collect()
}
