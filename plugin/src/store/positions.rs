//! Positions: written behind in batches, and read at start-up and on take-over.

use std::{pin::pin, time::Duration};

use anyhow::Result;
use crossbeam_channel::Receiver;
use futures_util::TryStreamExt;
use mcx_procedures::{Change, Position};
use mcx_wire::location::Fix;
use tokio_postgres::types::ToSql;

use super::{
    Retention,
    connection::{Database, Outage, RETRY, Session, within},
    table::Parameters,
};

const DEADLINE: Duration = Duration::from_secs(20);
const MAX_ROWS_PER_STATEMENT: usize = 20_000;

const FIXES: &str =
    "$2::float8[], $3::float8[], $4::real[], $5::real[], $6::real[], $7::timestamptz[], $8::timestamptz[]";
const FIX: &str = "latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at";

pub async fn run(database: &Database, retention: Retention, batches: &Receiver<Vec<Position>>) {
    let (mut session, mut outage) = (None, Outage::default());
    for batch in batches {
        for positions in batch.chunks(MAX_ROWS_PER_STATEMENT) {
            loop {
                let result = within(DEADLINE, async {
                    write(database.session(&mut session).await?, positions, retention).await
                })
                .await;
                outage.note("write positions", &result);
                if result.is_ok() {
                    break;
                }
                session = None;
                tokio::time::sleep(RETRY).await;
            }
        }
    }
}

/// Most positions replace one that is there, and an update costs half of what an upsert does.
async fn write(session: &mut Session, positions: &[Position], retention: Retention) -> Result<()> {
    let id = |position: &Position| {
        [&position.user, position.service.names().name, &position.address.key()].join("/")
    };
    // In the order of the index, which also keeps two nodes from a deadlock.
    let mut rows: Vec<(String, &Position)> =
        positions.iter().map(|position| (id(position), position)).collect();
    rows.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    let replace = |from: &str| {
        let values = FIX.replace(", ", &format!(", {from}."));
        format!("SET ({FIX}) = ({from}.{values})")
    };
    let update = format!(
        "WITH b AS (SELECT * FROM unnest($1::text[], {FIXES}) WITH ORDINALITY AS b (id, {FIX}, number)),
         done AS (UPDATE positions p {} FROM b WHERE p.id = b.id COLLATE \"C\" AND p.received_at < b.received_at RETURNING number)
         SELECT ARRAY(SELECT number FROM done)",
        replace("b")
    );
    let statement = session.prepared(&update).await?;
    let done: Vec<i64> =
        session.client.query_one(&statement, &borrowed(&columns(&rows, false))).await?.get(0);

    // A user may have been deleted meanwhile, and their positions must stay erased.
    let insert = |table: &str| {
        format!(
            "INSERT INTO {table} AS p (id, {FIX}, \"user\", service, address)
             SELECT b.* FROM unnest($1::text[], {FIXES}, $9::text[], $10::text[], $11::text[]) AS b (id, {FIX}, \"user\", service, address)
             WHERE EXISTS (SELECT FROM users WHERE users.id = b.\"user\" COLLATE \"C\")"
        )
    };
    let mut inserts = Vec::new();
    if done.len() < rows.len() {
        let done: foldhash::HashSet<i64> = done.into_iter().collect();
        let new =
            rows.iter().zip(1..).filter(|(_, number)| !done.contains(number)).map(|(row, _)| row.clone());
        let conflict = format!(
            "ON CONFLICT (id) DO UPDATE {} WHERE p.received_at < excluded.received_at",
            replace("excluded")
        );
        inserts.push((format!("{} {conflict}", insert("positions")), new.collect()));
    }
    inserts.extend((retention.position_hours > 0).then(|| (insert("position_history"), rows)));
    for (sql, rows) in inserts {
        let statement = session.prepared(&sql).await?;
        session.client.execute(&statement, &borrowed(&columns(&rows, true))).await?;
    }
    Ok(())
}

fn borrowed<'p>(parameters: &'p Parameters<'_>) -> Vec<&'p (dyn ToSql + Sync)> {
    parameters.iter().map(|parameter| &**parameter).collect()
}

/// The ids, the columns of [`FIX`], and those of the client if wanted.
fn columns<'p>(rows: &'p [(String, &Position)], with_client: bool) -> Parameters<'p> {
    fn column<'p, T: ToSql + Sync + 'p>(
        rows: &'p [(String, &Position)],
        value: impl Fn(&'p Position) -> T,
    ) -> Box<dyn ToSql + Sync + 'p> {
        Box::new(rows.iter().map(|(_, position)| value(position)).collect::<Vec<T>>())
    }
    let mut columns: Parameters<'p> = vec![
        Box::new(rows.iter().map(|(id, _)| id).collect::<Vec<_>>()),
        column(rows, |position| position.fix.latitude),
        column(rows, |position| position.fix.longitude),
        column(rows, |position| position.fix.accuracy_m),
        column(rows, |position| position.fix.speed_kmh),
        column(rows, |position| position.fix.heading_deg),
        column(rows, |position| position.fix.time),
        column(rows, |position| position.received),
    ];
    if with_client {
        columns.push(column(rows, |position| &*position.user));
        columns.push(column(rows, |position| position.service.names().name));
        columns.push(column(rows, |position| position.address.as_str()));
    }
    columns
}

/// The positions of all clients, or of those whose node is not among the `living`.
pub async fn read(session: &Session, living: Option<&[&str]>, add: &mut impl FnMut(Change)) -> Result<()> {
    let sql = "SELECT \"user\"::text, service, address, latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at FROM positions
        WHERE $1::text[] IS NULL OR id IN (SELECT id FROM clients WHERE node <> ALL($1))";
    let mut rows = pin!(session.client.query_raw(sql, [living]).await?);
    while let Some(row) = rows.try_next().await? {
        let text = |column| row.get::<_, &str>(column);
        let (Ok(user), Ok(service), Ok(address)) = (text(0).parse(), text(1).parse(), text(2).parse()) else {
            continue;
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
        add(Change::position(Position { user, service, address, fix, received: row.get(9) }));
    }
    Ok(())
}
