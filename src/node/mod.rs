//! One running gateway: everything below, put together from a configuration.

mod backends;
mod check;
pub mod config;
pub mod doctor;
mod jobs;
mod listeners;
mod load;
mod outages;
mod replica;
pub mod status;
mod terms;
mod workers;

use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

pub use check::warnings;
pub use config::Config;

use self::backends::Backends;
use self::listeners::Sockets;
use self::workers::Workers;
use crate::audit::{Audit, Writing};
use crate::calls::{Calls, Half};
use crate::cells::Cells;
use crate::clients::Clients;
use crate::gateway::mate::{Mate, Standby, half};
use crate::gateway::pair::Pair;
use crate::gateway::{Gateway, Parts, Recorder};
use crate::host::tls::Certificates;
use crate::host::{Machine, Metrics, TaskGroup, clock, files};
use crate::model::Query;
use crate::network::mate::MateLink;
use crate::network::sip;
use crate::serve::ops::Diagnostics;
use crate::serve::{Services, e2};

pub struct Node {
    /// What it listens on, by the name of the setting.
    pub addresses: Vec<(&'static str, SocketAddr)>,
    diagnostics: Arc<Diagnostics>,
    /// What takes queries.
    front: TaskGroup,
    /// What the queries in hand still need: the mate's questions, call events and the core's links.
    back: TaskGroup,
    workers: Workers,
    audit_writing: Writing,
    _lock: Option<File>,
}

impl Node {
    pub async fn start(config: &Config) -> Result<Self> {
        let lock = claim_state_dir(config)?;
        let (metrics, certificates) = (Metrics::default(), Arc::new(Certificates::default()));
        let name = &config.node.name;
        let audit = Arc::new(Audit::new(name.clone(), &metrics));
        let share = config.pair.as_ref().map_or(Half::Both, |pair| half(name, &pair.mate_name));
        let backends = Backends::build(config, &certificates, &metrics)?;
        let machine = Arc::new(Machine::real().on_this_boot());
        let calls =
            Calls::new(name.clone(), share, config.call_settings(), config.numbering.clone(), Arc::clone(&machine));
        let calls = Arc::new(calls);
        let parts = Parts {
            settings: config.locate.clone(),
            rules: config.choice.clone(),
            queue: config.queue.clone(),
            numbering: config.numbering.clone(),
            routing: config.sip.routing(),
            cells: Arc::new(Cells::new(config.choice.least_beamwidth)),
            recorder: Recorder::new(Arc::clone(&audit), &metrics),
            backends: backends.watched.clone(),
            mate: mate(config, &certificates, &calls, &machine, &metrics)?,
            calls,
            machine,
        };
        let services = Services { gateway: Gateway::new(parts, &metrics), clients: Arc::new(Clients::default()) };

        let news = backends.subscribe(&services.gateway);
        let (workers, audit_writing) = Workers::start(config, &services, &audit, &certificates).await?;
        // Only now, as a connection that is refused costs an ALI less than one that is left waiting.
        let (sockets, sip_sockets) = (Sockets::bind(config, &certificates)?, sip::transport::bind(&config.sip)?);
        let (front, back) = (TaskGroup::default(), TaskGroup::default());
        let mut dependencies = backends.start(&services.gateway, news, &back)?;
        dependencies.extend(workers.files());
        let diagnostics = Arc::new(Diagnostics {
            name: name.clone(),
            started: clock::now(),
            ready: true.into(),
            routing: config.routing(),
            e2_links: e2::start(&config.e2, &services.gateway, &metrics, &front)?,
            services,
            metrics,
            store: config.store()?,
            installation: Arc::clone(&workers.installation),
            database: workers.database(),
            audit,
            spool: workers.spool(),
            dependencies,
            certificates,
        });
        let mut addresses = sockets.serve(config, &diagnostics, &front, &back);
        if config.sip.is_on() {
            let server = sip::Server::new(
                config.sip.clone(),
                &diagnostics.services.gateway,
                config.held_url(),
                &diagnostics.metrics,
            );
            let mut listeners = Vec::new();
            for sockets in sip_sockets {
                addresses.push(("sip", sockets.address));
                listeners.push(sockets.serve(&server, &back)?);
            }
            back.keep_running("the following of SIP calls", server.take_up_calls(listeners));
        }
        back.spawn_until_over(status::serve(
            config.node.state_dir.clone(),
            config.file.clone(),
            Arc::clone(&diagnostics),
        ));
        back.keep_running(
            "the watch on outages",
            outages::watch(config.node.state_dir.clone(), Arc::clone(&diagnostics)),
        );
        if config.pair.is_some() {
            let gateway = Arc::clone(&diagnostics.services.gateway);
            back.keep_running("the mate link", async move {
                OptionFuture::from(gateway.pair.as_ref().map(Pair::run)).await;
            });
        }
        Ok(Self { addresses, diagnostics, front, back, workers, audit_writing, _lock: lock })
    }

    /// Waits until a task that the node cannot do without has died, and gives its name.
    pub async fn death(&self) -> &'static str {
        let audit_writer = async {
            while !self.audit_writing.has_died() {
                sleep(Duration::from_secs(1)).await;
            }
        };
        tokio::select! {
            name = self.front.death() => name,
            name = self.back.death() => name,
            name = self.workers.group.death() => name,
            () = audit_writer => "the audit writer",
        }
    }

    /// Finishes the emergency queries in hand, and leaves nothing unwritten.
    pub async fn stop(self) {
        info!("stopping: finishing the emergency queries in hand");
        self.diagnostics.ready.store(false, Ordering::Relaxed);
        let gateway = &self.diagnostics.services.gateway;
        gateway.leave();
        // A second with no emergency in hand lets those on their way arrive, and the last answers be written.
        let quiet = async {
            let mut quiet_since = Instant::now();
            while quiet_since.elapsed() < Duration::from_secs(1) {
                sleep(Duration::from_millis(10)).await;
                if gateway.emergencies_in_hand() > 0 {
                    quiet_since = Instant::now();
                }
            }
        };
        tokio::select! {
            _ = self.front.end(Query::MAX_TIMER) => {}
            () = quiet => {}
        }
        let _ = tokio::join!(
            self.back.end(Duration::from_secs(3)),
            timeout(Duration::from_secs(3), gateway.finish_recording())
        );
        let writing = self.audit_writing;
        // A disk that has stalled must not hold the stop up.
        let _ = timeout(Duration::from_secs(3), tokio::task::spawn_blocking(|| drop(writing))).await;
        self.workers.stop().await;
        info!("stopped");
    }
}

/// Reads every certificate and token as a start would, without starting anything.
pub fn rehearse(config: &Config) -> Result<()> {
    let certificates = Certificates::default();
    Backends::build(config, &certificates, &Metrics::default())?;
    if let Some(settings) = &config.pair {
        MateLink::new(settings, config.network.token.as_ref(), &certificates)?;
    }
    listeners::plan(config, &certificates).map(drop)
}

fn mate(
    config: &Config,
    certificates: &Certificates,
    calls: &Arc<Calls>,
    machine: &Arc<Machine>,
    metrics: &Metrics,
) -> Result<Option<(Mate, Standby)>> {
    let Some(settings) = &config.pair else { return Ok(None) };
    let link = MateLink::new(settings, config.network.token.as_ref(), certificates)?;
    let names = [config.node.name.clone(), settings.mate_name.clone()];
    let mate = Mate::new(names, config.terms(), Box::new(link), Arc::clone(calls), Arc::clone(machine), metrics);
    Ok(Some((mate, settings.standby)))
}

/// Two nodes in one folder would ship and delete each other's spool.
fn claim_state_dir(config: &Config) -> Result<Option<File>> {
    use std::io::ErrorKind::{ReadOnlyFilesystem, StorageFull};
    let folder = &config.node.state_dir;
    // A command that asks whether a node is running holds the lock for an instant.
    let is_held = |file: &File| {
        (0..5).all(|tries| {
            std::thread::sleep(Duration::from_millis(10) * tries);
            matches!(file.try_lock(), Err(TryLockError::WouldBlock))
        })
    };
    match files::create_dir(folder).and_then(|()| files::append(&folder.join("lock"))) {
        Ok(file) if is_held(&file) => {
            bail!("another node is running in {}: give each its own node.state_dir", folder.display())
        }
        Ok(file) => Ok(Some(file)),
        // A failed disk is no reason to leave callers unanswered.
        Err(error) if matches!(error.kind(), StorageFull | ReadOnlyFilesystem) => {
            warn!(%error, "cannot write to {}", folder.display());
            Ok(None)
        }
        Err(error) => Err(error).with_context(|| format!("cannot use {} as node.state_dir", folder.display())),
    }
}
