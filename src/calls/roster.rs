//! A line for each call that is held, as its last review left it. It answers what no one dossier can: which call to drop
//! first, and who else has a label.

use std::collections::{BTreeSet, HashMap};

use super::settings::{Phase, Policy};
use crate::model::{Call, Digits, Time, Token};

/// What dropping a call would cost, from the least to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Worth {
    /// Nothing finds it any more, and its facts only wait to be forgotten.
    Gone,
    Over,
    /// It is over, but its bearer can still carry a redial.
    BearerOpen,
    InDoubt,
    Up,
}

impl Worth {
    pub(super) fn of(call: &Call, now: Time, rules: &Policy) -> Self {
        match rules.settings.phase(call, now) {
            Phase::Live if call.is_in_doubt() => Self::InDoubt,
            Phase::Live => Self::Up,
            _ if now < call.bearers_end => Self::BearerOpen,
            Phase::Ended | Phase::Lingering => Self::Over,
            Phase::Gone => Self::Gone,
        }
    }
}

#[derive(PartialEq)]
pub(super) struct Line {
    pub(super) anchor: Token,
    pub(super) ends: Time,
    /// `None` for a call that is over, while a live call's facts are tied to it. Without it they could come to mean
    /// something else, so it takes no place of its own and is never dropped to make one.
    worth: Option<Worth>,
    is_gone: bool,
    sip_leg: Option<Token>,
    /// Boxed, as few calls have one.
    label: Option<Box<Label>>,
}

#[derive(PartialEq)]
struct Label {
    number: Digits,
    sector: Option<Digits>,
    handset: Option<Digits>,
}

impl Line {
    /// `dossier` has every call whose facts are tied to this one's.
    pub(super) fn of(call: &Call, dossier: &[Call], now: Time, rules: &Policy) -> Self {
        let (caller, handset) = (&call.caller, call.caller.handset());
        let is_live = |call: &Call| rules.settings.phase(call, now) == Phase::Live;
        Self {
            anchor: caller.anchor(),
            ends: call.ends(),
            worth: (is_live(call) || !dossier.iter().any(is_live)).then(|| Worth::of(call, now, rules)),
            is_gone: rules.settings.phase(call, now) == Phase::Gone,
            sip_leg: call.sip_leg.as_ref().map(|leg| leg.id),
            label: rules.numbering.substitute(&caller.identity).map(|number| {
                Box::new(Label { number, sector: caller.origin.sector(), handset: handset.imei.or(handset.imsi) })
            }),
        }
    }

    /// The IMEI or IMSI that tells its caller from others with the same label.
    pub(super) fn handset(&self) -> Option<Digits> {
        self.label.as_ref()?.handset
    }

    fn label_entries(&self, id: Token) -> impl Iterator<Item = (Digits, Area, Time, Token)> {
        self.label.iter().flat_map(move |label| {
            let areas = [Area::Anywhere, label.sector.map_or(Area::Unknown, Area::Sector)];
            areas.map(|area| (label.number, area, self.ends, id))
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Area {
    Sector(Digits),
    Unknown,
    Anywhere,
}

#[derive(Default)]
pub(super) struct Roster {
    /// By the id of the fact that began the call.
    lines: HashMap<Token, Line>,
    by_worth: BTreeSet<(Worth, Time, Token)>,
    by_label: BTreeSet<(Digits, Area, Time, Token)>,
    gone: usize,
}

impl Roster {
    /// How many calls count towards `calls.max`.
    pub(super) fn len(&self) -> usize {
        self.by_worth.len()
    }

    /// How many calls are live, lingering or resting their key.
    pub(super) fn current(&self) -> usize {
        self.lines.len() - self.gone
    }

    pub(super) fn anchors(&self) -> Vec<Token> {
        self.lines.values().map(|line| line.anchor).collect()
    }

    pub(super) fn sip_legs(&self) -> impl Iterator<Item = Token> {
        self.by_worth.iter().filter_map(|(.., id)| self.lines.get(id).filter(|line| !line.is_gone)?.sip_leg)
    }

    /// `None` says that no call begins with this fact.
    pub(super) fn set(&mut self, id: Token, line: Option<Line>) {
        if self.lines.get(&id) == line.as_ref() {
            return;
        }
        if let Some(old) = self.lines.remove(&id) {
            self.gone -= usize::from(old.is_gone);
            if let Some(worth) = old.worth {
                self.by_worth.remove(&(worth, old.ends, id));
            }
            for entry in old.label_entries(id) {
                self.by_label.remove(&entry);
            }
        }
        if let Some(line) = line {
            self.gone += usize::from(line.is_gone);
            self.by_worth.extend(line.worth.map(|worth| (worth, line.ends, id)));
            self.by_label.extend(line.label_entries(id));
            self.lines.insert(id, line);
        }
    }

    /// Takes out the call that is worth least, and gives its anchor. Of equals, that is the one that ends first.
    pub(super) fn pop_least(&mut self) -> Option<Token> {
        let &(.., id) = self.by_worth.first()?;
        let anchor = self.lines.get(&id).map(|line| line.anchor);
        self.set(id, None);
        anchor
    }

    /// The calls with this label that may be in this sector, and that end after `since`. Those that are known to be there
    /// are in the first list, and each list has the latest end first. With no sector, every call with the label is meant.
    pub(super) fn with_label(
        &self,
        label: Digits,
        sector: Option<Digits>,
        since: Time,
    ) -> impl Iterator<Item = impl Iterator<Item = &Line>> {
        let areas = [Some(sector.map_or(Area::Anywhere, Area::Sector)), sector.map(|_| Area::Unknown)];
        areas.into_iter().flatten().map(move |area| {
            let range =
                (label, area, since, Token([255; 16]))..=(label, area, Time::from_millis(i64::MAX), Token([255; 16]));
            self.by_label.range(range).rev().filter_map(|(.., id)| self.lines.get(id))
        })
    }

    /// Those same calls, up to the first of a second caller. Says too whether there is such a one.
    pub(super) fn first_with_label(&self, label: Digits, sector: Option<Digits>, since: Time) -> (Vec<Token>, bool) {
        let (mut anchors, mut first) = (Vec::new(), None);
        for line in self.with_label(label, sector, since).flatten() {
            anchors.push(line.anchor);
            if *first.get_or_insert(line.handset()) != line.handset() || (line.handset().is_none() && anchors.len() > 1)
            {
                return (anchors, true);
            }
        }
        (anchors, false)
    }
}
