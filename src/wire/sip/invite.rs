//! Who an emergency request is from, and where they are. Nothing here can fail a call.

use std::sync::Arc;

use super::access::{Access, read_access};
use super::message::{Message, Party, parameter};
use super::write::Subscribe;
use crate::model::{Civic, Digits, Fix, Identity, Numbering, Source, Time};
use crate::wire::held::{read_civic, read_presence, read_uri};

#[derive(Debug, Default)]
pub struct Invite {
    pub identity: Identity,
    pub access: Access,
    pub fix: Option<Fix>,
    /// One that came with no fix.
    pub address: Option<Arc<Civic>>,
    /// What its Geolocation-Routing says, if it has one.
    pub allows_routing: Option<bool>,
    /// Whose dialogs to subscribe to.
    pub resource: Option<String>,
    /// What could not be read. It is for the log, and so quotes nothing.
    pub ignored: Vec<String>,
}

/// A caller can write any number or IMSI in From, so it counts only if the operator has said to `trust_from`.
pub fn read_invite(request: &Message, numbering: &Numbering, trust_from: bool, arrived: Time) -> Invite {
    let asserted: Vec<String> = request.values("P-Asserted-Identity").map(|value| Party::read(value).uri).collect();
    let from = &request.from().uri;
    let instance = request.values("Contact").find_map(|contact| {
        let contact = contact.to_ascii_lowercase();
        let digits =
            contact.split_once("urn:gsma:imei:")?.1.split(|c: char| !c.is_ascii_digit() && c != '-').next()?.to_owned();
        Identity::parse_imei(&digits)
    });
    let by_network =
        asserted.iter().fold(Identity::default(), |known, uri| known.joined(read_user(uri, instance, numbering)));
    let mut by_caller = read_user(from, instance, numbering);
    by_caller.number = by_caller.number.filter(|&number| trust_from || numbering.is_substitute(number));
    by_caller.imsi = by_caller.imsi.filter(|_| trust_from);
    let stated =
        if by_network.is_empty() { by_caller } else { by_network.joined(Identity { imsi: None, ..by_caller }) };
    let is_sip = |uri: &&String| uri.starts_with("sip");
    let mut resources = asserted.iter().filter(is_sip).chain(&asserted).chain([from]);
    let mut invite = Invite {
        identity: stated.joined(Identity { imei: instance, ..Identity::default() }),
        allows_routing: request.header("Geolocation-Routing").map(|value| value.eq_ignore_ascii_case("yes")),
        resource: resources.find(|uri| Subscribe::can_name(uri)).cloned(),
        ..Invite::default()
    };
    invite.access = read_access(request, arrived, &mut invite.ignored);
    let (address, floor) = read_civic(&request.body, &Source::Handset);
    match read_presence(&request.body, arrived) {
        Ok(Some(fix)) => invite.fix = Some(fix.with_surroundings(address, floor, None)),
        no_fix => {
            invite.address = address;
            invite.ignored.extend(no_fix.err().map(|why| format!("its PIDF-LO, as {why}")));
        }
    }
    invite
}

/// `instance` is the IMEI in the request's Contact.
fn read_user(uri: &str, instance: Option<Digits>, numbering: &Numbering) -> Identity {
    let (scheme, rest) = uri.split_once(':').unwrap_or_default();
    let user = rest.split(['@', ';']).next().unwrap_or_default();
    let is_tel = scheme.eq_ignore_ascii_case("tel");
    let says_phone = is_tel || parameter(rest, "user") == Some("phone") || rest.contains(";phone-context=");
    let imei = Identity::parse_imei(user.trim_start_matches('+'));
    let groups = Vec::from_iter(user.split('-').map(str::len));
    // Digits with neither a plus nor a prefix that is dialled.
    let plain = Digits::parse(user).filter(|digits| digits.count() as usize == user.len());
    // An IMSI may begin with 00, and an IMEI with 011.
    let may_be_identity = user.len() == 15 || (user.len() == 14 && user.starts_with("01") && instance.is_none());
    let is_dialled =
        (says_phone || !may_be_identity) && numbering.number(user).is_some_and(|number| Some(number) != plain);
    // A handset with no SIM may write its IMEI as the user.
    match (plain.filter(|_| !is_dialled).map(Digits::count), says_phone) {
        _ if imei.is_some() && (imei == instance || matches!(groups[..], [8, 6] | [8, 6, 1 | 2])) => {
            Identity { imei, ..Identity::default() }
        }
        (Some(15), false) => Identity { imsi: Identity::parse_imsi(user), ..Identity::default() },
        // In a telephone URI, fourteen digits may be a number that has lost its plus.
        (Some(15 | 16), _) | (Some(14), false) => Identity { imei, ..Identity::default() },
        _ => {
            let named = read_uri(uri, numbering).unwrap_or_default();
            // A user such as 911 or 0000000000 is nobody's number.
            let number = named.number.filter(|number| number.count() >= 7 && number.last(10).value() != 0);
            Identity { number, ..named }
        }
    }
}
