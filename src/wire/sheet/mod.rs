//! Turns a CSV, TSV or workbook file, however it was saved, into a header and numbered rows of text.

mod field;
mod findings;
mod header;
mod row;
mod text;
pub mod value;
mod workbook;

use std::borrow::Cow;

pub use self::field::Field;
pub use self::findings::{FileError, Findings, Format, Problem};
pub use self::header::Header;
use self::header::numbered;
pub use self::row::Row;
pub use self::text::decode;
use self::value::{clean, filled};
pub use self::workbook::{DATE_MARK, is_workbook};
use self::workbook::{MAX_COLUMNS, Worksheet};

pub const MAX_FILE_BYTES: u64 = 512 << 20;
pub const MAX_ROWS: usize = 2_000_000;
/// A file with more bad rows than this has a bad column.
const MAX_BAD_ROWS: usize = 2_000_000;
/// How far down a header may be, below titles and notes.
const HEADER_SEARCH_ROWS: usize = 50;
/// How many rows a column is judged by.
const SAMPLE_ROWS: usize = 1000;

/// A file whose header has been found. Its user may overrule the choice of columns before reading it.
pub struct Sheet<'a> {
    source: Source<'a>,
    /// How many rows come before the first of the data.
    above: usize,
    pub header: Header,
    findings: Findings,
}

enum Source<'a> {
    /// With its separator.
    Text(Cow<'a, str>, u8),
    Workbook(Worksheet),
    /// Numbered from 1. Each is a row, even if it is empty or looks like a note.
    Records(Vec<Vec<String>>),
}

/// Where a table begins.
#[derive(Clone, Copy)]
struct Start {
    /// How many columns are recognised.
    score: usize,
    row: usize,
    is_header: bool,
}

impl<'a> Sheet<'a> {
    pub fn open(bytes: &'a [u8], fields: &[Field], format: &Format) -> Result<Self, FileError> {
        let mut findings = Findings::default();
        let locate = |source: &Source<'_>| find_start(&source.first_rows(0, HEADER_SEARCH_ROWS), fields, format);
        let (start, source) = if workbook::is_workbook(bytes) {
            let sheets = workbook::read(bytes, format.sheet.as_deref())?.into_iter().map(Source::Workbook);
            best_sheet(sheets.filter_map(|sheet| Some((locate(&sheet)?, sheet))).collect(), &mut findings)?
        } else {
            let text = text::decode(bytes, format, &mut findings)?;
            let starts =
                b",|;\t".iter().filter_map(|&mark| Some((locate(&Source::Text(text[..].into(), mark))?, mark)));
            // A comma is the last resort where there is no header, as it may be a decimal mark.
            let best = starts.max_by_key(|&(start, mark)| (start.score, start.score > 0 && mark == b','));
            best.map(|(start, mark)| (start, Source::Text(text, mark)))
        }
        .ok_or_else(|| no_header(fields))?;
        let above = start.row + usize::from(start.is_header);
        let rows = source.first_rows(above, SAMPLE_ROWS);
        let titles = match start.is_header {
            true => source.first_rows(start.row, 1).concat(),
            false => vec![String::new(); rows.first().map_or(0, Vec::len).max(usual_width(&rows))],
        };
        if titles.len() > MAX_COLUMNS {
            return Err(FileError(format!("the header has more than {MAX_COLUMNS} columns")));
        }
        // In a workbook a column may have values and no title. In a text that is a separator that lacks its quotes.
        let width = if matches!(source, Source::Workbook(_)) { usual_width(&rows).min(MAX_COLUMNS) } else { 0 };
        let untitled = vec![String::new(); width.saturating_sub(titles.len())];
        Ok(Self { header: Header::new(&[titles, untitled].concat(), &rows, fields, format)?, source, above, findings })
    }

    /// A table that is not a file of its own, such as the properties of a map's features.
    pub fn of_records(
        titles: &[String],
        records: Vec<Vec<String>>,
        fields: &[Field],
        format: &Format,
    ) -> Result<Self, FileError> {
        let header = Header::new(titles, &records[..records.len().min(SAMPLE_ROWS)], fields, format)?;
        Ok(Self {
            source: Source::Records(records),
            above: 0,
            header,
            findings: Findings { row_word: Some("feature"), ..Findings::default() },
        })
    }

    /// Shows `each` every value of these columns, with the column's position among them.
    pub fn survey(&self, places: &[usize], mut each: impl FnMut(usize, &str)) {
        // A fault of the file is reported when it is read.
        let _ = self.source.walk(self.above, |_, cells| {
            if !self.header.is_repeated_by(cells) && !is_note(cells) {
                let values = places.iter().enumerate().filter_map(|(nth, &at)| Some((nth, filled(cells.get(at)?)?)));
                values.for_each(|(nth, value)| each(nth, value));
            }
            Ok(true)
        });
    }

    /// Passes each row to `each`, whose error marks that row as bad.
    pub fn read(
        self,
        max_rows: usize,
        mut each: impl FnMut(&Row<'_>) -> Result<(), String>,
    ) -> Result<Findings, FileError> {
        let (Self { source, above, header, mut findings }, mut rows) = (self, 0);
        header.explain(&mut findings);
        source.walk(above, |line, cells| {
            if matches!(source, Source::Records(_)) {
                findings
                    .bad_rows
                    .extend(each(&Row { line, header: &header, cells }).err().map(|cause| Problem { line, cause }));
                return Ok(true);
            }
            let Some(last) = cells.iter().rposition(|cell| !clean(cell).is_empty()) else { return Ok(true) };
            if header.is_repeated_by(cells) {
                return Ok(true);
            }
            if is_note(cells) {
                findings.warnings.push(Problem { line, cause: "skipped, as it looks like a note".to_owned() });
                return Ok(true);
            }
            rows += 1;
            if rows > max_rows {
                return Err(FileError(format!("the file has more than {max_rows} rows")));
            }
            if let Some(Problem { line, cause }) =
                findings.bad_rows.first().filter(|_| findings.bad_rows.len() >= MAX_BAD_ROWS)
            {
                return Err(FileError(format!("{MAX_BAD_ROWS} rows are bad, beginning with line {line}: {cause}")));
            }
            let result = match last < header.width() {
                true => each(&Row { line, header: &header, cells }),
                false => {
                    Err("has more values than the header has columns: a value with the separator in it needs quotes"
                        .to_owned())
                }
            };
            findings.bad_rows.extend(result.err().map(|cause| Problem { line, cause }));
            Ok(true)
        })?;
        Ok(findings)
    }
}

impl Source<'_> {
    /// Passes the rows after the first `skip` to `each`, with their lines, for as long as it wants more.
    fn walk(
        &self,
        skip: usize,
        mut each: impl FnMut(usize, &[Cow<'_, str>]) -> Result<bool, FileError>,
    ) -> Result<(), FileError> {
        match self {
            Self::Workbook(sheet) => {
                for (line, cells) in sheet.rows().skip(skip) {
                    if !each(line, &cells)? {
                        break;
                    }
                }
            }
            Self::Records(records) => {
                for (cells, line) in records.iter().zip(1..) {
                    each(line, &Vec::from_iter(cells.iter().map(Cow::from)))?;
                }
            }
            Self::Text(text, separator) => {
                for record in text::records(text, *separator).skip(skip) {
                    if let Some(fault) = record.fault {
                        return Err(FileError(format!(
                            "line {}: {fault}, so the rows after it cannot be read",
                            record.line
                        )));
                    }
                    if !each(record.line, &record.fields.iter().map(Cow::Borrowed).collect::<Vec<_>>())? {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn first_rows(&self, skip: usize, count: usize) -> Vec<Vec<String>> {
        let mut rows = Vec::new();
        // A fault of the file is reported when it is read.
        let _ = self.walk(skip, |_, cells| {
            rows.push(cells.iter().take(MAX_COLUMNS + 1).map(ToString::to_string).collect());
            Ok(rows.len() < count)
        });
        rows
    }
}

/// The header, or else the first row that reaches the columns which the user has numbered.
fn find_start(rows: &[Vec<String>], fields: &[Field], format: &Format) -> Option<Start> {
    if let Some((score, row)) = Header::score_rows(rows, fields, format) {
        return Some(Start { score, row, is_header: true });
    }
    let places: Vec<usize> = format.columns.iter().filter_map(|(_, wanted)| numbered(wanted)).collect();
    let Some(&last) = places.iter().max() else {
        // With one known title, the header can at least say which column it lacks.
        let is_known = |title: &String| fields.iter().any(|field| field.matches(clean(title)).is_some());
        let row = rows.iter().position(|row| row.iter().any(|title| !clean(title).is_empty()))?;
        return rows[row].iter().any(is_known).then_some(Start { score: 1, row, is_header: true });
    };
    let row = rows.iter().position(|row| row.len() > last)?;
    // Titles in a language that is not recognised.
    let is_header = places.iter().all(|&place| !rows[row][place].contains(|c: char| c.is_ascii_digit()));
    Some(Start { score: 0, row, is_header })
}

fn usual_width(rows: &[Vec<String>]) -> usize {
    let mut widths: Vec<usize> = rows.iter().map(Vec::len).collect();
    widths.sort_unstable();
    widths.get(widths.len() / 2).copied().unwrap_or(0)
}

/// The first sheet with the best header.
fn best_sheet<'a>(
    mut found: Vec<(Start, Source<'a>)>,
    findings: &mut Findings,
) -> Result<Option<(Start, Source<'a>)>, FileError> {
    found.sort_by_key(|(start, _)| std::cmp::Reverse(start.score));
    if let [(best, Source::Workbook(first)), (next, Source::Workbook(second)), ..] = &found[..] {
        let (first, second) = (&first.name, &second.name);
        if best.score == next.score {
            return Err(FileError(format!(
                "sheets {first:?} and {second:?} both hold a table: choose one with --sheet"
            )));
        }
        findings.notes.push(format!("read sheet {first:?} only: choose another with --sheet"));
    }
    Ok(found.into_iter().next())
}

fn is_note(cells: &[Cow<'_, str>]) -> bool {
    let mut texts = cells.iter().map(|cell| clean(cell)).filter(|text| !text.is_empty());
    let is_prose = |text: &str| text.starts_with('#') || (text.contains(char::is_alphabetic) && text.contains(' '));
    texts.next().is_some_and(is_prose) && texts.next().is_none()
}

fn no_header(fields: &[Field]) -> FileError {
    let names: Vec<&str> = fields.iter().take(3).map(|field| field.name).collect();
    let by_number: Vec<String> =
        names.iter().zip(1..).map(|(name, place)| format!("--column {name}={place}")).collect();
    FileError(format!(
        "no header in the first {HEADER_SEARCH_ROWS} rows: expected columns such as {}. Name them with --column \
         FIELD=HEADER or, if the file has no header, number them, as in {}",
        names.join(", "),
        by_number.join(" ")
    ))
}
