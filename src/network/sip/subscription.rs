//! One call's subscription to its dialogs (RFC 6665), as a state machine. It is given the time, and owns no socket.
//!
//! | State | Its timer | When that runs out |
//! |---|---|---|
//! | `Waiting` | 0.5 s, doubled at each failure in a row, or any Retry-After | Sends a SUBSCRIBE, and is `Asking` |
//! | `Asking` | RFC 3261's pauses, for 32 s in all | Sends it again. At the end it fails, and tries another hop. |
//! | `Granted` | Half of the time granted | Sends a refresh, and is `Asking` |
//! | `Ended` | None | |
//!
//! No pause is longer than `longest_pause`. Two more timers run in any state:
//!
//! | Timer | From | When it runs out |
//! |---|---|---|
//! | `notify_by` | 32 s from a grant, until a NOTIFY comes | Fails, and starts another subscription |
//! | `release_at` | 2 s from the end of a dialog that another may follow, or 32 s if the end waits for a full state | Releases the call. If it was never answered, it goes on listening. |

use std::time::Duration;

use tokio::time::Instant;

use super::dialogs::{Dialogs, Extent, Standing, Turn};
use super::link::{TRANSACTION_TIME, pause_after};
use super::name::Name;
use crate::model::{Attempt, Hop, Progress, SipLeg, Token};
use crate::wire::sip::{DialogInfo, Message, Party, Start, Subscribe, parameter};

const ASKED_SECONDS: u32 = 86_400;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// How soon after an attempt has failed the core's next one is reported, if there is one.
const NEXT_ATTEMPT: Duration = Duration::from_secs(2);
/// This long after our answer to an INVITE, the E-CSCF should have a dialog for the call.
const SENT_ON_BY: Duration = Duration::from_secs(4);
/// After this many failures in a row the operator is told, even if each looked temporary.
const REPORTED_FAILURES: u32 = 6;

/// What the subscription wants done.
pub(super) enum Action {
    /// Sends a SUBSCRIBE. If `seconds` is 0, it unsubscribes.
    Send {
        request: Subscribe,
        hop: Hop,
        seconds: u32,
        is_repeat: bool,
    },
    Confirm(Progress, Hop),
    Release {
        unanswered: Option<u32>,
    },
    /// Tells the operator why the call is not being watched. Given at most once.
    Report(Hop, String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    Waiting,
    Asking { since: Instant, tries: u32 },
    Granted,
    Ended,
}

/// Which earlier subscription's NOTIFYs still count. One may be at an E-CSCF that no longer has the call.
enum Believed {
    /// No subscription of ours has listed the call yet, so any counts, even the mate's or one from before a restart.
    Any,
    /// Only the last one that listed the call. This is its Call-ID.
    Only(String),
    /// The call has moved to another E-CSCF, so only the current subscription counts.
    None,
}

/// What the follower knows of a call that it takes up.
pub(super) struct Beginning {
    pub(super) leg: SipLeg,
    pub(super) attempt: Attempt,
    /// It was followed before, by the mate or before a restart.
    pub(super) is_resumed: bool,
    /// Makes its Call-IDs differ from those of any other run.
    pub(super) salt: Token,
    /// Short enough that a call which is up does not expire between two refreshes.
    pub(super) longest_pause: Duration,
}

pub(super) struct Subscription {
    state: State,
    /// When the state's timer runs out.
    due: Instant,
    notify_by: Option<Instant>,
    release_at: Option<Instant>,
    name: Name,
    salt: Token,
    /// With no Call-ID, the next SUBSCRIBE starts a subscription.
    request: Subscribe,
    seconds: u32,
    /// Whether a NOTIFY has come since the last SUBSCRIBE, and within how long it wants a refresh.
    notified: Option<Duration>,
    /// The E-CSCF that has the call, and the one that is being asked.
    home: Hop,
    hop: Hop,
    /// Whether `home` has ever listed the call. Only then does an empty full state mean that its dialogs have ended.
    home_knows: bool,
    believed: Believed,
    /// When we answered the latest attempt's INVITE. Cleared by a NOTIFY that is from `home` or lists the call.
    unheard_since: Option<Instant>,
    /// Whether the next subscription goes to another hop.
    must_move: bool,
    failures: u32,
    has_reported: bool,
    longest_pause: Duration,
    /// The latest attempt's number, and the E-CSCF that sent its last INVITE.
    attempt: (u32, Hop),
    dialogs: Dialogs,
    pub(super) actions: Vec<Action>,
}

impl Subscription {
    pub(super) fn new(beginning: Beginning, now: Instant) -> Self {
        let Beginning { leg, attempt, is_resumed, salt, longest_pause } = beginning;
        let home = leg.witness.filter(|_| is_resumed).unwrap_or(attempt.hop);
        let resource = attempt.resource.unwrap_or_else(|| "sip:anonymous@anonymous.invalid".to_owned());
        Self {
            state: State::Waiting,
            due: now,
            notify_by: None,
            release_at: None,
            name: Name { leg: leg.id, call: attempt.call, is_specific: attempt.named.is_some() },
            salt,
            request: Subscribe { resource, dialog: attempt.named, ..Subscribe::default() },
            seconds: ASKED_SECONDS,
            notified: None,
            home,
            hop: home,
            home_knows: leg.witness == Some(home),
            believed: Believed::Any,
            unheard_since: (!is_resumed).then_some(now),
            must_move: false,
            failures: 0,
            has_reported: false,
            longest_pause,
            attempt: (attempt.number, attempt.hop),
            dialogs: Dialogs::new(leg.progress.filter(|&progress| is_resumed || progress == Progress::Answered)),
            actions: Vec::new(),
        }
    }

    /// When to `tick` next. `None` once it has ended.
    pub(super) fn due(&self) -> Option<Instant> {
        (self.state != State::Ended)
            .then(|| self.notify_by.into_iter().chain(self.release_at).fold(self.due, Instant::min))
    }

    /// Acts on every timer that has run out. `peers` are the E-CSCFs that have been heard from, the latest first.
    pub(super) fn tick(&mut self, now: Instant, peers: &[Hop]) {
        if self.release_at.take_if(|at| *at <= now).is_some() {
            match self.dialogs.standing_as_told() {
                Standing::Failed => self.actions.push(Action::Release { unanswered: Some(self.attempt.0) }),
                _ => self.release(),
            }
        }
        if self.notify_by.take_if(|at| *at <= now).is_some() {
            self.report(
                "no NOTIFY follows its 200, so it may not be able to reach this node's address (sip.advertise)",
            );
            self.unsubscribe();
            self.fail(now, "", Duration::ZERO);
        }
        match self.state {
            _ if now < self.due => {}
            State::Waiting | State::Granted => self.ask(now, peers),
            State::Asking { since, .. } if now >= since + TRANSACTION_TIME => {
                self.report("it does not answer our SUBSCRIBE");
                self.must_move = true;
                self.forget_subscription();
                self.fail(now, "", Duration::ZERO);
            }
            State::Asking { since, tries } => self.send(now, since, tries + 1),
            State::Ended => {}
        }
    }

    /// Takes the call's latest attempt if that is news, as it is when its INVITE went to the mate.
    pub(super) fn keep_up_with(&mut self, now: Instant, attempt: &Attempt) {
        if (attempt.number, attempt.hop) != self.attempt {
            self.take_invite(now, attempt);
        }
    }

    /// The gateway has answered another INVITE of this call: a repeat, a new attempt, or one from another E-CSCF.
    pub(super) fn take_invite(&mut self, now: Instant, attempt: &Attempt) {
        let is_retry = attempt.number > self.attempt.0;
        if attempt.number < self.attempt.0 {
            return;
        }
        self.attempt = (attempt.number, attempt.hop);
        if is_retry || attempt.hop != self.home {
            (self.release_at, self.failures) = (None, 0);
            self.unheard_since = Some(now);
            self.dialogs.begin_attempt();
        }
        if attempt.hop != self.hop || (is_retry && self.request.call_id.is_empty()) || self.state == State::Ended {
            self.unsubscribe();
            (self.state, self.due, self.hop, self.must_move) = (State::Waiting, now, attempt.hop, false);
        }
        if attempt.hop != self.home {
            (self.home, self.home_knows, self.believed) = (attempt.hop, false, Believed::None);
        }
    }

    /// Brings the refresh forward, to check whether the call is still up. The delay lets the E-CSCF notify us first.
    pub(super) fn doubt(&mut self, now: Instant) {
        if self.state == State::Granted && (self.dialogs.standing() >= Standing::Incomplete || self.dialogs.has_gap()) {
            self.due = self.due.min(now + NEXT_ATTEMPT);
        }
    }

    pub(super) fn end(&mut self) {
        self.unsubscribe();
        (self.state, self.release_at) = (State::Ended, None);
    }

    pub(super) fn take_response(&mut self, now: Instant, response: &Message) {
        let (Start::Response(status), State::Asking { .. }) = (&response.start, self.state) else { return };
        if response.call_id() != self.request.call_id
            || response.sequence() != Some((self.request.sequence, "SUBSCRIBE"))
        {
            return;
        }
        let why = format!("it answers our SUBSCRIBE with {status}");
        let retry_after = seconds_in(response.header("Retry-After")).unwrap_or_default();
        let least = response.header("Min-Expires").and_then(|seconds| seconds.parse().ok()).unwrap_or(0);
        let is_refresh = self.request.remote_tag.is_some();
        match status {
            ..200 => {}
            200..300 => {
                self.learn_dialog(response, "To");
                let granted = seconds_in(response.header("Expires")).unwrap_or(Duration::from_secs(3600));
                let pause = self.refresh_pause(granted).min(self.notified.unwrap_or(Duration::MAX));
                (self.state, self.due) = (State::Granted, now + pause);
                self.notify_by = self.notify_by.or(self.notified.is_none().then(|| now + TRANSACTION_TIME));
            }
            423 if least > self.seconds => {
                self.seconds = least;
                self.fail(now, &why, Duration::ZERO);
            }
            // Some notifiers know only the form that names no call.
            400 | 489 if self.name.is_specific && !is_refresh => {
                (self.name.is_specific, self.request.dialog) = (false, None);
                self.forget_subscription();
                (self.state, self.due) = (State::Waiting, now);
            }
            // A refresh that fails this way leaves the subscription valid, so it is kept and refreshed again.
            500 | 503 | 504 if is_refresh => self.fail(now, &why, retry_after),
            _ => {
                if !is_refresh && !matches!(status, 404 | 408 | 480 | 481 | 500 | 502..=504) {
                    self.report(&why);
                }
                self.must_move = matches!(status, 408 | 502 | 504);
                self.forget_subscription();
                self.fail(now, &why, retry_after);
            }
        }
    }

    /// `info` has only this call's dialogs.
    pub(super) fn take_notify(&mut self, now: Instant, notify: &Message, info: &DialogInfo) {
        let is_current = notify.call_id() == self.request.call_id;
        if is_current && !info.dialogs.is_empty() {
            (self.home, self.home_knows, self.believed) = (self.hop, true, Believed::Only(notify.call_id().to_owned()));
        }
        let is_from_home = is_current && self.hop == self.home;
        match &self.believed {
            Believed::Only(call_id) if !is_current && call_id != notify.call_id() => self.doubt(now),
            Believed::None if !is_current => {}
            _ => self.take_dialogs(now, notify, info, is_from_home),
        }
        if !is_current || self.state == State::Ended {
            return;
        }
        let state = notify.header("Subscription-State").unwrap_or_default();
        self.notify_by = None;
        self.learn_dialog(notify, "From");
        if parameter(state, "terminated").is_some() {
            self.take_end(now, state);
        } else if !is_from_home {
            self.unsubscribe();
            self.fail(now, "it does not know the call", Duration::ZERO);
        } else {
            let pause =
                seconds_in(parameter(state, "expires")).map_or(self.longest_pause, |left| self.refresh_pause(left));
            (self.failures, self.notified) = (0, Some(pause));
            self.due = if self.state == State::Granted { self.due.min(now + pause) } else { self.due };
        }
    }

    fn take_dialogs(&mut self, now: Instant, notify: &Message, info: &DialogInfo, is_from_home: bool) {
        let (is_listed, before, had_gap) = (!info.dialogs.is_empty(), self.dialogs.standing(), self.dialogs.has_gap());
        let state = notify.header("Subscription-State").unwrap_or_default();
        let is_call_gone = parameter(state, "reason") == Some("noresource");
        // A NOTIFY that leaves us waiting, or sends us away, may be empty though the call is up.
        if !is_listed && !is_call_gone && parameter(state, "pending").or(parameter(state, "reason")).is_some() {
            return;
        }
        let knows_call = is_listed || (is_from_home && self.home_knows);
        let extent = match (knows_call, info.is_full, is_call_gone) {
            (true, true, _) => Extent::Full,
            (true, false, true) => Extent::Last,
            _ => Extent::Partial,
        };
        self.dialogs.take(info, extent, Turn::of(notify, info));
        // If the first state comes late and is empty, the attempt ended before we could subscribe.
        let unheard_since = self.unheard_since.take_if(|_| is_from_home || is_listed);
        if info.is_full && !is_listed && unheard_since.is_some_and(|since| now >= since + SENT_ON_BY) {
            self.dialogs.end_unseen();
        }
        if self.dialogs.has_gap() && !had_gap {
            self.doubt(now);
        }
        if self.dialogs.standing() != before {
            self.release_at = None;
        }
        if is_listed || self.dialogs.standing() != before {
            self.act_on_dialogs(now);
        }
    }

    fn act_on_dialogs(&mut self, now: Instant) {
        match self.dialogs.standing() {
            Standing::Answered | Standing::Replaced => {
                self.actions.push(Action::Confirm(Progress::Answered, self.home))
            }
            Standing::Ringing => self.actions.push(Action::Confirm(Progress::Ringing, self.home)),
            Standing::Over => self.release(),
            Standing::Failed | Standing::Outrun => self.release_at = self.release_at.or(Some(now + NEXT_ATTEMPT)),
            Standing::Incomplete => {
                self.release_at = self.release_at.or(Some(now + TRANSACTION_TIME));
                self.doubt(now);
            }
            Standing::Unknown => {}
        }
    }

    fn release(&mut self) {
        self.actions.push(Action::Release { unanswered: None });
        self.end();
    }

    /// The E-CSCF has ended the subscription. The call may still be up, so we subscribe again.
    fn take_end(&mut self, now: Instant, state: &str) {
        if let Some(reason @ ("rejected" | "invariant")) = parameter(state, "reason") {
            self.report(&format!("it ended our subscription as {reason}"));
        }
        self.forget_subscription();
        self.fail(
            now,
            "it ends each subscription at once",
            seconds_in(parameter(state, "retry-after")).unwrap_or_default(),
        );
    }

    fn ask(&mut self, now: Instant, peers: &[Hop]) {
        if self.request.call_id.is_empty() {
            self.hop = self.next_hop(peers);
            self.salt = Token::of_text(&self.salt.to_string());
            self.request.call_id = self.name.write(self.salt);
        }
        self.request.sequence += 1;
        self.notified = None;
        self.send(now, now, 1);
    }

    /// A standby may have taken over the calls of an E-CSCF that is silent. Each is tried in turn, with home between them.
    fn next_hop(&mut self, peers: &[Hop]) -> Hop {
        let mut others = peers.iter().filter(|peer| peer.address != self.home.address).cycle();
        let moves = std::mem::take(&mut self.must_move) && self.hop == self.home;
        others.nth(self.failures as usize / 2).copied().filter(|_| moves).unwrap_or(self.home)
    }

    fn send(&mut self, now: Instant, since: Instant, tries: u32) {
        let (request, hop, seconds) = (self.request.clone(), self.hop, self.seconds);
        self.actions.push(Action::Send { request, hop, seconds, is_repeat: tries > 1 });
        (self.state, self.due) =
            (State::Asking { since, tries }, (now + pause_after(tries)).min(since + TRANSACTION_TIME));
    }

    /// If the request is lost, the notifier's subscription ends with the 481 to its next NOTIFY, or lapses.
    fn unsubscribe(&mut self) {
        if self.request.remote_tag.is_some() {
            let request = Subscribe { sequence: self.request.sequence + 1, ..self.request.clone() };
            self.actions.push(Action::Send { request, hop: self.hop, seconds: 0, is_repeat: false });
        }
        self.forget_subscription();
    }

    fn forget_subscription(&mut self) {
        let Subscribe { resource, dialog, .. } = std::mem::take(&mut self.request);
        (self.request, self.notify_by) = (Subscribe { resource, dialog, ..Subscribe::default() }, None);
    }

    /// Schedules another try, after the back-off or `asked` if longer, but within `longest_pause`. It never gives up.
    fn fail(&mut self, now: Instant, why: &str, asked: Duration) {
        let pause = (FIRST_PAUSE * (1 << self.failures.min(16))).max(asked).min(self.longest_pause);
        (self.state, self.due, self.failures) = (State::Waiting, now + pause, self.failures + 1);
        if self.failures == REPORTED_FAILURES {
            self.report(why);
        }
    }

    fn report(&mut self, why: &str) {
        if self.dialogs.standing() != Standing::Failed && !std::mem::replace(&mut self.has_reported, true) {
            self.actions.push(Action::Report(self.hop, why.to_owned()));
        }
    }

    /// From the first 200 or NOTIFY, whichever comes first. `header` is the one that holds the notifier's tag.
    fn learn_dialog(&mut self, message: &Message, header: &str) {
        if self.request.remote_tag.is_none() {
            self.request.remote_tag = message.header(header).and_then(|party| Party::read(party).tag);
            self.request.routes = message.values("Record-Route").take(16).map(str::to_owned).collect();
            if header == "To" {
                self.request.routes.reverse();
            }
        }
        let contact = message.values("Contact").next().map(|contact| Party::read(contact).uri);
        self.request.target = contact.filter(|uri| Subscribe::can_name(uri)).or(self.request.target.take());
    }

    fn refresh_pause(&self, granted: Duration) -> Duration {
        (granted / 2).max(FIRST_PAUSE).min(self.longest_pause)
    }
}

/// Retry-After may go on with a comment or parameters.
fn seconds_in(value: Option<&str>) -> Option<Duration> {
    value?.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok().map(Duration::from_secs)
}
