//! Putting questions to the mate, and knowing whether it is alive.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::protocol::{Envelope, Question, Response, Transport};
use crate::model::{Name, Token};

const PING_EVERY: Duration = Duration::from_millis(200);
/// With no sign of life for this long, the mate is taken for dead.
pub(super) const SILENCE: Duration = Duration::from_secs(1);
/// How long a query waits for a mate that is taken for dead to show that it is back.
const REVIVAL_GRACE: Duration = Duration::from_millis(150);

pub(super) struct Link {
    from: Name,
    to: Name,
    run: Token,
    transport: Box<dyn Transport>,
    /// Only answers count: a question from the mate says nothing of the way there.
    last_heard: Mutex<Option<Instant>>,
    ping_now: Notify,
}

impl Link {
    pub(super) fn new(from: Name, to: Name, run: Token, transport: Box<dyn Transport>) -> Self {
        Self { from, to, run, transport, last_heard: Mutex::new(None), ping_now: Notify::new() }
    }

    pub(super) fn last_heard(&self) -> Option<Instant> {
        *self.last_heard.lock()
    }

    /// Waits for as long as the mate shows signs of life. `None` if it cannot be asked.
    pub(super) async fn ask(&self, question: Question) -> Option<Response> {
        let least = Instant::now() + REVIVAL_GRACE;
        let silent = async {
            loop {
                let limit = self.last_heard().map_or(least, |heard| least.max(heard + SILENCE));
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

    /// The error is why the mate counts as down.
    pub(super) async fn ping(&self) -> Result<Response, String> {
        timeout(SILENCE, self.send(Question::Ping)).await.unwrap_or_else(|_| Err("it does not answer".to_owned()))
    }

    pub(super) async fn until_next_ping(&self) {
        // Queries must not turn into a storm of pings.
        sleep(PING_EVERY / 10).await;
        let _ = timeout(PING_EVERY, self.ping_now.notified()).await;
    }

    pub(super) fn ping_soon(&self) {
        self.ping_now.notify_one();
    }

    async fn send(&self, question: Question) -> Result<Response, String> {
        let envelope = Envelope { from: self.from.clone(), to: self.to.clone(), run: Some(self.run), question };
        match self.transport.ask(&envelope).await? {
            Response::Stranger(why) => Err(why),
            response => {
                *self.last_heard.lock() = Some(Instant::now());
                Ok(response)
            }
        }
    }
}
