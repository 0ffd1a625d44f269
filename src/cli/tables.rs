//! The tables that an edit can change, and how each shows its rows.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::admin::Admin;
use crate::cells::Entry;
use crate::cells::import::why_not_one_sector;
use crate::cells::key_file::clash;
use crate::geo::whole_metres;
use crate::model::{Digits, KeyPool, Numbering, OptOut, Psap, Sector, Time};
use crate::psaps::Psaps;
use crate::psaps::file::describe_boundary;
use crate::psaps::review::{Finding, Routing, Tables};
use crate::store::Listed;

type Fields = Vec<(&'static str, Option<String>)>;

pub(super) trait Edited: Listed {
    /// What begins a line of output, and what the audit trail calls them.
    const TITLES: [&'static str; 2];

    fn label(&self) -> String;

    /// The same fields for every row, each with its value if it has one.
    fn fields(&self) -> Fields;

    /// Its place among the tables that decide where a call goes.
    fn slot(tables: &mut Routed) -> Option<&mut Vec<Arc<Self>>>;

    /// Whether a person would call it this.
    fn goes_by(&self, name: &str, _numbering: &Numbering) -> bool {
        Psap::key(&self.label()) == Psap::key(name)
    }

    /// A change to be undone, with whatever it did not touch and must not take back from the row as it is `now`.
    fn rebased(change: RowChange<Self>, _now: &Self) -> RowChange<Self> {
        change
    }

    /// The first of `others` that cannot be in a table with one of `rows`, though their names differ.
    fn rival<'a>(_rows: &[&Self], _others: &[&'a Self]) -> Option<&'a Self> {
        None
    }
}

/// One row of a change. It is stored as the change's history.
#[derive(Serialize, Deserialize)]
pub(super) struct RowChange<T> {
    pub(super) before: Option<Arc<T>>,
    pub(super) after: Option<Arc<T>>,
}

impl<T: Edited> RowChange<T> {
    pub(super) fn put(before: Option<&Arc<T>>, after: T) -> Self {
        Self { before: before.cloned(), after: Some(after.into()) }
    }

    pub(super) fn removal(before: &Arc<T>) -> Self {
        Self { before: Some(Arc::clone(before)), after: None }
    }

    /// How many are added, changed and removed.
    pub(super) fn count(rows: &[Self]) -> [usize; 3] {
        let added = rows.iter().filter(|row| row.before.is_none()).count();
        let removed = rows.iter().filter(|row| row.after.is_none()).count();
        [added, rows.len() - added - removed, removed]
    }

    pub(super) fn label(&self) -> String {
        self.before.as_ref().or(self.after.as_ref()).map(|item| item.label()).unwrap_or_default()
    }

    /// Each field that differs, with its old value and its new.
    pub(super) fn differences(&self) -> Vec<(&'static str, [Option<String>; 2])> {
        let [before, after] = [&self.before, &self.after].map(|item| item.as_ref().map(|item| item.fields()));
        let value = |fields: &Option<Fields>, place: usize| fields.as_ref().and_then(|fields| fields[place].1.clone());
        let names = before.as_ref().or(after.as_ref()).into_iter().flatten().map(|(name, _)| *name);
        let all = names.enumerate().map(|(place, name)| (name, [value(&before, place), value(&after, place)]));
        all.filter(|(_, [old, new])| old != new).collect()
    }

    pub(super) fn describe(&self) -> String {
        let field = |(name, values): (&str, [Option<String>; 2])| match (
            values.map(|it| it.unwrap_or("none".to_owned())),
            self,
        ) {
            ([_, value], Self { before: None, .. }) | ([value, _], Self { after: None, .. }) => {
                format!("{name} {value}")
            }
            ([old, new], _) => format!("{name} {old} to {new}"),
        };
        let verb = match self {
            Self { before: None, .. } => " added",
            Self { after: None, .. } => " removed",
            _ => "",
        };
        format!("{}{verb}: {}", self.label(), Vec::from_iter(self.differences().into_iter().map(field)).join(", "))
    }

    pub(super) fn as_json(&self) -> Value {
        // A text is quoted for a sentence, and JSON has quotes of its own.
        let plain = |value: Option<String>| value.map(|text| serde_json::from_str::<String>(&text).unwrap_or(text));
        let field = |(name, values): (&'static str, [Option<String>; 2])| {
            let [old, new] = values.map(plain);
            (name, json!({"old": old, "new": new}))
        };
        let kind = ["removed", "added", "changed"]
            [usize::from(self.after.is_some()) * (1 + usize::from(self.before.is_some()))];
        json!({"row": self.label(), "kind": kind, "fields": Value::from_iter(self.differences().into_iter().map(field))})
    }
}

/// The tables that decide where a call goes.
#[derive(Default)]
pub(super) struct Routed {
    pub(super) sectors: Vec<Arc<Sector>>,
    pub(super) psaps: Vec<Arc<Psap>>,
    pub(super) pools: Vec<Arc<KeyPool>>,
}

impl Routed {
    /// All but the table that is in hand already.
    pub(super) async fn read_but(admin: &mut Admin<'_>, table: &str) -> Result<Self> {
        async fn read<T: Listed>(admin: &mut Admin<'_>, but: &str) -> Result<Vec<Arc<T>>> {
            Ok(if T::TABLE == but { Vec::new() } else { admin.db.list().await?.items })
        }
        Ok(Self {
            sectors: read(admin, table).await?,
            psaps: read(admin, table).await?,
            pools: read(admin, table).await?,
        })
    }

    pub(super) fn findings(&self, routing: Routing, now: Time) -> Vec<Finding> {
        Tables::new(&Psaps::of(&self.psaps), &self.sectors, &self.pools).findings(routing, now)
    }
}

impl Edited for Sector {
    const TITLES: [&'static str; 2] = ["Sectors", "cells"];

    fn label(&self) -> String {
        self.key().trim_matches('/').to_owned()
    }

    fn fields(&self) -> Fields {
        let circle = self.calibrated.as_ref().map(|it| {
            format!("{} m around {:.5} {:.5}", whole_metres(it.radius_m), it.centre.latitude, it.centre.longitude)
        });
        Entry::of(self).fields().chain([("calibrated", circle)]).collect()
    }

    fn goes_by(&self, name: &str, _: &Numbering) -> bool {
        (self.esrd.is_some() && self.esrd == Digits::parse_routing(name))
            || (self.cell_id.is_some() && self.cell_id == name.parse().ok())
    }

    fn slot(tables: &mut Routed) -> Option<&mut Vec<Arc<Self>>> {
        Some(&mut tables.sectors)
    }

    fn rival<'a>(rows: &[&Self], others: &[&'a Self]) -> Option<&'a Self> {
        let cells: HashSet<_> = rows.iter().filter_map(|row| row.cell_id.as_ref()).collect();
        let esrds: HashMap<_, _> = rows.iter().filter_map(|row| Some((row.real_esrd()?, *row))).collect();
        let is_rival = |other: &&Self| {
            other.cell_id.as_ref().is_some_and(|cell| cells.contains(cell))
                || other
                    .esrd
                    .and_then(|esrd| esrds.get(&esrd))
                    .is_some_and(|row| why_not_one_sector(row, other).is_some())
        };
        others.iter().copied().find(is_rival)
    }
}

impl Edited for KeyPool {
    const TITLES: [&'static str; 2] = ["Pools", "ESRK pools"];

    fn label(&self) -> String {
        format!("keys {} to {}", self.first, self.last)
    }

    fn fields(&self) -> Fields {
        let keys =
            [("esrk_first", Some(self.first)), ("esrk_last", Some(self.last)), ("esrk_default", self.default_key)];
        let keys = keys.map(|(name, key)| (name, key.map(|key| key.to_string())));
        [("psap", Some(format!("{:?}", self.psap)))].into_iter().chain(keys).collect()
    }

    fn goes_by(&self, name: &str, _: &Numbering) -> bool {
        Digits::parse_routing(name).is_some_and(|key| (self.first..=self.last).contains(&key))
            || Psap::key(&self.psap) == Psap::key(name)
    }

    fn slot(tables: &mut Routed) -> Option<&mut Vec<Arc<Self>>> {
        Some(&mut tables.pools)
    }

    fn rival<'a>(rows: &[&Self], others: &[&'a Self]) -> Option<&'a Self> {
        others.iter().copied().find(|other| rows.iter().any(|row| clash(row, other)))
    }
}

impl Edited for Psap {
    const TITLES: [&'static str; 2] = ["PSAPs", "PSAPs"];

    fn label(&self) -> String {
        self.name.to_string()
    }

    fn fields(&self) -> Fields {
        let joined = |parts: Vec<String>| Some(parts.join("; ")).filter(|text| !text.is_empty());
        let dated = self.areas.iter().filter_map(|area| Some(format!("{}{}", area.uri.as_ref()?, area.dates())));
        let mut uris = Vec::from_iter(dated.chain(self.uri.clone()));
        uris.dedup();
        let drawn = self.areas.iter().filter(|area| !area.polygons.is_empty());
        vec![
            ("psap", Some(format!("{:?}", self.name))),
            ("uri", joined(uris)),
            ("backup", self.backup.as_ref().map(ToString::to_string)),
            ("boundary", joined(drawn.map(describe_boundary).collect())),
            ("diverted", self.diversion.as_ref().map(ToString::to_string)),
        ]
    }

    /// Undoing an import must neither begin a diversion nor end one.
    fn rebased(change: RowChange<Self>, now: &Self) -> RowChange<Self> {
        let Some((before, after)) =
            change.before.as_ref().zip(change.after.as_ref()).filter(|(a, b)| a.diversion == b.diversion)
        else {
            return change;
        };
        let [before, after] =
            [before, after].map(|psap| Some(Arc::new(Self { diversion: now.diversion.clone(), ..Self::clone(psap) })));
        RowChange { before, after }
    }

    fn slot(tables: &mut Routed) -> Option<&mut Vec<Arc<Self>>> {
        Some(&mut tables.psaps)
    }

    fn rival<'a>(rows: &[&Self], others: &[&'a Self]) -> Option<&'a Self> {
        let keys: HashSet<_> = rows.iter().map(|row| Self::key(&row.name)).collect();
        others.iter().copied().find(|other| keys.contains(&Self::key(&other.name)))
    }
}

impl Edited for OptOut {
    const TITLES: [&'static str; 2] = ["Opt-outs", "opt-outs"];

    fn label(&self) -> String {
        format!("+{}", self.number)
    }

    fn fields(&self) -> Fields {
        vec![("since", Some(format!("{:.0}", self.since)))]
    }

    fn goes_by(&self, name: &str, numbering: &Numbering) -> bool {
        numbering.pasted(name) == Some(self.number)
    }

    fn slot(_: &mut Routed) -> Option<&mut Vec<Arc<Self>>> {
        None
    }
}
