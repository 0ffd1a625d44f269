//! The file from which calls, and the keys that they hold, come back after a restart.

use std::io::{self, BufRead, Write};
use std::sync::Arc;
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::service::Calls;
use super::table::{Change, Dating};
use crate::host::files::{self, Disk};
use crate::host::{Boot, Health};
use crate::model::{Fact, Time, Token};

/// The number is the format's version.
const FILE: &str = "calls.2.jsonl";
const VERSION_1_FILE: &str = "calls.1.jsonl";
/// Rewriting also takes the positions of ended calls off the disk.
const REWRITE_EVERY: Duration = Duration::from_secs(600);

/// Its times are by the wall clock.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    /// The first. `whole` is false while the node is still without what an earlier journal held.
    Head {
        whole: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        boot: Option<Boot>,
    },
    Fact(Fact),
    Forgotten(Token, Time),
}

pub struct Journal {
    calls: Arc<Calls>,
    disk: Arc<dyn Disk>,
    /// `None` until the file has been rewritten, and again after any error.
    file: Option<Written>,
    has_version_1: bool,
}

struct Written {
    at: Instant,
    /// Lines that may be added before the file is mostly history.
    allowance: usize,
    whole: bool,
    /// What its times were moved by, to suit the wall clock.
    step_ms: i64,
}

impl Journal {
    /// Restores the calls that `disk` holds.
    pub fn open(disk: Arc<dyn Disk>, calls: Arc<Calls>) -> Self {
        let (mut lines, mut records) = (Vec::new(), Vec::new());
        let (current, earlier) = (read(&*disk, FILE, &mut lines), read(&*disk, VERSION_1_FILE, &mut records));
        let missing =
            |result: &io::Result<u64>| result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        let fault = match (&current, lines.first()) {
            _ if missing(&current) && missing(&earlier) => Some("there is none, as at a first start".to_owned()),
            _ if missing(&current) => earlier.as_ref().err().map(ToString::to_string),
            (Err(error), _) => Some(error.to_string()),
            (Ok(_), Some(Line::Head { whole: true, .. })) => None,
            (Ok(_), _) => Some("it is incomplete".to_owned()),
        };
        if let Some(cause) = &fault {
            let effect = "no ESRK is issued until the mate or the database has said which are in use";
            warn!(cause, effect, "the call journal cannot be relied on");
        }
        let now = calls.now();
        let written = |line: &Line| if let Line::Fact(fact) = line { fact.at } else { Time::default() };
        let stepped_ms = match (lines.first(), calls.machine.boot()) {
            (Some(Line::Head { boot: Some(then), .. }), Some(boot)) => boot.stepped_since(then),
            _ => None,
        };
        // After a reboot, only a clock that has been set back shows.
        let set_back_ms = || lines.iter().map(written).max().map_or(0, |latest| now.ahead_of(latest).min(0));
        let (by_ms, dating) = stepped_ms.map_or_else(|| (set_back_ms(), Dating::Journal), |ms| (ms, Dating::Steady));
        let (mut state, mut restored) = (calls.state.lock(), Vec::new());
        for line in lines.into_iter().rev() {
            match line {
                Line::Fact(fact) => restored.extend(calls.restore(&mut state.table, fact.shifted(by_ms), dating)),
                Line::Forgotten(id, at) => state.table.bury(id, at.shifted(by_ms).min(now)),
                Line::Head { .. } => {}
            }
        }
        state.table.forgotten_at.make_contiguous().reverse();
        state.whole = fault.is_none();
        state.unknown += [&current, &earlier].into_iter().flatten().sum::<u64>();
        calls.exchange().take_up(&mut state, restored);
        calls.saved.set(0);
        drop(state);
        calls.version_1().receive_version_1(records);
        Self { has_version_1: !missing(&earlier), calls, disk, file: None }
    }

    /// Writes changes as they come, until `stop`, and once more after it.
    pub async fn run(mut self, health: Arc<Health>, stop: impl Future<Output = ()>) {
        let calls = Arc::clone(&self.calls);
        let mut stop = std::pin::pin!(stop);
        let mut last = false;
        loop {
            let result = self.write().await;
            result.as_ref().map_or_else(|error| health.down(error), |()| health.up());
            if last {
                return;
            }
            tokio::select! {
                biased;
                () = &mut stop => last = true,
                () = calls.unsaved.notified(), if result.is_ok() => {}
                () = sleep(Duration::from_secs(2)) => {}
            }
        }
    }

    pub(super) async fn write(&mut self) -> io::Result<()> {
        let step_ms = self.calls.machine.clock.step_ms();
        let (file, whole, changes, serial, is_dated) = {
            let state = &mut *self.calls.state.lock();
            let (table, whole) = (&mut state.table, state.whole);
            let file = self.file.take().filter(|file| {
                let current = file.whole == whole && (file.step_ms - step_ms).abs() < 1000;
                current && file.allowance > 0 && file.at.elapsed() < REWRITE_EVERY
            });
            let mut changes = std::mem::take(&mut table.unsaved);
            if file.is_none() {
                let mut held: Vec<_> = table.held.values().filter(|held| !held.local).collect();
                held.sort_unstable_by_key(|held| held.serial);
                changes = table.forgotten_at.iter().map(|&(id, at)| Change::Forgotten(id, at)).collect();
                changes.extend(held.into_iter().map(|held| Change::Learned(Arc::clone(&held.fact))));
            }
            let is_dated = file.is_none() && table.held.values().all(|held| held.dating > Dating::Journal);
            (file, whole, changes, table.serials, is_dated)
        };
        // Dates that came from an earlier boot's wall clock must not pass for certain at the next start.
        let boot = is_dated.then(|| self.calls.machine.boot()).flatten();
        let (count, head) = (changes.len(), file.is_none().then(|| Line::Head { whole, boot }));
        let content = Box::new(move |out: &mut dyn Write| {
            let line = |change| match change {
                Change::Learned(fact) => Line::Fact(fact.shifted(step_ms)),
                Change::Forgotten(id, at) => Line::Forgotten(id, at.shifted(step_ms)),
            };
            head.into_iter().chain(changes.into_iter().map(line)).try_for_each(|line| files::write_line(out, &line))
        });
        let result = match file {
            Some(file) if count == 0 => Ok(file),
            Some(file) => {
                let appended = self.disk.append(FILE, content).await;
                appended.map(|()| Written { allowance: file.allowance.saturating_sub(count), ..file })
            }
            None => {
                let replaced = self.disk.replace(FILE, content).await;
                replaced.map(|()| Written { at: Instant::now(), allowance: 10_000 + 2 * count, whole, step_ms })
            }
        };
        // Nobody is kept waiting for a disk that is failing.
        self.calls.saved.set(if result.is_ok() { serial } else { u64::MAX });
        if result.is_err() {
            // A journal that has fallen behind would be trusted after a restart, and a missing one is not.
            let _ = self.disk.remove(FILE).await;
        }
        self.file = Some(result?);
        if std::mem::take(&mut self.has_version_1) {
            self.disk.remove(VERSION_1_FILE).await?;
        }
        Ok(())
    }
}

/// Gathers the lines, and says how many it skipped as a later release's. A crash can cut the last line short, and any
/// other that is not JSON is damage. What came before the damage is left out, because a call whose release was lost
/// there would seem to be up.
fn read<T: DeserializeOwned>(disk: &dyn Disk, name: &str, lines: &mut Vec<T>) -> io::Result<u64> {
    let (mut file, mut line, mut damaged, mut unknown) = (disk.open(name)?, Vec::new(), 0, 0);
    while file.read_until(b'\n', &mut line)? > 0 {
        match serde_json::from_slice(&line) {
            Ok(value) => lines.push(value),
            Err(_) if matches!(line[0], b'{' | b'"' | b'[') && serde_json::from_slice::<IgnoredAny>(&line).is_ok() => {
                unknown += 1
            }
            Err(_) if line.ends_with(b"\n") => {
                damaged += 1;
                lines.clear();
            }
            Err(_) => {}
        }
        line.clear();
    }
    match damaged {
        0 => Ok(unknown),
        _ => Err(io::Error::other(format!("{damaged} lines of {name} cannot be read"))),
    }
}
