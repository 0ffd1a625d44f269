//! Putting on record when the node, or something that it depends on, is down.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::host::{DependencyKind, clock, files};
use crate::model::{Component, Entry, Name, OutageRecord, Time};
use crate::serve::ops::Diagnostics;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Links take about this long to come up at a start, and a shorter fault costs a caller nothing.
const SHORTEST: Duration = Duration::from_secs(1);
/// The time of this file, in the state folder, is when the node last ran.
const ALIVE: &str = "alive";

pub(super) async fn watch(folder: PathBuf, diagnostics: Arc<Diagnostics>) {
    let record = |outage| diagnostics.services.gateway.recorder.audit(Entry::Outage(outage));
    let (file, name) = (folder.join(ALIVE), diagnostics.name.clone());
    if let Some(since) = last_alive(&file).map(|last| (last + LOOK_EVERY).min(diagnostics.started)) {
        let (until, cause) = (Some(diagnostics.started), "it was not running".to_owned());
        record(OutageRecord { what: Component::Node, name, since, until, cause });
    }
    // With whether each has been recorded.
    let mut open: BTreeMap<(&str, Name), (OutageRecord, bool)> = BTreeMap::new();
    let mut touching = tokio::task::spawn_blocking(|| ());
    loop {
        let (now, faults) = (clock::now(), faults(&diagnostics));
        let is_over = |(outage, _): &mut (OutageRecord, bool)| {
            faults.iter().all(|it| (it.0, &it.1) != (outage.what, &outage.name))
        };
        for (_, (outage, _)) in
            open.extract_if(.., |_, each| is_over(each)).filter(|(_, (_, is_recorded))| *is_recorded)
        {
            record(OutageRecord { until: Some(now), ..outage });
        }
        for (what, name, cause) in faults {
            let new = OutageRecord { what, name: name.clone(), since: now, until: None, cause: cause.clone() };
            let (outage, is_recorded) = open.entry((what.word(), name)).or_insert((new, false));
            if !*is_recorded && now.since(outage.since) >= SHORTEST {
                (outage.cause, *is_recorded) = (cause, true);
                record(outage.clone());
            }
        }
        // A disk that has stalled holds one thread, and no more.
        if touching.is_finished() {
            let file = file.clone();
            touching = tokio::task::spawn_blocking(move || {
                drop(files::append(&file).and_then(|it| it.set_modified(SystemTime::now())))
            });
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

fn last_alive(file: &Path) -> Option<Time> {
    let since_1970 = file.metadata().ok()?.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH).ok()?;
    Some(Time::default() + since_1970)
}

/// What is down now, and why.
fn faults(diagnostics: &Diagnostics) -> Vec<(Component, Name, String)> {
    let (gateway, mut all) =
        (&diagnostics.services.gateway, vec![(Component::Database, "".into(), diagnostics.database.fault())]);
    all.extend(gateway.pair.iter().map(|pair| (Component::MateLink, pair.mate.name.clone(), pair.mate.health.fault())));
    all.extend(
        diagnostics.e2_links.iter().map(|link| (Component::E2Link, link.name.as_str().into(), link.health.fault())),
    );
    let peers = diagnostics.dependencies.iter().filter(|each| each.kind == DependencyKind::DiameterPeer);
    all.extend(peers.map(|peer| (Component::DiameterPeer, peer.name.as_str().into(), peer.health.fault())));
    for backend in &gateway.backends {
        let outage = backend.outage();
        let parts = backend.parts().into_iter().filter(|_| outage.is_none());
        all.extend(
            parts.map(|part| (Component::Backend, format!("{}, {}", backend.name, part.name).into(), part.fault)),
        );
        all.push((Component::Backend, backend.name.as_str().into(), outage));
    }
    all.into_iter().filter_map(|(what, name, fault)| Some((what, name, fault?))).collect()
}
