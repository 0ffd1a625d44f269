//! Who an emergency request is from, and where they are. Nothing here can fail a call.

use super::message::{Message, Party, parameter};
use super::write::Subscribe;
use crate::model::{CellId, Fix, Identity, Numbering, Order, Time};
use crate::wire::held::{read_presence, read_uri};

/// A Wi-Fi caller who left a cell longer ago than this may be anywhere.
const LAST_CELL_SECONDS: u64 = 300;

#[derive(Debug, Default)]
pub struct Invite {
    pub identity: Identity,
    /// The ways in which a cell table may name the cell, the likeliest first.
    pub cells: Vec<CellId>,
    /// The caller is on Wi-Fi, and the cell is the last that the handset saw.
    pub is_last_cell: bool,
    pub fix: Option<Fix>,
    /// The request says `Geolocation-Routing: yes`.
    pub allows_routing: bool,
    /// Whose dialogs to subscribe to.
    pub resource: Option<String>,
    /// What could not be read. It is for the log, and so quotes nothing.
    pub ignored: Vec<String>,
}

/// A caller can write any number or IMSI in From, so it counts only if the operator has said to `trust_from`.
pub fn read_invite(request: &Message, numbering: &Numbering, trust_from: bool, arrived: Time) -> Invite {
    let asserted: Vec<String> = request.values("P-Asserted-Identity").map(|value| Party::read(value).uri).collect();
    let from = request.party("From").map(|from| from.uri).unwrap_or_default();
    let by_network = asserted.iter().fold(Identity::default(), |known, uri| known.joined(read_user(uri, numbering)));
    let mut by_caller = read_user(&from, numbering);
    by_caller.number = by_caller.number.filter(|&number| trust_from || numbering.is_substitute(number));
    by_caller.imsi = by_caller.imsi.filter(|_| trust_from);
    let instance = request.values("Contact").find_map(|contact| {
        let contact = contact.to_ascii_lowercase();
        let digits =
            contact.split_once("urn:gsma:imei:")?.1.split(|c: char| !c.is_ascii_digit() && c != '-').next()?.to_owned();
        Identity::parse_imei(&digits)
    });
    let stated =
        if by_network.is_empty() { by_caller } else { by_network.joined(Identity { imsi: None, ..by_caller }) };
    let is_sip = |uri: &&String| uri.starts_with("sip");
    let mut resources = asserted.iter().filter(is_sip).chain(&asserted).chain([&from]);
    let mut invite = Invite {
        identity: stated.joined(Identity { imei: instance, ..Identity::default() }),
        allows_routing: request.header("Geolocation-Routing").is_some_and(|value| value.eq_ignore_ascii_case("yes")),
        resource: resources.find(|uri| Subscribe::can_name(uri)).cloned(),
        ..Invite::default()
    };
    read_access(request, &mut invite);
    match read_presence(&request.body, arrived) {
        Ok(fix) => invite.fix = fix,
        Err(why) => invite.ignored.push(format!("its PIDF-LO, as {why}")),
    }
    invite
}

fn read_user(uri: &str, numbering: &Numbering) -> Identity {
    let user = uri.strip_prefix("sip:").and_then(|rest| rest.split_once('@')).map_or("", |(user, _)| user);
    // No telephone number is written with fifteen digits and no plus.
    if user.len() == 15 && user.bytes().all(|byte| byte.is_ascii_digit()) && !uri.contains("user=phone") {
        return Identity { imsi: Identity::parse_imsi(user), ..Identity::default() };
    }
    let named = read_uri(uri, numbering).unwrap_or_default();
    // A user such as 911 or 0000000000 is nobody's number.
    Identity { number: named.number.filter(|number| number.count() >= 7 && number.last(10).value() != 0), ..named }
}

fn read_access(request: &Message, invite: &mut Invite) {
    let mut networks: Vec<&str> = request.values("P-Access-Network-Info").collect();
    networks.order_by_key(|value| parameter(value, "network-provided").is_none());
    let is_wifi = |value: &&&str| {
        ["IEEE-802.11", "3GPP-WLAN", "UNTRUSTED", "TRUSTED"].iter().any(|kind| access_of(value).starts_with(kind))
    };
    let cellular = networks.iter().take_while(|value| !is_wifi(value));
    let is_recent = |value: &&str| {
        parameter(value, "cell-info-age")
            .and_then(|age| age.parse().ok())
            .is_some_and(|age: u64| age < LAST_CELL_SECONDS)
    };
    let last = request.values("Cellular-Network-Info").filter(is_recent);
    for (value, is_last_cell) in cellular.map(|value| (*value, false)).chain(last.map(|value| (value, true))).take(8) {
        let Some(digits) = parameter(value, "utran-cell-id-3gpp").or(parameter(value, "cgi-3gpp")) else { continue };
        match read_cell(&access_of(value), digits) {
            // The handset's own word on its cell is the next best, if the table lacks the network's.
            Some(cells) if invite.cells.is_empty() || !(is_last_cell || invite.is_last_cell) => {
                invite.is_last_cell = is_last_cell;
                invite.cells.extend(Vec::from_iter(cells.into_iter().filter(|cell| !invite.cells.contains(cell))));
            }
            Some(_) => {}
            None => invite.ignored.push("its cell, whose digits do not suit its kind of access".to_owned()),
        }
    }
}

fn access_of(value: &str) -> String {
    value.split(';').next().unwrap_or_default().trim().to_ascii_uppercase()
}

/// The MCC, the MNC, the area and the cell run together. Only the length tells an MNC of two digits from one of three.
fn read_cell(access: &str, digits: &str) -> Option<Vec<CellId>> {
    let is = |kind: &str| access.strip_prefix("3GPP-").is_some_and(|rest| rest.starts_with(kind));
    let (area_digits, cell_digits, has_area) = match () {
        () if is("E-UTRAN") => (4, 7, false),
        () if is("NR") => (6, 9, false),
        () if is("UTRAN") => (4, 7, true),
        () if is("GERAN") => (4, 4, true),
        () => return None,
    };
    digits.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(())?;
    let (network, rest) =
        digits.split_at(digits.len().checked_sub(area_digits + cell_digits).filter(|it| matches!(it, 5 | 6))?);
    let [area, cell] = [&rest[..area_digits], &rest[area_digits..]].map(|hex| u64::from_str_radix(hex, 16).ok());
    let named = |cell| CellId::new(&network[..3], &network[3..], area.filter(|_| has_area), cell);
    // A table may list a UMTS cell without its controller's 12 bits.
    let short = cell.filter(|&cell| has_area && cell > 0xFFFF).and_then(|cell| named(cell & 0xFFFF));
    Some(std::iter::once(named(cell?)?).chain(short).collect())
}
