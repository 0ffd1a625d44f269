//! Calls as the first release stored and shared them: whole records, by the wall clock. They are read from its
//! journal and its rows, and exchanged with a mate that has not been upgraded yet.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::index::Key;
use super::service::Calls;
use super::table::{Dating, Table};
use crate::model::{
    Account, Call, CellId, Digits, Event, Fact, Fix, Handle, Identity, Name, Place, Reporter, ServingNode, Source,
    Step, Target, Time, Token,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Version1Event {
    Call(Box<Record>),
    /// A handset's report that matched no call.
    Report {
        identity: Identity,
        fix: Box<Fix>,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    handles: Vec<Handle>,
    reporters: Vec<(Reporter, Time)>,
    identity: Identity,
    min: Option<Digits>,
    esrd: Option<Digits>,
    cell_esrd: Option<Digits>,
    psap: Option<Name>,
    cell: Option<(CellId, Time)>,
    serving: Option<(ServingNode, Time)>,
    began: Time,
    active: Time,
    released: Option<Time>,
    fixes: Vec<Fix>,
    /// Handset reports, by time of arrival, that proved to be another caller's.
    disowned: Vec<Time>,
}

/// The calls, as a node of the first release sees them.
#[derive(Clone, Copy)]
pub struct Version1<'a> {
    pub(super) calls: &'a Calls,
}

impl Version1<'_> {
    /// What a mate of the first release asks for before each query.
    pub fn version_1_knowledge(self, target: &Target) -> Vec<Version1Event> {
        let table = &mut self.calls.state.lock().table;
        let dossier = table.index.dossier(table.facts_about(target, &self.calls.rules.numbering)).0;
        for fact in dossier.facts() {
            table.held.entry(fact.id).and_modify(|held| held.offered = true);
        }
        let events = self.events(dossier.callers(&self.calls.rules).calls, dossier.facts().iter().map(|fact| &**fact));
        events.into_iter().rev().take(16).rev().map(|(_, event)| event).collect()
    }

    /// The rows that tell such a mate of `fact`, each with an id for its name.
    pub(super) fn version_1_rows(self, table: &Table, fact: &Fact) -> Vec<(Token, Version1Event)> {
        let keys =
            table.index.keys(fact).into_iter().filter(|key| !matches!(key, Key::Esrk(_) | Key::SubstituteEnd(_)));
        self.events(self.calls.callers_at(table, keys).calls, [fact])
    }

    fn events<'a>(self, calls: Vec<Call>, facts: impl IntoIterator<Item = &'a Fact>) -> Vec<(Token, Version1Event)> {
        let step_ms = self.calls.machine.clock.step_ms();
        let is_filed =
            |fix: &Fix| calls.iter().any(|call| call.caller.fixes.iter().any(|held| held.circle == fix.circle));
        let report = |fact: &Fact| match &fact.event {
            Event::Reported { identity, fix, .. } if !is_filed(fix) => {
                Some((fact.id, Version1Event::Report { identity: *identity, fix: fix.clone() }))
            }
            _ => None,
        };
        let record =
            |call: &Call| Some((call.handles.first()?.id, Version1Event::Call(Box::new(Record::of(call, step_ms)))));
        facts.into_iter().filter_map(report).chain(calls.iter().filter_map(record)).collect()
    }

    /// Takes in what the first release knew.
    pub fn receive_version_1(self, events: Vec<Version1Event>) {
        let (back_ms, mut seen) = (-self.calls.machine.clock.step_ms(), HashSet::new());
        // A journal holds each version of a record, and the last says the most.
        for event in events.into_iter().rev() {
            let state = &mut *self.calls.state.lock();
            let facts = match event {
                Version1Event::Report { identity, fix } => {
                    let id = Token::of_text(&format!("{identity} {}", fix.arrived));
                    vec![Fact {
                        id,
                        node: self.calls.node.clone(),
                        at: fix.arrived,
                        event: Event::Reported { identity, bare: false, fix },
                    }]
                }
                Version1Event::Call(record)
                    if record.handles.first().is_some_and(|first| seen.insert((first.id, first.node.clone()))) =>
                {
                    record
                        .disowned
                        .iter()
                        .for_each(|&at| drop(state.table.remove(record.fix_id(&Source::Handset, at))));
                    let ours = self
                        .calls
                        .callers_at(&state.table, record.handles.iter().map(|handle| Key::Anchor(handle.id)))
                        .calls;
                    record.facts(
                        &state.table,
                        ours.iter().rfind(|call| call.caller.anchors.contains(&record.handles[0].id)),
                    )
                }
                Version1Event::Call(_) => continue,
            };
            let changed = facts
                .iter()
                .filter_map(|fact| self.calls.restore(&mut state.table, fact.shifted(back_ms), Dating::Journal));
            let changed = changed.collect();
            self.calls.exchange().take_up(state, changed);
        }
    }
}

impl Record {
    fn of(call: &Call, step_ms: i64) -> Self {
        let wall = |time: Time| time.shifted(step_ms);
        let cell = call.caller.cells.last().and_then(|(place, seen)| Some((place.cell.clone()?, wall(*seen))));
        let mut handles: Vec<Handle> = Vec::new();
        for handle in &call.handles {
            match handles.iter_mut().find(|known| known.id == handle.id) {
                Some(known) => known.esrk = known.esrk.or(handle.esrk),
                None => handles.push(Handle { at: wall(handle.at), ..handle.clone() }),
            }
        }
        Self {
            handles,
            reporters: call.reporters.iter().map(|&(reporter, at)| (as_first_release(reporter), wall(at))).collect(),
            identity: call.caller.identity,
            min: call.min,
            esrd: call.caller.origin.esrd,
            cell_esrd: call.caller.origin.cell_esrd,
            psap: call.caller.origin.psap.clone(),
            serving: call
                .caller
                .serving
                .first()
                .cloned()
                .zip(Some(cell.as_ref().map_or(wall(call.caller.began), |(_, seen)| *seen))),
            cell,
            began: wall(call.caller.began),
            active: wall(call.caller.active),
            released: call.released.map(wall),
            fixes: call.caller.fixes.iter().cloned().map(Fix::unshifted).collect(),
            disowned: Vec::new(),
        }
    }

    /// Their ids come from their content, so that a record that is read twice, or on both nodes, adds nothing.
    /// `ours` is the call as this node already has it: the mate's record may only be an echo of that.
    fn facts(&self, table: &Table, ours: Option<&Call>) -> Vec<Fact> {
        let (anchor, mut facts) = (self.handles[0].id, Vec::new());
        let mut add = |what: String, handle: &Handle, at, event| {
            facts.push(Fact {
                id: Token::of_text(&format!("{} {what}", handle.id)),
                node: handle.node.clone(),
                at,
                event,
            });
        };
        let (cell, serving) = (self.cell.clone().map(|(cell, _)| cell), self.serving.clone().map(|(node, _)| node));
        let from_pool = self.reporters.iter().any(|(reporter, _)| *reporter == Reporter::Feed);
        let is_echo = |handle: &Handle| table.held.contains_key(&handle.id) || table.is_forgotten(handle.id);
        // A record does not say which reporter gave which handle. Those that we heard ourselves gave ours.
        let is_ours = |reporter| {
            ours.is_some_and(|call| call.reporters.iter().any(|(ours, _)| as_first_release(*ours) == reporter))
        };
        let has_news = self.reporters.iter().any(|&(reporter, _)| !is_ours(reporter));
        let is_mixed = self.handles.iter().any(is_echo);
        for handle in self.handles.iter().filter(|handle| !is_echo(handle)) {
            let is_known = is_mixed && ours.is_some_and(|call| call.caller.anchors.contains(&handle.id));
            for &(reporter, at) in self
                .reporters
                .iter()
                .filter(|(reporter, _)| !(is_mixed && is_ours(*reporter) && (has_news || is_known)))
            {
                // Both nodes must agree on whose handle came first, as that node pushes the reports.
                let at = if is_mixed { at.max(handle.at) } else { at };
                let account = Account {
                    reporter,
                    identity: self.identity,
                    min: self.min,
                    esrk: handle.esrk.filter(|_| reporter == Reporter::Upstream && !from_pool),
                    place: Place {
                        esrd: self.esrd,
                        cell_esrd: self.cell_esrd,
                        psap: self.psap.clone(),
                        ..Place::default()
                    },
                    serving: serving.clone(),
                    ..Account::default()
                };
                let (step, uri_token, account) = (Step::Origination, handle.uri_token, Box::new(account));
                add(reporter.to_string(), handle, at, Event::Told { step, handle: handle.id, uri_token, account });
            }
            if let Some(esrk) = handle.esrk.filter(|_| from_pool) {
                add("key".to_owned(), handle, handle.at, Event::Keyed { handle: handle.id, esrk });
            }
        }
        let first = &self.handles[0];
        let answer = |place, serving, fix| {
            let account = Account { identity: self.identity, place, serving, fix, ..Account::default() };
            Event::Located { anchor, account: Box::new(account) }
        };
        let moved = self.cell.iter().map(|(_, at)| *at).chain(self.serving.iter().map(|(_, at)| *at)).max();
        let is_news = ours.is_none_or(|call| {
            call.caller.cells.last().and_then(|(place, _)| place.cell.as_ref()) != cell.as_ref()
                || call.caller.serving.first() != serving.as_ref()
        });
        if let Some(at) = moved.filter(|_| is_news) {
            add(format!("moved {at}"), first, at, answer(Place { cell, ..Place::default() }, serving, None));
        }
        for fix in &self.fixes {
            let event = answer(Place::default(), None, Some(Box::new(fix.clone())));
            add(fix_name(&fix.source, fix.arrived), first, fix.arrived, event);
        }
        let live = self.handles.iter().map(|handle| handle.id).collect();
        add(
            format!("active {}", self.active),
            first,
            self.active,
            Event::Used { live, keys: Vec::new(), confirmed: None },
        );
        if let Some(at) = self.released.filter(|_| ours.is_none_or(|call| call.released.is_none())) {
            for handle in &self.handles {
                add(
                    "released".to_owned(),
                    handle,
                    at.max(self.began.shifted(1)),
                    Event::Deleted { handle: handle.id, unanswered: None },
                );
            }
        }
        facts
    }

    fn fix_id(&self, source: &Source, arrived: Time) -> Token {
        Token::of_text(&format!("{} {}", self.handles[0].id, fix_name(source, arrived)))
    }
}

/// It knows nothing of SIP.
fn as_first_release(reporter: Reporter) -> Reporter {
    if reporter.takes_key() { Reporter::Feed } else { reporter }
}

fn fix_name(source: &Source, arrived: Time) -> String {
    format!("{source} {arrived}")
}
