//! Making room. At any limit, calls that are over go first, no handset's facts push out another's, and a live call keeps
//! the facts that it stands on.

use std::cmp::Reverse;
use std::sync::Arc;

use super::index::Key;
use super::roster::Worth;
use super::rules::Callers;
use super::settings::{Phase, Policy};
use super::table::Table;
use crate::model::{Call, Event, Fact, Time, Token};

const CALLS_PER_HANDSET: usize = 10;
const BEARERS_PER_CALL: usize = 8;
/// For each handset's reports, and again for the facts in a dossier that belong to no call.
const LOOSE_FACTS: usize = 16;

pub(super) struct Limits<'a> {
    pub(super) table: &'a mut Table,
    pub(super) rules: &'a Policy,
    pub(super) now: Time,
}

impl Limits<'_> {
    /// Keeps within `calls.max`.
    pub(super) fn trim_table(&mut self) {
        while self.table.roster.len() > self.rules.settings.max
            && let Some(anchor) = self.table.roster.pop_least()
        {
            let index = &self.table.index;
            let dossier = index.dossier(index.get(Key::Anchor(anchor))).0;
            let mut calls = dossier.callers(self.rules).calls;
            if let Some(place) = calls.iter().position(|call| call.has_leg(anchor)) {
                let call = calls.remove(place);
                self.drop_call(&call, &Vec::from_iter(&calls));
            }
            dossier.facts().iter().for_each(|fact| self.table.schedule(fact.id, self.now));
        }
        self.table.trim_strays();
    }

    /// Keeps one dossier small, whatever its handsets send.
    pub(super) fn trim_dossier(&mut self, callers: &Callers, facts: &[Arc<Fact>]) {
        if facts.len() > CALLS_PER_HANDSET.min(BEARERS_PER_CALL) {
            self.trim_calls(&callers.calls);
            callers.calls.iter().for_each(|call| self.trim_bearers(call));
            self.trim_loose(callers, facts);
        }
    }

    fn trim_calls(&mut self, calls: &[Call]) {
        let (mut ranked, mut kept) = (Vec::from_iter(calls), Vec::<&Call>::new());
        ranked.sort_by_key(|call| Reverse((Worth::of(call, self.now, self.rules), call.ends())));
        for call in ranked {
            let is_its_own =
                |other: &&&Call| !self.rules.numbering.is_different(&other.caller.handset(), &call.caller.handset());
            match kept.iter().filter(is_its_own).count() {
                CALLS_PER_HANDSET.. if Worth::of(call, self.now, self.rules) < Worth::Up => self.drop_call(call, &kept),
                _ => kept.push(call),
            }
        }
    }

    /// Forgets a call, but for a bearer that carries one of the `kept` calls too. Its key stays out of use until it has
    /// rested from the release, or else from when the call would have expired.
    fn drop_call(&mut self, call: &Call, kept: &[&Call]) {
        let is_needed =
            |anchor: &Token| kept.iter().any(|other| other.has_leg(*anchor) || other.bearers.contains(anchor));
        let own = call.handles.iter().map(|handle| handle.id).filter(|anchor| !is_needed(anchor));
        let facts = Vec::from_iter(own.flat_map(|anchor| self.table.index.get(Key::Anchor(anchor))).cloned());
        let (is_over, has_key) =
            (call.released.is_some(), facts.iter().any(|fact| matches!(fact.event, Event::Keyed { .. })));
        let is_live = self.rules.settings.phase(call, self.now) == Phase::Live;
        self.table.dropped += u64::from(is_live && !facts.is_empty());
        for fact in facts {
            match fact.event {
                Event::Keyed { .. } => {}
                Event::Deleted { .. } if has_key && is_over => {}
                Event::Used { .. } if has_key && !is_over => {}
                _ => {
                    self.table.index.pass_key_on(&fact);
                    self.table.forget(fact.id, self.now);
                }
            }
        }
    }

    fn trim_bearers(&mut self, call: &Call) {
        for &bearer in
            call.bearers.iter().rev().skip(BEARERS_PER_CALL).filter(|&&bearer| bearer != call.caller.anchor())
        {
            let told = self
                .table
                .index
                .get(Key::Anchor(bearer))
                .iter()
                .filter(|fact| matches!(fact.event, Event::Told { .. }));
            for id in Vec::from_iter(told.map(|fact| fact.id)) {
                self.table.forget(id, self.now);
            }
        }
    }

    fn trim_loose(&mut self, Callers { calls, stand_ins }: &Callers, facts: &[Arc<Fact>]) {
        let callers = Vec::from_iter(calls.iter().map(|call| &call.caller).chain(stand_ins));
        // A count for each caller, and a last one for what is nobody's.
        let mut counts = vec![0; callers.len() + 1];
        for fact in facts.iter().rev() {
            let whose = match &fact.event {
                Event::Reported { identity, .. } => {
                    callers.iter().rposition(|caller| caller.goes_by(identity, &self.rules.numbering))
                }
                Event::Told { handle: anchor, .. } | Event::Located { anchor, .. }
                    if !callers.iter().any(|caller| caller.anchors.contains(anchor)) =>
                {
                    None
                }
                _ => continue,
            };
            let count = &mut counts[whose.unwrap_or(callers.len())];
            *count += 1;
            if *count > LOOSE_FACTS {
                self.table.forget(fact.id, self.now);
            }
        }
    }
}
