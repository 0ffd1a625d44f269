//! What an answer can come to, and the count of each.

use std::collections::BTreeMap;

use crate::model::words;

words! {
    /// What the call centre got. The first seven break a rule.
    Verdict {
        WrongCaller = "another caller's position or number",
        KeyWithTwoCallers = "a key with two callers",
        Late = "an answer after its deadline",
        TwoFours = "result 4 from both nodes",
        Leak = "emergency data given to a commercial client",
        KeyFailed = "\"disconnected\" or no position for a live call by its key, outside a storm",
        NeedlessSector = "no fix under a single fault, though a node could have had one",

        Right = "a fix of this caller, from this call",
        NoFix = "the sector or an error, where no fix was to be had or faults came together",
        FalseRelease = "no fix for a bid by number, as a stray release from the core had ended the call",
        EarlierUnreported = "the same caller's earlier call: the node had not heard of the redial",
        EarlierRepeat = "the same caller's earlier call: a redial within 10 s, with no call id",
        EarlierLateFix = "the same caller's earlier call: its fix came late, or just before the redial",
        Later = "the same caller's later call: a bid after the hang-up",
        TwinUnreported = "excused: two callers had one number, and the node that answered knew of only one",
        KeyUnrecorded = "excused: the record of a key was lost with a journal, and it led to another caller",
        KeyPassedOn = "excused: an upstream server gave its key to another caller, and the node knew of only one",
    }
}

impl Verdict {
    pub fn is_violation(self) -> bool {
        self <= Self::NeedlessSector
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    pub queries: u64,
    /// A query that is sent to both nodes has two.
    pub answers: u64,
    pub(super) counts: BTreeMap<Verdict, u64>,
}

impl Tally {
    pub fn count(&self, verdict: Verdict) -> u64 {
        self.counts.get(&verdict).copied().unwrap_or(0)
    }

    pub fn violations(&self) -> u64 {
        self.counts.iter().filter(|(verdict, _)| verdict.is_violation()).map(|(_, count)| count).sum()
    }

    pub fn add(&mut self, other: &Self) {
        (self.queries, self.answers) = (self.queries + other.queries, self.answers + other.answers);
        other.counts.iter().for_each(|(&verdict, count)| *self.counts.entry(verdict).or_default() += count);
    }
}
