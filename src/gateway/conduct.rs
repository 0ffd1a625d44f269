//! How one node or directory of a backend has been behaving. A state machine, which is given the time.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::Outage;
use crate::model::{Digits, Failure, Reply};

/// This many failed callers, or silences, in a row are taken to be the node's fault.
const IN_A_ROW: usize = 3;
const SILENT: &str = "it does not answer";

/// What became of one request.
#[derive(Debug, PartialEq)]
pub(super) enum Evidence {
    /// A position, or a failure that is the subscriber's own.
    Answer,
    /// A node that did not report the call does not hold the handset. That shows it is alive, but not that it works.
    Stranger,
    /// A failure that is not about this subscriber, such as congestion.
    Fault(String),
    Silence,
    Unreachable(String),
}

impl Evidence {
    pub(super) fn of(reply: &Reply) -> Self {
        let cause = |failure: Failure| reply.cause.clone().unwrap_or_else(|| failure.explain().to_owned());
        match reply.result {
            Ok(_) => Self::Answer,
            Err(Failure::TimedOut) => Self::Silence,
            Err(failure @ Failure::Unreachable) => Self::Unreachable(cause(failure)),
            Err(failure @ (Failure::Congested | Failure::SystemFailure)) => Self::Fault(cause(failure)),
            Err(_) => reply.cause.clone().map_or(Self::Answer, Self::Fault),
        }
    }
}

#[derive(Default)]
pub(super) struct Conduct {
    /// The current outage and its cause. A successful probe or any answer ends it.
    outage: Option<(Outage, String)>,
    /// The last few callers who got a fault or silence, with none answered since. No probe clears these, as a node
    /// whose application has hung still answers probes.
    let_down: Vec<Digits>,
    last_fault: String,
    silences: usize,
    longest_silence: Duration,
    /// When the latest request that it has answered was sent, and when it last answered any.
    pub(super) last_answer: Option<(Instant, Instant)>,
}

impl Conduct {
    /// `caller` is `None` for a commercial query, whose faults may be that client's own.
    pub(super) fn learn(&mut self, evidence: Evidence, caller: Option<Digits>, asked: Instant, now: Instant) {
        match (evidence, caller) {
            (Evidence::Unreachable(cause), _) => self.outage = Some((Outage::Unreachable, cause)),
            (Evidence::Silence, None) => {}
            (Evidence::Silence, Some(caller)) => {
                self.let_down(caller, SILENT.to_owned());
                self.silences += 1;
                self.longest_silence = self.longest_silence.max(now - asked);
                if self.silences >= IN_A_ROW {
                    self.outage = Some((Outage::Silent, "it takes requests and answers none".to_owned()));
                }
            }
            (evidence, caller) => {
                self.revive();
                self.last_answer = Some((self.last_answer.map_or(asked, |(before, _)| before.max(asked)), now));
                match (evidence, caller) {
                    (Evidence::Fault(cause), Some(caller)) => self.let_down(caller, cause),
                    (Evidence::Stranger, _) if self.last_fault != SILENT => {}
                    (_, Some(_)) => self.let_down.clear(),
                    (_, None) => {}
                }
            }
        }
    }

    /// A probe that was sent during the outage `during` has had its result.
    pub(super) fn probed(&mut self, during: Option<Outage>, is_alive: bool) {
        match (during, is_alive) {
            _ if during != self.outage() => {}
            (Some(_), true) => self.revive(),
            (None, false) => self.outage = Some((Outage::Unreachable, "it does not accept connections".to_owned())),
            _ => {}
        }
    }

    pub(super) fn outage(&self) -> Option<Outage> {
        self.outage.as_ref().map(|(outage, _)| *outage)
    }

    /// Whether a request with `wait` left should wait for this node. A silent node may only be slow, so it is worth
    /// waiting for if `wait` is clearly longer than its longest silence.
    pub(super) fn is_worth(&self, wait: Duration) -> bool {
        match self.outage() {
            None => true,
            Some(Outage::Silent) => wait.as_secs() > self.longest_silence.as_secs() + 1,
            Some(Outage::Unreachable) => false,
        }
    }

    /// Whether other nodes should be tried first.
    pub(super) fn is_suspect(&self) -> bool {
        self.outage.is_some() || !self.let_down.is_empty()
    }

    /// What to tell an operator. `None` if all is well.
    pub(super) fn fault(&self) -> Option<String> {
        match &self.outage {
            Some((_, cause)) => Some(cause.clone()),
            None if self.let_down.len() >= IN_A_ROW => {
                Some(format!("it has failed its last {IN_A_ROW} callers: {}", self.last_fault))
            }
            None => None,
        }
    }

    fn let_down(&mut self, caller: Digits, cause: String) {
        self.last_fault = cause;
        if self.let_down.len() < IN_A_ROW && !self.let_down.contains(&caller) {
            self.let_down.push(caller);
        }
    }

    fn revive(&mut self) {
        (self.outage, self.silences, self.longest_silence) = (None, 0, Duration::ZERO);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a node did, and for which caller.
    type Turn = (fn() -> Evidence, u64);

    fn after(history: &[Turn]) -> Conduct {
        let (mut conduct, asked) = (Conduct::default(), Instant::now());
        for (evidence, caller) in history {
            let caller = Digits::new(*caller, 3).filter(|_| *caller > 0);
            conduct.learn(evidence(), caller, asked, asked + Duration::from_secs(9));
        }
        conduct
    }

    #[test]
    fn three_different_callers_in_a_row_make_a_node_failing_and_one_answer_clears_it() {
        let (fault, answer): (fn() -> _, fn() -> _) = (|| Evidence::Fault("result 3".into()), || Evidence::Answer);
        let is_failing = |history: &[_]| after(history).fault().is_some();
        assert!(is_failing(&[(fault, 1), (fault, 2), (fault, 3)]));
        assert!(is_failing(&[(fault, 1), (fault, 2), (answer, 0), (fault, 3)]), "a commercial answer clears nothing");
        assert!(is_failing(&[(fault, 1), (fault, 2), (|| Evidence::Stranger, 9), (fault, 3)]));
        assert!(!is_failing(&[(fault, 1), (fault, 1), (fault, 2)]), "rebids are one caller");
        assert!(!is_failing(&[(fault, 0), (fault, 0), (fault, 0)]));
        assert!(!is_failing(&[(fault, 1), (fault, 2), (fault, 3), (answer, 4)]));
    }

    #[test]
    fn a_probe_lets_callers_wait_for_a_silent_node_again_but_does_not_call_it_well() {
        let silence: fn() -> _ = || Evidence::Silence;
        let mut conduct = after(&[(silence, 1), (silence, 2), (silence, 3)]);
        assert_eq!([10, 11].map(|wait| conduct.is_worth(Duration::from_secs(wait))), [false, true]);
        conduct.probed(Some(Outage::Silent), true);
        assert!(conduct.is_worth(Duration::ZERO) && conduct.fault().unwrap().contains("does not answer"));
    }
}
