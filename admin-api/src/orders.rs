//! How the API acts on live state: it writes an order, a node carries it out, and the answer waits for that.

use std::time::{Duration, Instant};

use axum::http::StatusCode;
use mcx_model::{Id, Order};
use mcx_wire::Service;
use sea_orm::{ConnectionTrait, DatabaseConnection};

use crate::{
    database::{LOCALLY, random, row, sql},
    error::{Problem, Result},
};

/// No node starts on an order after this. It is long enough for the others to notice that a node has died.
const LIFETIME: Duration = Duration::from_secs(8);
/// An order that has waited this long may have fallen to a node that has died.
const OVERDUE: Duration = Duration::from_secs(5);

/// Gives the id of what the order made, if anything.
pub async fn carry_out(database: &DatabaseConnection, order: &Order) -> Result<Option<Id>> {
    let unavailable = |why| Problem::new(StatusCode::SERVICE_UNAVAILABLE, why);
    let (id, started) = (sea_orm::Value::from(hex::encode(random::<12>())), Instant::now());
    let insert = format!(
        "INSERT INTO orders (id, \"order\", expires_at) SELECT $1, $2, now() + $3 * interval '1 second' WHERE EXISTS (SELECT FROM live_nodes) AND {LOCALLY}"
    );
    let values = [id.clone(), serde_json::to_value(order)?.into(), LIFETIME.as_secs_f64().into()];
    if database.execute_raw(sql(insert, values)).await?.rows_affected() == 0 {
        return Err(unavailable("no Kamailio node is running"));
    }
    let mut pause = Duration::from_millis(5);
    while started.elapsed() < LIFETIME + Duration::from_secs(1) {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(500));
        if started.elapsed() >= OVERDUE {
            // Touching the row has the nodes look at it again.
            let touch = format!("UPDATE orders SET id = id WHERE id = $1 AND outcome IS NULL AND {LOCALLY}");
            database.execute_raw(sql(touch, [id.clone()])).await?;
        }
        let look = "SELECT outcome FROM orders WHERE id = $1 AND outcome IS NOT NULL";
        if let Some(outcome) =
            row::<std::result::Result<Option<Id>, String>>(database, sql(look, [id.clone()])).await?
        {
            return outcome.map_err(|why| Problem::new(StatusCode::CONFLICT, why));
        }
    }
    // Should Postgres's clock be set back, the order must not come to life again.
    let withdraw =
        format!("UPDATE orders SET expires_at = 'epoch' WHERE id = $1 AND outcome IS NULL AND {LOCALLY}");
    database.execute_raw(sql(withdraw, [id])).await?;
    Err(unavailable(
        "no node confirmed the action in time; one that cannot write to Postgres may have carried it out all the same",
    ))
}

/// The service of an action that names none.
pub fn default_service() -> Service {
    Service::Mcptt
}
