//! What a file's rows do to a stored PSAP. A row applies for its time, and takes nothing away outside it.

use crate::model::{Psap, ServiceArea, Time};

/// From when, and until when. `None` is without end.
type Period = (Option<Time>, Option<Time>);

fn period(area: &ServiceArea) -> Period {
    (area.effective, area.expires)
}

/// The URI and the boundary each give way only while the file has one in their place.
pub fn updated(stored: &Psap, read: &Psap, now: Time) -> Psap {
    let periods =
        |has: fn(&ServiceArea) -> bool| Vec::from_iter(read.areas.iter().filter(|area| has(area)).map(period));
    let (mut of_uris, of_boundaries) = (periods(|area| area.uri.is_some()), periods(|area| !area.polygons.is_empty()));
    of_uris.extend(read.uri.as_ref().map(|_| (None, None)));
    let own_uri = stored.uri.clone().filter(|_| !outside((None, None), &of_uris, now).is_empty());
    let mut psap = Psap { uri: read.uri.clone().or(own_uri), diversion: stored.diversion.clone(), ..read.clone() };
    for area in &stored.areas {
        let left = |has: bool, taken: &[Period]| if has { outside(period(area), taken, now) } else { Vec::new() };
        let (mut with_uri, drawn) =
            (left(area.uri.is_some(), &of_uris), left(!area.polygons.is_empty(), &of_boundaries));
        for (effective, expires) in drawn {
            let same =
                with_uri.iter().position(|&each| each == (effective, expires)).map(|place| with_uri.remove(place));
            psap.areas.push(ServiceArea {
                uri: same.and(area.uri.clone()),
                effective,
                expires,
                polygons: area.polygons.clone(),
            });
        }
        for (effective, expires) in with_uri {
            match (effective.filter(|&from| from > now), expires) {
                (None, None) => psap.uri.clone_from(&area.uri),
                _ => psap.areas.push(ServiceArea { uri: area.uri.clone(), effective, expires, polygons: Vec::new() }),
            }
        }
    }
    psap
}

/// What is left of a period once the others are taken out, as far as it is still to come.
fn outside(whole: Period, taken: &[Period], now: Time) -> Vec<Period> {
    let mut left = vec![whole];
    for &(from, until) in taken {
        let cut = |(start, end): Period| {
            let before = from.map(|from| (start, Some(end.map_or(from, |end| end.min(from)))));
            before.into_iter().chain(until.map(|until| (start.max(Some(until)), end)))
        };
        left = left.into_iter().flat_map(cut).filter(|&(start, end)| end.is_none_or(|end| start < Some(end))).collect();
    }
    left.retain(|(_, end)| end.is_none_or(|end| end > now));
    left
}

/// A PSAP without the stored areas that a file shows to have expired. It keeps its URI.
pub fn without_expired(stored: &Psap, expired: &[ServiceArea], now: Time) -> Psap {
    let has_expired =
        |area: &ServiceArea| !area.polygons.is_empty() && expired.iter().any(|it| it.polygons == area.polygons);
    let mut psap = stored.clone();
    psap.areas.retain(|area| !has_expired(area));
    if psap.uri_at(now).is_none() {
        psap.uri = stored.uri_at(now).map(str::to_owned);
    }
    psap
}
