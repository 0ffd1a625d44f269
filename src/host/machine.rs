use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio_util::sync::CancellationToken;

use super::{Clock, clock};
use crate::model::Token;

/// The clock, the randomness and the tasks of one run of a node. A simulation supplies its own.
pub struct Machine {
    pub clock: Clock,
    simulated: Option<(Mutex<StdRng>, CancellationToken)>,
}

impl Machine {
    pub fn real() -> Self {
        Self { clock: Clock::new(clock::now), simulated: None }
    }

    /// Its tasks all end when `crash` is cancelled.
    pub fn simulated(clock: Clock, seed: u64, crash: CancellationToken) -> Self {
        Self { clock, simulated: Some((Mutex::new(StdRng::seed_from_u64(seed)), crash)) }
    }

    pub fn token(&self) -> Token {
        Token(self.simulated.as_ref().map_or_else(rand::random, |(random, _)| random.lock().random()))
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        match &self.simulated {
            Some((_, crash)) => drop(tokio::spawn(crash.clone().run_until_cancelled_owned(Box::pin(work)))),
            None => drop(tokio::spawn(work)),
        }
    }
}
