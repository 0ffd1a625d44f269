//! A node's own time, which no step of the wall clock disturbs, and how the wall clock compares with others.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::health::Health;
use crate::model::{Fix, Time};

/// A comparison is forgotten this long after it was made.
const READING_LASTS: Duration = Duration::from_secs(30);

/// Someone else with a clock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Witness {
    Mate,
    Database,
}

impl Witness {
    pub const ALL: [Self; 2] = [Self::Mate, Self::Database];

    pub fn word(self) -> &'static str {
        match self {
            Self::Mate => "mate",
            Self::Database => "database",
        }
    }
}

/// How many milliseconds another clock is ahead of this node's steady one.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Offset(pub i64);

impl Offset {
    /// The other clock read `theirs` at some moment between `asked` and `answered`. The estimate moves only
    /// as far as that demands, so a slow answer does not disturb it, and clocks that agree stay at zero.
    pub fn corrected(self, asked: Time, theirs: Time, answered: Time) -> Self {
        Self(self.0.max(theirs.ahead_of(answered) - 1).min(theirs.ahead_of(asked) + 1))
    }
}

pub struct Clock {
    wall: Box<dyn Fn() -> Time + Send + Sync>,
    started: (Instant, Time),
    /// By witness, each with when it was last corrected.
    readings: Mutex<[Option<(Offset, Instant)>; 2]>,
    agreement: [Health; 2],
}

impl Clock {
    /// Wall clocks that are further apart than this are reported.
    pub const TOLERANCE_MS: i64 = 2000;

    pub fn new(wall: impl Fn() -> Time + Send + Sync + 'static) -> Self {
        let agreement = Witness::ALL.map(|witness| {
            Health::new(
                format!("agreement with the clock of the {}", witness.word()),
                "some times may be stated wrongly",
            )
        });
        Self { started: (Instant::now(), wall()), wall: Box::new(wall), readings: Mutex::default(), agreement }
    }

    /// Steady time: what the wall clock read at the start, and the monotonic clock from there on.
    pub fn now(&self) -> Time {
        self.time_of(Instant::now())
    }

    pub fn wall(&self) -> Time {
        (self.wall)()
    }

    pub fn started(&self) -> Time {
        self.started.1
    }

    pub fn time_of(&self, instant: Instant) -> Time {
        self.started.1 + instant.saturating_duration_since(self.started.0)
    }

    /// Now if `time` has passed.
    pub fn instant_of(&self, time: Time) -> Instant {
        Instant::now() + time.since(self.now()).min(Duration::from_secs(86_400))
    }

    /// How far the wall clock has been stepped since the start, in milliseconds.
    pub fn step_ms(&self) -> i64 {
        // The two are read a moment apart, and are cut to the millisecond.
        Some(self.wall().ahead_of(self.now())).filter(|step| step.abs() > 100).unwrap_or(0)
    }

    /// Notes that the witness's wall clock read `theirs` at some moment since `asked`.
    pub fn compare(&self, witness: Witness, asked: Time, theirs: Time) -> Offset {
        let (reading, health) = (&mut self.readings.lock()[witness as usize], &self.agreement[witness as usize]);
        let offset = reading.map(|(offset, _)| offset).unwrap_or_default().corrected(asked, theirs, self.now());
        match self.step_ms() - offset.0 {
            ahead if ahead.abs() > Self::TOLERANCE_MS => health.down(format!("this node's is ahead by {ahead} ms")),
            _ => health.up(),
        }
        reading.insert((offset, Instant::now())).0
    }

    /// The witness's wall clock, if it has been read lately.
    pub fn read(&self, witness: Witness) -> Option<Time> {
        let (offset, _) = self.readings.lock()[witness as usize].filter(|(_, at)| at.elapsed() < READING_LASTS)?;
        Some(self.now().shifted(offset.0))
    }

    /// How many milliseconds this node's wall clock is ahead of the witness's.
    pub fn difference_ms(&self, witness: Witness) -> Option<i64> {
        self.read(witness).map(|theirs| self.wall().ahead_of(theirs))
    }

    /// How far ahead the wall clock may be, if it differs from a witness's and agrees with none.
    pub fn doubt_ms(&self) -> Option<i64> {
        let differences = Witness::ALL.map(|witness| self.difference_ms(witness));
        differences.into_iter().flatten().min_by_key(|ms| ms.abs()).filter(|ms| ms.abs() > Self::TOLERANCE_MS)
    }

    /// A wall clock that is fast makes every fix look old. While it is in doubt, a fix is aged by the witness's
    /// clock instead, unless that would put it in the future.
    pub fn redate(&self, fix: Fix) -> Fix {
        let Some(ahead) = self.doubt_ms().filter(|&ahead| ahead > 0) else { return fix };
        let arrived = fix.arrived.shifted(-ahead);
        if fix.measured <= arrived.shifted(Self::TOLERANCE_MS) { Fix { arrived, ..fix } } else { fix }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_moves_only_as_far_as_a_reading_demands() {
        let at = Time::from_millis;
        assert_eq!(Offset(0).corrected(at(1000), at(1900), at(2000)), Offset(0));
        assert_eq!(Offset(0).corrected(at(1000), at(91_005), at(1010)), Offset(89_994));
        assert_eq!(Offset(90_000).corrected(at(1000), at(1005), at(1010)), Offset(6));
    }

    #[tokio::test(start_paused = true)]
    async fn a_clock_is_in_doubt_only_while_no_witness_agrees_with_it() {
        let clock = Clock::new(crate::host::clock::now);
        clock.compare(Witness::Mate, clock.now(), clock.now().shifted(-90_000));
        assert_eq!(clock.doubt_ms(), Some(89_999));
        clock.compare(Witness::Database, clock.now(), clock.now());
        assert_eq!((clock.doubt_ms(), clock.difference_ms(Witness::Mate)), (None, Some(89_999)));
        tokio::time::advance(READING_LASTS).await;
        assert_eq!(clock.difference_ms(Witness::Mate), None);
    }
}
