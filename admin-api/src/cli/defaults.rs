//! The service's settings file, so that a command on its machine needs no `--database-url`.

use std::{io::ErrorKind, path::PathBuf};

use anyhow::{Context, Result, bail};

const FILE: &str = "/etc/default/mcx-admin";
const VARIABLE: &str = "MCX_DATABASE_URL";

pub fn database_url() -> Result<String> {
    let path = std::env::var_os("MCX_DEFAULTS_FILE").map_or(PathBuf::from(FILE), PathBuf::from);
    let advice =
        format!("give --database-url, or set {VARIABLE} in the environment or in {}", path.display());
    match std::fs::read_to_string(&path) {
        Ok(text) => setting(&text, VARIABLE).context(advice),
        Err(error) if error.kind() == ErrorKind::NotFound => bail!(advice),
        Err(error) => {
            bail!("cannot read {}: {error}; run this as root, or give --database-url", path.display())
        }
    }
}

/// As systemd reads an `EnvironmentFile`: the last line counts, quotes are dropped, and `$` means nothing.
fn setting(text: &str, name: &str) -> Option<String> {
    let value = text
        .lines()
        .rev()
        .find_map(|line| line.trim().strip_prefix(name)?.trim_start().strip_prefix('='))?
        .trim();
    let unquoted = ['"', '\''].into_iter().find_map(|quote| value.strip_prefix(quote)?.strip_suffix(quote));
    Some(unquoted.unwrap_or(value).to_owned()).filter(|value| !value.is_empty())
}

#[cfg(test)]
mod tests {
    use super::setting;

    #[test]
    fn the_last_line_counts_without_its_quotes() {
        assert_eq!(setting("A=1\n A = \"x $y\" \r\n#A=3\nAB=4", "A").unwrap(), "x $y");
        assert_eq!([setting("#A=1", "A"), setting("A=1\nA=", "A")], [None, None]);
    }
}
