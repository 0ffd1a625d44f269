//! The queries in hand, by which the mate's questions find them. MLP has no transaction id,
//! so two queries are the same if they ask the same at nearly the same moment.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::host::Signal;
use crate::model::{Fix, LocType, Name, Query, Target};

const SAME_QUERY_WITHIN: Duration = Duration::from_millis(500);
/// Long enough for the mate's question about a query that has already been answered.
const KEPT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone)]
pub(super) enum Progress {
    Locating,
    StandingBy,
    HandingOver,
    /// Not yet written to the ALI.
    Located(Arc<Fix>),
    Sent(Arc<Fix>),
    Failed,
    /// Left to the mate, or lost with the ALI's connection.
    Unanswered,
}

/// What the mate wants of a query. One answer releases only one of its waiting queries.
#[derive(Clone, Copy)]
pub(super) enum Wish {
    Watch,
    TakeOver,
}

type Key = (Name, Target, LocType);

#[derive(Default)]
pub(super) struct OpenQueries(Mutex<HashMap<Key, Column>>);

#[derive(Default)]
struct Column {
    entries: Vec<Arc<Entry>>,
    posted: Arc<Notify>,
    /// Until when this node has promised the mate to answer such a query.
    promised: Option<Instant>,
}

pub(super) struct Entry {
    arrived: Instant,
    claimed: [AtomicBool; 2],
    pub(super) progress: Signal<Progress>,
}

/// A query's place among the open ones. Dropped without being confirmed, it tells the mate that the ALI has no position from here.
pub struct Receipt(Arc<Entry>);

impl Receipt {
    pub(super) fn set(&self, progress: Progress) {
        self.0.progress.set(progress);
    }

    /// The answer has been handed to the kernel, which will send it even if this process dies.
    pub fn confirm(self) {
        self.0.progress.update(|progress| {
            if let Progress::Located(fix) = progress {
                *progress = Progress::Sent(Arc::clone(fix));
            }
        });
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        self.0.progress.update(|progress| {
            if !matches!(progress, Progress::Sent(_) | Progress::Failed) {
                *progress = Progress::Unanswered;
            }
        });
    }
}

fn key(query: &Query) -> Key {
    (query.asker.client.clone(), query.target, query.loc_type)
}

impl OpenQueries {
    pub(super) fn post(&self, query: &Query, arrived: Instant) -> Receipt {
        let entry = Arc::new(Entry { arrived, claimed: Default::default(), progress: Signal::new(Progress::Locating) });
        let mut queries = self.0.lock();
        let column = queries.entry(key(query)).or_default();
        column.entries.push(Arc::clone(&entry));
        column.posted.notify_waiters();
        Receipt(entry)
    }

    /// Leaves a query to the mate, unless this node has promised to answer it. Says whether it did.
    pub(super) fn stand_by(&self, query: &Query, receipt: &Receipt) -> bool {
        let queries = self.0.lock();
        let free =
            queries.get(&key(query)).and_then(|column| column.promised).is_none_or(|until| until < Instant::now());
        if free {
            receipt.set(Progress::StandingBy);
        }
        free
    }

    /// Binds this node to answer a query that may not have come yet, unless it is leaving that one to the mate.
    pub(super) fn promise(&self, query: &Query) -> bool {
        let mut queries = self.0.lock();
        let column = queries.entry(key(query)).or_default();
        let is_left = |entry: &Arc<Entry>| {
            matches!(entry.progress.get(), Progress::StandingBy | Progress::HandingOver | Progress::Unanswered)
        };
        let free = !column.entries.iter().any(is_left);
        if free {
            column.promised = column.promised.max(Some(Instant::now() + query.time_allowed()));
        }
        free
    }

    /// The twin of a query that reached the mate at `arrived`, if it is here or comes in time.
    pub(super) async fn claim(&self, query: &Query, arrived: Instant, claim: Wish) -> Option<Arc<Entry>> {
        let posted = Arc::clone(&self.0.lock().entry(key(query)).or_default().posted);
        loop {
            let next = posted.notified();
            let apart = |entry: &&Arc<Entry>| entry.arrived.max(arrived) - entry.arrived.min(arrived);
            if let Some(column) = self.0.lock().get(&key(query)) {
                let free = column.entries.iter().filter(|entry| !entry.claimed[claim as usize].load(Ordering::Relaxed));
                if let Some(twin) = free.filter(|entry| apart(entry) <= SAME_QUERY_WITHIN).min_by_key(apart) {
                    twin.claimed[claim as usize].store(true, Ordering::Relaxed);
                    return Some(Arc::clone(twin));
                }
            }
            timeout_at(arrived + SAME_QUERY_WITHIN, next).await.ok()?;
        }
    }

    pub(super) fn sweep(&self) {
        self.0.lock().retain(|_, column| {
            column.entries.retain(|entry| Arc::strong_count(entry) > 1 || entry.arrived.elapsed() < KEPT);
            column.promised.take_if(|until| *until < Instant::now());
            !column.entries.is_empty() || column.promised.is_some() || Arc::strong_count(&column.posted) > 1
        });
    }
}
