//! The files of cells, keys and samples that users bring, and the one that they are given.

mod cell_file;
mod columns;
mod export;
mod identity;
pub mod key_file;
mod row;
mod samples;

pub use cell_file::{CellFile, read_cell_file};
pub use export::{export, spreadsheet_text};
pub use identity::{Network, parse_plmn};
pub use samples::read_sample_file;
