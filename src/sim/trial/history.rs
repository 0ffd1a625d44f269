//! What each node was told, and what went wrong. It holds nothing of what a node made of it.

use std::collections::BTreeMap;

use super::fault::Fault;
use super::world::{CallId, Millis, World, digits};
use crate::model::{Digits, Reporter, Token};

/// How long a call is found after it is over, how long a key rests, and how soon an origination is a repeat.
pub(super) const LINGER: Millis = 60_000;
const KEY_REST: Millis = 90_000;
pub(super) const SAME_MOMENT: Millis = 10_000;

/// An origination that a node took in.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) reporter: Reporter,
    pub(super) site: usize,
    pub(super) at: Millis,
    /// The id that the feed was given.
    pub(super) leg: Option<Token>,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) heard: BTreeMap<CallId, Vec<Heard>>,
    /// How many originations from the feed reached a node. One is `heard` only once it has been answered.
    pub(super) arrived: BTreeMap<CallId, usize>,
    /// The core's reports of which sector's MME has a call.
    pub(super) mmes: BTreeMap<CallId, Vec<(usize, Heard)>>,
    /// Each with its site, its start and its end.
    faults: Vec<(Fault, usize, Millis, Millis)>,
    /// The last call that each key routed.
    pub(super) keys: BTreeMap<Digits, CallId>,
    /// When a release that the core sent for a handset was taken in, with the moment at which it was sent.
    releases: BTreeMap<usize, Vec<(Millis, Millis)>>,
}

impl History {
    pub(super) fn hear(&mut self, call: CallId, heard: Heard) {
        self.heard.entry(call).or_default().push(heard);
    }

    pub(super) fn hear_of_mme(&mut self, call: CallId, sector: usize, site: usize, at: Millis) {
        self.mmes.entry(call).or_default().push((sector, Heard { reporter: Reporter::Core, site, at, leg: None }));
    }

    pub(super) fn hear_release(&mut self, handset: usize, sent: Millis, at: Millis) {
        self.releases.entry(handset).or_default().push((sent, at));
    }

    /// `None` if that site has a fault of the kind already.
    pub(super) fn begin_fault(&mut self, fault: Fault, site: usize, now: Millis) -> Option<usize> {
        let same_kind = |other: Fault| {
            (other.is_crash() && fault.is_crash()) || std::mem::discriminant(&other) == std::mem::discriminant(&fault)
        };
        let is_up = self.faults.iter().any(|&(other, at, _, end)| at == site && end > now && same_kind(other));
        (!is_up).then(|| {
            self.faults.push((fault, site, now, Millis::MAX));
            self.faults.len() - 1
        })
    }

    pub(super) fn end_fault(&mut self, entry: usize, now: Millis) {
        self.faults[entry].3 = now;
    }

    pub(super) fn faults_up(&self) -> impl Iterator<Item = (Fault, usize)> {
        self.faults.iter().filter(|&&(.., end)| end == Millis::MAX).map(|each| (each.0, each.1))
    }

    /// The upstream server rests its keys for as long as the gateway does.
    pub(super) fn upstream_key(&mut self, world: &World, call: CallId) -> Digits {
        let is_free = |key: &Digits| {
            self.keys.get(key).is_none_or(|&last| world.call(last).ended + KEY_REST < world.call(call).began)
        };
        let key = (0..1000).map(|n| digits(6_135_119_000 + n, 10)).find(is_free).unwrap_or(digits(0, 10));
        self.keys.insert(key, call);
        key
    }

    pub(super) fn faults_between(&self, from: Millis, to: Millis) -> impl Iterator<Item = (Fault, usize)> {
        self.faults
            .iter()
            .filter(move |&&(.., start, end)| start <= to && from <= end.saturating_add(3000))
            .map(|each| (each.0, each.1))
    }

    /// Whether a message that one node took in had a way to be at `site` by that time, and to stay there.
    pub(super) fn had_reached(&self, heard: &Heard, site: usize, by: Millis) -> bool {
        let faults: Vec<_> = self.faults_between(heard.at, by).collect();
        let has = |is: &dyn Fn(Fault, usize) -> bool| faults.iter().any(|&(fault, at)| is(fault, at));
        let link_failed = has(&|fault, _| fault.cuts_link() || fault.is_crash());
        let database_failed = has(&|fault, _| fault.is_of_database());
        // What a node hears in its last moments dies with it.
        let died = self
            .faults_between(heard.at + 3000, heard.at + 3000)
            .any(|(fault, at)| fault.is_crash() && at == heard.site);
        let forgot = has(&|fault, at| {
            at == site
                && fault.is_crash()
                && (fault != Fault::Crash || has(&|each, at| at == site && matches!(each, Fault::Disk(_))))
        });
        let by_mate = !(link_failed && database_failed) && heard.at + if link_failed { 500 } else { 0 } < by;
        heard.at < by && !died && ((heard.site == site && !forgot) || by_mate)
    }

    /// Whether the node lost its record of a message, and had no sure way to have left one with its mate.
    pub(super) fn was_wiped(&self, heard: &Heard, now: Millis) -> bool {
        let faults = |from, to| self.faults_between(from, to);
        let wiped = |site| {
            let disk_failed = faults(heard.at, now).any(|(fault, at)| at == site && matches!(fault, Fault::Disk(_)));
            faults(heard.at, now)
                .any(|(fault, at)| at == site && fault.is_crash() && (fault != Fault::Crash || disk_failed))
        };
        let mate_missed_it = faults(heard.at, heard.at + 300)
            .any(|(fault, at)| fault.cuts_link() || (fault.is_crash() && at != heard.site));
        let died_first = faults(heard.at + 300, heard.at + 300).any(|(fault, at)| fault.is_crash() && at == heard.site);
        let database_failed = died_first || faults(heard.at, now).any(|(fault, _)| fault.is_of_database());
        wiped(heard.site) && (mate_missed_it || wiped(1 - heard.site)) && database_failed
    }

    /// Whether no record of the call's key was left to the site. Either all were wiped, or the site has lost its journal,
    /// and with its mate out of reach had only a database that lacked the call.
    pub(super) fn lost_key_of(&self, id: CallId, site: usize, now: Millis) -> bool {
        let is_lost = |heard: &Heard| {
            let faults = || self.faults_between(heard.at, now);
            faults().any(|(fault, at)| at == site && fault.is_crash() && fault != Fault::Crash)
                && faults().any(|(fault, _)| fault.is_of_database())
                && self
                    .faults_between(now, now)
                    .any(|(fault, at)| fault.cuts_link() || (at != site && fault.is_crash()))
        };
        self.heard
            .get(&id)
            .into_iter()
            .flatten()
            .filter(|heard| heard.leg.is_some())
            .all(|heard| self.was_wiped(heard, now) || is_lost(heard))
    }

    /// Whether the release of an earlier bearer, or of an old MME, came by that time while the call was up.
    pub(super) fn was_falsely_released(&self, world: &World, id: CallId, by: Millis) -> bool {
        let (call, mut releases) = (world.call(id), self.releases.get(&id.0).into_iter().flatten());
        releases.any(|&(sent, at)| sent < call.ended && call.began <= at + 1000 && at <= by + 400)
    }

    /// Whether the old MME's release came just before that time, and so perhaps ahead of the handover.
    pub(super) fn was_just_released(&self, id: CallId, by: Millis) -> bool {
        self.releases.get(&id.0).into_iter().flatten().any(|&(_, at)| at.abs_diff(by) <= 400)
    }

    pub(super) fn was_cut(&self, from: Millis, to: Millis) -> bool {
        self.faults_between(from, to).any(|(fault, _)| fault == Fault::SiteCutOff)
    }

    /// Whether nobody has said that a call is over. The core's release is optional.
    pub(super) fn was_left_open(&self, world: &World, id: CallId) -> bool {
        let (carrier, mut releases) = (&world.carrier, self.releases.get(&id.0).into_iter().flatten());
        !carrier.feed && !carrier.upstream_reports && !releases.any(|&(sent, _)| sent >= world.call(id).ended)
    }

    /// How many call legs the nodes were told of for one call. Each origination with no id or key may be another.
    pub(super) fn legs_told(&self, world: &World, id: CallId) -> usize {
        let by_feed = self.arrived.get(&id).copied().unwrap_or(0);
        let by_upstream = self.heard.get(&id).into_iter().flatten().any(|heard| heard.reporter == Reporter::Upstream);
        by_feed.min(if world.carrier.feed_gives_id { 1 } else { usize::MAX }) + usize::from(by_upstream)
    }

    /// Whether a report that gives the caller's number had reached the site.
    pub(super) fn knew(&self, world: &World, call: CallId, site: usize, by: Millis) -> bool {
        // What the core says of a bearer that was kept goes to the call before, which another reporter has ended.
        let is_spent = world.call(call).keeps_bearer && (world.carrier.feed || world.carrier.upstream_reports);
        let names_number = world.carrier.core_gives_number && world.call(call).sim.imsi.is_some() && !is_spent;
        let core = self.mmes.get(&call).into_iter().flatten().filter(|_| names_number).map(|(_, heard)| heard);
        // Ten bare digits do not say that a number is a foreign one.
        let is_clear = |heard: &&Heard| {
            heard.reporter != Reporter::Upstream || world.call(call).sim.number != world.call(call).ten_digits()
        };
        self.heard
            .get(&call)
            .into_iter()
            .flatten()
            .filter(is_clear)
            .chain(core)
            .any(|heard| self.had_reached(heard, site, by))
    }

    pub(super) fn knew_from(&self, reporter: Reporter, call: CallId, site: usize, by: Millis) -> bool {
        self.heard
            .get(&call)
            .into_iter()
            .flatten()
            .any(|heard| heard.reporter == reporter && self.had_reached(heard, site, by))
    }

    /// Whether the feed's originations of one handset's two calls came so close together that, with no id, one is a repeat.
    pub(super) fn look_like_one(&self, world: &World, a: CallId, b: CallId) -> bool {
        let of = |call| self.heard.get(&call).into_iter().flatten().filter(|heard| heard.leg.is_some());
        !world.carrier.feed_gives_id
            && world.call(a).sector == world.call(b).sector
            && of(a).any(|ours| of(b).any(|theirs| ours.at.abs_diff(theirs.at) <= SAME_MOMENT + 1000))
    }
}
