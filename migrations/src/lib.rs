//! The database schema. A migration that has been released is never edited: add another.
//!
//! A node replays its journal into the newest schema, so a column that is added to a table which
//! nodes write must allow NULL.
#![forbid(unsafe_code)]

pub mod entities;

use sea_orm_migration::{async_trait::async_trait, prelude::*};

const MIGRATIONS: &[Sql] = &[
    Sql("0001_provisioning", include_str!("sql/0001_provisioning.sql")),
    Sql("0002_state", include_str!("sql/0002_state.sql")),
    Sql("0003_access", include_str!("sql/0003_access.sql")),
    Sql("0004_node_uris", include_str!("sql/0004_node_uris.sql")),
    Sql("0005_following", include_str!("sql/0005_following.sql")),
    Sql("0006_order_and_doubt", include_str!("sql/0006_order_and_doubt.sql")),
    Sql("0007_history_and_webhooks", include_str!("sql/0007_history_and_webhooks.sql")),
    Sql("0008_area_sources", include_str!("sql/0008_area_sources.sql")),
    Sql("0009_track", include_str!("sql/0009_track.sql")),
    Sql("0010_incidents", include_str!("sql/0010_incidents.sql")),
    Sql("0011_handsets", include_str!("sql/0011_handsets.sql")),
    Sql("0012_batches", include_str!("sql/0012_batches.sql")),
];

/// A name and a script. The schema leans on triggers, which the query builder cannot express.
#[derive(Clone, Copy)]
struct Sql(&'static str, &'static str);

impl MigrationName for Sql {
    fn name(&self) -> &str {
        self.0
    }
}

#[async_trait]
impl MigrationTrait for Sql {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        manager.get_connection().execute_unprepared(self.1).await.map(drop)
    }
}

struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        MIGRATIONS.iter().map(|&migration| Box::new(migration) as _).collect()
    }
}

/// Brings the schema up to date. Several processes may do so at once.
pub async fn migrate(database: &sea_orm::DatabaseConnection) -> Result<(), DbErr> {
    let transaction = sea_orm::TransactionTrait::begin(database).await?;
    transaction.execute_unprepared("SELECT pg_advisory_xact_lock(hashtext('mcx migrations'), 0)").await?;
    Migrator::up(&transaction, None).await?;
    transaction.commit().await
}
