//! Where to send a call: by the caller's own position if that is good enough, or else by the sector.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::locate::Locator;
use crate::calls::Alarm;
use crate::model::{Call, Fix, Route, RoutedBy, Sought, Source, Target};
use crate::psaps::Psaps;

#[derive(Debug, Clone)]
pub struct Settings {
    /// The largest 90% circle that routes a call.
    pub radius_m: f64,
    /// The last resort.
    pub default_uri: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        // 47 CFR 9.10(s).
        Self { radius_m: 165.0, default_uri: None }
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

pub(super) struct Router {
    pub(super) settings: Settings,
    pub(super) psaps: Arc<Psaps>,
    pub(super) locator: Arc<Locator>,
}

impl Router {
    /// The route, and the measured fix that was in hand.
    pub(super) fn choose(&self, sought: &Sought, terms: &Terms) -> (Route, Option<Fix>) {
        let (now, sector_psap) = (self.locator.machine.clock.wall(), sought.caller().origin.psap.clone());
        let fix = (!self.psaps.is_empty()).then(|| self.locator.held(sought).outcome.fix().cloned()).flatten();
        let fix = fix.filter(Fix::is_measured);
        let holder = fix
            .iter()
            .filter(|fix| self.can_route(fix, terms))
            .find_map(|fix| self.psaps.holding(fix.circle.centre, sector_psap.as_deref(), now));
        let (routed_by, psap) = match &holder {
            Some(holder) => (RoutedBy::Fix, Some(holder.name.clone())),
            None => (RoutedBy::Sector, sector_psap.clone()),
        };
        let listed = holder.or_else(|| self.psaps.named(psap.as_ref()?));
        let (routed_by, uri) =
            match (listed.and_then(|psap| psap.uri_at(now).map(str::to_owned)), &self.settings.default_uri) {
                (Some(uri), _) => (routed_by, Some(uri)),
                // The feed routes by the key alone.
                (None, None) if psap.is_some() => (routed_by, None),
                (None, default_uri) => (RoutedBy::Default, default_uri.clone()),
            };
        (Route { routed_by, psap, uri, sector_psap }, fix)
    }

    fn can_route(&self, fix: &Fix, terms: &Terms) -> bool {
        fix.circle.radius_m <= self.settings.radius_m + 1e-6 && !(terms.spare_handset && fix.source == Source::Handset)
    }

    /// The same, after waiting until `deadline` for a fix that can route, if the caller may be across a boundary.
    pub(super) async fn choose_by(&self, deadline: Instant, call: &Call, terms: &Terms) -> (Route, Option<Fix>) {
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
        let _watch = calls.watch(&Target { token: Some(call.caller.anchor()), ..Target::default() }, &alarm);
        loop {
            alarm.reset();
            let (route, fix) = self.choose(&Sought::Call(calls.latest(call)), terms);
            let is_settled = fix.as_ref().is_some_and(|fix| self.can_route(fix, terms)) || Instant::now() >= deadline;
            if is_settled || terms.cancelled.run_until_cancelled(timeout_at(deadline, alarm.rung())).await.is_none() {
                return (route, fix);
            }
        }
    }
}
