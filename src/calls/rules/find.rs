//! Which call a query is about: rules 2, 4 and 5 of "Whose position" in docs/calls.md.

use super::handsets::prefer;
use crate::calls::settings::{Phase, Policy};
use crate::model::{Call, Digits, Identity, Numbering, Place, Target, Time};

#[derive(Debug, PartialEq)]
pub enum Found {
    /// A live or lingering call.
    Call(Call),
    /// The key or token belongs to a call that is over.
    Ended(Call),
    Ambiguous,
    Nothing,
}

/// Whether the sector with this ESRD is near any cell of the call. `None` where the cell table cannot say.
pub type Nearness<'a> = &'a dyn Fn(&Call, Digits) -> Option<bool>;

/// A key or a URI leads to its holder, unless the query names somebody else.
pub fn lead_to(holder: Call, target: &Target, now: Time, rules: &Policy) -> Found {
    // An ALI that must give a number, and has none, may give the key again.
    let names_another = target.identity.ends_like(&holder.caller.identity) == Some(false)
        && ten_digits(target) != target.esrk
        && !holder.caller.goes_by(&target.identity, &rules.numbering)
        && !is_made_for(&holder, target, &rules.numbering);
    match rules.settings.phase(&holder, now) {
        _ if names_another => Found::Nothing,
        Phase::Live | Phase::Lingering => Found::Call(holder),
        Phase::Ended => Found::Ended(holder),
        Phase::Gone => Found::Nothing,
    }
}

/// When the handset of `holder` first had this key, counting its calls that had ended only lately.
pub fn held_key_since(holder: &Call, esrk: Digits, calls: &[Call], rules: &Policy) -> Option<Time> {
    let is_its_own = |call: &&Call| call.caller.goes_by(&holder.caller.handset(), &rules.numbering);
    let lately =
        calls.iter().filter(is_its_own).filter(|call| holder.caller.began < call.ends() + rules.settings.lately());
    lately.flat_map(|call| &call.handles).filter(|handle| handle.esrk == Some(esrk)).map(|handle| handle.at).min()
}

/// Finds the one nearby caller with the query's number, IMSI or IMEI. A call that began in the query's sector comes
/// first. A tie between handsets is ambiguous.
pub fn by_name(mut calls: Vec<Call>, target: &Target, near: Nearness<'_>, now: Time, rules: &Policy) -> Found {
    let numbering = &rules.numbering;
    calls.retain(|call| rules.settings.phase(call, now) <= Phase::Lingering);
    calls.retain(|call| {
        is_nearby(call, target, near) && (has_name(call, target, numbering) || has_label(call, target, numbering))
    });
    prefer(&mut calls, |call| target.likely_whole && call.caller.identity.number == ten_digits(target));
    if target.esrd.is_some() && calls.iter().any(|call| call.first_sector == target.esrd) {
        // A call whose start nobody saw may have begun there too.
        calls.retain(|call| call.first_sector.is_none() || call.first_sector == target.esrd);
    }
    if !numbering.are_one_handset(calls.iter().map(|call| call.caller.handset())) {
        return Found::Ambiguous;
    }
    match calls.into_iter().max_by_key(|call| (call.released.is_none(), call.caller.began)) {
        None => Found::Nothing,
        Some(call) if has_name(&call, target, numbering) => Found::Call(call),
        // Many callers can have the same substitute number, so it finds a call only in that call's sector.
        Some(call) if target.esrd.is_some() && call.caller.origin.sector() == target.esrd => Found::Call(call),
        Some(_) => Found::Ambiguous,
    }
}

fn is_nearby(call: &Call, target: &Target, near: Nearness<'_>) -> bool {
    match (target.esrd, &call.caller.origin) {
        (Some(esrd), origin) if origin.sector() != Some(esrd) => near(call, esrd).unwrap_or(origin.esrd.is_none()),
        _ => true,
    }
}

fn has_name(call: &Call, target: &Target, numbering: &Numbering) -> bool {
    let (caller, others) = (&call.caller, Identity { number: None, ..target.identity });
    // Ten bare digits, in the query or from an upstream server, fit any number that ends in them.
    let mut numbers = caller.names.iter().chain([&caller.identity]).filter_map(|name| numbering.own_number(name));
    let by_digits = match target.maybe_cut {
        true => numbers.any(|number| Some(number.last(10)) == ten_digits(target)),
        false => caller.spelling.is_some() && caller.spelling == target.identity.number,
    };
    caller.goes_by(&target.identity, numbering)
        || (by_digits && !numbering.is_different(&caller.handset(), &others))
        || (is_made_for(call, target, numbering) && !caller.origin.differs_from(&Place::of_esrd(target.esrd)))
}

/// Whether the query has only a substitute number, which was made from the caller's IMEI.
fn is_made_for(call: &Call, target: &Target, numbering: &Numbering) -> bool {
    let number = target.identity.number.filter(|_| numbering.is_nameless(&target.identity));
    number.is_some_and(|number| numbering.is_made_from(number, &call.caller.handset()))
}

fn has_label(call: &Call, target: &Target, numbering: &Numbering) -> bool {
    let (caller, label) = (&call.caller, numbering.substitute(&target.identity));
    label.is_some()
        && caller.identity.number == label
        && !caller.origin.differs_from(&Place::of_esrd(target.esrd))
        && !numbering.is_different(&caller.handset(), &target.identity)
}

fn ten_digits(target: &Target) -> Option<Digits> {
    target.identity.number.map(|number| number.last(10))
}
