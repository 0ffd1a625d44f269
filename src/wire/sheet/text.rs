//! A CSV or TSV file, however it was saved.

use std::borrow::Cow;
use std::cell::Cell;
use std::io::Read;
use std::rc::Rc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::findings::{FileError, Findings, Format};

pub fn decode<'a>(bytes: &'a [u8], format: &Format, findings: &mut Findings) -> Result<Cow<'a, str>, FileError> {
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
            findings.doubts.push(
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
    // Old Macs end lines with a carriage return alone. Two before each line feed are a common slip, and one line end.
    let [returns, feeds] = [b'\r', b'\n'].map(|byte| memchr::memchr_iter(byte, text.as_bytes()).count());
    Ok(if returns > 2 * feeds { text.replace("\r\n", "\n").replace('\r', "\n").into() } else { text })
}

/// Text in a code page almost never makes valid UTF-8 sequences by chance.
fn is_damaged_utf8(bytes: &[u8]) -> bool {
    let accented: usize = bytes.utf8_chunks().map(|chunk| chunk.valid().matches(|c: char| !c.is_ascii()).count()).sum();
    accented >= bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
}

pub(super) struct Record {
    pub(super) line: usize,
    pub(super) fields: csv::StringRecord,
    /// Why neither it nor any after it can be read.
    pub(super) fault: Option<&'static str>,
}

const MAX_ROW_BYTES: usize = 16 << 20;
const TOO_LONG: &str = "a row is longer than 16 MiB, as when a quotation mark is never closed";
const OPEN_QUOTE: &str = "a quotation mark is never closed";

/// Text that seems to end once a row has had its share, as each of a row's fields costs eight bytes however short it is.
struct Rationed<'a> {
    rest: &'a [u8],
    allowed: Rc<Cell<usize>>,
}

impl Read for Rationed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let most = buffer.len().min(self.allowed.get());
        self.rest.read(&mut buffer[..most]).inspect(|count| self.allowed.update(|allowed| allowed - count))
    }
}

pub(super) fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let (allowed, mut builder) = (Rc::new(Cell::new(MAX_ROW_BYTES)), csv::ReaderBuilder::new());
    let rationed = Rationed { rest: text.as_bytes(), allowed: Rc::clone(&allowed) };
    let mut reader = builder.delimiter(separator).has_headers(false).flexible(true).from_reader(rationed);
    let (mut line, mut start) = (1, 0);
    let newlines = |text: &str| memchr::memchr_iter(b'\n', text.as_bytes()).count();
    std::iter::from_fn(move || {
        let mut fields = csv::StringRecord::with_capacity(256, 32);
        allowed.set(MAX_ROW_BYTES);
        reader.read_record(&mut fields).ok().filter(|&more| more)?;
        if allowed.get() == 0 {
            return Some(Record { line, fields: csv::StringRecord::new(), fault: Some(TOO_LONG) });
        }
        // The reader's own line number is that of any blank lines before the record.
        let end = reader.position().byte() as usize;
        let raw = text.get(start..end)?;
        let content = raw.trim_start_matches(['\r', '\n']);
        let record_line = line + newlines(&raw[..raw.len() - content.len()]);
        (line, start) = (line + newlines(raw), end);
        let open_quote = content.trim_end().contains('\n') && content.matches('"').count() % 2 == 1;
        Some(Record { line: record_line, fields, fault: open_quote.then_some(OPEN_QUOTE) })
    })
}
