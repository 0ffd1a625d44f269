//! The file from which calls, and the keys that they hold, come back after a restart.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::{Caller, Calls, events};
use crate::host::{Health, clock, files};

/// The 1 is the format's version.
const FILE: &str = "calls.1.jsonl";
/// Rewriting also takes the positions of ended calls off the disk.
const REWRITE_EVERY: Duration = Duration::from_secs(600);

pub struct Journal {
    calls: Arc<Calls>,
    path: PathBuf,
    /// `None` until the file has been rewritten, and again after any error.
    file: Option<File>,
    rewritten: Instant,
    /// Lines that may be added before the file is mostly history.
    allowance: usize,
}

impl Journal {
    /// Restores the calls that `folder` holds.
    pub fn open(folder: &Path, calls: Arc<Calls>) -> Self {
        let path = folder.join(FILE);
        let now = clock::now();
        match files::read_lines(&path, |event| calls.merge(event, now)) {
            // A crash can cut the last line short.
            Ok(0 | 1) => {}
            Ok(lines) => warn!(lines, "left out unreadable lines of {}", path.display()),
            Err(error) => warn!(%error, "cannot restore calls from {}", path.display()),
        }
        Self { calls, path, file: None, rewritten: Instant::now(), allowance: 0 }
    }

    /// Writes changes as they come, until `stop`, and once more after it.
    pub async fn run(mut self, health: Arc<Health>, stop: impl Future<Output = ()>) {
        let calls = Arc::clone(&self.calls);
        let mut stop = std::pin::pin!(stop);
        let mut last = false;
        loop {
            let Ok((journal, result)) = tokio::task::spawn_blocking(move || {
                let result = self.write();
                (self, result)
            })
            .await
            else {
                return;
            };
            self = journal;
            result.as_ref().map_or_else(|error| health.down(error), |()| health.up());
            if last {
                return;
            }
            tokio::select! {
                () = calls.unsaved.notified(), if result.is_ok() => {}
                () = tokio::time::sleep(Duration::from_secs(2)) => {}
                () = &mut stop => last = true,
            }
        }
    }

    pub(super) fn write(&mut self) -> io::Result<()> {
        let file = self.file.take().filter(|_| self.allowance > 0 && self.rewritten.elapsed() < REWRITE_EVERY);
        let (callers, changes) = {
            let mut table = self.calls.table.lock();
            let unsaved = std::mem::take(&mut table.unsaved);
            let callers: Vec<Arc<Caller>> = match file {
                Some(_) => unsaved.iter().filter_map(|&serial| table.get(serial)).cloned().collect(),
                None => table.announced.values().chain(table.unannounced.values()).cloned().collect(),
            };
            (callers, table.changes)
        };
        let mut lines = callers.iter().flat_map(|caller| events(&caller.state().call));
        self.file = Some(match file {
            Some(file) if callers.is_empty() => file,
            Some(mut file) => {
                let mut text = Vec::new();
                lines.try_for_each(|event| files::write_line(&mut text, &event))?;
                file.write_all(&text)?;
                file.sync_data()?;
                self.allowance = self.allowance.saturating_sub(callers.len());
                file
            }
            None => {
                files::replace(&self.path, |out| lines.try_for_each(|event| files::write_line(out, &event)))?;
                (self.rewritten, self.allowance) = (Instant::now(), 10_000 + 2 * callers.len());
                files::append(&self.path)?
            }
        });
        self.calls.saved.send_replace(changes);
        Ok(())
    }
}

impl Calls {
    /// Waits until every change so far is on disk, though not for a disk that is failing.
    pub async fn journalled(&self) {
        let changes = self.table.lock().changes;
        let mut saved = self.saved.subscribe();
        let _ = tokio::time::timeout(Duration::from_millis(250), saved.wait_for(|&saved| saved >= changes)).await;
    }
}
