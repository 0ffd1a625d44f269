use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{Clock, clock};
use crate::model::{Name, Time, Token};

/// The clock, the randomness and the tasks of one run of a node. A simulation supplies its own.
pub struct Machine {
    pub clock: Clock,
    /// By the steady clock.
    boot: Option<Boot>,
    simulated: Option<(Mutex<StdRng>, CancellationToken)>,
}

/// One boot of the host, and when it was. If the same boot has two dates, the wall clock was stepped in between.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Boot {
    id: Name,
    at: Time,
}

impl Boot {
    /// In milliseconds. `None` across a reboot.
    pub fn stepped_since(&self, earlier: &Self) -> Option<i64> {
        // The kernel gives hundredths of a second, and is read a moment after the clock.
        (self.id == earlier.id).then(|| Some(self.at.ahead_of(earlier.at)).filter(|step| step.abs() > 100).unwrap_or(0))
    }
}

impl Machine {
    pub fn real() -> Self {
        Self { clock: Clock::new(clock::now), boot: None, simulated: None }
    }

    /// Learns which boot this is, where the kernel says.
    pub fn on_this_boot(self) -> Self {
        let read = |path| std::fs::read_to_string(path).ok();
        let uptime = || Duration::try_from_secs_f64(read("/proc/uptime")?.split(' ').next()?.parse().ok()?).ok();
        match read("/proc/sys/kernel/random/boot_id").zip(uptime()) {
            Some((id, uptime)) => self.booted(id.trim(), uptime),
            None => self,
        }
    }

    pub fn booted(self, id: &str, ago: Duration) -> Self {
        Self { boot: Some(Boot { id: id.into(), at: self.clock.now() - ago }), ..self }
    }

    /// By the wall clock as it now stands.
    pub fn boot(&self) -> Option<Boot> {
        self.boot.clone().map(|boot| Boot { at: boot.at.shifted(self.clock.step_ms()), ..boot })
    }

    /// Its tasks all end when `crash` is cancelled.
    pub fn simulated(clock: Clock, seed: u64, crash: CancellationToken) -> Self {
        Self { clock, boot: None, simulated: Some((Mutex::new(StdRng::seed_from_u64(seed)), crash)) }
    }

    pub fn token(&self) -> Token {
        Token(self.simulated.as_ref().map_or_else(rand::random, |(random, _)| random.lock().random()))
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work: BoxFuture<'static, ()> = Box::pin(work);
        match &self.simulated {
            Some((_, crash)) => drop(tokio::spawn(crash.clone().run_until_cancelled_owned(work))),
            None => drop(tokio::spawn(work)),
        }
    }
}
