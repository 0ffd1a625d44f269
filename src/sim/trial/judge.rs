//! Holds each answer against the truth, and against what the nodes had been told.

use super::backends::SLOWEST;
use super::fault::{Condition, Fault};
use super::history::{Heard, History, LINGER, SAME_MOMENT};
use super::stage::{Label, Stage};
use super::verdict::Verdict;
use super::world::{CallId, Millis, Weather, World};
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

impl Way {
    /// Who reported the leg that has the key or the URI. `None` for a bid by number.
    fn giver(self) -> Option<Reporter> {
        match self {
            Self::Key | Self::Uri => Some(Reporter::Feed),
            Self::UpstreamKey => Some(Reporter::Upstream),
            Self::BothByNumber | Self::Number | Self::NumberAlone => None,
        }
    }
}

impl History {
    /// An answer about the `other` caller is excused only if the node that gave it knew of no second one.
    fn excuse(&self, world: &World, bid: &Bid, reply: &Reply, other: CallId) -> Option<Verdict> {
        let by_number = |call| self.knew(world, call, reply.site, reply.asked);
        let by_key = |call| bid.way.giver().map(|giver| self.knew_from(giver, call, reply.site, reply.asked));
        let knew_own = by_key(bid.call).unwrap_or_else(|| by_number(bid.call));
        if world.call(bid.call).ten_digits() == world.call(other).ten_digits() {
            return (!(knew_own && by_number(other))).then_some(Verdict::TwinUnreported);
        }
        match bid.way {
            _ if knew_own && by_key(other)? => None,
            Way::Key => Some(Verdict::KeyUnrecorded),
            Way::UpstreamKey => Some(Verdict::KeyPassedOn),
            _ => None,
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
        let other = label.filter(|label| label.call.0 != own).map(|label| label.call).or_else(|| {
            let named = named?;
            let goes_by = |sim: &crate::model::Identity| {
                named.number.is_none_or(|number| sim.number.map(|own| own.last(10)) == Some(number.last(10)))
                    && named.imsi.is_none_or(|_| sim.imsi == named.imsi)
            };
            let handset = world.handsets.iter().position(|handset| handset.sims.iter().any(goes_by));
            // The core tells of a call up to a second before it begins.
            Some(world.latest_call(handset.unwrap_or(own), reply.at + 1000))
        });
        if let Some(other) = other {
            return self.excuse(world, bid, reply, other).filter(|_| other.0 != own).unwrap_or(Verdict::WrongCaller);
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

    /// Whether a live call's key or URI got "disconnected" or no position, outside a storm, from a node that had it.
    fn key_failed(&self, world: &World, bid: &Bid, reply: &Reply) -> bool {
        world.carrier.weather != Weather::Storm
            && reply.at < world.call(bid.call).ended
            && reply.outcome.fix().is_none()
            && bid.way.giver().is_some_and(|giver| self.knew_from(giver, bid.call, reply.site, reply.asked))
    }

    /// Whether a node may still take the `other` call for current, between the bid and its `end`.
    fn is_in_the_way(&self, world: &World, bid: &Bid, other: CallId, end: Millis) -> bool {
        let theirs = world.call(other);
        let lingers = if bid.way.giver().is_some() { SAME_MOMENT } else { LINGER };
        // A call whose release was lost stays up until it expires.
        let may_be_open = world.carrier.weather == Weather::OneMishap
            || self.was_left_open(world, other)
            || self.was_cut(theirs.began, theirs.ended)
            || self.legs_told(world, other)
                > usize::from(world.carrier.feed) + usize::from(world.carrier.upstream_reports);
        theirs.began <= end + 1000 && (may_be_open || bid.asked <= theirs.ended + lingers + 2000)
    }

    /// Whether the five rules give this bid only the sector, as its number may be another caller's too.
    fn is_in_doubt(&self, world: &World, bid: &Bid, site: usize, end: Millis) -> bool {
        let (carrier, call) = (&world.carrier, world.call(bid.call));
        let others = || world.calls().filter(|&other| other != bid.call && self.is_in_the_way(world, bid, other, end));
        if call.sim.imsi.is_some() {
            let is_tie = |other: CallId| match other.0 == bid.call.0 {
                // A handset's report can lend one slot's number to a call that was made with the other.
                true => world.call(other).sim != call.sim && !carrier.core_gives_number,
                false => world.call(other).ten_digits() == call.ten_digits(),
            };
            return others().any(is_tie);
        }
        let by_feed = carrier.feed_gives_imei && self.knew_from(Reporter::Feed, bid.call, site, bid.asked);
        if by_feed && bid.way.giver() == Some(Reporter::Feed) {
            return false;
        }
        if bid.way == Way::NumberAlone {
            return true;
        }
        let is_made_from_imei = call.sim.number.map(|number| number.last(7)) == call.sim.imei.map(|imei| imei.last(7));
        let mut reports = self.mmes.get(&bid.call).into_iter().flatten();
        if is_made_from_imei
            && reports.any(|(mme, heard)| *mme == call.sector && self.had_reached(heard, site, bid.asked))
        {
            return false;
        }
        // The number is only a label. It joins no legs, so each leg that has it and no IMEI is a caller of its own.
        let one_handset = by_feed && !carrier.upstream_reports;
        let has_label = |other: CallId| {
            let theirs = world.call(other);
            (theirs.sim.number, theirs.sector) == (call.sim.number, call.sector)
                && !(one_handset && other.0 == bid.call.0)
        };
        others().any(has_label)
            || (!one_handset && (self.legs_told(world, bid.call) > 1 || call.sector_at(end) != call.sector))
    }

    /// Whether the messages so far, at the node that answered, named the caller to a backend that either node can reach.
    fn fix_was_possible(&self, world: &World, bid: &Bid, replies: &[Reply]) -> bool {
        let (carrier, call) = (&world.carrier, world.call(bid.call));
        // A node that crashed was still at work after its mate's answer.
        let unanswered = if bid.way == Way::BothByNumber && replies.len() < 2 { bid.asked + 30_000 } else { 0 };
        let (end, site) =
            (replies.last().map_or(bid.asked, |reply| reply.at), replies.first().map_or(0, |reply| reply.site));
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
        let knows_mme = carrier.hung_mme != Some(sector)
            && reports.any(|(mme, heard)| *mme == sector && self.had_reached(heard, site, bid.asked));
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
            && is_found
            && !self.is_in_doubt(world, bid, site, end)
            && (carrier.upstream_backend || by_core)
            && !beyond_help
            && !is_too_slow
    }
}

/// Judges every answer by the rules, and counts the query by the answer that the ALI acts on: the first position.
pub(super) fn emergency(stage: &Stage, bid: &Bid, replies: &[Reply]) {
    let (world, history) = (&stage.world, stage.history.lock());
    let mut verdicts: Vec<Verdict> = replies.iter().map(|reply| history.of_reply(world, bid, reply)).collect();
    let acted_on = replies.iter().position(|reply| reply.outcome.fix().is_some()).unwrap_or(0);
    let mut verdict = verdicts.get(acted_on).copied().unwrap_or(Verdict::NoFix);
    if replies.iter().any(|reply| history.key_failed(world, bid, reply)) {
        verdict = Verdict::KeyFailed;
    } else if verdict == Verdict::NoFix && history.fix_was_possible(world, bid, replies) {
        let taken_for_over = replies.iter().all(|reply| reply.call.is_none_or(|call| call.released));
        let may_be_misled = world.carrier.weather == Weather::OneMishap
            || history.was_cut(world.call(bid.call).began, bid.asked)
            || history.was_just_released(bid.call, bid.asked);
        let misled =
            bid.way.giver().is_none() && may_be_misled && history.was_falsely_released(world, bid.call, bid.asked);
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
        let first = history.heard.get(&other).and_then(|heard| heard.iter().find(|heard| heard.leg.is_some()));
        let is_lost = |heard: &Heard| {
            history.was_wiped(heard, stage.now()) || history.lost_key_of(other, heard.site, stage.now())
        };
        let verdict = if first.is_some_and(is_lost) { Verdict::KeyUnrecorded } else { Verdict::KeyWithTwoCallers };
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
