//! The names of columns and properties.

const LONGEST_NAME: usize = 128;

/// `MC ID`, `mc-id` and `mc_id` are one column.
pub(crate) fn column_name(text: &str) -> String {
    short_name(text.trim()).to_lowercase().replace([' ', '\u{a0}', '-'], "_")
}

/// Each feature has its own copy of a column's name.
pub(crate) fn short_name(name: &str) -> &str {
    &name[..name.floor_char_boundary(LONGEST_NAME)]
}
