//! An IMS core that speaks to the nodes' real SIP servers, over links in memory. It retries, forks, refuses, fails over to a
//! second E-CSCF, grants short subscriptions, and repeats and reorders its NOTIFYs.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::ims_link::{Job, Wire, link};
use super::site::{Site, Sites};
use super::stage::Stage;
use super::world::Millis;
use crate::network::sip::{Link, Server};
use crate::sim::{Dial, Redirect};
use crate::wire::sip::{Message, respond};

/// The ports of the two E-CSCFs.
const FIRST: u16 = 5060;
const STANDBY: u16 = 5062;
const RINGING: &str = "<state>early</state>";
const ANSWERED: &str = "<state>confirmed</state>";

pub(super) fn send(stage: &Stage, site: &Site, message: &[u8]) {
    site.sip().iter().for_each(|server| server.receive(message, &link(&stage.ims, site.place)));
}

/// One INVITE: its CSeq, and the E-CSCF that sends it.
#[derive(Clone, Copy)]
pub(super) struct Try {
    number: u32,
    port: u16,
}

impl Try {
    pub(super) const FIRST: Self = Self { number: 1, port: FIRST };
}

/// One call in the core.
pub(super) struct Carried<'a> {
    stage: &'a Stage,
    dial: &'a Dial,
    jobs: mpsc::UnboundedSender<Job>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The E-CSCF that has the call. The other is silent.
    port: u16,
    busy_until: Millis,
    branches: u32,
    /// By id, each with its state element.
    dialogs: Vec<(u32, &'static str)>,
    /// Each with its site's place, and how many NOTIFYs it has had.
    subscriptions: Vec<(usize, Message, u32)>,
}

impl<'a> Carried<'a> {
    pub(super) fn new(stage: &'a Stage, dial: &'a Dial) -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (jobs, inbox) = mpsc::unbounded_channel();
        stage.ims.lock().insert(dial.call_id.clone(), jobs.clone());
        let busy_until = if stage.chance(0.1) { stage.now() + stage.pick(1000..15_000) } else { 0 };
        (Self { stage, dial, jobs, state: State { port: FIRST, busy_until, ..State::default() }.into() }, inbox)
    }

    pub(super) async fn invite(
        &self,
        server: &Arc<Server>,
        place: usize,
        Try { number, port }: Try,
    ) -> Option<Redirect> {
        let (responses, mut inbox) = mpsc::unbounded_channel();
        let link: Arc<dyn Link> =
            Arc::new(Wire { inboxes: Arc::clone(&self.stage.ims), place, responses: Some(responses) });
        self.state.lock().branches += 1;
        let (via, branch) = (format!("TCP 127.0.0.1:{port}"), self.state.lock().branches);
        let send = |request: String| {
            server.receive(request.replace("CSeq: 1 ", &format!("CSeq: {number} ")).as_bytes(), &link)
        };
        send(self.dial.invite(&via, branch));
        loop {
            if let Some(redirect) = Redirect::read(&inbox.recv().await?) {
                send(self.dial.request("ACK", &via, branch, "", ""));
                return Some(redirect);
            }
        }
    }

    /// What happens between the first 300 and the answer. `invite` takes another INVITE to the nodes.
    pub(super) async fn connect<F: Future<Output = ()>>(&self, invite: impl FnOnce(Try) -> F) {
        let (stage, mishap) = (self.stage, self.stage.pick(0..8));
        if mishap == 0 {
            stage.tell(|| format!("the E-CSCF of {} fails over", self.dial.call_id));
            let mut state = self.state.lock();
            (state.port, state.subscriptions) = (STANDBY, Vec::new());
        }
        self.change(1, RINGING);
        stage.pause(20..1500).await;
        let again = match mishap {
            0 => Some(Try { number: 1, port: STANDBY }),
            1 => Some(Try { number: 2, port: FIRST }),
            _ => None,
        };
        match mishap {
            1 => self.change(1, "<state event='rejected' code='422'>terminated</state>"),
            2 => self.change(1, "<state event='timeout'>terminated</state>"),
            _ => {}
        }
        let answer = async {
            stage.pause(20..700).await;
            self.change(if matches!(mishap, 1..=3) { 2 } else { 1 }, ANSWERED);
            if mishap == 3 {
                self.change(1, "<state event='cancelled' code='487'>terminated</state>");
            }
        };
        tokio::join!(biased; futures_util::future::OptionFuture::from(again.map(invite)), answer);
    }

    fn change(&self, id: u32, to: &'static str) {
        let state = &mut *self.state.lock();
        state.dialogs.retain(|&(other, _)| other != id);
        state.dialogs.push((id, to));
        for (place, notify) in state.notifies(self.dial) {
            let _ = self.jobs.send(Job::Notify(place, notify));
        }
        state.dialogs.retain(|(_, state)| !state.contains("terminated"));
    }

    /// Gives the NOTIFYs that say so.
    pub(super) fn hang_up(&self) -> Vec<(usize, String)> {
        let state = &mut *self.state.lock();
        state.dialogs.iter_mut().for_each(|(_, state)| *state = "<state event='remote-bye'>terminated</state>");
        let notifies = state.notifies(self.dial);
        state.dialogs.clear();
        notifies
    }

    /// Answers SUBSCRIBEs and delivers NOTIFYs. It never ends.
    pub(super) async fn serve(&self, mut inbox: mpsc::UnboundedReceiver<Job>, sites: &Sites) {
        let mut on_the_way = FuturesUnordered::new();
        loop {
            let job = tokio::select! {
                biased;
                Some(()) = on_the_way.next() => continue,
                Some(job) = inbox.recv() => job,
            };
            let (place, messages) = match job {
                Job::Notify(place, notify) => (place, vec![notify.into_bytes()]),
                Job::Subscribe(place, port, subscribe) => (place, self.answer(place, port, subscribe)),
            };
            on_the_way.extend(messages.into_iter().map(|message| self.carry(&sites[place], message)));
        }
    }

    /// The first copy may be lost, or its answer may be, so that later messages overtake it.
    async fn carry(&self, site: &Site, message: Vec<u8>) {
        let stage = self.stage;
        let first = if stage.chance(0.15) { 500..550 } else { 5..50 };
        for pause in std::iter::once(first).chain(stage.chance(0.2).then_some(500..4000)) {
            stage.pause(pause).await;
            site.visit(|_| async { send(stage, site, &message) }).await;
        }
    }

    fn answer(&self, place: usize, port: u16, subscribe: Message) -> Vec<Vec<u8>> {
        let (state, from) = (&mut *self.state.lock(), ([127, 0, 0, 1], port).into());
        if port != state.port {
            return Vec::new();
        } else if self.stage.now() < state.busy_until {
            return vec![respond(&subscribe, from, 503, &["Retry-After: 3".to_owned()])];
        }
        let known = state.subscriptions.iter().position(|(_, known, _)| known.call_id() == subscribe.call_id());
        let sent = known.map_or(0, |known| state.subscriptions.remove(known).2);
        let mut messages = vec![respond(&subscribe, from, 200, &[format!("Expires: {}", self.stage.pick(28..600))])];
        if subscribe.header("Expires") != Some("0") {
            messages.push(self.dial.notify(&subscribe, "TCP 127.0.0.1", sent, &state.dialogs).into_bytes());
            state.subscriptions.push((place, subscribe, sent + 1));
        }
        messages
    }
}

impl State {
    fn notifies(&mut self, dial: &Dial) -> Vec<(usize, String)> {
        let mut notifies = Vec::new();
        for (place, subscribe, sent) in &mut self.subscriptions {
            notifies.push((*place, dial.notify(subscribe, "TCP 127.0.0.1", *sent, &self.dialogs)));
            *sent += 1;
        }
        notifies
    }
}
