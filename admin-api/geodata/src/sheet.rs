//! CSV as spreadsheets save it: any usual delimiter, a title above the header, empty rows, padding.

use anyhow::{Result, anyhow, bail};

/// How far down the header is looked for.
const HEADER_WITHIN: usize = 20;

#[derive(Debug)]
pub struct Sheet {
    /// As [`column_name`] spells them.
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
}

#[derive(Debug)]
pub struct Row {
    /// The line of the file that it starts on.
    pub number: u64,
    cells: Vec<String>,
}

impl Row {
    /// `None` if the cell is empty.
    pub fn get(&self, column: usize) -> Option<&str> {
        self.cells.get(column).map(String::as_str).filter(|cell| !cell.is_empty())
    }
}

/// `MC ID`, `mc-id` and `mc_id` are one column.
pub fn column_name(text: &str) -> String {
    text.trim().to_lowercase().replace([' ', '\u{a0}', '-'], "_")
}

impl Sheet {
    /// The header is the first row that `is_header` accepts, given its names and the rows below it.
    pub fn read(text: &str, expected: &str, is_header: impl Fn(&[String], &[Row]) -> bool) -> Result<Self> {
        let mut best: Option<(u8, Vec<String>, u64)> = None;
        for delimiter in *b"|\t;," {
            let top: Vec<Row> = rows(text, delimiter).take(HEADER_WITHIN + 5).collect();
            let header = top.iter().enumerate().take(HEADER_WITHIN).find_map(|(at, row)| {
                let names: Vec<String> = row.cells.iter().map(|cell| column_name(cell)).collect();
                is_header(&names, &top[at + 1..]).then_some((delimiter, names, row.number))
            });
            best = best.into_iter().chain(header).max_by_key(|(_, names, _)| names.len());
        }
        let (delimiter, columns, header) = best
            .ok_or_else(|| anyhow!("no header row with {expected} is in the first {HEADER_WITHIN} rows"))?;
        if let Some((_, twice)) =
            columns.iter().enumerate().find(|(at, name)| !name.is_empty() && columns[..*at].contains(name))
        {
            bail!("row {header}: there are two columns called {twice}");
        }
        let repeats_header =
            |row: &Row| row.cells.iter().map(|cell| column_name(cell)).eq(columns.iter().cloned());
        let rows: Vec<Row> =
            rows(text, delimiter).filter(|row| row.number > header && !repeats_header(row)).collect();
        if let Some(row) =
            rows.iter().find(|row| (columns.len()..row.cells.len()).any(|column| row.get(column).is_some()))
        {
            bail!(
                "row {} has more cells than the header; quote values that hold the delimiter {:?}",
                row.number,
                delimiter as char
            );
        }
        Ok(Self { columns, rows })
    }

    /// The first of `names` that is a column.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        names.iter().find_map(|name| self.columns.iter().position(|column| column == name))
    }

    /// An error about one cell.
    pub fn fault(&self, row: &Row, column: usize, why: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("row {}, column {}: {why}", row.number, self.columns[column])
    }
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let rows = reader.into_records().flatten().map(move |record| {
        // The reader's position is where it resumed, before any empty lines.
        let (line, byte) =
            record.position().map_or((0, 0), |position| (position.line(), position.byte() as usize));
        let skipped = text.as_bytes()[byte..].iter().take_while(|&&byte| byte == b'\n').count();
        Row {
            number: line + skipped as u64,
            cells: record.iter().map(|cell| cell.trim().to_owned()).collect(),
        }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// A number with a decimal point or a decimal comma, and no separator of thousands.
pub fn number(text: &str) -> Result<f64, String> {
    let plain = text.replace(',', ".").replace('\u{2212}', "-");
    plain
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
        .ok_or_else(|| format!("{text:?} is not a number"))
}
