//! The life of one call, and how two accounts of it become one.

use std::time::Duration;

use super::Settings;
use crate::model::{Call, Fix, Identity, Movement, Numbering, Time};

/// An origination this soon after another is the same call, and a report this soon before one belongs to it.
pub(super) const SAME_MOMENT: Duration = Duration::from_secs(10);
/// The core reports the emergency bearer, and IMS the call, which can follow it by much longer.
const JOIN_WINDOW: Duration = Duration::from_secs(60);
/// More than one, as the latest may fail the checks.
const FIXES_PER_SOURCE: usize = 4;
const MAX_HANDLES: usize = 8;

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
fn same_handset(a: &Identity, b: &Identity, numbering: &Numbering) -> bool {
    let real = |identity: &Identity| identity.number.filter(|&number| !numbering.is_substitute(number));
    let two_numbers = real(a).zip(real(b)).is_some_and(|(a, b)| a != b);
    a.matches(b) && (a.imsi.and(b.imsi).is_some() || !two_numbers)
}

/// Whether two records are of one call.
pub(super) fn repeats(a: &Call, b: &Call, numbering: &Numbering) -> bool {
    let (first, second) = if a.began <= b.began { (a, b) } else { (b, a) };
    let same_reporter = a.reporters.iter().any(|reporter| b.reporters.contains(reporter));
    // A node that gave the two different ids has already told them apart.
    let told_apart =
        a.handles.iter().any(|ours| b.handles.iter().any(|theirs| ours.node == theirs.node && ours.id != theirs.id));
    same_handset(&a.identity, &b.identity, numbering)
        && !esrds_differ(a, b)
        && !told_apart
        && second.began.since(first.began) <= if same_reporter { SAME_MOMENT } else { JOIN_WINDOW }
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
    call.reporters.dedup();
    call.identity = call.identity.joined(other.identity);
    call.min = call.min.or(other.min);
    call.esrd = call.esrd.or(other.esrd);
    call.cell_esrd = call.cell_esrd.or(other.cell_esrd);
    call.cell = call.cell.take().into_iter().chain(other.cell).max_by_key(|(_, since)| *since);
    call.serving = call.serving.take().into_iter().chain(other.serving).max_by_key(|(_, since)| *since);
    call.began = call.began.min(other.began);
    call.active = call.active.max(other.active);
    call.released = call.released.into_iter().chain(other.released).min();
    call.replaced |= other.replaced;
    for fix in other.fixes {
        add_fix(call, fix);
    }
}

/// Says whether the fix was new.
pub fn add_fix(call: &mut Call, fix: Fix) -> bool {
    if call.fixes.iter().any(|held| held.repeats(&fix)) {
        return false;
    }
    call.active = call.active.max(fix.arrived);
    let source = fix.source.clone();
    // Most calls only ever hold one or two.
    call.fixes.reserve_exact(1);
    call.fixes.insert(call.fixes.partition_point(|held| held.sequence() <= fix.sequence()), fix);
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
