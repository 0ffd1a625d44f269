//! Latitudes and longitudes as text.

use std::fmt;

use crate::model::finite;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Axis {
    Latitude,
    Longitude,
}

impl Axis {
    /// The letters of the positive and the negative hemisphere.
    fn headings(self) -> [char; 2] {
        match self {
            Self::Latitude => ['N', 'S'],
            Self::Longitude => ['E', 'W'],
        }
    }

    fn limit(self) -> f64 {
        match self {
            Self::Latitude => 90.0,
            Self::Longitude => 180.0,
        }
    }

    fn heading(self, degrees: f64) -> char {
        self.headings()[usize::from(degrees < 0.0)]
    }
}

/// Reads decimal degrees, degrees and minutes, or degrees, minutes and seconds,
/// with a sign or with a hemisphere letter at either end.
pub fn parse(text: &str, axis: Axis) -> Option<f64> {
    let text = text.trim();
    let [positive, negative] = axis.headings();
    let without = |letter: char| {
        let letters = [letter, letter.to_ascii_lowercase()];
        text.strip_prefix(letters).or(text.strip_suffix(letters))
    };
    let (rest, heading) = match (without(positive), without(negative)) {
        (Some(rest), _) => (rest.trim(), Some(1.0)),
        (_, Some(rest)) => (rest.trim(), Some(-1.0)),
        _ => (text, None),
    };
    let (rest, minus) = match rest.strip_prefix(['-', '\u{2212}', '\u{2013}']) {
        Some(rest) => (rest, true),
        None => (rest.strip_prefix('+').unwrap_or(rest), false),
    };
    // A minus with an N or E contradicts itself. With an S or W it only repeats itself.
    let sign = match (heading, minus) {
        (Some(1.0), true) => return None,
        (Some(sign), _) => sign,
        (None, true) => -1.0,
        // Some accounting formats put the minus last. It must not pass for a separator.
        (None, false) if rest.ends_with('-') => return None,
        (None, false) => 1.0,
    };
    let degrees = finite(rest).filter(|_| !rest.starts_with(['-', '+'])).or_else(|| sexagesimal(rest))?;
    (0.0..=axis.limit()).contains(&degrees).then_some(sign * degrees)
}

fn sexagesimal(text: &str) -> Option<f64> {
    let separator = |c: char| c.is_whitespace() || "°º˚'′’‘\"″”“:-".contains(c);
    if text.starts_with('-') {
        return None;
    }
    let mut parts = text.split(separator).filter(|part| !part.is_empty()).peekable();
    let mut degrees = None;
    for unit in [1.0, 60.0, 3600.0] {
        let Some(part) = parts.next() else { break };
        let value = finite(part).filter(|_| part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'))?;
        // Some servers round seconds up to exactly 60.
        if (unit > 1.0 && value > 60.0) || (parts.peek().is_some() && value.fract() != 0.0) {
            return None;
        }
        degrees = Some(degrees.unwrap_or(0.0) + value / unit);
    }
    degrees.filter(|_| parts.next().is_none())
}

/// `45 25 17.400N` and `075 41 49.920W`.
pub struct Sexagesimal(pub f64, pub Axis);

impl fmt::Display for Sexagesimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Rounding once, to the last unit written, is what makes 59.9996 seconds carry.
        let total = (self.0.abs() * 3_600_000.0).round() as u64;
        let (degrees, minutes, seconds, thousandths) =
            (total / 3_600_000, total / 60_000 % 60, total / 1000 % 60, total % 1000);
        let width = if self.1 == Axis::Latitude { 2 } else { 3 };
        write!(f, "{degrees:0width$} {minutes:02} {seconds:02}.{thousandths:03}{}", self.1.heading(self.0))
    }
}

/// `N51.514000` and `W0.102000`.
pub struct Prefixed(pub f64, pub Axis);

impl fmt::Display for Prefixed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:.6}", self.1.heading(self.0), self.0.abs())
    }
}

#[cfg(test)]
mod tests {
    use super::Axis::{Latitude, Longitude};
    use super::*;

    #[test]
    fn every_spelling_is_read() {
        for (text, axis, expected) in [
            ("12 03 32.968S", Latitude, -12.059_157_8),
            ("099 12 15.019W", Longitude, -99.204_171_9),
            ("4 39 6.086597 N", Latitude, 4.651_690_7),
            ("-122.084183", Longitude, -122.084_183),
            ("S22.984182", Latitude, -22.984_182),
            ("45°25'17.4\"n", Latitude, 45.4215),
            ("W 75° 41.832′", Longitude, -75.6972),
            ("-0 30", Longitude, -0.5),
            ("75-41-49.92W", Longitude, -75.6972),
            ("1.5E-3", Longitude, 0.0015),
            ("+075.5E", Longitude, 75.5),
        ] {
            assert!((parse(text, axis).unwrap() - expected).abs() < 1e-7, "{text}");
        }
        for bad in [
            "", "N", "NaN", "inf", "91", "45 61", "45.5 30", "45 1 2 3", "45W", "-45N", "--4", "4 1e1", "45,5", "45.5-",
        ] {
            assert_eq!(parse(bad, Latitude), None, "{bad}");
        }
    }

    #[test]
    fn seconds_carry_and_degrees_are_padded() {
        for (degrees, axis, expected) in [
            (45.4215, Latitude, "45 25 17.400N"),
            (-75.6972, Longitude, "075 41 49.920W"),
            (4.999_999_9, Latitude, "05 00 00.000N"),
            (-179.999_999_9, Longitude, "180 00 00.000W"),
            (-90.0, Latitude, "90 00 00.000S"),
        ] {
            assert_eq!(Sexagesimal(degrees, axis).to_string(), expected);
        }
        assert_eq!(Prefixed(-0.102, Longitude).to_string(), "W0.102000");
    }

    proptest::proptest! {
        #![proptest_config(crate::wire::seeded())]
        #[test]
        fn what_is_written_reads_back(degrees in -180.0..=180.0_f64) {
            for text in [Sexagesimal(degrees, Longitude).to_string(), Prefixed(degrees, Longitude).to_string()] {
                proptest::prop_assert!((parse(&text, Longitude).unwrap() - degrees).abs() < 6e-7, "{text}");
            }
        }
    }
}
