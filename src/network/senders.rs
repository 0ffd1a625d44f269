//! Who may post what to the network listener.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::host::inbound::KnownAddresses;
use crate::host::setting::{Secret, networks};
use crate::model::{Name, words};

words! {
    /// A kind of message.
    Kind {
        Calls = "calls",
        Aml = "aml",
        Namf = "namf",
    }
}

/// The `[network]` settings.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Good for every route, and the only credential for the mate's.
    pub token: Option<Secret>,
    pub sender: Vec<Sender>,
}

/// With both a token and addresses, a request needs both.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sender {
    pub name: Name,
    pub token: Option<Secret>,
    #[serde(default, deserialize_with = "networks")]
    pub addresses: Vec<IpNet>,
    pub may_post: Vec<Kind>,
}

impl Settings {
    /// With no credential configured, which is allowed only on loopback, anyone may post.
    pub fn is_open(&self) -> bool {
        self.token.is_none() && self.sender.is_empty()
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Denial {
    Unknown,
    WrongKind,
}

pub struct Senders {
    settings: Settings,
    proven: KnownAddresses,
}

impl Senders {
    pub fn new(settings: Settings) -> Self {
        Self { settings, proven: KnownAddresses::default() }
    }

    /// Whether no limit by source applies to this address.
    pub fn is_known(&self, address: IpAddr) -> bool {
        self.proven.contains(address)
            || self.settings.sender.iter().flat_map(|sender| &sender.addresses).any(|net| net.contains(&address))
    }

    /// Every name that `authorize` can give.
    pub(super) fn names(&self) -> Vec<&str> {
        self.settings.sender.iter().map(|sender| sender.name.as_str()).chain(["network"]).collect()
    }

    /// The sender's name. A `kind` of `None` is the mate's.
    pub(super) fn authorize(&self, token: Option<&str>, address: IpAddr, kind: Option<Kind>) -> Result<&str, Denial> {
        let holds = |secret: &Secret| token.is_some_and(|token| secret.is(token));
        let name = if self.settings.is_open() || self.settings.token.as_ref().is_some_and(holds) {
            "network"
        } else {
            let is_sender = |sender: &&Sender| {
                sender.token.as_ref().is_none_or(holds)
                    && (sender.addresses.is_empty() || sender.addresses.iter().any(|net| net.contains(&address)))
            };
            let mut senders = self.settings.sender.iter().filter(is_sender).peekable();
            senders.peek().ok_or(Denial::Unknown)?;
            &senders
                .find(|sender| kind.is_some_and(|kind| sender.may_post.contains(&kind)))
                .ok_or(Denial::WrongKind)?
                .name
        };
        self.proven.add(address);
        Ok(name)
    }
}
