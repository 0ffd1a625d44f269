//! Which legs are one call, and when that call is over.

use std::time::Duration;

use super::handsets::{Handsets, only, prefer};
use super::legs::{Leg, SAME_MOMENT};
use crate::calls::settings::Settings;
use crate::model::{Account, Identity, Likeness, Place, Reporter, Time};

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
    let carrying = Carrying { calls: &calls, bearers: &bearers, handsets };
    let carried: Vec<_> = calls.iter().map(|call| carrying.bearers_of(call)).collect();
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

/// Which of the core's legs carried each call.
struct Carrying<'a, 'r> {
    calls: &'r [Joined<'a>],
    bearers: &'r [&'a Leg<'a>],
    handsets: &'r Handsets<'r>,
}

impl<'a> Carrying<'a, '_> {
    /// The bearers that were up during a call, provided that they are all one handset's.
    fn bearers_of(&self, call: &Joined<'_>) -> Vec<&'a Leg<'a>> {
        let one_handset =
            |found: &[&Leg<'_>]| found.iter().all(|each| self.handsets.is_same(&each.handset, &found[0].handset));
        let those = |holds: &dyn Fn(&Leg<'_>) -> bool| -> Vec<_> {
            self.bearers.iter().copied().filter(|bearer| call.overlaps(bearer) && holds(bearer)).collect()
        };
        let mut found = those(&|bearer| self.is_same(call, bearer) && !self.may_be_a_clones(call, bearer));
        if found.is_empty() {
            found = those(&|bearer| self.is_alias(call, bearer) && !self.is_nearer_another(call, bearer));
            if found.iter().any(|bearer| self.has_rival(call, bearer)) {
                return Vec::new();
            }
        } else if !one_handset(&found) {
            prefer(&mut found, |bearer| call.apart_from(bearer) <= JOIN_WINDOW);
        }
        if one_handset(&found) { found } else { Vec::new() }
    }

    fn is_same(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        self.handsets.is_same(&call.handset, &bearer.handset)
    }

    fn is_made_from(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        self.handsets.is_made_from(&call.handset, &bearer.handset)
    }

    /// Whether the bearer began in the call's sector under the call's substitute number. A handover says only where some
    /// caller has gone, which will do if the number was made from that caller's IMEI.
    fn shares_number(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        let fits =
            |said: &Account| self.handsets.is_alias((&call.handset, call.place()), (&bearer.handset, &said.place));
        match self.is_made_from(call, bearer) {
            true => bearer.said.iter().filter_map(|fact| fact.account()).any(fits),
            false => bearer.originations().any(fits),
        }
    }

    fn is_alias(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        (call.apart_from(bearer) <= SAME_MOMENT || self.is_made_from(call, bearer)) && self.shares_number(call, bearer)
    }

    fn fits(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        call.overlaps(bearer) && (self.is_same(call, bearer) || self.is_alias(call, bearer))
    }

    /// Two handsets can have one IMEI. A bearer that fits both is that of the one that began clearly nearer to it.
    fn may_be_a_clones(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        let is_clone = |other: &&Joined<'_>| {
            other.handset.imei == call.handset.imei
                && self.handsets.compare(&other.handset, &call.handset) == Likeness::Different
        };
        call.handset.imei.is_some()
            && self.calls.iter().filter(is_clone).any(|other| {
                other.apart_from(bearer) < call.apart_from(bearer) + SAME_MOMENT
                    && other.overlaps(bearer)
                    && self.is_same(other, bearer)
            })
    }

    /// A bearer can outlast its call, and the next call under that substitute number may be another handset's.
    fn is_nearer_another(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        let is_nearer = |other: &&Joined<'_>| other.apart_from(bearer) < call.apart_from(bearer);
        !self.is_made_from(call, bearer) && self.calls.iter().filter(is_nearer).any(|other| self.fits(other, bearer))
    }

    /// Whether the bearer could as well be that of another call.
    fn has_rival(&self, call: &Joined<'_>, bearer: &Leg<'_>) -> bool {
        let is_made_from = self.is_made_from(call, bearer);
        // The core's report can be late, so an earlier call that has no bearer may be waiting for this one.
        let may_await_it = |other: &Joined<'_>, within| {
            (other.began..=other.began + within).contains(&bearer.began)
                && !is_made_from
                && self.shares_number(other, bearer)
                && !self.bearers.iter().any(|own| self.fits(other, own))
        };
        // Two calls of one handset look like two at once if the first one's release is lost. Its bearer's shows it.
        let is_redial = |other: &Joined<'_>| {
            let (first, second) = if other.began < call.began { (other, call) } else { (call, other) };
            let ended_between = |own: &&Leg<'_>| {
                own.end() <= second.began
                    && self.fits(first, own)
                    && self.handsets.is_same(&own.handset, &bearer.handset)
            };
            is_made_from && self.bearers.iter().any(ended_between)
        };
        self.calls.iter().filter(|other| !std::ptr::eq(*other, call)).any(|other| {
            let at_once = other.began < call.legs_end() && call.began < other.legs_end();
            match at_once {
                true => (self.fits(other, bearer) && !is_redial(other)) || may_await_it(other, JOIN_WINDOW),
                false => may_await_it(other, SAME_MOMENT),
            }
        })
    }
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

    fn overlaps(&self, bearer: &Leg<'_>) -> bool {
        bearer.began < self.legs_end() && self.began < bearer.end()
    }

    /// How far apart it and the bearer began.
    fn apart_from(&self, bearer: &Leg<'_>) -> Duration {
        self.began.apart_from(bearer.began)
    }

    fn legs_end(&self) -> Time {
        self.closings().fold(self.expires, Time::min)
    }

    fn closings(&self) -> impl Iterator<Item = Time> {
        self.legs.iter().flat_map(|leg| leg.released.into_iter().chain(leg.superseded))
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
        let closed = self.closings().chain(self.released).chain(next);
        self.released = closed.min().filter(|&released| released < self.expires);
        let keyed = self.legs.iter().filter(|leg| leg.first.reporter.takes_key());
        let ends = keyed.map(|leg| leg.last_release.or(by_bearer).filter(|_| leg.possible_redials == 0));
        self.surely_over = ends.reduce(|one, other| Some(one?.max(other?))).unwrap_or(self.released);
    }
}
