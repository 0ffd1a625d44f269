//! What each node was told, and what went wrong. It holds nothing of what a node made of it.

use std::collections::BTreeMap;

use super::faults::Fault;
use super::verdict::Verdict;
use super::world::{CallId, Millis, Weather, World, digits};
use crate::model::{Digits, Reporter, Token};

/// How long a call is found after it is over, how long a key rests, and how soon an origination is a repeat.
pub(super) const LINGER: Millis = 60_000;
pub(super) const KEY_REST: Millis = 90_000;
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
    /// When each origination from the feed reached a node. It is `heard` only once it has been answered.
    pub(super) arrived: BTreeMap<CallId, Vec<Millis>>,
    /// The core's reports of which sector's MME has a call.
    pub(super) mmes: BTreeMap<CallId, Vec<(usize, Heard)>>,
    /// Each with its site, its start and its end.
    faults: Vec<(Fault, usize, Millis, Millis)>,
    /// The last call that each key routed.
    pub(super) keys: BTreeMap<Digits, CallId>,
    /// Both calls of each key that was issued again through no fault of the gateway's, with the reason.
    pub(super) reissued: BTreeMap<CallId, Verdict>,
    /// The call that had each call's upstream key before it, and the calls whose upstream release was taken in.
    pub(super) predecessors: BTreeMap<CallId, CallId>,
    pub(super) released_upstream: Vec<CallId>,
    /// When each call was last bid for by our key.
    pub(super) keyed_bids: BTreeMap<CallId, Millis>,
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
        self.predecessors.extend(self.keys.insert(key, call).map(|before| (call, before)));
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

    /// Whether something ended the call by that time, though it was up: the release of an earlier bearer or of an
    /// old MME, the late origination of an earlier call, or the release of one that this call seemed to repeat.
    pub(super) fn was_falsely_released(&self, world: &World, id: CallId, by: Millis) -> bool {
        let call = world.call(id);
        let mut releases = self.releases.get(&id.0).into_iter().flatten();
        let mut earlier = self.heard.range(CallId(id.0, 0)..id).flat_map(|(_, heard)| heard);
        releases.any(|&(sent, at)| sent < call.ended && call.began <= at + 1000 && at <= by + 400)
            || earlier.any(|heard| (call.began..=by + 400).contains(&heard.at))
            || (id.1 > 0 && self.look_like_one(world, id, CallId(id.0, id.1 - 1)))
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

    /// Whether the call's release never came, from an upstream server that alone reports call legs, or whether the
    /// feed's origination came when the call was over.
    pub(super) fn seemed_to_go_on(&self, world: &World, id: CallId) -> bool {
        let is_after_the_end = |heard: &Heard| heard.leg.is_some() && heard.at > world.call(id).ended;
        (!world.carrier.feed && world.carrier.upstream_reports && !self.released_upstream.contains(&id))
            || self.heard.get(&id).into_iter().flatten().any(is_after_the_end)
    }

    /// Whether a call's originations had come so far apart that, under a shared number, they could be two callers'.
    pub(super) fn looks_like_two(&self, world: &World, id: CallId, by: Millis) -> bool {
        let bearer =
            self.mmes.get(&id).and_then(|reports| reports.first()).filter(|(mme, _)| *mme == world.call(id).sector);
        let heard =
            || self.heard.get(&id).into_iter().flatten().chain(bearer.map(|(_, heard)| heard)).map(|heard| heard.at);
        let times = || heard().chain(self.arrived.get(&id).into_iter().flatten().copied()).filter(|&at| at <= by);
        times().max().zip(times().min()).is_some_and(|(last, first)| last - first > SAME_MOMENT)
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

    /// Whether every report of this handset's calls is sure to tie them together by its IMEI.
    pub(super) fn names_imei(&self, world: &World, call: CallId) -> bool {
        let carrier = &world.carrier;
        let (number, imei) = (world.call(call).sim.number, world.call(call).sim.imei);
        let made_from_imei = carrier.core && number.map(|number| number.last(7)) == imei.map(|imei| imei.last(7));
        carrier.weather != Weather::OneMishap && (made_from_imei || (carrier.feed && carrier.feed_gives_imei))
    }

    pub(super) fn knew_from(&self, reporter: Reporter, call: CallId, site: usize, by: Millis) -> bool {
        self.heard
            .get(&call)
            .into_iter()
            .flatten()
            .any(|heard| heard.reporter == reporter && self.had_reached(heard, site, by))
    }

    /// Whether the feed's originations of the two came so close together that, with no id, one is a repeat.
    pub(super) fn look_like_one(&self, world: &World, a: CallId, b: CallId) -> bool {
        let of = |call| self.heard.get(&call).into_iter().flatten().filter(|heard| heard.leg.is_some());
        let told_apart = world.carrier.feed_gives_id || (a.0 != b.0 && world.carrier.feed_gives_imei);
        !told_apart
            && world.call(a).sector == world.call(b).sector
            && of(a).any(|ours| of(b).any(|theirs| ours.at.abs_diff(theirs.at) <= SAME_MOMENT + 1000))
    }
}
