//! What the gateway needs of anything that can position a handset.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::{
    AmfNames, Digits, Identity, LocType, Name, Numbering, Quality, Reply, Requester, ServingNode, words,
};

#[derive(Debug, Clone)]
pub struct Request {
    pub requester: Requester,
    pub identity: Identity,
    pub amf_names: Option<Box<AmfNames>>,
    /// The number may be another handset's too, so an IMSI or IMEI is the safer name.
    pub number_is_shared: bool,
    /// The number as an upstream server wrote it, which is how to ask one.
    pub spelling: Option<Digits>,
    pub esrd: Option<Digits>,
    pub serving: Option<ServingNode>,
    /// The hosts and ports to which it has been redirected. None of them may be sent it again in its turn.
    pub detours: Arc<Mutex<Vec<String>>>,
    /// Never `Initial`: only the gateway knows when a call began.
    pub loc_type: LocType,
    pub quality: Quality,
    pub deadline: Instant,
}

impl Request {
    /// The names by which a directory may be asked. It holds no handset that lacks a SIM.
    pub fn subscriber(&self, numbering: &Numbering) -> Option<Identity> {
        let number = numbering.own_number(&self.identity).filter(|_| !self.number_is_shared);
        Some(Identity { number, imsi: self.identity.imsi, imei: None }).filter(|names| !names.is_empty())
    }
}

/// An MME, an AMF or an upstream server.
#[derive(Debug, Clone)]
pub struct BackendNode {
    /// What an operator knows it by. Case makes no difference.
    pub name: Name,
    /// Whatever else its backend needs to reach it: a realm, or a URL.
    pub at: Name,
}

impl PartialEq for BackendNode {
    fn eq(&self, other: &Self) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
    }
}

/// What a directory (the HSS or the UDM) says of a handset.
pub struct Listing {
    /// The node that serves it, or why none was named.
    pub node: Result<BackendNode, Box<Reply>>,
    /// It is used in this one request, and ties no calls together.
    pub imsi: Option<Digits>,
}

impl From<Reply> for Listing {
    fn from(miss: Reply) -> Self {
        Self { node: Err(miss.into()), imsi: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outage {
    Unreachable,
    /// It takes requests and answers none, so only an answer shows that it is back.
    Silent,
}

words! {
    PartKind {
        Node = "node",
        /// A Diameter link.
        Way = "way",
        Directory = "directory",
        Nrf = "nrf",
    }
}

/// One thing that a backend depends on, and how it is.
#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    pub kind: PartKind,
    pub name: Name,
    pub fault: Option<String>,
}

pub trait Backend: Send + Sync {
    /// Whether this is a backend to ask about such a handset.
    fn serves(&self, _request: &Request) -> bool {
        true
    }

    /// Whether a request goes to the node that serves the handset. It is then left behind by a handover, and it may
    /// abort another request about that handset.
    fn asks_serving_node(&self) -> bool {
        false
    }

    /// The node that the core's report names, if this backend can tell where that is.
    fn reported(&self, _serving: &ServingNode) -> Option<BackendNode> {
        None
    }

    /// What its directory is called, if it has one.
    fn directory(&self) -> Option<&'static str> {
        None
    }

    /// Asks which node serves the handset. `None` if there is nobody to ask, or no name to ask by.
    fn look_up<'a>(&'a self, _request: &'a Request) -> Option<BoxFuture<'a, Listing>> {
        None
    }

    /// Those to ask in turn, the default first.
    fn nodes(&self) -> Vec<BackendNode>;

    /// Is dropped at the request's deadline, or when another node has answered.
    fn ask<'a>(&'a self, node: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply>;

    /// Whether the node is free of `outage`. It names no subscriber.
    fn probe<'a>(&'a self, node: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool>;

    /// Why nothing at all can be sent, if that is so.
    fn cut_off(&self) -> Option<&'static str> {
        None
    }

    /// Those of its parts that only it can judge.
    fn parts(&self) -> Vec<Part> {
        Vec::new()
    }

    /// Which callers it cannot position as it is configured, if any.
    fn gap(&self) -> Option<&'static str> {
        None
    }
}
