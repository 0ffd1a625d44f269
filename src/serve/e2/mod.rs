//! E2, the interface of United States ALIs, on which the gateway dials and the ALI asks.

mod answer;
mod link;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use link::{Link, start};

use crate::host::setting::{Endpoint, amount, networks, period};
use crate::model::{Digits, Method, Name};

/// The `[e2]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The carrier's NENA id. Call centres show five characters.
    pub company_id: Option<String>,
    #[serde(skip_serializing)]
    pub ali: Vec<Ali>,
    pub test_key: Vec<TestKey>,
    /// To dial from, unless a link has its own.
    #[serde(skip_serializing)]
    pub source_address: Option<IpAddr>,
    /// If any are listed, other ALIs' requests are refused.
    pub esme_ids: Vec<Name>,
    /// An answer goes before this is up. The ALI waits 10 s.
    #[serde(deserialize_with = "period")]
    pub answer_within: Duration,
    #[serde(deserialize_with = "period")]
    pub redial: Duration,
    /// How often the ALI sends one on an idle link.
    #[serde(deserialize_with = "period")]
    pub heartbeat: Duration,
    pub missed_heartbeats: u16,
    /// For an ALI that shows Phase 1 only when the uncertainty is zero.
    pub sector_zero_uncertainty: bool,
    /// Send the shape with altitude when the height is known.
    pub altitude: bool,
    /// The position source code that tells the ALI that an address is the caller's, and not the tower's. Without it, none is sent.
    pub address_source: Option<u8>,
    /// Position source codes that replace the defaults, by method.
    pub handset_sources: BTreeMap<Method, u8>,
    pub network_sources: BTreeMap<Method, u8>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            company_id: None,
            ali: Vec::new(),
            test_key: Vec::new(),
            source_address: None,
            esme_ids: Vec::new(),
            answer_within: Duration::from_secs(8),
            redial: Duration::from_secs(30),
            heartbeat: Duration::from_secs(60),
            missed_heartbeats: 5,
            sector_zero_uncertainty: false,
            altitude: false,
            address_source: None,
            handset_sources: BTreeMap::new(),
            network_sources: BTreeMap::new(),
        }
    }
}

/// One link: an `address` to dial, or else an address to `listen` on for `peers`.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ali {
    pub name: Option<Name>,
    pub address: Option<Endpoint>,
    pub source_address: Option<IpAddr>,
    pub listen: Option<SocketAddr>,
    #[serde(default, deserialize_with = "networks")]
    pub peers: Vec<IpNet>,
}

impl Ali {
    pub fn label(&self) -> Name {
        let place = || {
            self.address
                .as_ref()
                .map(|address| address.as_str().into())
                .or(self.listen.map(|listen| listen.to_string().into()))
        };
        self.name.clone().or_else(place).unwrap_or_default()
    }
}

/// A key that always gives the same place, for testing a call centre's display.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TestKey {
    pub esrk: Digits,
    pub latitude: f64,
    pub longitude: f64,
    #[serde(deserialize_with = "amount")]
    pub radius_m: f64,
}

impl Settings {
    /// What is wrong with the settings taken together.
    pub fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        if self
            .company_id
            .as_ref()
            .is_some_and(|id| !(1..=15).contains(&id.len()) || !id.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            faults.push("e2.company_id must be 1 to 15 ASCII characters".to_owned());
        }
        if self.missed_heartbeats == 0 {
            faults.push("e2.missed_heartbeats must be 1 or more".to_owned());
        }
        for (place, ali) in self.ali.iter().enumerate() {
            match (&ali.address, ali.listen, ali.peers.is_empty()) {
                (Some(_), None, true) | (None, Some(_), false) => {}
                _ => faults.push(format!("e2.ali[{place}] needs either `address`, or `listen` with `peers`")),
            }
            if self.ali[..place].iter().any(|other| other.label() == ali.label()) {
                faults.push(format!("two E2 links are called {}: give each a name", ali.label()));
            }
        }
        for key in &self.test_key {
            faults.extend(
                key.fix(crate::model::Time::default()).err().map(|error| format!("e2.test_key {}: {error}", key.esrk)),
            );
        }
        faults
    }
}
