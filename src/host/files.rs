//! Files that only their owner can read, as they hold password hashes, numbers and positions.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub fn create_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Opens a file for appending, creating it if need be.
pub fn append(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)
}

/// Replaces a file whole, so that a crash leaves either the old content or the new.
pub fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> io::Result<()> {
    let draft = path.with_extension("draft");
    let written =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft).and_then(|file| {
            let mut out = BufWriter::with_capacity(1 << 16, file);
            write(&mut out)?;
            out.into_inner()?.sync_all()?;
            fs::rename(&draft, path)
        });
    if written.is_err() {
        // On a full disk the draft holds space that the audit spool needs.
        let _ = fs::remove_file(&draft);
    }
    written
}

pub fn write_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// Passes on each line of JSON that can be read, and counts the others. A missing file has no lines.
pub fn read_lines<T: DeserializeOwned>(path: &Path, mut each: impl FnMut(T)) -> io::Result<usize> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(0),
        other => other?,
    };
    let mut unreadable = 0;
    for line in BufReader::with_capacity(1 << 16, file).split(b'\n') {
        match serde_json::from_slice(&line?) {
            Ok(value) => each(value),
            Err(_) => unreadable += 1,
        }
    }
    Ok(unreadable)
}
