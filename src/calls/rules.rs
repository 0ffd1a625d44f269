//! The life of one call, and how two accounts of it become one.

use std::time::Duration;

use super::Settings;
use crate::model::{Call, Fix, Identity, Movement, Numbering, Reporter, Source, Time};

/// An origination this soon after another is the same call, and a report this soon before one belongs to it.
pub(super) const SAME_MOMENT: Duration = Duration::from_secs(10);
/// The core reports the emergency bearer, and IMS the call, which can follow it by much longer.
pub(super) const JOIN_WINDOW: Duration = Duration::from_secs(60);
/// More than one, as the latest may fail the checks.
const FIXES_PER_SOURCE: usize = 4;
const MAX_HANDLES: usize = 8;
const MAX_DISOWNED: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Live,
    /// Released, and still found.
    Lingering,
    /// Its key is resting, and answers only that the call is over.
    Ended,
    Gone,
}

pub(super) fn ended_at(call: &Call, settings: &Settings) -> Time {
    call.released.unwrap_or(call.active + settings.expiry)
}

pub(super) fn gone_at(call: &Call, settings: &Settings) -> Time {
    ended_at(call, settings) + settings.key_rest.max(settings.linger)
}

pub(super) fn phase(call: &Call, now: Time, settings: &Settings) -> Phase {
    match call.released {
        _ if now >= gone_at(call, settings) => Phase::Gone,
        _ if call.replaced => Phase::Ended,
        Some(released) if now < released + settings.linger => Phase::Lingering,
        None if now < ended_at(call, settings) => Phase::Live,
        _ => Phase::Ended,
    }
}

pub(super) fn esrds_differ(a: &Call, b: &Call) -> bool {
    a.esrd.zip(b.esrd).is_some_and(|(a, b)| a != b)
}

/// Whether two originations come from one handset. IMEIs get cloned, so two real numbers overrule one.
pub(super) fn same_handset(a: &Identity, b: &Identity, numbering: &Numbering) -> bool {
    let real = |identity: &Identity| identity.number.filter(|&number| !numbering.is_substitute(number));
    let two_numbers = real(a).zip(real(b)).is_some_and(|(a, b)| a != b);
    a.matches(b) && (a.imsi.and(b.imsi).is_some() || !two_numbers)
}

/// Whether a report that matches a call might yet be from another handset, whose own call is about to be reported.
pub(super) fn is_doubtful(report: &Identity, call: &Identity, numbering: &Numbering) -> bool {
    let unconfirmed = report.imsi.or(report.imei).is_some() && only_by_substitute(report, call, numbering);
    unconfirmed || !same_handset(report, call, numbering)
}

fn only_by_substitute(a: &Identity, b: &Identity, numbering: &Numbering) -> bool {
    !a.comparable_by_handset(b) && a.number.is_some_and(|number| numbering.is_substitute(number))
}

/// Whether two records are of one call.
pub(super) fn repeats(a: &Call, b: &Call, numbering: &Numbering) -> bool {
    let (first, second) = if a.began <= b.began { (a, b) } else { (b, a) };
    let gap = |&(reporter, at): &(Reporter, Time)| {
        b.reporters.iter().find(|(other, _)| *other == reporter).map(|&(_, other)| other.apart_from(at))
    };
    let in_time = match a.reporters.iter().filter_map(gap).min() {
        // A reporter that repeats itself says the same again.
        Some(gap) => {
            gap <= SAME_MOMENT && (a.identity == b.identity || !only_by_substitute(&a.identity, &b.identity, numbering))
        }
        None => second.began.since(first.began) <= JOIN_WINDOW,
    };
    // A node that gave the two different ids has already told them apart.
    let told_apart =
        a.handles.iter().any(|ours| b.handles.iter().any(|theirs| ours.node == theirs.node && ours.id != theirs.id));
    same_handset(&a.identity, &b.identity, numbering)
        && !esrds_differ(a, b)
        && !told_apart
        && in_time
        && first.released.is_none_or(|released| released > second.began)
}

/// Whether one of two different calls is certainly the same handset calling again.
pub(super) fn is_redial(a: &Call, b: &Call, numbering: &Numbering) -> bool {
    let own_number = a.identity.number.is_some_and(|number| !numbering.is_substitute(number));
    same_handset(&a.identity, &b.identity, numbering)
        && (a.identity.comparable_by_handset(&b.identity) || (own_number && !esrds_differ(a, b)))
}

/// Adds `other` to `call`. The order in which records arrive makes no difference.
pub(super) fn join(call: &mut Call, other: Call) {
    for handle in other.handles {
        let room = call.handles.len() < MAX_HANDLES;
        match call.handles.iter_mut().find(|known| known.id == handle.id) {
            Some(known) => known.esrk = known.esrk.or(handle.esrk),
            None if room => call.handles.push(handle),
            None => {}
        }
    }
    call.handles.sort_by(|a, b| (a.at, &a.node).cmp(&(b.at, &b.node)));
    call.reporters.extend(other.reporters);
    call.reporters.sort();
    call.reporters.dedup_by_key(|(reporter, _)| *reporter);
    call.identity = call.identity.joined(other.identity);
    call.min = call.min.or(other.min);
    call.esrd = call.esrd.or(other.esrd);
    call.cell_esrd = call.cell_esrd.or(other.cell_esrd);
    call.psap = call.psap.take().or(other.psap);
    call.cell = call.cell.take().into_iter().chain(other.cell).max_by_key(|(_, since)| *since);
    call.serving = call.serving.take().into_iter().chain(other.serving).max_by_key(|(_, since)| *since);
    call.began = call.began.min(other.began);
    call.active = call.active.max(other.active);
    call.released = call.released.into_iter().chain(other.released).min();
    call.replaced |= other.replaced;
    disown(call, other.disowned);
    for fix in other.fixes {
        add_fix(call, fix);
    }
}

/// Takes out the handset reports that arrived at these times, for good: the mate's record may still hold them.
pub(super) fn disown(call: &mut Call, arrivals: impl IntoIterator<Item = Time>) {
    call.disowned.extend(arrivals);
    call.disowned.sort_by(|a, b| b.cmp(a));
    call.disowned.dedup();
    call.disowned.truncate(MAX_DISOWNED);
    call.fixes.retain(|fix| !is_disowned(&call.disowned, fix));
}

fn is_disowned(disowned: &[Time], fix: &Fix) -> bool {
    fix.source == Source::Handset && disowned.contains(&fix.arrived)
}

/// Says whether the fix was new.
pub fn add_fix(call: &mut Call, fix: Fix) -> bool {
    if is_disowned(&call.disowned, &fix) || call.fixes.iter().any(|held| held.repeats(&fix)) {
        return false;
    }
    call.active = call.active.max(fix.arrived);
    let source = fix.source.clone();
    // Most calls only ever hold one or two.
    call.fixes.reserve_exact(1);
    call.fixes.push(fix);
    let all = call.fixes.clone();
    call.fixes.sort_by_key(|held| held.sequence(&all));
    if call.fixes.iter().filter(|held| held.source == source).count() > FIXES_PER_SOURCE
        && let Some(oldest) = call.fixes.iter().position(|held| held.source == source)
    {
        call.fixes.remove(oldest);
    }
    true
}

/// Says whether anything was reported.
pub fn apply_movement(call: &mut Call, movement: Movement, now: Time) -> bool {
    let reported = movement != Movement::default();
    call.cell = movement.cell_id.map(|cell| (cell, now)).or(call.cell.take());
    call.serving = movement.serving.map(|node| (node, now)).or(call.serving.take());
    if reported {
        call.active = call.active.max(now);
    }
    reported
}
