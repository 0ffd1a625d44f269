//! What the network and the handset tell the gateway.

use std::sync::Arc;

use super::locate::Locator;
use super::positioning::place_of;
use super::recorder::Recorder;
use crate::calls::{Filed, Found, News, Phase, Told};
use crate::model::{
    Account, CoreEvent, Digits, Entry, Fix, Identity, Reporter, Sighting, Source, Step, Target, Time, Token,
};

/// What the network says of a call.
#[derive(Debug, Clone, Default)]
pub struct Message {
    pub reporter: Reporter,
    /// The reporter's own id: the feed's for the call, or Diameter's for the message.
    pub reference: Option<String>,
    pub sighting: Sighting,
    /// The number came as ten bare digits from a peer that may have meant a foreign one.
    pub bare: bool,
    pub esrd: Option<Digits>,
    /// A key that another server has given the call.
    pub esrk: Option<Digits>,
    pub min: Option<Digits>,
}

pub struct Events {
    locator: Arc<Locator>,
    recorder: Arc<Recorder>,
}

impl Events {
    pub(super) fn new(locator: Arc<Locator>, recorder: Arc<Recorder>) -> Self {
        Self { locator, recorder }
    }

    /// Takes in the feed's origination. It ends once the call, and so its key, is on disk and at the mate.
    pub async fn begin_call(&self, message: Message) -> Told {
        let Locator { calls, cells, mate, .. } = &*self.locator;
        let psap = place_of(cells, message.esrd, message.sighting.movement.cell_id.clone()).psap;
        if let Some(mate) = mate.as_ref().filter(|_| psap.as_ref().is_some_and(|psap| calls.has_pool(psap))) {
            mate.catch_up().await;
        }
        let told = self.hear(Step::Origination, message);
        if let Some(psap) =
            told.call.as_ref().and_then(|call| call.origin.psap.as_ref()).filter(|_| told.pool_exhausted)
        {
            self.recorder.pool_exhausted(psap, calls.withholds_keys());
        }
        self.settle().await;
        told
    }

    /// Takes in the feed's release. A repeated or unknown one is harmless.
    pub async fn release_call(&self, id: Token) {
        self.record(&self.locator.calls.delete(id), true);
        self.settle().await;
    }

    /// Takes in an upstream server's origination or release.
    pub async fn hear_from_upstream(&self, step: Step, message: Message) {
        if let Some(mate) = self.locator.mate.as_ref().filter(|_| message.sighting.identity.is_empty()) {
            mate.consult(&Target { esrk: message.esrk, ..Target::default() }).await;
        }
        self.hear(step, message);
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
        self.hear(step, Message { reporter: Reporter::Core, reference, sighting, ..Message::default() });
    }

    pub fn report_handset(&self, identity: Identity, fix: Fix) -> Filed {
        self.locator.calls.report(identity, self.locator.machine.clock.redate(fix))
    }

    /// When the live or lingering call whose location URI holds `token` began, by the wall clock.
    pub async fn call_by_uri(&self, token: Token) -> Option<Time> {
        let target = Target { token: Some(token), ..Target::default() };
        if let Some(mate) = self.locator.mate.as_ref().filter(|_| self.locator.find(&target) == Found::Nothing) {
            mate.consult(&target).await;
        }
        let Found::Call(call) = self.locator.find(&target) else { return None };
        Some(self.locator.details(&call)?.began)
    }

    fn hear(&self, step: Step, message: Message) -> Told {
        let Locator { calls, cells, machine, positioner, settings, .. } = &*self.locator;
        let Message { reporter, reference, sighting: Sighting { identity, movement, fix }, bare, esrd, esrk, min } =
            message;
        self.locator.unlisted(esrd, movement.cell_id.as_ref()).iter().for_each(|name| self.recorder.unlisted(name));
        let account = Account {
            reporter,
            reference: reference.map(|id| Token::of_text(&format!("{reporter} {id}"))),
            identity,
            bare,
            min,
            esrk,
            place: place_of(cells, esrd, movement.cell_id),
            serving: movement.serving,
            fix: fix.map(|fix| Box::new(machine.clock.redate(fix))),
        };
        let told = calls.tell(step, account);
        self.record(&told.news, step == Step::Release);
        if let Some(call) = told.call.as_ref().filter(|call| step != Step::Release && calls.phase(call) == Phase::Live)
        {
            let mut by_network = call.fixes.iter().filter(|fix| fix.source != Source::Handset);
            let is_good = |fix: &Fix| {
                fix.circle.radius_m <= settings.good_radius_m
                    && machine.clock.now().since(fix.measured) < settings.max_age
            };
            let wanted = match told.news.iter().any(|news| !news.released) {
                true => !by_network.any(is_good),
                // The core's report can be what first says which MME or AMF to ask.
                false => reporter == Reporter::Core && by_network.next().is_none(),
            };
            if wanted {
                positioner.position(call);
            }
        }
        told
    }

    /// Audits the calls that a message `released`, or else those that it began.
    fn record(&self, news: &[News], released: bool) {
        for call in
            news.iter().filter(|news| news.released == released).filter_map(|news| self.locator.details(&news.call))
        {
            let entry =
                Entry::Call { id: call.id, released, identity: call.identity, esrd: call.esrd, esrk: call.esrk };
            self.recorder.call_event(released, entry);
        }
    }

    /// So that whatever the feed says next, to either node, is heard after this. A restart then remembers it too.
    async fn settle(&self) {
        let Locator { calls, mate, .. } = &*self.locator;
        let delivered = futures_util::future::OptionFuture::from(mate.as_ref().map(|mate| mate.deliver()));
        tokio::join!(biased; calls.journalled(), delivered);
    }
}
