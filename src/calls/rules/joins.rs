//! Which legs are one call, and when that call is over.

use std::time::Duration;

use super::handsets::{Handsets, only, prefer};
use super::legs::{Leg, SAME_MOMENT};
use crate::calls::settings::Settings;
use crate::model::{Identity, Likeness, Place, Reporter, Time};

/// The core reports the bearer and IMS the call, which can follow it by this much.
const JOIN_WINDOW: Duration = Duration::from_secs(60);

/// One call, as its legs.
pub(super) struct Joined<'a> {
    /// Oldest first, and at most one from each reporter. None if only the core has told of the call.
    pub(super) legs: Vec<&'a Leg<'a>>,
    /// Those that carried it, oldest first. Each lends its identities and its serving node.
    pub(super) bearers: Vec<&'a Leg<'a>>,
    /// Those of them that came about for this call, and not for an earlier one.
    pub(super) own_bearers: Vec<&'a Leg<'a>>,
    pub(super) handset: Identity,
    pub(super) began: Time,
    pub(super) expires: Time,
    pub(super) released: Option<Time>,
    /// When the network said that it is over, in a message that can be about no other call.
    pub(super) surely_over: Option<Time>,
}

/// The calls, oldest first.
pub(super) fn join<'a>(legs: &'a [Leg<'a>], handsets: &Handsets<'_>, settings: &Settings) -> Vec<Joined<'a>> {
    let bearers: Vec<&Leg<'_>> = legs.iter().filter(|leg| leg.is_bearer()).collect();
    let mut calls = pair_call_legs(legs, handsets);
    let carried: Vec<_> = calls.iter().map(|call| bearers_of(call, &calls, &bearers, handsets)).collect();
    for &bearer in &bearers {
        let carries: Vec<usize> =
            (0..carried.len()).filter(|&call| carried[call].iter().any(|each| std::ptr::eq(*each, bearer))).collect();
        let nearest = carries.iter().copied().min_by_key(|&call| calls[call].legs[0].began.apart_from(bearer.began));
        let home = nearest.filter(|&call| calls[call].legs[0].began.since(bearer.began) <= JOIN_WINDOW);
        for call in carries.into_iter().filter(|&call| Some(call) >= home) {
            calls[call].bearers.push(bearer);
        }
        match home {
            Some(call) => calls[call].own_bearers.push(bearer),
            None => calls.push(Joined { bearers: vec![bearer], own_bearers: vec![bearer], ..Joined::of(bearer) }),
        }
    }
    calls.iter_mut().for_each(|call| call.follow_bearers(settings));
    calls.sort_by_key(|call| call.began);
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
        pairs.sort_by_key(|[a, b]| a.began.apart_from(b.began));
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
                legs.sort_by_key(|leg| leg.began);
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
    calls.sort_by_key(|call| call.began);
    calls
}

/// The bearers that were up during a call, provided that they are all one handset's.
fn bearers_of<'a>(
    call: &Joined<'_>,
    calls: &[Joined<'_>],
    bearers: &[&'a Leg<'a>],
    handsets: &Handsets<'_>,
) -> Vec<&'a Leg<'a>> {
    let overlap = |call: &Joined<'_>, bearer: &Leg<'_>| bearer.began < call.legs_end() && call.began < bearer.end();
    let same = |call: &Joined<'_>, bearer: &Leg<'_>| handsets.is_same(&call.handset, &bearer.handset);
    let alias = |call: &Joined<'_>, bearer: &Leg<'_>| {
        let mut places = bearer.said.iter().filter_map(|fact| fact.account()).map(|account| &account.place);
        let is_new = call.began.apart_from(bearer.began) <= SAME_MOMENT;
        let named = handsets.is_made_from(&call.handset, &bearer.handset) || is_new;
        named && places.any(|place| handsets.is_alias((&call.handset, call.place()), (&bearer.handset, place)))
    };
    let one_handset = |found: &[&Leg<'_>]| found.iter().all(|each| handsets.is_same(&each.handset, &found[0].handset));
    let during = || bearers.iter().copied().filter(|bearer| overlap(call, bearer));
    // Two handsets can have one IMEI. A bearer that fits both is that of the one that began clearly nearer to it.
    let is_clone = |other: &&Joined<'_>| {
        other.handset.imei == call.handset.imei
            && handsets.compare(&other.handset, &call.handset) == Likeness::Different
    };
    let clones: Vec<_> = calls.iter().filter(|_| call.handset.imei.is_some()).filter(is_clone).collect();
    let may_be_anothers = |bearer: &Leg<'_>| {
        let apart = |call: &Joined<'_>| call.began.apart_from(bearer.began);
        clones
            .iter()
            .any(|other| apart(other) < apart(call) + SAME_MOMENT && overlap(other, bearer) && same(other, bearer))
    };
    // A bearer can outlast its call, and the next call under that substitute number may be another handset's.
    let is_nearer_another = |bearer: &Leg<'_>| {
        let apart = |call: &Joined<'_>| call.began.apart_from(bearer.began);
        let fits = |other: &Joined<'_>| overlap(other, bearer) && (same(other, bearer) || alias(other, bearer));
        !handsets.is_made_from(&call.handset, &bearer.handset)
            && calls.iter().any(|other| apart(other) < apart(call) && fits(other))
    };
    let mut found: Vec<_> = during().filter(|bearer| same(call, bearer) && !may_be_anothers(bearer)).collect();
    if found.is_empty() {
        found.extend(during().filter(|bearer| alias(call, bearer) && !is_nearer_another(bearer)));
        let rival = |other: &Joined<'_>| {
            let at_once = !std::ptr::eq(other, call) && other.began < call.legs_end() && call.began < other.legs_end();
            found
                .iter()
                .any(|bearer| overlap(other, bearer) && at_once && (same(other, bearer) || alias(other, bearer)))
        };
        if calls.iter().any(rival) {
            return Vec::new();
        }
    } else if !one_handset(&found) {
        prefer(&mut found, |bearer| bearer.began.apart_from(call.began) <= JOIN_WINDOW);
    }
    if one_handset(&found) { found } else { Vec::new() }
}

impl<'a> Joined<'a> {
    fn of(leg: &Leg<'_>) -> Self {
        Self {
            legs: Vec::new(),
            bearers: Vec::new(),
            own_bearers: Vec::new(),
            handset: leg.handset,
            began: leg.began,
            expires: leg.expires,
            released: None,
            surely_over: None,
        }
    }

    /// Its call legs, and then its own bearers.
    pub(super) fn own_legs(&self) -> impl Iterator<Item = &'a Leg<'a>> {
        self.legs.iter().chain(&self.own_bearers).copied()
    }

    fn place(&self) -> &Place {
        let mut places = self.legs.iter().map(|leg| &leg.first.place);
        places.find(|place| place.sector().is_some()).unwrap_or(&self.legs[0].first.place)
    }

    fn legs_end(&self) -> Time {
        let closed = self.legs.iter().flat_map(|leg| leg.released.into_iter().chain(leg.superseded));
        closed.fold(self.expires, Time::min)
    }

    /// The call ends with its bearer, unless another bearer or an origination follows during the linger.
    fn follow_bearers(&mut self, settings: &Settings) {
        for (place, bearer) in self.bearers.iter().enumerate() {
            self.handset = self.handset.joined(bearer.handset);
            let Some(released) = bearer.released else { continue };
            let next = self.bearers.get(place + 1).map(|next| next.began);
            let mut signs = self.legs.iter().map(|leg| leg.renewed).chain(next);
            if !signs.any(|sign| released < sign && sign < released + settings.linger) {
                self.released = Some(released);
                break;
            }
        }
        self.began = self.own_bearers.iter().map(|bearer| bearer.began).fold(self.began, Time::min);
    }

    /// `next` is when the handset began another call.
    fn conclude(&mut self, next: Option<Time>, is_redial: bool) {
        // With an earlier bearer in view, a release may be that one's, come late.
        let by_bearer = self.released.filter(|_| !is_redial && next.is_none() && self.bearers.len() == 1);
        let closed = self.legs.iter().filter_map(|leg| leg.released).chain(self.released).chain(next);
        self.released = closed.min().filter(|&released| released < self.expires);
        let keyed = self.legs.iter().filter(|leg| leg.first.reporter.takes_key());
        let ends = keyed.map(|leg| leg.last_release.or(by_bearer).filter(|_| leg.possible_redials == 0));
        self.surely_over = ends.reduce(|one, other| Some(one?.max(other?))).unwrap_or(self.released);
    }
}
