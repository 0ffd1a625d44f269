use std::fmt;

use serde::{Deserialize, Serialize};

use super::Digits;

/// What is known of which handset this is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Identity {
    /// In international form, without the plus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<Digits>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imsi: Option<Digits>,
    /// The first 14 digits: the rest is a check digit or a software version, which senders differ on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imei: Option<Digits>,
}

impl Identity {
    pub fn of_number(number: Digits) -> Self {
        Self { number: Some(number), ..Self::default() }
    }

    pub fn parse_imsi(text: &str) -> Option<Digits> {
        Digits::parse(text).filter(|imsi| (6..=15).contains(&imsi.count()) && imsi.value() != 0)
    }

    pub fn parse_imei(text: &str) -> Option<Digits> {
        Digits::parse(text).filter(|imei| (14..=16).contains(&imei.count()) && imei.value() != 0).map(|d| d.first(14))
    }

    /// What a person's search text could stand for: a number or an IMSI, and an IMEI without its check digit.
    pub fn spellings(text: &str, numbering: &Numbering) -> Option<[Digits; 2]> {
        let (number, imei) = (numbering.number(text), Self::parse_imei(text));
        Some([number.or(imei)?, imei.or(number)?])
    }

    /// The number, or failing that the IMSI or the IMEI.
    pub fn best(&self) -> Option<Digits> {
        self.number.or(self.imsi).or(self.imei)
    }

    /// That one alone, in words.
    pub fn brief(&self) -> String {
        self.to_string().split(',').next().unwrap_or_default().to_owned()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Whether both can name one handset: they share an identity, and no stronger one tells them apart.
    pub fn matches(&self, other: &Self) -> bool {
        [(self.imsi, other.imsi), (self.imei, other.imei), (self.number, other.number)]
            .into_iter()
            .find_map(|(ours, theirs)| Some(ours? == theirs?))
            .unwrap_or(false)
    }

    /// Whether both carry an IMSI or both an IMEI, so that a match does not rest on the number alone.
    pub fn comparable_by_handset(&self, other: &Self) -> bool {
        self.imsi.and(other.imsi).or(self.imei.and(other.imei)).is_some()
    }

    /// `self`, with what it lacks taken from `other`.
    pub fn joined(self, other: Self) -> Self {
        Self { number: self.number.or(other.number), imsi: self.imsi.or(other.imsi), imei: self.imei.or(other.imei) }
    }
}

/// For the audit trail and the console, never for a log.
impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [("+", self.number), ("IMSI ", self.imsi), ("IMEI ", self.imei)];
        let known: Vec<String> =
            parts.iter().filter_map(|(label, value)| Some(format!("{label}{}", (*value)?))).collect();
        f.pad(&if known.is_empty() { "an unnamed caller".to_owned() } else { known.join(", ") })
    }
}

/// The `[numbering]` settings: how the ways of writing one number become one value.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Numbering {
    pub country_code: Digits,
    /// A number of this length with no prefix is national. Ten under country code 1 if not set.
    pub national_digits: Option<u32>,
    /// National numbers that begin so stand in for a handset without one, and may be shared.
    pub substitute_prefixes: Vec<Digits>,
}

impl Default for Numbering {
    fn default() -> Self {
        let digits = |text| Digits::parse(text).expect("literal digits");
        // J-STD-036 gives a handset with no subscription 911 and seven digits of its serial number.
        Self { country_code: digits("1"), national_digits: None, substitute_prefixes: vec![digits("911")] }
    }
}

impl Numbering {
    /// The international form of 3 to 15 digits. The numbering plan is not consulted, as substitutes break it.
    pub fn number(&self, text: &str) -> Option<Digits> {
        let text = text.trim();
        let number = match text.strip_prefix('+') {
            Some(international) => Digits::parse(international)?,
            None => self.without_plus(Digits::parse(text)?)?,
        };
        (3..=15).contains(&number.count()).then_some(number)
    }

    fn without_plus(&self, digits: Digits) -> Option<Digits> {
        let after = |prefix: u32| digits.last(digits.count() - prefix);
        let begins = |value, count| digits.count() > count && Digits::new(value, count) == Some(digits.first(count));
        let north_american = self.country_code.value() == 1;
        if north_american && digits.count() > 10 && begins(11, 3) {
            Some(after(3))
        } else if !north_american && begins(0, 2) {
            Some(after(2))
        } else if !north_american && begins(0, 1) {
            self.country_code.then(after(1))
        } else if Some(digits.count()) == self.national_digits.or(north_american.then_some(10)) {
            self.country_code.then(digits)
        } else {
            Some(digits)
        }
    }

    /// A domestic number without its country code; any other unchanged.
    pub fn national(&self, number: Digits) -> Digits {
        if number.starts_with(self.country_code) {
            number.last(number.count() - self.country_code.count())
        } else {
            number
        }
    }

    pub fn is_substitute(&self, number: Digits) -> bool {
        number.starts_with(self.country_code)
            && self.substitute_prefixes.iter().any(|&prefix| self.national(number).starts_with(prefix))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(numbering: &Numbering, text: &str) -> Option<String> {
        numbering.number(text).map(|number| number.to_string())
    }

    #[test]
    fn every_spelling_of_a_number_is_one_subscriber() {
        let canada = Numbering::default();
        for text in ["6135550123", "16135550123", "+16135550123", " (613) 555-0123 "] {
            assert_eq!(read(&canada, text).unwrap(), "16135550123");
        }
        assert_eq!(read(&canada, "011447700900123").unwrap(), "447700900123");
        assert_eq!(read(&canada, "+4570100123").unwrap(), "4570100123");
        assert_eq!([read(&canada, "call me"), read(&canada, "1234567890123456")], [None, None]);

        let britain = Numbering { country_code: "44".parse().unwrap(), ..canada };
        for text in ["07700900123", "447700900123", "00447700900123", "+44 7700 900123"] {
            assert_eq!(read(&britain, text).unwrap(), "447700900123");
        }
    }

    #[test]
    fn a_different_handset_overrules_a_shared_number() {
        let number = Numbering::default().number("9115550100");
        assert!(Numbering::default().is_substitute(number.unwrap()));
        let with = |imei| Identity { number, imsi: None, imei: Identity::parse_imei(imei) };
        assert!(with("490154203237518").matches(&with("4901542032375101")));
        assert!(!with("490154203237518").matches(&with("490154203237526")));
        assert!(with("490154203237518").matches(&with("")));
        assert!(!Identity::default().matches(&Identity::default()));
    }
}
