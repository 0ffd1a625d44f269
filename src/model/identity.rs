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

    /// `self`, with what it lacks taken from `other`.
    pub fn joined(self, other: Self) -> Self {
        Self { number: self.number.or(other.number), imsi: self.imsi.or(other.imsi), imei: self.imei.or(other.imei) }
    }

    /// Whether the two numbers end in the same ten digits. `None` if either is left out or all zeros.
    pub fn ends_like(&self, other: &Self) -> Option<bool> {
        let end = |identity: &Self| identity.number?.last(10).unless_zeros();
        Some(end(self)? == end(other)?)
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
    /// Their calls are answered as usual, and left out of every figure.
    pub test_numbers: Vec<String>,
}

impl Default for Numbering {
    fn default() -> Self {
        let digits = |text| Digits::parse(text).expect("literal digits");
        // J-STD-036 gives a handset with no subscription 911 and seven digits of its serial number.
        Self {
            country_code: digits("1"),
            national_digits: None,
            substitute_prefixes: vec![digits("911")],
            test_numbers: Vec::new(),
        }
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

    /// The same for a number that a person has pasted, with its slashes, its invisible marks, or a plus in brackets.
    pub fn pasted(&self, text: &str) -> Option<Digits> {
        let is_noise = |c: char| matches!(c, '/' | '(' | ')' | '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
        // The zero of +44 (0)20 is dialled only at home.
        let text = if text.contains('+') { text.replace("(0)", "") } else { text.to_owned() }.replace(is_noise, "");
        self.number(text.trim().trim_start_matches("tel:"))
    }

    pub fn is_test(&self, identity: &Identity) -> bool {
        identity.number.is_some() && self.test_numbers.iter().any(|text| self.number(text) == identity.number)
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
        } else if Some(digits.count()) == self.national_length() {
            self.country_code.then(digits)
        } else {
            Some(digits)
        }
    }

    /// That of a domestic number without its country code, where all have the same.
    pub fn national_length(&self) -> Option<u32> {
        self.national_digits.or((self.country_code.value() == 1).then_some(10))
    }

    /// A domestic number without its country code; any other unchanged.
    pub fn national(&self, number: Digits) -> Digits {
        if number.starts_with(self.country_code) {
            number.last(number.count() - self.country_code.count())
        } else {
            number
        }
    }

    /// A number of all zeros is one too: it is what a sender writes for every caller who has none.
    pub fn is_substitute(&self, number: Digits) -> bool {
        let begins = |&prefix: &Digits| self.country_code.then(prefix).is_some_and(|start| number.starts_with(start));
        self.substitute_prefixes.iter().any(begins) || self.national(number).value() == 0
    }

    /// The handset's number, unless that is a substitute.
    pub fn own_number(&self, identity: &Identity) -> Option<Digits> {
        identity.number.filter(|&number| !self.is_substitute(number))
    }

    /// The handset's number, if that is a substitute.
    pub fn substitute(&self, identity: &Identity) -> Option<Digits> {
        identity.number.filter(|&number| self.is_substitute(number))
    }

    /// Whether nothing but a substitute number is known of the handset.
    pub fn is_nameless(&self, identity: &Identity) -> bool {
        identity.imsi.or(identity.imei).or_else(|| self.own_number(identity)).is_none()
    }

    /// Whether a fix that was asked for under one name will do for a request under another. It will not if only one of
    /// them is a shared number, or if ten digits have turned out to be another subscriber's.
    pub fn is_as_good(&self, asked: &Identity, wanted: &Identity) -> bool {
        self.is_nameless(asked) == self.is_nameless(wanted) && !self.is_different(asked, wanted)
    }

    /// The seven digits that a substitute number takes from the IMEI of a handset that has no number of its own, with
    /// and without the check digit (TS 23.271, 6.4.3).
    pub fn imei_ends(&self, identity: &Identity) -> impl Iterator<Item = Digits> + Clone + use<> {
        let imei = identity.imei.filter(|_| self.own_number(identity).is_none());
        let [plain, checked] = [imei, imei.and_then(with_check_digit)].map(|digits| Some(digits?.last(7)));
        plain.into_iter().chain(checked.filter(|_| checked != plain))
    }

    /// Whether a substitute number was made from this handset's IMEI.
    pub fn is_made_from(&self, substitute: Digits, handset: &Identity) -> bool {
        self.imei_ends(handset).any(|end| end == substitute.last(7))
    }

    pub fn is_same(&self, a: &Identity, b: &Identity) -> bool {
        self.compare(a, b) == Some(true)
    }

    /// Two identities that have no kind of name in common are neither the same nor different.
    pub fn is_different(&self, a: &Identity, b: &Identity) -> bool {
        self.compare(a, b) == Some(false)
    }

    pub fn are_one_handset(&self, mut all: impl Iterator<Item = Identity> + Clone) -> bool {
        while let Some(one) = all.next() {
            if !all.clone().all(|other| self.is_same(&one, &other)) {
                return false;
            }
        }
        true
    }

    /// Two IMSIs decide, then two real numbers, then two IMEIs: a handset with two SIMs can report either IMEI.
    fn compare(&self, a: &Identity, b: &Identity) -> Option<bool> {
        let equal = |a: Option<Digits>, b: Option<Digits>| Some(a? == b?);
        equal(a.imsi, b.imsi).or_else(|| equal(self.own_number(a), self.own_number(b))).or(equal(a.imei, b.imei))
    }
}

/// Luhn's formula, as TS 23.003 annex B applies it to 14 digits.
fn with_check_digit(imei: Digits) -> Option<Digits> {
    let term = |place: u32| {
        let digit = imei.value() / 10_u64.pow(place) % 10 * if place.is_multiple_of(2) { 2 } else { 1 };
        digit / 10 + digit % 10
    };
    imei.then(Digits::new((10 - (0..imei.count()).map(term).sum::<u64>() % 10) % 10, 1)?)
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
        for text in ["(+1) 613 555 0102", "613/555-0102", "\u{202a}+1 613-555-0102\u{202c}", "tel:+16135550102"] {
            assert_eq!(canada.pasted(text), canada.number("6135550102"), "{text}");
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

    #[test]
    fn the_strongest_identity_that_both_have_decides() {
        let numbering = Numbering::default();
        let who = |text: &str| {
            let parts: Vec<&str> = text.split('/').collect();
            let [number, imsi, imei] = [0, 1, 2].map(|place| parts.get(place).copied().unwrap_or_default());
            Identity { number: numbering.number(number), imsi: imsi.parse().ok(), imei: Identity::parse_imei(imei) }
        };
        for (a, b, expected) in [
            ("6135550123/001011", "6135550123/001012", Some(false)),
            ("6135550123/001011", "6135550124/001011", Some(true)),
            ("6135550123//49015420323751", "6135550123//49015420323752", Some(true)),
            ("6135550123//49015420323751", "6135550124//49015420323751", Some(false)),
            ("9115550100//49015420323751", "9115550100//49015420323752", Some(false)),
            ("9115550100", "9115550100", None),
        ] {
            assert_eq!([numbering.compare(&who(a), &who(b)), numbering.compare(&who(b), &who(a))], [expected; 2]);
        }
        for (number, handset, expected) in [
            ("9110323751", "//49015420323751", true),
            ("9113237518", "//49015420323751", true),
            ("9113237517", "//49015420323751", false),
            ("9110323751", "6135550123//49015420323751", false),
        ] {
            assert_eq!(numbering.is_made_from(who(number).number.unwrap(), &who(handset)), expected);
        }
    }
}
