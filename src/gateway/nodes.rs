//! The health of a backend's nodes. The console, `doctor`, the metrics and the order of asking all read it here.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::backend::{Backend, BackendNode, Outage, Part, PartKind};
use super::conduct::Conduct;
use crate::host::{Health, Signal};
use crate::model::Name;

/// Bounds memory. Further nodes are still asked, but their health is not tracked.
const MAX_NODES: usize = 1024;
/// A node that the backend does not list is forgotten after this long unused, as it may be out of service.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
const PROBE_WHEN_DOWN: Duration = Duration::from_millis(500);
const PROBE_WHEN_UP: Duration = Duration::from_secs(15);
const PROBE_LIMIT: Duration = Duration::from_secs(10);
/// The least time between two probes of one node, as each query to a node that is down asks for a probe.
const PROBE_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Nodes {
    backend_name: Name,
    /// By name, in lower case.
    all: Mutex<BTreeMap<Name, Entry>>,
    /// Touched when an outage begins or ends.
    changed: Signal<()>,
    probe_now: Notify,
}

struct Entry {
    node: BackendNode,
    conduct: Conduct,
    log: Health,
    used: Instant,
    was_listed: bool,
    is_probed: bool,
}

impl Nodes {
    pub(super) fn new(backend_name: Name) -> Self {
        Self { backend_name, all: Mutex::default(), changed: Signal::default(), probe_now: Notify::new() }
    }

    pub(super) fn read<T>(&self, node: &BackendNode, read: impl FnOnce(&Conduct) -> T) -> T {
        match self.all.lock().get(&node.name.to_ascii_lowercase()) {
            Some(entry) => read(&entry.conduct),
            None => read(&Conduct::default()),
        }
    }

    pub(super) fn update(&self, node: &BackendNode, learn: impl FnOnce(&mut Conduct)) {
        self.edit(node, |entry| {
            entry.used = Instant::now();
            learn(&mut entry.conduct);
        });
    }

    fn edit(&self, node: &BackendNode, edit: impl FnOnce(&mut Entry)) {
        let (mut all, key) = (self.all.lock(), node.name.to_ascii_lowercase());
        if all.len() >= MAX_NODES && !all.contains_key(&key) {
            return;
        }
        let entry = all.entry(key).or_insert_with(|| Entry {
            node: node.clone(),
            conduct: Conduct::default(),
            log: Health::new(
                format!("node {} of backend {}", node.name, self.backend_name),
                "its callers get another source's fix, the mate's, or the sector",
            ),
            used: Instant::now(),
            was_listed: false,
            is_probed: false,
        });
        let before = entry.conduct.outage();
        edit(entry);
        entry.conduct.fault().map_or_else(|| entry.log.up(), |fault| entry.log.down(fault));
        if entry.conduct.outage() != before {
            drop(all);
            self.changed.set(());
        }
    }

    /// Waits until `holds`, which is tried again whenever an outage begins or ends.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        self.changed.until(|()| holds()).await;
    }

    pub(super) fn hurry_probes(&self) {
        self.probe_now.notify_one();
    }

    /// Those that the backend lists, and any other that has been asked.
    pub(super) fn parts(&self, listed: &[BackendNode]) -> Vec<Part> {
        let part = |node: &BackendNode, fault| Part { kind: PartKind::Node, name: node.name.clone(), fault };
        let all = self.all.lock();
        let unasked = listed.iter().filter(|node| !all.contains_key(&node.name.to_ascii_lowercase()));
        let asked = all.values().map(|entry| part(&entry.node, entry.conduct.fault()));
        asked.chain(unasked.map(|node| part(node, None))).collect()
    }

    /// Why the backend is down, if each of its nodes is.
    pub(super) fn common_outage(&self, listed: &[BackendNode]) -> Option<String> {
        let all = self.all.lock();
        let are_all_known = listed.iter().all(|node| all.contains_key(&node.name.to_ascii_lowercase()));
        let are_all_down = are_all_known && all.values().all(|entry| entry.conduct.outage().is_some());
        all.values().next().filter(|_| are_all_down)?.conduct.fault()
    }

    /// Probes a node that is down until it returns, and the others now and then, so that an operator learns of a
    /// failure before a caller does.
    pub(super) async fn keep_probing(&self, backend: &dyn Backend) {
        let mut probes = FuturesUnordered::new();
        // A backend that dials out needs a moment before its first probe.
        let (mut round, mut full_round) = (Instant::now(), Instant::now() + Duration::from_secs(2));
        loop {
            tokio::select! {
                biased;
                Some(()) = probes.next() => continue,
                () = sleep_until(round) => round = Instant::now() + PROBE_WHEN_DOWN,
                () = self.probe_now.notified() => {}
            }
            let is_full = Instant::now() >= full_round;
            if is_full {
                full_round = Instant::now() + PROBE_WHEN_UP;
                self.take_stock(&backend.nodes());
            }
            for entry in self.all.lock().values_mut() {
                if !entry.is_probed && (is_full || entry.conduct.outage().is_some()) {
                    entry.is_probed = true;
                    probes.push(self.probe(backend, entry.node.clone(), entry.conduct.outage()));
                }
            }
        }
    }

    /// Adds the listed nodes. Forgets those that have left the list, and unlisted ones unused for `FORGET_AFTER`.
    fn take_stock(&self, listed: &[BackendNode]) {
        listed.iter().for_each(|node| self.edit(node, |entry| entry.was_listed = true));
        self.all.lock().retain(|_, entry| match entry.was_listed {
            _ if entry.is_probed => true,
            true => listed.contains(&entry.node),
            false => entry.used.elapsed() < FORGET_AFTER,
        });
    }

    async fn probe(&self, backend: &dyn Backend, node: BackendNode, during: Option<Outage>) {
        let is_alive = timeout(PROBE_LIMIT, backend.probe(&node, during.unwrap_or(Outage::Unreachable))).await;
        self.edit(&node, |entry| entry.conduct.probed(during, is_alive == Ok(true)));
        sleep(PROBE_PAUSE).await;
        self.edit(&node, |entry| entry.is_probed = false);
    }
}
