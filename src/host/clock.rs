//! The time of day. Calls, ages and waits go by a node's `Clock` instead.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::model::Time;

#[cfg(not(test))]
pub fn now() -> Time {
    system_time()
}

/// Follows tokio's clock, so that a test that pauses one pauses both.
#[cfg(test)]
pub fn now() -> Time {
    use tokio::time::Instant;
    thread_local!(static START: (Instant, Time) = (Instant::now(), system_time()));
    START.with(|(instant, time)| *time + instant.elapsed())
}

fn system_time() -> Time {
    Time::default() + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// Reads `1h` as that long ago, a date or a date and time as UTC, or an RFC 3339 time.
pub fn parse_moment(text: &str) -> Result<Time, String> {
    let in_utc = || format!("{}Z", text.parse::<jiff::civil::DateTime>().ok()?).parse().ok();
    let ago = || super::setting::parse_duration(text).ok().map(|ago| now() - ago);
    text.parse()
        .ok()
        .or_else(in_utc)
        .or_else(ago)
        .ok_or_else(|| "expected a time such as 1h, 30d, 2026-03-01 or 2026-03-01T14:30Z".to_owned())
}

/// A span for people, in one unit.
pub fn span(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ 0..120 => format!("{seconds} s"),
        seconds @ 120..7200 => format!("{} min", seconds / 60),
        seconds @ 7200..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}
