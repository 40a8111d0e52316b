//! Connections to Postgres: the URL, TLS, and deadlines for a server that has frozen.
//!
//! TLS is rustls, because Kamailio's `tls` module puts OpenSSL's allocations in shared memory.

use std::{collections::HashMap, future::poll_fn, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};
use tokio_postgres::error::SqlState;
use tokio_postgres::{
    AsyncMessage, Client, Statement,
    config::{LoadBalanceHosts, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);
/// Between attempts to reach Postgres.
pub const RETRY: Duration = Duration::from_millis(250);

pub struct Database {
    config: tokio_postgres::Config,
    tls: MakeRustlsConnect,
    /// Marks this run's writes in the log of changes. The node's name would not do: a transaction of
    /// the run before may commit after this one has loaded.
    pub origin: String,
}

impl Database {
    /// No error quotes the URL, which may hold a password.
    pub fn new(url: &str, node: &str) -> Result<Self> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            bail!("must start with postgres://");
        }
        // The driver knows neither the verifying modes nor `sslrootcert`.
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let option =
            |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let rest: Vec<_> = query
            .split('&')
            .filter(|pair| !pair.starts_with("sslmode=") && !pair.starts_with("sslrootcert="))
            .collect();
        let parsed = format!("{base}?{}", rest.join("&")).parse();
        let mut config: tokio_postgres::Config =
            parsed.map_err(|_| anyhow!("is not a valid Postgres URL, or has an unknown option"))?;
        anyhow::ensure!(!config.get_hosts().is_empty(), "names no host");
        let (mode, verifies) = match option("sslmode").unwrap_or("prefer") {
            "disable" => (SslMode::Disable, false),
            "prefer" => (SslMode::Prefer, false),
            "require" => (SslMode::Require, option("sslrootcert").is_some()),
            "verify-ca" | "verify-full" => (SslMode::Require, true),
            _ => bail!("sslmode must be disable, prefer, require or verify-full"),
        };
        config
            .ssl_mode(mode)
            .application_name(format!("mcx {node}"))
            .connect_timeout(Duration::from_secs(1))
            .tcp_user_timeout(Duration::from_secs(10))
            .keepalives_idle(Duration::from_secs(5))
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            // A frozen server accepts and then says nothing. In a fixed order it would be the only one ever tried.
            .load_balance_hosts(LoadBalanceHosts::Random);
        let tls = MakeRustlsConnect::new(tls(verifies, option("sslrootcert").map(PathBuf::from))?);
        Ok(Self { config, tls, origin: format!("{node} {:08x}", fastrand::u32(..)) })
    }

    /// `notified` gets the payload of each notification, and an empty one when the connection ends.
    pub async fn connect(&self, notified: impl Fn(&str) + Send + 'static) -> Result<Session> {
        within(CONNECT_DEADLINE, async {
            let (client, mut connection) = self.config.connect(self.tls.clone()).await?;
            let driver = tokio::spawn(async move {
                while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
                    if let AsyncMessage::Notification(notification) = message {
                        notified(notification.payload());
                    }
                }
                notified("");
            });
            let session = Session { client, statements: HashMap::new(), driver };
            // A node that freezes inside a transaction must not keep its locks from the others. The rest
            // overrides server defaults under which a commit would not be durable, an alias's limit would be
            // checked against an old snapshot, a load would be cut short or a position rounded.
            let setup = "SELECT set_config(name, value, false) FROM (VALUES ('mcx.node', $1), ('TimeZone', 'UTC'), ('jit', 'off'),
                ('idle_in_transaction_session_timeout', '3s'),
                ('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on')),
                ('default_transaction_isolation', 'read committed'), ('statement_timeout', '0'), ('extra_float_digits', '1')
            ) AS settings (name, value)";
            session.client.execute(setup, &[&self.origin]).await?;
            Ok(session)
        })
        .await
    }

    /// The session in `slot`, connected first if need be.
    pub async fn session<'s>(&self, slot: &'s mut Option<Session>) -> Result<&'s mut Session> {
        match slot {
            Some(session) => Ok(session),
            None => Ok(slot.insert(self.connect(|_| {}).await?)),
        }
    }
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
}

impl Drop for Session {
    /// Closes the socket even if the server owes an answer.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub async fn within<T>(deadline: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(deadline, work)
        .await
        .map_err(|_| anyhow!("Postgres did not answer within {deadline:?}"))?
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
    matches!(code, Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_COLUMN))
}

fn tls(verifies: bool, root_file: Option<PathBuf>) -> Result<ClientConfig> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds")]
    let provider = Arc::new(crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
    if !verifies {
        let verifier = Arc::new(AnyCertificate(provider.signature_verification_algorithms));
        return Ok(builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth());
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match root_file {
        Some(path) => CertificateDer::pem_file_iter(&path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read sslrootcert {}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    anyhow::ensure!(
        !roots.is_empty(),
        "there is no root certificate to verify the server with; set sslrootcert"
    );
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// `sslmode=prefer` and `require` as libpq has them: encrypted, but with any server.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
