//! One call as its legs, and when it is over.

use std::time::Duration;

use super::legs::Leg;
use crate::calls::settings::Settings;
use crate::model::{Identity, Place, Time};

/// The core reports the bearer and IMS the call, which can follow it by this much.
pub(super) const JOIN_WINDOW: Duration = Duration::from_secs(60);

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

impl<'a> Joined<'a> {
    pub(super) fn of(leg: &Leg<'_>) -> Self {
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

    pub(super) fn place(&self) -> &Place {
        let mut places = self.legs.iter().map(|leg| &leg.first.place);
        places.find(|place| place.sector().is_some()).unwrap_or(&self.legs[0].first.place)
    }

    pub(super) fn overlaps(&self, bearer: &Leg<'_>) -> bool {
        bearer.began < self.legs_end() && self.began < bearer.end()
    }

    /// How far apart it and the bearer began.
    pub(super) fn apart_from(&self, bearer: &Leg<'_>) -> Duration {
        self.began.apart_from(bearer.began)
    }

    pub(super) fn legs_end(&self) -> Time {
        self.closings().fold(self.expires, Time::min)
    }

    fn closings(&self) -> impl Iterator<Item = Time> {
        self.legs.iter().flat_map(|leg| leg.released.into_iter().chain(leg.superseded))
    }

    /// The call ends with its bearer, unless another bearer or an origination follows during the linger.
    pub(super) fn follow_bearers(&mut self, settings: &Settings) {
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
    pub(super) fn conclude(&mut self, next: Option<Time>, is_redial: bool) {
        // With an earlier bearer in view, a release may be that one's, come late.
        let by_bearer = self.released.filter(|_| !is_redial && next.is_none() && self.bearers.len() == 1);
        let closed = self.closings().chain(self.released).chain(next);
        self.released = closed.min().filter(|&released| released < self.expires);
        let keyed = self.legs.iter().filter(|leg| leg.first.reporter.takes_key());
        let ends = keyed.map(|leg| leg.last_release.or(by_bearer).filter(|_| leg.possible_redials == 0));
        self.surely_over = ends.reduce(|one, other| Some(one?.max(other?))).unwrap_or(self.released);
    }
}
