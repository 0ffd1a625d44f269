//! `gmlc serve`: the process around a node.

use anyhow::{Context, Result, anyhow};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info, warn};

use super::logging;
use crate::node::{self, Config, Node};

pub(super) async fn run(config: &Config) -> Result<()> {
    let _flush_on_exit = logging::start(&config.log).context("cannot start the log")?;
    node::warnings(config).iter().for_each(|warning| warn!("{warning}"));
    // A waiting connection touches little of its buffers, and huge pages would make all of them resident.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    let descriptors = raise_descriptor_limit();
    if descriptors < 2 * config.queue.slots as u64 {
        warn!(
            descriptors,
            slots = config.queue.slots,
            "each positioning can take two descriptors: raise LimitNOFILE, or lower queue.slots"
        );
    }
    let mut stop = Stop::listen()?;
    // A limit on the size of files is a full disk like any other, and must not end the process.
    let _outgrown = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let node = Node::start(config).await?;
    for (setting, address) in &node.addresses {
        let key = if *setting == "sip" { "sip.listen".to_owned() } else { format!("listen.{setting}") };
        info!(%address, "{key} is open");
    }
    info!(node = %config.node.name, version = env!("CARGO_PKG_VERSION"), "ready");
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    // It is fed from the threads that answer callers, so systemd notices if those hang.
    if let Some(limit) = sd_notify::watchdog_enabled() {
        tokio::spawn(async move {
            loop {
                let _ = sd_notify::notify(&[NotifyState::Watchdog]);
                tokio::time::sleep(limit / 3).await;
            }
        });
    }
    let ending = tokio::select! {
        () = stop.wait() => Ok(()),
        task = node.death() => {
            error!(task, "a task that the node cannot do without has died, so the node stops");
            Err(anyhow!("the task for {task} died. This is a fault in gmlc: start the node again, and report it with the log"))
        }
    };
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    tokio::select! {
        () = node.stop() => {}
        () = stop.wait() => warn!("told again to stop, so the queries in hand are abandoned"),
    }
    ending
}

/// SIGTERM and SIGINT. SIGHUP changes nothing, as a node takes up changes by itself.
pub(super) struct Stop([Signal; 3]);

impl Stop {
    pub(super) fn listen() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?]))
    }

    pub(super) async fn wait(&mut self) {
        let [terminate, interrupt, hangup] = &mut self.0;
        loop {
            tokio::select! {
                _ = terminate.recv() => return,
                _ = interrupt.recv() => return,
                _ = hangup.recv() => warn!(
                    "SIGHUP changes nothing: clients, cells, pools and certificates are taken up by themselves, \
                     and the configuration file needs a restart"
                ),
            }
        }
    }
}

fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
