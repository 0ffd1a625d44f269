use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    AmfNames, Attempt, Civic, Digits, Fix, Hop, Identity, Name, Place, Progress, Push, Reporter, Route, ServingNode,
    Time, Token,
};

/// One thing that a node was told, or did. It is never edited: calls are worked out from facts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fact {
    pub id: Token,
    pub node: Name,
    /// By the clock of whoever holds the fact, so it is moved as the fact passes from one to another.
    pub at: Time,
    pub event: Event,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// The network reported a step of a leg, which this node then knew as `handle`.
    Told {
        step: Step,
        handle: Token,
        uri_token: Token,
        account: Box<Account>,
    },
    /// The feed, or SIP, released the leg that it knows as `handle`.
    Deleted {
        handle: Token,
        /// The SIP attempt that ended with no answer. Another may yet succeed.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        unanswered: Option<u32>,
    },
    /// The leg was told where to send its call.
    Routed {
        handle: Token,
        route: Box<Route>,
    },
    /// A key from our pool was issued.
    Keyed {
        handle: Token,
        esrk: Digits,
    },
    /// A handset reported its own position.
    Reported {
        identity: Identity,
        /// The number came as ten bare digits, which may be a roamer's.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        bare: bool,
        fix: Box<Fix>,
    },
    /// A backend answered. The account's identity is the one that it was asked about.
    Located {
        anchor: Token,
        account: Box<Account>,
    },
    /// A query named a caller who has no call. The fact's id is that caller's anchor.
    /// Only release 0.2.0 reads `contested`, which tells it that a fix must lie in the sector.
    Asked {
        identity: Identity,
        esrd: Option<Digits>,
        initial: bool,
        contested: bool,
    },
    /// There was a bid, or another sign of life. It rests the keys, and puts off the expiry of the `live` anchors.
    Used {
        live: Vec<Token>,
        keys: Vec<Digits>,
        /// The sign of life was the word of this E-CSCF. It is boxed, as every fact is as large as the largest kind.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        confirmed: Option<Box<(Progress, Hop)>>,
    },
    Pushed {
        anchor: Token,
        push: Push,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Origination,
    Handover,
    Release,
}

/// What one message from the network said.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    pub reporter: Reporter,
    /// A digest of the reporter's own id: the feed's or SIP's for the call, or Diameter's for the message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference: Option<Token>,
    pub identity: Identity,
    /// The number came as ten bare digits from a peer that may have meant a foreign one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub bare: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min: Option<Digits>,
    /// A key that an upstream server gave the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub esrk: Option<Digits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amf_names: Option<Box<AmfNames>>,
    pub place: Place,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serving: Option<ServingNode>,
    /// With the times of day at which it was measured and arrived.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fix: Option<Box<Fix>>,
    /// One that came with no fix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Arc<Civic>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt: Option<Box<Attempt>>,
}

impl Account {
    /// The number as it was written, if that was as ten bare digits.
    pub fn spelling(&self) -> Option<Digits> {
        self.identity.number.filter(|_| self.bare).map(|number| number.last(10))
    }
}

impl Fact {
    pub fn shifted(&self, millis: i64) -> Self {
        Self { at: self.at.shifted(millis), ..self.clone() }
    }

    pub fn account(&self) -> Option<&Account> {
        match &self.event {
            Event::Told { account, .. } | Event::Located { account, .. } => Some(account),
            _ => None,
        }
    }

    /// The leg or the stand-in that it is about, if it names one.
    pub fn anchor(&self) -> Option<Token> {
        match &self.event {
            Event::Told { handle: anchor, .. }
            | Event::Deleted { handle: anchor, .. }
            | Event::Routed { handle: anchor, .. }
            | Event::Keyed { handle: anchor, .. }
            | Event::Located { anchor, .. }
            | Event::Pushed { anchor, .. } => Some(*anchor),
            Event::Asked { .. } => Some(self.id),
            Event::Used { live, .. } => live.first().copied(),
            Event::Reported { .. } => None,
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        match &self.event {
            Event::Reported { identity, .. } | Event::Asked { identity, .. } => Some(identity),
            _ => self.account().map(|account| &account.identity),
        }
    }

    /// Its fix, dated by the same clock as the fact.
    pub fn fix(&self) -> Option<Fix> {
        let fix = match &self.event {
            Event::Reported { fix, .. } => fix,
            _ => self.account()?.fix.as_ref()?,
        };
        Some((**fix).clone().shifted(self.at.ahead_of(fix.arrived)))
    }

    /// Whether it decides which calls there are, and which keys they hold.
    pub fn shapes_calls(&self) -> bool {
        matches!(
            self.event,
            Event::Told { .. }
                | Event::Deleted { .. }
                | Event::Routed { .. }
                | Event::Keyed { .. }
                | Event::Used { confirmed: Some(_), .. }
        )
    }
}
