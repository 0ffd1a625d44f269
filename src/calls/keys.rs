//! ESRK pools. A key is in use for as long as the fact of its issue is held, and then until it has rested from its last bid.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::index::Key;
use super::settings::Settings;
use super::table::Table;
use crate::model::{Digits, Fact, KeyPool, Name, Psap, Time};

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
    mates_keys: Vec<Digits>,
    /// Those that were free at the last look, with since when; the next to issue is last. Any key freed after that
    /// look comes behind them all, so a large pool need not be searched for each call.
    in_line: Mutex<Vec<(Time, Digits)>>,
    /// The first and last of each range, in both halves.
    ranges: Vec<(Digits, Digits)>,
    default_key: Option<Digits>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct PoolUse {
    pub psap: Name,
    pub size: usize,
    pub free: usize,
    /// The same for the mate's half, as far as this node has heard.
    pub mates_size: usize,
    pub mates_free: usize,
    /// In both halves.
    pub ranges: Vec<(Digits, Digits)>,
    pub default_key: Option<Digits>,
}

/// What decides which keys are free.
pub(super) struct Ledger<'a> {
    pub(super) table: &'a Table,
    pub(super) settings: &'a Settings,
    pub(super) now: Time,
    /// Whether the node knows which keys it has out. If not, none is free.
    pub(super) whole: bool,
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
            let pool = pools.entry(Psap::key(&range.psap)).or_default();
            let (own, mates) = match self.half {
                Half::Both => (&keys[..], &[][..]),
                Half::Lower => (lower, upper),
                Half::Upper => (upper, lower),
            };
            pool.mates_keys.extend(mates.iter().filter(|key| !reserved.contains(key)));
            pool.keys.extend(own.iter().filter(|key| !reserved.contains(key)));
            pool.ranges.push((range.first, range.last));
            pool.default_key = pool.default_key.or(range.default_key.filter(|key| !reserved.contains(key)));
        }
        self.pools.store(Arc::new(pools));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pools.load().is_empty()
    }

    pub(super) fn has_pool(&self, psap: &str) -> bool {
        self.pools.load().contains_key(&Psap::key(psap))
    }

    /// Whether either node could issue this key.
    pub(super) fn is_ours(&self, key: Digits) -> bool {
        let holds = |pool: &Pool| pool.ranges.iter().any(|&(first, last)| (first..=last).contains(&key));
        self.pools.load().values().any(|pool| holds(pool) && pool.default_key != Some(key))
    }

    /// The key that has been free for longest, or as the error the default of an exhausted pool. `None` with no pool.
    pub(super) fn issue(&self, psap: &str, ledger: &Ledger<'_>) -> Option<Result<Digits, Option<Digits>>> {
        let pools = self.pools.load();
        let pool = pools.get(&Psap::key(psap))?;
        let freed = |key: &Digits| ledger.table.key_freed.get(key).copied().unwrap_or_default();
        let line = &mut *pool.in_line.lock();
        let still_free = |&(since, key): &(Time, Digits)| ledger.is_free(key) && freed(&key) == since;
        let next = std::iter::from_fn(|| line.pop()).find(still_free).or_else(|| {
            line.extend(pool.keys.iter().filter(|&&key| ledger.is_free(key)).map(|key| (freed(key), *key)));
            line.sort_unstable_by(|a, b| b.cmp(a));
            line.pop()
        });
        Some(next.map(|(_, key)| key).ok_or(pool.default_key))
    }

    pub(super) fn usage(&self, ledger: &Ledger<'_>) -> Vec<PoolUse> {
        let free = |keys: &[Digits]| keys.iter().filter(|&&key| ledger.is_free(key)).count();
        let usage = |(psap, pool): (&Name, &Pool)| PoolUse {
            psap: psap.clone(),
            size: pool.keys.len(),
            ranges: pool.ranges.clone(),
            default_key: pool.default_key,
            free: free(&pool.keys),
            mates_size: pool.mates_keys.len(),
            mates_free: free(&pool.mates_keys),
        };
        self.pools.load().iter().map(usage).collect()
    }
}

impl Ledger<'_> {
    fn is_free(&self, key: Digits) -> bool {
        let has_rested = |bid: &Arc<Fact>| bid.at + self.settings.bid_step() + self.settings.key_rest <= self.now;
        let index = &self.table.index;
        self.whole && index.givings(key).next().is_none() && index.get(Key::Esrk(key)).iter().all(has_rested)
    }
}
