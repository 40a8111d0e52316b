//! What all requests share.

use std::{ops::Deref, sync::Arc};

use sea_orm::DatabaseConnection;
use tokio::sync::{Mutex, Semaphore};

use crate::{
    error::{Problem, Result},
    mirror::Mirror,
    oidc::Provider,
    position_batches::PositionBatches,
    railway::Railway,
    rate_limit::RateLimit,
    readiness,
    settings::Settings,
    traffic::Traffic,
};

/// The most event streams that may be open at once.
pub const MAX_STREAMS: usize = 100;

/// The large bodies that are being worked on have this many shares between them. The largest takes them all.
pub const UPLOAD_SHARES: usize = 8;

#[derive(Clone)]
pub struct App(Arc<Shared>);

pub struct Shared {
    pub settings: Settings,
    pub database: DatabaseConnection,
    pub oidc: Option<Provider>,
    pub mirror: Mutex<Mirror>,
    /// Another, which holds the users whom an alert may concern.
    pub audience: Mutex<Mirror>,
    pub readiness: readiness::Cache,
    pub position_batches: PositionBatches,
    pub railway: Railway,
    pub streams: Arc<Semaphore>,
    pub uploads: Arc<Semaphore>,
    /// The same shares again, for the memory that parsing them takes.
    pub parsing: Arc<Semaphore>,
    pub rate_limit: RateLimit,
    pub traffic: Traffic,
}

impl App {
    pub fn new(database: DatabaseConnection, settings: Settings) -> anyhow::Result<Self> {
        Ok(Self(Arc::new(Shared {
            oidc: Provider::start(&settings)?,
            settings,
            database,
            mirror: Mutex::new(Mirror::new(chrono::Utc::now())),
            audience: Mutex::new(Mirror::new(chrono::Utc::now()).without_agenda()),
            readiness: readiness::Cache::default(),
            position_batches: PositionBatches::default(),
            railway: Railway::new(),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            uploads: Arc::new(Semaphore::new(UPLOAD_SHARES)),
            parsing: Arc::new(Semaphore::new(UPLOAD_SHARES)),
            rate_limit: RateLimit::default(),
            traffic: Traffic::default(),
        })))
    }
}

impl Deref for App {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// Runs work that blocks, or takes long, off the threads that serve.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Problem::internal)?
}
