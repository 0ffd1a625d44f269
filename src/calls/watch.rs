//! Waking a query that waits, whenever its caller's facts change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

use super::index::Key;

/// One query's alarm. It remembers a ring that came while nobody waited.
#[derive(Default)]
pub struct Alarm {
    rung: AtomicBool,
    waiter: Notify,
}

impl Alarm {
    pub fn ring(&self) {
        self.rung.store(true, Ordering::SeqCst);
        self.waiter.notify_one();
    }

    pub fn reset(&self) {
        self.rung.store(false, Ordering::SeqCst);
    }

    pub fn has_rung(&self) -> bool {
        self.rung.load(Ordering::SeqCst)
    }

    pub async fn rung(&self) {
        while !self.has_rung() {
            self.waiter.notified().await;
        }
    }
}

#[derive(Default)]
pub(super) struct Watchers {
    alarms: BTreeMap<(Key, u64), Arc<Alarm>>,
    serials: u64,
}

impl Watchers {
    /// Gives the serial by which to remove it.
    pub(super) fn add(&mut self, keys: &[Key], alarm: &Arc<Alarm>) -> u64 {
        self.serials += 1;
        self.alarms.extend(keys.iter().map(|&key| ((key, self.serials), Arc::clone(alarm))));
        self.serials
    }

    pub(super) fn remove(&mut self, keys: &[Key], serial: u64) {
        for &key in keys {
            self.alarms.remove(&(key, serial));
        }
    }

    pub(super) fn ring(&self, keys: impl IntoIterator<Item = Key>) {
        for key in keys {
            self.alarms.range((key, 0)..=(key, u64::MAX)).for_each(|(_, alarm)| alarm.ring());
        }
    }
}
