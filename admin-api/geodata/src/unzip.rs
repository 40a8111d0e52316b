//! Zip files, within limits.

use std::io::{self, Cursor, Read};

use anyhow::{Context, Result, ensure};
use zip::ZipArchive;

pub(crate) const MAX_UNZIPPED: u64 = 256 << 20;
const MAX_ENTRIES: usize = 1000;

pub(crate) struct Zip<'a> {
    archive: ZipArchive<Cursor<&'a [u8]>>,
    /// Those of its files in lower case, each with its place in the archive, sorted.
    entries: Vec<(String, usize)>,
    /// How many more bytes may be unpacked.
    room: u64,
}

impl<'a> Zip<'a> {
    pub(crate) fn open(bytes: &'a [u8]) -> Result<Self> {
        let mut archive = ZipArchive::new(Cursor::new(bytes)).context("the zip file is damaged")?;
        ensure!(archive.len() <= MAX_ENTRIES, "the zip file has more than {MAX_ENTRIES} entries");
        let mut entries = Vec::new();
        for index in 0..archive.len() {
            let entry = archive.by_index_raw(index).context("the zip file is damaged")?;
            let name = String::from_utf8_lossy(entry.name_raw()).to_lowercase().replace('\\', "/");
            // macOS adds a shadow of each file.
            let is_shadow = name.starts_with("__macosx/") || base_name(&name).starts_with("._");
            if !is_shadow && !name.ends_with('/') {
                entries.push((name, index));
            }
        }
        entries.sort();
        Ok(Self { archive, entries, room: MAX_UNZIPPED })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|(name, _)| name.as_str())
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.names().any(|found| found == name)
    }

    /// `None` if there is no such file.
    pub(crate) fn read(&mut self, name: &str) -> Result<Option<Vec<u8>>> {
        let Some(&(_, index)) = self.entries.iter().find(|(found, _)| found == name) else { return Ok(None) };
        let mut content = Vec::new();
        self.unpack(index, &mut content)?;
        Ok(Some(content))
    }

    /// The first `length` bytes of a file, or fewer.
    pub(crate) fn peek(&mut self, name: &str, length: u64) -> Vec<u8> {
        let mut start = Vec::new();
        if let Some(&(_, index)) = self.entries.iter().find(|(found, _)| found == name)
            && let Ok(entry) = self.archive.by_index(index)
        {
            // Damage is reported when the file is read.
            let _ = entry.take(length).read_to_end(&mut start);
        }
        start
    }

    /// Makes sure that all of it is within the limit, before it is handed to a reader that has none.
    pub(crate) fn check_size(&mut self) -> Result<()> {
        (0..self.archive.len()).try_for_each(|index| self.unpack(index, &mut io::sink()))?;
        self.room = MAX_UNZIPPED;
        Ok(())
    }

    fn unpack(&mut self, index: usize, to: &mut impl io::Write) -> Result<()> {
        let entry = self.archive.by_index(index).context("the zip file cannot be read")?;
        let mut size = entry.size();
        if size <= self.room {
            size = io::copy(&mut entry.take(self.room + 1), to).context("a file in the zip is damaged")?;
        }
        let too_large = || format!("the zip file unpacks to more than {} MiB", MAX_UNZIPPED >> 20);
        self.room = self.room.checked_sub(size).with_context(too_large)?;
        Ok(())
    }
}

pub(crate) fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}
