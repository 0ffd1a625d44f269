use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::model::{Call, Failure};

/// One handset's entry in the table, which every query about it shares.
///
/// Where both are held, the table is locked before a caller.
pub struct Caller {
    pub(super) serial: u64,
    state: Mutex<State>,
    /// Rings at every change, for the queries that wait.
    pub bell: Notify,
}

pub struct State {
    pub call: Call,
    /// By backend; empty until one is asked.
    pub attempts: Vec<Attempt>,
}

/// How asking one backend about one caller stands.
#[derive(Debug, Clone, Copy, Default)]
pub struct Attempt {
    pub in_flight: bool,
    /// How many have ended.
    pub ended: u32,
    /// Of the last that ended.
    pub failure: Option<Failure>,
}

impl Caller {
    pub(super) fn new(serial: u64, call: Call) -> Self {
        Self { serial, state: Mutex::new(State { call, attempts: Vec::new() }), bell: Notify::new() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
