//! Locating an emergency caller: find the call, ask the backends, and choose until there is no point in waiting.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use compact_str::ToCompactString;
use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::answer::{Arrival, CallDetails, Finding};
use super::asking::Asking;
use super::choice::{Choice, Rules, ServingArea, Situation, choose};
use super::commercial::Means;
use super::mate::Mate;
use super::next_step::{Help, NextStep, Opinion};
use super::patience::{Patience, Settings};
use super::positioning::Positioner;
use crate::calls::{Alarm, Calls, Found};
use crate::cells::Cells;
use crate::geo::Circle;
use crate::host::Machine;
use crate::model::{
    Asker, Call, Caller, CellId, Coverage, Digits, Failure, Fix, LocType, Movement, Outcome, Place, Protocol, Quality,
    Query, Role, SectorName, Sought, Target, Time, Urgency,
};

/// A caller who was in a sector this recently is still near it.
const EARLY: Duration = Duration::from_secs(30);
/// Two sectors are near each other if their circles are no further apart than this.
const NEAR_M: f64 = 2000.0;
/// With the mate link down, the database brings the mate's calls within this time.
const DATABASE_LAG: Duration = Duration::from_millis(600);

pub(super) struct Locator {
    pub(super) settings: Settings,
    pub(super) rules: Rules,
    pub(super) machine: Arc<Machine>,
    pub(super) cells: Arc<Cells>,
    pub(super) calls: Arc<Calls>,
    pub(super) positioner: Arc<Positioner>,
    pub(super) mate: Option<Arc<Mate>>,
}

impl Locator {
    pub(super) async fn locate(&self, query: &Query, arrival: Arrival, help: Help) -> Finding {
        // The boxes keep what a query has finished with, or seldom needs, out of the memory that it waits in.
        let mut sought = match self.whom_to_follow(query, Box::pin(self.await_call(query, arrival)).await) {
            Continue(sought) => sought,
            Break(finding) => return finding,
        };
        if query.loc_type == LocType::Initial
            && sought.call().is_some_and(|call| self.may_be_earlier(call, &query.target))
        {
            let rebid = Query { loc_type: LocType::Current, ..query.clone() };
            return Box::pin(self.follow(&mut sought, &rebid, arrival, help)).await;
        }
        self.follow(&mut sought, query, arrival, help).await
    }

    /// Whether the caller may have dialled again unknown to this node, so that the call's first fix will not do.
    fn may_be_earlier(&self, call: &Call, target: &Target) -> bool {
        call.caller.origin.differs_from(&Place::of_esrd(target.esrd))
            || (call.is_in_doubt() && target.is_by_name())
            || self.out_of_touch_for(call).is_some()
    }

    /// Notes the bid, and says whom to locate, or else gives the answer.
    fn whom_to_follow(&self, query: &Query, found: Found) -> ControlFlow<Finding, Sought> {
        let target = &query.target;
        self.calls.lookup().bid(if let Found::Call(call) = &found { Some(call) } else { None }, target.esrk);
        match found {
            Found::Call(call) if query.only_while_live && call.released.is_some() => Break(self.ended(&call)),
            // Whoever holds a location URI may not follow the caller once the call is over.
            Found::Call(call) if target.token.is_some() && call.released.is_some() => {
                Break(self.held(&Sought::Call(call)))
            }
            Found::Ended(call) if target.token.is_some() && self.calls.keeps_past() => {
                Break(self.held(&Sought::Call(call)))
            }
            Found::Call(call) => Continue(Sought::Call(call)),
            Found::Ended(call) => Break(self.ended(&call)),
            Found::Ambiguous => Break(self.sector_only(target, Failure::Ambiguous)),
            Found::Nothing if self.settings.require_call || target.identity.is_empty() => {
                Break(self.sector_only(target, Failure::NoCall))
            }
            Found::Nothing => Continue(Sought::StandIn(self.calls.lookup().stand_in(target, query.loc_type))),
        }
    }

    /// The first usable fix of a call within `wait`, or else what is held. With no time allowed, no backend is asked.
    pub(super) async fn first_fix(&self, call: Call, wait: Duration) -> Finding {
        let target = Target { token: Some(call.caller.anchor()), ..Target::default() };
        let mut query = Query::emergency(Protocol::Mlp, Asker::default(), target, LocType::Initial, wait);
        query.quality = Quality { urgency: Urgency::LowDelay, ..Quality::default() };
        self.follow(&mut Sought::Call(call), &query, Arrival::now(), Help::Always).await
    }

    /// As a rebid does, but it leaves no sign of life.
    pub(super) async fn locate_again(&self, call: Call, query: &Query, arrival: Arrival) -> Finding {
        self.follow(&mut Sought::Call(call), query, arrival, Help::Never).await
    }

    /// What would be delivered now, with no backend asked.
    pub(super) fn held(&self, sought: &Sought) -> Finding {
        let (choice, coverage) = self.choose_now(sought);
        let is_over = sought.call().is_some_and(|call| call.released.is_some());
        Finding {
            coverage,
            call: sought.call().and_then(|call| self.details(call)),
            routed_to: sought.call().and_then(Call::routed_to),
            ..finding(choice, sought, if is_over { Failure::CallEnded } else { Failure::NotWaited })
        }
    }

    /// The choice among what is held, and the serving sector.
    pub(super) fn choose_now(&self, sought: &Sought) -> (Choice, Option<Coverage>) {
        let query = Query::emergency(Protocol::Mlp, Asker::default(), Target::default(), LocType::Last, Duration::ZERO);
        let patience = Patience::new(&self.settings, &query, self.machine.clock.now(), sought);
        let (choice, coverage) = self.choose(sought, &query.target, &patience);
        (choice, coverage.map(|(coverage, _)| coverage))
    }

    /// The call that a query is about, as far as this node can vouch for it.
    pub(super) fn find(&self, target: &Target) -> Found {
        let found = self.calls.lookup().find(target, &|call, esrd| self.is_near(call, esrd));
        let Found::Call(call) = &found else { return found };
        // A substitute number or an upstream server's key may meanwhile have passed to another caller.
        let is_doubtful = |silence| self.calls.lookup().could_have_passed_on(call, target, silence);
        if self.out_of_touch_for(call).is_some_and(is_doubtful) { Found::Ambiguous } else { found }
    }

    /// The serving sector, and when the caller was seen in it.
    pub(super) fn coverage(&self, sought: &Sought, target: &Target) -> Option<(Coverage, Time)> {
        let caller = sought.caller();
        let by_cell =
            || caller.cells.last().and_then(|(place, seen)| Some((self.cells.by_cell(place.cell.as_ref()?)?, *seen)));
        let by_esrd = || {
            let esrds = [target.esrd, sought.reported_esrd(), caller.origin.cell_esrd];
            esrds.into_iter().flatten().find_map(|esrd| self.cells.by_esrd(esrd))
        };
        // A cell is at least as recent as the ESRD, which is that of the call's start.
        by_cell().or_else(|| Some((by_esrd()?, caller.began)))
    }

    pub(super) fn details(&self, call: &Call) -> Option<CallDetails> {
        CallDetails::of(call, self.machine.clock.step_ms())
    }

    pub(super) fn commercial(&self) -> Means<'_> {
        let Self { settings, rules, machine, positioner, .. } = self;
        let Positioner { backends, queue, turns, .. } = &**positioner;
        Means { settings, rules, machine, turns, backends, queue }
    }

    async fn await_call(&self, query: &Query, arrival: Arrival) -> Found {
        let (target, found) = (&query.target, self.find(&query.target));
        let wait = match &self.mate {
            _ if found != Found::Nothing || query.quality.urgency == Urgency::NoDelay => return found,
            // The ALI can be quicker than the network's own report of the call. A key, though, comes from a call.
            _ if self.settings.require_call && !target.identity.is_empty() => self.settings.call_wait,
            Some(mate) if target.identity.is_empty() && mate.is_down() && self.calls.exchange().hears_database() => {
                DATABASE_LAG
            }
            _ => return found,
        };
        let (until, alarm) = ((Instant::now() + wait).min(arrival.deadline(query)), Arc::default());
        let _watch = self.calls.lookup().watch(target, &alarm);
        loop {
            alarm.reset();
            match self.find(target) {
                Found::Nothing if Instant::now() < until => drop(timeout_at(until, alarm.rung()).await),
                found => return found,
            }
        }
    }

    /// Chooses again at every change to the call, until the wait is over. `sought` is borrowed, to keep the future small.
    async fn follow(&self, sought: &mut Sought, query: &Query, arrival: Arrival, help: Help) -> Finding {
        let (clock, alarm, deadline) = (&self.machine.clock, Arc::<Alarm>::default(), arrival.deadline(query));
        let (asked, help) = (clock.time_of(arrival.instant), if self.mate.is_some() { help } else { Help::Never });
        let (mut watch, mut opinion, mut from_mate) = (None, Opinion::Unasked, None);
        let held = count_arrived_at(sought.caller(), asked);
        let mut asking = Asking::new(&self.positioner, query, &alarm, deadline);
        // With no backend, most queries are answered at once, and need no watch.
        let mut must_watch = !self.positioner.backends.is_empty();
        loop {
            if must_watch && watch.is_none() {
                watch = Some(
                    self.calls
                        .lookup()
                        .watch(&Target { token: Some(sought.caller().anchor()), ..query.target }, &alarm),
                );
                alarm.ring();
            }
            if alarm.has_rung() {
                alarm.reset();
                match self.find_again(sought, &query.target) {
                    Some(current) => *sought = current,
                    None => return self.sector_only(&query.target, Failure::Ambiguous),
                }
            }
            let patience = Patience::new(&self.settings, query, asked, sought);
            let (choice, coverage) = self.choose(sought, &query.target, &patience);
            asking.advance(sought, patience.is_satisfied(&choice));
            if alarm.has_rung() && Instant::now() < deadline {
                continue;
            }
            let standing = asking.standing(patience.has_answer(&choice), clock.doubt_ms().is_some(), help, opinion);
            let stop_at = |all_in| patience.stop_at(&choice, all_in, patience.has_report(sought.caller()));
            match standing.next_step(deadline, |all_in| Some(stop_at(all_in)?.since(clock.now()))) {
                NextStep::Answer => {
                    let fresh = choice.chosen.as_ref().is_some_and(|fix| is_fresh(fix, sought.caller(), asked, held));
                    let role = if opinion == Opinion::Given { Role::HandedOver } else { Role::Owner };
                    let finding = Finding {
                        fresh,
                        role,
                        own_fault: standing.own_fault,
                        ..finding(choice, sought, asking.failure())
                    };
                    return self.with_circumstances(finding, sought, &query.target, coverage);
                }
                NextStep::AskMate => {
                    (opinion, from_mate) =
                        (Opinion::Awaited, self.mate.as_ref().map(|mate| Box::pin(mate.locate(query, arrival))));
                }
                NextStep::Wait(_) if !must_watch => must_watch = true,
                NextStep::Wait(until) => {
                    // Thousands may be waiting, and need not hold this while they do.
                    drop(choice);
                    tokio::select! {
                        biased;
                        () = alarm.rung() => {}
                        Some(fix) = OptionFuture::from(from_mate.as_mut()) => {
                            (opinion, from_mate) = (if fix.is_some() { Opinion::Given } else { Opinion::Withheld }, None);
                            self.positioner.file(sought.caller().anchor(), sought.caller().identity, fix, Movement::default());
                        }
                        () = sleep_until(until) => {}
                    }
                }
            }
        }
    }

    /// Adds what is known of the call and its sector.
    fn with_circumstances(
        &self,
        finding: Finding,
        sought: &Sought,
        target: &Target,
        coverage: Option<(Coverage, Time)>,
    ) -> Finding {
        let (caller, now) = (sought.caller(), self.machine.clock.now());
        let cell = caller.cells.last().and_then(|(place, _)| place.cell.as_ref());
        Finding {
            early: !is_on_wifi(caller) && coverage.as_ref().is_some_and(|(_, seen)| now.since(*seen) <= EARLY),
            coverage: coverage.map(|(coverage, _)| coverage),
            unlisted: self.unlisted(target.esrd.or(sought.reported_esrd()), cell),
            call: sought.call().and_then(|call| self.details(call)),
            routed_to: sought.call().and_then(Call::routed_to),
            ..finding
        }
    }

    /// A waiting query moves on to its caller's newer call, but never to another caller's. `None` is ambiguous.
    fn find_again(&self, sought: &Sought, target: &Target) -> Option<Sought> {
        let found = if target.is_by_name() || sought.call().is_none() { self.find(target) } else { Found::Nothing };
        match (found, sought) {
            (Found::Ambiguous, _) => None,
            (Found::Call(current), Sought::Call(call))
                if !self.calls.lookup().is_same_caller(&call.caller, &current.caller) =>
            {
                None
            }
            (Found::Call(current), _) => Some(Sought::Call(current)),
            (_, Sought::Call(call)) => Some(Sought::Call(self.calls.lookup().latest(call))),
            (_, Sought::StandIn(caller)) => Some(Sought::StandIn(self.calls.lookup().latest_stand_in(caller))),
        }
    }

    fn choose(&self, sought: &Sought, target: &Target, patience: &Patience<'_>) -> (Choice, Option<(Coverage, Time)>) {
        let (now, caller, coverage) = (self.machine.clock.now(), sought.caller(), self.coverage(sought, target));
        let serving = coverage.as_ref().map(|(coverage, seen)| ServingArea {
            area: coverage.area,
            binds: !is_on_wifi(caller),
            seen: *seen,
            fix: self.sector_fix(coverage, if sought.call().is_some() { *seen } else { patience.asked }),
        });
        let in_sector = |fix: &&Fix| {
            serving.as_ref().is_none_or(|serving| serving.area.metres_from(fix.circle.centre) <= fix.circle.radius_m)
        };
        let fixes = Vec::from_iter(caller.fixes.iter().chain(caller.unproven.iter().filter(in_sector)).cloned());
        // The last position of a call that is over does not go on growing.
        let until = sought.call().and_then(|call| call.released).map_or(now, |released| released.min(now));
        let situation =
            Situation { now: until, oldest: patience.oldest(now), serving: serving.as_ref(), fixes: &fixes };
        (choose(&situation, &self.rules), coverage)
    }

    /// Those of the two that the cell table lacks.
    pub(super) fn unlisted(&self, esrd: Option<Digits>, cell: Option<&CellId>) -> Vec<SectorName> {
        let esrd = esrd.filter(|&esrd| self.cells.by_esrd(esrd).is_none()).map(|esrd| esrd.to_compact_string());
        let cell = cell.filter(|cell| self.cells.by_cell(cell).is_none()).map(|cell| cell.to_compact_string());
        esrd.map(SectorName::Esrd).into_iter().chain(cell.map(SectorName::CellId)).collect()
    }

    fn sector_fix(&self, coverage: &Coverage, seen: Time) -> Fix {
        let step_ms = self.machine.clock.step_ms();
        coverage.fix(seen.shifted(step_ms)).shifted(-step_ms)
    }

    fn is_near(&self, call: &Call, esrd: Digits) -> Option<bool> {
        let asked = self.cells.by_esrd(esrd)?.by_range();
        let cells = call.caller.cells.iter().filter_map(|(place, _)| self.cells.by_cell(place.cell.as_ref()?));
        let is_near = |own: Circle| own.centre.metres_to(asked.centre) <= own.radius_m + asked.radius_m + NEAR_M;
        cells
            .chain(call.caller.origin.sector().and_then(|esrd| self.cells.by_esrd(esrd)))
            .map(|own| is_near(own.by_range()))
            .max()
    }

    /// For how long this node has had no way to hear of a call that was told to its mate.
    fn out_of_touch_for(&self, call: &Call) -> Option<Duration> {
        self.mate.as_ref().filter(|mate| call.was_told_to(&mate.name))?.cut_off_for()
    }

    fn ended(&self, call: &Call) -> Finding {
        Finding { call: self.details(call), ..Finding::of(Outcome::Failed(Failure::CallEnded)) }
    }

    fn sector_only(&self, target: &Target, why: Failure) -> Finding {
        let coverage = target.esrd.and_then(|esrd| self.cells.by_esrd(esrd));
        let chosen = coverage.as_ref().map(|coverage| coverage.fix(self.machine.clock.wall()));
        let unlisted = self.unlisted(target.esrd, None);
        Finding { coverage, unlisted, ..Finding::of_choice(Choice { chosen, losers: Vec::new() }, why) }
    }
}

/// With no call record, an old fix may be from another call, and so is never given.
fn finding(choice: Choice, sought: &Sought, failure: Failure) -> Finding {
    let finding = Finding::of_choice(if sought.call().is_some() { choice.or_stale() } else { choice }, failure);
    // A stand-in's address may likewise be from another call, unless a backend has just failed to give more.
    let is_current = sought.call().is_some() || failure == Failure::PositioningFailed;
    let has_own = finding.outcome.fix().is_some_and(|fix| fix.address.is_some());
    Finding { address: sought.caller().address.clone().filter(|_| is_current && !has_own), ..finding }
}

/// Whether the call's sector is only the last that the handset saw.
fn is_on_wifi(caller: &Caller) -> bool {
    caller.cells.last().is_some_and(|(place, _)| place.is_last_seen)
}

/// Whether a fix was obtained for the query that was `asked` at this time. The clock cannot tell a fix that came just before
/// the query from one that came just after, so `held` is how many of that same moment there were already.
fn is_fresh(fix: &Fix, caller: &Caller, asked: Time, held: usize) -> bool {
    let is_new = fix.arrived > asked || (fix.arrived == asked && count_arrived_at(caller, asked) > held);
    fix.is_measured() && is_new && fix.measured + EARLY >= asked
}

fn count_arrived_at(caller: &Caller, moment: Time) -> usize {
    caller.fixes.iter().chain(&caller.unproven).filter(|fix| fix.arrived == moment).count()
}
