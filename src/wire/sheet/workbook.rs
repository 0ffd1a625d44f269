//! The sheets of a workbook, as text. Only filled cells take memory, so a stray one in a far corner costs nothing.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{Cursor, Read};
use std::panic::catch_unwind;

use calamine::{Data, Dimensions, Reader, Sheets};

use super::findings::FileError;

/// Begins the text of a workbook's date, so that it cannot pass for any other value.
pub const DATE_MARK: &str = "the date ";
/// Cells further right count as being in the column after this many.
pub(super) const MAX_COLUMNS: usize = 1024;
const MAX_UNPACKED_BYTES: usize = 2 << 30;
const MAX_HELD_BYTES: u64 = 256 << 20;
/// What the filled cells may take in memory.
const MAX_CELL_BYTES: usize = 768 << 20;

pub fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0")
}

pub(super) struct Worksheet {
    pub(super) name: String,
    /// By row and column, each from 0.
    cells: Vec<(u32, u16, Box<str>)>,
}

impl Worksheet {
    /// A value that is merged over several rows, as a site's often is, belongs to each of them.
    fn fill_down(&mut self, merged: &[Dimensions], size: &mut usize) -> Result<(), FileError> {
        let mut copies = Vec::new();
        for Dimensions { start: (top, column), end: (bottom, _) } in merged {
            let Ok(first) = self.cells.binary_search_by_key(&(*top, *column), |cell| (cell.0, cell.1.into())) else {
                continue;
            };
            let (_, column, text) = &self.cells[first];
            for row in self.cells[first..].chunk_by(|a, b| a.0 == b.0).skip(1).take_while(|row| row[0].0 <= *bottom) {
                *size += text.len() + size_of_val(&row[0]);
                if *size > MAX_CELL_BYTES {
                    return Err(too_large());
                }
                copies.push((row[0].0, *column, text.clone()));
            }
        }
        self.cells.append(&mut copies);
        self.cells.sort_by_key(|&(row, column, _)| (row, column));
        Ok(())
    }

    /// Each row that has anything in it, with its line.
    pub(super) fn rows(&self) -> impl Iterator<Item = (usize, Vec<Cow<'_, str>>)> {
        self.cells.chunk_by(|a, b| a.0 == b.0).map(|cells| {
            let mut row = Vec::new();
            for (_, column, text) in cells {
                row.resize(usize::from(*column), Cow::Borrowed(""));
                row.push(Cow::Borrowed(&**text));
            }
            (cells[0].0 as usize + 1, row)
        })
    }
}

/// Every sheet, or the one that is `wanted`.
pub(super) fn read(bytes: &[u8], wanted: Option<&str>) -> Result<Vec<Worksheet>, FileError> {
    zip::ZipArchive::new(Cursor::new(bytes)).map_or(Ok(()), check_size)?;
    // The library trusts some of what a file says of itself.
    catch_unwind(|| read_sheets(bytes, wanted)).unwrap_or_else(|_| Err(unreadable("it is damaged")))
}

/// An archive's word on its size is taken only against it. The library holds all the shared texts at once.
fn check_size(mut archive: zip::ZipArchive<Cursor<&[u8]>>) -> Result<(), FileError> {
    let mut left = MAX_UNPACKED_BYTES as u64;
    for place in 0..archive.len() {
        let Ok(member) = archive.by_index(place) else { continue };
        let is_streamed = member.name().is_ok_and(|name| name.contains("worksheets/sheet") && name.ends_with(".xml"));
        let most = if is_streamed { left } else { left.min(MAX_HELD_BYTES) };
        let size = match member.size() {
            stated if stated > most => stated,
            _ => std::io::copy(&mut member.take(most + 1), &mut std::io::sink()).map_err(unreadable)?,
        };
        left = left.checked_sub(size).filter(|_| size <= most).ok_or_else(too_large)?;
    }
    Ok(())
}

fn read_sheets(bytes: &[u8], wanted: Option<&str>) -> Result<Vec<Worksheet>, FileError> {
    let mut workbook = calamine::open_workbook_auto_from_rs(Cursor::new(bytes))
        .map_err(|_| unreadable("it is damaged, has a password, or is some other kind of archive"))?;
    let (names, mut sheets, mut size) = (workbook.sheet_names(), Vec::new(), 0);
    for name in names.iter().filter(|name| wanted.is_none_or(|wanted| wanted.eq_ignore_ascii_case(name))) {
        let (mut cells, mut merged) = (Vec::new(), Vec::new());
        let mut keep = |(row, column): (u32, u32), cell: &Data| {
            let text: Box<str> = cell_text(cell).into();
            if !text.is_empty() {
                size += text.len() + size_of::<(u32, u16, Box<str>)>();
                cells.push((row, column.min(MAX_COLUMNS as u32) as u16, text));
            }
            if size > MAX_CELL_BYTES { Err(too_large()) } else { Ok(()) }
        };
        if let Sheets::Xlsx(workbook) = &mut workbook {
            let mut reader = match workbook.worksheet_cells_reader(name) {
                Err(calamine::XlsxError::NotAWorksheet(_)) => continue,
                reader => reader.map_err(unreadable)?,
            };
            while let Some(cell) = reader.next_cell().map_err(unreadable)? {
                keep(cell.get_position(), &cell.get_value().clone().into())?;
            }
            drop(reader);
            merged = workbook.merge_cells_by_sheet_name(name).map_err(unreadable)?;
        } else {
            let range = workbook.worksheet_range(name).map_err(unreadable)?;
            let (top, left) = range.start().unwrap_or_default();
            for (row, column, cell) in range.used_cells() {
                keep((top + row as u32, left + column as u32), cell)?;
            }
        }
        cells.sort_by_key(|&(row, column, _)| (row, column));
        let mut sheet = Worksheet { name: name.clone(), cells };
        sheet.fill_down(&merged, &mut size)?;
        sheets.push(sheet);
    }
    if sheets.is_empty() { Err(FileError(format!("no such sheet: the workbook has {names:?}"))) } else { Ok(sheets) }
}

fn unreadable(why: impl Display) -> FileError {
    FileError(format!("the workbook cannot be read: {}", crate::model::printable(&why.to_string(), 200)))
}

fn too_large() -> FileError {
    FileError(
        "the workbook holds more than 2 GiB, 256 MiB of shared text or 768 MiB of cells: save its table as CSV"
            .to_owned(),
    )
}

fn cell_text(cell: &Data) -> Cow<'_, str> {
    match cell {
        Data::String(text) => text.into(),
        Data::Empty => "".into(),
        // A fourth decimal keeps 2.125 from being taken for a number with its thousands marked.
        Data::Float(number) if number.fract() != 0.0 => format!("{number}0").into(),
        // The library overflows on a number that is far from any date.
        Data::DateTime(moment) if !(0.0..3e6).contains(&moment.as_f64()) => format!("{DATE_MARK}{moment}").into(),
        Data::DateTime(moment) => {
            let (year, month, day, hour, minute, second, _) = moment.to_ymd_hms_milli();
            format!("{DATE_MARK}{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}").into()
        }
        other => other.to_string().into(),
    }
}
