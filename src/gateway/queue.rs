//! Slots for positionings. A slot that comes free always goes to an emergency first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::HistogramVec;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use crate::host::setting::duration;
use crate::host::{Metrics, Signal};
use crate::model::{Class, Query};

const MAX_COMMERCIAL_WAITING: usize = 1024;
/// The desk waits in the commercial lane, at its head. It may go this far beyond that lane's slots.
const DESK_SLOTS: usize = 4;

/// The `[queue]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub slots: usize,
    /// A positioning cannot be pre-empted, so the other slots are kept free of commercial work ahead of need.
    pub commercial_slots: usize,
    /// A waiting query with less time left than this is passed over.
    #[serde(deserialize_with = "duration")]
    pub min_time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { slots: 4096, commercial_slots: 256, min_time: Duration::from_millis(500) }
    }
}

pub(super) struct Queue {
    settings: Settings,
    lanes: Mutex<Lanes>,
    waits: HistogramVec,
}

#[derive(Default)]
struct Lanes {
    emergency: Lane,
    commercial: Lane,
    tickets: u64,
}

#[derive(Default)]
struct Lane {
    in_flight: usize,
    /// Emergencies by deadline. Commercial queries by arrival, so that a short timer jumps no queue.
    waiting: BTreeMap<(Instant, u64), oneshot::Sender<Slot>>,
}

/// Emergency and commercial, in that order.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Depth {
    pub in_flight: [usize; 2],
    pub waiting: [usize; 2],
    pub slots: usize,
}

/// The right to position one target, until it is dropped.
pub(super) struct Slot {
    queue: Option<Arc<Queue>>,
    class: Class,
}

impl Lanes {
    fn of(&mut self, class: Class) -> &mut Lane {
        if class == Class::Emergency { &mut self.emergency } else { &mut self.commercial }
    }

    fn has_room(&self, class: Class, settings: &Settings) -> bool {
        let in_flight = self.emergency.in_flight + self.commercial.in_flight;
        match class {
            Class::Emergency => in_flight < settings.slots,
            Class::Operator => {
                in_flight + 1 < settings.slots && self.commercial.in_flight < settings.commercial_slots + DESK_SLOTS
            }
            Class::Commercial => in_flight < settings.slots && self.commercial.in_flight < settings.commercial_slots,
        }
    }
}

impl Queue {
    pub(super) fn new(settings: Settings, metrics: &Metrics) -> Self {
        let waits =
            metrics.timings("gmlc_queue_wait_seconds", "Time spent waiting for a positioning slot.", &["class"]);
        waits.with_label_values(&[Class::Emergency.word()]);
        Self { settings, lanes: Mutex::default(), waits }
    }

    pub(super) fn depth(&self) -> Depth {
        let Lanes { emergency, commercial, .. } = &*self.lanes.lock();
        let lanes = [emergency, commercial];
        Depth {
            in_flight: lanes.map(|lane| lane.in_flight),
            waiting: lanes.map(|lane| lane.waiting.len()),
            slots: self.settings.slots,
        }
    }

    /// `None` if the query is shed, or runs short of time.
    pub(super) async fn acquire(self: &Arc<Self>, class: Class, deadline: Instant) -> Option<Slot> {
        self.acquire_for(class, deadline, &Signal::default()).await
    }

    /// The same for work that queries wait for. Its place is that of the earliest of their deadlines that can be met.
    pub(super) async fn acquire_for(
        self: &Arc<Self>,
        class: Class,
        deadline: Instant,
        waiting: &Signal<Vec<Instant>>,
    ) -> Option<Slot> {
        let began = Instant::now();
        let waits = self.waits.with_label_values(&[class.word()]);
        let (mut ticket, mut granted) = {
            let mut lanes = self.lanes.lock();
            // Where there is room nobody of this class waits, as a freed slot is handed on at once.
            if lanes.has_room(class, &self.settings) {
                lanes.of(class).in_flight += 1;
                waits.observe(0.0);
                return Some(Slot { queue: Some(Arc::clone(self)), class });
            }
            if class == Class::Commercial
                && (lanes.commercial.waiting.len() >= MAX_COMMERCIAL_WAITING || self.settings.commercial_slots == 0)
            {
                return None;
            }
            lanes.tickets += 1;
            let rank = match class {
                Class::Emergency => deadline,
                Class::Operator => began.checked_sub(Query::MAX_TIMER).unwrap_or(began),
                Class::Commercial => began,
            };
            let key = (rank, lanes.tickets);
            let (grant, granted) = oneshot::channel();
            lanes.of(class).waiting.insert(key, grant);
            (Ticket { queue: self, class, key }, granted)
        };
        let too_late = |deadline: Instant| deadline.checked_sub(self.settings.min_time).unwrap_or(began);
        let slot = loop {
            let deadlines = waiting.get();
            let earliest =
                deadlines.iter().copied().filter(|&each| too_late(each) > Instant::now()).fold(deadline, Instant::min);
            if class == Class::Emergency {
                ticket.move_to(earliest);
            }
            tokio::select! {
                biased;
                slot = &mut granted => break slot.ok(),
                () = sleep_until(too_late(earliest)) => if earliest == deadline { break None },
                _ = waiting.until(|now| now.len() != deadlines.len()) => {}
            }
        };
        drop(ticket);
        waits.observe(began.elapsed().as_secs_f64());
        slot
    }
}

/// A place in a lane, given up however the wait ends.
struct Ticket<'a> {
    queue: &'a Queue,
    class: Class,
    key: (Instant, u64),
}

impl Ticket<'_> {
    fn move_to(&mut self, deadline: Instant) {
        let mut lanes = self.queue.lanes.lock();
        let waiting = &mut lanes.of(self.class).waiting;
        if let Some(grant) = waiting.remove(&self.key) {
            self.key.0 = deadline;
            waiting.insert(self.key, grant);
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.queue.lanes.lock().of(self.class).waiting.remove(&self.key);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Some(queue) = self.queue.take() else { return };
        let mut freed = self.class;
        loop {
            let next = {
                let mut lanes = queue.lanes.lock();
                lanes.of(freed).in_flight -= 1;
                [Class::Emergency, Class::Commercial].into_iter().find_map(|class| {
                    let (_, grant) =
                        lanes.has_room(class, &queue.settings).then(|| lanes.of(class).waiting.pop_first())??;
                    lanes.of(class).in_flight += 1;
                    Some((class, grant))
                })
            };
            let Some((class, grant)) = next else { return };
            // A waiter that has just given up hands the slot back, and the next in line gets it.
            let Err(mut unwanted) = grant.send(Slot { queue: Some(Arc::clone(&queue)), class }) else { return };
            (unwanted.queue, freed) = (None, class);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::Class::{Commercial, Emergency, Operator};
    use super::*;

    /// Each job is (class, arrival, deadline) and holds its slot for 1,000 ms. Gives when each got one.
    async fn starts(slots: usize, commercial_slots: usize, jobs: &[(Class, u64, u64)]) -> Vec<Option<u64>> {
        let queue =
            Arc::new(Queue::new(Settings { slots, commercial_slots, ..Settings::default() }, &Metrics::default()));
        let (start, millis) = (Instant::now(), Duration::from_millis);
        let starts = join_all(jobs.iter().map(async |&(class, arrival, deadline)| {
            tokio::time::sleep(millis(arrival)).await;
            let _slot = queue.acquire(class, start + millis(deadline)).await?;
            let started = start.elapsed().as_millis() as u64;
            tokio::time::sleep(millis(1000)).await;
            Some(started)
        }))
        .await;
        assert_eq!(queue.depth(), Depth { in_flight: [0, 0], waiting: [0, 0], slots });
        starts
    }

    #[tokio::test(start_paused = true)]
    async fn emergencies_go_first_by_deadline_and_one_without_time_is_passed_over() {
        let jobs = [
            (Commercial, 0, 9000),
            (Commercial, 1, 9000),
            (Emergency, 2, 9000),
            (Emergency, 3, 8000),
            (Emergency, 4, 1400),
        ];
        assert_eq!(starts(1, 1, &jobs).await, [Some(0), Some(3000), Some(2000), Some(1000), None]);
    }

    #[tokio::test(start_paused = true)]
    async fn commercial_queries_keep_to_their_slots_and_their_order() {
        let jobs = [(Commercial, 0, 9000), (Commercial, 1, 9000), (Commercial, 2, 5000), (Emergency, 3, 9000)];
        assert_eq!(starts(3, 1, &jobs).await, [Some(0), Some(1000), Some(2000), Some(3)]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_desk_comes_after_emergencies_and_before_commercial_queries() {
        let jobs = [(Commercial, 0, 9000), (Commercial, 1, 9000), (Operator, 2, 9000), (Emergency, 3, 9000)];
        assert_eq!(starts(2, 1, &jobs).await, [Some(0), Some(2000), Some(1000), Some(3)]);
        assert_eq!(starts(9, 1, &jobs).await, [Some(0), Some(1002), Some(2), Some(3)]);
    }

    #[tokio::test(start_paused = true)]
    async fn only_commercial_queries_are_shed() {
        for (class, served) in [(Commercial, 1025), (Emergency, 1100)] {
            assert_eq!(starts(1, 1, &[(class, 0, 9_000_000); 1100]).await.iter().flatten().count(), served);
        }
    }
}
