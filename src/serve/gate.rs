//! Who gets a connection. Strangers share a bounded number on each listener,
//! so the descriptors beyond those are always there for the addresses that matter.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec};
use serde::{Deserialize, Serialize};

use crate::host::inbound::source_of;
use crate::host::{Metrics, Trouble, Troubles};

pub const ALI_LISTENER: &str = "ali";

/// The `[limits]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// On each listener, from addresses that are not known. Each can hold about 100 KiB.
    pub connections: usize,
    pub connections_per_source: usize,
    /// Targets a second for a commercial client that has no rate of its own.
    pub commercial_rate: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { connections: 2048, connections_per_source: 512, commercial_rate: 1000 }
    }
}

/// Makes the gates of one node.
pub struct Gates {
    limits: Limits,
    refused: IntCounterVec,
    troubles: Arc<Troubles>,
}

impl Gates {
    pub fn new(limits: &Limits, descriptors: u64, metrics: &Metrics) -> Self {
        // Four listeners can then take no more than half of the descriptors between them.
        let connections = limits.connections.min(usize::try_from(descriptors / 8).unwrap_or(usize::MAX)).max(4);
        let limits = Limits {
            connections,
            connections_per_source: limits.connections_per_source.min(connections / 2),
            ..*limits
        };
        Self {
            limits,
            troubles: metrics.troubles(),
            refused: metrics.counters(
                "gmlc_connections_refused_total",
                "Connections closed at once, for being over a limit.",
                &["listener"],
            ),
        }
    }

    /// No limit applies to an address that is `known`.
    pub fn gate(&self, listener: &'static str, known: impl Fn(IpAddr) -> bool + Send + Sync + 'static) -> Arc<Gate> {
        let refused = self.refused.with_label_values(&[listener]);
        Arc::new(Gate {
            listener,
            limits: self.limits.clone(),
            known: Box::new(known),
            open: Mutex::default(),
            refused,
            troubles: Arc::clone(&self.troubles),
        })
    }
}

pub struct Gate {
    listener: &'static str,
    limits: Limits,
    known: Box<dyn Fn(IpAddr) -> bool + Send + Sync>,
    open: Mutex<Open>,
    refused: IntCounter,
    troubles: Arc<Troubles>,
}

#[derive(Default)]
struct Open {
    total: usize,
    by_source: HashMap<IpAddr, usize>,
}

/// A connection's place, until it is dropped.
pub(super) struct Pass(Option<(Arc<Gate>, IpAddr)>);

impl Gate {
    /// For simulators.
    pub fn open_to_all() -> Arc<Self> {
        Gates::new(&Limits::default(), 0, &Metrics::default()).gate("simulator", |_| true)
    }

    pub(super) fn tell_of(&self, trouble: Trouble, address: IpAddr, why: &str) {
        self.troubles
            .note(trouble, format!("refused a connection from {address} to the {} listener: {why}", self.listener));
    }

    /// Of one that spoke no HTTP that can be read. From a stranger that is only noise.
    pub(super) fn tell_of_garbage(&self, address: IpAddr, why: &str) {
        self.tell_of(
            if (self.known)(address) { Trouble::MessageRefused } else { Trouble::StrangerRefused },
            address,
            why,
        );
    }

    /// Whether an emergency client may be behind a connection that this gate has passed.
    pub(super) fn is_for_an_ali(&self, pass: &Pass) -> bool {
        self.listener == ALI_LISTENER && pass.0.is_none()
    }

    pub(super) fn admit(self: &Arc<Self>, address: IpAddr) -> Option<Pass> {
        if (self.known)(address) {
            return Some(Pass(None));
        }
        let source = source_of(address);
        let mut open = self.open.lock();
        if open.total >= self.limits.connections
            || open.by_source.get(&source).is_some_and(|&count| count >= self.limits.connections_per_source)
        {
            drop(open);
            self.refused.inc();
            self.tell_of(
                Trouble::ConnectionLimit,
                address,
                "it is over the limit; an ALI's address belongs in its client's --allow",
            );
            return None;
        }
        open.total += 1;
        *open.by_source.entry(source).or_default() += 1;
        Some(Pass(Some((Arc::clone(self), source))))
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let Some((gate, source)) = &self.0 else { return };
        let mut open = gate.open.lock();
        open.total -= 1;
        if let Some(count) = open.by_source.remove(source).filter(|&count| count > 1) {
            open.by_source.insert(*source, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_are_limited_by_source_and_in_all_and_a_known_address_is_not() {
        let gate = Gates::new(&Limits::default(), 64, &Metrics::default()).gate("ali", |address| address.is_loopback());
        let take = |address: &str| (0..100).filter_map(|_| gate.admit(address.parse().unwrap())).collect::<Vec<_>>();
        let passes = ["2001:db8::1", "2001:db8::2", "192.0.2.1", "192.0.2.2", "127.0.0.1"].map(take);
        assert_eq!(passes.each_ref().map(Vec::len), [4, 0, 4, 0, 100]);
        assert_eq!([0, 4].map(|place| gate.is_for_an_ali(&passes[place][0])), [false, true]);
        drop(passes);
        assert_eq!(take("192.0.2.2").len(), 4);
        assert!(gate.open.lock().by_source.is_empty());
    }
}
