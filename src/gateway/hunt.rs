//! Finding the node that serves a handset: the one that the core reported, else the one that the directory names,
//! else each in turn. A state machine, which is given the time.

use std::time::Duration;

use tokio::time::Instant;

use super::backend::BackendNode;
use crate::model::{Failure, Reply};

/// A node that does not hold the handset says so at once. One that is silent for this long is positioning it, or has hung.
pub(super) const TURN: Duration = Duration::from_secs(3);

#[derive(Debug, PartialEq)]
pub(super) enum Step {
    LookUp,
    Ask(BackendNode),
    /// Until then, or until there is news.
    Wait(Option<Instant>),
    GiveUp,
}

#[derive(Default)]
pub(super) struct Hunt {
    /// Those still to be asked in turn.
    line: Vec<BackendNode>,
    /// Nodes that have yet to answer. None gets a second request meanwhile, as that could abort the first.
    out: Vec<BackendNode>,
    /// The last to be asked in turn, and when its turn ends.
    turn: Option<(BackendNode, Instant)>,
    named: Option<Named>,
    look_up: LookUp,
    /// The node that the directory named first.
    listed: Option<BackendNode>,
    /// What to return on giving up: of the failures so far, the one that `Failure` lists first.
    failure: Option<Reply>,
}

struct Named {
    node: BackendNode,
    is_reported: bool,
    /// Whether it has been asked since it was named. An earlier request may have reached it before the handset did.
    is_asked: bool,
}

#[derive(Default, PartialEq)]
enum LookUp {
    Due,
    Awaited,
    #[default]
    Done,
}

impl Hunt {
    /// Starts, or starts again with what the core has since reported. Requests that are out stay out.
    pub(super) fn begin(&mut self, reported: Option<BackendNode>, line: Vec<BackendNode>) {
        self.look_up = if reported.is_some() { LookUp::Done } else { LookUp::Due };
        self.named = reported.map(|node| Named { node, is_reported: true, is_asked: false });
        (self.line, self.turn, self.listed, self.failure) = (line, None, None, None);
    }

    pub(super) fn step(&mut self, now: Instant) -> Step {
        if let Some(named) = &mut self.named {
            if named.is_asked || self.out.contains(&named.node) {
                return Step::Wait(None);
            }
            named.is_asked = true;
            let node = named.node.clone();
            return self.ask(node);
        }
        match (&self.look_up, &self.turn) {
            (LookUp::Due, _) => {
                self.look_up = LookUp::Awaited;
                Step::LookUp
            }
            (LookUp::Awaited, _) => Step::Wait(None),
            (_, Some((node, ends))) if now < *ends && self.out.contains(node) => Step::Wait(Some(*ends)),
            _ => self.next_in_turn(now),
        }
    }

    fn next_in_turn(&mut self, now: Instant) -> Step {
        match self.line.iter().find(|node| !self.out.contains(node)).cloned() {
            Some(node) => {
                self.turn = Some((node.clone(), now + TURN));
                self.ask(node)
            }
            None if self.out.is_empty() => Step::GiveUp,
            None => Step::Wait(None),
        }
    }

    fn ask(&mut self, node: BackendNode) -> Step {
        self.line.retain(|other| *other != node);
        self.out.push(node.clone());
        Step::Ask(node)
    }

    /// The directory has named a node, or said why not. `None` if there was nobody to ask.
    pub(super) fn looked_up(&mut self, listing: Option<Result<BackendNode, Box<Reply>>>) {
        self.look_up = LookUp::Done;
        match listing {
            Some(Ok(node)) if self.listed.as_ref() != Some(&node) => {
                self.listed.get_or_insert(node.clone());
                self.named = Some(Named { node, is_reported: false, is_asked: false });
            }
            Some(Err(miss)) => self.note(*miss),
            _ => {}
        }
    }

    /// Gives the reply back if it ends the hunt.
    pub(super) fn answered(&mut self, node: &BackendNode, reply: Reply) -> Option<Reply> {
        self.out.retain(|other| other != node);
        let Err(failure) = reply.result else { return Some(reply) };
        let holds_handset = matches!(failure, Failure::Denied | Failure::PositioningFailed | Failure::Unusable);
        match &self.named {
            Some(named) if named.node != *node => {}
            Some(Named { is_reported: true, is_asked: true, .. }) => return Some(reply),
            _ if holds_handset => return Some(reply),
            Some(Named { is_asked: true, .. }) => {
                // The caller may have moved since the directory spoke.
                let has_left = matches!(failure, Failure::UnknownSubscriber | Failure::AbsentSubscriber);
                if has_left && self.listed.as_ref() == Some(node) {
                    self.look_up = LookUp::Due;
                }
                self.named = None;
            }
            _ => {}
        }
        self.note(reply);
        None
    }

    /// The named node, or else those yet to answer. `None` while a look-up or another node is still to be tried.
    pub(super) fn hopes(&self) -> Option<Vec<BackendNode>> {
        match &self.named {
            Some(named) => Some(vec![named.node.clone()]),
            None => (self.look_up == LookUp::Done && self.line.is_empty()).then(|| self.out.clone()),
        }
    }

    pub(super) fn failure(self) -> Reply {
        self.failure.unwrap_or_else(|| Reply::fault(Failure::Unreachable, "no node is known"))
    }

    fn note(&mut self, reply: Reply) {
        let rank = |reply: &Reply| reply.result.as_ref().err().copied();
        if self.failure.as_ref().is_none_or(|before| rank(&reply) < rank(before)) {
            self.failure = Some(reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Step::{Ask, GiveUp, LookUp, Wait};
    use super::*;
    use crate::model::Failure::{AbsentSubscriber, PositioningFailed, SystemFailure, UnknownSubscriber};

    fn node(name: &str) -> BackendNode {
        BackendNode { name: name.into(), at: "test".into() }
    }

    fn unreported(listed: Option<&str>, now: Instant) -> Hunt {
        let mut hunt = Hunt::default();
        hunt.begin(None, ["a", "b", "c"].map(node).into());
        assert_eq!([hunt.step(now), hunt.step(now)], [LookUp, Wait(None)]);
        hunt.looked_up(listed.map(node).map(Ok));
        hunt
    }

    fn ends(hunt: &mut Hunt, name: &str, failure: Failure) -> bool {
        hunt.answered(&node(name), Err(failure).into()).is_some()
    }

    #[test]
    fn a_stranger_an_old_context_or_silence_leads_on_to_the_next_node() {
        let now = Instant::now();
        let mut hunt = unreported(None, now);
        assert_eq!([hunt.step(now), hunt.step(now)], [Ask(node("a")), Wait(Some(now + TURN))]);
        for (name, failure) in [("b", AbsentSubscriber), ("c", UnknownSubscriber)] {
            assert_eq!((hunt.step(now + TURN), ends(&mut hunt, name, failure)), (Ask(node(name)), false));
        }
        assert_eq!((hunt.step(now + TURN), ends(&mut hunt, "a", SystemFailure)), (Wait(None), false));
        assert_eq!((hunt.step(now + TURN), hunt.failure().result), (GiveUp, Err(AbsentSubscriber)));
    }

    #[test]
    fn a_node_that_tried_to_position_the_handset_ends_the_hunt() {
        let now = Instant::now();
        let mut hunt = unreported(None, now);
        assert_eq!((hunt.step(now), ends(&mut hunt, "a", PositioningFailed)), (Ask(node("a")), true));
    }

    #[test]
    fn the_directory_is_asked_once_more_when_its_node_has_lost_the_handset() {
        let now = Instant::now();
        let mut hunt = unreported(Some("c"), now);
        assert_eq!([hunt.step(now), hunt.step(now + TURN)], [Ask(node("c")), Wait(None)]);
        assert_eq!((ends(&mut hunt, "c", AbsentSubscriber), hunt.step(now)), (false, LookUp));
        hunt.looked_up(Some(Ok(node("a"))));
        assert_eq!((hunt.step(now), ends(&mut hunt, "a", UnknownSubscriber)), (Ask(node("a")), false));
        assert_eq!(hunt.step(now), Ask(node("b")));
    }

    #[test]
    fn a_report_is_followed_at_once_and_no_node_has_two_requests() {
        let now = Instant::now();
        for (reported, first) in [("z", Ask(node("z"))), ("A", Wait(None))] {
            let mut hunt = unreported(None, now);
            hunt.step(now);
            hunt.begin(Some(node(reported)), Vec::new());
            assert_eq!((hunt.step(now), ends(&mut hunt, "a", UnknownSubscriber)), (first, false));
            hunt.step(now);
            assert!(ends(&mut hunt, reported, UnknownSubscriber));
        }
    }
}
