//! Where the lab finds Kamailio and Postgres: on this system, or in a tree that `ops/unpack` has made.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::process::output;

#[derive(Debug, Clone, clap::Args, Serialize, Deserialize)]
pub struct System {
    /// Take Kamailio and Postgres from this directory, which ops/unpack has made, and not the installed ones.
    #[arg(long, env = "MCX_TREE", value_name = "DIRECTORY", value_parser = |path: &str| fs::canonicalize(path))]
    pub tree: Option<PathBuf>,
    /// Another Kamailio to run, such as one built from source. Its kamcmd must be beside it.
    #[arg(long, env = "MCX_KAMAILIO", value_name = "PROGRAM", value_parser = |path: &str| fs::canonicalize(path))]
    pub kamailio: Option<PathBuf>,
}

impl Default for System {
    fn default() -> Self {
        let path = |variable| std::env::var_os(variable).map(PathBuf::from);
        Self { tree: path("MCX_TREE"), kamailio: path("MCX_KAMAILIO") }
    }
}

impl System {
    pub const INSTALLED: Self = Self { tree: None, kamailio: None };

    /// Where a file is that a package would install at the path `installed`.
    pub fn path(&self, installed: &str) -> PathBuf {
        self.tree.as_deref().unwrap_or(Path::new("/")).join(installed.trim_start_matches('/'))
    }

    /// One of Kamailio's or Postgres's programs. Of several series of Postgres, the newest counts.
    pub fn program(&self, name: &str) -> Result<PathBuf> {
        if let Some(kamailio) = self.kamailio.as_ref().filter(|_| name.starts_with("kam")) {
            return Ok(if name == "kamailio" { kamailio.clone() } else { kamailio.with_file_name(name) });
        }
        let series = fs::read_dir(self.path("/usr/lib/postgresql")).into_iter().flatten().flatten();
        let mut directories: Vec<_> = series.map(|entry| entry.path().join("bin")).collect();
        directories.sort_by(|a, b| b.cmp(a));
        if self.tree.is_none() {
            directories.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
        }
        directories.push(self.path("/usr/sbin"));
        let found = directories.into_iter().map(|directory| directory.join(name)).find(|file| file.is_file());
        found.with_context(|| match &self.tree {
            Some(tree) => format!("{name} is not in {}", tree.display()),
            None => format!("{name} is not installed"),
        })
    }

    /// Where Kamailio's own modules are.
    pub fn module_path(&self) -> Result<PathBuf> {
        let listing = output(Command::new(self.program("kamailio")?).arg("-I"))?;
        let line = listing.lines().find_map(|line| line.split_once("Default paths to modules:"));
        let compiled_in = line.context("kamailio -I names no module path")?.1.trim();
        Ok(if self.kamailio.is_some() { compiled_in.into() } else { self.path(compiled_in) })
    }
}
