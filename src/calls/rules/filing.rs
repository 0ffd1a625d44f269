//! What each call holds: its names, keys, cells and fixes.

use std::sync::Arc;
use std::time::Duration;

use super::SAME_MOMENT;
use super::handset_clock::{better_by_call_time, set_right};
use super::handsets::{Handsets, prefer};
use super::joins::Joined;
use super::legs::{Leg, last_use};
use crate::calls::settings::Policy;
use crate::model::{Account, AmfNames, Call, Caller, Event, Fact, Fix, Handle, Identity, Place, Step, Time, Token};

/// The latest may fail the checks, and an early one can show that a floor was left. At one in ten seconds, they last 80 s.
const FIXES_PER_SOURCE: usize = 8;
/// How long a call is taken to have lasted when the first that is heard of it is a rebid.
const UNKNOWN_START: Duration = Duration::from_secs(30 * 60);

/// What a dossier's facts come to.
#[derive(Debug, Default, PartialEq)]
pub struct Callers {
    /// Oldest first.
    pub calls: Vec<Call>,
    /// Callers known from queries, for use when the network has not reported the call.
    pub stand_ins: Vec<Caller>,
}

/// How well a call fits the moment at which a fact came, from the worst to the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timing {
    Redialled,
    Lingering,
    AboutToBegin,
    Live,
}

struct Filing<'a> {
    calls: Vec<Call>,
    /// Each with the time of its first query.
    stand_ins: Vec<(Caller, Time)>,
    rules: &'a Policy,
}

pub(super) fn file(
    facts: &[Arc<Fact>],
    legs: &[Leg<'_>],
    joined: &[Joined<'_>],
    handsets: &Handsets<'_>,
    rules: &Policy,
) -> Callers {
    let mut filing = Filing {
        calls: joined.iter().map(|call| outline(call, handsets, rules)).collect(),
        stand_ins: Vec::new(),
        rules,
    };
    for fact in facts {
        if let Event::Asked { identity, esrd, initial, .. } = fact.event {
            let (origin, active) = (Place::of_esrd(esrd), last_use(facts, fact.id).max(fact.at));
            let (names, began) =
                (vec![handsets.complete(identity, &origin)], if initial { fact.at } else { fact.at - UNKNOWN_START });
            filing.note_query(fact, Caller { identity, names, origin, began, active, ..Caller::default() }, legs);
        }
    }
    for fact in facts {
        match &fact.event {
            Event::Told { .. } => {
                let is_about =
                    |call: &Joined<'_>| call.all_legs().any(|leg| leg.said.iter().any(|said| said.id == fact.id));
                let calls = Vec::from_iter((0..joined.len()).filter(|&call| is_about(&joined[call])));
                if let Some(call) = filing.owner(calls, fact.at) {
                    take_in(&mut filing.calls[call].caller, fact, true);
                }
            }
            Event::Located { anchor, account } => filing.file_answer(fact, *anchor, &account.identity),
            Event::Reported { identity, bare, .. } => {
                filing.file_report(fact, &handsets.complete(handsets.sender(*identity, *bare), &Place::default()));
            }
            _ => filing.calls.iter_mut().for_each(|call| note_deed(call, fact)),
        }
    }
    filing.finish()
}

/// A call as its legs alone describe it.
fn outline(joined: &Joined<'_>, handsets: &Handsets<'_>, rules: &Policy) -> Call {
    let said = || joined.own_legs().flat_map(|leg| &leg.said).filter_map(|fact| fact.account());
    let by_cell = said().map(|said| &said.place).find(|place| place.cell.is_some()).cloned().unwrap_or_default();
    let (esrd, psap) = (said().find_map(|said| said.place.esrd), said().find_map(|said| said.place.psap.clone()));
    let (handset, mut handles) =
        (joined.handset(), Vec::from_iter(joined.own_legs().flat_map(|leg| &leg.handles).cloned()));
    let mut caller = Caller {
        anchors: handles.iter().map(|handle| handle.id).collect(),
        identity: joined.all_legs().fold(Identity::default(), |identity, leg| identity.joined(leg.named)),
        names: joined.all_legs().map(|leg| leg.handset.joined(handset)).collect(),
        spelling: said().find_map(Account::spelling),
        amf_names: joined.all_legs().find_map(amf_names),
        origin: Place { esrd, psap, ..by_cell },
        began: joined.began(),
        active: joined.own_legs().map(|leg| leg.expires - rules.settings.expiry).min().unwrap_or_default(),
        ..Caller::default()
    };
    caller.shares_number = handsets.is_shared(&caller.identity);
    caller.anchors.dedup();
    caller.names.dedup();
    caller.add_serving(joined.bearers.iter().rev().chain(&joined.legs).flat_map(|leg| &leg.serving));
    handles.sort_by(|a, b| (a.at, &a.node).cmp(&(b.at, &b.node)));
    Call {
        caller,
        handles,
        reporters: joined.own_legs().map(|leg| (leg.first.reporter, leg.began)).collect(),
        min: said().find_map(|said| said.min),
        first_sector: joined.own_legs().flat_map(|leg| &leg.said).find_map(|fact| match &fact.event {
            Event::Told { step: Step::Origination, account, .. } => account.place.sector(),
            _ => None,
        }),
        bearers: joined.bearers.iter().flat_map(|bearer| &bearer.handles).map(|handle| handle.id).collect(),
        bearers_end: joined.bearers.iter().map(|bearer| bearer.end()).max().unwrap_or_default(),
        expires: joined.expires(),
        redialled: joined.redialled,
        released: joined.released,
        sip_leg: joined.legs.iter().find_map(|leg| leg.as_sip_leg()).map(Box::new),
        ..Call::default()
    }
}

fn amf_names(leg: &Leg<'_>) -> Option<Box<AmfNames>> {
    leg.said.iter().rev().find_map(|fact| fact.account()?.amf_names.clone())
}

/// Notes a key that a node issued, a route that it gave or a report that it pushed, if that was for this call.
fn note_deed(call: &mut Call, fact: &Fact) {
    match &fact.event {
        Event::Keyed { handle, esrk } => {
            if let Some(known) = call.handles.iter_mut().find(|known| known.id == *handle)
                && known.esrk.get_or_insert(*esrk) != esrk
            {
                let second = Handle { esrk: Some(*esrk), ..known.clone() };
                call.handles.push(second);
            }
        }
        Event::Routed { handle, route } if call.has_leg(*handle) => call.routes.push((*handle, (**route).clone())),
        Event::Pushed { anchor, push } if call.caller.anchors.contains(anchor) && call.caller.began <= fact.at => {
            call.pushes.push(*push)
        }
        _ => {}
    }
}

impl Filing<'_> {
    /// Queries about one caller in one sector share a stand-in for the call, and so their fixes and positionings.
    fn note_query(&mut self, fact: &Fact, asked: Caller, legs: &[Leg<'_>]) {
        let (numbering, handset, active, esrd) =
            (&self.rules.numbering, asked.handset(), asked.active, asked.origin.esrd);
        let is_this =
            |caller: &Caller| caller.goes_by(&handset, numbering) && !caller.origin.differs_from(&asked.origin);
        // The ALI can be quicker than the network's own report of the call.
        for call in self.calls.iter_mut().filter(|call| is_this(&call.caller)) {
            let until = call.redialled.unwrap_or(call.ends()).min(call.ends());
            call.caller
                .anchors
                .extend((fact.at < until && call.caller.began <= active + SAME_MOMENT).then_some(fact.id));
        }
        let place = self.stand_ins.iter().position(|(known, _)| is_this(known)).unwrap_or(self.stand_ins.len());
        self.stand_ins.extend((place == self.stand_ins.len()).then_some((asked, fact.at)));
        let (caller, _) = &mut self.stand_ins[place];
        caller.anchors.insert(0, fact.id);
        (caller.origin.esrd, caller.active) = (caller.origin.esrd.or(esrd), caller.active.max(active));
        let mut open = legs
            .iter()
            .filter(|leg| leg.is_bearer() && active < leg.end() && numbering.is_same(&leg.handset, &handset));
        if let (Some(bearer), None) = (open.next(), open.next()) {
            (caller.identity, caller.serving) = (caller.identity.joined(bearer.named), bearer.serving.clone());
            caller.amf_names = amf_names(bearer);
        }
    }

    /// A backend's answer belongs to the call that asked, if that call still has the identity that was asked about. The
    /// fix is unproven if it was asked for by a substitute or shared number alone, as it may be another device's.
    fn file_answer(&mut self, fact: &Fact, anchor: Token, asked: &Identity) {
        let numbering = &self.rules.numbering;
        let is_proven = !numbering.is_nameless(asked);
        for (stand_in, _) in self.stand_ins.iter_mut().filter(|(each, _)| each.anchors.contains(&anchor)) {
            take_in(stand_in, fact, is_proven);
        }
        let has_asked = |call: &Call| {
            let is_its_name = !is_proven || call.caller.identity == *asked || call.caller.goes_by(asked, numbering);
            is_its_name && (call.caller.anchors.contains(&anchor) || call.bearers.contains(&anchor))
        };
        if let Some(call) = self.owner(self.those(has_asked), fact.at) {
            let caller = &mut self.calls[call].caller;
            take_in(caller, fact, is_proven && (asked.imsi.is_some() || !caller.shares_number));
        }
    }

    fn file_report(&mut self, fact: &Fact, handset: &Identity) {
        let numbering = &self.rules.numbering;
        let named = self.those(|call| call.caller.goes_by(handset, numbering));
        let mut current = Vec::from_iter(named.iter().copied().filter(|&call| self.timing(call, fact.at).is_some()));
        let fits_no_call = current.is_empty();
        // Where one number has two SIMs, only the IMEI can say which of them reports.
        if !self.are_one_handset(&current) {
            prefer(&mut current, |&call| {
                handset.imei.is_some() && self.calls[call].caller.identity.imei == handset.imei
            });
        }
        if let Some((likely, fix)) = self.owner(current, fact.at).zip(fact.fix()) {
            let earlier = named.into_iter().filter(|&call| call < likely).map(|call| (call, &self.calls[call].caller));
            let owner = better_by_call_time(&fix, &self.calls[likely].caller, earlier).unwrap_or(likely);
            take_in(&mut self.calls[owner].caller, fact, true);
        }
        for (stand_in, asked) in &mut self.stand_ins {
            // A report that fits a known call may yet be from the call that nobody has reported.
            if stand_in.goes_by(handset, numbering) && (fits_no_call || *asked <= fact.at + SAME_MOMENT) {
                take_in(stand_in, fact, fits_no_call);
            }
        }
    }

    fn those(&self, holds: impl Fn(&Call) -> bool) -> Vec<usize> {
        (0..self.calls.len()).filter(|&call| holds(&self.calls[call])).collect()
    }

    /// Of `calls`, the one that best fits a fact from this time. `None` if calls of two handsets fit equally well.
    fn owner(&self, mut calls: Vec<usize>, at: Time) -> Option<usize> {
        let best = calls.iter().filter_map(|&call| self.timing(call, at)).max()?;
        calls.retain(|&call| self.timing(call, at) == Some(best));
        let owner = if best == Timing::AboutToBegin { calls.first() } else { calls.last() };
        owner.copied().filter(|_| self.are_one_handset(&calls))
    }

    fn timing(&self, call: usize, at: Time) -> Option<Timing> {
        let call = &self.calls[call];
        match () {
            () if at + SAME_MOMENT < call.caller.began || self.rules.settings.found_until(call) <= at => None,
            () if at < call.caller.began => Some(Timing::AboutToBegin),
            () if call.ends() <= at => Some(Timing::Lingering),
            () if call.redialled.is_some_and(|redialled| redialled <= at) => Some(Timing::Redialled),
            () => Some(Timing::Live),
        }
    }

    fn are_one_handset(&self, calls: &[usize]) -> bool {
        self.rules.numbering.are_one_handset(calls.iter().map(|&call| self.calls[call].caller.handset()))
    }

    fn finish(self) -> Callers {
        let (mut calls, mut stand_ins) =
            (self.calls, Vec::from_iter(self.stand_ins.into_iter().map(|(caller, _)| caller)));
        calls.iter_mut().for_each(|call| set_right(&mut call.caller.fixes, Some(call.caller.began)));
        // A call that was redialled but never released may still be up, so it learns from the handset's later calls.
        for place in 0..calls.len() {
            let ([.., call], later) = calls.split_at_mut(place + 1) else { continue };
            let (is_in_doubt, handset) = (call.is_in_doubt(), call.caller.handset());
            for next in later
                .iter()
                .filter(|next| is_in_doubt && self.rules.numbering.is_same(&next.caller.handset(), &handset))
            {
                call.caller.learn_from(&next.caller);
            }
        }
        for caller in &mut stand_ins {
            set_right(&mut caller.fixes, None);
            set_right(&mut caller.unproven, None);
        }
        for caller in calls.iter_mut().map(|call| &mut call.caller).chain(&mut stand_ins) {
            keep_latest(&mut caller.fixes);
            keep_latest(&mut caller.unproven);
        }
        Callers { calls, stand_ins }
    }
}

fn take_in(caller: &mut Caller, fact: &Fact, is_proven: bool) {
    if let Some(account) = fact.account().filter(|_| is_proven) {
        caller.address = account.address.clone().or(caller.address.take());
        caller.cells.extend(account.place.cell.is_some().then(|| (account.place.clone(), fact.at)));
        if let Some(node) =
            account.serving.as_ref().filter(|node| caller.serving.iter().all(|known| known.differs_from(node)))
        {
            let is_answer = matches!(fact.event, Event::Located { .. });
            caller.serving.insert(if is_answer { 0 } else { caller.serving.len() }, node.clone());
        }
    }
    let Some(fix) = fact.fix() else { return };
    let (fixes, stated) = (if is_proven { &mut caller.fixes } else { &mut caller.unproven }, fix.clone().unshifted());
    if !fixes.iter().any(|held| held.circle == fix.circle && held.clone().unshifted().repeats(&stated)) {
        fixes.push(fix);
    }
}

/// Puts fixes in order, and keeps the latest few from each source.
fn keep_latest(fixes: &mut Vec<Fix>) {
    fixes.sort_by_key(Fix::sequence);
    for place in (0..fixes.len()).rev() {
        if fixes[place..].iter().filter(|fix| fix.source == fixes[place].source).count() > FIXES_PER_SOURCE {
            fixes.remove(place);
        }
    }
}
