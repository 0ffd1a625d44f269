//! Turns a CSV, TSV or workbook file, however it was saved, into a header and numbered rows of text.

mod header;
pub mod value;

use std::borrow::Cow;
use std::io::Cursor;

use calamine::{Data, Reader};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub use self::header::{Field, Header};

pub const MAX_FILE_BYTES: u64 = 512 << 20;
pub const MAX_ROWS: usize = 2_000_000;
/// A file with more bad rows than this has a bad column.
const MAX_BAD_ROWS: usize = 2_000_000;
/// Begins the text of a workbook's date, so that it cannot pass for any other value.
pub const DATE_MARK: &str = "the date ";
/// How far down a header may be, below titles and notes.
const HEADER_SEARCH_ROWS: usize = 50;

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
    /// A field's name and the header of its column. An empty header means that the field has none.
    pub columns: Vec<(String, String)>,
    pub encoding: Option<String>,
    pub sheet: Option<String>,
}

/// One row below the header.
pub struct Row<'a> {
    pub line: usize,
    pub header: &'a Header,
    cells: &'a [Cow<'a, str>],
}

impl Row<'_> {
    /// The trimmed text of a field. Empty, or one of the words that stand for nothing, is `None`.
    pub fn get(&self, field: &str) -> Option<&str> {
        let text = clean(self.cells.get(self.header.column(field)?.place)?);
        let nothing = ["", "-", "\u{2013}", "\u{2014}", "n/a", "#n/a", "null", "none", "nan", "\\n"];
        Some(text).filter(|text| !nothing.iter().any(|word| word.eq_ignore_ascii_case(text)))
    }
}

/// Takes off what spreadsheets and copying add around a value.
pub fn clean(text: &str) -> &str {
    let text = text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{1a}' | '\0')
    });
    let text = text.strip_prefix('=').filter(|rest| rest.starts_with('"')).unwrap_or(text);
    let quoted = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
    quoted('"').or(quoted('\'')).or(text.strip_prefix('\'')).unwrap_or(text).trim()
}

/// What reading found, beside the rows themselves.
#[derive(Debug, Default)]
pub struct Findings {
    pub bad_rows: Vec<Problem>,
    pub warnings: Vec<Problem>,
    /// How the file was understood.
    pub notes: Vec<String>,
}

/// Finds the header, has `check` approve it, and passes each row to `each`, whose error marks that row as bad.
pub fn read(
    bytes: &[u8],
    fields: &[Field],
    format: &Format,
    max_rows: usize,
    check: impl Fn(&Header) -> Result<(), FileError>,
    each: impl FnMut(&Row<'_>) -> Result<(), String>,
) -> Result<Findings, FileError> {
    let mut walk = Walk { each, findings: Findings::default(), rows: 0, max_rows };
    let locate = |rows: &[Vec<String>]| Header::score_rows(rows, fields, format);
    let approve = |titles: &[String], findings: &mut Findings| {
        let header = Header::new(titles, fields, format)?;
        check(&header)?;
        findings.notes.extend(header.ignored());
        Ok::<_, FileError>(header)
    };
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        let (range, top) = workbook_sheet(bytes, format, &locate, &mut walk.findings)?;
        let (_, place) = locate(&top).ok_or_else(|| no_header(fields))?;
        let header = approve(&top[place], &mut walk.findings)?;
        let first_line = range.start().map_or(0, |(row, _)| row as usize) + 1;
        for (row, line) in range.rows().zip(first_line..).skip(place + 1) {
            walk.row(&header, line, &row.iter().map(cell_text).collect::<Vec<_>>())?;
        }
    } else {
        let text = decode(bytes, format, &mut walk.findings)?;
        let top = |separator| {
            records(&text, separator)
                .take(HEADER_SEARCH_ROWS)
                .map(|each| each.fields.iter().map(str::to_owned).collect())
        };
        let candidates =
            b"|\t;,".iter().filter_map(|&separator| Some((locate(&top(separator).collect::<Vec<_>>())?, separator)));
        let ((_, place), separator) =
            candidates.max_by_key(|((score, _), _)| *score).ok_or_else(|| no_header(fields))?;
        let header = approve(&top(separator).nth(place).unwrap_or_default(), &mut walk.findings)?;
        for record in records(&text, separator).skip(place + 1) {
            if record.open_quote {
                return Err(FileError(format!(
                    "line {}: a quotation mark is never closed, so the rows after it cannot be read",
                    record.line
                )));
            }
            walk.row(&header, record.line, &record.fields.iter().map(Cow::Borrowed).collect::<Vec<_>>())?;
        }
    }
    Ok(walk.findings)
}

fn no_header(fields: &[Field]) -> FileError {
    let names: Vec<&str> = fields.iter().take(3).map(|field| field.name).collect();
    FileError(format!(
        "no header in the first {HEADER_SEARCH_ROWS} rows: expected columns such as {}, or name them with --column FIELD=HEADER",
        names.join(", ")
    ))
}

struct Walk<F> {
    each: F,
    findings: Findings,
    rows: usize,
    max_rows: usize,
}

impl<F: FnMut(&Row<'_>) -> Result<(), String>> Walk<F> {
    fn row(&mut self, header: &Header, line: usize, cells: &[Cow<'_, str>]) -> Result<(), FileError> {
        let mut filled = cells.iter().map(|cell| clean(cell)).enumerate().filter(|(_, text)| !text.is_empty());
        let Some((_, first)) = filled.next() else { return Ok(()) };
        let last = filled.next_back();
        if header.is_repeated_by(cells) {
            return Ok(());
        }
        if first.starts_with('#') && last.is_none()
            || (last.is_none() && first.contains(char::is_alphabetic) && first.contains(' '))
        {
            self.findings.warnings.push(Problem { line, cause: "skipped, as it looks like a note".to_owned() });
            return Ok(());
        }
        self.rows += 1;
        if self.rows > self.max_rows {
            return Err(FileError(format!("the file has more than {} rows", self.max_rows)));
        }
        if let Some(first) = self.findings.bad_rows.first().filter(|_| self.findings.bad_rows.len() >= MAX_BAD_ROWS) {
            return Err(FileError(format!(
                "{MAX_BAD_ROWS} rows are bad, beginning with line {}: {}",
                first.line, first.cause
            )));
        }
        let result = match last {
            Some((place, _)) if place >= header.width() => {
                Err("has more values than the header has columns: a value with the separator in it needs quotes"
                    .to_owned())
            }
            _ => (self.each)(&Row { line, header, cells }),
        };
        self.findings.bad_rows.extend(result.err().map(|cause| Problem { line, cause }));
        Ok(())
    }
}

fn decode<'a>(bytes: &'a [u8], format: &Format, findings: &mut Findings) -> Result<Cow<'a, str>, FileError> {
    if bytes.starts_with(b"\xFF\xFE\0\0") || bytes.starts_with(b"\0\0\xFE\xFF") {
        return Err(FileError("the file is in UTF-32: save it as UTF-8".to_owned()));
    }
    let named = format.encoding.as_ref().map(|label| {
        Encoding::for_label(label.as_bytes())
            .ok_or_else(|| FileError(format!("--encoding {label:?} is not known: try windows-1252 or macintosh")))
    });
    let zeros = |first: usize| bytes.iter().take(200).skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let encoding = match named.transpose()?.or(Encoding::for_bom(bytes).map(|(encoding, _)| encoding)) {
        Some(encoding) => encoding,
        None if zeros(1) > 10 => UTF_16LE,
        None if zeros(0) > 10 => UTF_16BE,
        None if std::str::from_utf8(bytes).is_ok() => UTF_8,
        None if is_damaged_utf8(bytes) => {
            let line = bytes.utf8_chunks().next().map_or(0, |chunk| chunk.valid().matches('\n').count()) + 1;
            return Err(FileError(format!(
                "line {line} has a byte that is not UTF-8, though the rest of the file is: correct it, or give --encoding"
            )));
        }
        None => {
            findings.notes.push(
                "the file is not UTF-8 and was read as Windows-1252: if names look wrong, give --encoding".to_owned(),
            );
            WINDOWS_1252
        }
    };
    let (text, _, damaged) = encoding.decode(bytes);
    if damaged {
        return Err(FileError(format!(
            "the file is not valid {}: give --encoding, or save it as UTF-8",
            encoding.name()
        )));
    }
    // Old Macs end lines with a carriage return alone.
    Ok(if text.contains('\n') { text } else { text.replace('\r', "\n").into() })
}

/// Text in a code page almost never makes valid UTF-8 sequences by chance.
fn is_damaged_utf8(bytes: &[u8]) -> bool {
    let accented: usize = bytes.utf8_chunks().map(|chunk| chunk.valid().matches(|c: char| !c.is_ascii()).count()).sum();
    accented >= bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
}

struct Record {
    line: usize,
    fields: csv::StringRecord,
    open_quote: bool,
}

fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let (mut line, mut start) = (1, 0);
    let newlines = |text: &str| text.bytes().filter(|&byte| byte == b'\n').count();
    std::iter::from_fn(move || {
        let mut fields = csv::StringRecord::new();
        reader.read_record(&mut fields).ok().filter(|&more| more)?;
        // The reader's own line number is that of any blank lines before the record.
        let end = reader.position().byte() as usize;
        let raw = text.get(start..end)?;
        let content = raw.trim_start_matches(['\r', '\n']);
        let record_line = line + newlines(raw) - newlines(content);
        (line, start) = (line + newlines(raw), end);
        let open_quote = content.trim_end().contains('\n') && content.matches('"').count() % 2 == 1;
        Some(Record { line: record_line, fields, open_quote })
    })
}

type Located = Option<(usize, usize)>;

/// The named sheet, or else the first with the best header; and its first rows.
fn workbook_sheet(
    bytes: &[u8],
    format: &Format,
    locate: &impl Fn(&[Vec<String>]) -> Located,
    findings: &mut Findings,
) -> Result<(calamine::Range<Data>, Vec<Vec<String>>), FileError> {
    let unreadable = |error: calamine::Error| FileError(format!("the workbook cannot be read: {error}"));
    let mut workbook = calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(unreadable)?;
    let names = workbook.sheet_names();
    let mut found = Vec::new();
    for name in names.iter().filter(|name| format.sheet.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(name)))
    {
        let range = workbook.worksheet_range(name).map_err(unreadable)?;
        let top: Vec<Vec<String>> = range
            .rows()
            .take(HEADER_SEARCH_ROWS)
            .map(|row| row.iter().map(|cell| cell_text(cell).into_owned()).collect())
            .collect();
        found.push((locate(&top).map(|(score, _)| score), name, range, top));
    }
    found.sort_by_key(|each| std::cmp::Reverse(each.0));
    if let [best, second, ..] = &found[..]
        && second.0.is_some()
    {
        if best.0 == second.0 {
            return Err(FileError(format!(
                "sheets {:?} and {:?} both hold a table: choose one with --sheet",
                best.1, second.1
            )));
        }
        findings.notes.push(format!("read sheet {:?} only: choose another with --sheet", best.1));
    }
    let (_, _, range, top) =
        found.into_iter().next().ok_or_else(|| FileError(format!("no such sheet: the workbook has {names:?}")))?;
    Ok((range, top))
}

fn cell_text(cell: &Data) -> Cow<'_, str> {
    match cell {
        Data::String(text) => text.into(),
        Data::Empty => "".into(),
        // A fourth decimal keeps 2.125 from being taken for a number with its thousands marked.
        Data::Float(number) if number.fract() != 0.0 => format!("{number}0").into(),
        Data::DateTime(moment) => {
            let (year, month, day, hour, minute, second, _) = moment.to_ymd_hms_milli();
            format!("{DATE_MARK}{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}").into()
        }
        other => other.to_string().into(),
    }
}
