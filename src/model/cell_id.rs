use std::fmt;
use std::str::FromStr;

use compact_str::format_compact;

use super::Name;

/// A cell as the network names it: `MCC-MNC-CELL` for LTE and NR, `MCC-MNC-AREA-CELL` for GSM and UMTS,
/// or a carrier's own label.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CellId(Name);

impl CellId {
    /// `mcc` and `mnc` are text because their leading zeros count.
    pub fn new(mcc: &str, mnc: &str, area: Option<u64>, cell: u64) -> Option<Self> {
        if !Self::is_network(mcc, mnc) || cell >= 1 << 36 {
            return None;
        }
        // Spreadsheets strip zeros. Canada and the United States use three digits, and nobody uses one.
        let width = if matches!(mcc.parse(), Ok(302 | 310..=316)) { 3 } else { 2 };
        Some(Self(match area {
            Some(area) => format_compact!("{mcc:0>3}-{mnc:0>width$}-{area}-{cell}"),
            None => format_compact!("{mcc:0>3}-{mnc:0>width$}-{cell}"),
        }))
    }

    pub fn is_network(mcc: &str, mnc: &str) -> bool {
        let digits = |text: &str| (1..=3).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
        digits(mcc) && digits(mnc)
    }

    /// A decimal number, or a hexadecimal one after `0x`.
    pub fn parse_number(text: &str) -> Option<u64> {
        match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            None => text.parse().ok(),
        }
    }

    /// What it shares with its bare number. Only an LTE or NR cell has one.
    pub fn last_part(&self) -> &str {
        let mut parts = self.0.split('-');
        parts.nth(2).filter(|_| parts.next().is_none()).unwrap_or(&self.0)
    }

    /// The cell's number without its network, as a table for a single carrier may list it.
    pub fn without_network(&self) -> Option<Self> {
        let mut parts = self.0.split('-');
        let cell = parts.nth(2).filter(|cell| parts.next().is_none() && cell.parse::<u64>().is_ok())?;
        Some(Self(cell.into()))
    }

    /// Whether it is a carrier's own name, which no network reports.
    pub fn is_label(&self) -> bool {
        Self::structured(&self.0).is_none()
    }

    fn structured(text: &str) -> Option<Self> {
        let number = Self::parse_number;
        match text.split(['-', ':', '/', '_', ' ']).collect::<Vec<_>>()[..] {
            [cell] => Some(Self(format_compact!("{}", number(cell)?))),
            [plmn, cell] if matches!(plmn.len(), 5 | 6) => {
                Self::new(plmn.get(..3)?, plmn.get(3..)?, None, number(cell)?)
            }
            [mcc, mnc, cell] => Self::new(mcc, mnc, None, number(cell)?),
            [mcc, mnc, area, cell] => Self::new(mcc, mnc, Some(number(area)?), number(cell)?),
            _ => None,
        }
    }
}

impl FromStr for CellId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let label = |c: char| c.is_ascii_alphanumeric() || "-:/_. ".contains(c);
        if text.len() > 48 || !text.starts_with(|c: char| c.is_ascii_alphanumeric()) || !text.chars().all(label) {
            return Err("expected MCC-MNC-CELL, or a label of at most 48 letters, digits and separators");
        }
        Ok(Self::structured(text).unwrap_or_else(|| Self(text.to_ascii_uppercase().into())))
    }
}

impl fmt::Display for CellId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

super::serde_as_text!(CellId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_cell_agree() {
        for text in ["310-012-19088743", "310:12:19088743", "310012-0x1234567"] {
            assert_eq!(text.parse::<CellId>().unwrap().to_string(), "310-012-19088743");
        }
        assert_eq!("262-2-801-1795".parse::<CellId>().unwrap().to_string(), "262-02-801-1795");
        assert_ne!("405-025-1".parse::<CellId>(), "405-25-1".parse());
        assert_eq!("302-720-77".parse::<CellId>().unwrap().without_network(), "077".parse().ok());
        assert!("<cell>".parse::<CellId>().is_err());
    }
}
