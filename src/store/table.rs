//! A table that administrators change and nodes hold whole in memory, and how two copies of one are merged.
//!
//! Each row has the revision of its last change, and a removed row keeps its name. Revisions follow the clock,
//! so of two versions of a row the later wins, even after the database has gone back in time.

use std::collections::HashMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::model::{Client, KeyPool, OptOut, Password, Psap, Sector};

/// Keeps the sum of a table's revisions within 64 bits.
pub(super) const DIGEST_MODULUS: i64 = (1 << 31) - 1;

pub trait Listed: Serialize + DeserializeOwned + Clone + PartialEq + Send + Sync + 'static {
    const TABLE: &'static str;
    /// One of them, for people.
    const NOUN: &'static str;

    /// Whether a database from the first release has the table.
    const IS_ORIGINAL: bool = true;

    /// Unique in the table.
    fn name(&self) -> String;

    /// A `later` edit with what it must not undo, if it was made to an older version than this.
    fn mend(&self, _later: &Self) -> Option<Self> {
        None
    }
}

impl Listed for Client {
    const TABLE: &'static str = "client";
    const NOUN: &'static str = "client";

    fn name(&self) -> String {
        self.id.to_string()
    }

    /// No edit may bring back a password that was replaced or retired.
    fn mend(&self, later: &Self) -> Option<Self> {
        // A rotation that never saw our password has replaced ours all the same.
        if let Some(old) = &later.old_password
            && old.created < self.password.created
            && later.password.created > self.password.created
            && later.rotated > self.rotated
        {
            let old_password = Some(Password { ends: old.ends, ..self.password.clone() });
            return Some(Self { old_password, ..later.clone() });
        }
        let replaces_ours = later.old_password.as_ref().is_some_and(|old| old.id == self.password.id);
        let is_older = later.password.created < self.password.created && !replaces_ours;
        let is_unretired =
            later.password == self.password && self.old_password.is_none() && later.old_password.is_some();
        let Self { password, old_password, rotated, .. } = (is_older || is_unretired).then(|| self.clone())?;
        Some(Self { password, old_password, rotated, ..later.clone() })
    }
}

impl Listed for Sector {
    const TABLE: &'static str = "sector";
    const NOUN: &'static str = "sector";

    fn name(&self) -> String {
        self.key()
    }
}

impl Listed for KeyPool {
    const TABLE: &'static str = "key_pool";
    const NOUN: &'static str = "ESRK pool";

    fn name(&self) -> String {
        self.first.to_string()
    }
}

impl Listed for Psap {
    const TABLE: &'static str = "psap";
    const NOUN: &'static str = "PSAP";
    const IS_ORIGINAL: bool = false;

    fn name(&self) -> String {
        // Not `key`, as stored rows go by this name.
        self.name.to_uppercase().into()
    }
}

impl Listed for OptOut {
    const TABLE: &'static str = "opt_out";
    const NOUN: &'static str = "opt-out";
    const IS_ORIGINAL: bool = false;

    fn name(&self) -> String {
        self.number.to_string()
    }
}

/// Each with its revision.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Row<T> {
    Item(i64, Arc<T>),
    Removed(i64, Box<str>),
}

impl<T: Listed> Row<T> {
    pub(super) fn revision(&self) -> i64 {
        let (Self::Item(revision, _) | Self::Removed(revision, _)) = self;
        *revision
    }

    pub(super) fn name(&self) -> String {
        match self {
            Self::Item(_, item) => item.name(),
            Self::Removed(_, name) => name.to_string(),
        }
    }

    pub(super) fn item(&self) -> Option<&Arc<T>> {
        if let Self::Item(_, item) = self { Some(item) } else { None }
    }
}

/// Two copies of a table that have the same digest have the same rows.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Digest {
    pub(super) rows: i64,
    pub(super) sum: i64,
}

/// All of a table's rows, or some.
#[derive(Debug, Clone)]
pub struct Table<T> {
    /// That of the whole table in the database, when these were read.
    pub revision: i64,
    pub(super) rows: Vec<Row<T>>,
    /// The rows' own revisions are unknown, and each has the table's in its place.
    pub(super) estimated: bool,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { revision: 0, rows: Vec::new(), estimated: false }
    }
}

impl<T: Listed> Table<T> {
    pub fn items(&self) -> Vec<Arc<T>> {
        self.rows.iter().filter_map(Row::item).cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// `None` where it cannot be known.
    pub fn digest(&self) -> Option<Digest> {
        let sum = self.rows.iter().map(|row| row.revision() % DIGEST_MODULUS).sum();
        (!self.estimated).then_some(Digest { rows: self.rows.len() as i64, sum })
    }

    /// The later version of each row, and then those of them that `theirs` lacks.
    pub fn merged(&self, theirs: Self) -> (Self, Self) {
        // A first load needs no map of names, which for a large cell table takes 60 MB.
        if self.is_empty() {
            let none = Self { revision: theirs.revision, ..Self::default() };
            return (Self { estimated: false, ..theirs }, none);
        }
        let mut others: HashMap<String, Row<T>> = theirs.rows.into_iter().map(|row| (row.name(), row)).collect();
        let (mut rows, mut lacking) = (Vec::with_capacity(self.rows.len().max(others.len())), Vec::new());
        for own in &self.rows {
            let is_current =
                |other: &Row<T>| other.revision() >= own.revision() || (self.estimated && other.item() == own.item());
            let newer = match others.remove(&own.name()).filter(is_current) {
                None => own.clone(),
                Some(other) => match own.item().zip(other.item()).and_then(|(own, other)| own.mend(other)) {
                    Some(mended) => Row::Item(other.revision().saturating_add(1), Arc::new(mended)),
                    None => {
                        rows.push(other);
                        continue;
                    }
                },
            };
            rows.push(newer.clone());
            lacking.push(newer);
        }
        rows.extend(others.into_values());
        let table = |rows| Self { revision: theirs.revision, rows, estimated: false };
        (table(rows), table(lacking))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::{Class, Time};

    fn password(created: i64) -> Password {
        Password {
            id: created.to_string().into(),
            hash: String::new(),
            created: Time::from_millis(created),
            ends: None,
        }
    }

    fn table(rows: impl IntoIterator<Item = Row<Client>>) -> Table<Client> {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by_key(Row::name);
        Table { rows, ..Table::default() }
    }

    #[test]
    fn a_node_ends_with_every_latest_edit_and_gives_them_back_however_the_database_goes_back() {
        let mut random = StdRng::seed_from_u64(15);
        let (mut node, mut truth, mut backups) = (table([]), table([]), vec![table([])]);
        for revision in 1..400 {
            let name = format!("c{}", random.random_range(0..12));
            let edit = match random.random_bool(0.3) {
                true => Row::Removed(revision, name.into()),
                false => Row::Item(revision, Client::new(name.into(), Class::Emergency, password(revision)).into()),
            };
            let edited = |before: &Table<Client>| {
                table(before.rows.iter().filter(|row| row.name() != edit.name()).cloned().chain([edit.clone()]))
            };
            truth = edited(&truth);
            let database = edited(&backups[random.random_range(0..backups.len())]);
            let (merged, lacking) = node.merged(database.clone());
            assert_eq!(lacking.is_empty(), merged.digest() == database.digest());
            assert_eq!(table(database.merged(lacking).0.rows).rows, truth.rows);
            node = table(merged.rows);
            assert_eq!(node.rows, truth.rows);
            backups.push(truth.clone());
        }
    }

    #[test]
    fn an_edit_to_an_older_version_keeps_its_setting_and_brings_back_no_password() {
        let client = |current, old: Option<i64>, rate| Client {
            old_password: old.map(password),
            rate,
            rotated: Some(Time::from_millis(current)),
            ..Client::new("ali".into(), Class::Emergency, password(current))
        };
        for (later, kept) in [
            (client(1, None, Some(5)), client(2, None, Some(5))),
            (client(2, Some(1), Some(5)), client(2, None, Some(5))),
            (client(3, Some(1), None), client(3, Some(2), None)),
            (client(4, Some(3), None), client(4, Some(3), None)),
            (client(0, Some(2), None), client(0, Some(2), None)),
        ] {
            let own = table([Row::Item(10, client(2, None, None).into())]);
            let (merged, lacking) = own.merged(table([Row::Item(11, later.clone().into())]));
            assert_eq!((&*merged.items()[0], lacking.is_empty()), (&kept, later == kept));
        }
    }
}
