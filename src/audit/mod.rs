//! The audit trail. A record goes from memory to a local spool, and from there to the database,
//! so that neither a slow disk nor an absent database can delay an answer.

pub mod changes;
pub mod explain;
pub mod report;
mod spool;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

pub use spool::Spool;

use self::spool::Rank;
use self::writer::Writer;
use crate::host::setting::period;
use crate::host::{Health, Metrics, Trouble, Troubles};
use crate::model::{Entry, Name, Record, Time};

/// About 100 MiB, reached only while the disk is stalled and the database away. Half is kept for emergencies.
const MAX_QUEUED: usize = 100_000;
/// What `kill -9` can lose.
const WRITE_EVERY: Duration = Duration::from_millis(20);
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// The `[audit]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "period")]
    pub retention: Duration,
    /// How much may wait on disk for the database.
    #[serde(skip_serializing)]
    pub spool_mb: u32,
}

impl Default for Settings {
    fn default() -> Self {
        // The yearly accuracy report needs a year of records, and some weeks in which to write it.
        Self { retention: Duration::from_secs(400 * 86_400), spool_mb: 4096 }
    }
}

pub struct Audit {
    node: Name,
    /// With when the oldest came.
    queue: Mutex<(Vec<Record>, Option<Instant>)>,
    next_id: AtomicI64,
    dropped: IntCounter,
    troubles: Arc<Troubles>,
}

/// An id that no other process is likely to use in the same millisecond.
fn random_id() -> i64 {
    rand::random_range(1..1 << 52)
}

/// The record of something that a command has just done.
pub fn command_record(node: &Name, entry: Entry) -> Record {
    Record { at: crate::host::clock::now(), id: random_id(), node: node.clone(), entry }
}

/// The record of a change to a table.
pub fn change_record(node: &Name, by: Name, what: String, client: Option<Name>) -> Record {
    command_record(node, Entry::Change { by, what, client, table: None, rows: Vec::new() })
}

impl Audit {
    pub fn new(node: Name, metrics: &Metrics) -> Self {
        let dropped = metrics
            .counter("gmlc_audit_dropped_total", "Audit records lost to a full or damaged spool, or a failing disk.");
        Self {
            node,
            queue: Mutex::default(),
            next_id: AtomicI64::new(random_id()),
            dropped,
            troubles: metrics.troubles(),
        }
    }

    pub fn append(&self, at: Time, entry: Entry) {
        let record = Record { at, id: self.next_id.fetch_add(1, Ordering::Relaxed), node: self.node.clone(), entry };
        let room = if writer::rank(&record.entry) == Rank::Vital { MAX_QUEUED } else { MAX_QUEUED / 2 };
        let (queue, since) = &mut *self.queue.lock();
        if queue.len() < room {
            queue.push(record);
            since.get_or_insert_with(Instant::now);
        } else {
            self.dropped.inc();
            self.troubles.note(Trouble::AuditLost, "an audit record is lost: the disk has stalled, and memory is full");
        }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.get()
    }

    /// What has been appended since the last call.
    pub fn take(&self) -> Vec<Record> {
        std::mem::take(&mut *self.queue.lock()).0
    }

    /// If the writer has not come for the records, puts them where they can be shipped without it.
    pub fn bypass_stalled_disk(&self, spool: &Spool) {
        if self.queue.lock().1.is_some_and(|since| since.elapsed() >= STALLED_AFTER) {
            spool.health.down("a write has stalled");
            let texts = Rank::ALL.into_iter().zip(writer::encode(spool, &self.take()));
            texts.filter(|(_, text)| !text.is_empty()).for_each(|(rank, text)| spool.hold(rank, &text));
        }
    }

    /// Starts the thread that moves records to a spool in `folder`.
    pub fn start(
        self: &Arc<Self>,
        folder: &Path,
        settings: &Settings,
        health: Arc<Health>,
    ) -> std::io::Result<(Arc<Spool>, Writing)> {
        let (spool, stop) =
            (self.spool(folder, u64::from(settings.spool_mb) << 20, health), Arc::new(AtomicBool::new(false)));
        let (audit, stopping, mut writer) = (Arc::clone(self), Arc::clone(&stop), Writer::new(Arc::clone(&spool)));
        let thread = std::thread::Builder::new().name("audit".to_owned()).spawn(move || {
            while !stopping.load(Ordering::Acquire) {
                writer.write(&audit.take());
                std::thread::park_timeout(WRITE_EVERY);
            }
            writer.write(&audit.take());
            writer.finish();
        })?;
        Ok((spool, Writing { stop, thread: Some(thread) }))
    }

    fn spool(&self, folder: &Path, max_bytes: u64, health: Arc<Health>) -> Arc<Spool> {
        Arc::new(Spool::open(folder.join("audit"), max_bytes, health, self.dropped.clone(), Arc::clone(&self.troubles)))
    }
}

/// Dropping it blocks until everything appended so far is in the spool.
pub struct Writing {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Writing {
    pub fn has_died(&self) -> bool {
        self.thread.as_ref().is_some_and(JoinHandle::is_finished)
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
