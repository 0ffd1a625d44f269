use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::model::{Call, Failure, Identity};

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
    /// As the first pushed report named the call. Its receiver must recognise the release.
    pub pushed_as: Option<Identity>,
}

/// How asking one backend about one caller stands.
#[derive(Debug, Clone, Copy, Default)]
pub struct Attempt {
    pub in_flight: bool,
    /// How many have ended.
    pub ended: u32,
    /// Of the last that ended.
    pub failure: Option<Failure>,
    /// The last that ended was put to a node that the call has since left.
    pub outdated: bool,
}

impl Caller {
    pub(super) fn new(serial: u64, call: Call) -> Self {
        Self { serial, state: Mutex::new(State { call, attempts: Vec::new(), pushed_as: None }), bell: Notify::new() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
