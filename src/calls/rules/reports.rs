//! Which call a handset's own report belongs to.

use super::filing::{Filing, take_in};
use super::handset_clock::CALL_SETUP_MS;
use super::handsets::{Crowd, only, prefer};
use super::legs::SAME_MOMENT;
use crate::model::{Call, Event, Fact, Identity, Likeness, Rival};

/// A call time in whole seconds, from before the network knew of the call, is no finer than this.
const ROUNDING_MS: i64 = 2000;

impl Filing<'_, '_> {
    pub(super) fn file_report(&mut self, fact: &Fact, handset: Identity) {
        let (handsets, at) = (self.handsets, fact.at);
        let mut calls = self.alike(&handset, Likeness::Same, at);
        if calls.is_empty() && handsets.crowd == Crowd::None {
            calls = self.alike(&handset, Likeness::Alias, at);
            self.file_by_alias(fact, &handset, &calls);
        } else {
            if !self.are_one_device(&calls) {
                prefer(&mut calls, |&call| handset.imei.is_some() && self.calls[call].identity.imei == handset.imei);
            }
            if let Some(named) = self.owner(&calls, at).filter(|_| self.are_one_device(&calls)) {
                let owner = self.by_other_sim(fact, &handset, named).unwrap_or_else(|| self.by_call_time(fact, named));
                take_in(&mut self.calls[owner], fact, true);
            }
        }
        for (stand_in, asked) in &mut self.stand_ins {
            // One that fits a known call may yet be from the call that nobody has reported.
            if handsets.is_same(&stand_in.names[0], &handset) && (calls.is_empty() || *asked <= at + SAME_MOMENT) {
                take_in(stand_in, fact, calls.is_empty());
            }
        }
    }

    /// A report that fits `calls` only by a substitute number goes to each handset's, with all who could as well have sent
    /// it. Only the cell table can say whether those are too far away.
    fn file_by_alias(&mut self, report: &Fact, handset: &Identity, calls: &[usize]) {
        let (handsets, Some(circle)) = (self.handsets, report.fix().map(|fix| fix.circle)) else { return };
        for &place in calls {
            let is_its_own = |&other: &usize| other == place || self.are_one_handset(&[place, other]);
            let (own, others): (Vec<usize>, Vec<usize>) = calls.iter().partition(|other| is_its_own(other));
            if self.owner(&own, report.at).map(|owner| self.by_call_time(report, owner)) != Some(place) {
                continue;
            }
            if self.fits_earlier_caller(report, handset, place) {
                continue;
            }
            let call = &self.calls[place];
            let is_anothers = |who: &Identity| {
                handsets.compare(who, handset) == Likeness::Different
                    && handsets.compare(who, &call.names[0]) == Likeness::Alias
            };
            let reports = self.facts.iter().filter(|fact| fact.at + SAME_MOMENT >= call.began).filter_map(|fact| {
                match &fact.event {
                    Event::Reported { identity, fix, .. } if is_anothers(identity) => Some(Rival::Report(fix.circle)),
                    _ => None,
                }
            });
            let others =
                others.iter().map(|&other| Rival::Call(self.calls[other].origin.clone(), self.calls[other].began));
            let rivals: Vec<_> = others.chain(reports).map(|rival| (circle, rival)).collect();
            // Within one sector there is no telling.
            if rivals
                .iter()
                .all(|(_, rival)| !matches!(rival, Rival::Call(origin, _) if !origin.differs_from(&call.origin)))
            {
                self.calls[place].rivals.extend(rivals);
                take_in(&mut self.calls[place], report, false);
            }
        }
    }

    /// A report whose call time fits an earlier call of the handset better than the `likely` one is that call's.
    fn by_call_time(&self, report: &Fact, likely: usize) -> usize {
        let Some(stated) = report.fix().and_then(|fix| fix.call_time) else { return likely };
        // The call's other reports are by the same clock, so they fit even if it is wrong, and better than its start.
        let misfit = |&call: &usize| {
            let call = &self.calls[call];
            let by_reports =
                call.fixes.iter().filter_map(|fix| fix.call_time).map(|start| start.ahead_of(stated).abs()).min();
            by_reports
                .map_or(call.began.ahead_of(stated).abs(), |apart| if apart <= ROUNDING_MS { 0 } else { i64::MAX })
        };
        let is_earlier = |&call: &usize| self.are_one_device(&[call, likely]) && misfit(&call) <= CALL_SETUP_MS;
        let earlier = (0..likely).filter(is_earlier).min_by_key(misfit);
        let is_better =
            |call: &usize| misfit(call) + ROUNDING_MS < misfit(&likely) || (misfit(call) == 0 && misfit(&likely) > 0);
        earlier.filter(is_better).unwrap_or(likely)
    }

    /// A handset can report under its default SIM's number. Only the call time shows that it is now on the other.
    fn by_other_sim(&self, report: &Fact, handset: &Identity, named: usize) -> Option<usize> {
        let stated = report.fix()?.call_time?;
        let fits = |call: usize| self.calls[call].began.ahead_of(stated).abs() <= CALL_SETUP_MS;
        let is_meant = |&call: &usize| {
            fits(call)
                && self.calls[call].began <= report.at
                && self.calls[call].names[0].imei == handset.imei
                && self.is_change_of_sim(named, call)
        };
        only((named + 1..self.calls.len()).filter(is_meant)).filter(|_| !fits(named))
    }

    /// Whether a report's call time is that of an earlier call under its substitute number, and not this one's.
    fn fits_earlier_caller(&self, report: &Fact, handset: &Identity, call: usize) -> bool {
        let Some(stated) = report.fix().and_then(|fix| fix.call_time) else { return false };
        let fits = |call: &Call| call.began.ahead_of(stated).abs() <= CALL_SETUP_MS;
        let is_alike =
            |name: &Identity| matches!(self.handsets.compare(name, handset), Likeness::Same | Likeness::Alias);
        !fits(&self.calls[call])
            && self.calls[..call].iter().any(|earlier| fits(earlier) && earlier.names.iter().any(is_alike))
    }

    fn are_one_handset(&self, calls: &[usize]) -> bool {
        let name = |call: usize| &self.calls[call].names[0];
        calls.iter().skip(1).all(|&call| self.handsets.is_same(name(call), name(calls[0])))
    }

    /// Whether two calls with one IMEI came one after the other in one sector, as when a handset tries its other SIM.
    fn is_change_of_sim(&self, a: usize, b: usize) -> bool {
        let (first, second) = (&self.calls[a.min(b)], &self.calls[a.max(b)]);
        first.names[0].imei.is_some_and(|imei| second.names[0].imei == Some(imei))
            && first.ends <= second.began
            && first.origin.sector().is_some_and(|sector| second.origin.sector() == Some(sector))
    }

    fn are_one_device(&self, calls: &[usize]) -> bool {
        calls
            .iter()
            .skip(1)
            .all(|&call| self.are_one_handset(&[calls[0], call]) || self.is_change_of_sim(calls[0], call))
    }
}
