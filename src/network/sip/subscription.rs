//! Learning of each call's release, by a subscription to its dialog (RFC 4235 and 6665).
//!
//! A subscription's Call-ID names the leg and the dialog that it is for. So a NOTIFY still releases its call after a
//! restart, or at the mate.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::link::{Link, TRANSACTION_TIME, pause_after};
use crate::calls::Phase;
use crate::gateway::Gateway;
use crate::host::{Metrics, Trouble};
use crate::model::Token;
use crate::wire::sip::{DialogInfo, DialogState, Message, Party, Start, Subscribe, parameter, read_dialog_info};

const MAX_SUBSCRIPTIONS: usize = 100_000;
const ASKED_SECONDS: u32 = 86_400;
/// A notifier that says for ever that a call is up must not hold its key for ever.
const LONGEST_CALL: Duration = Duration::from_secs(86_400);
/// How soon after a refused attempt the core's next one is reported, if there is one.
const NEXT_ATTEMPT: Duration = Duration::from_secs(2);
/// How often to see whether the call has ended in some other way.
const CHECK_EVERY: Duration = Duration::from_secs(15);
const MAX_FAILURES: u32 = 3;

pub(super) struct Subscriptions {
    gateway: Arc<Gateway>,
    /// By leg.
    inboxes: Mutex<HashMap<Token, mpsc::Sender<News>>>,
    outcomes: IntCounterVec,
}

/// A response or a NOTIFY, with what the latter says of the call's dialogs.
type News = Box<(Message, DialogInfo)>;

/// What a subscription's Call-ID says.
struct Name {
    leg: Token,
    /// A digest of the INVITE's Call-ID.
    call: Token,
    /// It is for the one call, and not for all of the caller's.
    is_specific: bool,
}

impl Name {
    fn write(&self, attempt: Token) -> String {
        format!("{}-{}-{}{:.8}", self.leg, self.call, if self.is_specific { 's' } else { 'a' }, attempt.to_string())
    }

    fn read(call_id: &str) -> Option<Self> {
        let [leg, call, rest] = Vec::from_iter(call_id.splitn(3, '-'))[..] else { return None };
        Some(Self { leg: leg.parse().ok()?, call: call.parse().ok()?, is_specific: rest.starts_with('s') })
    }
}

impl Subscriptions {
    pub(super) fn new(gateway: &Arc<Gateway>, metrics: &Metrics) -> Arc<Self> {
        let help = "Calls that were followed by a SUBSCRIBE, by how that ended.";
        let outcomes = metrics.counters("gmlc_sip_subscriptions_total", help, &["outcome"]);
        for outcome in ["released", "ended_otherwise", "failed"] {
            outcomes.with_label_values(&[outcome]);
        }
        Arc::new(Self { gateway: Arc::clone(gateway), inboxes: Mutex::default(), outcomes })
    }

    /// Follows the call of an INVITE, unless this node already does.
    pub(super) fn follow(
        self: &Arc<Self>,
        leg: Token,
        invite: &Message,
        resource: Option<String>,
        link: &Arc<dyn Link>,
    ) {
        let (sender, inbox) = mpsc::channel(16);
        {
            let mut inboxes = self.inboxes.lock();
            if inboxes.contains_key(&leg) {
                return;
            } else if inboxes.len() >= MAX_SUBSCRIPTIONS {
                return self.fail(link, "there are too many subscriptions already");
            }
            inboxes.insert(leg, sender);
        }
        let (tag, now) = (invite.party("From").and_then(|from| from.tag), Instant::now());
        let follower = Follower {
            all: Arc::clone(self),
            link: Arc::clone(link),
            port: invite.via_port(),
            name: Name { leg, call: Token::of_text(invite.call_id()), is_specific: tag.is_some() },
            request: Subscribe {
                resource: resource.unwrap_or_else(|| "sip:anonymous@anonymous.invalid".to_owned()),
                dialog: tag.map(|tag| (invite.call_id().to_owned(), tag)),
                ..Subscribe::default()
            },
            pending: None,
            ask_at: now,
            failures: 0,
            lapses: 0,
            dialogs: BTreeMap::new(),
            release_at: None,
        };
        self.gateway.machine.spawn(follower.run(inbox));
    }

    pub(super) fn take_response(&self, response: Message) {
        if let Some(name) = Name::read(response.call_id()) {
            let _ = self.pass_on(name.leg, Box::new((response, DialogInfo::default())));
        }
    }

    /// Says whether it is about a call that this node knows.
    pub(super) fn take_notify(&self, notify: &Message) -> bool {
        let Some(Name { leg, call, is_specific }) = Name::read(notify.call_id()) else { return false };
        let mut info = read_dialog_info(&notify.body).unwrap_or_else(|why| {
            self.gateway.recorder.troubles.note(Trouble::FieldIgnored, format!("ignored the body of a NOTIFY: {why}"));
            DialogInfo::default()
        });
        info.dialogs.retain(|(_, call_id, _)| call_id.as_ref().map_or(is_specific, |id| Token::of_text(id) == call));
        let Err(news) = self.pass_on(leg, Box::new((notify.clone(), info))) else { return true };
        let states = || news.1.dialogs.iter().map(|(.., state)| *state);
        if states().any(DialogState::is_open) {
            self.gateway.calls.confirm(leg);
        } else if states().any(|state| state != DialogState::Failed) {
            let gateway = Arc::clone(&self.gateway);
            self.gateway.machine.spawn(async move { gateway.events.release_call(leg).await });
        }
        self.gateway.calls.phase_of_leg(leg).is_some()
    }

    /// Gives the news back if nothing follows that leg, or it has fallen behind.
    fn pass_on(&self, leg: Token, news: News) -> Result<(), News> {
        match self.inboxes.lock().get(&leg) {
            Some(inbox) => inbox.try_send(news).map_err(mpsc::error::TrySendError::into_inner),
            None => Err(news),
        }
    }

    fn fail(&self, link: &Arc<dyn Link>, why: &str) {
        self.outcomes.with_label_values(&["failed"]).inc();
        let cause = format!("cannot learn of a call's release from {}: {why}", link.peer().ip().to_canonical());
        self.gateway.recorder.troubles.note(Trouble::ReleaseUnwatched, cause);
    }
}

/// One call's subscription, through every refresh and every new start.
struct Follower {
    all: Arc<Subscriptions>,
    link: Arc<dyn Link>,
    port: u16,
    name: Name,
    /// With no Call-ID, there is no subscription at present.
    request: Subscribe,
    /// When the SUBSCRIBE that has no answer yet was first sent, and how many times.
    pending: Option<(Instant, u32)>,
    /// When to send the next SUBSCRIBE, or the pending one again.
    ask_at: Instant,
    failures: u32,
    lapses: u32,
    dialogs: BTreeMap<String, DialogState>,
    release_at: Option<Instant>,
}

impl Follower {
    async fn run(mut self, mut inbox: mpsc::Receiver<News>) {
        let (gateway, leg, began) = (Arc::clone(&self.all.gateway), self.name.leg, Instant::now());
        let outcome = loop {
            let now = Instant::now();
            if self.release_at.is_some_and(|at| at <= now) {
                gateway.events.release_call(leg).await;
                break Ok("released");
            }
            if gateway.calls.phase_of_leg(leg) != Some(Phase::Live) || now > began + LONGEST_CALL {
                break Ok("ended_otherwise");
            }
            if let Err(why) = if self.ask_at <= now { self.ask(now) } else { Ok(()) } {
                break Err(why);
            }
            let wake = self.release_at.into_iter().fold(self.ask_at.min(now + CHECK_EVERY), Instant::min);
            if let Ok(Some(news)) = timeout_at(wake, inbox.recv()).await
                && let Err(why) = self.take(&news.0, &news.1)
            {
                break Err(why);
            }
        };
        self.all.inboxes.lock().remove(&leg);
        match outcome {
            Ok(outcome) => self.all.outcomes.with_label_values(&[outcome]).inc(),
            Err(why) => self.all.fail(&self.link, &why),
        }
        // If this is lost, the notifier's next NOTIFY gets 481, which ends the subscription too.
        if self.request.remote_tag.is_some() {
            self.request.sequence += 1;
            self.send(0);
        }
    }

    fn send(&self, seconds: u32) {
        self.link.send(self.port, &self.request.write(self.link.own(), self.link.is_stream(), seconds));
    }

    fn ask(&mut self, now: Instant) -> Result<(), String> {
        let (first, tries) = match self.pending {
            Some((first, _)) if now >= first + TRANSACTION_TIME => {
                return self.try_again("it does not answer our SUBSCRIBE");
            }
            Some((first, tries)) => (first, tries + 1),
            None => {
                if self.request.call_id.is_empty() {
                    self.request.call_id = self.name.write(self.all.gateway.machine.token());
                }
                self.request.sequence += 1;
                (now, 1)
            }
        };
        self.send(ASKED_SECONDS);
        let gives_up = first + TRANSACTION_TIME;
        self.ask_at = if self.link.is_stream() { gives_up } else { gives_up.min(now + pause_after(tries)) };
        self.pending = Some((first, tries));
        Ok(())
    }

    /// Drops the subscription, and begins another after a pause.
    fn start_again(&mut self, pause: Duration) {
        let Subscribe { resource, dialog, .. } = std::mem::take(&mut self.request);
        self.request = Subscribe { resource, dialog: dialog.filter(|_| self.name.is_specific), ..Subscribe::default() };
        (self.pending, self.ask_at) = (None, Instant::now() + pause);
    }

    fn try_again(&mut self, why: &str) -> Result<(), String> {
        self.failures += 1;
        self.start_again(Duration::from_secs(1) * 4_u32.pow(self.failures - 1));
        if self.failures < MAX_FAILURES { Ok(()) } else { Err(why.to_owned()) }
    }

    fn take(&mut self, message: &Message, info: &DialogInfo) -> Result<(), String> {
        let is_current = message.call_id() == self.request.call_id;
        match message.start {
            Start::Response(status) => {
                let is_awaited =
                    self.pending.is_some() && message.sequence() == Some((self.request.sequence, "SUBSCRIBE"));
                if is_current && is_awaited { self.take_response(message, status) } else { Ok(()) }
            }
            Start::Request(_) => {
                let state = message.header("Subscription-State").unwrap_or_default();
                let has_ended = parameter(state, "terminated").is_some();
                self.take_dialogs(info, has_ended);
                match (is_current, has_ended) {
                    (true, true) => return self.take_end(state),
                    (true, false) => {
                        self.learn_dialog(message, "From");
                        let seconds = parameter(state, "expires").and_then(|seconds| seconds.parse().ok());
                        if let Some(seconds) = seconds.filter(|_| self.pending.is_none()) {
                            self.ask_at = self.ask_at.min(self.refresh_at(seconds));
                        }
                    }
                    (false, _) => {}
                }
                Ok(())
            }
        }
    }

    fn take_response(&mut self, response: &Message, status: u16) -> Result<(), String> {
        let why = format!("it answers our SUBSCRIBE with {status}");
        match status {
            100..200 => {}
            200..300 => {
                self.learn_dialog(response, "To");
                let seconds = response.header("Expires").and_then(|seconds| seconds.parse().ok()).unwrap_or(3600);
                (self.pending, self.failures, self.ask_at) = (None, 0, self.refresh_at(seconds));
            }
            // Some notifiers know only the form that names no call.
            400 | 489 if self.name.is_specific && self.request.remote_tag.is_none() => {
                self.name.is_specific = false;
                self.start_again(Duration::ZERO);
            }
            404 | 408 | 480 | 481 | 500 | 502..=504 => return self.try_again(&why),
            _ if self.request.remote_tag.is_some() => return self.try_again(&why),
            _ => return Err(why),
        }
        Ok(())
    }

    /// A subscription that has ended is no release.
    fn take_end(&mut self, state: &str) -> Result<(), String> {
        let asked = parameter(state, "retry-after").and_then(|seconds| seconds.parse().ok()).unwrap_or(0_u64);
        self.start_again(
            Duration::from_secs(asked.min(3600)).max(Duration::from_millis(500) * (1 << self.lapses.min(9))),
        );
        self.lapses += 1;
        match parameter(state, "reason") {
            Some(reason @ ("rejected" | "invariant")) if self.release_at.is_none() => {
                Err(format!("it ended our subscription as {reason}"))
            }
            _ => Ok(()),
        }
    }

    /// A call may have several dialogs, in turn or at once, and is over when the last of them is.
    fn take_dialogs(&mut self, info: &DialogInfo, is_last_word: bool) {
        if info.dialogs.is_empty() {
            return;
        }
        // A dialog that ends before it is answered may be only an attempt that has failed.
        let judge = |(id, _, state): &(String, _, DialogState)| match (self.dialogs.get(id), *state) {
            (Some(DialogState::Early | DialogState::Failed), DialogState::Ended) => (id.clone(), DialogState::Failed),
            (_, DialogState::Ended) => (id.clone(), DialogState::Terminated),
            (_, state) => (id.clone(), state),
        };
        let news = Vec::from_iter(info.dialogs.iter().map(judge));
        if info.is_full || self.dialogs.len() > 256 {
            self.dialogs.clear();
        }
        self.dialogs.extend(news);
        let has = |wanted| self.dialogs.values().any(|&state| state == wanted);
        self.release_at = if self.dialogs.values().any(|state| state.is_open()) {
            self.all.gateway.calls.confirm(self.name.leg);
            None
        } else {
            Some(
                Instant::now()
                    + if has(DialogState::Terminated) || is_last_word { Duration::ZERO } else { NEXT_ATTEMPT },
            )
        };
    }

    /// From the first 200 or NOTIFY, whichever comes first. `header` is the one that holds the notifier's tag.
    fn learn_dialog(&mut self, message: &Message, header: &str) {
        if self.request.remote_tag.is_none() {
            self.request.remote_tag = message.party(header).and_then(|party| party.tag);
            self.request.routes = message.values("Record-Route").take(16).map(str::to_owned).collect();
            if header == "To" {
                self.request.routes.reverse();
            }
        }
        let contact = message.values("Contact").next().map(|contact| Party::read(contact).uri);
        self.request.target = contact.filter(|uri| Subscribe::can_name(uri)).or(self.request.target.take());
    }

    /// Each refresh brings a NOTIFY, which keeps a long call from expiring.
    fn refresh_at(&self, granted_seconds: u32) -> Instant {
        let half = Duration::from_secs(granted_seconds.into()) / 2;
        let pause =
            if half.is_zero() { CHECK_EVERY } else { half.min((self.all.gateway.calls.expiry() / 3).max(CHECK_EVERY)) };
        Instant::now() + pause
    }
}
