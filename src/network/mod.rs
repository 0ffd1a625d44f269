//! The carrier's side: the backends that position handsets, the events that tell of calls, and the mate.

mod configured;
mod fields;
pub mod intake;
pub mod mate;
pub mod mlp;
pub mod namf;
pub mod reports;
pub mod senders;
pub mod sip;
pub mod slg;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::configured::{Configured, Surroundings, Trial};
use crate::geo::Confidence;
use crate::host::http::HttpError;
use crate::model::{Assumptions, Failure, Name, Reply, Source};

/// One `[[backend]]`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum BackendSettings {
    Mlp(mlp::Settings),
    Slg(slg::Settings),
    Namf(Box<namf::Settings>),
}

impl BackendSettings {
    pub fn name(&self) -> &Name {
        match self {
            Self::Mlp(mlp) => &mlp.name,
            Self::Slg(slg) => &slg.name,
            Self::Namf(namf) => &namf.name,
        }
    }

    pub fn build(&self, surroundings: &Surroundings<'_>) -> anyhow::Result<Arc<dyn Configured>> {
        let assumptions = self.assumptions();
        Ok(match self.clone() {
            Self::Mlp(mlp) => Arc::new(mlp::MlpBackend::new(mlp, assumptions, surroundings)?),
            Self::Slg(slg) => Arc::new(slg::SlgBackend::new(slg, assumptions, surroundings)),
            Self::Namf(namf) => Arc::new(namf::NamfBackend::new(*namf, assumptions, surroundings)?),
        })
    }

    /// What stops a node from starting.
    pub fn faults(&self) -> Vec<String> {
        let faults = match self {
            Self::Mlp(_) => Vec::new(),
            Self::Slg(slg) => slg.faults(),
            Self::Namf(namf) => namf.faults(),
        };
        let found = faults.into_iter().filter(|(is_wrong, _)| *is_wrong);
        found.map(|(_, fault)| format!("backend {} {fault}", self.name())).collect()
    }

    pub fn assumptions(&self) -> Assumptions {
        let (confidence, point_radius_m) = match self {
            Self::Mlp(mlp) => (mlp.assume_confidence, mlp.point_radius_m),
            Self::Slg(slg) => (slg.assume_confidence, slg.point_radius_m),
            Self::Namf(namf) => (namf.assume_confidence, namf.point_radius_m),
        };
        Assumptions {
            confidence: confidence.unwrap_or(Confidence::NETWORK_DEFAULT),
            point_radius_m,
            ..assumptions_of(self.name())
        }
    }
}

/// For a source with no settings of its own.
pub fn assumptions_of(name: &str) -> Assumptions {
    Assumptions { source: Source::Network(name.into()), confidence: Confidence::NETWORK_DEFAULT, point_radius_m: None }
}

fn http_fault(error: &HttpError) -> Reply {
    Reply::fault(
        if matches!(error, HttpError::Connect(_)) { Failure::Unreachable } else { Failure::SystemFailure },
        error,
    )
}
