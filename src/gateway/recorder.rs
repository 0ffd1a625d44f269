//! Counts and audits every request, in one place.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{HistogramVec, IntCounter, IntCounterVec};
use tracing::{debug, warn};

use super::answer::{Arrival, Finding};
use crate::audit::Audit;
use crate::geo::Point;
use crate::host::{Metrics, Throttle, Trouble, Troubles, clock, start_at_zero};
use crate::model::{
    Asker, CallEvent, Class, Digits, Entry, Evidence, Failure, Fix, FixRecord, Identity, Medium, Numbering, Outcome,
    Protocol, Psap, Query, QueryRecord, Refusal, Role, RouteRecord, RoutedBy, SectorName, Time, Verdict,
};

/// Refusals cost a stranger nothing, so only this many a second are audited, after a burst. The rest are counted.
const REFUSALS_PER_SECOND: f64 = 1.0;
const REFUSAL_BURST: f64 = 500.0;
/// Of one handset's fixes, this many are recorded at once, and then this many a second.
const FIX_BURST: f64 = 100.0;
const FIXES_PER_SECOND: f64 = 0.2;
/// Handsets share this many such allowances, so that none need be forgotten. It is a prime.
const FIX_BUDGETS: u64 = 4093;
const RECENT_QUERIES: usize = 1000;

pub struct Recorder {
    pub troubles: Arc<Troubles>,
    audit: Arc<Audit>,
    requests: IntCounterVec,
    durations: HistogramVec,
    heartbeats: IntCounterVec,
    refusals: IntCounterVec,
    unaudited: IntCounter,
    fixes: IntCounterVec,
    radii: HistogramVec,
    rejections: IntCounterVec,
    fallbacks: IntCounterVec,
    sector_checks: IntCounterVec,
    without_call: IntCounter,
    roles: IntCounterVec,
    call_events: IntCounterVec,
    routes: IntCounterVec,
    reroutes: IntCounter,
    exhaustions: IntCounterVec,
    /// For strangers, for failed logins under a client's id, and for commercial clients.
    /// What an ALI is refused once it has logged in is always audited.
    refusal_budgets: [Throttle; 3],
    fix_budgets: Vec<Throttle>,
    log: Throttle,
    recent: Mutex<VecDeque<Recent>>,
}

/// One emergency query that this node answered.
#[derive(Debug, Clone, Copy)]
pub struct Recent {
    pub at: Time,
    pub measured: bool,
    pub positioned: bool,
    pub latency_ms: f64,
    delivered: Option<FixKey>,
}

/// Whose fix it is, when it arrived and where it is.
type FixKey = (Option<Digits>, Time, Point);

fn fix_key(identity: Identity, fix: &Fix) -> FixKey {
    (identity.best(), fix.arrived, fix.circle.centre)
}

fn is_rejection(verdict: Verdict) -> bool {
    !verdict.passed() && verdict != Verdict::Replaced
}

impl Recorder {
    pub fn new(audit: Arc<Audit>, metrics: &Metrics) -> Self {
        let radius_buckets = [10.0, 25.0, 50.0, 100.0, 150.0, 300.0, 1000.0, 3000.0, 10_000.0];
        let recorder = Self {
            troubles: metrics.troubles(),
            audit,
            requests: metrics.counters(
                "gmlc_requests_total",
                "Queries answered, heartbeats and tests apart.",
                &["protocol", "class", "result"],
            ),
            durations: metrics.timings(
                "gmlc_request_duration_seconds",
                "Time from a query to its answer.",
                &["protocol", "class"],
            ),
            heartbeats: metrics.counters("gmlc_heartbeats_total", "Heartbeats answered.", &["client"]),
            refusals: metrics.counters("gmlc_refusals_total", "Requests refused.", &["reason"]),
            unaudited: metrics
                .counter("gmlc_refusals_unaudited_total", "Refusals that came in a flood, and were only counted."),
            fixes: metrics.counters("gmlc_fixes_total", "Positions delivered for emergencies.", &["source"]),
            radii: metrics.histograms(
                "gmlc_fix_radius_meters",
                "Radii delivered for emergencies.",
                &["source"],
                &radius_buckets,
            ),
            rejections: metrics.counters(
                "gmlc_fix_rejections_total",
                "Candidates that failed a check.",
                &["source", "reason"],
            ),
            fallbacks: metrics.counters("gmlc_no_fix_total", "Emergency queries with no measured fix.", &["reason"]),
            sector_checks: metrics.counters(
                "gmlc_sector_checks_total",
                "Good fixes from early in a call, by whether the sector's circle held them.",
                &["result"],
            ),
            without_call: metrics.counter("gmlc_queries_without_call_total", "Emergency queries that matched no call."),
            roles: metrics.counters(
                "gmlc_pair_queries_total",
                "Queries sent to both nodes, by this node's part.",
                &["role"],
            ),
            call_events: metrics.counters(
                "gmlc_call_events_total",
                "Calls begun and released at this node.",
                &["event"],
            ),
            routes: metrics.counters("gmlc_routes_total", "Calls routed, by the rule that chose.", &["by"]),
            reroutes: metrics.counter(
                "gmlc_routes_overruling_sector_total",
                "Calls that the sector alone would have sent elsewhere.",
            ),
            exhaustions: metrics.counters(
                "gmlc_esrk_exhausted_total",
                "Calls that found their ESRK pool empty.",
                &["psap"],
            ),
            refusal_budgets: Default::default(),
            fix_budgets: (0..FIX_BUDGETS).map(|_| Throttle::default()).collect(),
            log: Throttle::default(),
            recent: Mutex::default(),
        };
        let (sources, classes) = (&["handset", "network", "sector"], &[Class::WORDS, &["unknown"]].concat());
        start_at_zero(
            &recorder.requests,
            &[Protocol::WORDS, classes, &["located", "sector", "failed", "mate", "refused"]],
        );
        start_at_zero(&recorder.refusals, &[Refusal::WORDS]);
        start_at_zero(&recorder.fixes, &[sources]);
        start_at_zero(
            &recorder.rejections,
            &[
                sources,
                &Vec::from_iter(Verdict::ALL.iter().filter(|&&verdict| is_rejection(verdict)).map(|it| it.word())),
            ],
        );
        start_at_zero(&recorder.fallbacks, &[Failure::WORDS]);
        start_at_zero(&recorder.sector_checks, &[&["inside", "outside"]]);
        start_at_zero(&recorder.roles, &[Role::WORDS]);
        start_at_zero(&recorder.call_events, &[&["origination", "release"]]);
        start_at_zero(&recorder.routes, &[RoutedBy::WORDS]);
        recorder
    }

    /// Starts the counters of pools and clients, which come and go while the node runs.
    pub fn start_counting(&self, pools: &[&str], clients: &[&str]) {
        for psap in pools {
            self.exhaustions.with_label_values(&[&Psap::key(psap)]);
        }
        start_at_zero(&self.heartbeats, &[clients]);
    }

    pub fn heartbeat(&self, client: &str) {
        self.heartbeats.with_label_values(&[client]).inc();
    }

    /// Records something that is not a query.
    pub fn audit(&self, entry: Entry) {
        self.audit.append(clock::now(), entry);
    }

    /// Oldest first.
    pub fn recent(&self, since: Time) -> Vec<Recent> {
        self.recent.lock().iter().filter(|query| query.at >= since).copied().collect()
    }

    /// Records a failed login to the console.
    pub fn refused_login(&self, asker: Asker, refusal: Refusal) {
        self.refusals.with_label_values(&[refusal.word()]).inc();
        let from = asker.address.map(|address| format!(" from {address}")).unwrap_or_default();
        self.troubles
            .note(Trouble::StrangerRefused, format!("refused a login to the console{from}: {}", refusal.explain()));
        match self.refusal_budgets[0].take(REFUSALS_PER_SECOND, REFUSAL_BURST) {
            Some(_) => self.audit(Entry::View {
                asker,
                what: format!("was refused: {}", refusal.explain()),
                number: None,
                medium: Medium::Console,
            }),
            None => self.unaudited.inc(),
        }
    }

    /// Records a request that never became a query: a refusal or a test.
    pub fn record(&self, arrival: Arrival, mut record: QueryRecord) {
        let elapsed = arrival.instant.elapsed();
        record.latency_ms = elapsed.as_micros() as f64 / 1000.0;
        let labels = [record.protocol.word(), record.class.map_or("unknown", Class::word), record.outcome.word()];
        if !record.test {
            self.requests.with_label_values(&labels).inc();
            self.durations.with_label_values(&labels[..2]).observe(elapsed.as_secs_f64());
        }
        debug!(protocol = labels[0], class = labels[1], result = labels[2], latency_ms = record.latency_ms, "answered");
        if let Outcome::Refused(refusal) = record.outcome {
            self.refusals.with_label_values(&[refusal.word()]).inc();
        }
        let turned_away = matches!(record.outcome, Outcome::Refused(_) | Outcome::Failed(Failure::Overloaded));
        if turned_away && record.class != Some(Class::Emergency) {
            let budget = match record.outcome {
                _ if record.class.is_some() => 2,
                Outcome::Refused(Refusal::WrongPassword | Refusal::SourceNotAllowed) => 1,
                _ => 0,
            };
            match self.refusal_budgets[budget].take(REFUSALS_PER_SECOND, REFUSAL_BURST) {
                Some(unrecorded) => record.unrecorded = Some(unrecorded).filter(|&count| count > 0),
                None => return self.unaudited.inc(),
            }
        }
        self.audit.append(arrival.time, Entry::Query(Box::new(record)));
    }

    pub(super) fn finish(&self, query: &Query, arrival: Arrival, finding: Finding, numbering: &Numbering) {
        let mut target = query.target;
        // The call's own identity is what a search will ask for. A URI's token is a secret.
        target.identity = finding.call.map_or(target.identity, |call| call.identity.joined(target.identity));
        target.token = None;
        let test = query.test || (query.class == Class::Emergency && numbering.is_test(&target.identity));
        let is_answered_here = finding.role != Role::Standby && finding.outcome != Outcome::LeftToMate;
        let counts = query.class == Class::Emergency && !test && is_answered_here;
        if counts {
            self.count_emergency(arrival, target.identity, &finding);
            self.tell_of(query, &finding);
        }
        let record = QueryRecord {
            target,
            loc_type: query.loc_type,
            call: finding.call.map(|call| call.id),
            routed_to: finding.routed_to,
            sector: finding.coverage.map(|coverage| (*coverage.sector).clone()),
            unlisted: finding.unlisted,
            early: finding.early,
            test,
            role: finding.role,
            candidates: finding.losers,
            address: finding.address,
            no_fix: finding.no_fix,
            ..QueryRecord::new(query.protocol, Some(query.class), query.asker.clone(), finding.outcome)
        };
        if let Some(inside) = Evidence::vindicates_sector(&record).filter(|_| counts) {
            self.sector_checks.with_label_values(&[if inside { "inside" } else { "outside" }]).inc();
        }
        self.record(arrival, record);
    }

    pub(super) fn count_role(&self, role: Role) {
        self.roles.with_label_values(&[role.word()]).inc();
    }

    pub(super) fn unlisted(&self, name: &SectorName) {
        let name = name.text();
        self.troubles
            .note(Trouble::UnlistedSector, format!("a caller is in the sector {name}, which the cell table lacks"));
    }

    fn tell_of(&self, query: &Query, finding: &Finding) {
        finding.unlisted.iter().for_each(|name| self.unlisted(name));
        if let Outcome::Failed(failure) = finding.outcome
            && !matches!(failure, Failure::CallEnded | Failure::Abandoned)
        {
            let sector =
                if finding.unlisted.is_empty() { "no sector was named" } else { "the cell table lacks the sector" };
            let cause = format!(
                "a caller got no position, asked for by {}: {}, and {sector}",
                query.asker.client,
                failure.explain()
            );
            self.troubles.note(Trouble::NoPosition, cause);
        }
    }

    fn count_emergency(&self, arrival: Arrival, identity: Identity, finding: &Finding) {
        let fix = finding.outcome.fix();
        if let Some(fix) = fix {
            self.fixes.with_label_values(&[fix.source.word()]).inc();
            self.radii.with_label_values(&[fix.source.word()]).observe(fix.circle.radius_m);
        }
        let failure = if let Outcome::Failed(failure) = finding.outcome { Some(failure) } else { finding.no_fix };
        if let Some(failure) = failure {
            self.fallbacks.with_label_values(&[failure.word()]).inc();
        }
        if finding.call.is_none() && !matches!(failure, Some(Failure::Ambiguous | Failure::Abandoned)) {
            self.without_call.inc();
        }
        for loser in finding.losers.iter().filter(|loser| is_rejection(loser.verdict)) {
            self.rejections.with_label_values(&[loser.fix.source.word(), loser.verdict.word()]).inc();
        }
        let (measured, positioned) = (fix.is_some_and(|fix| fix.is_measured()), fix.is_some());
        let mut recent = self.recent.lock();
        if recent.len() == RECENT_QUERIES {
            recent.pop_front();
        }
        recent.push_back(Recent {
            at: arrival.time,
            measured,
            positioned,
            latency_ms: arrival.instant.elapsed().as_secs_f64() * 1000.0,
            delivered: fix.map(|fix| fix_key(identity, fix)),
        });
    }

    /// Whether a recent query's record holds this fix as its answer.
    pub(super) fn has_delivered(&self, identity: Identity, fix: &Fix) -> bool {
        let wanted = Some(fix_key(identity, &fix.clone().unshifted()));
        self.recent.lock().iter().rev().any(|query| query.delivered == wanted)
    }

    pub(super) fn call_event(&self, event: CallEvent) {
        self.call_events.with_label_values(&[if event.released { "release" } else { "origination" }]).inc();
        self.audit(Entry::Call(event.into()));
    }

    pub(super) fn fix(&self, identity: Identity, record: impl FnOnce() -> FixRecord) {
        let budget = identity.imei.or(identity.best()).map_or(0, |digits| digits.value() % FIX_BUDGETS);
        if self.fix_budgets[budget as usize].take(FIXES_PER_SECOND, FIX_BURST).is_some() {
            self.audit(Entry::Fix(record().into()));
        }
    }

    pub(super) fn routed(&self, record: RouteRecord) {
        let route = &record.route;
        self.routes.with_label_values(&[route.routed_by.word()]).inc();
        self.reroutes.inc_by(route.overrules_sector().into());
        if route.routed_by == RoutedBy::Default && route.uri.is_some() {
            let why = route.psap.as_ref().map_or("neither a fix nor its sector names a PSAP".to_owned(), |psap| {
                format!("PSAP {psap:?} has no URI")
            });
            self.troubles.note(Trouble::DefaultRoute, format!("a call went to the default URI, as {why}"));
        }
        self.audit(Entry::Route(Box::new(record)));
    }

    /// A pool whose keys are `withheld` has none to give either.
    pub(super) fn pool_exhausted(&self, psap: &str, withheld: bool) {
        self.exhaustions.with_label_values(&[&Psap::key(psap)]).inc();
        if self.log.may_log() {
            let cause =
                if withheld { "this node does not know which ESRKs are in use" } else { "the ESRK pool is exhausted" };
            warn!(psap, "{cause}, so the call centre cannot ask for this caller by key");
        }
    }
}
