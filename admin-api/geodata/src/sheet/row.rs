//! One row of a table.

use serde_json::Value;

use crate::number;

#[derive(Debug)]
pub struct Row {
    /// As a spreadsheet numbers it, or the line of the file that it starts on.
    pub number: u64,
    pub(super) cells: Vec<Cell>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Cell {
    pub(super) text: Box<str>,
    /// A workbook stores it as a number, so `text` is ours and has a decimal point.
    pub(super) is_number: bool,
}

impl Cell {
    pub(super) fn of_text(text: &str) -> Self {
        Self { text: text.trim().into(), is_number: false }
    }
}

impl Row {
    /// `None` if the cell is empty.
    pub fn get(&self, column: usize) -> Option<&str> {
        self.cells.get(column).map(|cell| &*cell.text).filter(|text| !text.is_empty())
    }

    /// The same, but a workbook's number stays one.
    pub fn value(&self, column: usize) -> Option<Value> {
        let text = self.get(column)?;
        let stored = self.cells[column].is_number.then(|| text.parse().ok()).flatten();
        Some(stored.map_or_else(|| text.into(), number::to_value))
    }

    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| &*cell.text)
    }

    /// The cells that were written as text, each with its column.
    pub(super) fn written(&self) -> impl Iterator<Item = (usize, &str)> {
        self.cells.iter().enumerate().filter(|(_, cell)| !cell.is_number).map(|(at, cell)| (at, &*cell.text))
    }
}
