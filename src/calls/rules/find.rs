//! Which call a query is about.

use super::handsets::{only, prefer};
use super::legs::SAME_MOMENT;
use crate::calls::settings::{Phase, Rules};
use crate::model::{Call, Digits, Identity, Likeness, Numbering, Order, Place, Target, Time, Token};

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

/// The call that a key was last given to, unless the query names somebody else.
pub fn by_key(calls: Vec<Call>, target: &Target, now: Time, rules: &Rules) -> Found {
    let given = |call: &Call| {
        call.handles.iter().filter(|handle| handle.esrk.is_some() && handle.esrk == target.esrk).map(|h| h.at).min()
    };
    let mut holders: Vec<&Call> = calls.iter().filter(|call| given(call).is_some()).collect();
    holders.order_by_key(|call| (given(call), call.began));
    // A key does not go back to an earlier caller while the next one has it. That is an origination come late or again.
    while let [earlier @ .., live, last] = &holders[..] {
        let is_lasts = |call: &&Call| {
            likeness(call, &last.identity, &rules.numbering).is_some() && !call.origin.differs_from(&last.origin)
        };
        let had_it_before = earlier.iter().any(|call| is_lasts(call) && last.began < rules.settings.gone_at(call))
            || last.overtaken.is_some_and(|released| Some(released) <= given(live));
        if !had_it_before || is_lasts(live) || live.released.is_some() {
            break;
        }
        holders.pop();
    }
    // An origination that comes when the last holder is long gone is no repeat, though it reads like one.
    let has_it_again = |call: &&Call| holders.last().is_some_and(|last| call.renewed >= rules.settings.gone_at(last));
    let holder = holders.iter().copied().rfind(has_it_again).or(holders.last().copied());
    let is_named = |call: &&Call| {
        target.identity.ends_like(&call.identity) != Some(false)
            || likeness(call, &target.identity, &rules.numbering).is_some()
    };
    lead_to(holder.filter(is_named), &calls, now, rules)
}

/// The call with this secret in its location URI.
pub fn by_token(calls: Vec<Call>, token: Token, now: Time, rules: &Rules) -> Found {
    let holder = calls.iter().rfind(|call| call.handles.iter().any(|handle| handle.uri_token == token));
    lead_to(holder, &calls, now, rules)
}

/// Where a key or URI that was given to `holder` leads. If that call may go on under another id, it leads there.
fn lead_to(holder: Option<&Call>, calls: &[Call], now: Time, rules: &Rules) -> Found {
    let Some(holder) = holder else { return Found::Nothing };
    let continues = |next: &&Call| {
        next.is_announced()
            && next.began >= holder.ends
            && !next.origin.differs_from(&holder.origin)
            && likeness(next, &holder.names[0], &rules.numbering) == Some(Likeness::Same)
    };
    let next = calls.iter().rfind(continues).filter(|_| holder.may_go_on && now < holder.keys_rest_from);
    let call = next.unwrap_or(holder);
    match rules.settings.phase(call, now) {
        Phase::Live | Phase::Lingering => Found::Call(call.clone()),
        Phase::Ended => Found::Ended(call.clone()),
        Phase::Gone => Found::Nothing,
    }
}

/// The call of the handset that a query names.
pub fn by_handset(mut calls: Vec<Call>, target: &Target, near: Nearness<'_>, now: Time, rules: &Rules) -> Found {
    let (numbering, asked) = (&rules.numbering, Place::of_esrd(target.esrd));
    let is_asked = |place: &Place| target.esrd.is_some() && place.sector() == target.esrd;
    let was_seen_there = |call: &Call| call.cells.iter().any(|(place, _)| is_asked(place));
    let in_sector = |call: &Call| is_asked(&call.origin) || (call.origin.esrd.is_none() && was_seen_there(call));
    let elsewhere = |call: &Call| call.origin.differs_from(&asked) && !in_sector(call);
    let is_near = |call: &Call| {
        let by_table = || near(call, target.esrd?);
        in_sector(call) || by_table().unwrap_or(call.origin.esrd.is_none() || !elsewhere(call))
    };
    // Ten digits can be a domestic number, a whole foreign one, or the end of a longer one.
    let ten = target.identity.number.map(|number| number.last(10));
    let is_exactly = |call: &Call| match target.maybe_cut {
        true => call.names.iter().any(|name| name.number == ten),
        false => call.spelling.is_some() && call.spelling == target.identity.number,
    };
    let is_cut = |call: &Call| call.names.iter().any(|name| name.number.map(|number| number.last(10)) == ten);
    // A roamer may be meant who could have begun in the query's sector, or who has since been seen there.
    let may_be_meant = |call: &Call| {
        let may_be_there = target.esrd.is_none()
            || (call.origin.esrd.is_none() && is_near(call))
            || in_sector(call)
            || was_seen_there(call);
        // A bearer that is still up can carry a redial that nobody has reported.
        let may_be_on_the_line = match rules.settings.phase(call, now) {
            Phase::Live => !is_exactly(call),
            Phase::Lingering => !is_exactly(call) && (now < call.bearers_end || target.esrd.is_none()),
            Phase::Ended | Phase::Gone => now < call.bearers_end,
        };
        is_cut(call) && likeness(call, &target.identity, numbering).is_none() && may_be_on_the_line && may_be_there
    };
    calls.retain(Call::is_announced);
    let may_be_a_roamers = target.maybe_cut && calls.iter().any(may_be_meant);
    calls.retain(|call| rules.settings.phase(call, now) <= Phase::Lingering);
    calls.retain(|call| match likeness(call, &target.identity, numbering) {
        Some(Likeness::Same) => is_near(call),
        Some(_) => !elsewhere(call) && is_near(call),
        None => (is_exactly(call) && is_near(call)) || (target.maybe_cut && is_cut(call) && in_sector(call)),
    });
    if may_be_a_roamers && calls.iter().all(elsewhere) {
        return Found::Ambiguous;
    }
    prefer(&mut calls, |call| !elsewhere(call));
    calls.order_by_key(|call| std::cmp::Reverse(call.began));
    let mut latest: Vec<Call> = Vec::new();
    for call in calls {
        if !latest.iter().any(|later| likeness(later, &call.names[0], numbering) == Some(Likeness::Same)) {
            latest.push(call);
        }
    }
    if !numbering.is_nameless(&target.identity) {
        prefer(&mut latest, in_sector);
        // A query's sector is that in which its call began, and the other caller has only driven there.
        prefer(&mut latest, |call| !call.origin.differs_from(&asked));
        // A handset that reports its other slot's IMEI lends its number to the call that it made with that SIM.
        if latest.iter().all(|call| likeness(call, &target.identity, numbering) == Some(Likeness::Same)) {
            let is_stated = |call: &Call| call.identity.number.is_some();
            let is_known_live = latest.iter().any(|call| is_stated(call) && call.released.is_none());
            prefer(&mut latest, |call| is_stated(call) || (call.released.is_none() && !is_known_live));
        }
        let may_win_tie = |call: &Call| target.esrd.is_none_or(|esrd| call.first_sector == Some(esrd));
        prefer(&mut latest, |call| is_exactly(call) && call.released.is_none() && may_win_tie(call));
    }
    if latest.is_empty() { Found::Nothing } else { only(latest).map_or(Found::Ambiguous, Found::Call) }
}

/// Whether another call in the same sector goes by this one's substitute number, or did a moment ago.
pub fn has_rival(calls: &[Call], call: &Call, now: Time, rules: &Rules) -> bool {
    calls.iter().any(|other| {
        other.is_announced()
            && other.anchors.first() != call.anchors.first()
            && now < other.ends + SAME_MOMENT
            && !other.origin.differs_from(&call.origin)
            && likeness(other, &call.identity, &rules.numbering).is_some()
    })
}

/// What earlier queries about this caller in this sector have left.
pub fn stand_in(calls: Vec<Call>, target: &Target, now: Time, rules: &Rules) -> Option<Call> {
    let fits = |call: &Call| {
        !call.is_announced()
            && now < call.ends
            && likeness(call, &target.identity, &rules.numbering) == Some(Likeness::Same)
            && !call.origin.differs_from(&Place::of_esrd(target.esrd))
    };
    calls.into_iter().filter(fits).max_by_key(|call| call.active)
}

/// `Same` or `Alias`, if the call goes by this identity.
fn likeness(call: &Call, identity: &Identity, numbering: &Numbering) -> Option<Likeness> {
    let has = |wanted| call.names.iter().any(|name| numbering.compare(name, identity) == wanted);
    let by_alias = || (has(Likeness::Alias) && !has(Likeness::Different)).then_some(Likeness::Alias);
    has(Likeness::Same).then_some(Likeness::Same).or_else(by_alias)
}
