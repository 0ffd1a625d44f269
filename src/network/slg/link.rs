//! One open Diameter connection: matching answers to requests.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::wire::diameter::{Message, Peer};

const DOUBT_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub(super) peer: Peer,
    pub(super) is_relay: bool,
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
    pub(super) fn new(peer: Peer, is_relay: bool, dialled: Option<usize>, outbox: mpsc::Sender<Message>) -> Self {
        let (closed, suspect, hop_by_hop) =
            (CancellationToken::new(), watch::Sender::new(false), AtomicU32::new(rand::random()));
        Self {
            peer,
            is_relay,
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
