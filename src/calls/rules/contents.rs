//! What each call holds: its names, keys, cells and fixes.

use std::sync::Arc;
use std::time::Duration;

use super::filing::{Filing, take_in};
use super::handset_clock::set_right;
use super::handsets::{Crowd, Handsets, only, reporter};
use super::joined::Joined;
use super::legs::{Leg, SAME_MOMENT, last_use};
use crate::calls::settings::Settings;
use crate::model::{AmfNames, Call, Event, Fact, Fix, Handle, Identity, Likeness, Order, Place, Rival, Time};

/// More than one, as the latest may fail the checks.
const FIXES_PER_SOURCE: usize = 4;
/// How long a call is taken to have lasted when the first that is heard of it is a rebid.
const UNKNOWN_START: Duration = Duration::from_secs(30 * 60);

pub(super) fn fill<'a>(
    facts: &'a [Arc<Fact>],
    legs: &[Leg<'_>],
    joined: &[Joined<'_>],
    handsets: &Handsets<'a>,
    settings: &Settings,
) -> Vec<Call> {
    let calls = joined.iter().map(outline).collect();
    let mut filing = Filing { calls, stand_ins: Vec::new(), facts, handsets, settings };
    facts.iter().for_each(|fact| filing.note_query(fact, legs));
    let carried_by = |holds: &dyn Fn(&Leg<'_>) -> bool| -> Vec<usize> {
        let has = |call: &Joined<'_>| call.legs.iter().chain(&call.bearers).any(|leg| holds(leg));
        (0..joined.len()).filter(|&call| has(&joined[call])).collect()
    };
    for fact in facts {
        match &fact.event {
            Event::Told { .. } => {
                let calls = carried_by(&|leg| leg.said.iter().any(|said| said.id == fact.id));
                let owner = only(calls.iter().copied()).or_else(|| filing.owner(&calls, fact.at));
                owner.filter(|&call| fact.at + SAME_MOMENT >= filing.calls[call].began).into_iter().for_each(|call| {
                    take_in(&mut filing.calls[call], fact, true);
                });
            }
            Event::Located { anchor, account } => {
                let calls = carried_by(&|leg| leg.has_handle(*anchor));
                filing.file_answer(fact, calls, &account.identity);
            }
            Event::Reported { identity, bare, .. } => {
                filing.file_report(fact, handsets.complete(reporter(facts, *identity, *bare)))
            }
            Event::Keyed { handle, esrk } => {
                for call in &mut filing.calls {
                    let Some(known) = call.handles.iter().position(|known| known.id == *handle) else { continue };
                    if call.handles[known].esrk.get_or_insert(*esrk) != esrk {
                        call.handles.push(Handle { esrk: Some(*esrk), ..call.handles[known].clone() });
                    }
                }
            }
            Event::Routed { handle, route } => {
                let calls = filing.calls.iter_mut().filter(|call| call.anchors.contains(handle));
                calls.for_each(|call| call.routes.push((*handle, (**route).clone())));
            }
            Event::Pushed { anchor, push } => {
                let calls = filing.calls.iter_mut().filter(|call| call.began <= fact.at);
                calls.filter(|call| call.anchors.contains(anchor)).for_each(|call| call.pushes.push(*push));
            }
            Event::Deleted { .. } | Event::Asked { .. } | Event::Used { .. } => {}
        }
    }
    filing.calls.extend(filing.stand_ins.into_iter().map(|(stand_in, _)| stand_in));
    for call in &mut filing.calls {
        let began = call.is_announced().then_some(call.began);
        [&mut call.fixes, &mut call.unproven].into_iter().for_each(|fixes| put_in_order(fixes, began));
    }
    filing.calls
}

/// A call as its legs alone describe it.
fn outline(joined: &Joined<'_>) -> Call {
    let all = || joined.legs.iter().chain(joined.bearers.iter().rev());
    let said = || joined.own_legs().flat_map(|leg| &leg.said).filter_map(|fact| fact.account());
    let ends = joined.released.unwrap_or(joined.expires);
    let mut call = Call {
        identity: all().fold(Identity::default(), |identity, leg| identity.joined(leg.named)),
        names: all().map(|leg| leg.handset.joined(joined.handset)).collect(),
        spelling: said().find(|said| said.bare).and_then(|said| Some(said.identity.number?.last(10))),
        amf_names: joined.bearers.iter().rev().find_map(|bearer| amf_names(bearer)),
        min: said().find_map(|said| said.min),
        origin: Place {
            esrd: said().find_map(|said| said.place.esrd),
            cell: said().find_map(|said| said.place.cell.clone()),
            cell_esrd: said().find(|said| said.place.cell.is_some()).and_then(|said| said.place.cell_esrd),
            psap: said().find_map(|said| said.place.psap.clone()),
            is_last_seen: said().find(|said| said.place.cell.is_some()).is_some_and(|said| said.place.is_last_seen),
        },
        first_sector: joined.own_legs().find_map(|leg| leg.first_sector()),
        began: joined.began,
        renewed: joined.legs.iter().map(|leg| leg.renewed).max().unwrap_or_default(),
        overtaken: joined.legs.iter().find_map(|leg| leg.overtaken),
        active: joined.own_legs().map(|leg| leg.active).min().unwrap_or_default(),
        ends,
        released: joined.released,
        keys_rest_from: joined.surely_over.unwrap_or(joined.expires).min(joined.expires),
        may_go_on: joined.legs.iter().any(|leg| leg.was_perhaps_repeated()),
        bearers_end: joined.bearers.iter().map(|bearer| bearer.end()).max().unwrap_or_default(),
        ..Call::default()
    };
    for leg in joined.own_legs() {
        call.anchors.extend(leg.handles.iter().map(|handle| handle.id));
        call.handles.extend(leg.handles.iter().cloned());
        call.reporters.push((leg.first.reporter, leg.began));
    }
    let carried_by = joined.bearers.iter().flat_map(|bearer| &bearer.handles).map(|handle| handle.id);
    call.kept_bearers = carried_by.filter(|id| !call.anchors.contains(id)).collect();
    call.anchors.dedup();
    call.names.dedup();
    call.handles.order_by(|a, b| (a.at, &a.node).cmp(&(b.at, &b.node)));
    for node in joined.bearers.iter().rev().chain(&joined.legs).flat_map(|leg| &leg.serving) {
        if !call.serving.iter().any(|known| known.is(node)) {
            call.serving.push(node.clone());
        }
    }
    call
}

fn amf_names(bearer: &Leg<'_>) -> Option<Box<AmfNames>> {
    bearer.said.iter().rev().find_map(|fact| fact.account()?.amf_names.clone())
}

impl Filing<'_, '_> {
    /// Queries about one caller in one sector share a stand-in for the call, and so their fixes and positionings.
    fn note_query(&mut self, fact: &Fact, legs: &[Leg<'_>]) {
        let &Event::Asked { identity, esrd, initial, .. } = &fact.event else { return };
        let (handsets, origin) = (self.handsets, Place::of_esrd(esrd));
        let (handset, active) = (handsets.complete(identity), last_use(self.facts, fact.id).max(fact.at));
        let began = if initial { fact.at } else { fact.at - UNKNOWN_START };
        let is_this = |call: &Call| call.names.iter().any(|name| handsets.is_same(name, &handset));
        // The ALI can be quicker than the network's own report of the call.
        for call in self.calls.iter_mut().filter(|call| is_this(call) && !call.origin.differs_from(&origin)) {
            call.anchors.extend((fact.at < call.ends && call.began <= active + SAME_MOMENT).then_some(fact.id));
        }
        let known = self.stand_ins.iter().position(|(known, _)| is_this(known) && !known.origin.differs_from(&origin));
        let place = known.unwrap_or_else(|| {
            self.stand_ins.push((Call { identity, names: vec![handset], began, ..Call::default() }, fact.at));
            self.stand_ins.len() - 1
        });
        let (call, _) = &mut self.stand_ins[place];
        call.anchors.insert(0, fact.id);
        (call.origin.esrd, call.active) = (call.origin.esrd.or(esrd), call.active.max(active));
        call.ends = call.active + self.settings.expiry;
        let lends = |leg: &&Leg<'_>| leg.is_bearer() && active < leg.end() && handsets.is_same(&leg.handset, &handset);
        if let Some(bearer) = only(legs.iter().filter(lends)) {
            (call.identity, call.serving) = (call.identity.joined(bearer.named), bearer.serving.clone());
            call.amf_names = amf_names(bearer);
        }
    }

    /// A backend's answer belongs to the call that asked, as long as that call still goes by the name that was asked.
    fn file_answer(&mut self, fact: &Fact, mut calls: Vec<usize>, asked: &Identity) {
        let Event::Located { anchor, .. } = &fact.event else { return };
        let (handsets, at) = (self.handsets, fact.at);
        // Asked by a shared number alone, the backend may have answered about any of those who share it.
        let nameless = handsets.numbering.is_nameless(asked);
        let mut sharers = if nameless { self.alike(asked, Likeness::Alias, at) } else { Vec::new() };
        sharers.retain(|&call| at < self.calls[call].ends + SAME_MOMENT);
        for (stand_in, _) in self.stand_ins.iter_mut().filter(|(each, _)| each.anchors.contains(anchor)) {
            let contested = |each: &Arc<Fact>| matches!(each.event, Event::Asked { contested: true, .. });
            take_in(stand_in, fact, !(nameless && self.facts.iter().any(contested)));
            let took_over = |call: &Call| call.anchors.contains(anchor) && call.began <= at + SAME_MOMENT;
            calls.extend((0..self.calls.len()).filter(|&call| took_over(&self.calls[call])));
        }
        let Some(owner) = only(calls.iter().copied()).or_else(|| self.owner(&calls, at)) else { return };
        let call = &self.calls[owner];
        let rivals = sharers.iter().filter(|&&other| other != owner).map(|&other| &self.calls[other]);
        let proven = !nameless || (rivals.clone().next().is_none() && handsets.crowd == Crowd::None);
        let is_its_name = nameless || call.names.iter().any(|name| handsets.is_same(name, asked));
        if is_its_name && rivals.clone().all(|rival| rival.origin.differs_from(&call.origin)) {
            let places = rivals.map(|rival| rival.cells.last().map_or(&rival.origin, |(place, _)| place));
            let circle = fact.fix().map(|fix| fix.circle);
            let contest = |place: &Place| Some((circle?, Rival::Neighbour(place.clone())));
            let contests: Vec<_> = places.filter_map(contest).collect();
            self.calls[owner].rivals.extend(contests);
            take_in(&mut self.calls[owner], fact, proven);
        }
    }
}

/// Dates the handset's fixes, and keeps the latest few from each source.
fn put_in_order(fixes: &mut Vec<Fix>, began: Option<Time>) {
    set_right(fixes, began);
    fixes.order_by_key(Fix::sequence);
    for place in (0..fixes.len()).rev() {
        if fixes[place..].iter().filter(|fix| fix.source == fixes[place].source).count() > FIXES_PER_SOURCE {
            fixes.remove(place);
        }
    }
}
