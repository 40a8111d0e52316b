//! The network of lines as the nodes have it, to say on which line and at which kilometre something is.

use mcx_rail::Network;
use sea_orm::ConnectionTrait;
use tokio::sync::{RwLock, RwLockReadGuard};

use crate::{
    database::{row, sql},
    error::Result,
    mirror::Mirror,
};

pub struct Railway(RwLock<Held>);

struct Held {
    mirror: Mirror,
    /// It changes whenever a line does.
    version: Option<String>,
}

impl Railway {
    pub fn new() -> Self {
        Self(RwLock::new(Held { mirror: Mirror::new(chrono::Utc::now()), version: None }))
    }

    /// It is up to date with what `database` sees. Only the lines that have changed are read.
    pub async fn network(&self, database: &impl ConnectionTrait) -> Result<RwLockReadGuard<'_, Network>> {
        let query = "SELECT to_json(concat_ws(' ', count(*), sum(hashtext(id || ' ' || xmin)))) FROM lines";
        let version = row(database, sql(query, [])).await?;
        if self.0.read().await.version != version {
            let mut held = self.0.write().await;
            held.mirror.follow(database, "lines", "true", "", chrono::Utc::now()).await?;
            held.version = version;
        }
        Ok(RwLockReadGuard::map(self.0.read().await, |held| held.mirror.server.network()))
    }
}
