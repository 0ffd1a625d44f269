//! One query's view of the backends: which positionings it waits for, and how they stand.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::next_step::{Help, Opinion, Standing};
use super::positioning::{Positioner, Run, Stage};
use crate::calls::Alarm;
use crate::model::{Failure, Query, Sought};

/// What a query leaves for the mate's backend when its own is silent, if that is no more than half its time.
const MATES_SHARE: Duration = Duration::from_secs(10);

pub(super) struct Asking<'a> {
    positioner: &'a Arc<Positioner>,
    query: &'a Query,
    alarm: &'a Arc<Alarm>,
    deadline: Instant,
    /// By backend, each with its stage when it was last looked at.
    runs: Vec<Option<(Arc<Run>, Stage)>>,
    /// How many of the call's serving nodes have said that they do not know it.
    nodes_tried: usize,
    /// Why no backend may be asked.
    refusal: Option<Failure>,
}

impl<'a> Asking<'a> {
    pub(super) fn new(
        positioner: &'a Arc<Positioner>,
        query: &'a Query,
        alarm: &'a Arc<Alarm>,
        deadline: Instant,
    ) -> Self {
        let runs = vec![None; positioner.backends.len()];
        Self { positioner, query, alarm, deadline, runs, nodes_tried: 0, refusal: None }
    }

    /// Asks whichever backends still need asking, unless the query is `satisfied` with the call's fixes.
    /// If the alarm has rung by the end, `sought` is out of date.
    pub(super) fn advance(&mut self, sought: &Sought, satisfied: bool) {
        if self.runs.is_empty() {
            return;
        }
        self.runs.iter_mut().flatten().for_each(|(run, stage)| *stage = run.stage());
        let Query { loc_type, quality, target, .. } = self.query;
        let request = self.positioner.request(sought, *loc_type, *quality, target.esrd);
        self.refusal = request.as_ref().err().copied();
        let Ok(mut request) = request else { return };
        request.deadline = request.deadline.max(self.deadline);

        // Reports of handovers can come out of order, so a node that does not know the call sends us to the one before.
        let node = |tried| sought.caller().serving.get(tried).or(sought.caller().serving.first());
        let disowns = |(run, stage): &(Arc<Run>, Stage)| {
            *stage == Stage::Ended(Some(Failure::UnknownSubscriber))
                && self.positioner.backends[run.backend].asks_serving_node()
                && run.request.get().serving.as_ref() == node(self.nodes_tried)
        };
        if self.nodes_tried + 1 < sought.caller().serving.len() && self.runs.iter().flatten().any(disowns) {
            self.nodes_tried += 1;
        }
        request.serving = node(self.nodes_tried).cloned();

        let needs_asking = |backend: &usize| {
            let Some((run, stage)) = &self.runs[*backend] else { return true };
            let asked = run.request.get();
            match stage {
                Stage::Ended(Some(Failure::TimedOut | Failure::Overloaded))
                    if run.positioning.request.deadline < self.deadline =>
                {
                    true
                }
                Stage::Ended(Some(_)) => (&asked.serving, asked.identity) != (&request.serving, request.identity),
                Stage::Ended(None) => !self.positioner.was_for(run, sought),
                Stage::Asking | Stage::Hindered(_) => !self.positioner.suits(run, sought, &request),
            }
        };
        let wanted: Vec<usize> = (0..self.runs.len()).filter(needs_asking).collect();
        for &backend in &wanted {
            self.runs[backend].take_if(|(_, stage)| !matches!(stage, Stage::Ended(_)));
        }
        let may_start = || !satisfied && !self.alarm.has_rung() && Instant::now() < self.deadline;
        for run in self.positioner.share_or_start(sought, request, wanted, may_start) {
            run.join(self.alarm, self.deadline);
            let (backend, stage) = (run.backend, run.stage());
            self.runs[backend] = Some((run, stage));
        }
    }

    fn stages(&self) -> impl Iterator<Item = Stage> {
        self.runs.iter().flatten().map(|(_, stage)| *stage)
    }

    pub(super) fn standing(&self, has_answer: bool, is_clock_in_doubt: bool, help: Help, opinion: Opinion) -> Standing {
        let is_own_fault = |stage| match stage {
            Stage::Ended(Some(failure)) => failure.is_local(),
            // A fix that fails the checks may only look old, by a wrong clock.
            Stage::Ended(None) => is_clock_in_doubt,
            Stage::Asking | Stage::Hindered(_) => false,
        };
        Standing {
            now: Instant::now(),
            help,
            opinion,
            has_answer,
            own_fault: !has_answer && self.stages().any(is_own_fault),
            is_positioning: self.stages().any(|stage| !matches!(stage, Stage::Ended(_))),
            doubtful_from: self.doubtful_from(),
        }
    }

    /// Why there is no usable fix, supposing that there is none.
    pub(super) fn failure(&self) -> Failure {
        let cause = |stage| match stage {
            Stage::Ended(failure) => failure.unwrap_or(Failure::Unusable),
            Stage::Hindered(failure) => failure,
            Stage::Asking if Instant::now() >= self.deadline => Failure::TimedOut,
            Stage::Asking => Failure::NotWaited,
        };
        let unasked = if Instant::now() >= self.deadline && !self.runs.is_empty() {
            Failure::TimedOut
        } else {
            Failure::NoBackend
        };
        self.stages().map(cause).min().or(self.refusal).unwrap_or(unasked)
    }

    /// From when a positioning in flight should no longer be counted on. A node that has hung looks like a slow
    /// one, but one that answers others is slow, perhaps from load, and must not be given twice the work.
    fn doubtful_from(&self) -> Option<Instant> {
        let allowed = self.query.time_allowed();
        let patience = allowed.saturating_sub(MATES_SHARE).max(allowed / 2);
        let moment = |(run, stage): &(Arc<Run>, Stage)| {
            let (began, last_answer) =
                (run.positioning.began, self.positioner.backends[run.backend].last_answer(&run.request.get()));
            match (stage, last_answer) {
                (Stage::Ended(_), _) => None,
                (Stage::Hindered(_), _) => Some(began),
                (Stage::Asking, Some((asked, _))) if asked > began => None,
                (Stage::Asking, Some((_, answered))) => Some((began + patience).max(answered + patience / 4)),
                (Stage::Asking, None) => Some(began + patience),
            }
        };
        self.runs.iter().flatten().filter_map(moment).min()
    }
}
