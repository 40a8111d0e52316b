//! The statements that put rows into a table and delete them, and their parameters.
//!
//! Rows go as one array for each column, which costs Postgres a fraction of what JSON does.

use std::{borrow::Cow, fmt};

use anyhow::Result;
use mcx_procedures::Write;
use mcx_wire::{Time, time_text::TimeText};
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;
use tokio_postgres::{Statement, types::ToSql};

use super::connection::Session;

/// A statement's parameters: the rows' ids, their stamps, and any other columns.
pub type Parameters<'w> = Vec<Box<dyn ToSql + Sync + 'w>>;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Time,
    Json,
    /// Anything that Postgres can cast from text.
    Text,
}

pub struct Table {
    /// Counts the rows that it has written.
    pub put: Statement,
    /// Counts the rows that it has not deleted, because they are newer. So it counts none if all goes well.
    pub delete: Statement,
    columns: Vec<(String, Kind)>,
}

#[derive(Deserialize)]
struct Text<'w>(#[serde(borrow)] Cow<'w, str>);

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn delete_statement(name: &str) -> String {
    let (table, name) = (quoted(name), literal(name));
    format!(
        "WITH r (id, written_at) AS (SELECT * FROM unnest($1::text[], $2::timestamptz[])),
            gone AS (DELETE FROM {table} t USING r WHERE t.id = r.id COLLATE \"C\" AND t.written_at <= r.written_at),
            noted AS (INSERT INTO deletions AS d SELECT {name}, * FROM r
                ON CONFLICT (\"table\", id) DO UPDATE SET written_at = greatest(d.written_at, excluded.written_at))
        SELECT FROM {table} t JOIN r ON t.id = r.id COLLATE \"C\" WHERE t.written_at > r.written_at"
    )
}

impl Table {
    /// Made from the columns that Postgres says the table has. A row of a log is never replaced.
    pub async fn prepare(session: &Session, name: &str, is_log: bool) -> Result<Self> {
        let table = quoted(name);
        let sql = "SELECT attname::text, format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = $1::text::regclass
            AND attnum > 0 AND NOT attisdropped AND attidentity = '' AND attname NOT IN ('id', 'written_at') ORDER BY attnum";
        let (mut columns, mut names) = (Vec::new(), vec!["id".to_owned(), "written_at".to_owned()]);
        let (mut arrays, mut values) =
            ("unnest($1::text[]), unnest($2::timestamptz[])".to_owned(), names.clone());
        for (at, row) in session.client.query(sql, &[&table]).await?.iter().enumerate() {
            let (name, sql_type): (String, &str) = (row.get(0), row.get(1));
            let (kind, array) = match sql_type {
                "timestamp with time zone" => (Kind::Time, "timestamptz"),
                "jsonb" => (Kind::Json, "text"),
                _ => (Kind::Text, "text"),
            };
            arrays += &format!(", unnest(${}::{array}[])", at + 3);
            values.push(format!("{}::{sql_type}", quoted(&name)));
            names.push(quoted(&name));
            columns.push((name, kind));
        }
        let rows = format!("(SELECT {arrays}) AS r ({})", names.join(", "));
        let deletion = format!("SELECT true FROM deletions d WHERE d.\"table\" = {}", literal(name));
        let conditions = if is_log {
            // It has no `written_at`.
            names.remove(1);
            values.remove(1);
            "ON CONFLICT (id) DO NOTHING".to_owned()
        } else {
            let updates: Vec<_> = names[1..].iter().map(|name| format!("{name} = excluded.{name}")).collect();
            let is_not_deleted = match name {
                // Nodes never delete these, and write them by the thousand.
                "deliveries" | "alerts" => "true".to_owned(),
                // A row that is there although it was deleted, by two nodes writing at once, can still be changed.
                // With EXISTS, a plan made for an empty table would read all of it once it has grown.
                _ => format!(
                    "(({deletion} AND d.id = r.id COLLATE \"C\" AND d.written_at > r.written_at) IS NULL
                        OR (SELECT true FROM {table} held WHERE held.id = r.id COLLATE \"C\"))"
                ),
            };
            let is_later = "t.written_at <= excluded.written_at";
            let replaces = match name {
                // The end of an alert counts whatever its stamp: the first release stamped by the wall clock.
                "alerts" => format!(
                    "CASE WHEN (t.ended_at IS NULL) = (excluded.ended_at IS NULL) THEN {is_later} ELSE t.ended_at IS NULL END"
                ),
                _ => is_later.to_owned(),
            };
            format!(
                "WHERE {is_not_deleted} ON CONFLICT (id) DO UPDATE SET {} WHERE {replaces}",
                updates.join(", ")
            )
        };
        let put = format!(
            "INSERT INTO {table} AS t ({}) SELECT {} FROM {rows} {conditions}",
            names.join(", "),
            values.join(", ")
        );
        let delete = if is_log {
            "SELECT FROM unnest($1::text[], $2::timestamptz[]) WHERE false".to_owned()
        } else {
            delete_statement(name)
        };
        Ok(Self {
            put: session.client.prepare(&put).await?,
            delete: session.client.prepare(&delete).await?,
            columns,
        })
    }

    pub fn to_delete<'w>(writes: &[&'w Write]) -> Parameters<'w> {
        let (ids, stamps): (Vec<&str>, Vec<Time>) =
            writes.iter().map(|write| (&*write.id, Time::from(write.at))).unzip();
        vec![Box::new(ids), Box::new(stamps)]
    }

    /// A column that a row leaves out is NULL, and a field that the table lacks is dropped.
    pub fn to_put<'w>(&self, writes: &[&'w Write]) -> serde_json::Result<Parameters<'w>> {
        let mut cells = vec![Vec::with_capacity(writes.len()); self.columns.len()];
        for row in writes.iter().filter_map(|write| write.row.as_deref()) {
            serde_json::Deserializer::from_str(row.get())
                .deserialize_map(AddRow { columns: &self.columns, cells: &mut cells })?;
        }
        let mut parameters = Self::to_delete(writes);
        for ((_, kind), cells) in self.columns.iter().zip(cells) {
            parameters.push(match kind {
                Kind::Json => Box::new(cells),
                Kind::Time => {
                    Box::new(decode(cells, |json| serde_json::from_str(json).map(|TimeText(time)| time))?)
                }
                Kind::Text => Box::new(decode(cells, |json| match json.starts_with('"') {
                    true => serde_json::from_str(json).map(|Text(text)| text),
                    false => Ok(json.into()),
                })?),
            });
        }
        Ok(parameters)
    }
}

/// Adds the JSON of each field of a row to the cells of its column.
struct AddRow<'a, 'w> {
    columns: &'a [(String, Kind)],
    cells: &'a mut [Vec<Option<&'w str>>],
}

impl<'w> Visitor<'w> for AddRow<'_, 'w> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a row")
    }

    fn visit_map<M: MapAccess<'w>>(self, mut fields: M) -> Result<(), M::Error> {
        self.cells.iter_mut().for_each(|cells| cells.push(None));
        while let Some((name, value)) = fields.next_entry::<&str, Option<&RawValue>>()? {
            let column = self.columns.iter().position(|(column, _)| column == name);
            if let Some(cell) = column.and_then(|column| self.cells[column].last_mut()) {
                *cell = value.map(RawValue::get);
            }
        }
        Ok(())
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
