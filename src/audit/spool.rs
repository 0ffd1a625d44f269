//! Audit rows on their way to the database, in segments: numbered files of one row a line, or memory while the disk fails.
//!
//! A segment is kept until its rows have survived some minutes in the database, as a failover can lose the last
//! commits. Sending a row twice is harmless, because of the table's key. The lock is never held while the disk is used.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::time::Instant;

use crate::host::{Health, Trouble, Troubles};
use crate::store::{AuditKey, AuditRow};

/// How long rows must survive in the database.
const HOLD: Duration = Duration::from_secs(300);
const MEMORY_BYTES: u64 = 100 << 20;
const READ_BYTES: u64 = 2 << 20;
const READ_AGAIN_AFTER: Duration = Duration::from_secs(10);

/// In the order in which they are shipped. The last is the first to be dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// Emergencies, changes and looks at the console.
    Vital,
    /// Rows that the database refused. They are offered again at the next start.
    Refused,
    /// Commercial queries, and requests that were turned away.
    Other,
}

impl Rank {
    pub(super) const ALL: [Self; 3] = [Self::Vital, Self::Refused, Self::Other];

    /// The 1 is the format's version.
    fn suffix(self) -> &'static str {
        [".1.jsonl", ".refused.1.jsonl", ".other.1.jsonl"][self as usize]
    }
}

pub(super) type SegmentId = (Rank, u64);

#[derive(Default)]
pub(super) struct Segment {
    /// Its content, if that is not in a file.
    pub(super) memory: Option<Vec<u8>>,
    pub(super) bytes: u64,
    /// More may be added.
    pub(super) open: bool,
    /// It is not to be shipped in this run.
    pub(super) parked: bool,
    /// Its rows have survived, so its file can go.
    pub(super) spent: bool,
    pub(super) shipped: u64,
    /// The last row that was shipped, and when.
    witness: Option<(AuditKey, Instant)>,
    unreadable_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) segments: BTreeMap<SegmentId, Segment>,
    next_number: u64,
    /// Lines for the writer to set aside.
    pub(super) refused: Vec<u8>,
    /// The last row that was shipped from any segment.
    witness: Option<AuditKey>,
    last_backlog: u64,
}

pub struct Spool {
    pub(super) folder: PathBuf,
    pub(super) max_bytes: u64,
    pub(super) state: Mutex<State>,
    pub(super) health: Arc<Health>,
    dropped: IntCounter,
    troubles: Arc<Troubles>,
}

/// Rows to ship, and how far they reach.
pub struct Batch {
    pub rows: Vec<AuditRow>,
    segment: SegmentId,
    reach: u64,
    unreadable: u64,
}

/// A row that the database must still have, or else it has gone back in time.
pub struct Witness {
    pub key: AuditKey,
    /// The segment that has been held for long enough, if that is why it is asked for.
    ripe: Option<SegmentId>,
}

impl Spool {
    pub(super) fn open(
        folder: PathBuf,
        max_bytes: u64,
        health: Arc<Health>,
        dropped: IntCounter,
        troubles: Arc<Troubles>,
    ) -> Self {
        let segment = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.ok()?;
            let name = entry.file_name().into_string().ok()?;
            let id =
                Rank::ALL.into_iter().find_map(|rank| Some((rank, name.strip_suffix(rank.suffix())?.parse().ok()?)))?;
            Some((id, Segment { bytes: entry.metadata().ok()?.len(), ..Segment::default() }))
        };
        let segments: BTreeMap<SegmentId, Segment> =
            fs::read_dir(&folder).into_iter().flatten().filter_map(segment).collect();
        let next_number = segments.keys().map(|(_, number)| number.saturating_add(1)).max().unwrap_or(0);
        let emptied: Vec<SegmentId> = segments.iter().filter(|(_, each)| each.bytes == 0).map(|(&id, _)| id).collect();
        let state = Mutex::new(State { segments, next_number, last_backlog: u64::MAX, ..State::default() });
        let spool = Self { folder, max_bytes, state, health, dropped, troubles };
        // A file is made only for a record, so it has lost one at least.
        for id in emptied {
            spool.lose(1, || format!("{} is empty, and may have held more", spool.path(id).display()));
        }
        spool
    }

    /// What the database is not known to have.
    pub fn backlog_bytes(&self) -> u64 {
        self.state.lock().segments.values().filter(|each| !each.parked).map(|each| each.bytes - each.shipped).sum()
    }

    /// How many rows are in memory alone.
    pub fn unsaved(&self) -> usize {
        self.state
            .lock()
            .segments
            .values()
            .filter_map(|each| Some(count_lines(&each.memory.as_ref()?[each.shipped as usize..])))
            .sum()
    }

    /// The next rows that the database lacks. It reads the disk, so it belongs on a blocking thread.
    pub fn next_batch(&self) -> Option<Batch> {
        loop {
            let (segment, from, to, held) = {
                let is_due = |each: &Segment| each.unreadable_at.is_none_or(|at| at.elapsed() >= READ_AGAIN_AFTER);
                let state = self.state.lock();
                let (&id, next) = state
                    .segments
                    .iter()
                    .find(|(_, each)| each.shipped < each.bytes && !each.parked && is_due(each))?;
                let (from, to) = (next.shipped, next.bytes.min(next.shipped + READ_BYTES));
                (id, from, to, next.memory.as_ref().map(|text| text[from as usize..to as usize].to_vec()))
            };
            let text = match held.map_or_else(|| self.read(segment, from, to), Ok) {
                Ok(text) => text,
                Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
                Err(error) => {
                    self.troubles.note(
                        Trouble::AuditLost,
                        format!("{} cannot be read, and will be tried again: {error}", self.path(segment).display()),
                    );
                    self.state
                        .lock()
                        .segments
                        .entry(segment)
                        .and_modify(|each| each.unreadable_at = Some(Instant::now()));
                    continue;
                }
            };
            let (mut rows, mut unreadable, mut start) = (Vec::new(), 0, 0);
            for end in memchr::memchr_iter(b'\n', &text) {
                let line = &text[std::mem::replace(&mut start, end + 1)..end];
                AuditRow::from_line(line).map_or_else(|| unreadable += 1, |row| rows.push(row));
            }
            // With no end of line, the file was cut short or overwritten.
            let (reach, unreadable) = if start == 0 { (to, 1) } else { (from + start as u64, unreadable) };
            return Some(Batch { rows, segment, reach, unreadable });
        }
    }

    /// The database has committed `batch`, but for the `refused` rows, each with its place and the cause.
    pub fn confirm(&self, batch: &Batch, refused: &[(usize, String)]) {
        let is_taken = |place: &usize| refused.binary_search_by_key(place, |(place, _)| *place).is_err();
        let last = (0..batch.rows.len()).rfind(is_taken).map(|place| batch.rows[place].key());
        let mut state = self.state.lock();
        state.witness = last.or(state.witness);
        for (place, _) in refused {
            let _ = batch.rows[*place].write_line(&mut state.refused);
        }
        // It may meanwhile have been dropped to make room, and counted.
        let Some(segment) = state.segments.get_mut(&batch.segment) else { return };
        (segment.shipped, segment.witness) = (batch.reach, last.map(|key| (key, Instant::now())).or(segment.witness));
        drop(state);
        if let Some((_, cause)) = refused.first() {
            let folder = self.folder.display();
            self.troubles.note(
                Trouble::AuditRefused,
                format!(
                    "the database refused {} audit records, which are set aside in {folder}: {cause}",
                    refused.len()
                ),
            );
        }
        self.lose(batch.unreadable, || format!("{} is damaged, cut short or gone", self.path(batch.segment).display()));
    }

    /// The last row that was shipped, and then the last of each segment that has been held for long enough.
    pub fn witnesses(&self) -> Vec<Witness> {
        let state = &mut *self.state.lock();
        let mut witnesses = Vec::from_iter(state.witness.map(|key| Witness { key, ripe: None }));
        for (&id, segment) in
            state.segments.iter_mut().filter(|(_, each)| !each.open && !each.spent && each.shipped == each.bytes)
        {
            match segment.witness {
                Some((key, shipped)) => {
                    witnesses.extend((shipped.elapsed() >= HOLD).then_some(Witness { key, ripe: Some(id) }))
                }
                None => segment.spent = true,
            }
        }
        witnesses
    }

    pub fn survived(&self, witness: &Witness) {
        if let Some(id) = witness.ripe {
            self.state.lock().segments.entry(id).and_modify(|segment| segment.spent = true);
        }
    }

    /// Ships everything that is still held again.
    pub fn rewind(&self) {
        let state = &mut *self.state.lock();
        state.witness = None;
        for segment in state.segments.values_mut().filter(|segment| !segment.spent) {
            (segment.shipped, segment.witness) = (0, None);
        }
        self.troubles.note(
            Trouble::DatabaseWentBack,
            "the database has lost audit records, so those of the last minutes are being sent again",
        );
    }

    /// How long to rest after a batch that `took` so long. While records pour in, the processors are needed
    /// for answers and the spool holds the surplus, unless it is filling up.
    pub fn rest_after(&self, took: Duration) -> Duration {
        let backlog = self.backlog_bytes();
        let growing = backlog > std::mem::replace(&mut self.state.lock().last_backlog, backlog);
        match backlog {
            // Fewer and larger batches share their commits.
            ..READ_BYTES => (took * 9).clamp(Duration::from_millis(50), Duration::from_millis(250)),
            _ if growing && backlog < self.max_bytes / 4 && self.health.is_up() => {
                (took * 9).min(Duration::from_secs(1))
            }
            // SQLite has one write lock, at which others need a turn.
            _ => took / 4,
        }
    }

    /// Keeps lines in memory, as the disk has failed or stalled. It never touches the disk.
    pub(super) fn hold(&self, rank: Rank, text: &[u8]) {
        if !self.make_room(rank, true) {
            return self.lose(count_lines(text) as u64, || "the disk is failing, and memory is full".to_owned());
        }
        let state = &mut *self.state.lock();
        let is_open = |(id, each): &(&SegmentId, &Segment)| id.0 == rank && each.open && each.memory.is_some();
        let open = state.segments.iter().find(is_open).map(|(&id, _)| id);
        let id = open.unwrap_or_else(|| state.begin(rank, Some(Vec::new())));
        state.segments.entry(id).and_modify(|segment| {
            segment.memory.iter_mut().for_each(|held| held.extend_from_slice(text));
            segment.bytes += text.len() as u64;
            segment.open = segment.bytes < READ_BYTES;
        });
    }

    /// Whether there is room for rows of this rank, once what is shipped or ranks lower has been dropped to make it.
    pub(super) fn make_room(&self, rank: Rank, in_memory: bool) -> bool {
        loop {
            let mut state = self.state.lock();
            let here = || state.segments.iter().filter(|(_, each)| each.memory.is_some() == in_memory);
            if here().map(|(_, each)| each.bytes).sum::<u64>() < if in_memory { MEMORY_BYTES } else { self.max_bytes } {
                return true;
            }
            let is_shipped = |segment: &Segment| segment.shipped == segment.bytes;
            let victims = here().filter(|(id, each)| is_shipped(each) || id.0 > rank);
            let victim =
                victims.min_by_key(|(id, each)| (!is_shipped(each), std::cmp::Reverse(id.0), id.1)).map(|(&id, _)| id);
            let Some((id, segment)) = victim.and_then(|id| state.segments.remove_entry(&id)) else { return false };
            drop(state);
            let lost = match &segment.memory {
                Some(text) => count_lines(&text[segment.shipped as usize..]),
                None => {
                    let lost = self.read(id, segment.shipped, segment.bytes).map_or(0, |text| count_lines(&text));
                    let _ = fs::remove_file(self.path(id));
                    lost
                }
            };
            self.lose(lost as u64, || {
                "the spool is full, so commercial and refused requests made room for emergencies".to_owned()
            });
        }
    }

    pub(super) fn lose(&self, records: u64, cause: impl FnOnce() -> String) {
        if records > 0 {
            self.dropped.inc_by(records);
            self.troubles.note(Trouble::AuditLost, format!("{records} audit records are lost: {}", cause()));
        }
    }

    pub(super) fn path(&self, (rank, number): SegmentId) -> PathBuf {
        self.folder.join(format!("{number:012}{}", rank.suffix()))
    }

    fn read(&self, segment: SegmentId, from: u64, to: u64) -> io::Result<Vec<u8>> {
        let (mut file, mut text) = (File::open(self.path(segment))?, Vec::new());
        text.reserve_exact((to - from).min(READ_BYTES) as usize);
        file.seek(SeekFrom::Start(from))?;
        file.take(to - from).read_to_end(&mut text)?;
        Ok(text)
    }
}

impl State {
    pub(super) fn begin(&mut self, rank: Rank, memory: Option<Vec<u8>>) -> SegmentId {
        let id = (rank, self.next_number);
        self.next_number += 1;
        self.segments.insert(id, Segment { memory, open: true, parked: rank == Rank::Refused, ..Segment::default() });
        id
    }
}

pub(super) fn count_lines(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte == b'\n').count()
}
