//! Positions: written behind, and read at start-up and on take-over.
//!
//! A client's first position makes its row. Later ones are appended to the batches, which costs a tenth as much. Only
//! one that is still the client's last when its batch is folded goes into the row.

mod batches;
mod rows;

use std::time::Duration;

use anyhow::Result;
use crossbeam_channel::Receiver;
use mcx_model::positions::Stored;
use mcx_procedures::{Change, Position};
use mcx_wire::location::Fix;

pub use self::batches::fold;
use super::connection::{Database, Outage, Purpose, RETRY, Session, within};

const DEADLINE: Duration = Duration::from_secs(20);
const MAX_PER_STATEMENT: usize = 20_000;
const MIN_PER_STATEMENT: usize = 500;

pub async fn run(database: &Database, keeps_history: bool, unsaved: &Receiver<Vec<Position>>) {
    let (mut session, mut outage, mut most) = (None, Outage::default(), MAX_PER_STATEMENT);
    for batch in unsaved {
        let mut rest = &batch[..];
        while !rest.is_empty() {
            let (positions, later) = rest.split_at(most.min(rest.len()));
            let writing = async {
                write(database.session(Purpose::Positions, &mut session).await?, positions, keeps_history)
                    .await
            };
            let result = within(DEADLINE, writing).await;
            outage.note("write positions", &result);
            if result.is_ok() {
                (rest, most) = (later, (most + MIN_PER_STATEMENT).min(MAX_PER_STATEMENT));
                continue;
            }
            // The link may be too slow for so many.
            most = (positions.len() / 4).max(MIN_PER_STATEMENT);
            database.give_up(&mut session).await;
            tokio::time::sleep(RETRY).await;
        }
    }
}

async fn write(session: &mut Session, positions: &[Position], keeps_history: bool) -> Result<()> {
    let (mut for_rows, later): (Vec<_>, Vec<_>) = positions.iter().partition(|position| position.is_first);
    if !later.is_empty() && !batches::append(session, &later).await? {
        for_rows.extend(later);
    }
    rows::put(session, for_rows).await?;
    if keeps_history {
        rows::add_to_history(session, positions).await?;
    }
    Ok(())
}

/// The positions of all clients, or of those whose node is not among the `living`.
pub async fn read(session: &Session, living: Option<&[&str]>, add: &mut impl FnMut(Change)) -> Result<()> {
    // In this order nothing is missed that is folded meanwhile.
    let (newest, now) = batches::read(session).await?;
    let sql = "SELECT \"user\"::text, service, address, latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at, key
        FROM positions WHERE $1::text[] IS NULL OR id IN (SELECT id FROM clients WHERE node <> ALL($1))";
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
        let Stored { fix, received } = newest.or_row(row.get(10), Stored { fix, received: row.get(9) }, now);
        add(Change::position(Position { user, service, address, fix, received, is_first: false }));
    };
    session.each_row(sql, &[&living], take).await
}
