//! CSV (RFC 4180), with any usual delimiter.

use anyhow::{Result, bail};

use super::row::{Cell, Row};
use crate::{limits, report::Warnings};

pub(super) const DELIMITERS: [u8; 4] = *b"|\t;,";
/// A header has the delimiter, and lies within this many lines that are not empty.
const TOP_LINES: usize = 100;

/// Those that are worth a try, the most usual last.
pub(super) fn delimiters(text: &str) -> impl Iterator<Item = u8> {
    let top = || text.lines().filter(|line| !line.is_empty()).take(TOP_LINES);
    DELIMITERS
        .into_iter()
        .filter(move |&delimiter| delimiter == b',' || top().any(|line| line.contains(delimiter as char)))
}

pub(super) fn rows(text: &str, delimiter: u8) -> Result<Vec<Row>> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut rows, mut cells) = (Vec::new(), 0);
    for record in
        reader.into_records().flatten().filter(|record| record.iter().any(|cell| !cell.trim().is_empty()))
    {
        cells += record.len();
        limits::check_table(rows.len() + 1, cells)?;
        // The reader's position is where it resumed, before any empty lines.
        let (line, byte) =
            record.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let skipped = text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        rows.push(Row { number: line + skipped as u64, cells: record.iter().map(Cell::of_text).collect() });
    }
    Ok(rows)
}

/// Between commas, an unquoted `1,500` is two cells, and pushes the rest of its row along.
pub(super) fn check_split_numbers(header: &Row, rows: &[Row], warnings: &mut Warnings) -> Result<()> {
    let is_digits =
        |cell: &Cell| !cell.text.is_empty() && cell.text.bytes().all(|byte| byte.is_ascii_digit());
    let is_suspect = |row: &&Row| {
        row.cells.len() > header.cells.len() && row.cells.windows(2).any(|pair| pair.iter().all(is_digits))
    };
    let Some(suspect) = rows.iter().find(is_suspect) else { return Ok(()) };
    let why =
        format!("row {} has more cells than the header; quote any number that has a comma", suspect.number);
    // Some tools end each row but the header with a delimiter.
    if rows.len() == 1 || rows.iter().any(|row| row.cells.len() != suspect.cells.len()) {
        bail!(why);
    }
    warnings.add("columns", why);
    Ok(())
}

/// The `csv` crate lets a quote that is never closed swallow the rows below it, up to the end or to the next quote.
pub(super) fn check_quotes(text: &str, delimiters: &[u8]) -> Result<()> {
    let ends_cell = |byte: &u8| *byte == b'\n' || delimiters.contains(byte);
    let (mut rest, mut line) = (text.as_bytes(), 1);
    while !rest.is_empty() {
        if let Some(quoted) = rest.strip_prefix(b"\"") {
            let length = quoted_length(quoted);
            let breaks = quoted[..length.unwrap_or(0)].iter().filter(|&&byte| byte == b'\n').count();
            rest = length.map_or(&[], |length| &quoted[length + 1..]);
            let is_closed_properly = rest.iter().find(|&&byte| byte != b' ').is_none_or(ends_cell);
            if length.is_none() || (breaks > 0 && !is_closed_properly) {
                bail!("row {line} has an open quote, which would swallow the rows below it");
            }
            line += breaks;
        }
        let end = rest.iter().position(ends_cell).map_or(rest.len(), |at| at + 1);
        line += usize::from(rest[..end].ends_with(b"\n"));
        rest = &rest[end..];
    }
    Ok(())
}

/// Where the closing quote is. Two in a row are a quote within the cell.
fn quoted_length(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        at += bytes[at..].iter().position(|&byte| byte == b'"')?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}
