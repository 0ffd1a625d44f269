//! `gmlc serve`: the process around a node.

use std::io::IsTerminal;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{Level, info, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::node::config::{Log, LogFormat, LogLevel};
use crate::node::{self, Config, Node};

pub(super) async fn run(config: &Config) -> Result<()> {
    let _flush_on_exit = start_logging(&config.log);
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
    let node = Node::start(config).await?;
    for (setting, address) in &node.addresses {
        info!(%address, "listen.{setting} is open");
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
    stop.wait().await;
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    tokio::select! {
        () = node.stop() => {}
        () = stop.wait() => warn!("told again to stop, so the queries in hand are abandoned"),
    }
    Ok(())
}

/// SIGTERM and SIGINT. SIGHUP is ignored, as a node takes up changes by itself.
pub(super) struct Stop([Signal; 3]);

impl Stop {
    pub(super) fn listen() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?]))
    }

    pub(super) async fn wait(&mut self) {
        let [terminate, interrupt, _] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

fn raise_descriptor_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Lines go through a queue, and are dropped if it fills: a stalled journal must not stall an answer.
fn start_logging(log: &Log) -> tracing_appender::non_blocking::WorkerGuard {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let (writer, guard) = tracing_appender::non_blocking::NonBlockingBuilder::default()
        .buffered_lines_limit(4096)
        .finish(std::io::stderr());
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let layer = match log.format {
        LogFormat::Text => layer.with_ansi(std::io::stderr().is_terminal()).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    // Only our own lines: libraries log what passes through them, which is numbers and positions.
    tracing_subscriber::registry().with(layer.with_filter(Targets::new().with_target("gmlc", level))).init();
    guard
}
