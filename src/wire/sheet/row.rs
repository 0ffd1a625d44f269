//! One row below the header.

use std::borrow::Cow;

use super::header::Header;
use super::value::filled;
use crate::model::printable;

const MAX_TEXT_CHARS: usize = 120;
const SPREADSHEET_ERRORS: [&str; 7] = ["#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!"];

pub struct Row<'a> {
    pub line: usize,
    pub header: &'a Header,
    pub(super) cells: &'a [Cow<'a, str>],
}

impl Row<'_> {
    /// The trimmed text of a field, unless it stands for nothing.
    pub fn get(&self, field: &str) -> Option<&str> {
        self.cell(field).map(|(_, text)| text)
    }

    /// The same, with the place of its column.
    fn cell(&self, field: &str) -> Option<(usize, &str)> {
        let place = self.header.column(field)?.place;
        Some((place, filled(self.cells.get(place)?)?))
    }

    /// A field's value as `read` takes it.
    pub fn parse<T>(&self, field: &str, read: impl Fn(&str) -> Result<T, &'static str>) -> Result<Option<T>, String> {
        self.get(field).map(|text| read(text).map_err(|why| self.bad(field, why))).transpose()
    }

    /// The words of these fields, in the order of their columns.
    pub fn text(&self, fields: &[&str]) -> Result<String, String> {
        let part = |&field| self.cell(field).map(|(place, text)| (place, text, field));
        let mut parts: Vec<_> = fields.iter().filter_map(part).collect();
        if parts.is_empty() {
            return Ok(String::new());
        }
        if let Some((.., field)) = parts.iter().find(|(_, text, _)| SPREADSHEET_ERRORS.contains(text)) {
            return Err(self.bad(field, "is a spreadsheet's error"));
        }
        if let [(_, text, _)] = parts[..]
            && is_plain(text)
        {
            return Ok(text.to_owned());
        }
        parts.sort_by_key(|&(place, ..)| place);
        let words = parts.iter().flat_map(|(_, text, _)| text.split(|c: char| c.is_whitespace() || c.is_control()));
        let mut text = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
        // What is kept must read the same when it has been exported and imported again.
        while let Some(cleaner) = Some(filled(&text).unwrap_or_default()).filter(|&cleaner| cleaner != text) {
            text = cleaner.to_owned();
        }
        if SPREADSHEET_ERRORS.contains(&text.as_str()) {
            return Err(self.bad(fields[0], "is a spreadsheet's error"));
        }
        if text.chars().count() > MAX_TEXT_CHARS {
            return Err(self.bad(fields[0], &format!("is longer than {MAX_TEXT_CHARS} characters")));
        }
        Ok(text)
    }

    /// Names the column and its value as the file has them.
    pub fn bad(&self, field: &str, why: &str) -> String {
        let title = printable(self.header.column(field).map_or(field, |column| &column.title), 40);
        match self.get(field) {
            Some(value) => format!("{title} {:?} {why}", printable(value, 40)),
            None => format!("{title} {why}"),
        }
    }
}

/// Whether there is nothing to tidy, as in nearly every value.
fn is_plain(text: &str) -> bool {
    let is_word =
        |word: &[u8]| !word.is_empty() && word.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-');
    text.len() <= MAX_TEXT_CHARS && text.as_bytes().split(|&byte| byte == b' ').all(is_word)
}
