//! The lab, and what runs in it: the demo, the fault harness and the benchmark.
#![forbid(unsafe_code)]

mod api;
pub mod bench;
pub mod chaos;
pub mod demo;
pub mod lab;
pub mod track;

use std::{
    sync::atomic::AtomicBool,
    time::{Duration, Instant},
};

pub use api::{Api, Reply};

/// Set by Ctrl-C. A long run then ends early, and takes its lab down.
pub static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Asks `probe` until it gives something.
pub fn wait_until<T>(
    what: &str,
    patience: Duration,
    mut probe: impl FnMut() -> anyhow::Result<Option<T>>,
) -> anyhow::Result<T> {
    let started = Instant::now();
    loop {
        if let Some(found) = probe()? {
            return Ok(found);
        }
        anyhow::ensure!(started.elapsed() < patience, "gave up after {patience:?} waiting for {what}");
        std::thread::sleep(
            (started.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(100)),
        );
    }
}
