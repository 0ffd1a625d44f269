//! Which legs are one call, and when that call is over.

use std::time::Duration;

use super::legs::Leg;
use crate::calls::settings::Policy;
use crate::model::{Identity, Numbering, Time};

/// The core reports the bearer and IMS the call, which can follow it by this much.
const JOIN_WINDOW: Duration = Duration::from_secs(60);

/// One call, as its legs.
#[derive(Default)]
pub(super) struct Joined<'a> {
    /// Its call legs, oldest first and at most one from each reporter. None if only the core has told of the call.
    pub(super) legs: Vec<&'a Leg<'a>>,
    /// The bearers that carried it, oldest first. The call takes identities and serving nodes from them.
    pub(super) bearers: Vec<&'a Leg<'a>>,
    /// Those of them that came about for this call, and not for an earlier one.
    pub(super) own_bearers: Vec<&'a Leg<'a>>,
    pub(super) released: Option<Time>,
    pub(super) redialled: Option<Time>,
}

impl<'a> Joined<'a> {
    fn of_bearer(bearer: &'a Leg<'a>) -> Self {
        Self { bearers: vec![bearer], own_bearers: vec![bearer], ..Self::default() }
    }

    /// Its call legs, and then its own bearers.
    pub(super) fn own_legs(&self) -> impl Iterator<Item = &'a Leg<'a>> {
        self.legs.iter().chain(&self.own_bearers).copied()
    }

    pub(super) fn all_legs(&self) -> impl Iterator<Item = &'a Leg<'a>> {
        self.legs.iter().chain(self.bearers.iter().rev()).copied()
    }

    pub(super) fn handset(&self) -> Identity {
        self.all_legs().fold(Identity::default(), |handset, leg| handset.joined(leg.handset))
    }

    pub(super) fn began(&self) -> Time {
        self.own_legs().map(|leg| leg.began).min().unwrap_or_default()
    }

    pub(super) fn expires(&self) -> Time {
        self.own_legs().map(|leg| leg.expires).max().unwrap_or_default()
    }

    fn has(&self, leg: &Leg<'_>) -> bool {
        self.legs.iter().any(|own| std::ptr::eq(*own, leg))
    }

    /// Whether the bearer was up between the call's start and the first release or redial of any of its legs.
    fn overlaps(&self, bearer: &Leg<'_>) -> bool {
        let closings = self.legs.iter().flat_map(|leg| leg.released.into_iter().chain(leg.superseded));
        bearer.began < closings.fold(self.expires(), Time::min) && self.began() < bearer.end()
    }
}

/// The calls, oldest first.
pub(super) fn join<'a>(legs: &'a [Leg<'a>], rules: &Policy) -> Vec<Joined<'a>> {
    let mut calls = join_call_legs(legs, &rules.numbering);
    add_bearers(&mut calls, legs, &rules.numbering);
    // A call leg that nobody releases stays open, but a bearer that begins once its call is over is another call's.
    let mut place = 0;
    while place < calls.len() {
        calls[place].released = release_of(&calls[place], &calls, legs, rules);
        let call = &mut calls[place];
        let over = call.released.unwrap_or(call.expires());
        call.bearers.retain(|bearer| bearer.began <= over);
        let later = Vec::from_iter(call.own_bearers.extract_if(.., |bearer| bearer.began > over));
        calls.extend(later.into_iter().map(Joined::of_bearer));
        place += 1;
    }
    calls.sort_by_key(Joined::began);
    for place in 0..calls.len() {
        let (call, handset) = (&calls[place], calls[place].handset());
        // A new bearer alone does not count as a redial of a call that has a call leg.
        let mut later = calls[place + 1..].iter().filter(|next| call.legs.is_empty() || !next.legs.is_empty());
        calls[place].redialled =
            later.find(|next| rules.numbering.is_same(&next.handset(), &handset)).map(Joined::began);
    }
    calls
}

/// One handset's legs from different reporters are one call if they overlap. The nearest in time are joined first.
fn join_call_legs<'a>(legs: &'a [Leg<'a>], numbering: &Numbering) -> Vec<Joined<'a>> {
    let (mut calls, mut pairs) = (Vec::<Joined<'a>>::new(), Vec::new());
    for leg in legs.iter().filter(|leg| !leg.is_bearer()) {
        for earlier in calls.iter().map(|call| call.legs[0]) {
            // A leg whose release was lost must not lend its sector to a call from somewhere else.
            let is_stale =
                leg.began.since(earlier.began) > JOIN_WINDOW && leg.first.place.differs_from(&earlier.first.place);
            if leg.began < earlier.end() && !is_stale && numbering.is_same(&leg.handset, &earlier.handset) {
                pairs.push([earlier, leg]);
            }
        }
        calls.push(Joined { legs: vec![leg], ..Joined::default() });
    }
    pairs.sort_by_key(|[earlier, later]| later.began.since(earlier.began));
    let clash = |a: &Leg<'_>, b: &Leg<'_>| {
        a.first.reporter == b.first.reporter || numbering.is_different(&a.handset, &b.handset)
    };
    for pair in pairs {
        let [Some(one), Some(other)] = pair.map(|leg| calls.iter().position(|call| call.has(leg))) else { continue };
        if !calls[one].legs.iter().any(|a| calls[other].legs.iter().any(|b| clash(a, b))) {
            let (joined, kept) = (calls.remove(one.max(other)), &mut calls[one.min(other)]);
            kept.legs.extend(joined.legs);
            kept.legs.sort_by_key(|leg| leg.began);
        }
    }
    calls
}

/// Gives each bearer to the overlapping call that began nearest to it, and to that handset's later calls that it
/// overlaps. A bearer with no such call, or that began over `JOIN_WINDOW` before it, makes a call by itself.
fn add_bearers<'a>(calls: &mut Vec<Joined<'a>>, legs: &'a [Leg<'a>], numbering: &Numbering) {
    let bearers = Vec::from_iter(legs.iter().filter(|leg| leg.is_bearer()));
    let mut pairs = Vec::new();
    for (which, bearer) in bearers.iter().enumerate() {
        for (place, call) in calls.iter().enumerate() {
            if call.overlaps(bearer) && numbering.is_same(&call.handset(), &bearer.handset) {
                pairs.push((call.began().apart_from(bearer.began), which, place));
            }
        }
    }
    pairs.sort_by_key(|&pair| pair);
    let mut nearest = vec![None; bearers.len()];
    for (_, which, place) in pairs {
        let (bearer, first) = (bearers[which], nearest[which].unwrap_or(place));
        let is_anothers = [bearer.handset, calls[first].handset()]
            .iter()
            .any(|it| numbering.is_different(it, &calls[place].handset()));
        if first <= place && !is_anothers {
            nearest[which] = Some(first);
            calls[place].bearers.push(bearer);
            calls[place].bearers.sort_by_key(|bearer| bearer.began);
        }
    }
    for (bearer, nearest) in bearers.into_iter().zip(nearest) {
        match nearest.filter(|&place| calls[place].legs[0].began.since(bearer.began) <= JOIN_WINDOW) {
            Some(place) => calls[place].own_bearers.push(bearer),
            None => calls.push(Joined::of_bearer(bearer)),
        }
    }
}

/// A call is over when all its call legs are released, or by one release of a leg or a bearer that can be believed.
fn release_of(call: &Joined<'_>, calls: &[Joined<'_>], legs: &[Leg<'_>], rules: &Policy) -> Option<Time> {
    let by_bearers = call
        .bearers
        .iter()
        .filter_map(|bearer| bearer.released.filter(|&at| is_believed(call, bearer, at, legs, rules)));
    let by_one = call.legs.iter().filter_map(|leg| leg.released.filter(|_| !may_be_late(leg, calls, rules)));
    let by_all =
        call.legs.iter().map(|leg| leg.released).collect::<Option<Vec<Time>>>().and_then(|all| all.into_iter().max());
    by_one.chain(by_all).chain(by_bearers).min().filter(|&at| at < call.expires())
}

/// Whether this leg could be a late report, or a copy, of the handset's previous call. If so, its release alone must not
/// end the current call. It cannot be if its reporter gave that call another id or key.
fn may_be_late(leg: &Leg<'_>, calls: &[Joined<'_>], rules: &Policy) -> bool {
    let is_lately = |theirs: &&Leg<'_>| (theirs.began..theirs.end() + rules.settings.lately()).contains(&leg.began);
    let is_told_apart = |Leg { first: theirs, .. }: &&Leg<'_>| {
        theirs.reporter == leg.first.reporter
            && (theirs.reference, theirs.esrk) != (leg.first.reference, leg.first.esrk)
    };
    calls.iter().filter(|other| !other.has(leg)).any(|other| {
        other.legs.iter().any(is_lately)
            && !other.legs.iter().any(is_told_apart)
            && rules.numbering.is_same(&other.handset(), &leg.handset)
    })
}

/// The core's release ends a call that has no call leg. It ends any other only if it cannot be a stray from another call
/// or bearer of that handset, and if neither an origination during the linger nor the IMS core says that the call is up.
fn is_believed(call: &Joined<'_>, bearer: &Leg<'_>, at: Time, legs: &[Leg<'_>], rules: &Policy) -> bool {
    let (settings, handset) = (&rules.settings, call.handset());
    let mut others = legs.iter().filter(|leg| !call.has(leg) && !std::ptr::eq(*leg, bearer));
    let may_be_stray = others.any(|leg| {
        (leg.began..leg.end() + settings.lately()).contains(&at) && rules.numbering.is_same(&leg.handset, &handset)
    });
    let mut signs = call.legs.iter().map(|leg| leg.renewed).chain(call.bearers.iter().map(|next| next.began));
    let is_up_again =
        signs.any(|sign| at < sign && sign < at + settings.linger) || call.legs.iter().any(|leg| at < leg.confirmed);
    call.legs.is_empty() || !(may_be_stray || is_up_again)
}
