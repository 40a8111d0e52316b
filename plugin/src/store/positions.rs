//! Positions: written behind in batches, and read at start-up and on take-over.

use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::Receiver;
use mcx_procedures::{Change, Position};
use mcx_wire::location::Fix;
use tokio_postgres::types::ToSql;

use super::{
    Retention,
    connection::{Database, Outage, Purpose, RETRY, Session, within},
    table::Parameters,
};

const DEADLINE: Duration = Duration::from_secs(20);
const MAX_ROWS_PER_STATEMENT: usize = 20_000;
const MIN_ROWS_PER_STATEMENT: usize = 500;

/// The columns of a position; all but the first eight say whose it is.
const COLUMNS: [(&str, &str); 11] = [
    ("id", "text"),
    ("latitude", "float8"),
    ("longitude", "float8"),
    ("accuracy_m", "real"),
    ("speed_kmh", "real"),
    ("heading_deg", "real"),
    ("time", "timestamptz"),
    ("received_at", "timestamptz"),
    ("\"user\"", "text"),
    ("service", "text"),
    ("address", "text"),
];
const FIX_COLUMNS: usize = 8;

type Row<'p> = (String, &'p Position);

pub async fn run(database: &Database, retention: Retention, batches: &Receiver<Vec<Position>>) {
    let (mut session, mut outage, mut most) = (None, Outage::default(), MAX_ROWS_PER_STATEMENT);
    for batch in batches {
        let mut rest = &batch[..];
        while !rest.is_empty() {
            let (positions, later) = rest.split_at(most.min(rest.len()));
            let writing = async {
                write(database.session(Purpose::Positions, &mut session).await?, positions, retention).await
            };
            let result = within(DEADLINE, writing).await;
            outage.note("write positions", &result);
            if result.is_ok() {
                (rest, most) = (later, (most + MIN_ROWS_PER_STATEMENT).min(MAX_ROWS_PER_STATEMENT));
                continue;
            }
            // The link may be too slow for so many.
            most = (positions.len() / 4).max(MIN_ROWS_PER_STATEMENT);
            database.give_up(&mut session).await;
            tokio::time::sleep(RETRY).await;
        }
    }
}

/// Most positions replace one that is there, and an update costs less than an upsert.
async fn write(session: &mut Session, positions: &[Position], retention: Retention) -> Result<()> {
    let id = |position: &Position| {
        [&position.user, position.service.names().name, &position.address.key()].join("/")
    };
    // In the order of the index, the first ones last.
    let mut rows: Vec<Row> = positions.iter().map(|position| (id(position), position)).collect();
    rows.sort_unstable_by(|a, b| (a.1.is_first, &a.0).cmp(&(b.1.is_first, &b.0)));
    let (known, first) = rows.split_at(rows.partition_point(|(_, position)| !position.is_first));

    let replace = |from: &str| {
        let each: Vec<_> =
            COLUMNS[1..FIX_COLUMNS].iter().map(|(name, _)| format!("{name} = {from}.{name}")).collect();
        each.join(", ")
    };
    let update = format!(
        "UPDATE positions p SET {} FROM {} WHERE p.id = b.id COLLATE \"C\" AND {}",
        replace("b"),
        source(FIX_COLUMNS),
        is_older_than("b")
    );
    let is_done = execute(session, &update, known, FIX_COLUMNS).await? == known.len() as u64;
    // A user may have been deleted meanwhile, and their positions must stay erased.
    let insert = |table: &str| {
        let (names, source) = (COLUMNS.map(|(name, _)| name).join(", "), source(COLUMNS.len()));
        format!(
            "INSERT INTO {table} AS p ({names}) SELECT * FROM {source} WHERE EXISTS (SELECT FROM users WHERE users.id = b.\"user\" COLLATE \"C\")"
        )
    };
    let upsert = format!(
        "{} ON CONFLICT (id) DO UPDATE SET {} WHERE {}",
        insert("positions"),
        replace("excluded"),
        is_older_than("excluded")
    );
    execute(session, &upsert, if is_done { first } else { &rows }, COLUMNS.len()).await?;
    if retention.position_hours > 0 {
        execute(session, &insert("position_history"), &rows, COLUMNS.len()).await?;
    }
    Ok(())
}

/// A stored position that lies in the future was dated by a clock that has since been set back.
fn is_older_than(new: &str) -> String {
    format!("(p.received_at < {new}.received_at OR p.received_at > (SELECT now() + interval '5 seconds'))")
}

/// The first `count` columns, as the table `b`. Unnested in FROM, each array would be copied first.
fn source(count: usize) -> String {
    let each: Vec<_> = (1..)
        .zip(&COLUMNS[..count])
        .map(|(at, (name, kind))| format!("unnest(${at}::{kind}[]) AS {name}"))
        .collect();
    format!("(SELECT {}) b", each.join(", "))
}

async fn execute(session: &mut Session, sql: &str, rows: &[Row<'_>], count: usize) -> Result<u64> {
    fn column<'p, T: ToSql + Sync + 'p>(
        rows: &'p [Row<'_>],
        value: impl Fn(&'p Position) -> T,
    ) -> Box<dyn ToSql + Sync + 'p> {
        Box::new(rows.iter().map(|(_, position)| value(position)).collect::<Vec<T>>())
    }
    if rows.is_empty() {
        return Ok(0);
    }
    let mut columns: Parameters<'_> = vec![
        Box::new(rows.iter().map(|(id, _)| id).collect::<Vec<_>>()),
        column(rows, |position| position.fix.latitude),
        column(rows, |position| position.fix.longitude),
        column(rows, |position| position.fix.accuracy_m),
        column(rows, |position| position.fix.speed_kmh),
        column(rows, |position| position.fix.heading_deg),
        column(rows, |position| position.fix.time),
        column(rows, |position| position.received),
    ];
    if count > FIX_COLUMNS {
        columns.push(column(rows, |position| &*position.user));
        columns.push(column(rows, |position| position.service.names().name));
        columns.push(column(rows, |position| position.address.as_str()));
    }
    let statement = session.prepared(sql).await?;
    Ok(session.client.execute_raw(&statement, columns.iter().map(|column| &**column)).await?)
}

/// The positions of all clients, or of those whose node is not among the `living`.
pub async fn read(session: &Session, living: Option<&[&str]>, add: &mut impl FnMut(Change)) -> Result<()> {
    let sql = "SELECT \"user\"::text, service, address, latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at FROM positions
        WHERE $1::text[] IS NULL OR id IN (SELECT id FROM clients WHERE node <> ALL($1))";
    let take = |row: tokio_postgres::Row| {
        let text = |column| row.get::<_, &str>(column);
        let (Ok(user), Ok(service), Ok(address)) = (text(0).parse(), text(1).parse(), text(2).parse()) else {
            return;
        };
        let fix = Fix {
            latitude: row.get(3),
            longitude: row.get(4),
            altitude_m: None,
            accuracy_m: row.get(5),
            speed_kmh: row.get(6),
            heading_deg: row.get(7),
            time: row.get(8),
        };
        add(Change::position(Position {
            user,
            service,
            address,
            fix,
            received: row.get(9),
            is_first: false,
        }));
    };
    session.each_row(sql, &[&living], take).await
}
