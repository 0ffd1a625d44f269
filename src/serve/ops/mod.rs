//! The ops listener: metrics, probes and the console.

pub mod checks;
mod console;
mod gauges;
mod lately;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::get;

use self::checks::{Check, Level};
use super::{Desk, e2};
use crate::audit::{Audit, Spool};
use crate::host::tls::Certificates;
use crate::host::{Health, Metrics};
use crate::model::{Name, Time};
use crate::store::{Installation, Store};

/// Everything that says how a node is.
pub struct Vitals {
    pub name: Name,
    pub started: Time,
    pub ready: AtomicBool,
    pub desk: Desk,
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

pub struct Dependency {
    pub kind: Kind,
    pub name: String,
    pub health: Arc<Health>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    LocalFile,
    DiameterPeer,
    ReportReceiver,
    TokenServer,
}

pub fn router(vitals: Arc<Vitals>) -> Router {
    let probes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get("alive\n"))
        .route("/readyz", get(readiness));
    probes.with_state(Arc::clone(&vitals)).merge(console::router(vitals))
}

async fn metrics(State(vitals): State<Arc<Vitals>>) -> impl IntoResponse {
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], vitals.metrics.text() + &gauges::gather(&vitals).text())
}

/// How the node is, and then what has lately gone wrong.
pub fn all_checks(vitals: &Vitals) -> Vec<Check> {
    let mut checks = checks::of_state(vitals);
    checks.extend(lately::checks(&vitals.desk.gateway.recorder.troubles));
    checks
}

/// A degraded node still answers callers, so it stays ready. Causes are for the console, which asks for a login.
async fn readiness(State(vitals): State<Arc<Vitals>>) -> (StatusCode, String) {
    if !vitals.ready.load(Ordering::Relaxed) {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".to_owned());
    }
    let checks = checks::of_state(&vitals);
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
