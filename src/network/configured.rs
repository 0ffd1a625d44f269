//! What a node and `gmlc doctor` need of a backend, beyond its positionings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use crate::gateway::{Backend, Gateway};
use crate::host::tls::Certificates;
use crate::host::{Dependency, TaskGroup};
use crate::model::Numbering;

const TRIAL_LIMIT: Duration = Duration::from_secs(8);

/// What a backend needs of the rest of the configuration.
pub struct Surroundings<'a> {
    pub numbering: &'a Numbering,
    pub certificates: &'a Certificates,
    /// The network listener, and whether it speaks TLS.
    pub listener: Option<(SocketAddr, bool)>,
}

pub trait Configured: Backend {
    /// Starts whatever it keeps running until `group` ends.
    fn start(self: Arc<Self>, _gateway: &Arc<Gateway>, _group: &TaskGroup) -> anyhow::Result<Vec<Dependency>> {
        Ok(Vec::new())
    }

    /// Tries it afresh, and names no subscriber. What a running node is connected to is left to that node to report.
    fn examine(&self, is_running: bool) -> BoxFuture<'_, Vec<Trial>>;
}

/// One line of `gmlc doctor`.
pub struct Trial {
    pub topic: &'static str,
    pub name: String,
    pub fault: Option<String>,
    /// Whether callers would suffer from the fault.
    pub harms: bool,
    /// What it did, if there was no fault.
    pub passed: &'static str,
    pub action: &'static str,
}

impl Trial {
    pub fn of_backend(name: impl ToString, passed: &'static str, fault: Option<String>) -> Self {
        let action = "Its callers get another source's fix, or only their sector. Check the server, the way to it and the login.";
        Self { topic: "Backend", name: name.to_string(), fault, harms: true, passed, action }
    }

    /// Runs an attempt within a time limit.
    pub async fn fault_of(attempt: impl Future<Output = Result<(), String>>) -> Option<String> {
        let late = |_| Err(format!("it does not answer within {} s", TRIAL_LIMIT.as_secs()));
        timeout(TRIAL_LIMIT, attempt).await.unwrap_or_else(late).err()
    }
}
