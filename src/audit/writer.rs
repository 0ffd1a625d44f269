//! Putting records in the spool's files, on a thread of its own.

use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::spool::{Rank, SegmentId, Spool, count_lines};
use crate::host::files;
use crate::model::{Class, Entry, Record};
use crate::store::AuditRow;

const SEGMENT_BYTES: u64 = 8 << 20;
const USUAL_LINE_BYTES: usize = 1280;
const SEGMENT_AGE: Duration = Duration::from_secs(60);
/// What a power cut can lose.
const SYNC_EVERY: Duration = Duration::from_secs(1);
const TRY_DISK_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Writer {
    spool: Arc<Spool>,
    /// By rank.
    files: [Option<OpenFile>; 3],
    /// When the disk last failed, unless it has worked since.
    failed: Option<Instant>,
}

struct OpenFile {
    id: SegmentId,
    file: File,
    bytes: u64,
    opened: Instant,
    unsynced_since: Option<Instant>,
}

pub(super) fn rank(entry: &Entry) -> Rank {
    match entry {
        Entry::Query(query) if query.class != Some(Class::Emergency) => Rank::Other,
        Entry::Fix(fix) if fix.verdict.is_none() => Rank::Other,
        _ => Rank::Vital,
    }
}

/// The records as lines, by rank.
pub(super) fn encode(spool: &Spool, records: &[Record]) -> [Vec<u8>; 3] {
    let mut texts = <[Vec<u8>; 3]>::default();
    texts[Rank::Vital as usize].reserve(records.len() * USUAL_LINE_BYTES);
    for record in records {
        let text = &mut texts[rank(&record.entry) as usize];
        if let Err(error) = files::write_checked_line(text, &AuditRow::unencoded(record)) {
            spool.lose(1, || error.to_string());
        }
    }
    texts
}

impl Writer {
    pub(super) fn new(spool: Arc<Spool>) -> Self {
        Self { spool, files: Default::default(), failed: None }
    }

    /// Is also called with no records, to sync, close and remove files on time.
    pub(super) fn write(&mut self, records: &[Record]) {
        let mut texts = encode(&self.spool, records);
        texts[Rank::Refused as usize] = std::mem::take(&mut self.spool.state.lock().refused);
        if !self.spool.health.is_up() && self.failed.is_none_or(|at| at.elapsed() >= TRY_DISK_EVERY) {
            self.try_disk_again();
        }
        for (rank, text) in Rank::ALL.into_iter().zip(texts).filter(|(_, text)| !text.is_empty()) {
            if self.failed.is_none()
                && let Err(error) = self.append(rank, &text)
            {
                self.fail(&error);
            }
            if self.failed.is_some() {
                self.spool.hold(rank, &text);
            }
        }
        // Small enough that dropping one to make room loses little.
        let most_bytes = SEGMENT_BYTES.min(self.spool.max_bytes / 8);
        for rank in Rank::ALL {
            let Some(open) = &mut self.files[rank as usize] else { continue };
            if open.bytes >= most_bytes || open.opened.elapsed() >= SEGMENT_AGE {
                self.close(rank);
            } else if open.unsynced_since.take_if(|since| since.elapsed() >= SYNC_EVERY).is_some() {
                sync_aside(&open.file);
            }
        }
        let spent: Vec<_> = self.spool.state.lock().segments.extract_if(.., |_, segment| segment.spent).collect();
        for (id, _) in spent.iter().filter(|(_, segment)| segment.memory.is_none()) {
            let _ = fs::remove_file(self.spool.path(*id));
        }
    }

    /// Leaves all that it can on the disk.
    pub(super) fn finish(mut self) {
        if !self.spool.health.is_up() {
            self.try_disk_again();
        }
        self.files.iter().flatten().for_each(|open| drop(open.file.sync_data()));
    }

    fn append(&mut self, rank: Rank, text: &[u8]) -> io::Result<()> {
        let spool = &self.spool;
        if !spool.make_room(rank, false) {
            spool.lose(count_lines(text) as u64, || "the spool has reached audit.spool_mb".to_owned());
            return Ok(());
        }
        let slot = &mut self.files[rank as usize];
        slot.take_if(|open| !spool.state.lock().segments.contains_key(&open.id));
        let open = match slot {
            Some(open) => open,
            none => {
                files::create_dir(&spool.folder)?;
                let id = spool.state.lock().begin(rank, None);
                let file =
                    files::append(&spool.path(id)).inspect_err(|_| drop(spool.state.lock().segments.remove(&id)))?;
                none.insert(OpenFile { id, file, bytes: 0, opened: Instant::now(), unsynced_since: None })
            }
        };
        // Half a line would pass for damage after a restart.
        open.file.write_all(text).inspect_err(|_| drop(open.file.set_len(open.bytes)))?;
        open.bytes += text.len() as u64;
        open.unsynced_since.get_or_insert_with(Instant::now);
        spool.state.lock().segments.entry(open.id).and_modify(|segment| segment.bytes = open.bytes);
        Ok(())
    }

    fn close(&mut self, rank: Rank) {
        if let Some(open) = self.files[rank as usize].take() {
            sync_aside(&open.file);
            self.spool.state.lock().segments.entry(open.id).and_modify(|segment| segment.open = false);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        self.spool.health.down(error);
        self.failed = Some(Instant::now());
        Rank::ALL.into_iter().for_each(|rank| self.close(rank));
    }

    fn try_disk_again(&mut self) {
        match self.save_memory() {
            Ok(()) => {
                self.failed = None;
                self.spool.health.up();
            }
            Err(error) => self.fail(&error),
        }
    }

    /// Moves what is held in memory to files.
    fn save_memory(&self) -> io::Result<()> {
        let (spool, probe) = (&self.spool, self.spool.folder.join("probe"));
        files::create_dir(&spool.folder)?;
        let written = files::append(&probe).and_then(|mut file| file.write_all(&[b'\n'; 4096]));
        let _ = fs::remove_file(&probe);
        written?;
        loop {
            let next = spool.state.lock().segments.iter_mut().find_map(|(&id, segment)| {
                let text = segment.memory.clone()?;
                segment.open = false;
                Some((id, text))
            });
            let Some((id, text)) = next else { return Ok(()) };
            files::replace(&spool.path(id), |out| out.write_all(&text))?;
            spool.state.lock().segments.entry(id).and_modify(|segment| segment.memory = None);
        }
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
