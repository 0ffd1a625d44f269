//! What a query does next, given how it stands. A pure function.

use std::time::Duration;

use tokio::time::Instant;

/// When a query may turn to the mate for a fix.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Help {
    /// There is no mate, or it is the mate that asks.
    Never,
    /// The mate has the query too, and is handed it if this node's backend fails outright.
    WhileWaiting,
    Always,
}

/// How asking the mate for a fix stands.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Opinion {
    Unasked,
    Awaited,
    Given,
    Withheld,
}

#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub(super) now: Instant,
    pub(super) help: Help,
    pub(super) opinion: Opinion,
    /// It has a fix from the network, or a good one from the handset.
    pub(super) has_answer: bool,
    /// It lacks one through a fault of this node's.
    pub(super) own_fault: bool,
    /// Whether a positioning is in flight, and from when that should no longer be counted on.
    pub(super) is_positioning: bool,
    pub(super) doubtful_from: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub(super) enum NextStep {
    Answer,
    AskMate,
    /// Until then, unless there is news first.
    Wait(Instant),
}

impl Standing {
    /// `patience` says how much longer the query will wait, given whether everyone who was asked has answered. It is no
    /// instant, as one that was read from the clock after `now` would never have come.
    pub(super) fn next_step(&self, deadline: Instant, patience: impl FnOnce(bool) -> Option<Duration>) -> NextStep {
        let stop = patience(self.all_have_answered())
            .and_then(|left| self.now.checked_add(left))
            .unwrap_or(deadline)
            .min(deadline);
        match self.mates_turn() {
            Some(turn) if turn <= self.now => NextStep::AskMate,
            _ if stop <= self.now => NextStep::Answer,
            turn => NextStep::Wait(turn.map_or(stop, |turn| turn.min(stop))),
        }
    }

    /// When to ask the mate, if at all.
    fn mates_turn(&self) -> Option<Instant> {
        match self.help {
            _ if self.has_answer || self.opinion != Opinion::Unasked => None,
            Help::Never => None,
            Help::Always if self.own_fault => Some(self.now),
            Help::Always | Help::WhileWaiting => self.doubtful_from,
        }
    }

    fn all_have_answered(&self) -> bool {
        match self.opinion {
            Opinion::Given => true,
            Opinion::Awaited if !self.has_answer => false,
            _ => !self.is_positioning,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::NextStep::{Answer, AskMate, Wait};
    use super::*;

    #[test]
    fn a_query_waits_for_its_backend_turns_to_the_mate_once_and_answers_when_all_are_in() {
        let now = Instant::now();
        let [doubt, deadline] = [5, 9].map(|seconds| now + Duration::from_secs(seconds));
        let (help, opinion, doubtful_from) = (Help::Always, Opinion::Unasked, Some(doubt));
        let waiting =
            Standing { now, help, opinion, has_answer: false, own_fault: false, is_positioning: true, doubtful_from };
        let failed = Standing { own_fault: true, is_positioning: false, doubtful_from: None, ..waiting };
        for (standing, expected) in [
            (waiting, Wait(doubt)),
            (Standing { now: doubt, ..waiting }, AskMate),
            (Standing { help: Help::Never, ..waiting }, Wait(deadline)),
            (Standing { has_answer: true, ..waiting }, Wait(deadline)),
            (Standing { opinion: Opinion::Given, ..waiting }, Answer),
            (failed, AskMate),
            (Standing { help: Help::WhileWaiting, ..failed }, Answer),
            (Standing { opinion: Opinion::Awaited, ..failed }, Wait(deadline)),
            (Standing { opinion: Opinion::Awaited, now: deadline, ..failed }, Answer),
            (Standing { opinion: Opinion::Withheld, ..failed }, Answer),
        ] {
            assert_eq!(standing.next_step(deadline, |all_in| all_in.then_some(Duration::ZERO)), expected);
        }
    }
}
