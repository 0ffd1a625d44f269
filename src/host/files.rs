//! Files that only their owner can read, as they hold password hashes, numbers and positions.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Writes a file's content, at a moment and on a thread of the disk's choosing.
pub type Content = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + Send>;

/// A node's state folder. A simulation supplies its own.
pub trait Disk: Send + Sync {
    /// It blocks, and is for the start only.
    fn open(&self, name: &str) -> io::Result<Box<dyn BufRead>>;

    /// Ends once the content is on the disk.
    fn append(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>>;

    /// A crash leaves either the old content or the new.
    fn replace(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>>;

    fn remove(&self, name: &str) -> BoxFuture<'_, io::Result<()>>;
}

pub struct Folder(pub PathBuf);

impl Folder {
    fn blocking(
        &self,
        name: &str,
        work: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
    ) -> BoxFuture<'_, io::Result<()>> {
        let path = self.0.join(name);
        Box::pin(async move { tokio::task::spawn_blocking(move || work(&path)).await? })
    }
}

impl Disk for Folder {
    fn open(&self, name: &str) -> io::Result<Box<dyn BufRead>> {
        Ok(Box::new(BufReader::with_capacity(1 << 16, File::open(self.0.join(name))?)))
    }

    fn append(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>> {
        self.blocking(name, |path| {
            // A file that has vanished is an error, so that its writer makes it whole again.
            let mut out = BufWriter::with_capacity(1 << 16, OpenOptions::new().append(true).open(path)?);
            content(&mut out)?;
            out.into_inner()?.sync_data()
        })
    }

    fn replace(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>> {
        self.blocking(name, |path| replace(path, |out| content(out)))
    }

    fn remove(&self, name: &str) -> BoxFuture<'_, io::Result<()>> {
        self.blocking(name, |path| fs::remove_file(path))
    }
}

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

pub fn write_line(out: &mut (impl Write + ?Sized), value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    out.write_all(b"\n")
}

/// A line's check is the last field of its object, which a reader that knows of none can ignore.
const CHECK: &[u8] = br#","check":""#;
const CHECK_DIGITS: usize = 8;

/// Adds an object as a line that carries a check of itself.
pub fn write_checked_line(out: &mut Vec<u8>, object: &impl Serialize) -> io::Result<()> {
    let start = out.len();
    serde_json::to_writer(&mut *out, object).inspect_err(|_| out.truncate(start))?;
    out.pop();
    let hash = blake3::hash(&out[start..]).to_hex();
    for part in [CHECK, &hash.as_bytes()[..CHECK_DIGITS], b"\"}\n"] {
        out.extend_from_slice(part);
    }
    Ok(())
}

/// What its check says of a line.
pub enum Checked<'a> {
    /// The object as it was written, but for its closing brace.
    Whole(&'a [u8]),
    Altered,
    NoCheck,
}

/// Checks a line that has no line end.
pub fn check_line(line: &[u8]) -> Checked<'_> {
    let (fields, last) = line.split_at(line.len().saturating_sub(CHECK.len() + CHECK_DIGITS + 2));
    let Some(check) = last.strip_prefix(CHECK) else { return Checked::NoCheck };
    let is_whole = check.starts_with(&blake3::hash(fields).to_hex().as_bytes()[..CHECK_DIGITS]);
    if is_whole { Checked::Whole(fields) } else { Checked::Altered }
}

/// The object of a line with no line end, or `None` if it is altered or unreadable. A line with no check is taken as it is.
pub fn read_checked_line<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    match check_line(line) {
        Checked::Whole(fields) => serde_json::from_slice(&[fields, b"}"].concat()).ok(),
        Checked::Altered => None,
        Checked::NoCheck => serde_json::from_slice(line).ok(),
    }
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
