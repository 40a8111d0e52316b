//! Background processes that outlive the command that started them.

use std::{
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    os::unix::process::CommandExt,
    path::Path,
    process::{Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde::{Deserialize, Serialize};

use crate::wait_until;

/// A process, told by its start time from any later one with the same id.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Process {
    pub pid: u32,
    started: u64,
}

/// The fields of `/proc/<pid>/stat` from the third on, unless the process has ended.
fn stat(pid: u32) -> Option<Vec<String>> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<String> = text.rsplit_once(") ")?.1.split(' ').map(str::to_owned).collect();
    // The main thread shows as a zombie while other threads are still on their way out.
    (fields[0] != "Z" || fields[17] != "1").then_some(fields)
}

impl Process {
    pub fn of(pid: u32) -> Option<Self> {
        Some(Self { pid, started: stat(pid)?[19].parse().ok()? })
    }

    /// Starts `command` in a process group of its own, with its output appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Option<Self>> {
        let log = File::options().create(true).append(true).open(log)?;
        let spawned =
            command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0).spawn();
        let mut child = spawned.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let process = Self::of(child.id());
        std::thread::spawn(move || child.wait());
        Ok(process)
    }

    pub fn is_running(self) -> bool {
        Self::of(self.pid) == Some(self)
    }

    pub fn freeze(self, frozen: bool) {
        self.signal(if frozen { Signal::SIGSTOP } else { Signal::SIGCONT });
    }

    pub fn is_frozen(self) -> bool {
        stat(self.pid).is_some_and(|fields| fields[0] == "T")
    }

    /// What it, its threads and those of its children that have ended have used.
    pub fn cpu_time(self) -> Duration {
        let ticks = stat(self.pid).into_iter().flat_map(|fields| fields.into_iter().skip(11).take(4));
        // Linux counts in hundredths of a second here, whatever its own tick.
        Duration::from_millis(10 * ticks.filter_map(|field| field.parse::<u64>().ok()).sum::<u64>())
    }

    /// It and its children.
    pub fn family(self) -> Vec<Self> {
        let pids = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let children = pids.filter(|&pid| stat(pid).is_some_and(|fields| fields[1] == self.pid.to_string()));
        if self.is_running() {
            [self].into_iter().chain(children.filter_map(Self::of)).collect()
        } else {
            Vec::new()
        }
    }

    pub fn signal(self, signal: Signal) {
        if self.is_running() {
            let _ = kill(Pid::from_raw(self.pid as i32), signal);
        }
    }

    /// Kills the whole family. It is frozen first, so that it neither forks nor sees any of its members die.
    pub fn kill(self) -> Result<()> {
        self.signal(Signal::SIGSTOP);
        let family = self.family();
        for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
            family.iter().for_each(|process| process.signal(signal));
        }
        wait_for_end(&family)
    }

    /// Asks it to stop with `signal`, and fails if it has to be killed.
    pub fn stop(self, signal: Signal) -> Result<()> {
        let family = self.family();
        if self.is_frozen() {
            family.iter().for_each(|process| process.freeze(false));
            // Kamailio notes one signal at a time, and each child that goes on sends it one.
            std::thread::sleep(Duration::from_millis(200));
        }
        self.signal(signal);
        wait_for_end(&family)
            .inspect_err(|_| family.iter().for_each(|process| process.signal(Signal::SIGKILL)))
    }
}

fn wait_for_end(processes: &[Process]) -> Result<()> {
    wait_until("processes to end", Duration::from_secs(30), || {
        Ok(processes.iter().all(|process| !process.is_running()).then_some(()))
    })
}

/// A loopback port that is free on UDP and TCP. It lies below the range that the system hands out,
/// so that it is still free after a restart.
pub fn free_port() -> Result<SocketAddr> {
    // Ports are given out before they are bound, so one process must never give the same one twice.
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..20_000)));
    let candidates = std::iter::repeat_with(|| {
        SocketAddr::from((Ipv4Addr::LOCALHOST, 12_000 + (NEXT.fetch_add(1, Relaxed) % 20_000) as u16))
    });
    candidates
        .take(1000)
        .find(|address| TcpListener::bind(address).is_ok() && UdpSocket::bind(address).is_ok())
        .context("no port is free")
}

/// Runs a command to its end, and gives its output.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    ensure!(
        output.status.success(),
        "{} failed: {}",
        command.get_program().display(),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
