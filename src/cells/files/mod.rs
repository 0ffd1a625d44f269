//! The files of cells, keys and samples that users bring, and the one that they are given.

mod cell_file;
mod export;
pub mod key_file;
mod row;
mod samples;

pub use cell_file::{Options, Plan, plan, read_cell_file};
pub use export::{export, spreadsheet_text};
pub use samples::read_sample_file;
