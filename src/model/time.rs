use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// A moment, in milliseconds since 1970 UTC. Arithmetic saturates, because peers choose these values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Time(i64);

/// The first moment of the year 9999, within what every encoding here can write.
const LAST: i64 = 253_370_764_800_000;

impl Time {
    pub const fn from_millis(millis: i64) -> Self {
        Self(if millis < 0 {
            0
        } else if millis > LAST {
            LAST
        } else {
            millis
        })
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    pub fn shifted(self, millis: i64) -> Self {
        Self::from_millis(self.0.saturating_add(millis))
    }

    /// How many milliseconds after `other` this is; negative if it is before.
    pub fn ahead_of(self, other: Self) -> i64 {
        self.0 - other.0
    }

    pub fn apart_from(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    /// The date and time in UTC.
    pub fn civil(self) -> DateTime {
        Offset::UTC.to_datetime(self.timestamp())
    }

    /// Reads `yyyyMMddHHmmss`, local to an offset east of UTC.
    pub fn from_compact(text: &str, offset_minutes: i32) -> Option<Self> {
        if text.len() != 14 || !text.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let two = |at: usize| text[at..at + 2].parse::<i8>().ok();
        let local = DateTime::new(text[..4].parse().ok()?, two(4)?, two(6)?, two(8)?, two(10)?, two(12)?.min(59), 0);
        let moment = Offset::UTC.to_timestamp(local.ok()?).ok()?;
        Some(Self::from_millis(moment.as_millisecond() - i64::from(offset_minutes) * 60_000))
    }

    /// Writes `yyyyMMddHHmmss` in UTC.
    pub fn compact(self) -> impl fmt::Display {
        let t = self.civil();
        let parts = [t.month(), t.day(), t.hour(), t.minute(), t.second()];
        parts.into_iter().fold(i64::from(t.year()), |number, part| number * 100 + i64::from(part))
    }

    fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::UNIX_EPOCH)
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_millis(self.0.saturating_sub(millis(duration)))
    }
}

/// RFC 3339 in UTC, to the millisecond unless a precision is given.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.*}", f.precision().unwrap_or(3), self.timestamp())
    }
}

impl FromStr for Time {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self::from_millis(text.parse::<Timestamp>()?.as_millisecond()))
    }
}

super::serde_as_text!(Time);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_times_are_local_to_their_offset() {
        let time = Time::from_compact("20260301003000", 90).unwrap();
        assert_eq!(time.to_string(), "2026-02-28T23:00:00.000Z");
        assert_eq!(time.compact().to_string(), "20260228230000");
        for bad in ["20261301000000", "2026030100300", "2026é30100300", "+0260301003000"] {
            assert_eq!(Time::from_compact(bad, 0), None);
        }
    }

    #[test]
    fn extreme_values_saturate() {
        assert_eq!(format!("{:.0}", Time::from_millis(i64::MAX) + Duration::MAX), "9999-01-01T00:00:00Z");
        assert_eq!(Time::from_millis(5) - Duration::MAX, Time::default());
    }
}
