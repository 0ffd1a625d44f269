//! Sectors that can be stored, and look wrong.

use crate::geo::Point;
use crate::model::Sector;
use crate::wire::sheet::Problem;

/// `rows` are the sectors with their lines.
pub(super) fn warnings(rows: &[(usize, &Sector)]) -> Vec<Problem> {
    doubtful_positions(rows).into_iter().chain(doubtful_ranges(rows)).chain(nameless(rows)).collect()
}

pub(super) fn of_change(old: &Sector, new: &Sector) -> Option<String> {
    // A new survey moves a site by metres, and a new site is seldom further than the old one's range.
    const FAR_M: f64 = 10_000.0;
    let moved_m = if old.area.origin == new.area.origin { 0.0 } else { old.area.origin.metres_to(new.area.origin) };
    match &old.psap {
        _ if moved_m > FAR_M => Some(format!("sector {} moves by {:.0} km", old.label(), moved_m / 1000.0)),
        Some(psap) if new.psap.is_none() => {
            Some(format!("sector {} loses its PSAP {psap:?}, and so its pool of keys", old.label()))
        }
        _ => None,
    }
}

fn nameless(rows: &[(usize, &Sector)]) -> impl Iterator<Item = Problem> {
    let has_no_name = |sector: &Sector| sector.cell_id.is_none() && sector.real_esrd().is_none();
    rows.iter().filter(move |(_, sector)| has_no_name(sector)).map(|&(line, _)| Problem {
        line,
        cause: "an ESRD of zeros names nothing and the row has no cell identity, so it locates no caller".to_owned(),
    })
}

/// An outdoor cell this small is more likely one in kilometres, and its callers would get a circle of a few steps.
fn doubtful_ranges(rows: &[(usize, &Sector)]) -> impl Iterator<Item = Problem> {
    // Few cells reach beyond 35 km.
    const LEAST_OUTDOOR_M: f64 = 36.0;
    let tiny = rows.iter().filter(|(_, sector)| !sector.indoor && sector.area.outer_m < LEAST_OUTDOOR_M);
    tiny.map(|&(line, sector)| Problem {
        line,
        cause: format!(
            "a range of {} m is very small for a cell that is not indoor: is it kilometres?",
            sector.area.outer_m
        ),
    })
}

/// Positions that are out of place as they stand, and in place with a sign changed or the two values swapped.
fn doubtful_positions(rows: &[(usize, &Sector)]) -> Vec<Problem> {
    let median = |axis: fn(&Sector) -> f64| {
        let mut values: Vec<f64> = rows.iter().map(|(_, sector)| axis(sector)).collect();
        let middle = values.len() / 2;
        (!values.is_empty()).then(|| *values.select_nth_unstable_by(middle, f64::total_cmp).1)
    };
    let (Some(north), Some(east)) =
        (median(|each| each.area.origin.latitude), median(|each| each.area.origin.longitude))
    else {
        return Vec::new();
    };
    let doubt = |sector: &Sector| {
        let plausible = |latitude: f64, longitude: f64| match sector.esrd {
            // Only North America has ESRDs: the continent with Hawaii, and Guam with the Marianas.
            Some(_) => {
                ((13.0..84.0).contains(&latitude) && (-180.0..-50.0).contains(&longitude))
                    || ((13.0..21.0).contains(&latitude) && (144.0..147.0).contains(&longitude))
            }
            None => (latitude - north).abs() < 5.0 && (longitude - east).abs() < 8.0,
        };
        let Point { latitude, longitude } = sector.area.origin;
        let place = if sector.esrd.is_some() { "outside North America" } else { "far from the other rows" };
        let guess = match () {
            () if plausible(latitude, longitude) => return None,
            () if plausible(latitude, -longitude) => "does the longitude have the wrong sign?",
            () if plausible(-latitude, longitude) => "does the latitude have the wrong sign?",
            () if plausible(longitude, latitude) || plausible(longitude, -latitude) => {
                "are latitude and longitude swapped?"
            }
            () => return None,
        };
        Some(format!("{latitude}, {longitude} is {place}: {guess}"))
    };
    rows.iter().filter_map(|&(line, sector)| Some(Problem { line, cause: doubt(sector)? })).collect()
}
