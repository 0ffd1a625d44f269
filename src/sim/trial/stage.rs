//! What every part of a trial shares: the world, the dice, the true time, and the record of what has happened.

use std::time::Duration;

use parking_lot::Mutex;
use rand::distr::uniform::{SampleRange, SampleUniform};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep_until};

use super::history::History;
use super::ims_link::Inboxes;
use super::verdict::Tally;
use super::world::{CallId, Millis, World};
use crate::geo::{Circle, Confidence, Shape};
use crate::model::{Fix, Source, Time};

const EPOCH: Time = Time::from_millis(1_800_000_000_000);

pub(super) struct Stage {
    pub(super) world: World,
    pub(super) history: Mutex<History>,
    pub(super) tally: Mutex<Tally>,
    pub(super) ims: Inboxes,
    /// A fault that a test plants, to show that the trial finds it.
    pub(super) halves_overlap: bool,
    pub(super) random: Mutex<StdRng>,
    pub(super) began: Instant,
    pub(super) story: Option<Mutex<Vec<String>>>,
}

impl Stage {
    /// It must be made on the paused clock.
    pub(super) fn new(seed: u64, tell_story: bool) -> impl FnOnce() -> Self {
        move || {
            let mut random = StdRng::seed_from_u64(seed);
            let stage = Self {
                world: World::new(seed, &mut random),
                history: Mutex::default(),
                tally: Mutex::default(),
                ims: Inboxes::default(),
                halves_overlap: false,
                random: Mutex::new(random),
                began: Instant::now(),
                story: tell_story.then(Mutex::default),
            };
            stage.tell(|| format!("{:?}", stage.world.carrier));
            stage
        }
    }

    pub(super) fn now(&self) -> Millis {
        self.began.elapsed().as_millis() as Millis
    }

    /// The true time of day.
    pub(super) fn time(&self) -> Time {
        EPOCH + self.began.elapsed()
    }

    pub(super) async fn until(&self, moment: Millis) {
        sleep_until(self.began + Duration::from_millis(moment)).await;
    }

    pub(super) async fn pause(&self, range: std::ops::Range<Millis>) {
        self.until(self.now() + self.pick(range)).await;
    }

    pub(super) fn pick<T: SampleUniform>(&self, range: impl SampleRange<T>) -> T {
        self.random.lock().random_range(range)
    }

    pub(super) fn chance(&self, share: f64) -> bool {
        self.random.lock().random_bool(share)
    }

    pub(super) fn tell(&self, line: impl FnOnce() -> String) {
        if let Some(story) = &self.story {
            story.lock().push(format!("{:8.3}  {}", self.now() as f64 / 1000.0, line()));
        }
    }

    pub(super) fn take_story(&self) -> Vec<String> {
        self.story.as_ref().map(|story| std::mem::take(&mut *story.lock())).unwrap_or_default()
    }

    /// Where a handset is now. The choice takes no notice of a fix's floor, so that says whose it is and when it was taken.
    pub(super) fn measure(&self, handset: usize, source: Source, radius_m: f64, commercial: bool) -> Measured {
        let call = self.world.latest_call(handset, self.now());
        let circle = Circle { centre: self.world.position(call, self.now()), radius_m };
        Measured { label: Label { call, at: self.now(), commercial }, circle, source, at: self.time() }
    }
}

/// A position on its way to a node.
#[derive(Clone)]
pub(super) struct Measured {
    label: Label,
    circle: Circle,
    source: Source,
    at: Time,
}

impl Measured {
    /// As a node reads it when its wall clock says `arrived`.
    pub(super) fn arriving(&self, arrived: Time) -> Option<Fix> {
        let fix =
            Fix::new(self.source.clone(), Shape::Circle(self.circle), Confidence::NINETY, self.at, arrived).ok()?;
        let Label { call: CallId(handset, call), at, commercial } = self.label;
        Some(Fix { floor: Some(format!("{handset} {call} {at} {}", u8::from(commercial)).into()), ..fix })
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Label {
    pub(super) call: CallId,
    pub(super) at: Millis,
    /// It was measured for a commercial client.
    pub(super) commercial: bool,
}

impl Label {
    pub(super) fn of(fix: &Fix) -> Option<Self> {
        let mut parts = fix.floor.as_ref()?.split(' ').map(|part| part.parse::<usize>().ok());
        let mut next = || parts.next().flatten();
        Some(Self { call: CallId(next()?, next()?), at: next()? as Millis, commercial: next()? == 1 })
    }
}

impl std::fmt::Display for CallId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "h{}.{}", self.0, self.1)
    }
}
