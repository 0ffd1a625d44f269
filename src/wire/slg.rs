//! SLg (TS 29.172): Provide-Location and Location-Report between a GMLC and an MME.

use std::time::Duration;

use super::diameter::{self, Avps, Code, Message, Peer, Reader, VENDOR_3GPP, result};
use super::gad::{self, Scale};
use super::held::read_civic;
use super::{read_bcd, write_bcd};
use crate::model::{
    Assumptions, CellId, CoreEvent, Failure, Fix, Identity, LocType, Method, Movement, Privacy, Quality, Reply,
    Requester, ServingNode, Sighting, Time, Urgency,
};

pub const APPLICATION: u32 = 16_777_255;
pub const PROVIDE_LOCATION: u32 = 8_388_620;
pub const LOCATION_REPORT: u32 = 8_388_621;

pub(super) const fn tgpp(code: u32) -> Code {
    Code(code, VENDOR_3GPP)
}

pub(super) const MSISDN: Code = tgpp(701);
const FORMAT_INDICATOR: Code = tgpp(1237);
const NAME_STRING: Code = tgpp(1238);
pub const CLIENT_TYPE: Code = tgpp(1241);
pub const LOCATION_ESTIMATE: Code = tgpp(1242);
const TERMINAL_INFORMATION: Code = tgpp(1401);
const IMEI: Code = tgpp(1402);
pub const SERVING_NODE: Code = tgpp(2401);
pub const MME_NAME: Code = tgpp(2402);
pub(super) const MME_REALM: Code = tgpp(2408);
const LOCATION_TYPE: Code = tgpp(2500);
const CLIENT_NAME: Code = tgpp(2501);
const PRIORITY: Code = tgpp(2503);
const QOS: Code = tgpp(2504);
const HORIZONTAL_ACCURACY: Code = tgpp(2505);
const VERTICAL_ACCURACY: Code = tgpp(2506);
const VERTICAL_REQUESTED: Code = tgpp(2507);
const VELOCITY_REQUESTED: Code = tgpp(2508);
const RESPONSE_TIME: Code = tgpp(2509);
const SUPPORTED_SHAPES: Code = tgpp(2510);
pub const PRIVACY_CHECK: Code = tgpp(2512);
pub const AGE: Code = tgpp(2514);
const VELOCITY: Code = tgpp(2515);
const POSITIONING_DATA: Code = tgpp(2516);
pub const ECGI: Code = tgpp(2517);
pub const LOCATION_EVENT: Code = tgpp(2518);
pub const PRIVACY_NON_SESSION: Code = tgpp(2521);
const QOS_CLASS: Code = tgpp(2523);
const REPORT_FLAGS: Code = tgpp(2530);
const CELL_INFO: Code = tgpp(2552);
const CDMA_CELL: Code = tgpp(2554);
const CIVIC_ADDRESS: Code = tgpp(2556);
const PRESSURE: Code = tgpp(2557);
const AMF_INSTANCE_ID: Code = tgpp(2566);

/// The Location-Event of a handover to the 5G core.
const TO_5G: u32 = 7;

/// One bit for each of the eleven shapes.
const ALL_SHAPES: u32 = 0x7FF;
/// The point, and the point with altitude. They have no size, and are of use only where one is assumed.
const BARE_POINTS: u32 = 1 | 1 << 4;

/// Any request but an emergency's has a relay's default priority.
pub(super) fn session_head(session: &str, is_emergency: bool, from: &Peer) -> Avps {
    let avps = Avps::default().text(diameter::SESSION_ID, session);
    stateless(if is_emergency { urgent(avps) } else { avps }).origin(from)
}

/// How every SLg request begins.
pub fn request_head(session: &str, is_emergency: bool, from: &Peer, to: &Peer, identity: &Identity) -> Avps {
    session_head(session, is_emergency, from)
        .text(diameter::DESTINATION_HOST, &to.host)
        .text(diameter::DESTINATION_REALM, &to.realm)
        .optional(identity.imsi, |avps, imsi| avps.text(diameter::USER_NAME, &imsi.to_string()))
        .optional(identity.number, |avps, number| avps.octets(MSISDN, &write_bcd(number)))
        .optional(identity.imei, |avps, imei| avps.text(IMEI, &imei.to_string()))
}

pub fn stateless(avps: Avps) -> Avps {
    avps.number(diameter::AUTH_SESSION_STATE, 1)
}

pub fn urgent(avps: Avps) -> Avps {
    avps.number(diameter::DRMP, 0)
}

pub fn provide_location(
    head: Avps,
    requester: &Requester,
    loc_type: LocType,
    quality: &Quality,
    assumptions: &Assumptions,
) -> Message {
    let (name, privacy) = match requester {
        Requester::Emergency => ("gmlc", None),
        Requester::Commercial { client, privacy } => (client.as_str(), Some(privacy)),
    };
    let commercial = u32::from(privacy.is_some());
    let qos = Avps::default()
        .number(QOS_CLASS, 1)
        .optional(quality.accuracy_m, |qos, metres| {
            qos.number(HORIZONTAL_ACCURACY, Scale::HORIZONTAL.within(metres).into())
        })
        .optional(quality.height_accuracy_m, |qos, metres| {
            qos.number(VERTICAL_ACCURACY, Scale::VERTICAL.within(metres).into())
        })
        .number(VERTICAL_REQUESTED, 1)
        .number(RESPONSE_TIME, u32::from(quality.urgency == Urgency::DelayTolerant));
    let avps = head
        .number(LOCATION_TYPE, u32::from(loc_type != LocType::Current))
        .group(CLIENT_NAME, &Avps::default().text(NAME_STRING, name).number(FORMAT_INDICATOR, 0))
        .number(CLIENT_TYPE, commercial)
        .number(PRIORITY, commercial)
        .group(QOS, &qos)
        .number(VELOCITY_REQUESTED, 1)
        .number(
            SUPPORTED_SHAPES,
            if assumptions.point_radius_m.is_some() { ALL_SHAPES } else { ALL_SHAPES & !BARE_POINTS },
        )
        .optional(privacy, |avps, privacy| {
            let action = match privacy {
                Privacy::Silent => 0,
                Privacy::Notify => 1,
                Privacy::AskOrAllow => 2,
                Privacy::AskOrRefuse => 3,
            };
            avps.group(PRIVACY_NON_SESSION, &Avps::default().number(PRIVACY_CHECK, action))
        });
    Message::request(PROVIDE_LOCATION, APPLICATION, avps)
}

pub fn read_answer(answer: &Message, assumptions: &Assumptions, arrived: Time) -> Reply {
    let (avps, mut cause) = (answer.avps.read(), None);
    let result = match answer.result() {
        Some((2000..3000, _)) if avps.octets(LOCATION_ESTIMATE).is_none() => {
            let has_nothing = avps.octets(CIVIC_ADDRESS).is_none();
            cause =
                has_nothing.then(|| "it reports success, with no Location-Estimate under 3GPP's vendor id".to_owned());
            Err(Failure::PositioningFailed)
        }
        Some((2000..3000, _)) => read_fix(avps, assumptions, arrived).map_err(|why| {
            cause = Some(format!("its position is unusable: {why}"));
            Failure::Unusable
        }),
        Some((5001, true)) => Err(Failure::UnknownSubscriber),
        Some((4221..=4223, true)) => Err(Failure::AbsentSubscriber),
        Some((4224, true)) => Err(Failure::Denied),
        Some((4225, true)) => Err(Failure::PositioningFailed),
        Some((result::TOO_BUSY, false)) => Err(Failure::Congested),
        _ => {
            cause = Some(answer.explain_refusal());
            Err(Failure::SystemFailure)
        }
    };
    Reply { movement: read_movement(avps, read_target_node(avps), result.is_ok(), assumptions), result, cause }
}

/// The error is the AVP that is missing.
pub fn read_report(request: &Message, assumptions: &Assumptions, arrived: Time) -> Result<(CoreEvent, Sighting), Code> {
    let avps = request.avps.read();
    let code = avps.number(LOCATION_EVENT).ok_or(LOCATION_EVENT)?;
    let event = match code {
        0 => CoreEvent::Origination,
        1 => CoreEvent::Release,
        3 | TO_5G => CoreEvent::Handover,
        _ => CoreEvent::Other,
    };
    let identity = Some(read_identity(avps)).filter(|identity| !identity.is_empty()).ok_or(diameter::USER_NAME)?;
    let Peer { host, realm } = avps.origin().ok_or(diameter::ORIGIN_HOST)?;
    let from_sgsn = avps.number(REPORT_FLAGS).is_some_and(|flags| flags & 1 == 1);
    let sender = if from_sgsn { ServingNode::Legacy } else { ServingNode::Mme { host, realm } };
    // In a handover the old node's report names the new one, and the new node's report comes from it.
    let serving = match code {
        TO_5G => ServingNode::Amf { id: avps.name(AMF_INSTANCE_ID).map(|id| id.to_ascii_lowercase()) },
        // A 1xRTT switch has no Diameter name, so its cell is all that shows where the call has gone.
        3 if avps.octets(CDMA_CELL).is_some() => ServingNode::Legacy,
        _ => read_target_node(avps).unwrap_or(sender),
    };
    let fix = read_fix(avps, assumptions, arrived).ok();
    let movement = read_movement(avps, Some(serving), fix.is_some(), assumptions);
    Ok((event, Sighting { identity, amf_names: None, movement, fix }))
}

fn read_movement(avps: Reader<'_>, serving: Option<ServingNode>, has_fix: bool, assumptions: &Assumptions) -> Movement {
    let address =
        avps.octets(CIVIC_ADDRESS).filter(|_| !has_fix).and_then(|xml| read_civic(xml, &assumptions.source).0);
    Movement { cell_id: read_cell(avps), serving, address }
}

pub fn read_identity(avps: Reader<'_>) -> Identity {
    // Some MMEs put MAP's type-of-number octet first. It spells 19, as a real number of eleven digits can.
    let number = avps.octets(MSISDN).and_then(|octets| match octets {
        [0x91, rest @ ..] if read_bcd(octets).is_none_or(|number| number.count() != 11) => read_bcd(rest),
        _ => read_bcd(octets),
    });
    let imei = avps.text(IMEI).or_else(|| avps.group(TERMINAL_INFORMATION)?.text(IMEI));
    Identity {
        number: number.filter(|number| (3..=15).contains(&number.count()) && number.value() != 0),
        imsi: avps.text(diameter::USER_NAME).and_then(Identity::parse_imsi),
        imei: imei.and_then(Identity::parse_imei),
    }
}

fn read_fix(avps: Reader<'_>, assumptions: &Assumptions, arrived: Time) -> Result<Fix, String> {
    let age = Duration::from_secs(60 * u64::from(avps.number(AGE).unwrap_or(0)));
    let shape = avps.octets(LOCATION_ESTIMATE).unwrap_or_default();
    let kind = shape.first().map_or(0, |octet| octet >> 4);
    let estimate =
        gad::read(shape).ok_or_else(|| format!("a shape of type {kind} in {} octets cannot be read", shape.len()))?;
    let fix = estimate.into_fix(assumptions, arrived - age, arrived).map_err(|why| why.to_string())?;
    let method = avps.octets(POSITIONING_DATA).and_then(read_method).unwrap_or_default();
    let (address, floor) = read_civic(avps.octets(CIVIC_ADDRESS).unwrap_or_default(), &assumptions.source);
    let fix = fix.with_surroundings(address, floor, avps.number(PRESSURE).map(u64::from));
    Ok(Fix { method, ..fix.with_speed(avps.octets(VELOCITY).and_then(gad::read_speed)) })
}

fn read_target_node(avps: Reader<'_>) -> Option<ServingNode> {
    let node = avps.group(SERVING_NODE).filter(|node| node.count() > 0)?;
    let Some(host) = node.name(MME_NAME) else { return Some(ServingNode::Legacy) };
    Some(ServingNode::Mme { host, realm: node.name(MME_REALM).or(avps.name(diameter::ORIGIN_REALM))? })
}

fn read_cell(avps: Reader<'_>) -> Option<CellId> {
    let &[a, b, c, d, e, f, g] = avps.octets(ECGI).or_else(|| avps.group(CELL_INFO)?.octets(ECGI))?.first_chunk()?;
    let digits = |nibbles: [u8; 3]| {
        nibbles.iter().filter(|&&nibble| nibble != 0xF).map(|nibble| format!("{nibble:x}")).collect::<String>()
    };
    let cell = u32::from_be_bytes([d & 0xF, e, f, g]);
    CellId::new(&digits([a & 0xF, a >> 4, b & 0xF]), &digits([c & 0xF, c >> 4, b >> 4]), None, cell.into())
}

/// The methods that produced the fix, from aligned PER whose lists do not start on an octet.
fn read_method(octets: &[u8]) -> Option<Method> {
    let mut at = 0;
    let mut bits = |count: usize| {
        at += count;
        (at - count..at).try_fold(0, |value, bit| Some(value << 1 | (octets.get(bit / 8)? >> (7 - bit % 8)) & 1))
    };
    let present = bits(4)?;
    let mut used = Vec::new();
    for is_gnss in [false, true].into_iter().filter(|&is_gnss| present & if is_gnss { 2 } else { 4 } != 0) {
        for _ in 0..=bits(4)? {
            let (method, usage) = (bits(5)?, bits(3)?);
            used.extend(matches!(usage, 3 | 4).then_some(match (is_gnss, method) {
                (true, 16..24) => Method::Gnss,
                (true, _) => Method::AssistedGnss,
                (false, 0) => Method::Cell,
                (false, 2) => Method::EnhancedCell,
                (false, 4) => Method::Downlink,
                (false, 8) => Method::Uplink,
                (false, _) => Method::Unknown,
            }));
        }
    }
    // The methods are declared from the coarsest to the finest.
    used.into_iter().max()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::Confidence;
    use crate::model::Source;

    const ELLIPSE: [u8; 11] = [0x30, 0x38, 0xE3, 0x8E, 0xB5, 0x55, 0x55, 20, 20, 45, 68];
    const NOW: Time = Time::from_millis(1_800_000_000_000);

    fn assumptions() -> Assumptions {
        Assumptions {
            source: Source::Network("lte".into()),
            confidence: Confidence::NETWORK_DEFAULT,
            point_radius_m: None,
        }
    }

    fn mme(host: &str) -> Peer {
        Peer { host: host.into(), realm: "test".into() }
    }

    fn report(avps: Avps) -> Result<(CoreEvent, Sighting), Code> {
        read_report(
            &Message::request(LOCATION_REPORT, APPLICATION, avps.origin(&mme("MME1.test"))),
            &assumptions(),
            NOW,
        )
    }

    #[test]
    fn a_handover_to_5g_names_the_amf_and_not_its_sender() {
        for id in [Some("6F1B9C52"), None] {
            let avps = Avps::default().number(LOCATION_EVENT, 7).text(diameter::USER_NAME, "001010000000001");
            let (event, sighting) = report(avps.optional(id, |avps, id| avps.text(AMF_INSTANCE_ID, id))).unwrap();
            let amf = ServingNode::Amf { id: id.map(|_| "6f1b9c52".into()) };
            assert_eq!((event, sighting.movement.serving), (CoreEvent::Handover, Some(amf)));
        }
    }

    #[test]
    fn an_origination_gives_identity_cell_node_and_fix() {
        let avps = Avps::default()
            .number(LOCATION_EVENT, 0)
            .octets(MSISDN, &[0x31, 0x30, 0x55, 0x05, 0x21, 0xF3])
            .group(TERMINAL_INFORMATION, &Avps::default().text(IMEI, "490154203237518"))
            .octets(ECGI, &[0x13, 0x00, 0x14, 0x01, 0x23, 0x45, 0x67])
            .octets(LOCATION_ESTIMATE, &ELLIPSE)
            .number(AGE, 2)
            .octets(VELOCITY, &[0, 90, 0, 36]);
        let (event, Sighting { identity, movement, fix, .. }) = report(avps).unwrap();
        assert_eq!(
            (event, identity.to_string().as_str()),
            (CoreEvent::Origination, "+13035550123, IMEI 49015420323751")
        );
        let serving = Some(ServingNode::Mme { host: "MME1.test".into(), realm: "test".into() });
        assert_eq!(movement, Movement { cell_id: "310-410-0x1234567".parse().ok(), serving, address: None });
        let fix = fix.unwrap();
        assert_eq!(
            (fix.circle.radius_m.ceil(), NOW.since(fix.measured).as_secs(), fix.speed_mps),
            (82.0, 120, Some(10.0))
        );
    }

    #[test]
    fn a_handover_names_its_target() {
        let handover = |node: Avps| {
            let avps =
                Avps::default().number(LOCATION_EVENT, 3).text(IMEI, "49015420323751").group(SERVING_NODE, &node);
            report(avps).unwrap().1.movement.serving.unwrap()
        };
        assert_eq!(
            handover(Avps::default().text(MME_NAME, "mme2.test")),
            ServingNode::Mme { host: "mme2.test".into(), realm: "test".into() }
        );
        assert_eq!(handover(Avps::default().octets(tgpp(2403), &[0x21])), ServingNode::Legacy);
        let to_cdma =
            Avps::default().number(LOCATION_EVENT, 3).text(IMEI, "49015420323751").octets(CDMA_CELL, &[2, 0, 1]);
        assert_eq!(report(to_cdma).unwrap().1.movement.serving, Some(ServingNode::Legacy));
        assert_eq!(report(Avps::default().number(LOCATION_EVENT, 0)), Err(diameter::USER_NAME));
    }

    #[test]
    fn a_type_of_number_octet_is_told_from_an_area_code() {
        for (octets, number) in
            [("9191550521f3", "19195550123"), ("913130550521f3", "13035550123"), ("91447700091032", "447700900123")]
        {
            let avps = Avps::default().octets(MSISDN, &hex::decode(octets).unwrap());
            assert_eq!(read_identity(avps.read()).number.unwrap().to_string(), number);
        }
    }

    #[test]
    fn each_result_has_its_failure() {
        let failure = |avps| {
            read_answer(&Message::request(PROVIDE_LOCATION, APPLICATION, avps), &assumptions(), NOW).result.unwrap_err()
        };
        let experimental = |code| {
            Avps::default()
                .group(diameter::EXPERIMENTAL_RESULT, &Avps::default().number(diameter::EXPERIMENTAL_RESULT_CODE, code))
        };
        use Failure::{AbsentSubscriber, Congested, Denied, PositioningFailed, SystemFailure, UnknownSubscriber};
        assert_eq!(
            [5001, 4221, 4222, 4223, 4224, 4225, 5490].map(|code| failure(experimental(code))),
            [
                UnknownSubscriber,
                AbsentSubscriber,
                AbsentSubscriber,
                AbsentSubscriber,
                Denied,
                PositioningFailed,
                SystemFailure
            ]
        );
        let base = |code| failure(Avps::default().number(diameter::RESULT_CODE, code));
        assert_eq!([2001, 3002, 3004, 5001].map(base), [PositioningFailed, SystemFailure, Congested, SystemFailure]);
    }

    #[test]
    fn positioning_data_names_the_finest_method_used() {
        for (octets, method) in [
            ("4003", Some(Method::Cell)),
            ("4013", Some(Method::EnhancedCell)),
            ("411323", Some(Method::Downlink)),
            ("2043", Some(Method::AssistedGnss)),
            ("60130430", Some(Method::AssistedGnss)),
            ("60130400", Some(Method::EnhancedCell)),
            ("4f", None),
        ] {
            assert_eq!(read_method(&hex::decode(octets).unwrap()), method, "{octets}");
        }
    }
}
