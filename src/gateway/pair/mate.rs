//! Putting questions to the mate, and knowing whether it is alive.

use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Envelope, Question, Response, Terms};
use crate::host::Health;
use crate::model::Name;

const PING_EVERY: Duration = Duration::from_millis(200);
/// With no sign of life for this long, the mate is taken for dead.
const SILENCE: Duration = Duration::from_secs(1);
/// How long a query waits for a mate that is taken for dead to show that it is back.
const REVIVAL_GRACE: Duration = Duration::from_millis(150);

/// The way to the mate. An error is its cause, for an operator.
pub trait Transport: Send + Sync {
    fn ask<'a>(&'a self, envelope: &'a Envelope) -> BoxFuture<'a, Result<Response, String>>;
}

pub struct Mate {
    pub name: Name,
    pub health: Health,
    /// Whether the two nodes' settings agree.
    pub agreement: Health,
    pub(super) own_name: Name,
    pub(super) terms: Terms,
    transport: Box<dyn Transport>,
    /// Only answers count: a question from the mate says nothing of the way there.
    last_heard: Mutex<Option<Instant>>,
    ping_now: Notify,
}

impl Mate {
    pub fn new(own_name: Name, name: Name, terms: Terms, transport: Box<dyn Transport>) -> Self {
        Self {
            health: Health::new(format!("the link to mate {name}"), "this node locates every caller itself"),
            agreement: Health::new(
                format!("agreement with mate {name}"),
                "the two nodes may answer one query differently",
            ),
            name,
            own_name,
            terms,
            transport,
            last_heard: Mutex::new(None),
            ping_now: Notify::new(),
        }
    }

    /// Waits for as long as the mate shows signs of life. `None` if it cannot be asked.
    pub(super) async fn ask(&self, question: Question) -> Option<Response> {
        self.check_if_down();
        let least = Instant::now() + REVIVAL_GRACE;
        let silent = async {
            loop {
                let limit = self.last_heard.lock().map_or(least, |heard| least.max(heard + SILENCE));
                if limit <= Instant::now() {
                    return;
                }
                sleep_until(limit).await;
            }
        };
        tokio::select! {
            biased;
            response = self.send(question) => response.ok(),
            () = silent => None,
        }
    }

    pub(super) fn check_if_down(&self) {
        if !self.health.is_up() {
            self.ping_now.notify_one();
        }
    }

    pub(super) async fn keep_watch(&self) {
        loop {
            match timeout(SILENCE, self.send(Question::Ping)).await {
                Ok(Ok(Response::Pong(terms))) => {
                    self.health.up();
                    self.compare(&terms);
                }
                Ok(Ok(_)) => self.health.down("it answers a ping with something else"),
                Ok(Err(cause)) => self.health.down(cause),
                Err(_) => self.health.down("it does not answer"),
            }
            // Queries must not turn into a storm of pings.
            sleep(PING_EVERY / 10).await;
            let _ = timeout(PING_EVERY, self.ping_now.notified()).await;
        }
    }

    async fn send(&self, question: Question) -> Result<Response, String> {
        match self.transport.ask(&Envelope { from: self.own_name.clone(), to: self.name.clone(), question }).await? {
            Response::Stranger(why) => Err(why),
            response => {
                *self.last_heard.lock() = Some(Instant::now());
                Ok(response)
            }
        }
    }

    fn compare(&self, theirs: &Terms) {
        let differs = |(key, ours): &(String, String)| {
            let (_, theirs) = theirs.iter().find(|(name, value)| name == key && value != ours)?;
            Some(format!("{key} is {ours} here and {theirs} there"))
        };
        let differences: Vec<String> = self.terms.iter().filter_map(differs).collect();
        if differences.is_empty() { self.agreement.up() } else { self.agreement.down(differences.join("; ")) }
    }
}
