use std::fmt;

use serde::{Deserialize, Serialize};

use super::Name;

/// Who measured a position.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    Handset,
    /// The backend of this name.
    Network(Name),
    /// Nobody: this is the serving sector's area.
    Sector,
}

impl Source {
    pub fn word(&self) -> &'static str {
        match self {
            Self::Handset => "handset",
            Self::Network(_) => "network",
            Self::Sector => "sector",
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(backend) => f.pad(&format!("network ({backend})")),
            other => f.pad(other.word()),
        }
    }
}
