//! One dossier's calls while their fixes are filed, and which of them was current at a time.

use std::sync::Arc;

use super::handsets::Handsets;
use super::legs::SAME_MOMENT;
use crate::calls::settings::Settings;
use crate::model::{Call, Event, Fact, Identity, Likeness, Time};

pub(super) struct Filing<'a, 'r> {
    pub(super) calls: Vec<Call>,
    /// For each caller with no call, when the first query came.
    pub(super) stand_ins: Vec<(Call, Time)>,
    pub(super) facts: &'a [Arc<Fact>],
    pub(super) handsets: &'r Handsets<'a>,
    pub(super) settings: &'r Settings,
}

impl Filing<'_, '_> {
    /// Of one handset's `calls`: the one that was live `at`, else one that began just after, else one that lingered.
    pub(super) fn owner(&self, calls: &[usize], at: Time) -> Option<usize> {
        let latest = |holds: &dyn Fn(&Call) -> bool| calls.iter().copied().rfind(|&call| holds(&self.calls[call]));
        let about_to_begin = |&call: &usize| at < self.calls[call].began && self.calls[call].began <= at + SAME_MOMENT;
        latest(&|call| call.began <= at && at < call.ends)
            .or_else(|| calls.iter().copied().find(about_to_begin))
            .or_else(|| latest(&|call| call.began <= at && at < self.settings.found_until(call)))
    }

    /// The calls that were current `at` or about to begin, and that have this likeness to `handset`.
    pub(super) fn alike(&self, handset: &Identity, likeness: Likeness, at: Time) -> Vec<usize> {
        let fits = |call: &Call| {
            call.began <= at + SAME_MOMENT
                && at < self.settings.found_until(call)
                && call.names.iter().any(|name| self.handsets.compare(name, handset) == likeness)
        };
        (0..self.calls.len()).filter(|&call| fits(&self.calls[call])).collect()
    }
}

pub(super) fn take_in(call: &mut Call, fact: &Fact, proven: bool) {
    if let Some(account) = fact.account().filter(|account| proven && account.place.cell.is_some()) {
        call.cells.push((account.place.clone(), fact.at));
    }
    let named_node = fact.account().and_then(|account| account.serving.as_ref());
    if let Some(node) = named_node.filter(|node| proven && call.serving.iter().all(|known| known.differs_from(node))) {
        call.serving
            .insert(if matches!(fact.event, Event::Located { .. }) { 0 } else { call.serving.len() }, node.clone());
    }
    let Some(fix) = fact.fix() else { return };
    let fixes = if proven { &mut call.fixes } else { &mut call.unproven };
    let stated = fix.clone().unshifted();
    if fixes.iter().any(|held| held.circle == fix.circle && held.clone().unshifted().repeats(&stated)) {
        return;
    }
    fixes.push(fix);
}
