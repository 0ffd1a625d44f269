//! What the two nodes say to each other. Each release must understand the one before it.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::calls::{Parcel, Version1Event};
use crate::model::{Fix, Identity, Name, Query, ServingNode, Target, Time, Token, words};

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

/// The way to the mate. An error is its cause, for an operator.
pub trait Transport: Send + Sync {
    fn ask<'a>(&'a self, envelope: &'a Envelope) -> BoxFuture<'a, Result<Response, String>>;
}

/// The settings that both nodes must share, each with its key.
pub type Terms = Vec<(String, String)>;

/// Each setting on which the two disagree, in words.
pub fn differences(ours: &Terms, theirs: &Terms) -> Vec<String> {
    let differs = |(key, ours): &(String, String)| {
        let (_, theirs) = theirs.iter().find(|(name, value)| name == key && value != ours)?;
        Some(format!("{key} is {ours} here and {theirs} there"))
    };
    ours.iter().filter_map(differs).collect()
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub from: Name,
    pub to: Name,
    /// New at each start of the sender. The first release has none.
    #[serde(default)]
    pub run: Option<Token>,
    pub question: Question,
}

/// Of these, only `TakeOver` and `Locate` can lead to a question in return, which is a `Claim`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    Ping,
    /// What are you? It is asked by `gmlc doctor`, and changes nothing.
    Describe,
    /// Keep these facts. They are dated for that run of yours.
    Facts {
        run: Token,
        parcel: Parcel,
    },
    /// Which facts about this caller might I lack?
    Lacking(Target),
    /// The same, to or from the first release.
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
    /// My backend has not answered this query: what does yours say?
    Locate {
        query: Query,
        age: Duration,
    },
    /// I am about to ask the core about this caller. Answer once you have no such request out.
    Claim(Claim),
    /// Do you know this subscriber to be in an emergency?
    InEmergency(Identity),
}

/// A request that a node means to send to the core.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Claim {
    /// That of the call, or of the stand-in for one that is not announced.
    pub anchor: Token,
    pub is_announced: bool,
    pub identity: Identity,
    pub serving: Option<ServingNode>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    /// To the first release, and from it.
    Pong(Terms),
    Status(Status),
    Description {
        terms: Terms,
        wall: Time,
        release: String,
    },
    /// They are in my journal, but for these, whose calls I have long forgotten.
    Kept {
        forgotten: Vec<Token>,
    },
    Facts {
        run: Token,
        parcel: Parcel,
    },
    Knowledge(Vec<Version1Event>),
    /// The ALI has its answer from me, or under `decline` will have.
    Answered,
    /// Send this.
    Position(Box<Fix>),
    InEmergency(bool),
    /// Do not count on me.
    Unable,
    /// The names in the envelope are not this pair's.
    Stranger(String),
}

/// The answer to a ping.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub terms: Terms,
    pub run: Token,
    pub steady: Time,
    pub wall: Time,
    /// For how long it has held the oldest fact that the asker has not acknowledged.
    pub backlog: Option<Duration>,
}
