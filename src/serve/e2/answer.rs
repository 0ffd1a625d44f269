//! From an E2 request to a query, and from its outcome to a response.

use std::sync::Arc;

use super::{Settings, TestKey};
use crate::gateway::{Answer, Arrival, Gateway};
use crate::geo::{Circle, Confidence, Point, Shape, ShapeError};
use crate::host::Trouble;
use crate::model::{
    Asker, Class, Digits, Failure, Fix, Identity, LocType, Method, Numbering, Outcome, Protocol, Query, QueryRecord,
    Refusal, Source, Target, Time,
};
use crate::wire::esp::{
    ErrorCode, Position, PositionResult, Report, Request, RequestType, Response, caller_description,
    location_description,
};

impl TestKey {
    pub(super) fn fix(&self, now: Time) -> Result<Fix, ShapeError> {
        let circle = Circle { centre: Point::new(self.latitude, self.longitude)?, radius_m: self.radius_m };
        Fix::new(Source::Network("test key".into()), Shape::Circle(circle), Confidence::NINETY, now, now)
    }
}

pub(super) async fn answer(
    gateway: &Arc<Gateway>,
    settings: &Settings,
    asker: Asker,
    request: Request,
    arrival: Arrival,
) -> Response {
    let asker = Asker { service_id: Some(request.esme_id.clone()).filter(|id| !id.is_empty()), ..asker };
    let key = request.key;
    let number = key.callback.and_then(|digits| {
        if key.international { Some(digits) } else { gateway.numbering.number(&digits.to_string()) }
    });
    let maybe_cut = !key.international && key.callback.is_some_and(|digits| digits.count() == 10);
    let target = Target {
        identity: Identity { number, ..Identity::default() },
        maybe_cut,
        likely_whole: false,
        esrd: key.esrd.and_then(Digits::unless_zeros),
        esrk: key.esrk.and_then(Digits::unless_zeros),
        token: None,
    };
    let record = |outcome| QueryRecord {
        target,
        ..QueryRecord::new(Protocol::E2, Some(Class::Emergency), asker.clone(), outcome)
    };

    if !settings.esme_ids.is_empty() && !settings.esme_ids.contains(&request.esme_id) {
        gateway
            .recorder
            .record(arrival, QueryRecord { class: None, ..record(Outcome::Refused(Refusal::UnknownClient)) });
        let cause = format!(
            "refused a request on E2 link {}: its ESME id {:?} is not in e2.esme_ids",
            asker.client, request.esme_id
        );
        gateway.recorder.troubles.note(Trouble::AliRefused, cause);
        return Response::Error(ErrorCode::Unauthorized);
    }
    if request.is_heartbeat() {
        gateway.recorder.heartbeat(&asker.client);
        return Response::Result(Box::new(Report::of(PositionResult::Test)));
    }
    // Only a test may name the key as its ESRD, so that a key which is also a real sector's misplaces no caller.
    let as_esrd = key.esrd.filter(|_| request.request_type == RequestType::Test && key.esrk.is_none());
    let test_key =
        settings.test_key.iter().find(|test| [key.esrk.or(key.callback), as_esrd].contains(&Some(test.esrk)));
    let answer = if let Some(Ok(fix)) = test_key.map(|test| test.fix(arrival.time)) {
        gateway.recorder.record(arrival, QueryRecord { test: true, ..record(Outcome::Located(fix.clone())) });
        Answer::of(Outcome::Located(fix))
    } else {
        let loc_type = match request.request_type {
            RequestType::Initial | RequestType::Test => LocType::Initial,
            RequestType::Updated => LocType::Current,
            RequestType::UpdatedOrLastKnown => LocType::CurrentOrLast,
        };
        let query = Query::emergency(Protocol::E2, asker, target, loc_type, settings.answer_within);
        let (only_while_live, test) =
            (request.request_type == RequestType::Updated, request.request_type == RequestType::Test);
        gateway.answer(&Query { only_while_live, test, ..query }, arrival).await
    };
    match position_result(&answer, request.request_type) {
        Ok(result) => Response::Result(Box::new(report(settings, &gateway.numbering, result, &answer, &target))),
        Err(error) => Response::Error(error),
    }
}

fn position_result(answer: &Answer, request_type: RequestType) -> Result<PositionResult, ErrorCode> {
    let released = answer.call.is_some_and(|call| call.released);
    Ok(match (&answer.outcome, request_type) {
        (Outcome::Located(_), RequestType::Initial | RequestType::Test) => PositionResult::Initial,
        (Outcome::Located(_), _) if answer.fresh && !released => PositionResult::Updated,
        (Outcome::Located(_), _) => PositionResult::LastKnown,
        (Outcome::Failed(Failure::CallEnded), _) => PositionResult::CallerDisconnected,
        (Outcome::Failed(Failure::AbsentSubscriber), _) => PositionResult::Inactive,
        (Outcome::Failed(Failure::TimedOut), _) => PositionResult::Unresponsive,
        (Outcome::Failed(Failure::Denied), _) => PositionResult::Refused,
        // With a call, a result still brings the call centre the callback number, and an error would not.
        (Outcome::Failed(Failure::NoCall | Failure::NoBackend | Failure::UnknownSubscriber), _)
            if answer.call.is_none() =>
        {
            return Err(ErrorCode::UnrecognizedKey);
        }
        (Outcome::Failed(failure), _) if failure.is_local() && answer.call.is_none() => {
            return Err(ErrorCode::SystemFailure);
        }
        _ => PositionResult::NotAvailable,
    })
}

fn report(
    settings: &Settings,
    numbering: &Numbering,
    result: PositionResult,
    answer: &Answer,
    target: &Target,
) -> Report {
    let identity = answer.call.map_or(target.identity, |call| call.identity.joined(target.identity));
    let sector = answer.coverage.as_ref().map(|coverage| &coverage.sector);
    // The last ten digits of a roamer's number would be some stranger's number at home.
    let international =
        identity.number.is_some_and(|number| number.count() > 7 && numbering.national(number) == number);
    // The source code is part of the position, so with no position nothing could mark the address as the caller's.
    let own_address = settings.address_source.filter(|_| answer.outcome.fix().is_some()).and_then(|code| {
        Some((code, caller_description(&answer.address().filter(|address| address.source != Source::Sector)?)?))
    });
    Report {
        result,
        position: answer.outcome.fix().map(|fix| Position {
            time: fix.measured,
            centre: fix.circle.centre,
            radius_m: if settings.sector_zero_uncertainty && matches!(source_code(settings, fix), 6 | 7) {
                0.0
            } else {
                fix.circle.radius_m
            },
            height: fix.height.filter(|_| settings.altitude),
            source: own_address.as_ref().map_or_else(|| source_code(settings, fix), |(code, _)| *code),
            from_handset: fix.source == Source::Handset,
        }),
        callback: identity.number.map(|number| if international { number } else { number.last(10) }),
        international,
        esrd: target.esrd.or(answer.call.and_then(|call| call.esrd)).or(sector.and_then(|sector| sector.esrd)),
        min: answer.call.and_then(|call| call.min),
        imsi: identity.imsi,
        company_id: settings.company_id.clone(),
        description: own_address.map(|(_, tags)| tags).or_else(|| location_description(&sector?.address)),
    }
}

/// Codes 6 and 7 make the ALI show Phase 1, so only a position that is no better than the cell and its timing has them.
fn source_code(settings: &Settings, fix: &Fix) -> u8 {
    match &fix.source {
        Source::Sector => 0x06,
        Source::Handset => settings.handset_sources.get(&fix.method).copied().unwrap_or(0x10),
        Source::Network(_) => settings.network_sources.get(&fix.method).copied().unwrap_or(match fix.method {
            // A band around the tower comes from the timing advance.
            Method::Cell | Method::Unknown if matches!(fix.shape, Shape::Arc(arc) if arc.inner_m > 0.0) => 0x07,
            Method::EnhancedCell => 0x07,
            Method::Cell => 0x06,
            Method::Uplink => 0x04,
            Method::Gnss => 0x11,
            Method::AssistedGnss => 0x12,
            Method::Downlink | Method::Wifi | Method::Hybrid => 0x10,
            Method::Unknown => 0x01,
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geo::Wedge;

    #[test]
    fn a_fix_by_cell_and_timing_has_code_7() {
        let arc = |inner_m| {
            Shape::Arc(Wedge {
                origin: Point::new(45.0, -75.0).unwrap(),
                inner_m,
                outer_m: 900.0,
                azimuth: 0.0,
                opening: 120.0,
            })
        };
        for (method, inner_m, code) in [
            (Method::Cell, 0.0, 6),
            (Method::Cell, 550.0, 7),
            (Method::Unknown, 550.0, 7),
            (Method::EnhancedCell, 0.0, 7),
            (Method::Unknown, 0.0, 1),
        ] {
            let (source, time) = (Source::Network("smlc".into()), Time::default());
            let fix = Fix { method, ..Fix::new(source, arc(inner_m), Confidence::NINETY, time, time).unwrap() };
            assert_eq!(source_code(&Settings::default(), &fix), code, "{method} from {inner_m} m");
        }
    }
}
