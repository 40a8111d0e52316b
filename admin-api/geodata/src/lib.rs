//! Reads the files that operators have: GIS exports, recorded rides and spreadsheets.
//!
//! Every file takes one path: detect its format, read its features, convert them to WGS 84, repair
//! them, and report what was understood. A format is told by its content, never by its name. Where a
//! file is ambiguous, it is refused with the reason and the remedy.
#![forbid(unsafe_code)]

mod limits;
mod names;
mod report;

pub mod number;

mod hints;
pub mod time;

mod detect;
mod feature;
pub mod text;
mod unzip;

mod crs;
pub mod sheet;

mod formats;

mod reading;

pub mod trace;

pub use self::{
    feature::Feature,
    hints::{Axes, Hints},
    reading::{Reading, read},
    report::{Report, Understood, Warnings},
};
