use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::gateway::routing;
use crate::host::setting::{Addresses, Endpoint, amount, duration, networks};
use crate::model::Psap;
use crate::wire::sip::{Template, check_route_uri};

/// The `[sip]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// For UDP and TCP.
    #[serde(skip_serializing)]
    pub listen: Addresses,
    /// How peers reach this node, where that is not the address that it listens on.
    #[serde(skip_serializing)]
    pub advertise: Option<Endpoint>,
    #[serde(deserialize_with = "networks")]
    pub peers: Vec<IpNet>,
    pub default_uri: Option<String>,
    /// For a fix that can route, where the sector crosses a boundary.
    #[serde(deserialize_with = "duration")]
    pub wait: Duration,
    /// The largest 90% circle that routes a call.
    #[serde(deserialize_with = "amount")]
    pub radius_m: f64,
    /// The oldest position that routes a call with no sector.
    #[serde(deserialize_with = "duration")]
    pub coarse_max_age: Duration,
    /// Whether to learn of each call's release by a SUBSCRIBE.
    pub subscribe: bool,
    /// Whether a handset's own fix routes only with `Geolocation-Routing: yes`.
    pub honour_geolocation_routing: bool,
    /// Whether the number in From names a caller who has no asserted identity.
    pub trust_from: bool,
    /// This network's name in P-Charging-Vector.
    pub term_ioi: Option<String>,
    pub embed: Template,
    pub psap: BTreeMap<String, ForPsap>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForPsap {
    pub embed: Template,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Addresses::default(),
            advertise: None,
            peers: Vec::new(),
            default_uri: None,
            wait: Duration::ZERO,
            radius_m: routing::Settings::default().radius_m,
            coarse_max_age: routing::Settings::default().coarse_max_age,
            subscribe: true,
            honour_geolocation_routing: false,
            trust_from: false,
            term_ioi: None,
            embed: Template::default(),
            psap: BTreeMap::new(),
        }
    }
}

impl Settings {
    pub fn is_on(&self) -> bool {
        !self.listen.0.is_empty()
    }

    pub fn routing(&self) -> routing::Settings {
        routing::Settings {
            radius_m: self.radius_m,
            coarse_max_age: self.coarse_max_age,
            default_uri: self.default_uri.clone(),
        }
    }

    pub(super) fn admits(&self, address: IpAddr) -> bool {
        self.peers.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub(super) fn template_for(&self, psap: Option<&str>) -> &Template {
        let own = self.psap.iter().find(|(name, _)| psap.is_some_and(|psap| Psap::key(name) == Psap::key(psap)));
        own.map_or(&self.embed, |(_, own)| &own.embed)
    }

    /// What is wrong with the settings taken together.
    pub fn faults(&self) -> Vec<String> {
        let is_wildcard = self.listen.0.iter().any(|address| address.ip().is_unspecified());
        let is_plain = |text: &str| text.len() <= 256 && text.bytes().all(|byte| byte.is_ascii_graphic());
        let faults = [
            (
                self.is_on() && self.peers.is_empty(),
                "sip.peers must list the IMS core's addresses, as every header is taken on trust",
            ),
            (
                self.is_on() && self.default_uri.is_none(),
                "sip.default_uri must say where to send a call that has no other route",
            ),
            (
                is_wildcard && self.advertise.is_none(),
                "sip.listen is a wildcard, so sip.advertise must give the host and port to send a NOTIFY to",
            ),
            (
                self.wait > Duration::from_secs(30),
                "sip.wait must be 30 s or less, as the IMS core gives up after 32 s at the latest",
            ),
            (
                self.term_ioi.as_deref().is_some_and(|name| !is_plain(name)),
                "sip.term_ioi must be up to 256 ASCII characters with no space",
            ),
        ];
        let uri = self
            .default_uri
            .as_deref()
            .and_then(|uri| check_route_uri(uri).err())
            .map(|why| format!("sip.default_uri {why}"));
        faults.into_iter().filter(|(applies, _)| *applies).map(|(_, fault)| fault.to_owned()).chain(uri).collect()
    }
}
