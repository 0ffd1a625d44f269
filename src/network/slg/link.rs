//! One open Diameter connection: matching answers to requests, and whether it delivers them.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::host::Health;
use crate::wire::diameter::{Message, Peer};
use crate::wire::{slg, slh};

const DOUBT_AFTER: Duration = Duration::from_secs(1);
/// A link that has owed an answer for this long, and has brought none, may be losing requests.
const LOSING_AFTER: Duration = Duration::from_secs(4);
const MAX_OWED: usize = 1024;
/// No positioning takes longer.
const LOST_AFTER: Duration = Duration::from_secs(29);

/// What a peer's capabilities say that it carries.
#[derive(Clone, Copy)]
pub(super) struct Offers {
    pub(super) relay: bool,
    pub(super) slg: bool,
    pub(super) slh: bool,
}

impl Offers {
    pub(super) fn of(capabilities: &Message) -> Self {
        let (relay, slg) = capabilities.offers(slg::APPLICATION);
        Self { relay, slg, slh: capabilities.offers(slh::APPLICATION).1 }
    }
}

/// Requests for one MME that have gone by a link since it last brought an answer from there.
struct Owed {
    to: Peer,
    first_sent: Instant,
    last_sent: Instant,
    /// The link has brought answers from elsewhere since.
    serves_others: bool,
    /// Another link has delivered where this one has not.
    is_lost: bool,
}

pub(super) struct Link {
    pub(super) peer: Peer,
    pub(super) offers: Offers,
    /// Down once another link has delivered where this one has not.
    pub(super) health: Health,
    owed: Mutex<Vec<Owed>>,
    has_carried_others: AtomicBool,
    /// Its place among the dialled peers; `None` if the peer connected to us.
    pub(super) dialled: Option<usize>,
    pub(super) outbox: mpsc::Sender<Message>,
    pub(super) closed: CancellationToken,
    /// A watchdog is overdue, so other links are tried first.
    pub(super) suspect: watch::Sender<bool>,
    /// Rings when a request has waited long enough for a watchdog to go early.
    pub(super) doubted: Notify,
    waiting: Mutex<HashMap<u32, oneshot::Sender<Message>>>,
    hop_by_hop: AtomicU32,
}

impl Link {
    pub(super) fn new(peer: Peer, offers: Offers, dialled: Option<usize>, outbox: mpsc::Sender<Message>) -> Self {
        let (closed, suspect, hop_by_hop) =
            (CancellationToken::new(), watch::Sender::new(false), AtomicU32::new(rand::random()));
        Self {
            health: Health::new(format!("the way through {}", peer.host), "requests go by another"),
            owed: Mutex::default(),
            has_carried_others: AtomicBool::new(false),
            peer,
            offers,
            dialled,
            outbox,
            closed,
            suspect,
            doubted: Notify::new(),
            waiting: Mutex::default(),
            hop_by_hop,
        }
    }

    pub(super) fn is_suspect(&self) -> bool {
        *self.suspect.borrow()
    }

    pub(super) fn has_carried_others(&self) -> bool {
        self.has_carried_others.load(Ordering::Relaxed)
    }

    /// Notes what a message that has come says of the link.
    pub(super) fn heard(&self, message: &Message) {
        let Some(origin) = message.avps.read().origin() else { return };
        self.has_carried_others.fetch_or(!self.peer.is_named(&origin.host), Ordering::Relaxed);
        if message.application == slg::APPLICATION && !message.is_request() {
            self.settle(&origin);
        }
    }

    /// An answer has come to a request for `mme`.
    pub(super) fn settle(&self, mme: &Peer) {
        let mut owed = self.owed.lock();
        owed.retain(|each| !each.to.is_named(&mme.host));
        owed.iter_mut().for_each(|each| each.serves_others = true);
        if owed.iter().all(|each| !each.is_lost) {
            self.health.up();
        }
    }

    pub(super) fn expect_answer(&self, to: &Peer) {
        let (mut owed, now) = (self.owed.lock(), Instant::now());
        if let Some(known) = owed.iter_mut().find(|each| each.to.is_named(&to.host)) {
            known.last_sent = now;
        } else if owed.len() < MAX_OWED {
            owed.push(Owed { to: to.clone(), first_sent: now, last_sent: now, serves_others: false, is_lost: false });
        }
    }

    /// If it seems to be losing requests for `mme`, or for everyone: whether that is proved, and when it was last tried.
    /// The fault may be the MME's, so links that are all under suspicion take turns.
    pub(super) fn losing(&self, mme: &Peer) -> Option<(bool, Instant)> {
        let counts = |each: &&Owed| {
            each.first_sent.elapsed() >= LOSING_AFTER && (each.to.is_named(&mme.host) || !each.serves_others)
        };
        self.owed.lock().iter().filter(counts).map(|each| (each.is_lost, each.last_sent)).max()
    }

    /// `other` has brought an answer from `mme`. If this link has long owed one from there, the fault is its own.
    pub(super) fn outdone_by(&self, other: &Self, mme: &Peer) {
        let is_overdue = |each: &&mut Owed| each.to.is_named(&mme.host) && each.first_sent.elapsed() >= LOST_AFTER;
        if let Some(owed) = self.owed.lock().iter_mut().find(is_overdue) {
            owed.is_lost = true;
            self.health.down(format!("it loses requests for {}, which {} delivers", mme.host, other.peer.host));
        }
    }

    /// The MMEs whose requests it is known to lose.
    pub(super) fn fails(&self) -> Vec<Peer> {
        self.owed.lock().iter().filter(|each| each.is_lost).map(|each| each.to.clone()).collect()
    }

    /// Ends if the peer, asked after a moment whether it is there, does not say so.
    pub(super) async fn proves_silent(&self) {
        let mut suspect = self.suspect.subscribe();
        loop {
            tokio::time::sleep(DOUBT_AFTER).await;
            self.doubted.notify_waiters();
            if tokio::time::timeout(DOUBT_AFTER, suspect.wait_for(|&suspect| suspect)).await.is_ok() {
                return;
            }
        }
    }

    /// `None` if the link closes first.
    pub(super) async fn ask(&self, request: Message) -> Option<Message> {
        let hop_by_hop = self.hop_by_hop.fetch_add(1, Ordering::Relaxed);
        let (sender, answer) = oneshot::channel();
        self.waiting.lock().insert(hop_by_hop, sender);
        let _forget = Forget(self, hop_by_hop);
        let exchange = async {
            self.outbox.send(Message { hop_by_hop, ..request }).await.ok()?;
            answer.await.ok()
        };
        tokio::select! {
            biased;
            answer = exchange => answer,
            () = self.closed.cancelled() => None,
        }
    }

    /// An answer that nobody waits for any more is dropped.
    pub(super) fn answered(&self, answer: Message) {
        if let Some(waiter) = self.waiting.lock().remove(&answer.hop_by_hop) {
            let _ = waiter.send(answer);
        }
    }
}

struct Forget<'a>(&'a Link, u32);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().remove(&self.1);
    }
}
