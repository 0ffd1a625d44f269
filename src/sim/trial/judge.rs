//! Holds each answer against the truth, and against what the nodes had been told.

use super::backends::{Condition, SLOWEST};
use super::faults::Fault;
use super::history::{History, KEY_REST, LINGER, SAME_MOMENT};
use super::stage::{Label, Stage};
use super::verdict::Verdict;
use super::world::{Call, CallId, Millis, Weather, World};
use crate::gateway::CallDetails;
use crate::gateway::mate::Standby;
use crate::model::{Digits, Failure, Outcome, Query, Reporter};
use crate::wire::mlp::{Resid, Version};

/// How an ALI names the caller.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Way {
    /// Ten digits and the ESRD, to both nodes or to one.
    BothByNumber,
    Number,
    /// The whole number, with no sector.
    NumberAlone,
    Key,
    UpstreamKey,
    Uri,
}

pub(super) struct Bid {
    pub(super) call: CallId,
    pub(super) way: Way,
    pub(super) asked: Millis,
    pub(super) query: Query,
}

pub(super) struct Reply {
    pub(super) site: usize,
    pub(super) asked: Millis,
    pub(super) at: Millis,
    pub(super) outcome: Outcome,
    pub(super) call: Option<CallDetails>,
}

impl History {
    /// Why an answer about the `other` caller is no fault of the gateway's, if it is none.
    fn excuse(&self, world: &World, bid: &Bid, reply: &Reply, other: CallId, measured: Millis) -> Option<Verdict> {
        let (own, theirs) = (world.call(bid.call), world.call(other));
        if bid.way == Way::UpstreamKey && own.ten_digits() != theirs.ten_digits() {
            return (!self.knew_from(Reporter::Upstream, bid.call, reply.site, reply.asked))
                .then_some(Verdict::KeyPassedOn);
        }
        // The same key and the same number, with no release between, are one leg.
        let is_unreleased = |before: &CallId| before.0 == other.0 && !self.released_upstream.contains(before);
        if bid.way == Way::UpstreamKey && self.predecessors.get(&bid.call).is_some_and(is_unreleased) {
            return Some(Verdict::KeyPassedOn);
        }
        if let Some(&reason) = self.reissued.get(&bid.call).filter(|_| bid.way == Way::Key) {
            return Some(reason);
        }
        // The node that issued the key had lost it, and its mate, which has not heard of this call, has not.
        let was_issued_again = self.lost_key_of(other, 1 - reply.site, own.began)
            && !self.knew_from(Reporter::Feed, bid.call, reply.site, reply.asked);
        if bid.way == Way::Key && (self.lost_key_of(bid.call, reply.site, reply.asked) || was_issued_again) {
            return Some(Verdict::KeyUnrecorded);
        }
        if own.ten_digits() != theirs.ten_digits() {
            return None;
        }
        let took_its_place =
            own.ended < measured && own.sector != theirs.sector && own.sector == theirs.sector_at(measured);
        if own.sim.imsi.is_none() && took_its_place && self.seemed_to_go_on(world, bid.call) {
            return Some(Verdict::TakenForLive);
        }
        let knew = |call, by| (0..2).all(|site| self.knew(world, call, site, by));
        // A call whose release was never sent, or went to the other side of a cut, still stands for its caller.
        let is_still_there = |before: CallId| {
            let Call { sector, ended, .. } = *world.call(before);
            own.sector == sector && (self.was_cut(ended, ended) || self.was_left_open(world, before))
        };
        let one_sector = own.sector == theirs.sector
            || own.sector == theirs.sector_at(measured)
            || (0..other.1).any(|place| is_still_there(CallId(other.0, place)));
        let is_merged = |call: CallId| {
            let mut twins =
                world.calls().filter(|twin| twin.0 != call.0 && world.call(*twin).sim.number == own.sim.number);
            twins.any(|twin| self.look_like_one(world, call, twin))
        };
        // One caller's feed leg and the other's upstream leg look just like the two legs of one call.
        let were_told_apart = |twin| {
            let told = |reporter, call, site| self.knew_from(reporter, call, site, measured.max(reply.asked));
            let told_of_both = |site, reporter| told(reporter, bid.call, site) && told(reporter, twin, site);
            (0..2).all(|site| told_of_both(site, Reporter::Feed) || told_of_both(site, Reporter::Upstream))
        };
        // So do one's feed leg and the other's bearer, if the other's feed leg is too late to have been that bearer's.
        let lent_its_bearer = world.carrier.core
            && !world.carrier.feed_gives_imei
            && own.sector == theirs.sector
            && !self.knew_from(Reporter::Feed, other, reply.site, theirs.began + SAME_MOMENT);
        let are_halves = own.sim.imsi.is_none()
            && own.began.abs_diff(theirs.began) <= SAME_MOMENT
            && (!were_told_apart(other) || lent_its_bearer);
        // The twin's release then ends both, and the number leads to whoever has it next.
        let was_halved = world.twins_of(bid.call, SAME_MOMENT).any(|twin| !were_told_apart(twin));
        if own.sim.imsi.is_none() && (is_merged(bid.call) || is_merged(other)) {
            Some(Verdict::TwinRepeat)
        } else if are_halves
            || was_halved
            || self.heard.get(&bid.call).is_some_and(|all| all.iter().all(|heard| self.was_wiped(heard, reply.asked)))
            || !knew(bid.call, reply.asked.min(measured.max(own.began + 600)))
            || !knew(other, measured.max(theirs.began + 600))
        {
            Some(Verdict::TwinUnreported)
        } else if self.was_falsely_released(world, bid.call, reply.asked.saturating_sub(LINGER)) {
            Some(Verdict::TakenForOver)
        } else {
            (own.sim.imsi.is_some() && one_sector && matches!(bid.way, Way::Number | Way::BothByNumber))
                .then_some(Verdict::TwinTenDigits)
        }
    }

    fn of_reply(&self, world: &World, bid: &Bid, reply: &Reply) -> Verdict {
        let (own, label) = (bid.call.0, reply.outcome.fix().and_then(Label::of));
        // The query named a sector, and a call in the other town is no answer to it, whoever's it is.
        let town = |esrd: Option<Digits>| {
            Some(world.sectors.iter().position(|sector| esrd.is_some() && sector.esrd == esrd)? / 3)
        };
        let is_far = |theirs: Option<usize>| {
            town(bid.query.target.esrd).zip(theirs).is_some_and(|(asked, theirs)| asked != theirs)
        };
        // But a caller's new bearer, while their last call is still open, looks just like that call moving here.
        let seems_to_have_moved = label.is_some_and(|label| label.call.0 == own)
            && self
                .mmes
                .get(&bid.call)
                .into_iter()
                .flatten()
                .any(|(_, heard)| self.had_reached(heard, reply.site, reply.asked))
            && !self.knew_from(Reporter::Feed, bid.call, reply.site, reply.asked);
        if !seems_to_have_moved
            && is_far(reply.call.and_then(|call| town(call.esrd)))
            && is_far(label.map(|label| world.call(label.call).sector / 3))
        {
            return Verdict::WrongCaller;
        }
        let is_own = |digits: Option<Digits>| {
            digits.is_none_or(|digits| {
                let sims = world.handsets[own].sims.iter();
                sims.flat_map(|sim| [sim.number, sim.imsi, sim.imei])
                    .flatten()
                    .any(|each| each.last(10) == digits.last(10))
            })
        };
        let named = reply
            .call
            .filter(|_| reply.outcome != Outcome::LeftToMate)
            .map(|call| call.identity)
            .filter(|named| !is_own(named.number) || !is_own(named.imsi));
        let other = label.filter(|label| label.call.0 != own).map(|label| (label.call, label.at)).or_else(|| {
            let named = named?;
            let goes_by = |sim: &crate::model::Identity| {
                named.number.is_none_or(|number| sim.number.map(|own| own.last(10)) == Some(number.last(10)))
                    && named.imsi.is_none_or(|_| sim.imsi == named.imsi)
            };
            let handset = world.handsets.iter().position(|handset| handset.sims.iter().any(goes_by));
            // The core tells of a call up to a second before it begins.
            Some((world.latest_call(handset.unwrap_or(own), reply.at + 1000), reply.at))
        });
        if let Some((other, measured)) = other {
            return self
                .excuse(world, bid, reply, other, measured)
                .filter(|_| other.0 != own)
                .unwrap_or(Verdict::WrongCaller);
        }
        let is_rebid_in_vain =
            reply.outcome == Outcome::Failed(Failure::CallEnded) && bid.call.1 > 0 && bid.way == Way::Number;
        match label {
            None if is_rebid_in_vain && !self.knew(world, bid.call, reply.site, reply.asked) => {
                Verdict::EarlierUnreported
            }
            None => Verdict::NoFix,
            Some(label)
                if label.call == bid.call || label.at + 1000 >= world.call(bid.call).began && label.call < bid.call =>
            {
                Verdict::Right
            }
            Some(label) if label.call > bid.call => Verdict::Later,
            Some(label) if self.look_like_one(world, bid.call, label.call) => Verdict::EarlierRepeat,
            Some(_) if !self.knew(world, bid.call, reply.site, reply.asked) => Verdict::EarlierUnreported,
            Some(_) => Verdict::EarlierLateFix,
        }
    }

    /// Whether the messages so far, at the node that answered, named the caller to a backend that either node can reach.
    fn fix_was_possible(&self, world: &World, bid: &Bid, replies: &[Reply]) -> bool {
        let (carrier, call) = (&world.carrier, world.call(bid.call));
        // A node that crashed was still at work after its mate's answer.
        let unanswered = if bid.way == Way::BothByNumber && replies.len() < 2 { bid.asked + 30_000 } else { 0 };
        let (end, site) =
            (replies.last().map_or(bid.asked, |reply| reply.at), replies.first().map_or(0, |reply| reply.site));
        let is_twin = |other: &CallId| {
            let theirs = world.call(*other);
            // With no IMEI to go by, the caller's own last call could be anyone's. So could a leg that fitted a twin too.
            let is_own = *other == bid.call
                || (other.0 == bid.call.0
                    && ((call.sim.imsi.is_some() && theirs.sim == call.sim)
                        || (self.names_imei(world, bid.call)
                            && !self.was_cut(theirs.began, end)
                            && world.twins_of(*other, SAME_MOMENT + 1000).next().is_none())));
            let lingers = if matches!(bid.way, Way::Key | Way::UpstreamKey | Way::Uri) { SAME_MOMENT } else { LINGER };
            // A lost release leaves a call up for good.
            let in_the_way = carrier.weather == Weather::OneMishap
                || self.was_left_open(world, *other)
                || (other.0 == bid.call.0 && call.keeps_bearer)
                || (other.0 != bid.call.0 && self.was_cut(theirs.ended, theirs.ended))
                || call.began < theirs.ended
                || bid.asked <= theirs.ended + lingers + 2000;
            // A handset's report can lend one slot's number to a call that was made with the other.
            let is_other_slot =
                other.0 == bid.call.0 && !carrier.core_gives_number && self.was_left_open(world, *other);
            !is_own
                && (theirs.ten_digits() == call.ten_digits() || is_other_slot)
                && theirs.began <= end + 1000
                && in_the_way
        };
        // A substitute number counts only in the call's own sector.
        let is_adrift = call.sim.imsi.is_none()
            && (bid.way == Way::NumberAlone
                || call.sector_at(end) != call.sector
                || world.twins_of(bid.call, SAME_MOMENT + 1000).next().is_some()
                || self.looks_like_two(world, bid.call, end));
        let known = |reporter| self.knew_from(reporter, bid.call, site, bid.asked);
        let has_number = self.knew(world, bid.call, site, bid.asked);
        let is_found = match bid.way {
            Way::Key | Way::Uri => known(Reporter::Feed),
            Way::UpstreamKey => known(Reporter::Upstream),
            Way::NumberAlone => true,
            Way::Number | Way::BothByNumber => has_number || call.sim.number.is_some_and(|number| number.count() == 11),
        };
        let sector = call.sector_at(bid.asked);
        let mut reports = self.mmes.get(&bid.call).into_iter().flatten();
        let knows_mme = reports.any(|(mme, heard)| *mme == sector && self.had_reached(heard, site, bid.asked));
        let by_core =
            knows_mme && sector == call.sector_at(end) && call.sim.imsi.is_some() && carrier.core_gives_number;
        // These are the documented costs of `decline`, of being cut off, and of a backend that is slower than the asker.
        let beyond_help = self.faults_between(bid.asked, end.max(unanswered)).any(|(fault, _)| {
            let declined = carrier.standby == Standby::Decline && bid.way == Way::BothByNumber;
            let unvouched = fault == Fault::SiteCutOff
                && (bid.way != Way::BothByNumber || declined)
                && (call.sim.imsi.is_none() || bid.way == Way::UpstreamKey);
            (declined && fault.is_crash()) || unvouched
        });
        // A query shares the positioning that is in flight, which can have begun while the backend was still slow.
        let is_too_slow = bid.query.timer.as_secs() < 15
            && self
                .faults_between(bid.asked.saturating_sub(SLOWEST), end.max(unanswered))
                .any(|(fault, _)| fault == Fault::Backend(Condition::Slow));
        carrier.weather != Weather::Storm
            && end < call.ended
            && !world.calls().any(|other| is_twin(&other))
            && is_found
            && !is_adrift
            && (carrier.upstream_backend || by_core)
            && !beyond_help
            && !is_too_slow
    }
}

/// Judges every answer by the rules, and counts the query by the answer that the ALI acts on: the first position.
pub(super) fn emergency(stage: &Stage, bid: &Bid, replies: &[Reply]) {
    let (world, mut history) = (&stage.world, stage.history.lock());
    if bid.way == Way::Key && !replies.is_empty() {
        history.keyed_bids.insert(bid.call, bid.asked);
    }
    let mut verdicts: Vec<Verdict> = replies.iter().map(|reply| history.of_reply(world, bid, reply)).collect();
    let acted_on = replies.iter().position(|reply| reply.outcome.fix().is_some()).unwrap_or(0);
    let mut verdict = verdicts.get(acted_on).copied().unwrap_or(Verdict::NoFix);
    if verdict == Verdict::NoFix && history.fix_was_possible(world, bid, replies) {
        let taken_for_over = replies.iter().all(|reply| reply.call.is_none_or(|call| call.released));
        let may_be_misled = world.carrier.weather == Weather::OneMishap
            || history.was_cut(world.call(bid.call).began, bid.asked)
            || history.was_just_released(bid.call, bid.asked);
        let misled = may_be_misled && history.was_falsely_released(world, bid.call, bid.asked);
        verdict = if misled && (taken_for_over || !world.carrier.upstream_backend) {
            Verdict::FalseRelease
        } else {
            Verdict::NeedlessSector
        };
    }
    let is_four = |reply: &Reply| match reply.outcome {
        Outcome::Failed(failure) => Resid::of(failure, Version::V320) == Resid::UNKNOWN_SUBSCRIBER,
        _ => reply.outcome == Outcome::LeftToMate,
    };
    verdicts.retain(|each| each.is_violation() && *each != verdict);
    verdicts.push(verdict);
    verdicts.extend((replies.len() == 2 && replies.iter().all(is_four)).then_some(Verdict::TwoFours));
    let is_late = |reply: &Reply| u128::from(reply.at - reply.asked) > bid.query.timer.as_millis();
    verdicts.extend(replies.iter().any(is_late).then_some(Verdict::Late));
    record(stage, bid.call, replies, &verdicts);
}

pub(super) fn commercial(stage: &Stage, call: CallId, reply: &Reply) {
    let is_emergencys = |fix| Label::of(fix).is_none_or(|label| !label.commercial);
    stage.tally.lock().answers += 1;
    if reply.call.is_some() || reply.outcome.fix().is_some_and(is_emergencys) {
        record(stage, call, &[], &[Verdict::Leak]);
    }
}

/// A call centre may go on asking by a key for some seconds after the hang-up.
pub(super) fn key_given(stage: &Stage, call: CallId, esrk: Digits) {
    let (world, mut history) = (&stage.world, stage.history.lock());
    let before = history.keys.insert(esrk, call);
    if let Some(other) = before.filter(|other| other.0 != call.0 && stage.now() < world.call(*other).ended + 15_000) {
        let twins =
            world.call(call).sim.number == world.call(other).sim.number && history.look_like_one(world, call, other);
        let first = history.heard.get(&other).and_then(|heard| heard.iter().find(|heard| heard.leg.is_some())).copied();
        let rested_from = stage.now().saturating_sub(KEY_REST);
        let has_rested = history.keyed_bids.get(&other).is_none_or(|&bid| bid <= rested_from);
        let verdict = match first {
            _ if twins => Verdict::TwinRepeat,
            Some(heard)
                if history.was_wiped(&heard, stage.now()) || history.lost_key_of(other, heard.site, stage.now()) =>
            {
                Verdict::KeyUnrecorded
            }
            _ if has_rested && history.was_falsely_released(world, other, rested_from) => Verdict::TakenForOver,
            _ => Verdict::KeyWithTwoCallers,
        };
        if matches!(verdict, Verdict::KeyUnrecorded | Verdict::TakenForOver) {
            history.reissued.extend([(call, verdict), (other, verdict)]);
        }
        record(stage, call, &[], &[verdict]);
    }
}

fn record(stage: &Stage, call: CallId, replies: &[Reply], verdicts: &[Verdict]) {
    let mut tally = stage.tally.lock();
    tally.queries += u64::from(!replies.is_empty());
    tally.answers += replies.len() as u64;
    verdicts.iter().for_each(|&verdict| *tally.counts.entry(verdict).or_default() += 1);
    stage.tell(|| {
        let describe = |reply: &Reply| {
            let what = match (&reply.outcome, reply.outcome.fix().and_then(Label::of)) {
                (Outcome::Located(fix), Some(label)) => {
                    format!("the {} fix of {} from {:.1}", fix.source.word(), label.call, label.at as f64 / 1000.0)
                }
                (Outcome::Failed(failure), _) => failure.to_string(),
                (other, _) => other.word().to_owned(),
            };
            let is_wrong = verdicts.contains(&Verdict::WrongCaller);
            let name =
                reply.call.filter(|_| is_wrong).map(|call| format!(" for {}", call.identity)).unwrap_or_default();
            format!("{} sends {what}{name} after {} ms", ["a", "b"][reply.site], reply.at - reply.asked)
        };
        let mark = |verdict: &Verdict| format!("{}{verdict}", if verdict.is_violation() { "VIOLATION: " } else { "" });
        let parts: Vec<String> = replies.iter().map(describe).chain(verdicts.iter().map(mark)).collect();
        format!("{call} {}", parts.join("; "))
    });
}
