//! What a user says of a file, and what reading it has to tell them.

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct FileError(pub String);

/// Something wrong or doubtful in one row.
#[derive(Debug, Clone, PartialEq)]
pub struct Problem {
    pub line: usize,
    pub cause: String,
}

/// What a user says of a file that it cannot say for itself.
#[derive(Debug, Clone, Default)]
pub struct Format {
    /// A field's name and the header of its column. An empty header means that the field has none, and a
    /// number counts the columns from 1.
    pub columns: Vec<(String, String)>,
    pub encoding: Option<String>,
    pub sheet: Option<String>,
}

/// What reading found, beside the rows themselves.
#[derive(Debug, Default)]
pub struct Findings {
    /// What a row's number counts, if not lines.
    pub row_word: Option<&'static str>,
    pub bad_rows: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// Warnings about a whole column, each with its cure.
    pub doubts: Vec<String>,
    /// How the file was understood.
    pub notes: Vec<String>,
    /// Each field that is read, and its column.
    pub columns: Vec<(&'static str, String)>,
    /// The first good row, as it was understood.
    pub first_row: Option<Problem>,
}
