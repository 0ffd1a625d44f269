//! Facts on their way through the database, which keeps both nodes whole while the mate link is down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::review::MARK_WITHIN;
use super::service::Calls;
use super::table::{Dating, Row};
use super::version1::Version1Event;
use crate::host::Witness;
use crate::model::{Fact, Time};
use crate::store::{CallRow, CallRows, Result};

const BATCH: usize = 512;
const MARK: &str = "mark";
/// Begins the name of a row that repeats our facts for a mate of the release before them.
const FOR_VERSION_1: &str = "v1-";
const CLOCK_EVERY: Duration = Duration::from_secs(1);

/// Its times are by the database's clock. Nodes that use format 1 ignore these rows.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Body {
    Fact(Fact),
    Mark(Mark),
}

impl Body {
    fn of(row: &CallRow) -> Option<Self> {
        serde_json::from_str(&row.body).ok()
    }
}

/// How far a node has read its mate's rows. That acknowledges them, and a dead mate's mark shows what it never learned.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Mark {
    /// Written before the rows up to it are used.
    seen: i64,
    /// Written once they are in the journal.
    kept: i64,
    /// Every fact that the node had by then is in the rows before this one.
    complete_at: Option<Time>,
}

/// Writes this node's facts, and reads the mate's.
pub struct RowSharing {
    calls: Arc<Calls>,
    written: i64,
    read: i64,
    /// The last of the mate's facts that has been used, and the mark as it was last written.
    used: i64,
    marked: (i64, i64),
    marked_at: Time,
    /// How far the database's clock is ahead of ours, and when that was read.
    offset: Option<(i64, Time)>,
    /// The database shows that there have been calls, or that this node has run before.
    found_rows: bool,
}

impl RowSharing {
    /// The rest between two rounds.
    pub const EVERY: Duration = Duration::from_millis(100);

    pub fn new(calls: Arc<Calls>) -> Self {
        Self {
            calls,
            written: 0,
            read: 0,
            used: 0,
            marked: (0, 0),
            marked_at: Time::default(),
            offset: None,
            found_rows: false,
        }
    }

    /// Does one round, and says whether more is waiting. After a gap there is no telling what the database holds.
    pub async fn exchange(&mut self, db: &mut impl CallRows, after_gap: bool) -> Result<bool> {
        let calls = Arc::clone(&self.calls);
        let ahead_ms = self.database_ahead(db, after_gap).await?;
        if after_gap {
            // Its own rows too, in case this node has lost its disk.
            let own = db.read_calls(&calls.node, false, 0).await?;
            let by_clock = calls.now().shifted(ahead_ms).millis() * 1000;
            self.written = own.last().map_or(0, |row| row.sequence).max(self.written).max(by_clock);
            (self.read, self.marked, self.marked_at) = (0, (0, 0), Time::default());
            self.found_rows |= !own.is_empty();
            self.use_rows(own, ahead_ms).await;
            let table = &mut calls.state.lock().table;
            let own = table.held.values().filter(|held| !held.local && held.fact.node == calls.node);
            table.unwritten = own.map(|held| (held.serial, held.fact.id)).collect();
        }
        let asked = calls.now();
        let rows = db.read_calls(&calls.node, true, self.read).await?;
        let mark = rows.iter().rfind(|row| row.name == MARK).and_then(|row| match Body::of(row)? {
            Body::Mark(mark) => Some(mark),
            Body::Fact(_) => None,
        });
        self.written = self.written.max(mark.map_or(0, |mark| mark.seen));
        let seen = rows.iter().rfind(|row| row.name != MARK).map_or(0, |row| row.sequence).max(self.used);
        let answered = calls.now();
        let more = self.write(db, seen, ahead_ms).await?;
        if calls.now().since(answered) > MARK_WITHIN / 2 {
            return Ok(true);
        }
        (self.read, self.used) = (rows.last().map_or(self.read, |row| row.sequence), seen);
        self.use_rows(rows, ahead_ms).await;

        let state = &mut *calls.state.lock();
        state.database_read = Some(calls.now());
        // The rows lack any key that was issued while the database was away, so a mate has the last word,
        // unless this is a first start.
        if !state.whole && (state.mate.is_none() || !self.found_rows) {
            state.whole = true;
            // Until the journal says so, a restart would find this node's mark and doubt its keys.
            calls.unsaved.notify_one();
        }
        if let Some(mate) = &mut state.mate {
            let Mark { seen, kept, complete_at } = mark.unwrap_or_default();
            (mate.seen, mate.kept, mate.read) = (mate.seen.max(seen), mate.kept.max(kept), asked);
            mate.caught_up =
                complete_at.map_or(mate.caught_up, |at| mate.caught_up.max(at.shifted(-ahead_ms).min(asked)));
        }
        Ok(more)
    }

    async fn database_ahead(&mut self, db: &mut impl CallRows, after_gap: bool) -> Result<i64> {
        let (clock, asked) = (&self.calls.machine.clock, self.calls.now());
        if let Some((ahead_ms, _)) = self.offset.filter(|&(_, read)| !after_gap && asked.since(read) < CLOCK_EVERY) {
            return Ok(ahead_ms);
        }
        let ahead_ms =
            db.clock().await?.map_or(clock.step_ms(), |theirs| clock.compare(Witness::Database, asked, theirs).0);
        self.offset = Some((ahead_ms, asked));
        Ok(ahead_ms)
    }

    async fn write(&mut self, db: &mut impl CallRows, seen: i64, ahead_ms: i64) -> Result<bool> {
        let (calls, now) = (&*self.calls, self.calls.now());
        let (mut facts, mut records) = (Vec::new(), BTreeMap::new());
        let (more, paired, journalled) = {
            let state = &mut *calls.state.lock();
            while facts.len() < BATCH
                && let Some((_, id)) = state.table.unwritten.pop_first()
            {
                let Some(held) = state.table.held.get_mut(&id) else { continue };
                self.written += 1;
                let first_sequence = held.row.map_or(self.written, |row| row.first_sequence);
                held.row = Some(Row { first_sequence, sequence: self.written, at: now });
                facts.push((self.written, Arc::clone(&held.fact)));
            }
            if state.mate.is_some() && state.mate_run.is_none() {
                records.extend(facts.iter().flat_map(|(_, fact)| calls.version_1().version_1_rows(&state.table, fact)));
            }
            (!state.table.unwritten.is_empty(), state.mate.is_some(), state.table.unsaved.is_empty())
        };
        let expires = now.shifted(ahead_ms) + calls.rules.settings.memory();
        let mut rows = Vec::new();
        for (sequence, fact) in facts {
            let body = serde_json::to_string(&Body::Fact(fact.shifted(ahead_ms)))?;
            rows.push(CallRow { name: format!("fact-{}", fact.id), sequence, expires, body });
        }
        let mut add = |name: String, body: String| {
            self.written += 1;
            rows.push(CallRow { name, sequence: self.written, expires, body });
        };
        for (id, record) in records {
            add(format!("{FOR_VERSION_1}{id}"), serde_json::to_string(&record)?);
        }
        let kept = if journalled { self.used } else { self.marked.1 };
        // A quiet node keeps its mark alive, so that a lost journal is not taken for a first start.
        let marks = (seen, kept) != self.marked || now.since(self.marked_at) > calls.rules.settings.key_rest;
        if paired && marks {
            let complete_at = (!more).then(|| now.shifted(ahead_ms));
            add(MARK.to_owned(), serde_json::to_string(&Body::Mark(Mark { seen, kept, complete_at }))?);
        }
        if !rows.is_empty() {
            db.write_calls(&calls.node, &rows).await?;
        }
        if marks {
            (self.marked, self.marked_at) = ((seen, kept), now);
        }
        Ok(more)
    }

    async fn use_rows(&mut self, rows: Vec<CallRow>, ahead_ms: i64) {
        self.found_rows |= rows.iter().any(|row| row.name != MARK);
        let (calls, mut changed, mut records) = (&*self.calls, Vec::new(), Vec::new());
        for row in rows.iter().filter(|row| !row.name.starts_with(FOR_VERSION_1)) {
            match Body::of(row) {
                Some(Body::Fact(fact)) => {
                    changed.extend(calls.restore(
                        &mut calls.state.lock().table,
                        fact.shifted(-ahead_ms),
                        Dating::Database,
                    ));
                }
                Some(Body::Mark(mark)) => self.found_rows |= mark.seen > 0,
                None => match serde_json::from_slice::<Version1Event>(row.body.as_bytes()) {
                    Ok(record) => records.push(record),
                    Err(_) => calls.state.lock().unknown += 1,
                },
            }
            tokio::task::coop::consume_budget().await;
        }
        for some in changed.chunks(64) {
            calls.exchange().take_up(&mut calls.state.lock(), some.to_vec());
            tokio::task::coop::consume_budget().await;
        }
        calls.version_1().receive_version_1(records);
    }
}
