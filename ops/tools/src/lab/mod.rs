//! A private Postgres, Kamailio nodes and `mcx-admin`, on free loopback ports.

mod clock;
pub mod hss;
mod ims;
pub mod kamailio;
pub mod link;
pub mod postgres;
pub mod process;
pub mod system;
mod tokens;

use std::{
    collections::BTreeMap,
    fs,
    net::{SocketAddr, TcpStream},
    os::unix::fs::{OpenOptionsExt, symlink},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use self::{
    postgres::Cluster,
    process::{Process, free_port, output},
    system::System,
};
use crate::{Api, wait_until};

/// It is enough for a node to load millions of clients.
const START_PATIENCE: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, clap::Args, Serialize, Deserialize)]
pub struct Options {
    /// How many Kamailio nodes.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=16))]
    pub nodes: u8,
    /// The next hop of all outgoing requests, over UDP. By default the lab starts a stand-in for
    /// the IMS core, with a registrar and a dispatcher, called `core`.
    #[arg(long, value_name = "HOST:PORT", value_parser = resolve)]
    pub core: Option<SocketAddr>,
    /// Run Debian's S-CSCF as `core`, with the filter criteria of the manual and a small HSS called `hss`.
    #[arg(long, conflicts_with = "core")]
    #[serde(default)]
    pub ims: bool,
    #[command(flatten)]
    #[serde(default)]
    pub system: System,
    /// SIP workers of each node, on each of UDP and TCP.
    #[arg(long, default_value_t = 4)]
    pub workers: u8,
    /// Give each node a second socket, for alerts and the answers to them.
    #[arg(long)]
    #[serde(default)]
    pub urgent_sockets: bool,
    /// A module parameter for every node; may be repeated.
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = assignment)]
    pub parameters: Vec<(String, String)>,
    /// An argument for `mcx-admin serve`; may be repeated.
    #[arg(long = "api-arg", value_name = "ARGUMENT", allow_hyphen_values = true)]
    pub api_arguments: Vec<String>,
    /// An argument for every Kamailio; may be repeated.
    #[arg(long = "kamailio-arg", value_name = "ARGUMENT", allow_hyphen_values = true)]
    #[serde(default)]
    pub kamailio_arguments: Vec<String>,
    /// The end of each node's configuration, in place of the lab's `request_route`.
    #[arg(long, value_name = "FILE", value_parser = |path: &str| fs::read_to_string(path))]
    pub script: Option<String>,
    /// Give each node a link of its own to Postgres, called link0, link1…, which can be stopped.
    #[arg(long)]
    #[serde(default)]
    pub links: bool,
    /// Let each link carry no more than so many kilobits a second to Postgres, on each connection.
    #[arg(long, value_name = "KBIT", requires = "links", value_parser = clap::value_parser!(u32).range(1..))]
    pub link_speed: Option<u32>,
    /// Give each node a wall clock of its own, which `clock` sets. This needs libfaketime.
    #[arg(long)]
    #[serde(default)]
    pub clocks: bool,
    /// Another libmcx.so for one node, such as an earlier release's; may be repeated.
    #[arg(long = "module", value_name = "NODE=FILE", value_parser = assignment)]
    #[serde(default)]
    pub modules: Vec<(String, String)>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            nodes: 1,
            core: None,
            ims: false,
            system: System::default(),
            workers: 4,
            urgent_sockets: false,
            parameters: Vec::new(),
            api_arguments: Vec::new(),
            kamailio_arguments: Vec::new(),
            script: None,
            links: false,
            link_speed: None,
            clocks: false,
            modules: Vec::new(),
        }
    }
}

fn resolve(text: &str) -> Result<SocketAddr> {
    std::net::ToSocketAddrs::to_socket_addrs(text)?
        .find(SocketAddr::is_ipv4)
        .context("it has no IPv4 address")
}

pub(crate) fn assignment(text: &str) -> Result<(String, String)> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).context("write NAME=VALUE")
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Node {
    pub sip: SocketAddr,
    /// Its socket for alerts, if the lab has those.
    pub urgent: Option<SocketAddr>,
    /// Of its main process; null while it is stopped.
    pub pid: Option<u32>,
    pub metrics: SocketAddr,
    /// Where it reaches Postgres, if the lab has links.
    pub link: Option<SocketAddr>,
}

impl Node {
    fn on_free_ports(options: &Options) -> Result<Self> {
        let link = if options.links { Some(free_port()?) } else { None };
        let urgent = options.urgent_sockets.then(free_port).transpose()?;
        Ok(Self { sip: free_port()?, urgent, pid: None, metrics: free_port()?, link })
    }
}

/// This is `lab.json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lab {
    pub api: String,
    pub token: String,
    /// The XCAP root of the handsets' documents.
    pub documents: String,
    pub database_url: String,
    pub participating_psi: String,
    pub controlling_psi: String,
    pub peer_psi: String,
    pub core: SocketAddr,
    /// Present if the core is the S-CSCF.
    pub hss: Option<SocketAddr>,
    pub nodes: Vec<Node>,
    pub directory: PathBuf,
    /// Holds what needs a short path or another owner: sockets, and Postgres's data.
    pub scratch: PathBuf,
    pub binaries: PathBuf,
    pub cluster: Cluster,
    pub options: Options,
    pub processes: BTreeMap<String, Process>,
}

/// Where this build's programs and module are. Test executables lie one directory further down.
pub fn binaries() -> Result<PathBuf> {
    let executable = std::env::current_exe()?;
    let found = executable
        .ancestors()
        .skip(1)
        .take(2)
        .find(|directory| directory.join("mcx-admin").is_file() && directory.join("libmcx.so").is_file());
    found.map(Path::to_owned).context("mcx-admin and libmcx.so are not built; run cargo build --workspace")
}

impl Lab {
    /// Starts an empty lab. Whatever an earlier one left in `directory` is replaced.
    pub fn up(directory: &Path, options: Options) -> Result<Self> {
        fs::create_dir_all(directory).with_context(|| format!("cannot make {}", directory.display()))?;
        if let Ok(mut earlier) = Self::open(directory) {
            ensure!(
                !earlier.processes.values().any(|process| process.is_running()),
                "a lab is running in {}; take it down first",
                directory.display()
            );
            earlier.down()?;
        }
        let (binaries, scratch) = (binaries()?, tempfile::Builder::new().prefix("mcx-lab-").tempdir()?);
        postgres::hand_over(scratch.path())?;
        symlink(binaries.join("libmcx.so"), scratch.path().join("mcx.so"))?;
        let cluster = Cluster::create(scratch.path(), &options.system)?;
        let mut lab = Self {
            api: format!("http://{}", free_port()?),
            token: String::new(),
            documents: format!("http://{}", free_port()?),
            database_url: cluster.url(),
            participating_psi: "sip:pf@mcx.example".into(),
            controlling_psi: "sip:cf@mcx.example".into(),
            peer_psi: "sip:peer@mcx.example".into(),
            core: options.core.map_or_else(free_port, Ok)?,
            hss: options.ims.then(free_port).transpose()?,
            nodes: (0..options.nodes).map(|_| Node::on_free_ports(&options)).collect::<Result<_>>()?,
            directory: directory.canonicalize()?,
            scratch: scratch.keep(),
            binaries,
            cluster,
            options,
            processes: BTreeMap::new(),
        };
        lab.start_all().inspect_err(|_| drop(lab.down()))?;
        Ok(lab)
    }

    fn start_all(&mut self) -> Result<()> {
        self.write_configurations()?;
        for (node, file) in &self.options.modules {
            self.use_module(node, Path::new(file))?;
        }
        for name in self.names() {
            for leftover in ["log", "journal"] {
                let _ = fs::remove_file(self.directory.join(format!("{name}.{leftover}")));
            }
            self.start(&name)?;
            if name == "postgres" {
                self.token = output(self.admin().args(["token", "create", "lab"]))?.trim().to_owned();
                self.write_own_keys()?;
            }
        }
        self.save()
    }

    pub fn open(directory: &Path) -> Result<Self> {
        let text = fs::read(directory.join("lab.json"))
            .with_context(|| format!("there is no lab in {}", directory.display()))?;
        Ok(serde_json::from_slice(&text)?)
    }

    fn save(&mut self) -> Result<()> {
        for (index, node) in self.nodes.iter_mut().enumerate() {
            node.pid = self.processes.get(&format!("node{index}")).map(|process| process.pid);
        }
        let draft = self.directory.join("lab.json.new");
        serde_json::to_writer_pretty(
            fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?,
            self,
        )?;
        Ok(fs::rename(draft, self.directory.join("lab.json"))?)
    }

    fn has_core(&self) -> bool {
        self.options.core.is_none()
    }

    /// In the order in which they start.
    fn names(&self) -> Vec<String> {
        let nodes = (0..self.nodes.len()).map(|index| format!("node{index}"));
        let link_count = if self.options.links { self.nodes.len() } else { 0 };
        let links = (0..link_count).map(|index| format!("link{index}"));
        ["postgres".into(), "api".into()]
            .into_iter()
            .chain(links)
            .chain(nodes)
            .chain(self.hss.map(|_| "hss".into()))
            .chain(self.has_core().then(|| "core".into()))
            .collect()
    }

    fn check_name(&self, name: &str) -> Result<()> {
        ensure!(
            self.names().iter().any(|known| known == name),
            "{name} is not one of {}",
            self.names().join(", ")
        );
        Ok(())
    }

    fn node_index(&self, name: &str) -> Result<usize> {
        let found = (0..self.nodes.len()).find(|index| name == format!("node{index}"));
        found.with_context(|| format!("{name} is not one of the lab's nodes"))
    }

    pub fn client(&self) -> Api {
        Api::new(&self.api, &self.token)
    }

    /// `mcx-admin`, on the lab's database.
    pub fn admin(&self) -> Command {
        let mut command = Command::new(self.binaries.join("mcx-admin"));
        command.env("MCX_DATABASE_URL", &self.database_url);
        command
    }

    pub fn log(&self, name: &str) -> String {
        fs::read(self.directory.join(format!("{name}.log")))
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
            .unwrap_or_default()
    }

    /// Prints the end of each node's log, and what the API has logged beyond its requests.
    pub fn show_logs(&self) {
        for name in self.names().into_iter().filter(|name| name.starts_with("node") || name == "core") {
            eprintln!("---- {name}.log\n{}", self.log_end(&name, 60));
        }
        self.log("api")
            .lines()
            .filter(|line| !line.contains("\"INFO\""))
            .for_each(|line| eprintln!("{line}"));
    }

    fn log_end(&self, name: &str, lines: usize) -> String {
        let log = self.log(name);
        let telling: Vec<_> = log.lines().filter(|line| !line.contains("INFO: <core>")).collect();
        telling[telling.len().saturating_sub(lines)..].join("\n")
    }

    pub fn is_running(&self, name: &str) -> bool {
        self.processes.get(name).is_some_and(|process| process.is_running())
    }

    /// Whether it is running and not frozen.
    fn is_working(&self, name: &str) -> bool {
        self.processes.get(name).is_some_and(|process| process.is_running() && !process.is_frozen())
    }

    /// Starts a process under `name`, to be stopped with the lab.
    pub fn launch(&mut self, name: &str, command: &mut Command) -> Result<()> {
        self.processes.remove(name);
        self.processes.extend(
            Process::spawn(command, &self.directory.join(format!("{name}.log")))?
                .map(|process| (name.to_owned(), process)),
        );
        self.save()
    }

    /// Waits until `is_ready`, and fails with the end of the log if the process ends first.
    pub fn await_ready(&self, name: &str, is_ready: impl Fn() -> bool) -> Result<()> {
        wait_until(&format!("{name} to be ready"), START_PATIENCE, || {
            ensure!(self.is_running(name), "{name} has ended:\n{}", self.log_end(name, 15));
            Ok(is_ready().then_some(()))
        })
    }

    /// Waits until every node sees all the others, and has `line` in its status.
    pub fn await_nodes(&self, line: &str) -> Result<()> {
        let lines = [format!("other_nodes: {}\n", self.nodes.len() - 1), format!("{line}\n")];
        (0..self.nodes.len()).map(|index| format!("node{index}")).try_for_each(|name| {
            let has_both = |status: String| lines.iter().all(|line| status.contains(line));
            self.await_ready(&name, || self.rpc(&name, &["mcx.status"]).is_ok_and(has_both))
        })
    }

    /// Returns when it is ready. Without Postgres, a node is ready when it answers.
    pub fn start(&mut self, name: &str) -> Result<()> {
        self.start_without_waiting(name)?;
        if let Some(address) = self.link_address(name).or(self.hss.filter(|_| name == "hss")) {
            return self.await_ready(name, || TcpStream::connect(address).is_ok());
        }
        if name == "core" {
            self.await_ready(name, || self.rpc(name, &["core.uptime"]).is_ok())?;
            return if self.hss.is_some() { self.finish_scscf_start() } else { Ok(()) };
        }
        let has_database = !self.is_cut_off(name);
        let is_announced = || {
            anyhow::Ok(
                self.cluster
                    .connect()?
                    .query_opt("SELECT FROM live_nodes WHERE id = $1::text", &[&name])?
                    .is_some(),
            )
        };
        self.await_ready(name, || match name {
            "postgres" => self.cluster.connect().is_ok(),
            "api" => self.client().send("GET", "/healthz", &[], &[]).is_ok(),
            _ => self.rpc(name, &["mcx.status"]).is_ok_and(|status| match has_database {
                true => status.contains("state: serving") && is_announced().unwrap_or(false),
                false => status.contains("state:"),
            }),
        })
    }

    pub fn start_without_waiting(&mut self, name: &str) -> Result<()> {
        self.check_name(name)?;
        if self.is_running(name) {
            return Ok(());
        }
        let mut command = self.command(name)?;
        self.launch(name, &mut command)
    }

    /// What starts the process of that name.
    fn command(&self, name: &str) -> Result<Command> {
        if name == "postgres" {
            return self.cluster.server();
        }
        if name == "api" {
            let mut command = self.admin();
            command.args(["serve", "--json", "--listen", self.api.trim_start_matches("http://")]);
            command.args(&self.options.api_arguments);
            self.serve_documents(&mut command);
            return Ok(command);
        }
        if let Some(address) = self.link_address(name) {
            return Ok(self.link_command(address));
        }
        if let Some(address) = self.hss.filter(|_| name == "hss") {
            return Ok(self.hss_command(address));
        }
        let mut command = self.kamailio(name)?;
        command.arg("-DD");
        if self.has_own_clock(name) {
            self.give_own_clock(name, &mut command)?;
        }
        Ok(command)
    }

    fn has_own_clock(&self, name: &str) -> bool {
        self.options.clocks && self.node_index(name).is_ok()
    }

    pub fn stop(&mut self, name: &str) -> Result<()> {
        // For Postgres SIGTERM means "when all clients have left".
        self.end(name, |process| {
            process.stop(if name.starts_with("postgres") { Signal::SIGINT } else { Signal::SIGTERM })
        })
    }

    /// SIGKILL to all its processes.
    pub fn kill(&mut self, name: &str) -> Result<()> {
        self.end(name, Process::kill)
    }

    fn end(&mut self, name: &str, end: impl FnOnce(Process) -> Result<()>) -> Result<()> {
        let result = match self.processes.remove(name) {
            Some(process) => {
                let result = end(process).with_context(|| format!("{name} had to be killed"));
                if self.has_own_clock(name) {
                    clock::clean_up_after(process.pid);
                }
                result
            }
            None => self.check_name(name),
        };
        self.save().and(result)
    }

    /// Stops all its processes where they are, or lets them go on.
    pub fn freeze(&self, name: &str, frozen: bool) {
        for process in self.processes.get(name).into_iter().flat_map(|process| process.family()) {
            process.freeze(frozen);
        }
    }

    /// Stops everything and discards the database. Logs and configurations stay.
    pub fn down(&mut self) -> Result<()> {
        let mut names: Vec<String> = self.processes.keys().cloned().collect();
        // A node that stops has last words for Postgres.
        let serves_nodes = |name: &String| name.starts_with("postgres") || name.starts_with("link");
        names.sort_by_key(serves_nodes);
        for name in names.iter().filter(|name| serves_nodes(name)) {
            self.freeze(name, false);
        }
        let results: Vec<_> = names.iter().map(|name| self.stop(name)).collect();
        let _ = fs::remove_dir_all(&self.scratch);
        results.into_iter().collect()
    }
}

/// A lab in a temporary directory, which goes when this is dropped.
pub struct Temporary(
    Lab,
    #[expect(dead_code, reason = "dropping it deletes the directory")] tempfile::TempDir,
);

impl Temporary {
    pub fn up(options: Options) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("mcx-").tempdir()?;
        Ok(Self(Lab::up(directory.path(), options)?, directory))
    }
}

impl std::ops::Deref for Temporary {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl std::ops::DerefMut for Temporary {
    fn deref_mut(&mut self) -> &mut Lab {
        &mut self.0
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.show_logs();
        }
        if let Err(error) = self.down() {
            eprintln!("{error:#}");
        }
    }
}
