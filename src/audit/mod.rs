//! The audit trail. A record goes from memory to a local spool, and from there to the database,
//! so that neither a slow disk nor an absent database can delay an answer.

pub mod explain;
pub mod report;
mod spool;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounter;
use serde::Deserialize;

pub use spool::Spool;

use crate::host::setting::period;
use crate::host::{Health, Metrics};
use crate::model::{Entry, Name, Record, Time};

/// About 100 MiB, reached only while the disk is stalled.
const MAX_QUEUED: usize = 100_000;
/// What `kill -9` can lose.
const WRITE_EVERY: Duration = Duration::from_millis(20);

/// The `[audit]` settings.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "period")]
    pub retention: Duration,
    /// How much may wait on disk for the database.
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
    queue: Mutex<Vec<Record>>,
    next_id: AtomicI64,
    dropped: IntCounter,
}

/// An id that no other process is likely to use in the same millisecond.
pub fn random_id() -> i64 {
    rand::random_range(1..1 << 52)
}

impl Audit {
    pub fn new(node: Name, metrics: &Metrics) -> Self {
        let dropped = metrics.counter("gmlc_audit_dropped_total", "Audit records lost to a full or failing disk.");
        Self { node, queue: Mutex::default(), next_id: AtomicI64::new(random_id()), dropped }
    }

    pub fn append(&self, at: Time, entry: Entry) {
        let record = Record { at, id: self.next_id.fetch_add(1, Ordering::Relaxed), node: self.node.clone(), entry };
        let mut queue = self.queue.lock();
        if queue.len() < MAX_QUEUED { queue.push(record) } else { self.dropped.inc() }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.get()
    }

    /// What has been appended since the last call.
    pub fn take(&self) -> Vec<Record> {
        std::mem::take(&mut self.queue.lock())
    }

    /// Starts the thread that moves records to a spool in `folder`.
    pub fn start(
        self: &Arc<Self>,
        folder: &Path,
        settings: &Settings,
        health: Arc<Health>,
    ) -> std::io::Result<(Arc<Spool>, Writing)> {
        let spool =
            Arc::new(Spool::open(folder.join("audit"), u64::from(settings.spool_mb) << 20, self.dropped.clone()));
        let stop = Arc::new(AtomicBool::new(false));
        let (audit, stopping, mut writer) = (Arc::clone(self), Arc::clone(&stop), spool.writer());
        let thread = std::thread::Builder::new().name("audit".to_owned()).spawn(move || {
            let mut batch = Vec::new();
            loop {
                let last = stopping.load(Ordering::Acquire);
                // A batch that failed is kept, and the queue behind it fills.
                if batch.is_empty() {
                    batch = audit.take();
                }
                match writer.write(&batch) {
                    Ok(()) if batch.is_empty() && last => return writer.close(),
                    Ok(()) if batch.is_empty() => {}
                    Ok(()) => {
                        batch.clear();
                        health.up();
                    }
                    Err(error) if last => return tracing::error!(%error, records = batch.len() + audit.take().len(), "audit records are lost"),
                    Err(error) => {
                        health.down(error);
                        std::thread::park_timeout(Duration::from_secs(1));
                    }
                }
                if !last {
                    std::thread::park_timeout(WRITE_EVERY);
                }
            }
        })?;
        Ok((spool, Writing { stop, thread: Some(thread) }))
    }
}

/// Dropping it blocks until everything appended so far is in the spool.
pub struct Writing {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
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
