//! Numbered files of audit rows, one line each. A file is deleted once the database has all of it.
//! After a restart a file may be sent again, which the table's key makes harmless.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;

use crate::host::files;
use crate::model::Record;
use crate::store::AuditRow;

/// The 1 is the format's version.
const SUFFIX: &str = ".1.jsonl";
const SEGMENT_BYTES: u64 = 8 << 20;
const SEGMENT_AGE: Duration = Duration::from_secs(60);
/// What a power cut can lose.
const SYNC_EVERY: Duration = Duration::from_secs(1);
const READ_BYTES: u64 = 2 << 20;

pub struct Spool {
    folder: PathBuf,
    max_bytes: u64,
    /// The segment being written. Every earlier one is complete.
    writing: AtomicU64,
    /// Written and not yet shipped.
    backlog: AtomicU64,
    last_backlog: AtomicU64,
    /// The segment and offset up to which the database has everything.
    shipped: Mutex<(u64, u64)>,
    dropped: IntCounter,
}

/// Rows to ship, and how far they reach.
pub struct Batch {
    pub rows: Vec<AuditRow>,
    bytes: u64,
    unreadable: u64,
}

impl Spool {
    pub(super) fn open(folder: PathBuf, max_bytes: u64, dropped: IntCounter) -> Self {
        let segment = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.ok()?;
            Some((entry.file_name().to_str()?.strip_suffix(SUFFIX)?.parse::<u64>().ok()?, entry.metadata().ok()?.len()))
        };
        let segments: Vec<(u64, u64)> = fs::read_dir(&folder).into_iter().flatten().filter_map(segment).collect();
        let numbers = || segments.iter().map(|&(number, _)| number);
        Self {
            folder,
            max_bytes,
            writing: numbers().max().map_or(0, |last| last + 1).into(),
            backlog: segments.iter().map(|&(_, bytes)| bytes).sum::<u64>().into(),
            last_backlog: u64::MAX.into(),
            shipped: Mutex::new((numbers().min().unwrap_or(0), 0)),
            dropped,
        }
    }

    pub fn backlog_bytes(&self) -> u64 {
        self.backlog.load(Ordering::Acquire)
    }

    /// The oldest rows that the database lacks. It reads the disk, so it belongs on a blocking thread.
    pub fn next_batch(&self) -> io::Result<Option<Batch>> {
        loop {
            let (segment, offset) = *self.shipped.lock();
            let complete = segment < self.writing.load(Ordering::Acquire);
            let mut text = Vec::new();
            match File::open(self.path(segment)) {
                Ok(mut file) => file
                    .seek(SeekFrom::Start(offset))
                    .and_then(|_| file.take(READ_BYTES).read_to_end(&mut text))
                    .map(drop)?,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
            if let Some(last) = text.iter().rposition(|&byte| byte == b'\n') {
                let lines = text[..last].split(|&byte| byte == b'\n');
                let (mut rows, mut unreadable) = (Vec::new(), 0);
                lines.for_each(|line| {
                    serde_json::from_slice(line).map_or_else(|_| unreadable += 1, |row| rows.push(row))
                });
                return Ok(Some(Batch { rows, bytes: last as u64 + 1, unreadable }));
            }
            if !complete {
                return Ok(None);
            }
            // What is left of a complete segment is a line that a crash or a full disk cut short.
            if !text.is_empty() {
                return Ok(Some(Batch { rows: Vec::new(), bytes: text.len() as u64, unreadable: 0 }));
            }
            fs::remove_file(self.path(segment))
                .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
            *self.shipped.lock() = (segment + 1, 0);
        }
    }

    /// The database has committed `batch`.
    pub fn confirm(&self, batch: &Batch) {
        self.shipped.lock().1 += batch.bytes;
        let _ = self
            .backlog
            .try_update(Ordering::AcqRel, Ordering::Acquire, |backlog| Some(backlog.saturating_sub(batch.bytes)));
        self.dropped.inc_by(batch.unreadable);
    }

    /// How long to rest after a batch that `took` so long. While records pour in, the processors are needed
    /// for answers and the spool holds the surplus, unless it is filling up.
    pub fn rest_after(&self, took: Duration) -> Duration {
        let backlog = self.backlog_bytes();
        let growing = backlog > self.last_backlog.swap(backlog, Ordering::Relaxed);
        match backlog {
            ..READ_BYTES => Duration::from_millis(50),
            _ if growing && backlog < self.max_bytes / 4 => (took * 9).min(Duration::from_secs(1)),
            // SQLite has one write lock, at which others need a turn.
            _ => took / 4,
        }
    }

    pub(super) fn writer(self: &Arc<Self>) -> Writer {
        Writer { spool: Arc::clone(self), segment: None, text: Vec::new() }
    }

    fn path(&self, segment: u64) -> PathBuf {
        self.folder.join(format!("{segment:012}{SUFFIX}"))
    }
}

pub(super) struct Writer {
    spool: Arc<Spool>,
    segment: Option<Segment>,
    text: Vec<u8>,
}

struct Segment {
    file: File,
    bytes: u64,
    opened: Instant,
    unsynced_since: Option<Instant>,
}

impl Writer {
    /// Is also called with no records, to sync and close files on time.
    pub(super) fn write(&mut self, records: &[Record]) -> io::Result<()> {
        if self.spool.backlog_bytes() >= self.spool.max_bytes {
            self.spool.dropped.inc_by(records.len() as u64);
        } else if !records.is_empty() {
            // After a partial write the segment ends in half a line, so nothing more may be added to it.
            self.append(records).inspect_err(|_| self.close())?;
        }
        let Some(segment) = &mut self.segment else { return Ok(()) };
        if segment.bytes >= SEGMENT_BYTES || segment.opened.elapsed() >= SEGMENT_AGE {
            self.close();
        } else if segment.unsynced_since.take_if(|since| since.elapsed() >= SYNC_EVERY).is_some() {
            sync_aside(&segment.file);
        }
        Ok(())
    }

    pub(super) fn close(&mut self) {
        if let Some(segment) = self.segment.take() {
            sync_aside(&segment.file);
            self.spool.writing.fetch_add(1, Ordering::Release);
        }
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        self.text.clear();
        self.text.shrink_to(1 << 20);
        for record in records {
            files::write_line(&mut self.text, &AuditRow::of(record)?)?;
        }
        let segment = match &mut self.segment {
            Some(segment) => segment,
            none => {
                files::create_dir(&self.spool.folder)?;
                let file = files::append(&self.spool.path(self.spool.writing.load(Ordering::Acquire)))?;
                none.insert(Segment { file, bytes: 0, opened: Instant::now(), unsynced_since: None })
            }
        };
        // Counted first, as the rows may be shipped as soon as they are written.
        let bytes = self.text.len() as u64;
        self.spool.backlog.fetch_add(bytes, Ordering::AcqRel);
        segment.file.write_all(&self.text).inspect_err(|_| {
            let written = segment.file.metadata().map_or(0, |file| file.len().saturating_sub(segment.bytes));
            self.spool.backlog.fetch_sub(bytes.saturating_sub(written), Ordering::AcqRel);
        })?;
        segment.bytes += bytes;
        segment.unsynced_since.get_or_insert_with(Instant::now);
        Ok(())
    }
}

/// Syncs on another thread, since records that queued behind a slow sync would be lost to `kill -9`.
fn sync_aside(file: &File) {
    static SYNCS: std::sync::LazyLock<std::sync::mpsc::SyncSender<File>> = std::sync::LazyLock::new(|| {
        let (sender, files) = std::sync::mpsc::sync_channel::<File>(16);
        let _ = std::thread::Builder::new()
            .name("audit-sync".to_owned())
            .spawn(move || files.iter().for_each(|file| drop(file.sync_data())));
        sender
    });
    if let Ok(copy) = file.try_clone() {
        let _ = SYNCS.try_send(copy);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Entry, Time};

    fn records(count: i64) -> Vec<Record> {
        let entry = Entry::Change { by: "root".into(), what: "added\na client".to_owned(), client: None };
        (0..count).map(|id| Record { at: Time::default(), id, node: "a".into(), entry: entry.clone() }).collect()
    }

    fn open(folder: &tempfile::TempDir, max_bytes: u64) -> Arc<Spool> {
        Arc::new(Spool::open(folder.path().join("audit"), max_bytes, IntCounter::new("dropped", "-").unwrap()))
    }

    fn ship(spool: &Spool) -> usize {
        std::iter::from_fn(|| spool.next_batch().unwrap())
            .inspect(|batch| spool.confirm(batch))
            .map(|batch| batch.rows.len())
            .sum()
    }

    #[test]
    fn what_a_crash_leaves_is_shipped_after_the_restart() {
        let folder = tempfile::tempdir().unwrap();
        let spool = open(&folder, 1 << 20);
        spool.writer().write(&records(3)).unwrap();
        files::append(&spool.path(0)).unwrap().write_all(b"{\"at\":12").unwrap();

        let spool = open(&folder, 1 << 20);
        let mut writer = spool.writer();
        writer.write(&records(2)).unwrap();
        assert_eq!(spool.next_batch().unwrap().unwrap().rows.len(), 3, "reading alone confirms nothing");
        assert_eq!((ship(&spool), spool.backlog_bytes()), (5, 0));
        writer.close();
        assert_eq!((ship(&spool), fs::read_dir(&spool.folder).unwrap().count()), (0, 0));
    }

    #[test]
    fn a_full_spool_counts_what_it_drops_and_a_failing_disk_drops_nothing() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("audit"), "in the way").unwrap();
        let spool = open(&folder, 100);
        let mut writer = spool.writer();
        assert!(writer.write(&records(2)).is_err());
        fs::remove_file(folder.path().join("audit")).unwrap();
        writer.write(&records(2)).unwrap();
        writer.write(&records(7)).unwrap();
        assert_eq!((ship(&spool), spool.dropped.get()), (2, 7));
    }
}
