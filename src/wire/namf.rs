//! Namf_Location (TS 29.518): the JSON bodies between a GMLC and an AMF.

use std::sync::Arc;
use std::time::Duration;

use compact_str::format_compact;
use serde_json::{Value, json};

use super::sbi::explain_refusal;
use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, Wedge};
use crate::model::{
    AmfNames, Assumptions, CellId, Civic, CoreEvent, Digits, Estimate, Failure, Fix, Identity, LocType,
    MAX_FLOOR_CHARS, Method, Movement, Name, Privacy, Quality, Reply, Requester, ServingNode, Sighting, Time, Urgency,
    printable,
};

/// The path under an AMF's API root, and the body, of a `provide-pos-info`.
pub fn request(
    (identity, spelt): (&Identity, Option<&AmfNames>),
    requester: &Requester,
    loc_type: LocType,
    quality: &Quality,
) -> (String, Value) {
    let AmfNames { supi, pei } = spelt.cloned().unwrap_or_default();
    let names = [
        ("supi", supi.or(identity.imsi.map(|imsi| format_compact!("imsi-{imsi}")))),
        ("pei", pei.or(identity.imei.map(plain_pei))),
        ("gpsi", identity.number.map(|number| format_compact!("msisdn-{number}"))),
    ];
    let names = Vec::from_iter(names.into_iter().filter_map(|(field, name)| Some((field, name?))));
    let emergency = requester.is_emergency();
    let mut body = json!({
        "lcsClientType": if emergency { "EMERGENCY_SERVICES" } else { "VALUE_ADDED_SERVICES" },
        "lcsLocation": if loc_type == LocType::Current { "CURRENT_LOCATION" } else { "CURRENT_OR_LAST_KNOWN_LOCATION" },
        "priority": if emergency { "HIGHEST_PRIORITY" } else { "NORMAL_PRIORITY" },
        "lcsQoS": {
            "verticalRequested": true,
            "lcsQosClass": "BEST_EFFORT",
            "responseTime": if quality.urgency == Urgency::DelayTolerant { "DELAY_TOLERANT" } else { "LOW_DELAY" },
        },
        "velocityRequested": "VELOCITY_IS_REQUESTED",
        "lcsSupportedGADShapes": "POINT_UNCERTAINTY_ELLIPSE",
        "additionalLcsSuppGADShapes": ["POINT_ALTITUDE_UNCERTAINTY", "POINT_UNCERTAINTY_CIRCLE", "ELLIPSOID_ARC", "POLYGON"],
    });
    if let Some(metres) = quality.accuracy_m {
        body["lcsQoS"]["hAccuracy"] = metres.into();
    }
    if let Some(metres) = quality.height_accuracy_m {
        body["lcsQoS"]["vAccuracy"] = metres.into();
    }
    if let Requester::Commercial { client, privacy } = requester {
        let action = match privacy {
            Privacy::Silent => "LOCATION_ALLOWED_WITHOUT_NOTIFICATION",
            Privacy::Notify => "LOCATION_ALLOWED_WITH_NOTIFICATION",
            Privacy::AskOrAllow => "LOCATION_ALLOWED_WITHOUT_RESPONSE",
            Privacy::AskOrRefuse => "LOCATION_RESTRICTED_WITHOUT_RESPONSE",
        };
        body["externalClientIdentification"] = client.as_str().into();
        body["uePrivacyRequirements"] = json!({"lcsServiceAuthInfo": action});
    }
    for (field, name) in &names {
        body[field] = name.as_str().into();
    }
    (format!("/namf-loc/v1/{}/provide-pos-info", names.first().map_or("", |(_, name)| name)), body)
}

/// TS 23.003 has the check digit sent as a zero.
fn plain_pei(imei: Digits) -> Name {
    format_compact!("imei-{imei}0")
}

/// Reads an AMF's answer of any status but a redirect.
pub fn read_answer(status: u16, body: &[u8], assumptions: &Assumptions, arrived: Time) -> Reply {
    let parsed = serde_json::from_slice::<Value>(body).ok().filter(Value::is_object);
    let readable = parsed.is_some();
    let body = parsed.unwrap_or_default();
    let (has_estimate, mut cause) = (!body["locationEstimate"].is_null(), None);
    let result = match (status, body["cause"].as_str().unwrap_or_default()) {
        (204, _) => Err(Failure::PositioningFailed),
        // From Release 18, a positioning that a handover cut short can still give what it had.
        (200 | 409, _) if has_estimate => read_fix(&body, assumptions, arrived).map_err(|why| {
            cause = Some(format!("its position is unusable: {why}"));
            Failure::Unusable
        }),
        (200, _) if body["locationPrivacyVerResult"] == "LOCATION_NOT_ALLOWED" => Err(Failure::Denied),
        (200, _) if readable => {
            cause = body["civicAddress"].is_null().then(|| "it reports success, with no locationEstimate".to_owned());
            Err(Failure::PositioningFailed)
        }
        (_, "USER_UNKNOWN" | "CONTEXT_NOT_FOUND" | "USER_NOT_FOUND") => Err(Failure::UnknownSubscriber),
        (_, "DETACHED_USER" | "UNREACHABLE_USER" | "UE_NOT_REACHABLE") => Err(Failure::AbsentSubscriber),
        (_, "POSITIONING_DENIED") => Err(Failure::Denied),
        (_, "POSITIONING_FAILED") => Err(Failure::PositioningFailed),
        (429 | 503, _) => Err(Failure::Congested),
        (200, _) => {
            cause = Some("it reports success, with a body that is not a JSON object".to_owned());
            Err(Failure::SystemFailure)
        }
        _ => {
            cause = Some(explain_refusal(status, &body));
            Err(Failure::SystemFailure)
        }
    };
    let address = read_civic(&body, assumptions).filter(|_| result.is_err() && status == 200);
    Reply { result, movement: Movement { cell_id: read_cell(&body), serving: read_target_node(&body), address }, cause }
}

/// Reads a NotifiedPosInfo.
pub fn read_notification(
    body: &[u8],
    assumptions: &Assumptions,
    arrived: Time,
) -> Result<(CoreEvent, Sighting), &'static str> {
    let body: Value = serde_json::from_slice(body).map_err(|_| "the body is not JSON")?;
    let event = match body["locationEvent"].as_str().ok_or("locationEvent is missing")? {
        "EMERGENCY_CALL_ORIGINATION" => CoreEvent::Origination,
        "EMERGENCY_CALL_HANDOVER" => CoreEvent::Handover,
        "EMERGENCY_CALL_RELEASE" => CoreEvent::Release,
        _ => CoreEvent::Other,
    };
    let after = |field: &str, prefix: &str| body[field].as_str()?.strip_prefix(prefix);
    let identity = Identity {
        number: after("gpsi", "msisdn-").and_then(Digits::parse).filter(|number| (3..=15).contains(&number.count())),
        imsi: after("supi", "imsi-").and_then(Identity::parse_imsi),
        imei: after("pei", "imei-").or(after("pei", "imeisv-")).and_then(Identity::parse_imei),
    };
    if identity.is_empty() && event != CoreEvent::Other {
        return Err("none of supi, gpsi and pei holds an IMSI, an MSISDN or an IMEI");
    }
    let serving = read_target_node(&body).unwrap_or_else(|| amf(&body["servingNode"]));
    let fix = read_fix(&body, assumptions, arrived).ok();
    let address = read_civic(&body, assumptions).filter(|_| fix.is_none());
    let movement = Movement { cell_id: read_cell(&body), serving: Some(serving), address };
    Ok((event, Sighting { identity, amf_names: read_names(&body, &identity), movement, fix }))
}

/// These go back in a URL's path, so they must be plain.
fn read_names(body: &Value, identity: &Identity) -> Option<Box<AmfNames>> {
    let is_plain = |name: &&str| {
        name.len() <= 255 && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@+=".contains(&byte))
    };
    let name = |field: &str| body[field].as_str().filter(is_plain).map(Name::from);
    let names = AmfNames {
        supi: name("supi").filter(|supi| supi.starts_with("nai-")),
        pei: name("pei").filter(|pei| identity.imei.is_some_and(|imei| *pei != plain_pei(imei))),
    };
    (names != AmfNames::default()).then(|| names.into())
}

fn amf(id: &Value) -> ServingNode {
    ServingNode::Amf { id: id.as_str().map(|id| printable(id, 64).to_ascii_lowercase()) }
}

/// Where a handover has taken the call.
fn read_target_node(body: &Value) -> Option<ServingNode> {
    let name = |field: &str| body[field].as_str().map(|name| printable(name, 255));
    match name("targetMmeName") {
        Some(host) => {
            let realm =
                name("targetMmeRealm").unwrap_or_else(|| host.split_once('.').map_or("", |(_, realm)| realm).into());
            Some(ServingNode::Mme { host, realm })
        }
        None if body["utranSrvccInd"] == true || body["mscServerId"].is_string() => Some(ServingNode::Legacy),
        None => body["targetServingNode"].is_string().then(|| amf(&body["targetServingNode"])),
    }
}

fn read_cell(body: &Value) -> Option<CellId> {
    [("ncgi", "nrCellId"), ("ecgi", "eutraCellId")].into_iter().find_map(|(field, id)| {
        let (network, cell) = (&body[field]["plmnId"], u64::from_str_radix(body[field][id].as_str()?, 16).ok()?);
        CellId::new(network["mcc"].as_str()?, network["mnc"].as_str()?, None, cell)
    })
}

fn read_fix(body: &Value, assumptions: &Assumptions, arrived: Time) -> Result<Fix, String> {
    let age = Duration::from_secs(body["ageOfLocationEstimate"].as_u64().unwrap_or(0).saturating_mul(60));
    let measured =
        body["timestampOfLocationEstimate"].as_str().and_then(|text| text.parse().ok()).unwrap_or(arrived - age);
    let mut estimate = read_area(&body["locationEstimate"]).ok_or("its shape is unknown, or lacks a part")?;
    estimate.altitude_m = estimate.altitude_m.or(body["altitude"].as_f64());
    let speed = body["velocityEstimate"]["hSpeed"].as_f64().map(|kilometres_an_hour| kilometres_an_hour / 3.6);
    let fix = estimate.into_fix(assumptions, measured, arrived).map_err(|why| why.to_string())?;
    let floor = body["civicAddress"]["FLR"].as_str().map(|floor| printable(floor.trim(), MAX_FLOOR_CHARS));
    let fix = fix.with_surroundings(read_civic(body, assumptions), floor, body["barometricPressure"].as_u64());
    Ok(Fix { method: read_method(body), ..fix.with_speed(speed) })
}

fn read_civic(body: &Value, assumptions: &Assumptions) -> Option<Arc<Civic>> {
    Civic::new(assumptions.source.clone(), |name| body["civicAddress"][name].as_str()).map(Arc::new)
}

fn read_area(area: &Value) -> Option<Estimate> {
    let point = |value: &Value| Point::new(value["lat"].as_f64()?, value["lon"].as_f64()?).ok();
    let number = |field: &str| area[field].as_f64();
    let shape = match area["shape"].as_str()? {
        "POINT" | "POINT_ALTITUDE" => Shape::Circle(Circle { centre: point(&area["point"])?, radius_m: 0.0 }),
        "POINT_UNCERTAINTY_CIRCLE" => {
            Shape::Circle(Circle { centre: point(&area["point"])?, radius_m: number("uncertainty")? })
        }
        "POINT_UNCERTAINTY_ELLIPSE" | "POINT_ALTITUDE_UNCERTAINTY" => {
            let [major, minor, orientation] =
                ["semiMajor", "semiMinor", "orientationMajor"].map(|field| area["uncertaintyEllipse"][field].as_f64());
            Shape::Ellipse(Ellipse::new(point(&area["point"])?, major?, minor?, orientation.unwrap_or(0.0)))
        }
        "POLYGON" => Shape::Polygon(area["pointList"].as_array()?.iter().map(point).collect::<Option<_>>()?),
        "ELLIPSOID_ARC" => {
            let (inner_m, opening) = (
                number("innerRadius")?,
                number("includedAngle").map(|angle| if angle == 0.0 { 360.0 } else { angle })?,
            );
            let azimuth = (number("offsetAngle")? + opening / 2.0).rem_euclid(360.0);
            Shape::Arc(Wedge {
                origin: point(&area["point"])?,
                inner_m,
                outer_m: inner_m + number("uncertaintyRadius")?,
                azimuth,
                opening,
            })
        }
        _ => return None,
    };
    let confidence = number("confidence").and_then(Confidence::from_percent);
    Some(Estimate {
        altitude_m: number("altitude"),
        altitude_uncertainty_m: number("uncertaintyAltitude"),
        altitude_confidence: number("vConfidence").and_then(Confidence::from_percent),
        ..Estimate::flat(shape, confidence)
    })
}

fn read_method(body: &Value) -> Method {
    let used = |field: &str| {
        let produced = |entry: &&Value| {
            matches!(
                entry["usage"].as_str(),
                Some("SUCCESS_RESULTS_USED_TO_GENERATE_LOCATION" | "SUCCESS_METHOD_NOT_DETERMINED")
            )
        };
        body[field].as_array().into_iter().flatten().filter(produced)
    };
    let terrestrial = used("positioningDataList").map(|entry| match entry["method"].as_str() {
        Some("CELLID") => Method::Cell,
        Some("ECID" | "NR_ECID") => Method::EnhancedCell,
        Some("OTDOA" | "DL_TDOA" | "DL_AOD") => Method::Downlink,
        Some("UL_TDOA" | "UL_AOA" | "MULTI-RTT") => Method::Uplink,
        Some("WLAN") => Method::Wifi,
        _ => Method::Unknown,
    });
    let satellite = used("gnssPositioningDataList")
        .map(|entry| if entry["mode"] == "CONVENTIONAL" { Method::Gnss } else { Method::AssistedGnss });
    terrestrial.chain(satellite).max().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Source;

    const NOW: Time = Time::from_millis(1_800_000_000_000);

    fn assumptions() -> Assumptions {
        Assumptions {
            source: Source::Network("nr".into()),
            confidence: Confidence::NETWORK_DEFAULT,
            point_radius_m: None,
        }
    }

    fn answer(status: u16, body: &Value) -> Result<Fix, Failure> {
        read_answer(status, body.to_string().as_bytes(), &assumptions(), NOW).result
    }

    #[test]
    fn every_area_becomes_a_circle() {
        let (point, ellipse) =
            (json!({"lat": 45, "lon": -75.5}), json!({"semiMajor": 50, "semiMinor": 25, "orientationMajor": 90}));
        let corners =
            [(45.0, -75.0), (45.001, -75.0), (45.0, -75.001)].map(|(lat, lon)| json!({"lat": lat, "lon": lon}));
        for (area, radius) in [
            (json!({"shape": "POINT", "point": point}), None),
            (json!({"shape": "POINT_ALTITUDE", "point": point, "altitude": 9}), None),
            (json!({"shape": "POINT_UNCERTAINTY_CIRCLE", "point": point, "uncertainty": 100}), Some(145.0)),
            (
                json!({"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": point, "uncertaintyEllipse": ellipse, "confidence": 80}),
                Some(49.0),
            ),
            (json!({"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": point}), None),
            (
                json!({"shape": "POINT_ALTITUDE_UNCERTAINTY", "point": point, "uncertaintyEllipse": ellipse, "confidence": 80, "altitude": 9}),
                Some(49.0),
            ),
            (json!({"shape": "POLYGON", "pointList": corners}), Some(114.0)),
            (
                json!({"shape": "ELLIPSOID_ARC", "point": point, "innerRadius": 0, "uncertaintyRadius": 1000, "offsetAngle": 9, "includedAngle": 360, "confidence": 95}),
                Some(949.0),
            ),
        ] {
            assert_eq!(
                answer(200, &json!({"locationEstimate": area})).map(|fix| fix.circle.radius_m.ceil()),
                radius.ok_or(Failure::Unusable),
                "{area}"
            );
        }
    }

    #[test]
    fn each_status_and_cause_has_its_failure() {
        for (status, cause, failure) in [
            (204, "", Failure::PositioningFailed),
            (200, "", Failure::PositioningFailed),
            (403, "USER_UNKNOWN", Failure::UnknownSubscriber),
            (403, "POSITIONING_DENIED", Failure::Denied),
            (504, "UNREACHABLE_USER", Failure::AbsentSubscriber),
            (500, "POSITIONING_FAILED", Failure::PositioningFailed),
            (503, "NF_CONGESTION", Failure::Congested),
            (401, "", Failure::SystemFailure),
        ] {
            assert_eq!(answer(status, &json!({"cause": cause})), Err(failure));
        }
    }

    #[test]
    fn a_handover_to_lte_names_the_mme() {
        let body = json!({
            "locationEvent": "EMERGENCY_CALL_HANDOVER", "pei": "imeisv-4901542032375101", "targetMmeName": "MME1.test",
            "ncgi": {"plmnId": {"mcc": "001", "mnc": "01"}, "nrCellId": "00000001A"},
            "locationEstimate": {"shape": "POINT_UNCERTAINTY_CIRCLE", "point": {"lat": 45, "lon": -75}, "uncertainty": 9},
            "ageOfLocationEstimate": 1,
            "positioningDataList": [{"method": "DL_TDOA", "usage": "UNSUCCESS"}, {"method": "NR_ECID", "usage": "SUCCESS_RESULTS_USED_TO_GENERATE_LOCATION"}],
        });
        let (event, sighting) = read_notification(body.to_string().as_bytes(), &assumptions(), NOW).unwrap();
        let serving = Some(ServingNode::Mme { host: "MME1.test".into(), realm: "test".into() });
        assert_eq!(
            (event, sighting.movement),
            (CoreEvent::Handover, Movement { cell_id: "001-01-26".parse().ok(), serving, address: None })
        );
        assert_eq!(
            sighting.fix.map(|fix| (fix.method, NOW.since(fix.measured).as_secs())),
            Some((Method::EnhancedCell, 60))
        );
        let path = |names| {
            request((&sighting.identity, names), &Requester::Emergency, LocType::Current, &Quality::default()).0
        };
        assert_eq!(path(None), "/namf-loc/v1/imei-490154203237510/provide-pos-info");
        assert_eq!(path(sighting.amf_names.as_deref()), "/namf-loc/v1/imeisv-4901542032375101/provide-pos-info");
    }

    #[test]
    fn a_name_that_is_not_plain_never_reaches_a_path() {
        let identity = Identity { imei: Identity::parse_imei("490154203237518"), ..Identity::default() };
        let names = |supi: &str| read_names(&json!({"supi": supi, "pei": "imei-490154203237510"}), &identity);
        assert_eq!(names("nai-a@b.example").unwrap().supi.unwrap(), "nai-a@b.example");
        assert_eq!([names("nai-../../x"), names("nai-a?b"), names("imsi-001010000000001")], [None, None, None]);
    }

    #[test]
    fn a_409_can_carry_a_position_and_a_height_has_its_own_confidence() {
        let height = |status, confidence: Option<u8>| {
            let area = json!({
                "shape": "POINT_ALTITUDE_UNCERTAINTY", "point": {"lat": 45, "lon": -75}, "confidence": 68,
                "uncertaintyEllipse": {"semiMajor": 9, "semiMinor": 9}, "altitude": 70, "uncertaintyAltitude": 10,
                "vConfidence": confidence,
            });
            answer(status, &json!({"locationEstimate": area}))
                .map(|fix| fix.height.unwrap().uncertainty_m.unwrap().round())
        };
        assert_eq!(
            [height(409, Some(90)), height(200, None), height(500, None)],
            [Ok(10.0), Ok(17.0), Err(Failure::SystemFailure)]
        );
    }
}
