use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;

/// One to eighteen decimal digits, leading zeros kept: a number, ESRD, ESRK, IMSI or IMEI.
///
/// Held as an integer with a 1 in front, so that it is `Copy` and eight bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digits(NonZeroU64);

const MAX_DIGITS: u32 = 18;

/// Ten to the power of a count of digits. Numbers are compared very often, so it is looked up.
fn power(count: u32) -> u64 {
    const POWERS: [u64; MAX_DIGITS as usize + 1] = {
        let (mut powers, mut place) = ([1; MAX_DIGITS as usize + 1], 1);
        while place < powers.len() {
            powers[place] = powers[place - 1] * 10;
            place += 1;
        }
        powers
    };
    POWERS[count as usize]
}

impl Digits {
    /// Reads digits as people write them, with spaces, hyphens, dots or brackets between.
    pub fn parse(text: &str) -> Option<Self> {
        let (mut value, mut count) = (0_u64, 0);
        for c in text.chars() {
            match c.to_digit(10) {
                Some(_) if count == MAX_DIGITS => return None,
                Some(digit) => (value, count) = (value * 10 + u64::from(digit), count + 1),
                None if c.is_whitespace() || matches!(c, '-' | '.' | '(' | ')' | '\u{2010}'..='\u{2015}') => {}
                None => return None,
            }
        }
        Self::new(value, count)
    }

    /// Reads an ESRD or ESRK. These are ten digits, so a North American 1 or +1 in front is dropped.
    pub fn parse_routing(text: &str) -> Option<Self> {
        let digits = Self::parse(text.trim().trim_start_matches('+'))?;
        Some(if digits.count() == 11 && digits.first(1).value() == 1 { digits.last(10) } else { digits })
    }

    /// `None` for all zeros, which is how a sender fills a field that it has no value for.
    pub fn unless_zeros(self) -> Option<Self> {
        (self.value() != 0).then_some(self)
    }

    /// `value` padded with zeros to `count` digits, if it fits.
    pub fn new(value: u64, count: u32) -> Option<Self> {
        let fits = (1..=MAX_DIGITS).contains(&count) && value < power(count);
        fits.then(|| NonZeroU64::new(power(count) + value)).flatten().map(Self)
    }

    pub fn count(self) -> u32 {
        self.0.ilog10()
    }

    pub fn value(self) -> u64 {
        self.0.get() - power(self.count())
    }

    /// The last `count` digits, or all of them if there are fewer.
    pub fn last(self, count: u32) -> Self {
        let count = count.min(self.count());
        Self::new(self.value() % power(count), count).unwrap_or(self)
    }

    /// The first `count` digits, or all of them if there are fewer.
    pub fn first(self, count: u32) -> Self {
        let count = count.min(self.count());
        Self::new(self.value() / power(self.count() - count), count).unwrap_or(self)
    }

    pub fn starts_with(self, prefix: Self) -> bool {
        self.count().checked_sub(prefix.count()).is_some_and(|rest| self.0.get() / power(rest) == prefix.0.get())
    }

    /// `self` followed by `rest`, if that fits.
    pub fn then(self, rest: Self) -> Option<Self> {
        let shifted = self.value().checked_mul(power(rest.count()))?;
        Self::new(shifted.checked_add(rest.value())?, self.count() + rest.count())
    }
}

impl fmt::Display for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&compact_str::ToCompactString::to_compact_string(&self.0.get())[1..])
    }
}

/// Shows the last two digits only, so that a stray `{:?}` puts no number in a log.
impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "…{}", self.last(2))
    }
}

impl FromStr for Digits {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or("expected 1 to 18 digits")
    }
}

super::serde_as_text!(Digits);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_are_kept_and_punctuation_is_not() {
        let digits = Digits::parse("(001) 555-0100").unwrap();
        assert_eq!([digits, digits.first(2), digits.last(4)].map(|d| d.to_string()), ["0015550100", "00", "0100"]);
        assert!(digits.starts_with("001".parse().unwrap()) && !digits.starts_with("1".parse().unwrap()));
        assert_eq!(digits.then(digits), None);
        for bad in ["", "--", "12a", "1234567890123456789", "１２"] {
            assert_eq!(Digits::parse(bad), None, "{bad}");
        }
    }
}
