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
};

const DEADLINE: Duration = Duration::from_secs(20);
const MAX_ROWS_PER_STATEMENT: usize = 20_000;

const BATCH: &str = "SELECT b.* FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::float8[], $6::float8[], $7::real[],
        $8::real[], $9::real[], $10::timestamptz[], $11::timestamptz[])
    AS b (id, \"user\", service, address, latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at)";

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

async fn write(session: &mut Session, positions: &[Position], retention: Retention) -> Result<()> {
    fn column<'p, T: ToSql + Sync + 'p>(
        positions: &'p [Position],
        value: impl Fn(&'p Position) -> T,
    ) -> Box<dyn ToSql + Sync + 'p> {
        Box::new(positions.iter().map(value).collect::<Vec<T>>())
    }
    let columns = [
        column(positions, |position| {
            [&position.user, position.service.names().name, &position.address.key()].join("/")
        }),
        column(positions, |position| &*position.user),
        column(positions, |position| position.service.names().name),
        column(positions, |position| position.address.as_str()),
        column(positions, |position| position.fix.latitude),
        column(positions, |position| position.fix.longitude),
        column(positions, |position| position.fix.accuracy_m),
        column(positions, |position| position.fix.speed_kmh),
        column(positions, |position| position.fix.heading_deg),
        column(positions, |position| position.fix.time),
        column(positions, |position| position.received),
    ];
    // A user may have been deleted meanwhile, and their positions must stay erased.
    let known = format!("{BATCH} WHERE EXISTS (SELECT FROM users WHERE users.id = b.\"user\" COLLATE \"C\")");
    let latest = format!(
        "INSERT INTO positions AS p {known} ON CONFLICT (id) DO UPDATE SET latitude = excluded.latitude, longitude = excluded.longitude,
            accuracy_m = excluded.accuracy_m, speed_kmh = excluded.speed_kmh, heading_deg = excluded.heading_deg, time = excluded.time,
            received_at = excluded.received_at
        WHERE p.received_at < excluded.received_at"
    );
    let sql = if retention.position_hours > 0 {
        format!("WITH latest AS ({latest}) INSERT INTO position_history {known}")
    } else {
        latest
    };
    let statement = session.prepared(&sql).await?;
    session.client.execute(&statement, &columns.each_ref().map(|column| &**column as _)).await?;
    Ok(())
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
