//! Runs a subscription for each SIP call, until the IMS core has told its end or the call is forgotten.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::time::{Instant, sleep, timeout_at};

use super::link::{Link, hop_of};
use super::name::Name;
use super::settings::Settings;
use super::subscription::{Action, Beginning, Subscription};
use crate::calls::{Alarm, Phase};
use crate::gateway::Gateway;
use crate::host::{Metrics, Trouble, start_at_zero};
use crate::model::{Attempt, Call, Hop, SipLeg, Target, Token};
use crate::wire::sip::{DialogInfo, DialogState, Message, Subscribe, read_dialog_info};

const MAX_FOLLOWERS: usize = 100_000;
const MAX_PEERS: usize = 16;
/// A notifier that says for ever that a call is up must not hold its key for ever.
const LONGEST_CALL: Duration = Duration::from_secs(86_400);
/// How often to look for calls that nobody follows, and to see whether one has been forgotten.
const CHECK_EVERY: Duration = Duration::from_secs(15);

pub(super) struct Following {
    settings: Settings,
    gateway: Arc<Gateway>,
    /// By leg.
    followers: Mutex<HashMap<Token, Arc<Follower>>>,
    /// The E-CSCFs that have been heard from, the latest first.
    peers: Mutex<Vec<Hop>>,
    outcomes: IntCounterVec,
}

struct Follower {
    subscription: Mutex<Subscription>,
    /// The way by which its last INVITE came.
    link: Mutex<Arc<dyn Link>>,
    /// Rings at news from the core, and at any change to the call.
    alarm: Arc<Alarm>,
}

impl Follower {
    fn tell(&self, news: impl FnOnce(&mut Subscription, Instant)) {
        news(&mut self.subscription.lock(), Instant::now());
        self.alarm.ring();
    }
}

impl Following {
    pub(super) fn new(settings: &Settings, gateway: &Arc<Gateway>, metrics: &Metrics) -> Arc<Self> {
        let help = "Calls that were followed by a SUBSCRIBE, by what came of it.";
        let outcomes = metrics.counters("gmlc_sip_subscriptions_total", help, &["outcome"]);
        start_at_zero(&outcomes, &[&["released", "ended_otherwise", "failed"]]);
        let (settings, gateway) = (settings.clone(), Arc::clone(gateway));
        Arc::new(Self { settings, gateway, followers: Mutex::default(), peers: Mutex::default(), outcomes })
    }

    pub(super) fn note_peer(&self, hop: Hop) {
        let mut peers = self.peers.lock();
        peers.retain(|known| known.address != hop.address);
        peers.insert(0, hop);
        peers.truncate(MAX_PEERS);
    }

    /// Follows the call of an INVITE that has just been answered.
    pub(super) fn follow(self: &Arc<Self>, leg: Token, attempt: &Attempt, link: &Arc<dyn Link>) {
        self.note_peer(attempt.hop);
        if let Some(follower) = self.follower_of(leg).or_else(|| self.begin(leg, attempt.clone(), link, false)) {
            *follower.link.lock() = Arc::clone(link);
            follower.tell(|subscription, now| subscription.take_invite(now, attempt));
        }
    }

    pub(super) async fn take_up_calls(self: &Arc<Self>, listeners: &[Arc<dyn Link>]) {
        // The mate or the database may bring this node's own calls soon after it starts.
        for round in 0_u32.. {
            for leg in
                self.gateway.calls.dialogs().legs_to_follow().into_iter().filter(|&leg| self.follower_of(leg).is_none())
            {
                if let Some((attempt, is_own)) = self.gateway.calls.dialogs().last_attempt(leg)
                    && (is_own || self.gateway.is_mate_down())
                {
                    let own = listeners.iter().filter(|listener| listener.own() == attempt.listener);
                    let link = own.chain(listeners).find_map(|listener| listener.towards(attempt.hop));
                    link.and_then(|link| self.begin(leg, attempt, &link, true));
                }
                tokio::task::coop::consume_budget().await;
            }
            sleep(Duration::from_secs(1 << round.min(4)).min(CHECK_EVERY).min(self.longest_pause())).await;
        }
    }

    pub(super) fn take_response(&self, response: &Message) {
        if let Some(follower) = Name::read(response.call_id()).and_then(|name| self.follower_of(name.leg)) {
            follower.tell(|subscription, now| subscription.take_response(now, response));
        }
    }

    /// Says whether it is about a call that this node follows, or has only now stopped following.
    pub(super) fn take_notify(self: &Arc<Self>, notify: &Message, link: &Arc<dyn Link>) -> bool {
        let Some(name) = Name::read(notify.call_id()) else { return false };
        let mut info = read_dialog_info(&notify.body).unwrap_or_else(|why| {
            self.gateway.recorder.troubles.note(Trouble::FieldIgnored, format!("ignored the body of a NOTIFY: {why}"));
            DialogInfo::default()
        });
        name.narrow(&mut info);
        match self.follower_of(name.leg).or_else(|| self.adopt(name, notify, link)) {
            Some(follower) => follower.tell(|subscription, now| subscription.take_notify(now, notify, &info)),
            None if self.gateway.calls.dialogs().has_released(name.leg) => {}
            None => {
                // The mate may have the call, and not yet have passed it on.
                if !info.dialogs.is_empty() && info.dialogs.iter().all(|dialog| dialog.state == DialogState::Ended) {
                    self.gateway.events.release_leg(name.leg, None);
                }
                return false;
            }
        }
        true
    }

    fn follower_of(&self, leg: Token) -> Option<Arc<Follower>> {
        self.followers.lock().get(&leg).cloned()
    }

    /// Takes up the call of a NOTIFY. The release before kept no attempts, so the NOTIFY itself may have to say whom to ask.
    fn adopt(self: &Arc<Self>, name: Name, notify: &Message, link: &Arc<dyn Link>) -> Option<Arc<Follower>> {
        let attempt =
            self.gateway.calls.dialogs().last_attempt(name.leg).map(|(attempt, _)| attempt).unwrap_or_else(|| {
                Attempt {
                    number: 0,
                    call: name.call,
                    named: None,
                    resource: Some(notify.from().uri.clone()).filter(|uri| Subscribe::can_name(uri)),
                    hop: hop_of(notify, &**link),
                    listener: link.own().into(),
                }
            });
        self.begin(name.leg, attempt, link, true)
    }

    fn begin(
        self: &Arc<Self>,
        leg: Token,
        attempt: Attempt,
        link: &Arc<dyn Link>,
        is_resumed: bool,
    ) -> Option<Arc<Follower>> {
        if !self.settings.subscribe {
            return None;
        }
        let sip_leg = *self.call_of(leg)?.sip_leg?;
        let mut followers = self.followers.lock();
        if let Some(follower) = followers.get(&leg) {
            return Some(Arc::clone(follower));
        } else if followers.len() >= MAX_FOLLOWERS {
            self.report(attempt.hop, "there are too many subscriptions already");
            return None;
        }
        let (salt, longest_pause) = (self.gateway.machine.token(), self.longest_pause());
        let beginning = Beginning { leg: SipLeg { id: leg, ..sip_leg }, attempt, is_resumed, salt, longest_pause };
        let subscription = Subscription::new(beginning, Instant::now()).into();
        let follower = Arc::new(Follower { subscription, link: Arc::clone(link).into(), alarm: Arc::default() });
        followers.insert(leg, Arc::clone(&follower));
        self.gateway.machine.spawn(Arc::clone(self).run(leg, Arc::clone(&follower)));
        Some(follower)
    }

    fn call_of(&self, leg: Token) -> Option<Call> {
        let Gateway { calls, machine, .. } = &*self.gateway;
        calls.dialogs().call_to_follow(leg).filter(|call| machine.clock.now().since(call.caller.began) < LONGEST_CALL)
    }

    fn longest_pause(&self) -> Duration {
        (self.gateway.calls.expiry() / 3).max(Duration::from_secs(1))
    }

    async fn run(self: Arc<Self>, leg: Token, follower: Arc<Follower>) {
        let calls = &self.gateway.calls;
        let _watch = calls.lookup().watch(&Target { token: Some(leg), ..Target::default() }, &follower.alarm);
        let (mut was_live, mut is_released) = (true, false);
        loop {
            follower.alarm.reset();
            let (is_live, now) = (self.call_of(leg).map(|call| calls.phase(&call) == Phase::Live), Instant::now());
            let attempt = calls.dialogs().last_attempt(leg);
            let (actions, due) = {
                let subscription = &mut *follower.subscription.lock();
                if let Some((attempt, _)) = &attempt {
                    subscription.keep_up_with(now, attempt);
                }
                match is_live {
                    None => subscription.end(),
                    Some(false) if was_live => subscription.doubt(now),
                    Some(_) => {}
                }
                subscription.tick(now, &self.peers.lock());
                (std::mem::take(&mut subscription.actions), subscription.due())
            };
            was_live = is_live == Some(true);
            for action in actions {
                if matches!(action, Action::Release { .. }) && !std::mem::replace(&mut is_released, true) {
                    self.outcomes.with_label_values(&["released"]).inc();
                }
                self.perform(leg, action, &follower);
            }
            let Some(due) = due else { break };
            let _ = timeout_at(due.min(now + CHECK_EVERY), follower.alarm.rung()).await;
        }
        self.followers.lock().remove(&leg);
        self.outcomes.with_label_values(&["ended_otherwise"]).inc_by((!is_released).into());
    }

    fn perform(&self, leg: Token, action: Action, follower: &Follower) {
        match action {
            Action::Send { request, hop, seconds, is_repeat } => {
                let own = Arc::clone(&follower.link.lock());
                let way =
                    request.next_hop(hop.is_stream).into_iter().chain([hop]).find_map(|hop| self.way_to(hop, &own));
                if let Some((link, port)) = way.filter(|(link, _)| !(is_repeat && link.is_stream())) {
                    link.send(port, &request.write(link.own(), link.is_stream(), seconds));
                }
            }
            Action::Confirm(progress, hop) => self.gateway.calls.dialogs().confirm(leg, progress, hop),
            Action::Release { unanswered } => self.gateway.events.release_leg(leg, unanswered),
            Action::Report(hop, why) => self.report(hop, &why),
        }
    }

    /// Only a listed peer is ever sent anything. The INVITE's connection serves for its own host, while it is open.
    fn way_to(&self, hop: Hop, own: &Arc<dyn Link>) -> Option<(Arc<dyn Link>, u16)> {
        let (host, port) = (hop.address.ip(), hop.address.port());
        match own.peer().ip().to_canonical() == host && own.is_stream() == hop.is_stream {
            _ if !self.settings.admits(host) => None,
            true => Some((Arc::clone(own), port)),
            false => Some((own.towards(hop)?, port)),
        }
    }

    fn report(&self, hop: Hop, why: &str) {
        self.outcomes.with_label_values(&["failed"]).inc();
        let cause = format!("cannot learn of a call's release from {}: {why}", hop.address.ip());
        self.gateway.recorder.troubles.note(Trouble::ReleaseUnwatched, cause);
    }
}
