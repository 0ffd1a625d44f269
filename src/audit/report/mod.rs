//! Reports from the audit trail.

pub mod accuracy;
mod remedy;
pub mod sectors;

use std::collections::{HashMap, VecDeque};

use crate::model::{Delivered, Summary, Time};
use crate::store::{Db, Result};

/// Two nodes' records of one query are this close: half a second by the pair's own rule, and some for their clocks.
const TWIN_WITHIN_MS: i64 = 1000;

/// Passes on each emergency query of a period once, even if both nodes served it. Says how many records were
/// skipped, as they are of a kind that this release does not know.
pub async fn each_query(db: &mut Db, since: Time, until: Time, mut each: impl FnMut(Summary)) -> Result<usize> {
    let mut twins = Twins::default();
    let unknown = db.summaries(since, until, |summary| twins.push(summary, &mut each)).await?;
    twins.window.into_iter().for_each(each);
    Ok(unknown)
}

#[derive(Default)]
struct Twins {
    /// The last second's queries.
    window: VecDeque<Summary>,
    /// How many have left the window.
    passed: usize,
    /// The latest of each question that has no twin yet, by its number.
    single: HashMap<(u32, u32), usize>,
}

impl Twins {
    fn push(&mut self, summary: Summary, each: &mut impl FnMut(Summary)) {
        while let Some(old) = self.window.pop_front_if(|old| old.at_millis + TWIN_WITHIN_MS < summary.at_millis) {
            if self.single.get(&(old.question, old.caller)) == Some(&self.passed) {
                self.single.remove(&(old.question, old.caller));
            }
            self.passed += 1;
            each(old);
        }
        let key = (summary.question, summary.caller);
        match self
            .single
            .remove(&key)
            .and_then(|number| self.window.get_mut(number - self.passed))
            .filter(|twin| twin.node != summary.node)
        {
            // The ALI acts on the first position that it gets.
            Some(twin) => {
                let order =
                    |one: &Summary| (one.delivered == Delivered::Nothing, one.at_millis + one.latency_ms as i64);
                // Only the node that located has evidence, and a standby's repeat can be dated first.
                let (evidence, inside) = (twin.evidence.or(summary.evidence), twin.inside.or(summary.inside));
                let unlisted = twin.unlisted.clone().max(summary.unlisted.clone());
                if order(&summary) < order(twin) {
                    *twin = Summary { at_millis: twin.at_millis, ..summary };
                }
                (twin.evidence, twin.inside, twin.unlisted) = (evidence, inside, unlisted);
            }
            None => {
                self.single.insert(key, self.passed + self.window.len());
                self.window.push_back(summary);
            }
        }
    }
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// The value below which `share` of `sorted` lies, by nearest rank.
pub fn percentile<T: Copy>(sorted: &[T], share: f64) -> Option<T> {
    sorted.get(((sorted.len() as f64 * share).ceil() as usize).max(1) - 1).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn summary(at_millis: i64, node: &str, delivered: Delivered, radius_m: u32) -> Summary {
        let radius_m = (delivered != Delivered::Nothing).then_some(radius_m);
        Summary {
            at_millis,
            node: node.into(),
            question: 1,
            caller: 1,
            delivered,
            radius_m,
            latency_ms: 10.0,
            psap: None,
            sector: None,
            evidence: None,
            inside: None,
            unlisted: Vec::new(),
        }
    }

    #[test]
    fn a_standbys_repeat_does_not_hide_the_owners_evidence() {
        let (mut twins, evidence) =
            (Twins::default(), Some(crate::model::Evidence { latitude: 45.0, longitude: -75.0, radius_m: 9.0 }));
        for summary in
            [summary(0, "b", Delivered::Network, 9), Summary { evidence, ..summary(1, "a", Delivered::Network, 9) }]
        {
            twins.push(summary, &mut drop);
        }
        assert_eq!(twins.window.iter().map(|each| each.evidence).collect::<Vec<_>>(), [evidence]);
    }

    #[test]
    fn a_query_that_both_nodes_served_counts_once_as_the_ali_saw_it() {
        let (mut twins, mut seen) = (Twins::default(), Vec::new());
        for summary in [
            summary(0, "a", Delivered::Nothing, 0),
            summary(3, "b", Delivered::Network, 1),
            summary(200, "a", Delivered::Network, 2),
            summary(400, "a", Delivered::Network, 3),
            summary(401, "b", Delivered::Sector, 4),
            summary(5000, "a", Delivered::Network, 5),
            summary(6001, "b", Delivered::Network, 6),
        ] {
            twins.push(summary, &mut |summary| seen.push(summary));
        }
        assert_eq!(
            seen.iter().chain(&twins.window).map(|each| each.radius_m.unwrap()).collect::<Vec<_>>(),
            [1, 2, 3, 5, 6]
        );
    }
}
