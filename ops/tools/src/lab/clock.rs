//! Steps a node's wall clock while it runs, through libfaketime. Its monotonic clock is left alone.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result, ensure};

use super::Lab;

/// The variant for programs with threads.
const LIBRARY: &str = "faketime/libfaketimeMT.so.1";

fn library() -> Result<PathBuf> {
    let mut directories = vec![PathBuf::from("/usr/lib"), PathBuf::from("/usr/lib64")];
    // Debian has a directory for each architecture.
    directories.extend(fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path()));
    let mut candidates = directories.into_iter().map(|directory| directory.join(LIBRARY));
    candidates.find(|file| file.is_file()).context("libfaketime is not installed")
}

impl Lab {
    /// Sets the node's wall clock so many seconds ahead of the true time, or behind it. 0 puts it right.
    /// The offset outlasts a restart of the node.
    pub fn set_clock(&self, node: &str, offset_s: i64) -> Result<()> {
        ensure!(self.options.clocks, "the lab was started without --clocks");
        self.node_index(node)?;
        // The node reads the file whenever it asks the time, so it must never see half of it.
        let draft = self.scratch.join(format!("{node}.clock.new"));
        fs::write(&draft, format!("{offset_s:+}\n"))?;
        Ok(fs::rename(draft, self.clock_file(node))?)
    }

    fn clock_file(&self, node: &str) -> PathBuf {
        self.scratch.join(format!("{node}.clock"))
    }

    /// Makes the node that `command` starts obey [`set_clock`](Self::set_clock).
    pub(super) fn give_own_clock(&self, node: &str, command: &mut Command) -> Result<()> {
        if !self.clock_file(node).exists() {
            self.set_clock(node, 0)?;
        }
        command
            .env("LD_PRELOAD", library()?)
            .env("FAKETIME_TIMESTAMP_FILE", self.clock_file(node))
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .env_remove("FAKETIME");
        Ok(())
    }
}

/// Removes the shared memory that libfaketime made for a process, and leaves behind if that is killed.
pub(super) fn clean_up_after(pid: u32) {
    for name in [format!("faketime_shm_{pid}"), format!("sem.faketime_sem_{pid}")] {
        let _ = fs::remove_file(PathBuf::from("/dev/shm").join(name));
    }
}
