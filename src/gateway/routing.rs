//! Where to send a call: by the caller's own position if that is good enough, or else by the sector, or else by whatever
//! position there is.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::choice::Choice;
use super::locate::Locator;
use crate::calls::Alarm;
use crate::geo::whole_metres;
use crate::host::clock::span;
use crate::model::{Call, Candidate, Coverage, Fix, Route, RoutedBy, Sought, Source, Target, Verdict};
use crate::psaps::Psaps;

#[derive(Debug, Clone)]
pub struct Settings {
    /// The largest 90% circle that routes a call.
    pub radius_m: f64,
    /// The oldest position that routes a call with no sector.
    pub coarse_max_age: Duration,
    /// The last resort.
    pub default_uri: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        // 47 CFR 9.10(s).
        Self { radius_m: 165.0, coarse_max_age: Duration::from_secs(30 * 60), default_uri: None }
    }
}

/// How the reporter of one call wants it routed.
#[derive(Clone, Default)]
pub struct Terms {
    /// For a fix that can route, where one could change the route.
    pub wait: Duration,
    /// The longest that a node which has just started may wait to learn which keys are in use.
    pub catch_up: Option<Duration>,
    /// The handset has not allowed its own position to be routed on.
    pub spare_handset: bool,
    /// The reporter no longer wants a route, and so the call takes no key.
    pub cancelled: CancellationToken,
}

impl Terms {
    fn allow(&self, fix: &Fix) -> bool {
        !(self.spare_handset && fix.source == Source::Handset)
    }
}

pub(super) struct Decision {
    pub(super) route: Route,
    /// The measured fix that was in hand.
    pub(super) fix: Option<Fix>,
    /// Which test kept the caller's position from choosing.
    pub(super) why_not: Option<String>,
}

pub(super) struct Router {
    pub(super) settings: Settings,
    pub(super) psaps: Arc<Psaps>,
    pub(super) locator: Arc<Locator>,
}

impl Router {
    pub(super) fn choose(&self, sought: &Sought, terms: &Terms) -> Decision {
        let (now, sector_psap) = (self.locator.machine.clock.wall(), sought.caller().origin.psap.clone());
        let (choice, coverage) =
            if self.psaps.is_empty() { Default::default() } else { self.locator.choose_now(sought) };
        let best = choice.chosen.as_ref().filter(|fix| fix.is_measured());
        let by_position = [
            (RoutedBy::Fix, best.filter(|fix| self.can_route(fix, terms))),
            (RoutedBy::CoarseFix, self.coarse_fix(&choice, coverage.as_ref(), sought, terms)),
        ];
        let found = by_position.into_iter().find_map(|(rule, fix)| {
            Some((rule, fix, self.psaps.holding(fix?.circle.centre, sector_psap.as_deref(), now)?))
        });
        let (routed_by, fix, psap, holder) = match found {
            Some((rule, fix, holder)) => (rule, fix, Some(holder.name.clone()), Some(holder)),
            None => (RoutedBy::Sector, best, sector_psap.clone(), None),
        };
        let why_not = (routed_by != RoutedBy::Fix).then(|| self.why_not(&choice, terms)).flatten();
        let own = holder.or_else(|| self.psaps.named(psap.as_ref()?));
        let taker = own.as_ref().and_then(|own| self.psaps.taker(own.diverted_to(now)?, now));
        let (psap, diverted_from, listed) = match taker {
            Some(taker) => (Some(taker.name.clone()), psap, Some(taker)),
            None => (psap, None, own),
        };
        let (routed_by, uri) =
            match (listed.and_then(|psap| psap.uri_at(now).map(str::to_owned)), &self.settings.default_uri) {
                (Some(uri), _) => (routed_by, Some(uri)),
                // The feed routes by the key alone.
                (None, None) if psap.is_some() => (routed_by, None),
                (None, default_uri) => (RoutedBy::Default, default_uri.clone()),
            };
        let fix = fix.cloned().map(Fix::as_measured).map(Fix::unshifted);
        Decision { route: Route { routed_by, psap, uri, sector_psap, diverted_from }, fix, why_not }
    }

    /// `None` if there was no measured fix at all.
    fn why_not(&self, choice: &Choice, terms: &Terms) -> Option<String> {
        let Some(fix) = choice.usable().next() else {
            let Candidate { fix, verdict } = choice.losers.iter().rfind(|loser| loser.fix.is_measured())?;
            let (age, limit) = (self.locator.machine.clock.now().since(fix.measured), self.locator.settings.max_age);
            return Some(match verdict {
                Verdict::Stale => format!("it was {} old, and the limit is {}", span(age), span(limit)),
                _ => format!("it was rejected ({})", verdict.explain()),
            });
        };
        let (radius_m, limit_m) = (whole_metres(fix.measured_radius_m()), self.settings.radius_m);
        Some(match (terms.allow(fix), self.can_route(fix, terms)) {
            (false, _) => "the handset did not allow it to be routed on".to_owned(),
            (true, false) => format!("its radius was {radius_m} m, and the limit is {limit_m} m"),
            (true, true) if choice.chosen.as_ref() != Some(fix) => "its circle was larger than the sector's".to_owned(),
            (true, true) => "it was outside every boundary".to_owned(),
        })
    }

    fn can_route(&self, fix: &Fix, terms: &Terms) -> bool {
        fix.measured_radius_m() <= self.settings.radius_m + 1e-6 && terms.allow(fix)
    }

    /// The best position there is, if the sector names no PSAP, or is only a last cell that a current fix lies clear of.
    fn coarse_fix<'a>(
        &self,
        choice: &'a Choice,
        sector: Option<&Coverage>,
        sought: &Sought,
        terms: &Terms,
    ) -> Option<&'a Fix> {
        let (origin, now) = (&sought.caller().origin, self.locator.machine.clock.now());
        let may_route = |fix: &&Fix| terms.allow(fix) && now.since(fix.measured) < self.settings.coarse_max_age;
        let is_clear = |fix: &&Fix| {
            sector.is_some_and(|sector| sector.area.metres_from(fix.circle.centre) > fix.measured_radius_m())
        };
        let current = choice.usable().find(may_route);
        match origin.psap {
            None => current.or(choice.newest_stale().filter(|fix| may_route(fix) && !is_clear(fix))),
            Some(_) => current.filter(|fix| origin.is_last_seen && is_clear(fix)),
        }
    }

    /// The same, after waiting until `deadline` for a fix that can route, if the caller may be across a boundary.
    pub(super) async fn choose_by(&self, deadline: Instant, call: &Call, terms: &Terms) -> Decision {
        let Locator { calls, machine, .. } = &*self.locator;
        let sought = Sought::Call(call.clone());
        let area = || {
            self.locator
                .coverage(&sought, &Target::default())
                .filter(|_| !call.caller.origin.is_last_seen)
                .map(|(it, _)| it.area)
        };
        if terms.wait.is_zero()
            || !self.psaps.has_other_within(area(), call.caller.origin.psap.as_deref(), machine.clock.wall())
        {
            return self.choose(&sought, terms);
        }
        let alarm = Arc::<Alarm>::default();
        let _watch = calls.lookup().watch(&Target { token: Some(call.caller.anchor()), ..Target::default() }, &alarm);
        loop {
            alarm.reset();
            let decision = self.choose(&Sought::Call(calls.lookup().latest(call)), terms);
            let is_good = decision.route.routed_by != RoutedBy::CoarseFix
                && decision.fix.as_ref().is_some_and(|fix| self.can_route(fix, terms));
            let is_settled = is_good || Instant::now() >= deadline;
            if is_settled || terms.cancelled.run_until_cancelled(timeout_at(deadline, alarm.rung())).await.is_none() {
                return decision;
            }
        }
    }
}
