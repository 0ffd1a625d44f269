//! `pd`: a position with its time and confidence.

use super::shape::read_area;
use crate::geo::{Confidence, ShapeError};
use crate::model::{Assumptions, Estimate, Fix, Method, Time};
use crate::wire::xml::Element;

/// The error is for the log, so it quotes no coordinate.
pub(super) fn read_fix(
    pd: Element<'_>,
    method: Method,
    assumptions: &Assumptions,
    arrived: Time,
) -> Result<Fix, String> {
    let area = read_area(pd.child("shape").ok_or("pd has no shape")?)?;
    let measured = match pd.child("time").filter(|time| !time.text().is_empty()) {
        Some(time) => read_time(time).ok_or("its time is not YYYYMMDDhhmmss with a utc_off of ±HHMM")?,
        None => arrived,
    };
    let mut confidence = pd.number("lev_conf").and_then(Confidence::from_percent);
    if area.is_enclosure && confidence.unwrap_or(assumptions.confidence) > Confidence::NINETY {
        // The caller may be anywhere along its rim, so it must not be shrunk as a normal error is.
        confidence = Some(Confidence::NINETY);
    }
    let estimate = Estimate {
        altitude_m: pd.number("alt").or(area.altitude_m),
        altitude_uncertainty_m: pd.number("alt_unc").or(pd.number("alt_acc")),
        ..Estimate::flat(area.shape, confidence)
    };
    match estimate.into_fix(assumptions, measured, arrived) {
        Ok(fix) => Ok(Fix { method, ..fix.with_speed(pd.number("speed")) }),
        Err(ShapeError::NoUncertainty) => Err("it is a point with no size, and point_radius_m is not set".to_owned()),
        Err(error) => Err(error.to_string()),
    }
}

pub(super) fn read_method(position: Element<'_>) -> Method {
    match position.attribute("pos_method").map(|word| word.to_ascii_uppercase()).as_deref() {
        Some("CELL") => Method::Cell,
        Some("ECID" | "E-CID" | "TA" | "CELL-TA" | "CELL+TA" | "CGI+TA" | "CITA") => Method::EnhancedCell,
        Some("OTDOA" | "E-OTD" | "EOTD" | "AFLT") => Method::Downlink,
        Some("U-TDOA" | "UTDOA") => Method::Uplink,
        Some("GPS" | "GNSS") => Method::Gnss,
        Some("A-GPS" | "A-GNSS") => Method::AssistedGnss,
        _ => Method::Unknown,
    }
}

fn read_time(time: Element<'_>) -> Option<Time> {
    let offset = time.attribute("utc_off").unwrap_or_default().replace(':', "");
    let number: i32 = if offset.is_empty() || offset == "Z" { 0 } else { offset.parse().ok()? };
    let hours_only = offset.trim_start_matches(['+', '-']).len() <= 2;
    let minutes = if hours_only { number * 60 } else { number / 100 * 60 + number % 100 };
    let whole_seconds = time.text().split('.').next()?;
    Time::from_compact(whole_seconds, Some(minutes).filter(|minutes| minutes.abs() <= 24 * 60)?)
}
