//! Which calls are wanted.

use super::call::CallRecord;
use super::collator::collate;
use crate::model::{Digits, Name, Numbering, Psap, Record, Time};
use crate::store::Mark;

#[derive(Debug, Clone, Default)]
pub struct Search {
    /// A call must have one mark out of each list.
    pub marks: Vec<Vec<Mark>>,
    pub esrd: Option<Digits>,
    pub psap: Option<Name>,
    /// When the call began.
    pub since: Option<Time>,
    pub until: Option<Time>,
}

impl Search {
    pub fn by(mark: Mark) -> Self {
        Self { marks: vec![vec![mark]], ..Self::default() }
    }

    /// The wanted calls among those that `records` make, oldest first.
    pub fn among(&self, records: Vec<Record>, numbering: &Numbering) -> Vec<CallRecord> {
        let mut calls = collate(records, numbering);
        calls.retain(|call| self.wants(call));
        calls
    }

    pub(super) fn wants(&self, call: &CallRecord) -> bool {
        let has = |mark: &Mark| match *mark {
            Mark::Number(number) => call.identity.number == Some(number),
            Mark::Imsi(imsi) => call.identity.imsi == Some(imsi),
            Mark::Imei(imei) => call.identity.imei == Some(imei),
            Mark::Esrk(esrk) => call.esrks.contains(&esrk),
            Mark::Call(id) => call.ids.contains(&id),
            Mark::Record(key) => call.keys.contains(&key),
        };
        self.marks.iter().all(|any| any.iter().any(has))
            && (call.confirmed || !self.marks.is_empty())
            && self.esrd.is_none_or(|esrd| call.esrd == Some(esrd))
            && self.psap.as_ref().is_none_or(|psap| call.psap.as_deref().map(Psap::key) == Some(Psap::key(psap)))
            && self.since.is_none_or(|since| since <= call.began)
            && self.until.is_none_or(|until| call.began < until)
    }

    /// The handset that is searched for, by which the audit trail files the look.
    pub fn handset(&self) -> Option<Digits> {
        self.marks.iter().flatten().find_map(|mark| match *mark {
            Mark::Number(digits) | Mark::Imsi(digits) | Mark::Imei(digits) => Some(digits),
            Mark::Esrk(_) | Mark::Call(_) | Mark::Record(_) => None,
        })
    }

    /// As it ends "listed the calls".
    pub fn phrase(&self) -> String {
        let mark = |any: &Vec<Mark>| match any.first()? {
            Mark::Number(digits) | Mark::Imsi(digits) | Mark::Imei(digits) => Some(format!(" from {digits}")),
            Mark::Esrk(esrk) => Some(format!(" with ESRK {esrk}")),
            Mark::Call(_) | Mark::Record(_) => None,
        };
        let rest = [
            self.esrd.map(|esrd| format!(" in sector {esrd}")),
            self.psap.as_ref().map(|psap| format!(" for {psap}")),
            self.since.map(|since| format!(" since {since:.0}")),
            self.until.map(|until| format!(" until {until:.0}")),
        ];
        self.marks.iter().map(mark).chain(rest).flatten().collect()
    }
}
