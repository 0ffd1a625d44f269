//! The caller's cell, from the headers that name their access network.

use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::message::{Message, parameter};
use crate::model::{CellId, Time};

/// A Wi-Fi caller who left a cell longer ago than this may be anywhere.
const LAST_CELL_AGE: Duration = Duration::from_secs(300);
/// The standard name, and two that handsets and carriers use in its place.
const LAST_CELL_HEADERS: [&str; 3] = ["Cellular-Network-Info", "P-Cellular-Network-Info", "P-Last-Access-Network-Info"];

#[derive(Debug, Default)]
pub struct Access {
    /// The ways in which a cell table may name the cell, the likeliest first.
    pub cells: Vec<CellId>,
    /// The caller is on Wi-Fi, and the cell is the last that the handset saw.
    pub is_last_cell: bool,
}

/// Adds to `ignored` whatever cannot be used.
pub(super) fn read_access(request: &Message, arrived: Time, ignored: &mut Vec<String>) -> Access {
    let mut networks: Vec<&str> = request.values("P-Access-Network-Info").take(8).collect();
    networks.sort_by_key(|value| parameter(value, "network-provided").is_none());
    // The handset's own word on its cell is the next best, if the table lacks the network's.
    let mut cells = Vec::new();
    for cell in networks.into_iter().take_while(|value| !is_wifi(value)).flat_map(|value| read_cells(value, ignored)) {
        cells.extend((!cells.contains(&cell)).then_some(cell));
    }
    if !cells.is_empty() {
        return Access { cells, is_last_cell: false };
    }
    for value in LAST_CELL_HEADERS.into_iter().flat_map(|name| request.values(name)).take(8) {
        match (read_cells(value, ignored), age_of(value, arrived)) {
            (cells, _) if cells.is_empty() => {}
            (cells, Some(age)) if age <= LAST_CELL_AGE => return Access { cells, is_last_cell: true },
            (_, Some(_)) => {}
            (_, None) => ignored.push("its last cell, which has neither an age nor a time".to_owned()),
        }
    }
    Access::default()
}

fn is_wifi(value: &str) -> bool {
    ["IEEE-802.11", "3GPP-WLAN", "UNTRUSTED", "TRUSTED"].iter().any(|kind| kind_of(value).starts_with(kind))
}

fn kind_of(value: &str) -> String {
    value.split(';').next().unwrap_or_default().trim().to_ascii_uppercase()
}

/// How long ago the handset was in its last cell. Android writes the time in quotes with no name, and a second such time
/// is that of its registration.
fn age_of(value: &str, now: Time) -> Option<Duration> {
    if let Some(seconds) = parameter(value, "cell-info-age") {
        return seconds.parse().ok().map(Duration::from_secs);
    }
    let unnamed = value.split(';').skip(1).map(|part| part.trim().trim_matches('"'));
    let mut texts = parameter(value, "cell-time").into_iter().chain(unnamed);
    texts.find_map(|text| Some(now.apart_from(percent_decode_str(text).decode_utf8_lossy().parse().ok()?)))
}

fn read_cells(value: &str, ignored: &mut Vec<String>) -> Vec<CellId> {
    let Some(digits) = parameter(value, "utran-cell-id-3gpp").or(parameter(value, "cgi-3gpp")) else {
        return Vec::new();
    };
    name_cell(&kind_of(value), digits).unwrap_or_else(|| {
        ignored.push("its cell, whose digits do not suit its kind of access".to_owned());
        Vec::new()
    })
}

/// The MCC, the MNC, the area and the cell run together. Only the length tells an MNC of two digits from one of three.
fn name_cell(kind: &str, digits: &str) -> Option<Vec<CellId>> {
    let is = |wanted: &str| kind.strip_prefix("3GPP-").is_some_and(|rest| rest.starts_with(wanted));
    // How many digits the area, the cell and what follows it have.
    let (forms, has_area): (&[[usize; 3]], _) = match () {
        // Under a 5G core the tracking area has six digits.
        () if is("E-UTRAN") => (&[[4, 7, 0], [6, 7, 0]], false),
        // A private network adds its identifier.
        () if is("NR") => (&[[6, 9, 0], [6, 9, 11]], false),
        () if is("UTRAN") => (&[[4, 7, 0]], true),
        () if is("GERAN") => (&[[4, 4, 0]], true),
        () => return None,
    };
    digits.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(())?;
    let network_digits = |form: &[usize; 3]| digits.len().saturating_sub(form.iter().sum());
    let form @ &[area_digits, cell_digits, _] = forms.iter().find(|form| matches!(network_digits(form), 5 | 6))?;
    let (network, rest) = digits.split_at(network_digits(form));
    let [area, cell] =
        [&rest[..area_digits], &rest[area_digits..][..cell_digits]].map(|hex| u64::from_str_radix(hex, 16).ok());
    let named = |cell| CellId::new(&network[..3], &network[3..], area.filter(|_| has_area), cell);
    // A table may list a UMTS cell without its controller's 12 bits.
    let short = cell.filter(|&cell| has_area && cell > 0xFFFF).and_then(|cell| named(cell & 0xFFFF));
    Some(std::iter::once(named(cell?)?).chain(short).collect())
}
