//! A few bytes of a file can stand for a feature or a cell that takes hundreds in memory, so these are counted.

use anyhow::{Result, ensure};

const MAX_FEATURES: usize = 1_000_000;
const MAX_ROWS: usize = 2_000_000;
const MAX_CELLS: usize = 10_000_000;

pub(crate) fn check_features(count: usize) -> Result<()> {
    ensure!(count <= MAX_FEATURES, "the file has more than {MAX_FEATURES} features; import it in parts");
    Ok(())
}

pub(crate) fn check_table(rows: usize, cells: usize) -> Result<()> {
    ensure!(
        rows <= MAX_ROWS && cells <= MAX_CELLS,
        "the table has more than {MAX_ROWS} rows or {MAX_CELLS} cells"
    );
    Ok(())
}
