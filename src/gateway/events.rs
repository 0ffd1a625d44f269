//! What the network and the handset tell the gateway.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::answer::CallDetails;
use super::locate::Locator;
use super::positioning::place_of;
use super::recorder::Recorder;
use super::routing::{Decision, Router, Terms};
use crate::calls::{Filed, Found, News, Phase, Routed, Told};
use crate::model::{
    Account, Attempt, CallEvent, Caller, CoreEvent, Digits, Fix, Identity, Place, Reporter, Route, RouteRecord,
    Sighting, Sought, Source, Step, Target, Time, Token,
};

/// What the network says of a call.
#[derive(Debug, Clone, Default)]
pub struct Message {
    pub reporter: Reporter,
    /// The reporter's own id: the feed's or SIP's for the call, or Diameter's for the message.
    pub reference: Option<String>,
    pub sighting: Sighting,
    /// The cell is only the last that a handset on Wi-Fi saw.
    pub is_last_seen: bool,
    /// The number came as ten bare digits from a peer that may have meant a foreign one.
    pub bare: bool,
    pub esrd: Option<Digits>,
    /// A key that another server has given the call.
    pub esrk: Option<Digits>,
    pub min: Option<Digits>,
    pub attempt: Option<Box<Attempt>>,
}

pub struct Events {
    locator: Arc<Locator>,
    recorder: Arc<Recorder>,
    router: Router,
}

impl Events {
    pub(super) fn new(router: Router, recorder: Arc<Recorder>) -> Self {
        Self { locator: Arc::clone(&router.locator), recorder, router }
    }

    /// Takes in the feed's or SIP's origination, and routes it. It ends once the call, and so its key, is on disk and at
    /// the mate.
    pub async fn begin_call(&self, message: Message, terms: &Terms) -> Routed {
        let (Locator { calls, mate, .. }, deadline) = (&*self.locator, Instant::now() + terms.wait);
        if let Some(mate) = mate.as_ref().filter(|_| calls.has_pools()) {
            let _ = timeout(terms.catch_up.unwrap_or(Duration::from_secs(2)), mate.catch_up()).await;
        }
        // With no PSAPs listed, the feed's calls can go only to their sector's pool, and there is nothing to record.
        let is_chosen = message.reporter == Reporter::Sip || !self.router.psaps.is_empty();
        let told = self.hear(Step::Origination, message);
        let Decision { route, fix, why_not } = match &told.call {
            Some(call) if call.route_of(told.id).is_none() => self.router.choose_by(deadline, call, terms).await,
            call => self.router.choose(&Sought::Call(call.clone().unwrap_or_default()), terms),
        };
        if terms.cancelled.is_cancelled() {
            self.record(&told.news, false);
            return Routed { id: told.id, ..Routed::default() };
        }
        let routed = calls.route(&told, route, is_chosen);
        for News { call, .. } in told.news.iter().filter(|news| !news.released) {
            // The audit trail records the call with its key.
            let keyed = routed.call.as_ref().filter(|_| call.has_leg(told.id));
            let no_key = keyed.and_then(|_| self.why_no_key(&routed));
            let event = self.locator.call_event(keyed.unwrap_or(call), false);
            event.into_iter().for_each(|event| self.recorder.call_event(CallEvent { no_key: no_key.clone(), ..event }));
        }
        if let Some(call) = routed.call.as_ref().filter(|_| routed.is_first).and_then(|call| self.locator.details(call))
        {
            let (CallDetails { id, identity, esrd, .. }, route) = (call, routed.route.clone());
            self.recorder.routed(RouteRecord { id, identity, esrd, esrk: routed.esrk, route, fix, why_not });
        }
        if let Some(psap) = routed.route.psap.as_ref().filter(|_| routed.pool_exhausted) {
            self.recorder.pool_exhausted(psap, calls.withholds_keys());
        }
        self.settle().await;
        routed
    }

    fn why_no_key(&self, routed: &Routed) -> Option<String> {
        let calls = &self.locator.calls;
        match &routed.route.psap {
            _ if !calls.has_pools() || (routed.esrk.is_some() && !routed.pool_exhausted) => None,
            None => Some("neither a fix nor its sector names a PSAP".to_owned()),
            Some(psap) if !routed.pool_exhausted => Some(format!("{psap} has no pool")),
            Some(_) if calls.withholds_keys() => Some("this node did not yet know which keys were in use".to_owned()),
            Some(psap) => Some(format!("this node had no free key in the pool of {psap}")),
        }
    }

    /// Routes a request that begins no call, such as a text, by what it says itself.
    pub fn route_request(&self, message: Message, terms: &Terms) -> (Route, Caller) {
        let (Account { identity, place, fix, .. }, clock) = (self.account(message), &self.locator.machine.clock);
        let fixes = Vec::from_iter(fix.map(|fix| (*fix).shifted(-clock.step_ms())));
        let cells = Vec::from_iter(place.cell.is_some().then(|| (place.clone(), clock.now())));
        let caller = Caller { identity, origin: place, cells, fixes, began: clock.now(), ..Caller::default() };
        (self.router.choose(&Sought::StandIn(caller.clone()), terms).route, caller)
    }

    /// Takes in the feed's or SIP's release. A repeated or unknown one is harmless.
    pub async fn release_call(&self, id: Token) {
        self.release_leg(id, None);
        self.settle().await;
    }

    /// The same, without waiting. `unanswered` is the SIP attempt that failed, if the call was never answered.
    pub fn release_leg(&self, id: Token, unanswered: Option<u32>) {
        self.record(&self.locator.calls.delete(id, unanswered), true);
    }

    /// Takes in an upstream server's origination or release.
    pub async fn hear_from_upstream(&self, step: Step, message: Message) {
        // A message with no handset's name finds its leg only among those that this node holds when it comes.
        let (identity, numbering) = (message.sighting.identity, &self.locator.positioner.numbering);
        if let Some(mate) = self.locator.mate.as_ref().filter(|_| numbering.is_nameless(&identity)) {
            mate.consult(&Target { identity, esrd: message.esrd, esrk: message.esrk, ..Target::default() }).await;
        }
        self.record(&self.hear(step, message).news, step == Step::Release);
    }

    /// Takes in an MME's or an AMF's report. `reference` is the same each time that the message is delivered.
    pub fn hear_from_core(&self, event: CoreEvent, sighting: Sighting, reference: Option<String>) {
        let step = match event {
            CoreEvent::Origination => Step::Origination,
            CoreEvent::Handover => Step::Handover,
            CoreEvent::Release => Step::Release,
            CoreEvent::Other => return,
        };
        // A peer that has restarted may use an id again, for another handset.
        let reference = reference.map(|id| format!("{id} {step:?} {}", sighting.identity));
        let told = self.hear(step, Message { reporter: Reporter::Core, reference, sighting, ..Message::default() });
        self.record(&told.news, step == Step::Release);
    }

    /// `bare` says that the number came as ten digits with no plus.
    pub fn report_handset(&self, identity: Identity, bare: bool, fix: Fix) -> Filed {
        let fix = self.locator.machine.clock.redate(fix);
        let filed = self.locator.calls.report(identity, bare, fix.clone());
        self.recorder.fix(identity, || self.locator.fix_record(None, identity, fix));
        filed
    }

    /// When the call began, by the wall clock, if the location URI that holds `token` still leads to it.
    pub async fn call_by_uri(&self, token: Token) -> Option<Time> {
        let target = Target { token: Some(token), ..Target::default() };
        if let Some(mate) = self.locator.mate.as_ref().filter(|_| self.locator.find(&target) == Found::Nothing) {
            mate.consult(&target).await;
        }
        match self.locator.find(&target) {
            Found::Call(call) => Some(self.locator.details(&call)?.began),
            Found::Ended(call) if self.locator.calls.keeps_past() => Some(self.locator.details(&call)?.began),
            _ => None,
        }
    }

    fn account(&self, message: Message) -> Account {
        let Locator { cells, machine, .. } = &*self.locator;
        let Message {
            reporter,
            reference,
            sighting: Sighting { identity, amf_names, movement, fix },
            is_last_seen,
            bare,
            esrd,
            esrk,
            min,
            attempt,
        } = message;
        self.locator.unlisted(esrd, movement.cell_id.as_ref()).iter().for_each(|name| self.recorder.unlisted(name));
        Account {
            reporter,
            reference: reference.map(|id| Token::of_text(&format!("{reporter} {id}"))),
            identity,
            bare,
            min,
            esrk,
            amf_names,
            attempt,
            place: Place { is_last_seen, ..place_of(cells, esrd, movement.cell_id) },
            serving: movement.serving,
            address: movement.address,
            fix: fix.map(|fix| Box::new(machine.clock.redate(fix))),
        }
    }

    fn hear(&self, step: Step, message: Message) -> Told {
        let (Locator { calls, machine, positioner, settings, .. }, reporter) = (&*self.locator, message.reporter);
        let account = self.account(message);
        let (identity, fix) = (account.identity, account.fix.clone());
        let told = calls.tell(step, account);
        if let Some(fix) = fix {
            self.recorder.fix(identity, || self.locator.fix_record(Some(told.id), identity, *fix));
        }
        if let Some(call) = told.call.as_ref().filter(|call| step != Step::Release && calls.phase(call) == Phase::Live)
        {
            let mut by_network = call.caller.fixes.iter().filter(|fix| fix.source != Source::Handset);
            let is_good = |fix: &Fix| {
                fix.circle.radius_m <= settings.good_radius_m
                    && machine.clock.now().since(fix.measured) < settings.max_age
            };
            let wanted = match told.news.iter().any(|news| !news.released) {
                true => !by_network.any(is_good),
                // The core's report can be what first says which MME or AMF to ask.
                false => reporter == Reporter::Core && by_network.next().is_none(),
            };
            if wanted && !positioner.backends.is_empty() {
                positioner.position(&Sought::Call(call.clone()));
            }
        }
        told
    }

    /// Audits the calls that a message `released`, or else those that it began.
    fn record(&self, news: &[News], released: bool) {
        let calls = news.iter().filter(|news| news.released == released).map(|news| &news.call);
        calls
            .filter_map(|call| self.locator.call_event(call, released))
            .for_each(|event| self.recorder.call_event(event));
    }

    /// So that whatever the feed says next, to either node, is heard after this. A restart then remembers it too.
    async fn settle(&self) {
        let Locator { calls, mate, .. } = &*self.locator;
        let delivered = futures_util::future::OptionFuture::from(mate.as_ref().map(|mate| mate.deliver()));
        tokio::join!(biased; calls.journalled(), delivered);
    }
}
