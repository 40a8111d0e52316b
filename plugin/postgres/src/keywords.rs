//! The keywords of a connection string, filled up from the environment.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;

/// Each variable, and the keyword that it is the default of.
const VARIABLES: [(&str, &str); 15] = [
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGPORT", "port"),
    ("PGDATABASE", "dbname"),
    ("PGUSER", "user"),
    ("PGPASSWORD", "password"),
    ("PGPASSFILE", "passfile"),
    ("PGOPTIONS", "options"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGCHANNELBINDING", "channel_binding"),
];

pub(crate) struct Keywords {
    values: BTreeMap<String, String>,
    home: Option<PathBuf>,
}

impl Keywords {
    pub(crate) fn read(text: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut keywords = Self { values: BTreeMap::new(), home: variable("HOME").map(PathBuf::from) };
        for (name, keyword) in VARIABLES {
            keywords.set(keyword, variable(name).unwrap_or_default());
        }
        match text.strip_prefix("postgres://").or(text.strip_prefix("postgresql://")) {
            Some(url) => keywords.read_url(url)?,
            None => keywords.read_pairs(text)?,
        }
        Ok(keywords)
    }

    fn set(&mut self, keyword: &str, value: String) {
        if !value.is_empty() {
            self.values.insert(keyword.to_owned(), value);
        }
    }

    pub(crate) fn take(&mut self, keyword: &str) -> Option<String> {
        self.values.remove(keyword)
    }

    /// The file that the keyword names, or else `default` in the home directory if that is there.
    pub(crate) fn file(&mut self, keyword: &str, default: &str) -> Option<PathBuf> {
        let default = self.home.as_ref().map(|home| home.join(default)).filter(|path| path.is_file());
        self.take(keyword).map(PathBuf::from).or(default)
    }

    /// Those that have not been taken.
    pub(crate) fn rest(self) -> impl Iterator<Item = String> {
        self.values.into_keys()
    }

    /// `[user[:password]@][host[:port][,…]][/dbname][?keyword=value[&…]]`
    fn read_url(&mut self, url: &str) -> Result<()> {
        let (rest, query) = url.split_once('?').unwrap_or((url, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
        let ports = if ports.iter().all(|port| port.is_empty()) { String::new() } else { ports.join(",") };
        let parts = [
            ("user", user),
            ("password", password),
            ("dbname", database),
            ("host", &hosts.join(",")),
            ("port", &ports),
        ];
        for (keyword, value) in parts {
            self.set(keyword, decoded(value)?);
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (keyword, value) = pair.split_once('=').context("an option of the URL has no =")?;
            self.read_option(&decoded(keyword)?, value)?;
        }
        Ok(())
    }

    /// Besides libpq's keywords, it takes the spellings of JDBC and of sqlx.
    fn read_option(&mut self, keyword: &str, encoded: &str) -> Result<()> {
        let setting = keyword.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']'));
        let (keyword, value) = match (keyword, setting) {
            (_, Some(name)) => {
                let earlier = self.take("options").unwrap_or_default();
                ("options", format!("{earlier} -c {name}={}", decoded(encoded)?.replace(' ', "\\ ")))
            }
            ("options", _) => ("options", decoded(&encoded.replace('+', " "))?),
            ("ssl", _) if encoded == "true" => ("sslmode", "require".to_owned()),
            ("ssl-mode", _) => ("sslmode", decoded(encoded)?),
            ("ssl-root-cert" | "ssl-ca", _) => ("sslrootcert", decoded(encoded)?),
            ("ssl-cert", _) => ("sslcert", decoded(encoded)?),
            ("ssl-key", _) => ("sslkey", decoded(encoded)?),
            _ => (keyword, decoded(encoded)?),
        };
        self.set(keyword, value);
        Ok(())
    }

    /// `keyword = value`, where a value may be in single quotes and a backslash escapes.
    fn read_pairs(&mut self, text: &str) -> Result<()> {
        const FORMS: &str = "it must start with postgres://, or be keyword=value pairs";
        let mut rest = text.trim();
        ensure!(!rest.is_empty(), FORMS);
        while !rest.is_empty() {
            let (keyword, after) = rest.split_once('=').context(FORMS)?;
            let keyword = keyword.trim_end();
            ensure!(keyword.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_'), FORMS);
            let after = after.trim_start();
            let is_quoted = after.starts_with('\'');
            let (mut characters, mut value) = (after[usize::from(is_quoted)..].chars(), String::new());
            loop {
                match characters.next() {
                    Some('\\') => value.extend(characters.next()),
                    Some('\'') if is_quoted => break,
                    Some(character) if is_quoted || !character.is_whitespace() => value.push(character),
                    _ => break ensure!(!is_quoted, "a quote is not closed"),
                }
            }
            self.set(keyword, value);
            rest = characters.as_str().trim_start();
        }
        Ok(())
    }
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.trim_start_matches(':')),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn decoded(text: &str) -> Result<String> {
    Ok(percent_decode_str(text)
        .decode_utf8()
        .ok()
        .context("a %-escape of the URL is not UTF-8")?
        .into_owned())
}
