//! Tables as spreadsheets save them, in CSV or a workbook: a title above the header, empty rows, padding.

mod row;

mod csv;
mod workbook;

use anyhow::{Result, anyhow, bail, ensure};

pub use self::row::Row;
pub(crate) use self::workbook::is_workbook;
use crate::{
    detect::{self, Container},
    hints::{Hints, Renaming},
    names::column_name,
    number::Numbers,
    report::{Report, listed, mention, quoted},
    text,
    unzip::Zip,
};

/// How far down the header is looked for.
pub(crate) const HEADER_WITHIN: usize = 20;

const SPREADSHEET_ERRORS: [&str; 6] = ["#REF!", "#N/A", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!"];

#[derive(Debug)]
pub struct Sheet {
    /// In lower case, with `_` for spaces and hyphens. One that is ignored has the empty name.
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    pub numbers: Numbers,
}

/// How a kind of table is recognised.
pub struct Header<'a> {
    /// Completes "no header row with …".
    pub expected: &'a str,
    pub find: &'a FindHeader<'a>,
}

/// Given the names that each of the first rows would give the columns, and all rows, it says which is the header.
pub type FindHeader<'a> = dyn Fn(&[Vec<String>], &[Row]) -> Option<usize> + 'a;

/// A header, and the rows below it.
struct Table {
    header: Row,
    columns: Vec<String>,
    rows: Vec<Row>,
}

impl Table {
    fn find(mut rows: Vec<Row>, renaming: &Renaming, header: &Header<'_>) -> Option<Self> {
        let names = |row: &Row| {
            row.texts().map(|text| renaming.apply(text).unwrap_or_else(|| column_name(text))).collect()
        };
        let mut top: Vec<Vec<String>> = rows.iter().take(HEADER_WITHIN).map(names).collect();
        let at = (header.find)(&top, &rows)?;
        let header = rows.drain(..=at).next_back()?;
        // Printed tables repeat the header on each page.
        let own: Vec<String> = header.texts().map(column_name).collect();
        rows.retain(|row| !row.texts().map(column_name).eq(own.iter().map(String::as_str)));
        Some(Self { header, columns: top.swap_remove(at), rows })
    }
}

impl Sheet {
    pub fn read(bytes: &[u8], hints: &Hints, header: &Header<'_>, report: &mut Report) -> Result<Self> {
        if detect::container(bytes) != Container::Zip {
            return Self::from_csv(
                &text::decode(bytes, hints.encoding.as_deref(), report)?,
                hints,
                header,
                report,
            );
        }
        let mut zip = Zip::open(bytes)?;
        if !is_workbook(&mut zip) {
            let named = zip.names().find_map(detect::foreign_entry);
            bail!(named.unwrap_or_else(|| "this is a zip file, not a workbook; unpack it first".into()));
        }
        let renaming = Renaming::of(hints)?;
        let (mut names, mut tables) = (Vec::new(), Vec::new());
        for (name, rows) in workbook::read(bytes, &mut zip, hints, report)? {
            let is_empty = rows.is_empty();
            match Table::find(rows, &renaming, header) {
                Some(table) => {
                    names.push(name);
                    tables.push(table);
                }
                None if is_empty => {}
                None => report
                    .warnings
                    .add("sheets", format!("sheet {} is left out: {}", quoted(&name), missing(header))),
            }
        }
        ensure!(!tables.is_empty(), missing(header));
        let at = hints.choose_layer("sheet", &names)?;
        report.file.layers.push(names.swap_remove(at));
        Self::new(tables.swap_remove(at), &renaming, hints, "", report)
    }

    pub(crate) fn from_csv(
        text: &str,
        hints: &Hints,
        header: &Header<'_>,
        report: &mut Report,
    ) -> Result<Self> {
        let renaming = Renaming::of(hints)?;
        let mut best: Option<(u8, Table)> = None;
        for delimiter in csv::delimiters(text) {
            let table = Table::find(csv::rows(text, delimiter)?, &renaming, header);
            best = best
                .into_iter()
                .chain(table.map(|table| (delimiter, table)))
                .max_by_key(|(_, table)| table.columns.len());
        }
        let Some((delimiter, table)) = best else {
            csv::check_quotes(text, &csv::DELIMITERS)?;
            let first = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
            bail!("{}; the file starts with {}", missing(header), quoted(first));
        };
        csv::check_quotes(text, &[delimiter])?;
        if delimiter == b',' {
            csv::check_split_numbers(&table.header, &table.rows, &mut report.warnings)?;
        }
        let named = table.columns.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        for row in table.rows.iter().filter(|row| row.cells.len() < named) {
            report.warnings.add("short rows", format!("row {} has fewer cells than the header, so its last columns count as empty; is a value split or missing?", row.number));
        }
        mention(&mut report.file.format, "CSV");
        let remedy = format!("; quote values that hold the delimiter {:?}", delimiter as char);
        Self::new(table, &renaming, hints, &remedy, report)
    }

    fn new(
        table: Table,
        renaming: &Renaming,
        hints: &Hints,
        remedy: &str,
        report: &mut Report,
    ) -> Result<Self> {
        let Table { header, columns, rows } = table;
        renaming.check(&header.texts().collect::<Vec<_>>())?;
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) = columns.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            bail!("row {}: there are two columns called {}", header.number, listed([twice]));
        }
        if let Some(row) =
            rows.iter().find(|row| row.texts().skip(columns.len()).any(|text| !text.is_empty()))
        {
            bail!("row {} has more cells than the header{remedy}", row.number);
        }
        for row in rows.iter().filter(|row| row.texts().any(|text| SPREADSHEET_ERRORS.contains(&text))) {
            report.warnings.add(
                "errors in cells",
                format!("row {} has a spreadsheet's error, such as #REF! or #N/A, for a value", row.number),
            );
        }
        // A first column with no name is a data frame's row index.
        for column in (1..columns.len()).filter(|&column| header.get(column).is_none()) {
            if let Some(row) = rows.iter().find(|row| row.get(column).is_some()) {
                report.warnings.add(
                    "columns",
                    format!(
                        "column {} has no name, so its values are not read, as in row {}",
                        column + 1,
                        row.number
                    ),
                );
            }
        }
        let named = |(column, text)| {
            Some((columns.get(column).map(String::as_str).filter(|name| !name.is_empty())?, text))
        };
        let numbers = Numbers::settle(hints.decimal, rows.iter().flat_map(Row::written).filter_map(named));
        report.file.count = rows.len();
        report.file.properties = columns.iter().filter(|name| !name.is_empty()).take(100).cloned().collect();
        Ok(Self { columns, rows, numbers })
    }

    /// The first of `names` that is a column.
    pub fn column(&self, names: &[&str]) -> Option<usize> {
        find_column(&self.columns, names)
    }

    /// An error about one cell.
    pub fn fault(&self, row: &Row, column: usize, why: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("row {}, column {}: {why}", row.number, self.columns[column].escape_debug())
    }
}

pub(crate) fn find_column(columns: &[String], names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| columns.iter().position(|column| column == name))
}

fn missing(header: &Header<'_>) -> String {
    format!("no header row with {} is in the first {HEADER_WITHIN} rows", header.expected)
}
