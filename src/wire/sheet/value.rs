//! Values as spreadsheets write them in different countries.

use std::borrow::Cow;

use crate::model::{Digits, finite};

/// Takes off what spreadsheets and copying add around a value.
pub fn clean(text: &str) -> &str {
    let is_bare = |end: Option<&u8>| end.is_some_and(u8::is_ascii_alphanumeric);
    if is_bare(text.as_bytes().first()) && is_bare(text.as_bytes().last()) {
        return text;
    }
    let text = text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{1a}' | '\0')
    });
    let text = text.strip_prefix('=').filter(|rest| rest.starts_with('"')).unwrap_or(text);
    let quoted = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
    quoted('"').or(quoted('\'')).or(text.strip_prefix('\'')).unwrap_or(text).trim()
}

/// The clean text, unless it is empty or one of the words that stand for nothing.
pub fn filled(text: &str) -> Option<&str> {
    let nothing = ["", "-", "\u{2013}", "\u{2014}", "n/a", "#n/a", "null", "none", "nan", "\\n"];
    Some(clean(text)).filter(|text| !nothing.iter().any(|word| word.eq_ignore_ascii_case(text)))
}

/// Splits `2.5 km` into its number and its unit, in lower case.
pub fn split_unit(text: &str) -> (&str, String) {
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || c.is_whitespace() || c == '°');
    (number, text[number.len()..].trim().to_lowercase())
}

/// Reads a number whose thousands may be marked. `2,000` could be two or two thousand:
/// `decimal_mark`, which the row's coordinates show, says which.
pub fn number(text: &str, decimal_mark: Option<char>) -> Result<f64, &'static str> {
    const NOT_A_NUMBER: &str = "is not a number";
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return finite(text).ok_or(NOT_A_NUMBER);
    }
    let text: String =
        text.replace('\u{2212}', "-").chars().filter(|&c| !c.is_whitespace() && !matches!(c, '\'' | '’')).collect();
    let Some(at) = text.rfind(['.', ',']) else { return finite(&text).ok_or(NOT_A_NUMBER) };
    let (whole, mark, fraction) = (&text[..at], char::from(text.as_bytes()[at]), &text[at + 1..]);
    let lead = whole.trim_start_matches(['-', '+']);
    let could_mark_thousands = fraction.len() == 3
        && fraction.bytes().all(|byte| byte.is_ascii_digit())
        && (1..=3).contains(&lead.len())
        && !lead.starts_with('0');
    let marks_thousands = match decimal_mark {
        _ if whole.contains(mark) => true,
        _ if !could_mark_thousands => false,
        Some(decimal_mark) => mark != decimal_mark,
        None => {
            return Err(
                "could have a decimal mark or a thousands mark: write it without the latter, or with a fourth decimal",
            );
        }
    };
    let grouped = if marks_thousands { &text } else { whole };
    if grouped.split(['.', ',']).skip(1).any(|group| group.len() != 3) {
        return Err(NOT_A_NUMBER);
    }
    let digits = grouped.replace(['.', ','], "");
    finite(&if marks_thousands { digits } else { format!("{digits}.{fraction}") }).ok_or(NOT_A_NUMBER)
}

/// Takes off the `.0` that a whole number gains when it is saved as a fraction.
pub fn whole(text: &str) -> &str {
    match text.split_once(['.', ',']) {
        Some((whole, zeros)) if (1..=2).contains(&zeros.len()) && zeros.bytes().all(|byte| byte == b'0') => whole,
        _ => text,
    }
}

/// Writes out a whole number that is in scientific notation, provided that every digit is there.
pub fn in_full(text: &str) -> Result<Cow<'_, str>, &'static str> {
    let Some((mantissa, exponent)) = text.split_once(['E', 'e']) else { return Ok(text.into()) };
    let (lead, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let is_scientific = lead.len() == 1
        && is_digits(lead)
        && is_digits(fraction)
        && (exponent.starts_with('+') || !fraction.is_empty());
    let Some(places) = exponent.parse::<usize>().ok().filter(|_| is_scientific) else { return Ok(text.into()) };
    match fraction.split_at_checked(places) {
        Some((digits, rest)) if rest.bytes().all(|byte| byte == b'0') => Ok(format!("{lead}{digits}").into()),
        Some(_) => Err("is not a whole number"),
        None => Err("was rounded by a spreadsheet: format the column as text and save it again"),
    }
}

/// A ten-digit ESRD or ESRK.
pub fn routing_number(text: &str) -> Result<Digits, &'static str> {
    let text = &*in_full(text)?;
    let bare = match text.split_once(['.', ',']) {
        Some((digits, zeros)) if digits.len() >= 10 && zeros.bytes().all(|byte| byte == b'0') => digits,
        _ => text,
    };
    Digits::parse_routing(&bare.replace([',', '\'', '’'], ""))
        .filter(|digits| digits.count() == 10)
        .ok_or("is not ten digits")
}
