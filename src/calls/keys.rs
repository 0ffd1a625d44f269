//! ESRK pools. A key is busy while a call in the table holds it, so the journal of calls is the journal of keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::table::Table;
use crate::model::{Digits, KeyPool, Name, Time};

/// Which keys of each pool a node issues. The two nodes of a pair then need not agree on anything.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Half {
    Both,
    Lower,
    Upper,
}

pub(super) struct Keys {
    half: Half,
    /// By PSAP, in upper case.
    pools: ArcSwap<BTreeMap<Name, Pool>>,
}

#[derive(Default)]
struct Pool {
    /// Those that this node issues.
    keys: Vec<Digits>,
    default_key: Option<Digits>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct PoolUse {
    pub psap: Name,
    pub size: usize,
    pub free: usize,
}

impl Keys {
    pub(super) fn new(half: Half) -> Self {
        Self { half, pools: ArcSwap::default() }
    }

    pub(super) fn install(&self, ranges: &[Arc<KeyPool>], reserved: &[Digits]) {
        let mut pools: BTreeMap<Name, Pool> = BTreeMap::new();
        let mut ranges: Vec<_> = ranges.iter().collect();
        ranges.sort_by_key(|range| range.first);
        for range in ranges {
            let keys: Vec<Digits> = range.keys().filter(|&key| Some(key) != range.default_key).collect();
            // Each range is halved by itself, so that adding one moves no key of another to the mate.
            // An odd key goes by the range's first, which spreads ranges of one key over both nodes.
            let (lower, upper) = keys.split_at((keys.len() + range.first.value() as usize % 2) / 2);
            let pool = pools.entry(range.psap.to_uppercase()).or_default();
            let own = match self.half {
                Half::Both => &keys,
                Half::Lower => lower,
                Half::Upper => upper,
            };
            pool.keys.extend(own.iter().filter(|key| !reserved.contains(key)));
            pool.default_key = pool.default_key.or(range.default_key.filter(|key| !reserved.contains(key)));
        }
        self.pools.store(Arc::new(pools));
    }

    /// The key that has been free for longest, or as the error the default of an exhausted pool. `None` with no pool.
    pub(super) fn issue(
        &self,
        psap: &str,
        table: &Table,
        now: Time,
        rest: Duration,
    ) -> Option<Result<Digits, Option<Digits>>> {
        let pools = self.pools.load();
        let pool = pools.get(&Name::from(psap).to_uppercase())?;
        Some(pool.free(table, now, rest).min().map(|(_, key)| key).ok_or(pool.default_key))
    }

    pub(super) fn usage(&self, table: &Table, now: Time, rest: Duration) -> Vec<PoolUse> {
        let usage = |(psap, pool): (&Name, &Pool)| PoolUse {
            psap: psap.clone(),
            size: pool.keys.len(),
            free: pool.free(table, now, rest).count(),
        };
        self.pools.load().iter().map(usage).collect()
    }
}

impl Pool {
    /// The keys that can be issued, each with the end of its last call.
    fn free(&self, table: &Table, now: Time, rest: Duration) -> impl Iterator<Item = (Time, Digits)> {
        let unheld = self.keys.iter().filter(|&&key| table.by_key(key).is_empty());
        unheld
            .map(|&key| (table.key_freed.get(&key).copied().unwrap_or_default(), key))
            .filter(move |&(freed, _)| freed + rest <= now)
    }
}
