//! What a lab's processes cost, from `/proc`, and the figures made of it.

use std::{fmt, fs, net::SocketAddr, time::Duration};

use crate::lab::{Lab, process::Process};

/// CPU time of all of Kamailio's and all of Postgres's processes.
#[derive(Debug, Clone, Copy)]
pub struct Cpu([Duration; 2]);

/// All processes of those whose names start with `name`.
fn family(lab: &Lab, name: &str) -> Vec<Process> {
    lab.processes
        .iter()
        .filter(|(found, _)| found.starts_with(name))
        .flat_map(|(_, process)| process.family())
        .collect()
}

impl Cpu {
    pub fn of(lab: &Lab, kamailio: &str) -> Self {
        Self([kamailio, "postgres"].map(|name| family(lab, name).into_iter().map(Process::cpu_time).sum()))
    }

    pub fn since(self, earlier: Self, count: u64) -> Cost {
        let [kamailio, postgres] =
            [0, 1].map(|at| self.0[at].saturating_sub(earlier.0[at]).as_secs_f64() * 1e6 / count as f64);
        Cost { kamailio, postgres }
    }
}

/// Microseconds of CPU for each message.
#[derive(Debug, Clone, Copy)]
pub struct Cost {
    kamailio: f64,
    postgres: f64,
}

impl Cost {
    pub fn total(self) -> f64 {
        self.kamailio + self.postgres
    }

    /// For a baseline that has no use for Postgres, whose chores must not count for it.
    pub fn without_postgres(self) -> Self {
        Self { postgres: 0.0, ..self }
    }

    pub fn median(mut costs: Vec<Self>) -> Self {
        costs.sort_by(|a, b| a.total().total_cmp(&b.total()));
        costs[costs.len() / 2]
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} µs ({:.1} in Postgres)", self.total(), self.postgres)
    }
}

/// MiB in all of the node's processes, with shared pages counted once.
pub fn memory(lab: &Lab) -> f64 {
    let kib = |process: Process| {
        let text = fs::read_to_string(format!("/proc/{}/smaps_rollup", process.pid)).ok()?;
        text.split_once("\nPss:")?.1.split_whitespace().next()?.parse::<f64>().ok()
    };
    family(lab, "node0").into_iter().filter_map(kib).sum::<f64>() / 1024.0
}

/// The datagrams that the kernel has dropped because the UDP socket at `address` was full.
pub fn dropped_datagrams(address: SocketAddr) -> Option<u64> {
    let table = fs::read_to_string("/proc/net/udp").ok()?;
    let port = format!(":{:04X}", address.port());
    let is_ours = |line: &&str| line.split_whitespace().nth(1).is_some_and(|local| local.ends_with(&port));
    table.lines().find(is_ours)?.split_whitespace().last()?.parse().ok()
}

/// The bytes of write-ahead log that Postgres has ever written.
pub fn write_ahead_log(lab: &Lab) -> anyhow::Result<f64> {
    Ok(lab.cluster.connect()?.query_one("SELECT (pg_current_wal_insert_lsn() - '0/0')::float8", &[])?.get(0))
}

/// With fewer samples than this, no p99 is given.
const SAMPLES_FOR_P99: usize = 1000;

pub fn percentiles(mut times: Vec<Duration>) -> String {
    if times.is_empty() {
        return "no samples".into();
    }
    times.sort();
    let at = |share: f64| times[(times.len() as f64 * share).ceil() as usize - 1].as_secs_f64() * 1e3;
    let p99 = if times.len() < SAMPLES_FOR_P99 { String::new() } else { format!("p99 {:.1} ms, ", at(0.99)) };
    format!("median {:.1} ms, {p99}most {:.1} ms, of {}", at(0.5), at(1.0), times.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let of = |count| percentiles((1..=count).rev().map(Duration::from_millis).collect());
        assert_eq!(of(1000), "median 500.0 ms, p99 990.0 ms, most 1000.0 ms, of 1000");
        assert_eq!(of(200), "median 100.0 ms, most 200.0 ms, of 200");
    }
}
