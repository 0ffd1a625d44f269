//! Asking the backends about an emergency caller. A positioning belongs to the call: it runs its full time
//! whichever query began it, later queries share it, and its fix is there for the next bid.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, join_all};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::backend::Request;
use super::mate::{Claim, Mate};
use super::patience::Settings;
use super::queue::Queue;
use super::turns::Turns;
use super::watched::{HINDERED_AFTER, Watched};
use crate::calls::{Alarm, Calls};
use crate::cells::Cells;
use crate::host::{Machine, Signal};
use crate::model::{
    Account, Class, Digits, Failure, Fix, Identity, LocType, Movement, Numbering, Place, Quality, Requester,
    ServingNode, Sought, Token,
};

const FULL_TIME: Duration = Duration::from_secs(29);

/// Is told of each fix once it has been filed.
pub(super) type OnFix = Box<dyn Fn(&Run, &Fix) + Send + Sync>;

pub(super) struct Positioner {
    pub(super) backends: Vec<Arc<Watched>>,
    pub(super) queue: Arc<Queue>,
    pub(super) turns: Turns,
    pub(super) numbering: Numbering,
    settings: Settings,
    machine: Arc<Machine>,
    cells: Arc<Cells>,
    calls: Arc<Calls>,
    on_fix: OnFix,
    /// Those in flight, by the anchor of their call.
    runs: Mutex<HashMap<Token, Vec<Arc<Run>>>>,
}

/// One backend's part in one positioning.
pub(super) struct Run {
    pub(super) backend: usize,
    pub(super) positioning: Arc<Positioning>,
    /// The positioning's request, until the core reports the call.
    pub(super) request: Signal<Arc<Request>>,
    state: Mutex<(Stage, Vec<Arc<Alarm>>)>,
}

pub(super) struct Positioning {
    pub(super) anchor: Token,
    is_announced: bool,
    pub(super) request: Arc<Request>,
    pub(super) began: Instant,
    /// Those of the queries that have joined it. The earliest is its place in the queue.
    deadlines: Signal<Vec<Instant>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Asking,
    /// It has no slot yet, or its node has gone down meanwhile.
    Hindered(Failure),
    Ended(Option<Failure>),
}

impl Run {
    pub(super) fn stage(&self) -> Stage {
        self.state.lock().0
    }

    /// Rings `alarm` at each change of stage.
    pub(super) fn join(&self, alarm: &Arc<Alarm>, deadline: Instant) {
        self.state.lock().1.push(Arc::clone(alarm));
        self.positioning.deadlines.update(|deadlines| deadlines.push(deadline));
    }

    pub(super) fn has_been_joined(&self) -> bool {
        !self.state.lock().1.is_empty()
    }

    /// A run that began with no node named goes on to the one that `news` names. A new run could abort its request.
    fn follow(&self, news: impl FnOnce() -> Request, serving: Option<&ServingNode>) {
        if self.positioning.request.serving.is_none()
            && serving.is_some()
            && self.request.get().serving.as_ref() != serving
        {
            self.request.set(Arc::new(news()));
        }
    }

    fn enter(&self, stage: Stage) {
        let state = &mut *self.state.lock();
        if std::mem::replace(&mut state.0, stage) != stage {
            state.1.iter().for_each(|alarm| alarm.ring());
        }
    }
}

impl Positioner {
    pub(super) fn new(
        backends: Vec<Arc<Watched>>,
        (settings, queue): (&Settings, Queue),
        (mate, on_fix): (Option<Arc<Mate>>, OnFix),
        numbering: &Numbering,
        machine: &Arc<Machine>,
        cells: &Arc<Cells>,
        calls: &Arc<Calls>,
    ) -> Arc<Self> {
        Arc::new(Self {
            backends,
            queue: Arc::new(queue),
            turns: Turns::new(numbering, calls, mate),
            numbering: numbering.clone(),
            settings: settings.clone(),
            machine: Arc::clone(machine),
            cells: Arc::clone(cells),
            calls: Arc::clone(calls),
            on_fix,
            runs: Mutex::default(),
        })
    }

    /// Positions a new call, so that the ALI's first query finds the fix waiting.
    pub(super) fn position(self: &Arc<Self>, sought: &Sought) {
        if let Ok(request) = self.request(sought, LocType::Current, Quality::default(), None) {
            self.share_or_start(sought, request, (0..self.backends.len()).collect(), || true);
        }
    }

    /// What to ask about a call. The error is why there is no name under which it is safe to ask.
    pub(super) fn request(
        &self,
        sought: &Sought,
        loc_type: LocType,
        quality: Quality,
        asked_esrd: Option<Digits>,
    ) -> Result<Request, Failure> {
        let (identity, esrd) =
            (sought.caller().identity, sought.reported_esrd().or(sought.caller().origin.cell_esrd).or(asked_esrd));
        if identity.is_empty() {
            return Err(Failure::NoBackend);
        }
        let has_other_name = identity.imsi.or(identity.imei).is_some();
        if !has_other_name && self.calls.lookup().is_contested(sought) {
            return Err(Failure::Ambiguous);
        }
        Ok(Request {
            requester: Requester::Emergency,
            identity,
            amf_names: sought.caller().amf_names.clone(),
            number_is_shared: has_other_name && self.calls.lookup().shares_number(sought.caller()),
            spelling: sought.caller().spelling,
            esrd,
            serving: sought.caller().serving.first().cloned(),
            detours: Arc::default(),
            // A backend's last known position may be from long before the call, so a new one is preferred.
            loc_type: match loc_type {
                LocType::Initial | LocType::Current => LocType::Current,
                LocType::Last | LocType::CurrentOrLast => LocType::CurrentOrLast,
            },
            quality: self.settings.to_ask(quality),
            deadline: Instant::now() + FULL_TIME,
        })
    }

    /// Whether a run in flight can still bring what `request` wants of the call.
    pub(super) fn suits(&self, run: &Run, sought: &Sought, request: &Request) -> bool {
        let asked = &run.positioning.request;
        let has_left = ServingNode::is_left(asked.serving.as_ref(), request.serving.as_ref());
        sought.caller().anchors.contains(&run.positioning.anchor)
            && self.numbering.is_as_good(&asked.identity, &request.identity)
            && !(has_left && self.backends[run.backend].asks_serving_node())
    }

    /// Whether the fix of a run that has ended went to this call.
    pub(super) fn was_for(&self, run: &Run, sought: &Sought) -> bool {
        let (Positioning { anchor, request, .. }, caller) = (&*run.positioning, sought.caller());
        caller.anchors.contains(anchor) && !self.numbering.is_different(&request.identity, &caller.identity)
    }

    /// A run for each of the `wanted` backends: one that is in flight, or else a new one if `may_start` allows.
    pub(super) fn share_or_start(
        self: &Arc<Self>,
        sought: &Sought,
        request: Request,
        mut wanted: Vec<usize>,
        may_start: impl FnOnce() -> bool,
    ) -> Vec<Arc<Run>> {
        let (mut in_flight, mut runs) = (self.runs.lock(), Vec::new());
        wanted.retain(|&backend| {
            let mut known = sought.caller().anchors.iter().filter_map(|anchor| in_flight.get(anchor)).flatten();
            let shared = known.find(|run| run.backend == backend && self.suits(run, sought, &request));
            if let Some(run) = shared.filter(|_| self.backends[backend].asks_serving_node()) {
                run.follow(|| request.clone(), request.serving.as_ref());
            }
            runs.extend(shared.cloned());
            shared.is_none() && self.backends[backend].serves(&request)
        });
        let Some(&anchor) = sought.caller().anchors.first().filter(|_| !wanted.is_empty() && may_start()) else {
            return runs;
        };
        let positioning = Arc::new(Positioning {
            anchor,
            is_announced: sought.call().is_some(),
            request: Arc::new(request),
            began: Instant::now(),
            deadlines: Signal::default(),
        });
        let run = |backend| Run {
            backend,
            positioning: Arc::clone(&positioning),
            request: Signal::new(Arc::clone(&positioning.request)),
            state: Mutex::new((Stage::Asking, Vec::new())),
        };
        let started: Vec<Arc<Run>> = wanted.into_iter().map(run).map(Arc::new).collect();
        in_flight.entry(anchor).or_default().extend(started.iter().cloned());
        runs.extend(started.iter().cloned());
        let positioner = Arc::clone(self);
        self.machine.spawn(async move { positioner.carry_out(&positioning, &started).await });
        runs
    }

    /// Answers the mate's claim. Its node is news to a run here that is still looking for one.
    pub(super) async fn give_way(&self, claim: &Claim) -> Option<Fix> {
        for sought in self.calls.lookup().about(Some(claim.anchor), &claim.identity) {
            let in_flight = self.runs.lock();
            for run in sought.caller().anchors.iter().filter_map(|anchor| in_flight.get(anchor)).flatten() {
                let asked = run.request.get();
                if self.backends[run.backend].asks_serving_node()
                    && self.numbering.is_same(&asked.identity, &claim.identity)
                {
                    let (identity, serving) = (asked.identity.joined(claim.identity), claim.serving.clone());
                    run.follow(|| Request { identity, serving, ..Request::clone(&asked) }, claim.serving.as_ref());
                }
            }
        }
        self.turns.give_way(claim).await
    }

    /// Makes a fact of what was learned of the call with this anchor, when it was asked about as `identity`.
    pub(super) fn file(&self, anchor: Token, identity: Identity, fix: Option<Fix>, movement: Movement) {
        if fix.is_some() || movement != Movement::default() {
            let place = place_of(&self.cells, None, movement.cell_id);
            let account = Account {
                identity,
                place,
                serving: movement.serving,
                address: movement.address,
                fix: fix.map(Box::new),
                ..Account::default()
            };
            self.calls.located(anchor, account);
        }
    }

    async fn carry_out(&self, positioning: &Positioning, runs: &[Arc<Run>]) {
        let Positioning { request, deadlines, .. } = positioning;
        let queued = async {
            sleep(HINDERED_AFTER).await;
            runs.iter().for_each(|run| run.enter(Stage::Hindered(Failure::Overloaded)));
        };
        // Each stage is boxed, so that thousands of positionings hold only the memory of the stage that they are in.
        let slot =
            Box::pin(beside(self.queue.acquire_for(Class::Emergency, request.deadline, deadlines), queued)).await;
        if slot.is_none() {
            return runs.iter().for_each(|run| self.conclude(run, Some(Failure::Overloaded)));
        }
        runs.iter().for_each(|run| run.enter(Stage::Asking));
        let (of_core, others): (Vec<_>, Vec<_>) =
            runs.iter().partition(|run| self.backends[run.backend].asks_serving_node());
        let ask_others = join_all(others.iter().map(|run| self.ask(run, |_| ())));
        let ask_core = (!of_core.is_empty()).then(|| Box::pin(self.ask_core(positioning, &of_core)));
        tokio::join!(biased; OptionFuture::from(ask_core), ask_others);
    }

    async fn ask_core(&self, positioning: &Positioning, runs: &[&Arc<Run>]) {
        let Positioning { anchor, is_announced, ref request, .. } = *positioning;
        let (identity, serving) = (request.identity, request.serving.clone());
        let turn = self.turns.enter(Claim { anchor, is_announced, identity, serving });
        match timeout_at(request.deadline, turn.wait()).await {
            Ok(None) => {
                let on_news = |fix: Option<&Fix>| {
                    if fix.is_some() || runs.iter().all(|run| run.stage() != Stage::Asking) {
                        turn.end(fix);
                    }
                };
                join_all(runs.iter().map(|run| self.ask(run, on_news))).await;
            }
            Ok(Some(fix)) => {
                turn.end(Some(&fix));
                self.file(anchor, identity, Some(fix), Movement::default());
                runs.iter().for_each(|run| self.conclude(run, None));
            }
            Err(_) => runs.iter().for_each(|run| self.conclude(run, Some(Failure::TimedOut))),
        }
    }

    /// Calls `on_news` when the run has ended, with its fix, and before that if its node goes down.
    async fn ask(&self, run: &Arc<Run>, on_news: impl Fn(Option<&Fix>)) {
        let (backend, Positioning { anchor, request, .. }) = (&self.backends[run.backend], &*run.positioning);
        let on_hindered = || {
            run.enter(Stage::Hindered(Failure::Unreachable));
            on_news(None);
        };
        let reply = backend.ask(&run.request, None, on_hindered).await;
        let result = reply.result.map(|fix| self.machine.clock.redate(fix));
        // In this order, so that a query which finds no run in flight has already been told of its fix.
        self.file(*anchor, request.identity, result.clone().ok(), reply.movement);
        result.iter().for_each(|fix| (self.on_fix)(run, fix));
        self.conclude(run, result.as_ref().err().copied());
        on_news(result.as_ref().ok());
    }

    fn conclude(&self, run: &Arc<Run>, failure: Option<Failure>) {
        let (mut in_flight, anchor) = (self.runs.lock(), run.positioning.anchor);
        in_flight.entry(anchor).or_default().retain(|each| !Arc::ptr_eq(each, run));
        if in_flight.get(&anchor).is_some_and(Vec::is_empty) {
            in_flight.remove(&anchor);
        }
        run.enter(Stage::Ended(failure));
    }
}

/// Runs `work`, and for as long as it lasts `other` too.
async fn beside<T>(work: impl Future<Output = T>, other: impl Future<Output = ()>) -> T {
    tokio::select! {
        biased;
        result = work => result,
        never = async { other.await; std::future::pending().await } => never,
    }
}

/// What the cell table makes of a stated ESRD and a cell.
pub(super) fn place_of(cells: &Cells, esrd: Option<Digits>, cell: Option<crate::model::CellId>) -> Place {
    let by_cell = cell.as_ref().and_then(|cell| cells.by_cell(cell));
    let cell_esrd = by_cell.as_ref().and_then(|coverage| coverage.sector.esrd);
    let psap = by_cell.or_else(|| cells.by_esrd(esrd?)).and_then(|coverage| coverage.sector.psap.clone());
    Place { esrd, cell, cell_esrd, psap, is_last_seen: false }
}
