//! Trying everything that a node depends on, from outside the node. It changes nothing, and locates nobody.

mod data;
mod peers;

use std::io::Write;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

use super::listeners::{self, Sockets};
use super::status::{self, Status};
use super::{Config, warnings};
use crate::host::clock;
use crate::host::tls::Certificates;
use crate::serve::ops::checks::{Check, Checks, Level, level};

const RELEASE: &str = env!("CARGO_PKG_VERSION");
/// Less free space than this is a problem, and less than `audit.spool_mb` is worth a notice.
const LEAST_FREE_MB: u64 = 100;

/// The findings, the worst first.
pub async fn examine(config: &Config) -> Vec<Check> {
    let (mut checks, certificates, folder) = (Checks::default(), Certificates::default(), &config.node.state_dir);
    let running = status::is_running(folder);
    for warning in warnings(config) {
        checks.add("Configuration", "", Level::Notice, warning, "Change it, unless that is meant.");
    }
    let (data, (peers, mate_answers), status) = tokio::join!(
        data::examine(config),
        peers::examine(config, &certificates, running == Some(true)),
        status::ask(folder)
    );
    checks.0.extend(data.0.into_iter().chain(peers.0));
    let listening = match running {
        Some(true) => listeners::plan(config, &certificates).map(drop),
        _ => Sockets::bind(config, &certificates)
            .and_then(|_| crate::network::sip::transport::bind(&config.sip))
            .map(drop),
    };
    if let Err(error) = listening {
        checks.add("Listeners", "", Level::Harm, format!("{error:#}"), "The node cannot start until this is mended.");
    }
    checks.certificates(&certificates, clock::now());
    disk(&mut checks, config);
    descriptors(&mut checks, config, status.as_ref().ok());
    node(&mut checks, config, (running, mate_answers), status);
    checks.0.sort_by_key(|check| std::cmp::Reverse(check.level));
    checks.0
}

fn node(
    checks: &mut Checks,
    config: &Config,
    (running, mate_answers): (Option<bool>, bool),
    status: std::io::Result<Status>,
) {
    let (name, alone) = (&config.node.name, if mate_answers { Level::Problem } else { Level::Harm });
    let status = match (status, running) {
        (Ok(status), _) => status,
        (Err(error), Some(true)) if error.kind() == std::io::ErrorKind::TimedOut => {
            return checks.add(
                "This node",
                name,
                alone,
                "It is running, and does not answer",
                "Restart it, and read its log.",
            );
        }
        (Err(_), Some(true)) => {
            let action =
                "If it is of an earlier release, restart it to finish the upgrade. Until then, read its console.";
            return checks.add(
                "This node",
                name,
                Level::Notice,
                "It is running, and cannot be asked how it is",
                action,
            );
        }
        (Err(_), Some(false)) => {
            return checks.add("This node", name, alone, "It is not running", "Start it. Its log says why it stopped.");
        }
        (Err(_), None) => {
            return checks.add(
                "This node",
                name,
                Level::Notice,
                "It has never been started",
                "Start it once the rest is well.",
            );
        }
    };
    let state = format!("Running, release {}", status.release);
    checks.add(
        "This node",
        name,
        level(status.release != RELEASE, Level::Notice),
        state,
        format!("This program is {RELEASE}: restart the node to use it."),
    );
    // What was just tried afresh needs no second line, unless the node has more to say of it.
    let is_told = |check: &Check, told: &[Check]| {
        told.iter().any(|each| (&each.topic, &each.name) == (&check.topic, &check.name) && each.level >= check.level)
    };
    for check in status.checks {
        if !is_told(&check, &checks.0) {
            checks.0.push(Check { state: format!("The node says: {}", check.state), ..check });
        }
    }
}

fn disk(checks: &mut Checks, config: &Config) {
    let folder = &config.node.state_dir;
    let existing = folder.ancestors().find(|each| each.exists()).unwrap_or(Path::new("."));
    let free_mb = || -> std::io::Result<u64> {
        tempfile::tempfile_in(existing)?.write_all(&[0; 4096])?;
        let space = rustix::fs::statvfs(existing)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize) >> 20)
    };
    let spool_mb = config.audit.spool_mb;
    let make_room =
        format!("Free space. While the database is away the audit spool can grow to {spool_mb} MB (`audit.spool_mb`).");
    let (level, state, action) = match free_mb() {
        Ok(free) if free < LEAST_FREE_MB => (Level::Problem, format!("{free} MB free"), make_room.as_str()),
        Ok(free) => (level(free < spool_mb.into(), Level::Notice), format!("{free} MB free"), make_room.as_str()),
        Err(error) => {
            (Level::Problem, format!("It cannot be written: {error}"), "Run this as the node's user, or free space.")
        }
    };
    checks.add("Disk", &folder.display().to_string(), level, state, action);
}

/// Without a node to ask, it is this shell's limit, which a service need not share.
fn descriptors(checks: &mut Checks, config: &Config, status: Option<&Status>) {
    let limit =
        status.map_or_else(|| getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX), |status| status.descriptors);
    let (needed, whose) =
        (2 * config.queue.slots as u64, if status.is_some() { "The node" } else { "A node started from this shell" });
    let state = format!("{whose} may have {limit}, and a full queue takes {needed}");
    checks.add(
        "Descriptors",
        "",
        level(limit < needed, Level::Problem),
        state,
        "A surge would lose fixes. Raise LimitNOFILE, or lower `queue.slots`.",
    );
}
