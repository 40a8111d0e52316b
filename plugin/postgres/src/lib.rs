//! How to reach Postgres, read from a URL or from `key=value` pairs as libpq reads them. The node and the API have
//! different drivers, and both get their options and their TLS from here.
//!
//! TLS is rustls, because Kamailio's `tls` module puts OpenSSL's allocations in shared memory.
//! No error quotes a value, which may be a password.
#![forbid(unsafe_code)]

mod certificate;
mod keywords;
mod passfile;
mod tls;

use std::{net::IpAddr, path::Path, sync::Arc};

use anyhow::{Context, Result, bail, ensure};

use self::keywords::Keywords;

const DEFAULT_PORT: u16 = 5432;
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// These change nothing, since the node and the API choose their own timeouts and always need the primary.
const OVERRIDDEN: [&str; 17] = [
    "application_name",
    "client_encoding",
    "connect_timeout",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "krbsrvname",
    "load_balance_hosts",
    "sslcompression",
    "statement-cache-capacity",
    "target_session_attrs",
    "tcp_user_timeout",
];

#[derive(Clone)]
pub struct Server {
    /// A name, an address, or the directory of a Unix socket. A certificate must be for this.
    pub host: String,
    /// Where to connect, if not to `host`.
    pub address: Option<IpAddr>,
    pub port: u16,
    pub password: Option<String>,
}

impl Server {
    pub fn is_unix_socket(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Never,
    /// If the server offers it.
    Preferred,
    Required,
}

pub struct Options {
    pub servers: Vec<Server>,
    /// By default the name of the system's user.
    pub user: Option<String>,
    pub database: Option<String>,
    /// Arguments for the server's process, such as `-c search_path=mcx`.
    pub arguments: Option<String>,
    pub encryption: Use,
    /// The handshake is not asked for first (`sslnegotiation=direct`).
    pub starts_with_tls: bool,
    pub channel_binding: Use,
    pub tls: Arc<rustls::ClientConfig>,
    /// The names of the options that were given and cannot be honoured.
    pub unsupported: Vec<String>,
}

impl Options {
    /// Also reads the `PG…` variables, the password file and the certificates.
    pub fn read(text: &str) -> Result<Self> {
        Self::read_in(text, &|name| std::env::var(name).ok())
    }

    fn read_in(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut keywords = Keywords::read(text, variable)?;
        let (user, database) = (keywords.take("user"), keywords.take("dbname"));
        let mut servers = servers(&mut keywords)?;
        let (password, passfile) = (keywords.take("password"), keywords.file("passfile", ".pgpass"));
        let passwords = passfile.map(|path| passfile::read(&path)).unwrap_or_default();
        let login = user.clone().or_else(|| whoami::username().ok()).unwrap_or_default();
        for server in &mut servers {
            let stored = || passfile::find(&passwords, server, database.as_ref().unwrap_or(&login), &login);
            server.password = password.clone().or_else(stored);
        }
        let (encryption, tls) = tls::configure(&mut keywords)?;
        let channel_binding = match keywords.take("channel_binding").as_deref() {
            Some("disable") => Use::Never,
            Some("prefer") | None => Use::Preferred,
            Some("require") => Use::Required,
            Some(_) => bail!("channel_binding must be disable, prefer or require"),
        };
        let starts_with_tls = keywords.take("sslnegotiation").as_deref() == Some("direct");
        ensure!(
            !starts_with_tls || encryption == Use::Required,
            "sslnegotiation=direct needs sslmode=require or more"
        );
        let arguments = keywords.take("options");
        let needs_kerberos = keywords.take("gssencmode").as_deref() == Some("require");
        let mut unsupported: Vec<_> = keywords.rest().filter(|name| !OVERRIDDEN.contains(&&**name)).collect();
        unsupported.extend(needs_kerberos.then(|| "gssencmode".to_owned()));
        let tls = Arc::new(tls);
        Ok(Self {
            servers,
            user,
            database,
            arguments,
            encryption,
            starts_with_tls,
            channel_binding,
            tls,
            unsupported,
        })
    }
}

/// `host`, `hostaddr` and `port` are lists that go together. One port serves all.
fn servers(keywords: &mut Keywords) -> Result<Vec<Server>> {
    let mut list = |name| -> Vec<String> {
        keywords.take(name).map(|list| list.split(',').map(str::to_owned).collect()).unwrap_or_default()
    };
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    ensure!(
        hosts.is_empty() || addresses.is_empty() || hosts.len() == addresses.len(),
        "host and hostaddr must list equally many"
    );
    ensure!(ports.len() <= 1 || ports.len() == count, "there must be one port, or one for each host");
    let server = |at: usize| {
        let given = |list: &'_ [String], at: usize| list.get(at).filter(|item| !item.is_empty()).cloned();
        let port = given(&ports, if ports.len() == 1 { 0 } else { at }).map(|port| port.parse());
        let port =
            port.transpose().ok().context("a port is not a number from 1 to 65535")?.unwrap_or(DEFAULT_PORT);
        let address = given(&addresses, at).map(|address| address.parse::<IpAddr>());
        let address = address.transpose().ok().context("a hostaddr is not an IP address")?;
        let host = given(&hosts, at).or(address.map(|address| address.to_string()));
        Ok(Server { host: host.unwrap_or_else(|| local_host(port)), address, port, password: None })
    };
    (0..count).map(server).collect()
}

fn local_host(port: u16) -> String {
    let has_socket = |directory: &&str| Path::new(directory).join(format!(".s.PGSQL.{port}")).exists();
    SOCKET_DIRECTORIES.into_iter().find(has_socket).unwrap_or("localhost").to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, variables: &[(&str, &str)]) -> Result<Options> {
        let variable = |name: &str| Some(variables.iter().find(|(found, _)| *found == name)?.1.to_owned());
        Options::read_in(text, &variable)
    }

    fn summary(options: &Options) -> String {
        let each = options.servers.iter().map(|server| {
            format!("{}:{} {}", server.host, server.port, server.password.as_deref().unwrap_or("-"))
        });
        let names = [&options.user, &options.database].map(|name| name.clone().unwrap_or("-".into()));
        format!("{} @ {}", names.join(" "), each.collect::<Vec<_>>().join(", "))
    }

    #[test]
    fn urls_and_pairs_are_read_as_libpq_reads_them() {
        for (text, meant) in [
            ("postgres://u:p%40s+s@a,b:6/d", "u d @ a:5432 p@s+s, b:6 p@s+s"),
            ("postgresql://u@[::1]:7/d%20b?password=x", "u d b @ ::1:7 x"),
            ("postgres://%2Frun%2Fpg/d", "- d @ /run/pg:5432 -"),
            ("postgres:///d?host=a,b&port=6&user=u", "u d @ a:6 -, b:6 -"),
            (r"host = a dbname='my \'db' user=u password=a\ b", "u my 'db @ a:5432 a b"),
            ("hostaddr=192.0.2.1 keepalives_count=3 gssencmode=disable", "- - @ 192.0.2.1:5432 -"),
        ] {
            let options = read(text, &[]).unwrap();
            assert_eq!((summary(&options), options.unsupported), (meant.into(), vec![]), "{text}");
        }
    }

    #[test]
    fn the_text_beats_the_variables_and_those_beat_the_password_file() {
        let home = tempfile::tempdir().unwrap();
        std::fs::write(home.path().join(".pgpass"), "# no\nb:*:other:u:no\nb:*:*:u:a\\:b\n*:6:d:*:any\n")
            .unwrap();
        let variables = [("HOME", home.path().to_str().unwrap()), ("PGUSER", "u"), ("PGDATABASE", "x")];
        let found = read("postgres://a,b,c:6/d", &variables).unwrap();
        assert_eq!(summary(&found), "u d @ a:5432 -, b:5432 a:b, c:6 any");
        let found = read("host=b", &[variables[0], variables[1], ("PGPASSWORD", "v")]).unwrap();
        assert_eq!(summary(&found), "u - @ b:5432 v");
    }

    #[test]
    fn an_error_names_the_option_and_never_a_value() {
        for (text, named) in [
            ("postgres://u:hunter2@h:port", "port"),
            ("postgres://u:hunter2/x@h/d", "port"),
            ("postgres://h?sslmode=hunter2", "sslmode"),
            ("host=h password='hunter2", "quote"),
            ("hunter2", "postgres://"),
            ("postgres://h?sslmode=verify-ca&sslrootcert=/absent", "sslrootcert"),
            ("postgres://h?sslcert=/absent", "sslcert"),
        ] {
            let error = format!("{:#}", read(text, &[]).err().unwrap());
            assert!(error.contains(named) && !error.contains("hunter2"), "{text}: {error}");
        }
        assert_eq!(
            read("host=h service=x gssencmode=require", &[]).unwrap().unsupported,
            ["service", "gssencmode"]
        );
    }
}
