//! Which fixes a query accepts, and how long it waits for better. Pure functions.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::choice::Choice;
use crate::host::setting::{amount, duration};
use crate::model::{Caller, Class, Fix, LocType, Quality, Query, Sought, Source, Time, Urgency};

/// Most protocols cut a fix's time down to the second.
const ROUNDING: Duration = Duration::from_secs(1);
const NEW_CALL_AFTER: Duration = Duration::from_secs(60);

/// The `[locate]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// With no live emergency call, no backend is asked.
    pub require_call: bool,
    /// How long a query waits for its call under `require_call`.
    #[serde(deserialize_with = "duration")]
    pub call_wait: Duration,
    /// How long into a call a coarse answer waits for the handset.
    #[serde(deserialize_with = "duration")]
    pub handset_wait: Duration,
    /// The oldest fix that is current.
    #[serde(deserialize_with = "duration")]
    pub max_age: Duration,
    /// A checked fix this good ends the wait.
    #[serde(deserialize_with = "amount")]
    pub good_radius_m: f64,
    /// What an emergency's request asks of the network, where its query does not say.
    #[serde(deserialize_with = "amount")]
    pub ask_accuracy_m: f64,
    #[serde(deserialize_with = "amount")]
    pub ask_height_accuracy_m: f64,
    /// How long the network gets to contradict a good handset fix.
    #[serde(deserialize_with = "duration")]
    pub cross_check_wait: Duration,
    /// How long a query waits for better after its first fix that is better than the sector.
    #[serde(deserialize_with = "duration")]
    pub improve_wait: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            require_call: false,
            call_wait: seconds(2),
            handset_wait: Duration::ZERO,
            // A handset reports once a minute.
            max_age: seconds(75),
            good_radius_m: 50.0,
            ask_accuracy_m: 50.0,
            ask_height_accuracy_m: 3.0,
            cross_check_wait: seconds(3),
            improve_wait: seconds(5),
        }
    }
}

impl Settings {
    /// What to ask of the network for an emergency query that wants `quality`. A server that is asked for no
    /// accuracy may answer from the cell alone.
    pub(super) fn to_ask(&self, quality: Quality) -> Quality {
        // A query that will not wait still starts a full positioning, for the next one.
        let quality = if quality.urgency == Urgency::NoDelay { Quality::default() } else { quality };
        Quality {
            accuracy_m: quality.accuracy_m.or(Some(self.ask_accuracy_m)),
            height_accuracy_m: quality.height_accuracy_m.or(Some(self.ask_height_accuracy_m)),
            ..quality
        }
    }
}

pub(super) struct Patience<'a> {
    pub(super) settings: &'a Settings,
    pub(super) query: &'a Query,
    pub(super) asked: Time,
    /// When the call began, if the network reported one.
    pub(super) call_began: Option<Time>,
    /// When the call began, or is taken to have.
    pub(super) start: Time,
}

impl<'a> Patience<'a> {
    pub(super) fn new(settings: &'a Settings, query: &'a Query, asked: Time, sought: &Sought) -> Self {
        // With no call record, a first bid long after the last may be about a new call, whose handset is yet to report.
        let (began, is_reported) = (sought.caller().began, sought.call().is_some());
        let may_be_new = !is_reported && query.loc_type == LocType::Initial && asked.since(began) > NEW_CALL_AFTER;
        Self {
            settings,
            query,
            asked,
            call_began: is_reported.then_some(began),
            start: if may_be_new { asked } else { began },
        }
    }

    /// A fix measured before this is stale.
    pub(super) fn oldest(&self, now: Time) -> Time {
        let by_type = match (self.query.loc_type, self.call_began) {
            (LocType::Last | LocType::CurrentOrLast, _) if self.query.class != Class::Emergency => Time::default(),
            (LocType::Current, _) | (_, None) => now - self.settings.max_age,
            (_, Some(began)) => began.min(now) - self.settings.max_age,
        };
        self.query.quality.max_age.map_or(by_type, |age| by_type.max(self.asked - age - ROUNDING))
    }

    /// Whether a fix that was held before the query came can answer it. A rebid wants a new one.
    fn takes_held(&self) -> bool {
        let quality = self.query.quality;
        let by_type = match self.query.loc_type {
            // With no call record, what is held may be from an earlier call.
            LocType::Initial => self.call_began.is_some(),
            LocType::Last => true,
            LocType::Current | LocType::CurrentOrLast => false,
        };
        by_type || quality.max_age.is_some_and(|age| !age.is_zero()) || quality.urgency <= Urgency::Fastest
    }

    /// The usable fixes that can end the wait.
    fn answering<'c>(&self, choice: &'c Choice) -> impl Iterator<Item = &'c Fix> {
        let first_bid = self.query.loc_type == LocType::Initial;
        choice.usable().filter(move |fix| {
            self.takes_held() || fix.arrived > self.asked || (first_bid && fix.source == Source::Handset)
        })
    }

    /// Whether the query has a fix from the network, or a good one from the handset.
    pub(super) fn has_answer(&self, choice: &Choice) -> bool {
        self.answering(choice).any(|fix| fix.source != Source::Handset || fix.circle.radius_m <= self.good_m())
    }

    /// Whether the handset has reported in this call. With no call record, an old report may be from an earlier one.
    pub(super) fn has_report(&self, caller: &Caller) -> bool {
        let mut reports = caller.fixes.iter().chain(&caller.unproven).filter(|fix| fix.source == Source::Handset);
        reports.any(|fix| fix.arrived + self.settings.max_age >= self.start)
    }

    fn good_m(&self) -> f64 {
        self.query.quality.accuracy_m.unwrap_or(self.settings.good_radius_m)
    }

    /// Whether what is held leaves no need to ask the backends.
    pub(super) fn is_satisfied(&self, choice: &Choice) -> bool {
        self.answering(choice).any(|fix| fix.source != Source::Handset || self.query.loc_type == LocType::Last)
    }

    /// When to stop waiting if nothing more happens. `None` is the deadline.
    pub(super) fn stop_at(&self, choice: &Choice, backends_answered: bool, handset_reported: bool) -> Option<Time> {
        let Self { settings, query, asked, .. } = *self;
        let first = self.answering(choice).map(|fix| fix.arrived).min();
        let at_once = match query.quality.urgency {
            Urgency::NoDelay if query.class == Class::Emergency => true,
            Urgency::NoDelay | Urgency::Fastest => choice.chosen.is_some(),
            Urgency::LowDelay => first.is_some(),
            Urgency::DelayTolerant => first.is_some() && query.loc_type == LocType::Last,
        };
        if at_once {
            return Some(asked);
        }
        let all_in =
            backends_answered.then(|| if handset_reported { asked } else { self.start + settings.handset_wait });

        let cross_checked = self.answering(choice).any(|fix| fix.source != Source::Handset);
        let network_asked = self.call_began.filter(|_| query.loc_type == LocType::Initial).unwrap_or(asked);
        let good = self.answering(choice).filter(|fix| fix.circle.radius_m <= self.good_m());
        let good = good
            .map(|fix| if cross_checked { asked } else { fix.arrived.max(network_asked) + settings.cross_check_wait })
            .min();

        let useful = self.answering(choice).filter(|fix| choice.betters_sector(fix)).map(|fix| fix.arrived).min();
        [all_in, good, useful.map(|first| first.max(asked) + settings.improve_wait)].into_iter().flatten().min()
    }
}
