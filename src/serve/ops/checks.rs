//! Is all well? One line for each thing that can go wrong, with what to do about it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Diagnostics;
use crate::gateway::{PartKind, Watched};
use crate::host::clock::{self, span};
use crate::host::tls::Certificates;
use crate::host::{Clock, DependencyKind, Witness};
use crate::model::{Class, Time};
use crate::psaps::review::{Routing, Tables};

const ALI_SILENCE: Duration = Duration::from_secs(600);
const LONG_OVERLAP: Duration = Duration::from_secs(14 * 86_400);
const CERTIFICATE_NOTICE: Duration = Duration::from_secs(21 * 86_400);
pub(super) const RECENT: Duration = Duration::from_secs(900);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    #[serde(rename = "ok")]
    Well,
    Notice,
    /// Something has failed, and callers are located all the same.
    Problem,
    /// A caller would get no answer, or a worse one.
    Harm,
}

#[derive(Serialize, Deserialize)]
pub struct Check {
    pub topic: String,
    /// Which one, where there can be several.
    pub name: String,
    pub level: Level,
    pub state: String,
    /// Empty if all is well.
    pub action: String,
}

#[derive(Default)]
pub struct Checks(pub Vec<Check>);

impl Checks {
    pub fn add(&mut self, topic: &str, name: &str, level: Level, state: impl Into<String>, action: impl Into<String>) {
        let action = if level == Level::Well { String::new() } else { action.into() };
        self.0.push(Check { topic: topic.to_owned(), name: name.to_owned(), level, state: state.into(), action });
    }

    /// `fault` is at that level.
    pub fn health(
        &mut self,
        topic: &str,
        name: &str,
        (fault, level): (Option<String>, Level),
        well: &str,
        action: &str,
    ) {
        match fault {
            Some(fault) => self.add(topic, name, level, format!("Down: {fault}"), action),
            None => self.add(topic, name, Level::Well, well, action),
        }
    }

    /// Callers whom a backend cannot position, as it is configured.
    pub fn gap(&mut self, backend: &str, gap: Option<&str>) {
        if let Some(gap) = gap {
            self.add("Unreported calls", backend, Level::Notice, gap, "Set `hss = true`, or list the MMEs in `mmes`.");
        }
    }

    /// This host's clock is `ahead_ms` ahead of the witness's.
    pub fn clock(&mut self, witness: Witness, ahead_ms: i64) {
        let (wrong, way) = (ahead_ms.abs() > Clock::TOLERANCE_MS, if ahead_ms > 0 { "ahead of" } else { "behind" });
        let by = span(Duration::from_millis(ahead_ms.unsigned_abs()));
        let state =
            if wrong { format!("This node is {by} {way} its {}", witness.word()) } else { "Within 2 s".to_owned() };
        let action = "Callers are still located, but audit records and some answers carry a wrong time. Check NTP on both hosts.";
        self.add("Clock", witness.word(), level(wrong, Level::Problem), state, action);
    }

    /// The PSAPs, the cell table and the pools, against each other.
    pub fn tables(&mut self, tables: &Tables<'_>, routing: Routing, now: Time) {
        let findings = tables.findings(routing, now);
        if findings.is_empty() && !tables.psaps.is_empty() {
            self.add("PSAPs", "", Level::Well, "They agree with the cell table and the pools", "");
        }
        for finding in findings {
            let action = "`gmlc cells verify` shows each sector, and `gmlc changes list` what was changed.";
            self.add("PSAPs", "", if finding.harms { Level::Harm } else { Level::Notice }, finding.to_string(), action);
        }
        for (psap, diversion) in tables.psaps.diversions(now) {
            self.add(
                "Diversion",
                &psap,
                Level::Notice,
                format!("Its calls go to {diversion}"),
                "`gmlc psap divert NAME --end` ends it.",
            );
        }
    }

    pub fn certificates(&mut self, certificates: &Certificates, now: Time) {
        for certificate in certificates.status() {
            let left = certificate.expires.map_or(Duration::MAX, |expires| expires.since(now));
            let (level, state) = match certificate.fault {
                _ if left.is_zero() => (Level::Harm, "Expired".to_owned()),
                Some(fault) => (Level::Problem, format!("The files on disk cannot be used: {fault}")),
                None => (level(left < CERTIFICATE_NOTICE, Level::Notice), format!("Expires in {}", span(left))),
            };
            let action = "Replace the certificate and key files. They are taken up within seconds.";
            self.add("Certificate", &certificate.name, level, state, action);
        }
    }
}

pub fn level(bad: bool, then: Level) -> Level {
    if bad { then } else { Level::Well }
}

pub(super) fn of_state(diagnostics: &Diagnostics) -> Vec<Check> {
    let (mut checks, now) = (Checks::default(), clock::now());
    node(&mut checks, diagnostics, now);
    network(&mut checks, diagnostics, now);
    clients(&mut checks, diagnostics, now);
    service(&mut checks, diagnostics, now);
    checks.0
}

fn node(checks: &mut Checks, diagnostics: &Diagnostics, now: Time) {
    checks.add(
        "This node",
        &diagnostics.name,
        Level::Well,
        format!("Up for {}, release {}", span(now.since(diagnostics.started)), env!("CARGO_PKG_VERSION")),
        "",
    );
    if let Some(pair) = &diagnostics.services.gateway.pair {
        let mate = &pair.mate;
        checks.health(
            "Mate",
            &mate.name,
            (mate.health.fault(), Level::Problem),
            "Answering",
            "This node locates every caller alone. Check the mate's service, and the way to its network listener.",
        );
        if let Some(difference) = mate.agreement.fault() {
            checks.add(
                "Mate",
                &mate.name,
                Level::Problem,
                format!("Settings differ: {difference}"),
                "Make them the same, and restart one node at a time.",
            );
        }
    }
    for witness in Witness::ALL {
        let Some(ahead_ms) = diagnostics.services.gateway.machine.clock.difference_ms(witness) else { continue };
        checks.clock(witness, ahead_ms);
    }
    let action = "Callers are still located. Changes to clients and cells wait, and audit records are spooled. `gmlc doctor` tries the database afresh.";
    checks.health("Database", "", (diagnostics.database.fault(), Level::Problem), "Connected", action);
    let (dropped, backlog_mb) = (diagnostics.audit.dropped(), diagnostics.spool.backlog_bytes() >> 20);
    let state = format!("{backlog_mb} MB waiting for the database, {dropped} records dropped");
    checks.add(
        "Audit trail",
        "",
        level(dropped > 0, Level::Notice),
        state,
        "Free disk space or restore the database. The count lasts until a restart.",
    );
    for file in
        diagnostics.dependencies.iter().filter(|each| each.kind == DependencyKind::LocalFile && !each.health.is_up())
    {
        checks.health(
            "Local file",
            &file.name,
            (file.health.fault(), Level::Problem),
            "",
            "Check the state folder's disk, space and permissions. A damaged snapshot is mended from the database.",
        );
    }
    checks.certificates(&diagnostics.certificates, now);
}

fn backend(checks: &mut Checks, backend: &Watched) {
    const LOST: &str = "Its callers get the mate's fix, the handset's or only the sector. Check the server, the way to it and the login.";
    let (outage, parts) = (backend.outage(), backend.parts());
    let nodes = parts.iter().filter(|part| part.kind == PartKind::Node).count();
    let state = if nodes > 1 { format!("Reachable, with {nodes} nodes") } else { "Reachable".to_owned() };
    checks.health("Backend", &backend.name, (outage.clone(), Level::Harm), &state, LOST);
    for part in parts.into_iter().filter(|_| outage.is_none()) {
        let Some(fault) = part.fault else { continue };
        let (level, action) = match part.kind {
            PartKind::Node => (Level::Harm, LOST),
            PartKind::Way => (Level::Problem, "Requests go by another way. Tell that agent's owner."),
            PartKind::Directory => (
                Level::Harm,
                "Callers whom the core does not report may get no fix. Check it, and that it admits this node.",
            ),
            PartKind::Nrf => (Level::Problem, "The last list of AMFs is used. Mend it before this node restarts."),
        };
        checks.add("Backend", &format!("{}, {}", backend.name, part.name), level, format!("Failing: {fault}"), action);
    }
    checks.gap(&backend.name, backend.gap());
}

fn network(checks: &mut Checks, diagnostics: &Diagnostics, now: Time) {
    let gateway = &diagnostics.services.gateway;
    gateway.backends.iter().for_each(|each| backend(checks, each));
    for link in &diagnostics.e2_links {
        let well = link.last_contact.lock().map_or("Connected, no request yet".to_owned(), |last| {
            format!("Connected, last heard {} ago", span(now.since(last)))
        });
        checks.health(
            "E2 link",
            &link.name,
            (link.health.fault(), Level::Problem),
            &well,
            "A link that dials tries again by itself, and one that listens waits for the ALI. Check the circuit, and that each end expects the other's address.",
        );
    }
    for each in &diagnostics.dependencies {
        match each.kind {
            DependencyKind::DiameterPeer => checks.health(
                "Diameter peer",
                &each.name,
                (each.health.fault(), Level::Problem),
                "Connected",
                "Check the peer, and that it admits this node's origin_host.",
            ),
            DependencyKind::ReportReceiver => checks.health(
                "Report receiver",
                &each.name,
                (each.health.fault(), Level::Problem),
                "No report has failed",
                "Reports are retried, and then lost. Tell the receiver's owner.",
            ),
            DependencyKind::TokenServer => checks.health(
                "Token server",
                &each.name,
                (each.health.fault(), Level::Problem),
                "It gave the last token that was asked for",
                "Mend it before the last token expires, and do not restart this node meanwhile.",
            ),
            DependencyKind::LocalFile => {}
        }
    }
    let sectors = gateway.cells.count();
    checks.add(
        "Cell table",
        "",
        level(sectors == 0, Level::Notice),
        format!("{sectors} sectors"),
        "With none there is no check and no fallback. Run `gmlc cells import`.",
    );
    let pools = gateway.calls.pool_use();
    let (pooled, served) = (pools.iter().map(|pool| pool.psap.clone()).collect(), gateway.cells.psaps());
    checks.tables(&Tables { psaps: &gateway.psaps, pooled, served, sectors: &[] }, diagnostics.routing, now);
    if !pools.is_empty() && gateway.calls.withholds_keys() {
        let state = "No key is issued: the call journal was lost, and nobody has said which keys are in use";
        let action = "Restore the link to the mate, or on a single node the database.";
        return checks.add("ESRK pool", "", Level::Harm, state, action);
    }
    for pool in pools.iter().filter(|pool| pool.free * 5 < pool.size) {
        let level = if pool.free == 0 { Level::Harm } else { Level::Notice };
        checks.add(
            "ESRK pool",
            &pool.psap,
            level,
            format!("{} of {} keys free", pool.free, pool.size),
            "Check that releases are arriving, or add keys with `gmlc esrk import`.",
        );
    }
}

fn clients(checks: &mut Checks, diagnostics: &Diagnostics, now: Time) {
    let accounts = diagnostics.services.clients.accounts();
    let alis = || accounts.iter().filter(|account| account.client.class == Class::Emergency);
    if alis().next().is_none() && diagnostics.e2_links.is_empty() {
        checks.add(
            "ALI",
            "",
            Level::Notice,
            "There is no emergency client",
            "Add one with `gmlc client add ID --class emergency`.",
        );
    }
    for ali in alis() {
        let silence = ali.silence(now);
        let state = format!(
            "{} {}",
            if ali.last_contact().is_some() { "Last contact" } else { "No contact in" },
            span(silence)
        );
        let state = if ali.last_contact().is_some() { state + " ago" } else { state };
        let action = "An MLP ALI sends a heartbeat every minute. Check the interconnection, and look for refusals with `gmlc audit --client`.";
        checks.add("ALI", &ali.client.id, level(silence >= ALI_SILENCE, Level::Problem), state, action);
    }
    for account in accounts.iter().filter(|account| account.client.live_old_password(now).is_some()) {
        let (id, overlap) = (&account.client.id, now.since(account.client.password.created));
        let (use_of_old, action) = if account.uses_old_password(now) {
            (
                "still in use",
                "Ask the client's owner to change to the new one. `gmlc client list` shows which machine has not."
                    .to_owned(),
            )
        } else {
            ("not in use here", format!("End the overlap with `gmlc client retire {id}`."))
        };
        let level = if overlap >= LONG_OVERLAP { Level::Problem } else { Level::Notice };
        checks.add("Passwords", id, level, format!("Two for {}; the old one is {use_of_old}", span(overlap)), action);
    }
}

fn service(checks: &mut Checks, diagnostics: &Diagnostics, now: Time) {
    let gateway = &diagnostics.services.gateway;
    let depth = gateway.queue_depth();
    let state = format!(
        "{} of {} slots in use; {} emergency and {} commercial waiting",
        depth.in_flight.iter().sum::<usize>(),
        depth.slots,
        depth.waiting[0],
        depth.waiting[1]
    );
    checks.add(
        "Queue",
        "",
        level(depth.waiting[0] > 0, Level::Harm),
        state,
        "Emergencies are waiting. Find the slow backend, or raise queue.slots.",
    );

    let recent = gateway.recorder.recent(now - RECENT);
    let unmeasured = recent.iter().filter(|query| !query.measured).count();
    let poor = !gateway.backends.is_empty() && unmeasured >= 5 && unmeasured * 2 > recent.len();
    let state =
        format!("{} of the last {} emergency queries got a measured fix", recent.len() - unmeasured, recent.len());
    checks.add(
        "Yield",
        "",
        level(poor, Level::Harm),
        if recent.is_empty() { "No emergency query in 15 min".to_owned() } else { state },
        "Most callers are getting only their sector. Open a recent call to see why.",
    );
}
