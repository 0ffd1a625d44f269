//! Calls that were released and have left the table. A mate that missed the release still holds them as live.

use std::collections::{HashMap, VecDeque};

use crate::model::{Call, Time, Token};

#[derive(Default)]
pub(super) struct Tombstones {
    /// When each was released, by call id.
    released: HashMap<Token, Time>,
    /// Oldest first.
    order: VecDeque<Token>,
    /// Releases of which the mate must be told again.
    pub(super) reminders: HashMap<Token, Call>,
}

impl Tombstones {
    /// Remembers `call` if it was released, and at most `max` ids in all.
    pub(super) fn add(&mut self, call: &Call, max: usize) {
        let Some(released) = call.released else { return };
        for handle in &call.handles {
            if self.released.insert(handle.id, released).is_none() {
                self.order.push_back(handle.id);
            }
        }
        while self.order.len() > max {
            self.forget_oldest();
        }
    }

    pub(super) fn forget_before(&mut self, time: Time) {
        while self.order.front().and_then(|oldest| self.released.get(oldest)).is_some_and(|&released| released < time) {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.order.pop_front() {
            self.released.remove(&oldest);
            self.reminders.remove(&oldest);
        }
    }

    /// Whether `call` is a record of one that is over. If the record does not know, its sender is reminded.
    pub(super) fn refute(&mut self, call: &Call) -> bool {
        let Some((&id, &released)) = call.handles.iter().find_map(|handle| self.released.get_key_value(&handle.id))
        else {
            return false;
        };
        if call.released.is_none() {
            self.reminders.insert(id, Call { released: Some(released), fixes: Vec::new(), ..call.clone() });
        }
        true
    }
}
