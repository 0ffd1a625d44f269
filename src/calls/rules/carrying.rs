//! Which of the core's legs carried each call.

use super::handsets::{Handsets, prefer};
use super::joined::{JOIN_WINDOW, Joined};
use super::legs::{Leg, SAME_MOMENT};
use crate::model::{Account, Likeness};

pub(super) struct Carrying<'a, 'r> {
    pub(super) calls: &'r [Joined<'a>],
    pub(super) bearers: &'r [&'a Leg<'a>],
    pub(super) handsets: &'r Handsets<'r>,
}

impl<'a> Carrying<'a, '_> {
    /// The bearers that were up during a call, provided that they are all one handset's.
    pub(super) fn bearers_of(&self, call: &Joined<'_>) -> Vec<&'a Leg<'a>> {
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
        // Two calls of one handset look like two at once if the first one's release is lost. Only two that began together
        // may well be two callers', unless a bearer's release came between.
        let is_redial = |other: &Joined<'_>| {
            let (first, second) = if other.began < call.began { (other, call) } else { (call, other) };
            let ended_between = |own: &&Leg<'_>| {
                own.end() <= second.began
                    && self.fits(first, own)
                    && self.handsets.is_same(&own.handset, &bearer.handset)
            };
            is_made_from && (second.began.since(first.began) > SAME_MOMENT || self.bearers.iter().any(ended_between))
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
