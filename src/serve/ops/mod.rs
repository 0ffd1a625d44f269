//! The ops listener: metrics, probes and the console.

pub mod checks;
mod console;
mod gauges;
mod lately;
mod locate;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use self::checks::{Check, Level};
use super::{Services, e2};
use crate::audit::{Audit, Spool};
use crate::host::tls::Certificates;
use crate::host::{Dependency, Health, Metrics};
use crate::model::{Name, Time};
use crate::store::{Db, Installation, Store};

/// Everything that says how a node is.
pub struct Diagnostics {
    pub name: Name,
    pub started: Time,
    pub ready: AtomicBool,
    pub routing: crate::psaps::review::Routing,
    pub services: Services,
    pub metrics: Metrics,
    pub store: Store,
    pub installation: Arc<Installation>,
    pub database: Arc<Health>,
    pub audit: Arc<Audit>,
    pub spool: Arc<Spool>,
    pub e2_links: Vec<Arc<e2::Link>>,
    pub dependencies: Vec<Dependency>,
    pub certificates: Arc<Certificates>,
}

impl Diagnostics {
    /// A connection for one look at the audit trail.
    async fn connect(&self) -> crate::store::Result<Db> {
        let mut db = self.store.connect().await?;
        self.installation.admit(&mut db).await?;
        Ok(db)
    }
}

pub fn router(diagnostics: Arc<Diagnostics>) -> Router {
    let probes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(readiness))
        .route(crate::desk::locate::PATH, axum::routing::post(locate::answer));
    probes.with_state(Arc::clone(&diagnostics)).merge(console::router(diagnostics))
}

async fn metrics(State(diagnostics): State<Arc<Diagnostics>>) -> impl IntoResponse {
    // First, as it also starts the counters of any new pool or client.
    let gauges = gauges::gather(&diagnostics).text();
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], diagnostics.metrics.text() + &gauges)
}

/// How the node is, and then what has lately gone wrong.
pub fn all_checks(diagnostics: &Diagnostics) -> Vec<Check> {
    let mut checks = checks::of_state(diagnostics);
    checks.extend(lately::checks(&diagnostics.services.gateway.recorder.troubles));
    checks
}

/// A degraded node still answers callers, so it stays ready. Causes are for the console, which asks for a login.
async fn readiness(State(diagnostics): State<Arc<Diagnostics>>) -> (StatusCode, String) {
    if !diagnostics.ready.load(Ordering::Relaxed) {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".to_owned());
    }
    let checks = checks::of_state(&diagnostics);
    let mut failing: Vec<&str> =
        checks.iter().filter(|check| check.level >= Level::Problem).map(|check| &*check.topic).collect();
    failing.dedup();
    (
        StatusCode::OK,
        if failing.is_empty() {
            "ready\n".to_owned()
        } else {
            format!("ready, degraded: {}\n", failing.join(", ").to_lowercase())
        },
    )
}
