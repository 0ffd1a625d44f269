//! Finds what a row is about, among the sectors that are stored or the rows that wait.

use std::collections::HashMap;

use crate::model::{CellId, Digits};

#[derive(Default)]
pub(super) struct Index<'a> {
    by_cell: HashMap<&'a CellId, usize>,
    /// By a cell's number alone. `None` where several networks use it.
    by_number: HashMap<CellId, Option<usize>>,
    by_esrd: HashMap<Digits, Vec<usize>>,
}

impl<'a> Index<'a> {
    pub(super) fn new(keys: impl Iterator<Item = (Option<Digits>, Option<&'a CellId>)>) -> Self {
        let mut index = Self::default();
        for (place, (esrd, cell)) in keys.enumerate() {
            if let Some(esrd) = esrd {
                index.by_esrd.entry(esrd).or_default().push(place);
            }
            index.by_cell.extend(cell.map(|cell| (cell, place)));
            if let Some(number) = cell.and_then(CellId::without_network) {
                index.by_number.entry(number).and_modify(|held| *held = None).or_insert(Some(place));
            }
        }
        index
    }

    /// One sheet may write a cell with its network code, and another without.
    pub(super) fn cell(&self, cell: &CellId) -> Option<usize> {
        if self.by_cell.is_empty() {
            return None;
        }
        let bare = || self.by_cell.get(&cell.without_network()?).copied();
        self.by_cell.get(cell).copied().or_else(bare).or_else(|| *self.by_number.get(cell)?)
    }

    pub(super) fn esrd(&self, esrd: Option<Digits>) -> &[usize] {
        esrd.and_then(|esrd| self.by_esrd.get(&esrd)).map_or(&[], Vec::as_slice)
    }
}
