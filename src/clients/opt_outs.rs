//! The subscribers whom no commercial client may locate. Nothing on an emergency's path reads this.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::model::{Digits, Numbering, OptOut};
use crate::wire::sheet::{self, Field, FileError, Findings, Format, Problem, Sheet};

const FIELDS: &[Field] =
    &[Field::new("number", &["msisdn", "mdn", "phone", "phonenumber", "telephonenumber", "mobilenumber", "tn"])];

#[derive(Default)]
pub struct OptOuts(ArcSwap<HashSet<Digits>>);

impl OptOuts {
    pub fn install(&self, all: &[Arc<OptOut>]) {
        self.0.store(Arc::new(all.iter().map(|each| each.number).collect()));
    }

    pub fn contains(&self, number: Digits) -> bool {
        self.0.load().contains(&number)
    }
}

/// A number that is cut short would protect nobody, so a domestic one must have all its digits.
pub fn read_number(text: &str, numbering: &Numbering) -> Result<Digits, &'static str> {
    // A spreadsheet writes 6135550123.0 for a number, and people write 613.555.0123.
    let text = match text.trim().split_once('.') {
        Some((whole, "0" | "00")) => whole,
        Some((_, rest)) if !rest.contains('.') => return Err("has a fraction, so digits may have been lost"),
        _ => text,
    };
    let is_whole = |number: &Digits| match (number.starts_with(numbering.country_code), numbering.national_length()) {
        (true, Some(length)) => numbering.national(*number).count() == length,
        (true, None) => number.count() >= 8,
        (false, _) => number.count() >= if text.trim_start().starts_with('+') { 8 } else { 11 },
    };
    numbering
        .number(text)
        .filter(is_whole)
        .filter(|number| number.first(1).value() != 0)
        .ok_or("is not a whole telephone number, such as +16135550123")
}

pub fn read_opt_out_file(
    bytes: &[u8],
    format: &Format,
    numbering: &Numbering,
) -> Result<(BTreeSet<Digits>, Findings), FileError> {
    let sheet = Sheet::open(bytes, FIELDS, format)?;
    sheet.header.require(&["number"])?;
    let (mut numbers, mut first_row) = (BTreeSet::new(), None);
    let findings = sheet.read(sheet::MAX_ROWS, |row| {
        let number = row.parse("number", |text| read_number(text, numbering))?;
        let number = number.ok_or_else(|| row.bad("number", "is missing"))?;
        first_row.get_or_insert_with(|| Problem { line: row.line, cause: format!("number +{number}") });
        numbers.insert(number);
        Ok(())
    })?;
    Ok((numbers, Findings { first_row, ..findings }))
}
