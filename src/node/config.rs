//! The configuration file. Each section's keys and defaults are defined beside the code that uses them.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::gateway::choice::Rules;
use crate::host::setting::{Addresses, Secret, Url};
use crate::host::tls::ServerSettings;
use crate::model::{Name, Numbering, words};
use crate::network::intake::AmlSettings;
use crate::network::{BackendSettings, mate, reports, senders, sip};
use crate::psaps::review::Routing;
use crate::serve::gate::Limits;
use crate::serve::{e2, held};
use crate::store::{Store, StoreError};

/// What is serialised is what the two nodes of a pair compare. Here and in each section, `skip_serializing` marks the
/// settings that are each node's own.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The file that it was read from, and a digest of that.
    #[serde(skip)]
    pub file: Option<(PathBuf, blake3::Hash)>,
    #[serde(skip_serializing)]
    pub node: NodeSettings,
    #[serde(skip_serializing)]
    pub log: Log,
    #[serde(skip_serializing)]
    pub database: Database,
    #[serde(skip_serializing)]
    pub listen: Listen,
    #[serde(skip_serializing)]
    pub tls: Tls,
    pub limits: Limits,
    pub network: senders::Settings,
    pub numbering: Numbering,
    pub calls: crate::calls::Settings,
    pub aml: AmlSettings,
    pub locate: crate::gateway::Settings,
    pub choice: Rules,
    pub queue: crate::gateway::QueueSettings,
    pub audit: crate::audit::Settings,
    pub backend: Vec<BackendSettings>,
    pub pair: Option<mate::Settings>,
    pub e2: e2::Settings,
    pub held: held::Settings,
    pub sip: sip::Settings,
    pub report_to: Vec<reports::Settings>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeSettings {
    pub name: Name,
    pub state_dir: PathBuf,
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self { name: "gmlc".into(), state_dir: "var".into() }
    }
}

words! {
    #[derive(Default)]
    LogFormat {
        #[default]
        Text = "text",
        Json = "json",
    }
}

words! {
    #[derive(Default)]
    LogLevel {
        Error = "error",
        Warn = "warn",
        #[default]
        Info = "info",
        Debug = "debug",
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Database {
    pub url: Option<Secret>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    pub ali: Addresses,
    pub ali_tls: Addresses,
    pub commercial: Addresses,
    pub network: Addresses,
    pub ops: Addresses,
}

impl Default for Listen {
    fn default() -> Self {
        let loopback = |port| Addresses(vec![(Ipv4Addr::LOCALHOST, port).into()]);
        Self {
            ali: loopback(9210),
            ali_tls: Addresses::default(),
            commercial: Addresses::default(),
            network: loopback(9212),
            ops: loopback(9213),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    /// For `listen.ali_tls`.
    pub ali: Option<ServerSettings>,
    pub commercial: Option<ServerSettings>,
    pub network: Option<ServerSettings>,
    pub ops: Option<ServerSettings>,
}

impl Config {
    pub fn routing(&self) -> Routing {
        let (by_uri, needs_keys) = (self.sip.default_uri.is_some(), !self.e2.ali.is_empty());
        Routing { by_uri, needs_keys, least_beamwidth: self.choice.least_beamwidth }
    }

    pub fn store(&self) -> Result<Store, StoreError> {
        match &self.database.url {
            Some(url) => Store::at(url.expose()),
            None => Store::embedded(&self.node.state_dir.join("gmlc.db")),
        }
    }

    pub fn call_settings(&self) -> crate::calls::Settings {
        let uri_life = if self.held.uri_outlives_call { self.held.uri_lifetime } else { std::time::Duration::ZERO };
        crate::calls::Settings { uri_life, ..self.calls.clone() }
    }

    /// What location URIs begin with: `held.public_url`, or else an ALI listener's own address.
    pub fn held_url(&self) -> Option<Url> {
        let own = |scheme, addresses: &Addresses| {
            let address = addresses.0.iter().find(|address| !address.ip().is_unspecified())?;
            format!("{scheme}://{address}").parse().ok()
        };
        self.held
            .public_url
            .clone()
            .or_else(|| own("https", &self.listen.ali_tls))
            .or_else(|| own("http", &self.listen.ali))
    }
}
