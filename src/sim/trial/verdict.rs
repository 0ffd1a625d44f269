//! What an answer can come to, and the count of each.

use std::collections::BTreeMap;

use crate::model::words;

words! {
    /// What the call centre got. The first six break a rule.
    Verdict {
        WrongCaller = "another caller's position or number",
        KeyWithTwoCallers = "a key with two callers",
        Late = "an answer after its deadline",
        TwoFours = "result 4 from both nodes",
        Leak = "emergency data given to a commercial client",
        NeedlessSector = "no fix under a single fault, though a node could have had one",

        Right = "a fix of this caller, from this call",
        NoFix = "the sector or an error, where no fix was to be had or faults came together",
        FalseRelease = "a live call taken for over, on a stray release or an earlier call's late origination",
        EarlierUnreported = "the same caller's earlier call: the node had not heard of the redial",
        EarlierRepeat = "the same caller's earlier call: a redial within 10 s, with no call id",
        EarlierLateFix = "the same caller's earlier call: its fix came late, or just before the redial",
        Later = "the same caller's later call: a bid after the hang-up",
        TwinUnreported = "indistinguishable: two callers with one number, and a node had not been told of one, or had lost it",
        TwinRepeat = "indistinguishable: one substitute number in one sector within 10 s, with no call id or IMEI",
        TwinTenDigits = "indistinguishable: a roamer and a subscriber with the same ten digits in one sector",
        TakenForOver = "indistinguishable: a live call was taken for over, and its number or key then led to another caller",
        TakenForLive = "indistinguishable: a call's release was lost, and another caller with its substitute number drove into its sector",
        KeyUnrecorded = "indistinguishable: every record of a key was lost with a journal, and it led to another caller",
        KeyPassedOn = "indistinguishable: an upstream server gave its key to another caller, and the messages that said so were lost",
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
