//! Two nodes, each sent the same query. The ALI acts on the first position and discards a 4,
//! so a 4 sent too early loses a caller, and a quick sector beats a slower good fix.

mod board;
mod mate;
mod owner;
mod second_opinion;
mod standby;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use board::Receipt;
pub use mate::{Mate, Transport};

use self::board::Board;
use crate::calls::{Calls, Found, Half};
use crate::host::clock;
use crate::model::{Call, CallEvent, Fix, Name, Query, Target, words};

words! {
    /// What the node that does not own a query answers.
    #[derive(Default)]
    Standby {
        /// 4, once the owner has sent a position.
        #[default]
        Watch = "watch",
        /// The owner's position.
        Repeat = "repeat",
        /// 4, as soon as a live owner confirms that the query is its own.
        Decline = "decline",
    }
}

/// The settings that both nodes must share, each with its key.
pub type Terms = Vec<(String, String)>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub from: Name,
    pub to: Name,
    pub question: Question,
}

/// None of these makes the node that is asked put a question of its own.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Ping,
    /// What do you know of this caller?
    Knowledge(Target),
    /// How does this query of yours end? It reached me `age` ago.
    Watch {
        query: Query,
        age: Duration,
        standby: Standby,
    },
    /// I have lost my backend: will you answer this query?
    TakeOver {
        query: Query,
        age: Duration,
    },
    /// My backend is slow to answer this query: what does yours say?
    Locate {
        query: Query,
        age: Duration,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Pong(Terms),
    Knowledge(Vec<CallEvent>),
    /// The ALI has its answer from me, or under `decline` will have.
    Answered,
    /// Send this.
    Position(Box<Fix>),
    /// Do not count on me.
    Unable,
    /// The names in the envelope are not this pair's.
    Stranger(String),
}

pub struct Pair {
    pub mate: Mate,
    standby: Standby,
    board: Board,
    /// The node is stopping, and takes no more queries.
    leaving: AtomicBool,
}

impl Pair {
    pub fn new(mate: Mate, standby: Standby) -> Self {
        Self { mate, standby, board: Board::default(), leaving: AtomicBool::new(false) }
    }

    pub fn leave(&self) {
        self.leaving.store(true, Ordering::Relaxed);
    }

    /// Pings the mate, and forgets old queries.
    pub async fn run(&self) {
        let sweep = async {
            loop {
                tokio::time::sleep(Duration::from_secs(1)).await;
                self.board.sweep();
            }
        };
        tokio::join!(self.mate.keep_watch(), sweep);
    }

    /// The node that the network told of the call owns it. If neither or both, a hash of the number decides.
    fn owns(&self, calls: &Calls, target: &Target) -> bool {
        let told = |call: &Call, node: &str| call.handles.iter().any(|handle| handle.node == node);
        if let Found::Call(caller) = calls.find(target, clock::now()) {
            let call = &caller.state().call;
            let (here, there) = (told(call, &self.mate.own_name), told(call, &self.mate.name));
            if here != there {
                return here;
            }
        }
        let digits = target.identity.best().or(target.esrk).map_or(0, |digits| digits.last(10).value());
        // Both nodes must agree on this in every release. The top bit of a Fibonacci hash spreads runs of numbers evenly.
        let lower = digits.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 0;
        lower == (half(&self.mate.own_name, &self.mate.name) == Half::Lower)
    }
}

/// The node whose name sorts first takes the lower half of whatever is shared out.
pub fn half(own_name: &str, mate_name: &str) -> Half {
    if own_name < mate_name { Half::Lower } else { Half::Upper }
}
