//! Which legs are one call.

use super::carrying::Carrying;
use super::handsets::{Handsets, only};
use super::joined::{JOIN_WINDOW, Joined};
use super::legs::{Leg, SAME_MOMENT};
use crate::calls::settings::Settings;
use crate::model::{Identity, Likeness, Order, Reporter};

/// The calls, oldest first.
pub(super) fn join<'a>(legs: &'a [Leg<'a>], handsets: &Handsets<'_>, settings: &Settings) -> Vec<Joined<'a>> {
    let bearers: Vec<&Leg<'_>> = legs.iter().filter(|leg| leg.is_bearer()).collect();
    let mut calls = pair_call_legs(legs, handsets);
    let carrying = Carrying { calls: &calls, bearers: &bearers, handsets };
    let carried: Vec<_> = calls.iter().map(|call| carrying.bearers_of(call)).collect();
    for &bearer in &bearers {
        let carries: Vec<usize> =
            (0..carried.len()).filter(|&call| carried[call].iter().any(|each| std::ptr::eq(*each, bearer))).collect();
        let nearest = carries.iter().copied().min_by_key(|&call| calls[call].apart_from(bearer));
        let home = nearest.filter(|&call| calls[call].began.since(bearer.began) <= JOIN_WINDOW);
        for call in carries.into_iter().filter(|&call| Some(call) >= home) {
            calls[call].bearers.push(bearer);
        }
        match home {
            Some(call) => calls[call].own_bearers.push(bearer),
            None => calls.push(Joined { bearers: vec![bearer], own_bearers: vec![bearer], ..Joined::of(bearer) }),
        }
    }
    calls.iter_mut().for_each(|call| call.follow_bearers(settings));
    calls.order_by_key(|call| call.began);
    for place in 0..calls.len() {
        let (earlier, rest) = calls.split_at_mut(place);
        let Some((call, later)) = rest.split_first_mut() else { continue };
        let same = |other: &Joined<'_>| handsets.is_same(&other.handset, &call.handset);
        let is_redial = earlier.iter().any(same);
        // The core's originations never end a call that has a call leg.
        let next = later.iter().find(|other| same(other) && (call.legs.is_empty() || !other.legs.is_empty()));
        call.conclude(next.map(|next| next.began), is_redial);
    }
    calls
}

/// The legs of two reporters are one call if they overlap. The nearest in time pair first.
fn pair_call_legs<'a>(legs: &'a [Leg<'a>], handsets: &Handsets<'_>) -> Vec<Joined<'a>> {
    let of = |reporter| legs.iter().filter(move |leg| leg.first.reporter == reporter);
    let fit = |a: &Leg<'_>, b: &Leg<'_>| {
        let (close, apart) = (a.began.apart_from(b.began) <= JOIN_WINDOW, a.first.place.differs_from(&b.first.place));
        let alike = (handsets.is_same(&a.handset, &b.handset) && (close || !apart))
            || (a.began.apart_from(b.began) <= SAME_MOMENT
                && handsets.is_alias((&a.handset, &a.first.place), (&b.handset, &b.first.place)));
        alike && a.began < b.end() && b.began < a.end()
    };
    let share = |a: &[&Leg<'_>], b: &[&Leg<'_>]| a.iter().any(|leg| b.iter().any(|other| std::ptr::eq(*leg, *other)));
    let mut calls: Vec<Joined<'_>> = Vec::new();
    for [ours, theirs] in
        [[Reporter::Feed, Reporter::Upstream], [Reporter::Sip, Reporter::Feed], [Reporter::Sip, Reporter::Upstream]]
    {
        let all = of(ours).flat_map(|a| of(theirs).map(move |b| [a, b]));
        let mut pairs: Vec<[&Leg<'_>; 2]> = all.filter(|[a, b]| fit(a, b)).collect();
        pairs.order_by_key(|[a, b]| a.began.apart_from(b.began));
        for pair @ [a, b] in &pairs {
            let beyond_doubt = handsets.is_same(&a.handset, &b.handset)
                || only(pairs.iter().filter(|other| share(pair, *other))).is_some();
            let with = |leg: &'a Leg<'a>| {
                calls.iter().find(|call| share(&[leg], &call.legs)).map_or(vec![leg], |call| call.legs.clone())
            };
            let (first, second) = (with(a), with(b));
            let can_join = |one: &&Leg<'_>| {
                let is_apart = |other: &&Leg<'_>| {
                    one.first.reporter == other.first.reporter
                        || (first.len() + second.len() > 2
                            && handsets.compare(&one.handset, &other.handset) == Likeness::Different)
                };
                !second.iter().any(is_apart)
            };
            if beyond_doubt && first.iter().all(can_join) {
                let mut legs = [first, second].concat();
                let handset = legs.iter().fold(Identity::default(), |handset, leg| handset.joined(leg.handset));
                let expires = legs.iter().map(|leg| leg.expires).max().unwrap_or_default();
                legs.order_by_key(|leg| leg.began);
                calls.retain(|call| !share(&legs, &call.legs));
                calls.push(Joined { handset, expires, legs: legs.clone(), ..Joined::of(legs[0]) });
            }
        }
    }
    for leg in legs.iter().filter(|leg| !leg.is_bearer()) {
        if !calls.iter().any(|call| share(&[leg], &call.legs)) {
            calls.push(Joined { legs: vec![leg], ..Joined::of(leg) });
        }
    }
    calls.order_by_key(|call| call.began);
    calls
}
