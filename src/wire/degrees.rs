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
/// with a sign, or with a hemisphere letter at either end or after the degrees.
pub fn parse(text: &str, axis: Axis) -> Option<f64> {
    let text = text.trim();
    let [positive, negative] = axis.headings();
    // First, as `14E0001` would pass for scientific notation.
    if let Some((degrees, rest)) = text.split_once([positive, negative])
        && let Some(spaced) = unpack(degrees, rest)
    {
        let sign = if text.contains(negative) { -1.0 } else { 1.0 };
        return sexagesimal(&spaced).filter(|&degrees| degrees <= axis.limit()).map(|degrees| sign * degrees);
    }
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
    // `452517.4N`. With no letter it could be anything.
    let whole_digits = rest.find('.').unwrap_or(rest.len());
    let packed =
        rest.split_at_checked(whole_digits.saturating_sub(4)).filter(|_| heading.is_some() && whole_digits >= 6);
    let degrees = match packed.and_then(|(degrees, rest)| unpack(degrees, rest)).or_else(|| undot(rest)) {
        Some(spaced) => sexagesimal(&spaced)?,
        None => finite(rest).filter(|_| !rest.starts_with(['-', '+'])).or_else(|| sexagesimal(rest))?,
    };
    (0.0..=axis.limit()).contains(&degrees).then_some(sign * degrees)
}

fn is_digits(text: &str, count: std::ops::RangeInclusive<usize>) -> bool {
    count.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Puts spaces between `52` and `1355`, or `1355.2`, or `13'55"`.
fn unpack(degrees: &str, rest: &str) -> Option<String> {
    let (minutes, seconds) = rest.split_at_checked(2)?;
    let has_seconds = is_digits(seconds.split('.').next()?, 2..=2) || seconds.starts_with(['\'', '′', '’']);
    (is_digits(degrees, 1..=3) && is_digits(minutes, 2..=2) && has_seconds)
        .then(|| format!("{degrees} {minutes} {seconds}"))
}

/// Puts spaces in `45.25.17.4`. Groups of three would be a number whose thousands a spreadsheet has marked.
fn undot(text: &str) -> Option<String> {
    let (degrees, rest) = text.split_once('.')?;
    let (minutes, seconds) = rest.split_once('.')?;
    (is_digits(degrees, 1..=3) && is_digits(minutes, 1..=2) && is_digits(seconds.split('.').next()?, 1..=2))
        .then(|| format!("{degrees} {minutes} {seconds}"))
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
            ("52N1355", Latitude, 52.231_944_4),
            ("14E0001", Longitude, 14.000_277_8),
            ("75W41'49.92\"", Longitude, -75.6972),
            ("N45.25.17.4", Latitude, 45.4215),
            ("-75.41.49.92", Longitude, -75.6972),
            ("0754149.92W", Longitude, -75.6972),
            ("+075.5E", Longitude, 75.5),
        ] {
            assert!((parse(text, axis).unwrap() - expected).abs() < 1e-7, "{text}");
        }
        for bad in [
            "",
            "N",
            "NaN",
            "inf",
            "91",
            "45 61",
            "45.5 30",
            "45 1 2 3",
            "45W",
            "-45N",
            "--4",
            "4 1e1",
            "45,5",
            "45.5-",
            "45.421.500",
            "52N6155",
            "452517",
            "95N0000",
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
