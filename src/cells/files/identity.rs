//! Which column names a cell, and how that and its neighbours make the identity that the network reports.

use std::cell::RefCell;

use crate::model::CellId;
use crate::wire::sheet::value::{self, in_full, whole};
use crate::wire::sheet::{Field, FileError, Header, Problem, Row, Sheet};

const BASES: &[&str] = &["hexadecimal", "decimal", "hex", "dec", "label"];
/// Titles that can only be a whole LTE or NR identity.
const MODERN: [&str; 6] = ["ecgi", "ncgi", "eci", "nci", "ecellid", "ecid"];
const NAMES: [&str; 4] = ["cellname", "sectorname", "transmitter", "eutrancell"];
/// The parts of an identity beside the cell's own column.
const PARTS: [&str; 3] = ["enb_id", "gnb_id", "lac"];

#[rustfmt::skip]
pub(super) const FIELDS: &[Field] = &[
    Field::new("cell_id", &["ecgi", "ncgi", "cgi", "eci", "nci", "ecellid", "ecid", "cellidentity", "ci", "cid", "clid",
        "localcellid", "celllocalid", "lcid", "cell", "cellname", "sectorname", "transmitter", "eutrancell"]).with_units(BASES),
    Field::new("enb_id", &["enodebid", "enb", "enodeb", "enbi"]).or_vaguely(&["node", "nodeid"], is_digits).with_units(BASES),
    Field::new("gnb_id", &["gnodebid", "gnb", "gnodeb"]).with_units(BASES),
    Field::new("gnb_id_bits", &["gnbidlength", "gnodebidlength", "gnbidlen"]),
    Field::new("plmn", &["plmnid", "mccmnc"]),
    Field::new("mcc", &[]),
    Field::new("mnc", &[]).or_vaguely(&["net"], is_digits),
    Field::new("lac", &[]).or_vaguely(&["area"], is_digits).with_units(BASES),
    Field::new("radio", &["technology", "tech", "rat"]),
];

/// What a user says of identities that a file leaves out.
#[derive(Debug, Clone, Default)]
pub struct Network {
    /// The MCC and the MNC.
    pub plmn: Option<(String, String)>,
    pub gnb_id_bits: Option<u32>,
}

/// Reads `302-720` or `302720`.
pub fn parse_plmn(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once(['-', ' ', '/', ':', '_']).or(text.split_at_checked(3).filter(|_| text.len() >= 5));
    let (mcc, mnc) =
        parts.filter(|(mcc, mnc)| CellId::new(mcc, mnc, None, 0).is_some()).ok_or("is not MCC-MNC, such as 001-01")?;
    Ok((mcc.to_owned(), mnc.to_owned()))
}

fn is_digits(text: &str) -> bool {
    !whole(text).is_empty() && whole(text).bytes().all(|byte| byte.is_ascii_digit())
}

/// The parts of `302-720-1234`, if it begins with a network code.
fn with_network(text: &str) -> Option<(String, String, Vec<&str>)> {
    let parts: Vec<&str> = text.split(['-', ':', '/', '_']).collect();
    let ((mcc, mnc), rest) = match &parts[..] {
        [plmn, _] => (parse_plmn(plmn).ok()?, &parts[1..]),
        [mcc, mnc, _] | [mcc, mnc, _, _] => (((*mcc).to_owned(), (*mnc).to_owned()), &parts[2..]),
        _ => return None,
    };
    CellId::is_network(&mcc, &mnc).then(|| (mcc, mnc, rest.to_vec()))
}

fn read_number(text: &str, hex: bool) -> Result<u64, &'static str> {
    let text = &*in_full(whole(text))?;
    let grouped = || value::number(text, Some(' ')).ok().filter(|it| it.fract() == 0.0 && (0.0..1e15).contains(it));
    match CellId::parse_number(text) {
        _ if hex && text.bytes().all(|byte| byte.is_ascii_hexdigit()) => u64::from_str_radix(text, 16).ok(),
        None if !hex && !text.contains(char::is_alphabetic) => grouped().map(|number| number as u64),
        number => number,
    }
    .ok_or(if hex { "is not a hexadecimal number" } else { "is not a decimal number" })
}

/// What a whole column holds.
#[derive(Default, Clone)]
struct Tally {
    values: usize,
    with_network: usize,
    decimal: usize,
    /// Those that are numbers only if they are hexadecimal.
    lettered: usize,
    /// Those of seven digits that begin with a zero, as a 28-bit identity does in hexadecimal.
    padded: usize,
    /// Those such as `36730-51`.
    pairs: usize,
    largest: u64,
    small_ones: Vec<u64>,
    repeats: bool,
}

impl Tally {
    fn add(&mut self, text: &str) {
        let parts = with_network(text);
        let last = parts.as_ref().and_then(|(_, _, rest)| rest.last()).unwrap_or(&text);
        (self.values, self.with_network) = (self.values + 1, self.with_network + usize::from(parts.is_some()));
        match read_number(last, false) {
            Ok(number) => {
                (self.decimal, self.largest) = (self.decimal + 1, self.largest.max(number));
                self.padded += usize::from(last.len() == 7 && last.starts_with('0') && is_digits(last));
                if number < 256 && !self.repeats {
                    self.repeats = self.small_ones.contains(&number);
                    self.small_ones.push(number);
                }
            }
            Err(_) if last.split_once('-').is_some_and(|(node, cell)| is_digits(node) && is_digits(cell)) => {
                self.pairs += 1
            }
            Err(_) if read_number(last, true).is_ok() => self.lettered += 1,
            Err(_) => self.decimal += usize::from(in_full(last).is_err()),
        }
    }
}

/// From the most useful way to name a cell.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Kind {
    Whole,
    Number,
    Name,
    /// A cell's number within its site.
    Local,
    Empty,
}

/// How one file names its cells.
#[derive(Default)]
pub(super) struct Naming {
    network: Network,
    /// The fields that are in hexadecimal.
    hex: Vec<&'static str>,
    /// The column's values are not numbers in the network's sense, even where they are digits.
    is_label: bool,
    /// A value that is no number is a mistake, and not a label.
    is_strict: bool,
    /// The title, if it is one of `MODERN`.
    modern: Option<&'static str>,
    /// The column as a whole has been found to hold cells' numbers within their sites.
    is_local: bool,
    warnings: RefCell<Vec<Problem>>,
}

impl Naming {
    /// Chooses the column. A cell has `one_row` in a cell file, and many in a drive test.
    pub(super) fn judge(sheet: &mut Sheet<'_>, network: &Network, one_row: bool) -> Result<Self, FileError> {
        let mut naming = Self { network: network.clone(), ..Self::default() };
        let header = &mut sheet.header;
        let Some((place, unit)) = header.column("cell_id").map(|column| (column.place, column.unit)) else {
            return Ok(naming);
        };
        let is_settled = header.is_settled("cell_id");
        header.release("cell_id");
        let mut columns: Vec<_> =
            header.candidates("cell_id").iter().map(|(it, at)| (*at, it.alias, it.unit)).collect();
        if is_settled {
            columns = vec![(place, columns.iter().find(|each| each.0 == place).map_or("", |each| each.1), unit)];
        }
        header.assign("cell_id", place, unit);
        let parts: Vec<_> = PARTS.iter().filter_map(|&field| Some((field, header.column(field)?.place))).collect();
        let places: Vec<usize> = columns.iter().map(|each| each.0).chain(parts.iter().map(|each| each.1)).collect();
        let mut tallies = vec![Tally::default(); places.len()];
        sheet.survey(&places, |nth, text| tallies[nth].add(text));

        let header = &mut sheet.header;
        let kinds: Vec<_> =
            columns.iter().zip(&tallies).map(|(&(_, alias, unit), it)| kind_of(it, alias, unit, header)).collect();
        let best = (0..columns.len()).min_by_key(|&nth| (kinds[nth], !MODERN.contains(&columns[nth].1))).unwrap_or(0);
        let ((place, alias, unit), kind, tally) = (columns[best], kinds[best], &tallies[best]);
        header.assign("cell_id", place, unit);
        let is_passed_over = |nth: &usize| *nth != best && kinds[*nth] == Kind::Local && kind == Kind::Name;
        if let Some(local) = (0..columns.len()).find(is_passed_over) {
            let (local, name) = (local_cure(header, columns[local].0), header.label(place));
            header.doubt(format!(
                "the cells are stored under the names in column {name}, which no network reports. {local}"
            ));
        } else if kind == Kind::Local && !is_settled {
            let local = local_cure(header, place);
            match (tally.repeats && one_row, header.has("esrd")) {
                (true, false) => {
                    return Err(FileError(format!("the rows would collide, as their cells' numbers repeat. {local}")));
                }
                (true, true) => {
                    header.pass_over(place);
                    header.doubt(format!("the sectors are stored by their ESRDs alone. {local}"));
                    return Ok(naming);
                }
                (false, _) => {
                    header.doubt(format!("the cells' numbers may not be those that the network reports. {local}"))
                }
            }
        }

        naming.modern = MODERN.into_iter().find(|&title| title == alias);
        (naming.is_label, naming.is_local) = (kind == Kind::Name, kind == Kind::Local);
        if naming.is_label && columns.len() == 1 {
            header.note("the cells are stored under names, which only your own call feed can report".to_owned());
        }
        let has_network = network.plmn.is_some() || header.has("mcc") || header.has("plmn");
        naming.is_strict = !naming.is_label
            && (has_network || !parts.is_empty() || unit.is_some() || !["cell_id", "cell", ""].contains(&alias));
        if !naming.is_label {
            naming.judge_base(header, "cell_id", tally)?;
            for (&(field, _), tally) in parts.iter().zip(&tallies[columns.len()..]) {
                naming.judge_base(header, field, tally)?;
            }
        }
        if kind == Kind::Number && header.has("lac") && naming.modern.is_none() && !header.has("enb_id") {
            if !has_network {
                header.doubt(
                    "there is no network code, so no cell is stored with its location area: add --plmn MCC-MNC"
                        .to_owned(),
                );
            } else if tally.largest > 0xFFFF && !header.has("radio") && !header.is_settled("lac") {
                header.doubt(
                    "each cell is stored with its location area, as for GSM and UMTS: for LTE or NR, add --column lac="
                        .to_owned(),
                );
            }
        }
        Ok(naming)
    }

    /// A column is in one base throughout.
    fn judge_base(&mut self, header: &mut Header, field: &'static str, tally: &Tally) -> Result<(), FileError> {
        let Some((place, unit)) = header.column(field).map(|column| (column.place, column.unit)) else { return Ok(()) };
        let [hex, decimal, labels] = ["hex", "dec", "label"].map(|base| header.flag(&format!("{field}_{base}"), place));
        let label = header.label(place);
        let digits = if self.modern.is_some_and(|title| title.starts_with('e')) { 7 } else { 9 };
        let is_hex = match unit {
            Some(unit) => unit.starts_with("hex"),
            None if tally.largest >= 10_u64.pow(digits) => false,
            None if tally.lettered == 0 => {
                if tally.padded > 0 || !self.hex.is_empty() {
                    header.doubt(format!("column {label} is read as decimal: if it is hexadecimal, add {hex}"));
                }
                false
            }
            None if !self.is_strict => {
                header.doubt(format!(
                    "column {label} has values with letters, which are read as labels: if it is hexadecimal, add {hex}"
                ));
                false
            }
            // A few letters among many numbers are more likely slips.
            None if tally.lettered * 10 < tally.values => {
                return Err(FileError(format!(
                    "{} of the {} values in column {label} have the letters A to F: say which it is with {hex} or {decimal}",
                    tally.lettered, tally.values
                )));
            }
            None => {
                let otherwise = if field == "cell_id" { labels } else { format!("--column {field}=") };
                header.doubt(format!("column {label} has the letters A to F, so all of it is read as hexadecimal: if it is not, add {otherwise}"));
                true
            }
        };
        self.hex.extend(is_hex.then_some(field));
        Ok(())
    }

    pub(super) fn read(&self, row: &Row<'_>) -> Result<Option<CellId>, String> {
        let Some(text) = row.get("cell_id") else { return Ok(None) };
        let (hex, bad) = (self.hex.contains(&"cell_id"), |why: &str| row.bad("cell_id", why));
        let as_label = || whole(text).parse().map(Some).map_err(|why| bad(&format!("is not a cell identity: {why}")));
        let is_lte = self.modern.is_some_and(|title| title.starts_with('e'));
        let parts =
            with_network(text).filter(|_| self.modern != Some("eci") || text.matches(['-', ':', '/', '_']).count() > 1);
        let (network, rest) = match parts {
            _ if self.is_label => return as_label(),
            Some((mcc, mnc, rest)) => (Some((mcc, mnc)), rest),
            None if is_lte => (None, text.split(['-', ':', '/', '_']).collect()),
            None => (None, vec![text]),
        };
        let numbers = match rest.iter().map(|part| read_number(part, hex)).collect::<Result<Vec<_>, _>>() {
            Ok(numbers) => numbers,
            Err(why) if self.is_strict || in_full(text).is_err() => return Err(bad(why)),
            Err(_) => return as_label(),
        };
        let (area, cell) = match numbers[..] {
            // An LTE cell is often written as its eNodeB and its number there.
            [node @ ..0x10_0000, cell @ ..256] if is_lte => (None, node << 8 | cell),
            [area, cell] if self.modern.is_none() => (Some(area), cell),
            [cell] if network.is_some() => (None, cell),
            [cell] => self.complete(row, cell)?,
            _ => return Err(bad("is not a cell identity: expected MCC-MNC-CELL")),
        };
        if self.modern.is_some() && cell >> 36 > 0 {
            return Err(bad(
                "is too large for a cell's number: if it begins with the network code, write it as MCC-MNC-CELL",
            ));
        }
        match network.map_or_else(|| self.network_of(row), |network| Ok(Some(network)))? {
            Some((mcc, mnc)) => CellId::new(&mcc, &mnc, area, cell)
                .map(Some)
                .ok_or_else(|| bad("and its network code are not a cell identity")),
            None => Ok(cell.to_string().parse().ok()),
        }
    }

    /// The rows whose identities are probably not those that the network reports.
    pub(super) fn warnings(self) -> Vec<Problem> {
        self.warnings.into_inner()
    }

    fn warn(&self, row: &Row<'_>, why: &str) {
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < 10_000 {
            warnings.push(Problem { line: row.line, cause: row.bad("cell_id", why) });
        }
    }

    fn network_of(&self, row: &Row<'_>) -> Result<Option<(String, String)>, String> {
        match (row.get("mcc"), row.get("mnc")) {
            (Some(mcc), Some(mnc)) => Ok(Some((whole(mcc).to_owned(), whole(mnc).to_owned()))),
            _ => Ok(row.parse("plmn", |text| parse_plmn(whole(text)))?.or_else(|| self.network.plmn.clone())),
        }
    }

    /// The location area and the whole number of a cell whose own column gives `cell`.
    fn complete(&self, row: &Row<'_>, cell: u64) -> Result<(Option<u64>, u64), String> {
        let part = |field| row.parse(field, |text| read_number(text, self.hex.contains(&field)));
        let radio = row.get("radio").unwrap_or_default().to_uppercase();
        let is = |words: &[&str]| words.iter().any(|word| radio == word[..1] || radio.contains(word));
        let (is_lte, is_old) = (
            is(&["4G"]) || radio.contains("LTE"),
            is(&["2G", "3G"]) || ["GSM", "UMTS", "CDMA", "HSPA"].iter().any(|word| radio.contains(word)),
        );
        if is_old && !is_lte {
            if row.get("lac").is_none() {
                self.warn(row, "is a GSM or UMTS cell with no location area: --column lac=HEADER names one");
            }
            return Ok((part("lac")?, cell));
        }
        let (enb, gnb) = (part("enb_id")?, part("gnb_id")?);
        let is_nr = !is_lte && (is(&["5G"]) || radio.contains("NR") || (gnb.is_some() && enb.is_none()));
        let (field, node) = if is_nr && gnb.is_some() { ("gnb_id", gnb) } else { ("enb_id", enb) };
        let Some(node) = node else {
            if cell < 256 && self.modern.is_none() && (row.header.has("enb_id") || row.header.has("gnb_id")) {
                return Err(
                    row.bad("cell_id", "is a cell's number within its site, and the row has no eNodeB or gNodeB id")
                );
            }
            // An LTE or NR cell is unique in its network. An older one is unique only in its location area.
            let area = if is_lte || is_nr || self.modern.is_some() { None } else { part("lac")? };
            if area.is_none() && !self.is_local && cell < if is_nr { 1 << 14 } else { 256 } {
                self.warn(row, "looks like a cell's number within its site: --column enb_id=HEADER or gnb_id=HEADER names the site's");
            }
            return Ok((area, cell));
        };
        let (node_bits, all_bits) = match is_nr {
            false => (20, 28),
            true if cell >= 1 << 14 => return Ok((None, cell)),
            true => {
                let stated = row.parse("gnb_id_bits", |text| {
                    whole(text).parse().ok().filter(|bits| (22..=32).contains(bits)).ok_or("is not from 22 to 32")
                })?;
                let why =
                    "is a 5G cell's number within its gNodeB: give the length of the gNodeB id with --gnb-id-bits";
                (stated.or(self.network.gnb_id_bits).ok_or_else(|| row.bad("cell_id", why))?, 36)
            }
        };
        match all_bits - node_bits {
            _ if node >> node_bits > 0 => Err(row.bad(field, &format!("does not fit in {node_bits} bits"))),
            cell_bits if cell >> cell_bits == 0 => Ok((None, node << cell_bits | cell)),
            cell_bits if cell >> cell_bits == node => Ok((None, cell)),
            _ => Err(row.bad(
                "cell_id",
                &format!("is not a cell of node {node}: if it is a whole identity, add --column {field}="),
            )),
        }
    }
}

fn kind_of(tally: &Tally, alias: &str, unit: Option<&str>, header: &Header) -> Kind {
    let numbers =
        tally.decimal + if alias == "cell" && unit.is_none() && tally.decimal == 0 { 0 } else { tally.lettered };
    let is_placed = header.has("enb_id") || header.has("gnb_id") || (header.has("lac") && !tally.repeats);
    let is_small = tally.largest < 256 && tally.lettered == 0;
    match () {
        () if tally.values == 0 => Kind::Empty,
        () if tally.pairs > 0 && MODERN.contains(&alias) && unit != Some("label") => Kind::Number,
        () if unit == Some("label") || NAMES.contains(&alias) || numbers * 2 <= tally.values => Kind::Name,
        () if tally.with_network * 2 > tally.values => Kind::Whole,
        () if is_small && !is_placed && (tally.repeats || !MODERN.contains(&alias)) => Kind::Local,
        () => Kind::Number,
    }
}

fn local_cure(header: &Header, place: usize) -> String {
    let is_site = |&other: &usize| {
        header.name(other).contains("site") && !header.samples(other).is_empty() && header.mostly(other, is_digits)
    };
    let flag = header.column("site").map(|column| column.place).into_iter().chain(header.unread()).find(is_site);
    format!(
        "Column {} has only numbers under 256, as a cell has within its site. If a column holds the eNodeB id, name it, as with {}",
        header.label(place),
        flag.map_or("--column enb_id=HEADER".to_owned(), |site| header.flag("enb_id", site))
    )
}
