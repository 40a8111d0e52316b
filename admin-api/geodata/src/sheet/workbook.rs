//! Workbooks of Excel (xlsx) and LibreOffice (ods).
//!
//! A few bytes of a workbook can stand for millions of cells, so what it unfolds to is limited.

use std::{fmt::Display, io::Cursor};

use anyhow::{Context, Result, anyhow, ensure};
use calamine::{Data, Ods, Reader, Xlsx};
use quick_xml::events::{BytesStart, Event};

use super::row::{Cell, Row};
use crate::{
    hints::Hints,
    report::{Report, mention},
    unzip::{MAX_UNZIPPED, Zip},
};

const ODS_TYPE: &[u8] = b"application/vnd.oasis.opendocument.spreadsheet";
/// What a cell takes in memory beside its text, even an empty one among others.
const CELL_BYTES: u64 = 32;
/// Spreadsheets keep 15 digits of a number.
const ROUNDED_FROM: f64 = 1e15;

pub(crate) fn is_workbook(zip: &mut Zip<'_>) -> bool {
    zip.has("xl/workbook.xml") || zip.peek("mimetype", ODS_TYPE.len() as u64) == ODS_TYPE
}

/// The rows of each sheet by its name, or of the one that is asked for.
pub(super) fn read(
    bytes: &[u8],
    zip: &mut Zip<'_>,
    hints: &Hints,
    report: &mut Report,
) -> Result<Vec<(String, Vec<Row>)>> {
    zip.check_size()?;
    mention(&mut report.file.encoding, "UTF-8");
    if zip.has("xl/workbook.xml") {
        mention(&mut report.file.format, "Excel workbook");
        return xlsx(bytes, hints);
    }
    mention(&mut report.file.format, "OpenDocument workbook");
    check_ods_size(&zip.read("content.xml")?.unwrap_or_default())?;
    ods(bytes, hints)
}

fn wanted(mut names: Vec<String>, hints: &Hints) -> Result<Vec<String>> {
    match hints.layer {
        Some(_) => Ok(vec![names.swap_remove(hints.choose_layer("sheet", &names)?)]),
        None => Ok(names),
    }
}

fn damaged(why: impl Display) -> anyhow::Error {
    anyhow!("the workbook is damaged: {why}")
}

/// Cell by cell, since a whole range is as large as its farthest cell makes it.
fn xlsx(bytes: &[u8], hints: &Hints) -> Result<Vec<(String, Vec<Row>)>> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let worksheets =
        workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == calamine::SheetType::WorkSheet);
    let (mut sheets, mut size) = (Vec::new(), 0);
    for name in wanted(worksheets.map(|sheet| sheet.name.clone()).collect(), hints)? {
        let (mut cells, mut rows) = (workbook.worksheet_cells_reader(&name).map_err(damaged)?, Vec::new());
        while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
            let ((row, column), data) = (cell.pos, Data::from(cell.value));
            ensure!(
                cell.formula.is_none() || data != Data::Empty,
                "sheet {name:?}, row {}: a formula has no stored value; open the workbook in a spreadsheet, and save it",
                u64::from(row) + 1
            );
            put(&mut rows, row.into(), column as usize, &data, &mut size)?;
        }
        sheets.push((name, rows));
    }
    Ok(sheets)
}

fn ods(bytes: &[u8], hints: &Hints) -> Result<Vec<(String, Vec<Row>)>> {
    let mut workbook = Ods::new(Cursor::new(bytes)).map_err(damaged)?;
    let (mut sheets, mut size) = (Vec::new(), 0);
    for name in wanted(workbook.sheet_names(), hints)? {
        let (range, mut rows) = (workbook.worksheet_range(&name).map_err(damaged)?, Vec::new());
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, data) in range.used_cells() {
            put(&mut rows, u64::from(top) + row as u64, left as usize + column, data, &mut size)?;
        }
        sheets.push((name, rows));
    }
    Ok(sheets)
}

/// Adds a cell, and what it takes to `size`. Cells come row by row, and both count from 0.
fn put(rows: &mut Vec<Row>, row: u64, column: usize, data: &Data, size: &mut u64) -> Result<()> {
    let cell = cell(data);
    if cell.text.is_empty() {
        return Ok(());
    }
    if rows.last().is_none_or(|last| last.number != row + 1) {
        rows.push(Row { number: row + 1, cells: Vec::new() });
    }
    let cells = &mut rows.last_mut().context("there is no row")?.cells;
    let width = cells.len().max(column + 1);
    *size += (width - cells.len()) as u64 * CELL_BYTES + cell.text.len() as u64;
    check_size(*size)?;
    cells.resize(width, Cell::default());
    cells[column] = cell;
    Ok(())
}

fn check_size(bytes: u64) -> Result<()> {
    ensure!(bytes <= MAX_UNZIPPED, "the workbook's cells take more than {} MiB", MAX_UNZIPPED >> 20);
    Ok(())
}

fn cell(data: &Data) -> Cell {
    match data {
        Data::Float(number) if number.abs() >= ROUNDED_FROM => {
            Cell::of_text(&format!("{number:E}").replace('E', "E+"))
        }
        Data::Int(_) | Data::Float(_) => Cell { text: data.to_string().into(), is_number: true },
        Data::DateTime(time) => {
            // Excel counts days, so a time of day alone is less than 1, and a date alone is whole.
            let form = match time.as_f64() {
                ..1.0 => "%T%.f",
                days if days.fract() == 0.0 => "%F 00:00",
                _ => "%F %T%.f",
            };
            Cell::of_text(
                &time.as_datetime().map_or_else(|| data.to_string(), |time| time.format(form).to_string()),
            )
        }
        // LibreOffice writes a time of day as PT08H05M00S.
        Data::DurationIso(time) => {
            Cell::of_text(&time.trim_start_matches("PT").replace(['H', 'M'], ":").replace('S', ""))
        }
        _ => Cell::of_text(&data.to_string()),
    }
}

/// `calamine` unfolds all repeated rows and cells of an ods file at once, so their size is worked out first.
fn check_ods_size(content: &[u8]) -> Result<()> {
    let count = |tag: &BytesStart<'_>, name: &str| {
        let given = tag.try_get_attribute(name).ok().flatten();
        given.and_then(|given| given.value.parse::<u64>().ok()).unwrap_or(1).clamp(1, MAX_UNZIPPED)
    };
    let mut reader = quick_xml::Reader::from_str(str::from_utf8(content).map_err(damaged)?);
    reader.config_mut().expand_empty_elements = true;
    let (mut table, mut done) = (OdsTable::default(), 0);
    loop {
        match reader.read_event().map_err(damaged)? {
            Event::Start(tag) => match tag.name().0 {
                "table:table" => done += std::mem::take(&mut table).bytes(),
                "table:table-row" => table.start_rows(count(&tag, "table:number-rows-repeated")),
                "table:table-cell" | "table:covered-table-cell" => {
                    table.start_cells(count(&tag, "table:number-columns-repeated"));
                    let raw = tag.attributes_raw();
                    if raw.contains("value") || raw.contains("formula") {
                        let is_long =
                            raw.contains("string-value") || raw.contains("formula") || raw.len() > 200;
                        table.fill(if is_long { raw.len() as u64 } else { 0 });
                    }
                }
                "text:s" => table.fill(count(&tag, "text:c")),
                "text:p" | "text:tab" | "text:line-break" => table.fill(1),
                _ => {}
            },
            Event::End(tag) if tag.name().0.ends_with("table-cell") => table.cell_repeats = 0,
            Event::Text(text) => table.fill(text.len() as u64),
            Event::CData(text) => table.fill(text.len() as u64),
            Event::GeneralRef(name) => table.fill(name.len() as u64),
            Event::Eof => return Ok(()),
            _ => {}
        }
        check_size(table.bytes().saturating_add(done))?;
    }
}

/// The size of a sheet so far.
#[derive(Default)]
struct OdsTable {
    /// How far it has been read.
    rows: u64,
    columns: u64,
    /// How often the present row and cell are repeated. The latter is 0 between cells.
    row_repeats: u64,
    cell_repeats: u64,
    /// How far it has any content.
    height: u64,
    width: u64,
    text_bytes: u64,
}

impl OdsTable {
    fn start_rows(&mut self, repeats: u64) {
        (self.rows, self.row_repeats, self.columns) = (self.rows + repeats, repeats, 0);
    }

    fn start_cells(&mut self, repeats: u64) {
        (self.columns, self.cell_repeats) = (self.columns + repeats, repeats);
    }

    fn fill(&mut self, bytes: u64) {
        if self.cell_repeats == 0 {
            return;
        }
        (self.height, self.width) = (self.rows, self.width.max(self.columns));
        self.text_bytes =
            self.text_bytes.saturating_add(bytes.saturating_mul(self.row_repeats.max(1) * self.cell_repeats));
    }

    fn bytes(&self) -> u64 {
        self.height.saturating_mul(self.width).saturating_mul(CELL_BYTES).saturating_add(self.text_bytes)
    }
}
