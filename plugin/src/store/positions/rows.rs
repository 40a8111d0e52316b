//! The tables `positions` and `position_history`, which have a row for each position.

use anyhow::Result;
use mcx_model::positions::{Key, Stored};
use mcx_procedures::Position;
use tokio_postgres::types::ToSql;

use crate::store::{connection::Session, table::Parameters};

/// A column's name and type.
type Column = (&'static str, &'static str);

const FIX: [Column; 7] = [
    ("latitude", "float8"),
    ("longitude", "float8"),
    ("accuracy_m", "real"),
    ("speed_kmh", "real"),
    ("heading_deg", "real"),
    ("time", "timestamptz"),
    ("received_at", "timestamptz"),
];
const OWNER: [Column; 4] = [("id", "text"), ("\"user\"", "text"), ("service", "text"), ("address", "text")];

/// Makes or replaces the clients' rows.
pub async fn put(session: &mut Session, mut positions: Vec<&Position>) -> Result<()> {
    // All nodes lock rows in this order. A fold does not, and whichever loses a deadlock with it tries again.
    positions.sort_by_cached_key(|position| id(position));
    let conflict =
        format!("ON CONFLICT (id) DO UPDATE SET {} WHERE {}", replace("excluded"), is_older_than("excluded"));
    insert(session, "positions", &conflict, &positions).await
}

pub async fn add_to_history(session: &mut Session, positions: &[Position]) -> Result<()> {
    insert(session, "position_history", "", &Vec::from_iter(positions)).await
}

/// Replaces the positions in the rows that have these keys.
pub async fn update(session: &mut Session, positions: &[(Key, Stored)]) -> Result<()> {
    let sql = format!(
        "UPDATE positions p SET {} FROM {} WHERE p.key = b.key AND {}",
        replace("b"),
        source(&[("key", "bigint")]),
        is_older_than("b")
    );
    let mut parameters = fix_columns(positions, |(_, stored)| *stored);
    parameters.push(column(positions, |(key, _)| *key));
    execute(session, &sql, parameters).await
}

async fn insert(session: &mut Session, table: &str, conflict: &str, positions: &[&Position]) -> Result<()> {
    if positions.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = FIX.iter().chain(&OWNER).map(|(name, _)| *name).collect();
    // A user may have been deleted meanwhile, and their positions must stay erased.
    let sql = format!(
        "INSERT INTO {table} AS p ({}) SELECT * FROM {} WHERE EXISTS (SELECT FROM users WHERE users.id = b.\"user\" COLLATE \"C\") {conflict}",
        names.join(", "),
        source(&OWNER)
    );
    let mut parameters =
        fix_columns(positions, |position| Stored { fix: position.fix, received: position.received });
    parameters.extend([
        column(positions, |position| id(position)),
        column(positions, |position| &*position.user),
        column(positions, |position| position.service.names().name),
        column(positions, |position| position.address.as_str()),
    ]);
    execute(session, &sql, parameters).await
}

fn id(position: &Position) -> String {
    [&position.user, position.service.names().name, &position.address.key()].join("/")
}

fn replace(from: &str) -> String {
    FIX.map(|(name, _)| format!("{name} = {from}.{name}")).join(", ")
}

/// A stored position that lies in the future was dated by a clock that has since been set back.
fn is_older_than(new: &str) -> String {
    format!("(p.received_at < {new}.received_at OR p.received_at > (SELECT now() + interval '5 seconds'))")
}

/// The parameters as the table `b`: the fix, and then these columns. Unnested in FROM, each array would be copied first.
fn source(more: &[Column]) -> String {
    let each: Vec<_> = (1..)
        .zip(FIX.iter().chain(more))
        .map(|(at, (name, kind))| format!("unnest(${at}::{kind}[]) AS {name}"))
        .collect();
    format!("(SELECT {}) b", each.join(", "))
}

fn column<'p, R, T: ToSql + Sync + 'p>(
    rows: &'p [R],
    value: impl Fn(&'p R) -> T,
) -> Box<dyn ToSql + Sync + 'p> {
    Box::new(rows.iter().map(value).collect::<Vec<T>>())
}

fn fix_columns<R>(rows: &[R], stored: fn(&R) -> Stored) -> Parameters<'_> {
    vec![
        column(rows, |row| stored(row).fix.latitude),
        column(rows, |row| stored(row).fix.longitude),
        column(rows, |row| stored(row).fix.accuracy_m),
        column(rows, |row| stored(row).fix.speed_kmh),
        column(rows, |row| stored(row).fix.heading_deg),
        column(rows, |row| stored(row).fix.time),
        column(rows, |row| stored(row).received),
    ]
}

async fn execute(session: &mut Session, sql: &str, parameters: Parameters<'_>) -> Result<()> {
    let statement = session.prepared(sql).await?;
    Ok(session.client.execute_raw(&statement, parameters.iter().map(|column| &**column)).await.map(drop)?)
}
