//! A `[[backend]]` of `kind = "slg"`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::transport::Remote;
use crate::geo::Confidence;
use crate::host::setting::{Addresses, networks, period};
use crate::model::Name;

const MAX_MMES: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    #[serde(skip_serializing)]
    pub origin_host: Name,
    #[serde(skip_serializing)]
    pub origin_realm: Name,
    /// Dialled, and tried in this order.
    #[serde(default, skip_serializing)]
    pub peers: Vec<Remote>,
    /// For TCP.
    #[serde(skip_serializing)]
    pub listen: Option<SocketAddr>,
    /// The addresses of one SCTP endpoint, which share a port.
    #[serde(default, skip_serializing)]
    pub sctp_listen: Addresses,
    /// The addresses to dial SCTP peers from.
    #[serde(default, skip_serializing)]
    pub sctp_source: Vec<IpAddr>,
    /// Who may connect, beside the hosts in `peers`.
    #[serde(default, skip_serializing)]
    pub accept: Vec<Accepted>,
    /// Ask the HSS which MME serves a caller whom none has reported.
    #[serde(default)]
    pub hss: bool,
    /// Without it, a relay picks the HSS.
    #[serde(skip_serializing)]
    pub hss_host: Option<Name>,
    #[serde(skip_serializing)]
    pub hss_realm: Option<Name>,
    /// The MMEs to ask in turn, beside those that are connected directly.
    #[serde(default, skip_serializing)]
    pub mmes: Vec<Name>,
    /// The first to ask in turn.
    #[serde(skip_serializing)]
    pub default_host: Option<Name>,
    #[serde(skip_serializing)]
    pub default_realm: Option<Name>,
    #[serde(default = "ten_seconds", deserialize_with = "period")]
    pub watchdog: Duration,
    #[serde(default = "two_seconds", deserialize_with = "period")]
    pub reconnect: Duration,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Accepted {
    #[serde(deserialize_with = "networks")]
    pub addresses: Vec<IpNet>,
    /// The Origin-Host that it must state.
    pub host: Option<Name>,
}

impl Settings {
    pub fn listens(&self) -> bool {
        self.listen.is_some() || !self.sctp_listen.0.is_empty()
    }

    /// Each with whether it applies.
    pub fn faults(&self) -> Vec<(bool, &'static str)> {
        let is_host = |host: &Name| (1..=255).contains(&host.len()) && host.bytes().all(|it| it.is_ascii_graphic());
        let mut names = self.mmes.iter().chain(&self.hss_host).chain(&self.hss_realm);
        vec![
            (
                self.peers.is_empty() && (!self.listens() || self.accept.is_empty()),
                "needs `peers`, or `listen` with `accept`",
            ),
            (self.origin_host.is_empty() || self.origin_realm.is_empty(), "needs an origin_host and an origin_realm"),
            (
                !self.sctp_source.is_empty() && !self.peers.iter().any(|peer| peer.is_sctp),
                "has sctp_source and no SCTP peer: write one as \"sctp://HOST:PORT\"",
            ),
            (
                self.sctp_listen.0.windows(2).any(|two| two[0].port() != two[1].port()),
                "has addresses in sctp_listen that must have one port",
            ),
            (
                !self.hss && self.hss_host.as_ref().or(self.hss_realm.as_ref()).is_some(),
                "names an HSS, and lacks `hss = true`",
            ),
            (self.mmes.len() > MAX_MMES, "has more than 256 `mmes`"),
            (
                !names.all(is_host),
                "has a name in mmes, hss_host or hss_realm that is not 1 to 255 ASCII characters with no space",
            ),
        ]
    }

    /// The MMEs that it names, the default first.
    pub(super) fn listed(&self) -> impl Iterator<Item = &Name> {
        self.default_host.iter().chain(&self.mmes)
    }

    pub fn uses_sctp(&self) -> bool {
        !self.sctp_listen.0.is_empty() || self.peers.iter().any(|peer| peer.is_sctp)
    }
}

fn ten_seconds() -> Duration {
    Duration::from_secs(10)
}

fn two_seconds() -> Duration {
    Duration::from_secs(2)
}
