//! The other node of the pair: whether it is there, how its clocks stand, and keeping its facts and ours the same.

mod link;
mod protocol;

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::time::{sleep, timeout};

pub use protocol::{Claim, Envelope, Question, Response, Standby, Terms, Transport, differences};

use self::link::{Link, SILENCE};
use self::protocol::Status;
use super::answer::Arrival;
use crate::calls::{Calls, Half, Parcel};
use crate::host::{Health, Machine, Metrics, Offset, Signal, Witness};
use crate::model::{Fix, Identity, Name, Query, Target, Token, Urgency};

/// The longest that anything urgent waits for the mate to hear or to tell of a call.
const BRIEF_WAIT: Duration = Duration::from_millis(250);
/// For this long after its start, a node gives its mate a moment to tell it which keys are in use.
const STARTING: Duration = Duration::from_secs(30);

pub struct Mate {
    pub name: Name,
    pub health: Health,
    /// Whether the two nodes' settings agree.
    pub agreement: Health,
    pub(super) own_name: Name,
    terms: Terms,
    run: Token,
    link: Link,
    contact: Signal<Contact>,
    calls: Arc<Calls>,
    machine: Arc<Machine>,
    late: IntCounter,
}

/// What the last ping found.
#[derive(Clone, Copy, PartialEq)]
enum Contact {
    Untried,
    Down,
    /// It is of the release before facts.
    FirstRelease,
    /// `ahead` is that of its steady clock.
    Up {
        run: Token,
        ahead: Offset,
    },
}

/// The node whose name sorts first takes the lower half of whatever is shared out.
pub fn half(own_name: &str, mate_name: &str) -> Half {
    if own_name < mate_name { Half::Lower } else { Half::Upper }
}

impl Mate {
    pub fn new(
        [own_name, name]: [Name; 2],
        terms: Terms,
        transport: Box<dyn Transport>,
        calls: Arc<Calls>,
        machine: Arc<Machine>,
        metrics: &Metrics,
    ) -> Self {
        let run = machine.token();
        Self {
            health: Health::new(format!("the link to mate {name}"), "this node locates every caller itself"),
            agreement: Health::new(
                format!("agreement with mate {name}"),
                "the two nodes may answer one query differently",
            ),
            link: Link::new(own_name.clone(), name.clone(), run, transport),
            contact: Signal::new(Contact::Untried),
            late: metrics.counter("gmlc_mate_late_total", "Queries that went on without hearing what the mate knows."),
            name,
            own_name,
            terms,
            run,
            calls,
            machine,
        }
    }

    pub fn is_down(&self) -> bool {
        self.contact.get() == Contact::Down
    }

    /// Whether it is up, and of the release that shares no facts.
    pub fn is_first_release(&self) -> bool {
        self.contact.get() == Contact::FirstRelease
    }

    /// For how long this node has heard neither from the mate nor from the database.
    pub(super) fn cut_off_for(&self) -> Option<Duration> {
        let silence = self.link.last_heard().map_or(Duration::MAX, |heard| heard.elapsed());
        (self.is_down() && !self.calls.exchange().hears_database())
            .then(|| silence.min(self.calls.exchange().database_silence()))
    }

    /// Pings the mate, and sends it each new fact.
    pub(super) async fn run(&self) {
        tokio::join!(biased; self.keep_watch(), self.keep_sending());
    }

    /// Waits for as long as the mate shows signs of life. `None` if it cannot be asked.
    pub(super) async fn ask(&self, question: Question) -> Option<Response> {
        self.check_if_down();
        self.link.ask(question).await
    }

    /// Learns whatever the mate has yet to send about a caller.
    pub async fn consult(&self, target: &Target) {
        self.consult_within(BRIEF_WAIT, target).await;
    }

    /// A query that has the time waits longer: if it went on without the mate's call, both nodes might locate.
    pub(super) async fn consult_for(&self, query: &Query, arrival: Arrival) {
        let left = arrival.deadline(query).saturating_duration_since(tokio::time::Instant::now());
        let patient = query.quality.urgency == Urgency::DelayTolerant;
        let limit = if patient { (left / 16).clamp(BRIEF_WAIT, 2 * SILENCE) } else { BRIEF_WAIT };
        self.consult_within(limit.min(left), &query.target).await;
    }

    /// Waits a moment for the mate to acknowledge every fact so far.
    pub(super) async fn deliver(&self) {
        if self.is_up() {
            let _ = timeout(BRIEF_WAIT, self.calls.exchange().delivered()).await;
        }
    }

    /// Gives the mate a moment to tell a node that has just started of the calls that it holds.
    pub(super) async fn catch_up(&self) {
        let clock = &self.machine.clock;
        let caught_up = async {
            self.link.ping_soon();
            let mut tries = 0;
            while !self.calls.exchange().has_caught_up()
                && !(self.is_down() && (tries > 4 || !self.calls.withholds_keys()))
            {
                self.link.ping_soon();
                sleep(BRIEF_WAIT / 8).await;
                tries += 1;
            }
        };
        if !self.calls.exchange().has_caught_up()
            && (clock.now().since(clock.started()) < STARTING || self.calls.withholds_keys())
        {
            let _ = timeout(SILENCE, caught_up).await;
        }
    }

    /// The fix that the mate's backend gives for a query.
    pub(super) async fn locate(&self, query: &Query, arrival: Arrival) -> Option<Fix> {
        self.deliver().await;
        match self.ask(Question::Locate { query: query.clone(), age: arrival.instant.elapsed() }).await? {
            Response::Position(fix) => Some(*fix),
            _ => None,
        }
    }

    /// Waits while the mate has a request out about the caller, and gives the fix that it brings.
    pub(super) async fn claim(&self, claim: &Claim) -> Option<Fix> {
        self.is_up().then_some(())?;
        // The mate must know the call to recognise it.
        if claim.is_announced {
            self.deliver().await;
        }
        match self.link.ask(Question::Claim(claim.clone())).await? {
            Response::Position(fix) => Some(*fix),
            _ => None,
        }
    }

    pub(super) async fn knows_emergency(&self, identity: Identity) -> bool {
        self.is_up() && self.link.ask(Question::InEmergency(identity)).await == Some(Response::InEmergency(true))
    }

    fn is_up(&self) -> bool {
        matches!(self.contact.get(), Contact::Up { .. })
    }

    pub(super) fn answer_ping(&self, run: Option<Token>) -> Response {
        self.calls.exchange().meet(run);
        if !matches!(self.contact.get(), Contact::Up { run: known, .. } if Some(known) == run)
            && !self.is_first_release()
        {
            self.link.ping_soon();
        }
        let (clock, terms) = (&self.machine.clock, self.terms.clone());
        match run {
            None => Response::Pong(terms),
            Some(_) => Response::Status(Status {
                terms,
                run: self.run,
                steady: clock.now(),
                wall: clock.wall(),
                backlog: self.calls.exchange().backlog(),
            }),
        }
    }

    pub(super) fn describe(&self) -> Response {
        let release = env!("CARGO_PKG_VERSION").to_owned();
        Response::Description { terms: self.terms.clone(), wall: self.machine.clock.wall(), release }
    }

    pub(super) async fn keep_facts(&self, run: Token, parcel: Parcel) -> Response {
        if run != self.run {
            return Response::Unable;
        }
        let forgotten = self.calls.exchange().receive(parcel);
        self.calls.journalled().await;
        Response::Kept { forgotten }
    }

    pub(super) fn give_facts(&self, asker: Option<Token>, target: &Target) -> Response {
        self.calls.exchange().meet(asker);
        Response::Facts { run: self.run, parcel: self.calls.exchange().parcel_about(target) }
    }

    async fn consult_within(&self, limit: Duration, target: &Target) {
        let consult = async {
            let contact = self.contact.until(|&contact| contact != Contact::Untried).await;
            let question = match contact {
                Contact::Up { .. } => Question::Lacking(*target),
                Contact::FirstRelease => Question::Knowledge(*target),
                Contact::Untried | Contact::Down => return self.link.ping_soon(),
            };
            match (self.link.ask(question).await, contact) {
                (Some(Response::Knowledge(events)), _) => self.calls.version_1().receive_version_1(events),
                (Some(Response::Facts { run, mut parcel }), Contact::Up { run: known, ahead }) if run == known => {
                    parcel.shift(-ahead.0);
                    self.calls.exchange().receive(parcel);
                }
                _ => self.late.inc(),
            }
        };
        if timeout(limit, consult).await.is_err() {
            self.late.inc();
        }
    }

    fn check_if_down(&self) {
        if self.is_down() {
            self.link.ping_soon();
        }
    }

    async fn keep_watch(&self) {
        let (clock, mut last_run) = (&self.machine.clock, None);
        loop {
            let asked = clock.now();
            let contact = match self.link.ping().await {
                Ok(Response::Status(Status { terms, run, steady, wall, backlog })) => {
                    let known = last_run.filter(|&(known, _)| known == run).map(|(_, ahead)| ahead);
                    let ahead = Offset::corrected(known.unwrap_or_default(), asked, steady, clock.now());
                    last_run = Some((run, ahead));
                    clock.compare(Witness::Mate, asked, wall);
                    self.compare(&terms);
                    self.calls.exchange().meet(Some(run));
                    self.calls.exchange().catch_up(asked - backlog.unwrap_or_default());
                    Ok(Contact::Up { run, ahead })
                }
                Ok(Response::Pong(terms)) => {
                    self.compare(&terms);
                    self.calls.exchange().meet(None);
                    Ok(Contact::FirstRelease)
                }
                Ok(_) => Err("it answers a ping with something else".to_owned()),
                Err(cause) => Err(cause),
            };
            contact.as_ref().map_or_else(|cause| self.health.down(cause), |_| self.health.up());
            self.contact.set(contact.unwrap_or(Contact::Down));
            if self.is_first_release() {
                self.calls.exchange().rely_on_first_release();
            }
            self.link.until_next_ping().await;
        }
    }

    async fn keep_sending(&self) {
        loop {
            self.calls.exchange().has_unsent().await;
            let Contact::Up { run, ahead } = self.contact.until(|contact| matches!(contact, Contact::Up { .. })).await
            else {
                continue;
            };
            let mut parcel = self.calls.exchange().next_parcel();
            let ids = parcel.ids();
            parcel.shift(ahead.0);
            // An answer can be lost while pings get through.
            match timeout(3 * SILENCE, self.link.ask(Question::Facts { run, parcel })).await {
                Ok(Some(Response::Kept { forgotten })) => self.calls.exchange().acknowledged(run, &ids, &forgotten),
                _ => {
                    self.link.ping_soon();
                    sleep(BRIEF_WAIT / 4).await;
                }
            }
        }
    }

    fn compare(&self, theirs: &Terms) {
        let differences = differences(&self.terms, theirs);
        if differences.is_empty() { self.agreement.up() } else { self.agreement.down(differences.join("; ")) }
    }
}
