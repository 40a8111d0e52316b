//! A node's own link to Postgres: a TCP relay, so that one node can be cut off while the others are not.
//!
//! Each link is a process of the lab, called `link0`, `link1`… after its node.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    process::Command,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};

use super::Lab;
use crate::wait_until;

/// How a link fails.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// Connections break and new ones are refused, so the node knows at once.
    Refuse,
    /// Nothing is answered, so the node must time out. What it sent meanwhile arrives when it is joined again.
    Swallow,
}

/// Two seconds more than a node stays in the view `live_nodes`, so that the others have seen it leave.
const LONG_SILENCE_S: u64 = 7;
const SILENCE_PATIENCE: Duration = Duration::from_secs(60);

impl Lab {
    /// Cuts one node off from Postgres. The nodes still reach each other.
    pub fn cut_off(&mut self, node: &str, cut: Cut) -> Result<()> {
        let link = self.link_of(node)?;
        match cut {
            Cut::Refuse => self.kill(&link)?,
            Cut::Swallow => self.freeze(&link, true),
        }
        Ok(())
    }

    /// Lets the node reach Postgres again. It does not wait for the node to notice.
    pub fn join(&mut self, node: &str) -> Result<()> {
        let link = self.link_of(node)?;
        self.freeze(&link, false);
        self.start(&link)
    }

    /// Waits until Postgres has missed the node's heartbeat for so long that the node looks dead there.
    pub fn await_long_silence(&self, node: &str) -> Result<()> {
        let mut database = self.cluster.connect()?;
        let query = format!(
            "SELECT FROM nodes WHERE id = $1::text AND seen_at < now() - interval '{LONG_SILENCE_S} seconds'"
        );
        wait_until(&format!("the heartbeat of {node} to be missed"), SILENCE_PATIENCE, || {
            Ok(database.query_opt(&query, &[&node])?.map(drop))
        })
    }

    fn link_of(&self, node: &str) -> Result<String> {
        ensure!(self.options.links, "the lab was started without --links");
        Ok(format!("link{}", self.node_index(node)?))
    }

    /// Where the link of that name listens, if there is one.
    pub(super) fn link_address(&self, name: &str) -> Option<SocketAddr> {
        let index: usize = name.strip_prefix("link")?.parse().ok()?;
        self.nodes.get(index)?.link
    }

    /// Whether something between the node and Postgres is stopped or frozen.
    pub(super) fn is_cut_off(&self, node: &str) -> bool {
        let is_link_down = self.link_of(node).is_ok_and(|link| !self.is_working(&link));
        is_link_down || !self.is_working("postgres")
    }

    pub(super) fn link_command(&self, listen: SocketAddr) -> Command {
        let mut command = Command::new(self.binaries.join("mcx-tools"));
        command.args(["link", &listen.port().to_string(), &self.cluster.address.port().to_string()]);
        command.args(self.options.link_speed.map(|speed| speed.to_string()));
        command
    }
}

/// Passes each connection on to `postgres`, until the process is ended. `kbit_s` limits what goes that way.
pub fn relay(listen: SocketAddr, postgres: SocketAddr, kbit_s: Option<u32>) -> Result<()> {
    let listener = TcpListener::bind(listen).with_context(|| format!("cannot listen on {listen}"))?;
    for node in listener.incoming().flatten() {
        // While Postgres is away this fails, and the node sees its connection closed.
        thread::spawn(move || relay_connection(&node, postgres, kbit_s));
    }
    Ok(())
}

fn relay_connection(node: &TcpStream, postgres: SocketAddr, kbit_s: Option<u32>) -> io::Result<()> {
    let postgres = TcpStream::connect(postgres)?;
    node.set_nodelay(true)?;
    postgres.set_nodelay(true)?;
    thread::scope(|scope| {
        scope.spawn(|| copy_until_closed(node, &postgres, kbit_s));
        copy_until_closed(&postgres, node, None);
    });
    Ok(())
}

fn copy_until_closed(mut from: &TcpStream, mut to: &TcpStream, kbit_s: Option<u32>) {
    let mut buffer = [0; 16 << 10];
    // A broken connection is passed on in the same way as a closed one.
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if let Some(kbit_s) = kbit_s {
            thread::sleep(Duration::from_millis(8 * length as u64) / kbit_s);
        }
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
