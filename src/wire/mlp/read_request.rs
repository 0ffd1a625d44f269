//! `svc_init`, as clients really write it.

use std::time::Duration;

use super::{Msid, Resid, Service, Subject, Version};
use crate::model::{LocType, MAX_CREDENTIAL_CHARS, Name, Numbering, Quality, Query, Target, Urgency, printable};
use crate::wire::xml::{self, Document, Element};

const MAX_TARGETS: usize = 100;
const DEFAULT_TIMER: Duration = Duration::from_secs(30);

/// As much of a request as could be read: even a refusal needs its version and service.
pub struct Request {
    pub version: Version,
    pub service: Service,
    /// `None` if the request could not be read far enough to say.
    pub login: Option<Login>,
    pub order: Result<Order, Fault>,
}

#[derive(Default)]
pub struct Login {
    pub id: Name,
    pub password: Name,
    pub service_id: Option<Name>,
}

#[derive(Debug, PartialEq)]
pub struct Order {
    /// Never empty.
    pub subjects: Vec<Subject>,
    pub loc_type: LocType,
    pub quality: Quality,
    pub timer: Duration,
}

/// Why a request cannot be served.
#[derive(Debug, Clone, PartialEq)]
pub struct Fault {
    pub resid: Resid,
    pub add_info: String,
}

impl Fault {
    pub fn new(resid: Resid, add_info: impl Into<String>) -> Self {
        Self { resid, add_info: add_info.into() }
    }
}

impl Request {
    pub fn unreadable(why: impl Into<String>) -> Self {
        let order = Err(Fault::new(Resid::SYNTAX_ERROR, why));
        Self { version: Version::default(), service: Service::Emergency, login: None, order }
    }
}

pub fn read_request(bytes: &[u8], numbering: &Numbering) -> Request {
    let text = xml::decode(bytes);
    let document = match Document::parse(&text) {
        Ok(document) => document,
        Err(error) => return Request::unreadable(error.to_string()),
    };
    let root = document.root();
    if !root.is("svc_init") {
        return Request::unreadable("the root element is not svc_init");
    }
    let offered = root.children().find(|child| child.is("eme_lir") || child.is("slir"));
    let service = if offered.is_some_and(|body| body.is("slir")) { Service::Standard } else { Service::Emergency };
    let version = [offered, Some(root), root.child("hdr")].into_iter().flatten().find_map(|each| each.attribute("ver"));
    let version = version.map_or(Ok(Version::default()), |text| read_version(&text));
    let order = version.clone().and_then(|_| match (offered, root.children().find(|child| !child.is("hdr"))) {
        (Some(body), _) => read_order(body, service, numbering),
        (None, Some(other)) => Err(Fault::new(Resid::SERVICE_NOT_SUPPORTED, printable(other.name(), 32))),
        (None, None) => Err(Fault::new(Resid::SYNTAX_ERROR, "svc_init holds no eme_lir or slir")),
    });
    let login = root.find(&["hdr", "client"]).map(read_login).unwrap_or_default();
    Request { version: version.unwrap_or_default(), service, login: Some(login), order }
}

fn read_login(client: Element<'_>) -> Login {
    Login {
        id: client.value("id").unwrap_or_default().into(),
        password: client.value("pwd").unwrap_or_default().into(),
        service_id: client.value("serviceid").map(|text| printable(text, MAX_CREDENTIAL_CHARS)),
    }
}

fn read_version(text: &str) -> Result<Version, Fault> {
    let mut parts = text.split('.');
    match (parts.next(), parts.next()) {
        (Some("3"), Some("0")) => Ok(Version::V300),
        (Some("3"), Some("1")) => Ok(Version::V310),
        (Some("3"), _) => Ok(Version::V320),
        _ => Err(Fault::new(Resid::UNSUPPORTED_VERSION, format!("ver {} is not 3.x", printable(text, 16)))),
    }
}

fn read_order(body: Element<'_>, service: Service, numbering: &Numbering) -> Result<Order, Fault> {
    if body.attribute("res_type").is_some_and(|kind| kind.eq_ignore_ascii_case("ASYNC")) {
        return Err(Fault::new(Resid::ATTRIBUTE_VALUE_NOT_SUPPORTED, "res_type ASYNC: only SYNC is offered"));
    }
    let crs = body.find(&["geo_info", "CoordinateReferenceSystem", "Identifier"]).and_then(|id| id.value("code"));
    if let Some(code) = crs.filter(|&code| code != "4326") {
        return Err(Fault::new(
            Resid::VALUE_NOT_SUPPORTED,
            format!("code {}: only 4326 is offered", printable(code, 16)),
        ));
    }
    let eqop = body.child("eqop");
    let seconds = |name| Duration::try_from_secs_f64(eqop?.number(name)?).ok();
    let mut quality = Quality {
        urgency: match eqop.and_then(|eqop| keyword(eqop.child("resp_req")?)).as_deref() {
            Some("NO_DELAY") => Urgency::NoDelay,
            Some("LOW_DELAY") => Urgency::LowDelay,
            _ => Urgency::DelayTolerant,
        },
        accuracy_m: eqop.and_then(|eqop| eqop.number("hor_acc")).filter(|&metres| metres > 0.0),
        height_accuracy_m: eqop.and_then(|eqop| eqop.number("alt_acc")).filter(|&metres| metres > 0.0),
        max_age: seconds("max_loc_age"),
    };
    let loc_type = match body.child("loc_type").and_then(keyword).as_deref() {
        Some("INITIAL") => LocType::Initial,
        Some("LAST") => LocType::Last,
        Some("CURRENT_OR_LAST" | "LAST_OR_CURRENT") => LocType::CurrentOrLast,
        Some("CURRENT_FAST") => {
            quality.urgency = Urgency::Fastest;
            LocType::Current
        }
        Some("CURRENT_ACCURATE") => {
            quality.urgency = Urgency::DelayTolerant;
            LocType::Current
        }
        _ => LocType::Current,
    };
    let timer =
        seconds("resp_timer").filter(|timer| timer.as_secs() >= 1).unwrap_or(DEFAULT_TIMER).min(Query::MAX_TIMER);
    Ok(Order { subjects: read_subjects(body, service, numbering)?, loc_type, quality, timer })
}

/// A `type` attribute, which some clients write as the element's text.
fn keyword(element: Element<'_>) -> Option<Name> {
    let word = element.attribute("type").unwrap_or(element.text().into());
    (word.len() <= 24).then(|| Name::from(word).to_ascii_uppercase())
}

fn read_subjects(body: Element<'_>, service: Service, numbering: &Numbering) -> Result<Vec<Subject>, Fault> {
    let mut subjects: Vec<Subject> = Vec::with_capacity(1);
    // Keys that come before any msid belong to the first.
    let mut first = Subject::default();
    let mut fault = None;
    let listed = body
        .children()
        .flat_map(|child| std::iter::once(child).chain(child.children().filter(move |_| child.is("msids"))));
    for element in listed {
        if element.is("msid_range") {
            return Err(Fault::new(Resid::ELEMENT_NOT_SUPPORTED, "msid_range: list each msid"));
        }
        if !element.is("msid") {
            subjects.last_mut().unwrap_or(&mut first).read_key(element);
            continue;
        }
        let msid = Msid::read(element);
        let Some(identity) = msid.identity(numbering) else {
            fault.get_or_insert_with(|| (bad_msid(&msid), msid));
            continue;
        };
        let maybe_cut = msid.is_number() && Target::may_be_cut(&msid.value);
        match subjects.last_mut() {
            // In an emergency, msids of different types name one handset. A MIN is not its number.
            Some(last) if service == Service::Emergency && !names_another(last, &msid, &identity) => {
                if identity.number.is_some() && (last.target.identity.number.is_none() || last.msid.is_kind(&["MIN"])) {
                    (last.target.identity.number, last.target.maybe_cut) = (identity.number, maybe_cut);
                }
                last.target.identity = last.target.identity.joined(identity);
            }
            _ => {
                let keys = std::mem::take(&mut first);
                subjects.push(Subject { msid, target: Target { identity, maybe_cut, ..keys.target }, ..keys });
            }
        }
        if subjects.len() > MAX_TARGETS {
            return Err(Fault::new(Resid::TOO_MANY_ITEMS, format!("at most {MAX_TARGETS} msids")));
        }
    }
    match fault {
        // A key is enough to find a call, and another msid of the same handset is enough to locate it.
        None if subjects.is_empty() && service == Service::Emergency && first.target.esrk.is_some() => Ok(vec![first]),
        Some((_, msid)) if subjects.is_empty() && service == Service::Emergency && first.target.esrk.is_some() => {
            Ok(vec![Subject { msid: Msid { value: printable(&msid.value, 64), ..msid }, ..first }])
        }
        Some((_, msid))
            if service == Service::Emergency && matches!(&subjects[..], [one] if one.msid.kind != msid.kind) =>
        {
            Ok(subjects)
        }
        Some((fault, _)) => Err(fault),
        None if subjects.is_empty() => Err(Fault::new(Resid::SYNTAX_ERROR, "the request has no msid")),
        None => Ok(subjects),
    }
}

fn names_another(last: &Subject, msid: &Msid, identity: &crate::model::Identity) -> bool {
    let known = last.target.identity;
    let differs = |ours: Option<_>, theirs: Option<_>| ours.is_some() && theirs.is_some() && ours != theirs;
    let one_is_min = last.msid.is_kind(&["MIN"]) != msid.is_kind(&["MIN"]);
    (differs(known.number, identity.number) && !one_is_min)
        || differs(known.imsi, identity.imsi)
        || differs(known.imei, identity.imei)
}

fn bad_msid(msid: &Msid) -> Fault {
    if msid.encrypted {
        Fault::new(Resid::ATTRIBUTE_VALUE_NOT_SUPPORTED, "msid enc: only ASC is offered")
    } else if !msid.is_known_kind() {
        Fault::new(Resid::ATTRIBUTE_VALUE_NOT_SUPPORTED, "msid type: use MSISDN, MDN, MIN, IMSI, IMEI or EME_MSID")
    } else if crate::model::Digits::parse(msid.value.trim_start_matches('+')).is_some() {
        Fault::new(Resid::INVALID_VALUE, "msid: wrong number of digits for its type")
    } else {
        Fault::new(Resid::FORMAT_ERROR, "msid: expected digits")
    }
}
