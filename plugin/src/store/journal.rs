//! The local file that holds changes while Postgres cannot: one JSON batch a line.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{Context, Result};
use mcx_engine::{Batch, Journal};

pub struct JournalFile {
    file: File,
    length: u64,
    limit: u64,
}

impl JournalFile {
    pub fn open(path: &Path, limit: u64) -> Result<Self> {
        let open = || -> io::Result<File> {
            let directory =
                path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
            fs::create_dir_all(directory)?;
            let file =
                File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
            File::open(directory)?.sync_all()?;
            Ok(file)
        };
        let file = open().with_context(|| format!("cannot open {}", path.display()))?;
        // The processes of a Kamailio that was just killed may still be letting go of it.
        let is_locked = (0..40).any(|_| {
            file.try_lock().inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(50))).is_ok()
        });
        anyhow::ensure!(is_locked, "{} is in use by another node", path.display());
        Ok(Self { length: file.metadata()?.len(), file, limit })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// What the last run left. A last line that a crash cut short was never acknowledged, and is dropped.
    pub fn recover(&mut self) -> io::Result<Vec<Batch>> {
        let mut bytes = Vec::new();
        self.file.read_to_end(&mut bytes)?;
        bytes.truncate(bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        self.length = bytes.len() as u64;
        self.file.set_len(self.length)?;
        let read = |(index, line)| {
            serde_json::from_slice(line)
                .inspect_err(|error| {
                    log::error!("line {} of the journal is damaged, and is skipped: {error}", index + 1)
                })
                .ok()
        };
        Ok(bytes
            .split_inclusive(|&byte| byte == b'\n')
            .enumerate()
            .filter_map(read)
            .map(Batch::recovered)
            .collect())
    }
}

impl Journal for JournalFile {
    fn append<'b>(&mut self, batches: impl Iterator<Item = &'b Batch>) -> io::Result<()> {
        let mut bytes = Vec::new();
        for batch in batches {
            serde_json::to_writer(&mut bytes, batch)?;
            bytes.push(b'\n');
        }
        if self.length + bytes.len() as u64 > self.limit {
            return Err(io::Error::other("it has reached journal_size_mb"));
        }
        self.file
            .write_all_at(&bytes, self.length)
            .and_then(|()| self.file.sync_data())
            .inspect_err(|_| drop(self.file.set_len(self.length)))?;
        self.length += bytes.len() as u64;
        Ok(())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.file.set_len(0)?;
        self.length = 0;
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = r#"{"at":"2026-03-01T08:15:00Z","writes":[{"table":"alerts","id":"a","row":{"node":"n"},"at":"2026-03-01T08:14:00Z"},{"table":"notices","id":"b","row":null,"at":"2026-03-01T08:15:00Z"}]}"#;

    #[test]
    fn whole_lines_survive_a_torn_tail_and_a_damaged_line() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal");
        fs::write(&path, format!("{LINE}\n\0\0\0\n{LINE}\n{}", &LINE[..40])).unwrap();
        let mut journal = JournalFile::open(&path, 1 << 20).unwrap();
        let batches = journal.recover().unwrap();
        assert_eq!(batches.len(), 2);
        journal.append(batches.iter().take(1)).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), format!("{LINE}\n\0\0\0\n{LINE}\n{LINE}\n"));
    }

    #[test]
    fn the_limit_refuses_a_batch_whole() {
        let directory = tempfile::tempdir().unwrap();
        let mut journal =
            JournalFile::open(&directory.path().join("journal"), LINE.len() as u64 + 10).unwrap();
        let batch: Batch = serde_json::from_str(LINE).unwrap();
        journal.append([&batch].into_iter()).unwrap();
        assert!(journal.append([&batch].into_iter()).is_err());
        assert_eq!(journal.length(), LINE.len() as u64 + 1);
    }
}
