//! Connections to Postgres, with deadlines for a server that has frozen.
//!
//! A node has one connection for each [`Purpose`]. When it gives one up, the server's process may live on,
//! waiting for a lock or a standby. So its query is cancelled, and its successor makes sure that it has gone.

use std::{collections::HashMap, future::poll_fn, time::Duration};

use anyhow::{Result, anyhow, bail, ensure};
use futures_util::{FutureExt, TryStreamExt};
use mcx_postgres::{Options, Server, Use};
use tokio_postgres::{
    AsyncMessage, Client, Config, Row, Statement, ToStatement,
    config::{ChannelBinding, SslMode, SslNegotiation, TargetSessionAttrs},
    error::SqlState,
    types::ToSql,
};
use tokio_postgres_rustls::MakeRustlsConnect;

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
const CANCEL_DEADLINE: Duration = Duration::from_secs(1);
/// Between attempts to reach Postgres.
pub const RETRY: Duration = Duration::from_millis(250);
/// How long a result may keep its next row back. The whole of it may take any time.
const ROW_DEADLINE: Duration = Duration::from_secs(120);
/// How often, and at what interval, a new connection looks whether its predecessor has gone.
const EVICTION_LOOKS: usize = 20;
const EVICTION_PAUSE: Duration = Duration::from_millis(25);

/// A node that freezes inside a transaction must not keep its locks from the others. The rest overrides
/// server defaults under which a commit would not be durable, an alias's limit would be checked against
/// an old snapshot, a load would be cut short or a position rounded.
const SETUP: &str = "SELECT set_config(name, value, false) FROM (VALUES ('mcx.node', $1), ('TimeZone', 'UTC'), ('jit', 'off'),
        ('idle_in_transaction_session_timeout', '3s'),
        ('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on')),
        ('default_transaction_isolation', 'read committed'), ('statement_timeout', '0'), ('extra_float_digits', '1')
    ) AS settings (name, value)";

/// Takes the lock that stands for one purpose of one run. If another process has it, that one is told to end.
const TAKE_PLACE: &str = "SELECT pg_try_advisory_lock(hashtext($1), hashtext($2)) OR (
        SELECT count(pg_terminate_backend(pid)) < 0 FROM pg_locks
        WHERE locktype = 'advisory' AND granted AND objsubid = 2 AND classid = hashtext($1)::oid AND objid = hashtext($2)::oid
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))";

#[derive(Debug, Clone, Copy)]
pub enum Purpose {
    Writer,
    Feed,
    Positions,
    Heartbeat,
    Upkeep,
    Takeover,
}

pub struct Database {
    servers: Vec<Config>,
    tls: MakeRustlsConnect,
    /// Marks this run's writes in the log of changes. The node's name would not do: a transaction of
    /// the run before may commit after this one has loaded.
    pub origin: String,
}

impl Database {
    /// No error quotes the URL, which may hold a password.
    pub fn new(url: &str, node: &str) -> Result<Self> {
        let options = Options::read(url)?;
        ensure!(options.unsupported.is_empty(), "these options are not supported: {:?}", options.unsupported);
        Ok(Self {
            servers: options.servers.iter().map(|server| config(&options, server, node)).collect(),
            tls: MakeRustlsConnect::new((*options.tls).clone()),
            origin: format!("{node} {:08x}", fastrand::u32(..)),
        })
    }

    /// `notified` gets the payload of each notification, and an empty one when the connection ends.
    pub async fn connect(
        &self,
        purpose: Purpose,
        notified: impl Fn(&str) + Send + 'static,
    ) -> Result<Session> {
        within(CONNECT_DEADLINE, async {
            let session = self.connect_to_primary(notified).await?;
            session.client.execute(SETUP, &[&self.origin]).await?;
            let purpose = format!("{purpose:?}");
            for _ in 0..EVICTION_LOOKS {
                if session.client.query_one(TAKE_PLACE, &[&self.origin, &purpose]).await?.get(0) {
                    return Ok(session);
                }
                tokio::time::sleep(EVICTION_PAUSE).await;
            }
            bail!("the server's process for an earlier connection does not end")
        })
        .await
    }

    async fn connect_to_primary(&self, notified: impl Fn(&str) + Send + 'static) -> Result<Session> {
        // A frozen server accepts and then says nothing. In a fixed order it would be the only one ever tried.
        let mut servers: Vec<&Config> = self.servers.iter().collect();
        fastrand::shuffle(&mut servers);
        let mut failure = anyhow!("no host is named");
        for server in servers {
            let (client, mut connection) = match server.connect(self.tls.clone()).await {
                Ok(connected) => connected,
                Err(error) => {
                    failure = error.into();
                    continue;
                }
            };
            let driver = tokio::spawn(async move {
                while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
                    if let AsyncMessage::Notification(notification) = message {
                        notified(notification.payload());
                    }
                }
                notified("");
            });
            return Ok(Session { client, statements: HashMap::new(), driver });
        }
        Err(failure)
    }

    /// The session in `slot`, connected first if need be.
    pub async fn session<'s>(
        &self,
        purpose: Purpose,
        slot: &'s mut Option<Session>,
    ) -> Result<&'s mut Session> {
        match slot {
            Some(session) => Ok(session),
            None => Ok(slot.insert(self.connect(purpose, |_| {}).await?)),
        }
    }

    /// After a failure: closes the session in `slot`, and cancels what the server may still be doing for it.
    pub async fn give_up(&self, slot: &mut Option<Session>) {
        let Some(session) = slot.take().filter(|session| !session.client.is_closed()) else { return };
        let token = session.client.cancel_token();
        drop(session);
        // If this does not get through, the next connection ends that process.
        let _ = tokio::time::timeout(CANCEL_DEADLINE, token.cancel_query(self.tls.clone())).await;
    }
}

fn config(options: &Options, server: &Server, node: &str) -> Config {
    let mut config = Config::new();
    config
        .host(&server.host)
        .port(server.port)
        .ssl_mode(match options.encryption {
            _ if server.is_unix_socket() => SslMode::Disable,
            Use::Never => SslMode::Disable,
            Use::Preferred => SslMode::Prefer,
            Use::Required => SslMode::Require,
        })
        .channel_binding(match options.channel_binding {
            Use::Never => ChannelBinding::Disable,
            Use::Preferred => ChannelBinding::Prefer,
            Use::Required => ChannelBinding::Require,
        })
        .application_name(format!("mcx {node}"))
        .connect_timeout(Duration::from_secs(1))
        .tcp_user_timeout(Duration::from_secs(10))
        .keepalives_idle(Duration::from_secs(5))
        .target_session_attrs(TargetSessionAttrs::ReadWrite);
    if options.starts_with_tls {
        config.ssl_negotiation(SslNegotiation::Direct);
    }
    if let Some(address) = server.address {
        config.hostaddr(address);
    }
    if let Some(password) = &server.password {
        config.password(password);
    }
    if let Some(user) = &options.user {
        config.user(user);
    }
    if let Some(database) = &options.database {
        config.dbname(database);
    }
    if let Some(arguments) = &options.arguments {
        config.options(arguments);
    }
    config
}

pub struct Session {
    pub client: Client,
    statements: HashMap<String, Statement>,
    driver: tokio::task::JoinHandle<()>,
}

impl Session {
    pub async fn prepared(&mut self, sql: &str) -> Result<Statement> {
        if !self.statements.contains_key(sql) {
            self.statements.insert(sql.to_owned(), self.client.prepare(sql).await?);
        }
        Ok(self.statements[sql].clone())
    }

    /// Hands each row of a query to `take`. It fails only if they stop coming, so a slow link still gets through.
    pub async fn each_row(
        &self,
        query: &(impl ToStatement + ?Sized),
        parameters: &[&(dyn ToSql + Sync)],
        mut take: impl FnMut(Row),
    ) -> Result<()> {
        let asking = async { Ok(self.client.query_raw(query, parameters.iter().copied()).await?) };
        let mut rows = std::pin::pin!(within(ROW_DEADLINE, asking).await?);
        loop {
            // Most rows are there already, and need no timer.
            let next = match rows.try_next().now_or_never() {
                Some(next) => next?,
                None => within(ROW_DEADLINE, async { Ok(rows.try_next().await?) }).await?,
            };
            let Some(row) = next else { return Ok(()) };
            take(row);
        }
    }
}

impl Drop for Session {
    /// Closes the socket even if the server owes an answer.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// The error of [`within`].
#[derive(Debug)]
pub struct TimedOut(Duration);

impl std::fmt::Display for TimedOut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Postgres did not answer within {:?}", self.0)
    }
}

impl std::error::Error for TimedOut {}

pub async fn within<T>(deadline: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(deadline, work).await.map_err(|_| TimedOut(deadline))?
}

/// Runs a store thread's work on a runtime of its own.
pub fn block_on(work: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .expect("a runtime can be built")
        .block_on(work);
}

/// Logs a failure when it starts and when it ends, not each time.
#[derive(Default)]
pub struct Outage(bool);

impl Outage {
    pub fn note<T>(&mut self, what: &str, result: &Result<T>) {
        match (result, std::mem::replace(&mut self.0, result.is_err())) {
            (Err(error), false) if is_schema_old(error) => {
                log::error!("cannot {what}: the schema is missing or old; run mcx-admin migrate: {error:#}")
            }
            (Err(error), false) => log::error!("cannot {what}: {error:#}"),
            (Ok(_), true) => log::warn!("can {what} again"),
            _ => {}
        }
    }
}

fn is_schema_old(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code);
    matches!(
        code,
        Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_COLUMN | &SqlState::UNDEFINED_FUNCTION)
    )
}
