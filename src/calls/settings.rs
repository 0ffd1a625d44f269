use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::host::setting::duration;
use crate::model::{Call, Numbering, Time};

/// The `[calls]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A call with no release ends this long after its last event, report or query.
    #[serde(deserialize_with = "duration")]
    pub expiry: Duration,
    /// A released call is still found for this long.
    #[serde(deserialize_with = "duration")]
    pub linger: Duration,
    /// An ESRK is not issued again for this long after its call ends, or after its last bid.
    #[serde(deserialize_with = "duration")]
    pub key_rest: Duration,
    /// The most calls that are held, and again the most callers with no call.
    pub max: usize,
    /// For how long from its start a call that is over is kept for its location URI. It comes from `[held]`.
    #[serde(skip)]
    pub uri_life: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            expiry: seconds(1800),
            linger: seconds(60),
            key_rest: seconds(90),
            max: 50_000,
            uri_life: Duration::ZERO,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Live,
    /// Over, and still found.
    Lingering,
    /// Its key answers only that the call is over.
    Ended,
    Gone,
}

impl Settings {
    pub fn phase(&self, call: &Call, now: Time) -> Phase {
        match call.released {
            None if now < call.expires => Phase::Live,
            Some(_) if now.max(call.ends()) < self.found_until(call) => Phase::Lingering,
            _ if now < self.gone_at(call) => Phase::Ended,
            _ => Phase::Gone,
        }
    }

    pub(super) fn found_until(&self, call: &Call) -> Time {
        call.released.map_or(call.expires, |released| released + self.linger)
    }

    pub(super) fn gone_at(&self, call: &Call) -> Time {
        call.ends() + self.key_rest.max(self.linger)
    }

    /// For how long after a node last spoke of a call its mate may still hold it.
    pub(super) fn memory(&self) -> Duration {
        self.expiry + self.key_rest
    }

    /// For how long after a call a late message about it is still to be expected.
    pub(super) fn lately(&self) -> Duration {
        self.key_rest
    }

    /// A sign of life that is no bid is noted only this long after the last.
    pub(super) fn keep_alive_step(&self) -> Duration {
        self.expiry / 20
    }

    /// Bids that are closer together than this are one fact, so that not every query costs a write.
    pub(super) fn bid_step(&self) -> Duration {
        (self.expiry / 20).min(self.key_rest / 20).min(Duration::from_secs(5))
    }
}

/// All that decides what a caller's facts mean.
pub struct Policy {
    pub settings: Settings,
    pub numbering: Numbering,
}
