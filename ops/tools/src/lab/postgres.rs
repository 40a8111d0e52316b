//! A private Postgres cluster.

use std::{
    fs,
    net::SocketAddr,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use nix::unistd::{User, geteuid};
use serde::{Deserialize, Serialize};

use super::{
    process::{free_port, output},
    system::System,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Cluster {
    pub directory: PathBuf,
    pub address: SocketAddr,
    pub password: String,
    #[serde(default)]
    pub system: System,
}

/// Postgres refuses to run as root.
fn stand_in() -> Result<Option<User>> {
    let find = || {
        User::from_name("postgres")?
            .or(User::from_name("nobody")?)
            .context("there is no user postgres or nobody")
    };
    geteuid().is_root().then(find).transpose()
}

/// Gives a file or a directory to the user that Postgres runs as.
pub fn hand_over(path: &Path) -> Result<()> {
    Ok(stand_in()?.map_or(Ok(()), |user| chown(path, Some(user.uid.as_raw()), Some(user.gid.as_raw())))?)
}

/// A program, run as that user.
pub fn unprivileged(program: &Path) -> Result<Command> {
    let mut command = Command::new(program);
    if let Some(user) = stand_in()? {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir("/").env_clear();
    Ok(command)
}

impl Cluster {
    /// One of Postgres's programs.
    pub fn tool(&self, name: &str) -> Result<Command> {
        unprivileged(&self.system.program(name)?)
    }

    /// `parent` must have been handed over.
    pub fn create(parent: &Path, system: &System) -> Result<Self> {
        let cluster = Self {
            directory: parent.join("postgres"),
            address: free_port()?,
            password: format!("{:032x}", fastrand::u128(..)),
            system: system.clone(),
        };
        let password_file = parent.join("password");
        fs::write(&password_file, &cluster.password)?;
        hand_over(&password_file)?;
        let options = [
            "--username=mcx",
            "--auth=scram-sha-256",
            "--encoding=UTF8",
            "--locale=C.UTF-8",
            "--no-sync",
            "--pwfile",
        ];
        output(cluster.tool("initdb")?.args(options).arg(password_file).arg(&cluster.directory))?;
        Ok(cluster)
    }

    pub fn url(&self) -> String {
        self.url_through(self.address)
    }

    /// The URL for one who reaches it at another address.
    pub fn url_through(&self, address: SocketAddr) -> String {
        format!("postgres://mcx:{}@{address}/postgres", self.password)
    }

    /// Call only when it is not running.
    pub fn server(&self) -> Result<Command> {
        // After a kill, the id in this file may still be that of a zombie.
        let _ = fs::remove_file(self.directory.join("postmaster.pid"));
        let mut command = self.tool("postgres")?;
        command.arg("-D").arg(&self.directory).args([
            "-h",
            "127.0.0.1",
            "-k",
            "",
            "-p",
            &self.address.port().to_string(),
        ]);
        // A killed server would leave POSIX segments behind in /dev/shm.
        command.args([
            "-c",
            "dynamic_shared_memory_type=mmap",
            "-c",
            "shared_buffers=512MB",
            "-c",
            "max_wal_size=4GB",
        ]);
        Ok(command)
    }

    /// Ends the nodes' connections.
    pub fn cut_nodes_off(&self) -> Result<()> {
        let cut =
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name ~ '^mcx node'";
        Ok(self.connect()?.batch_execute(cut)?)
    }

    /// Replaces all that the database holds with a plain dump. Nothing else may be using it.
    pub fn restore(&self, dump: &Path) -> Result<()> {
        self.connect()?.batch_execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")?;
        let mut psql = Command::new(self.system.program("psql")?);
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--dbname", &self.url(), "--file"]).arg(dump);
        output(&mut psql).map(drop)
    }

    /// How many notices the nodes have yet to repeat because a fault left them in doubt.
    pub fn doubts(&self) -> Result<usize> {
        let mut database = self.connect()?;
        let has_table: bool = database.query_one("SELECT to_regclass('doubts') IS NOT NULL", &[])?.get(0);
        if !has_table {
            return Ok(0);
        }
        Ok(database.query("SELECT FROM doubts", &[])?.len())
    }

    pub fn connect(&self) -> Result<postgres::Client> {
        Ok(postgres::Client::connect(&format!("{}?connect_timeout=2", self.url()), postgres::NoTls)?)
    }
}
