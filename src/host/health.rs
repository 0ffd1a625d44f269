use std::sync::Arc;

use parking_lot::Mutex;
use tracing::{info, warn};

/// Whether something that the node depends on works. It logs each change once, however often it is told.
pub struct Health {
    what: String,
    /// What a fault means for callers.
    effect: &'static str,
    fault: Mutex<Option<String>>,
}

impl Health {
    pub fn new(what: impl Into<String>, effect: &'static str) -> Self {
        Self { what: what.into(), effect, fault: Mutex::new(None) }
    }

    /// For something that does not work until it has been reached.
    pub fn until_reached(what: impl Into<String>, effect: &'static str) -> Self {
        Self { fault: Mutex::new(Some(NOT_YET.to_owned())), ..Self::new(what, effect) }
    }

    pub fn up(&self) {
        if self.fault.lock().take().is_some() {
            info!("{} is up", self.what);
        }
    }

    pub fn down(&self, cause: impl ToString) {
        let cause = cause.to_string();
        let before = self.fault.lock().replace(cause.clone());
        if before.is_none_or(|before| before == NOT_YET) {
            warn!(cause, effect = self.effect, "{} is down", self.what);
        }
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    pub fn is_up(&self) -> bool {
        self.fault.lock().is_none()
    }
}

/// Something with a [`Health`], as the console and the metrics list it.
pub struct Dependency {
    pub kind: DependencyKind,
    pub name: String,
    pub health: Arc<Health>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DependencyKind {
    LocalFile,
    DiameterPeer,
    ReportReceiver,
    TokenServer,
}

const NOT_YET: &str = "not reached yet";
