//! What goes wrong with the nodes, their links, the database, the backends and the clocks.

use std::sync::Arc;

use futures_util::future::join_all;

use super::fault::{Condition, Fault};
use super::site::{Site, Sites};
use super::stage::Stage;
use super::world::Weather;

/// In a storm three faults can be up at once, but no two of one kind at one site.
pub(super) async fn befall(stage: Arc<Stage>, sites: Sites) {
    let strands = match stage.world.carrier.weather {
        Weather::Calm | Weather::OneMishap => 0,
        Weather::OneFault => 1,
        Weather::Storm => 3,
    };
    let strand = async |_| {
        loop {
            stage.pause(if strands == 1 { 40_000..90_000 } else { 1000..90_000 }).await;
            let (site, fault) = (stage.pick(0..2), pick(&stage));
            let Some(entry) = stage.history.lock().begin_fault(fault, site, stage.now()) else { continue };
            stage.tell(|| format!("FAULT at {}: {fault:?}", sites[site].name()));
            obstruct(&stage, &sites);
            set(&stage, &sites[site], fault, true).await;
            stage.pause(if stage.chance(0.3) { 500..5000 } else { 5000..200_000 }).await;
            set(&stage, &sites[site], fault, false).await;
            stage.tell(|| format!("MENDED at {}: {fault:?}", sites[site].name()));
            stage.history.lock().end_fault(entry, stage.now());
            obstruct(&stage, &sites);
        }
    };
    join_all((0..strands).map(strand)).await;
}

fn pick(stage: &Stage) -> Fault {
    let how = [Condition::Slow, Condition::Hung, Condition::Down][stage.pick(0..3)];
    let all = [
        Fault::Crash,
        Fault::CrashLosingJournal,
        Fault::CrashDamagingJournal,
        Fault::LinkFrom(how),
        Fault::Link(how),
        Fault::DatabaseAt(how),
        Fault::Database(how),
        if stage.chance(0.5) { Fault::DatabaseGoesBack(stage.pick(1000..120_000)) } else { Fault::DatabaseEmptied },
        Fault::SiteCutOff,
        Fault::Backend(how),
        Fault::Disk(how),
        Fault::ClockStep([-86_400_000, -90_000, -5000, 5000, 90_000, 63_000_000_000][stage.pick(0..6)]),
        Fault::ClockDrift,
    ];
    all[stage.pick(0..all.len())]
}

/// Each site's ways to its mate and to the database are as bad as the worst fault that is up makes them.
fn obstruct(stage: &Stage, sites: &Sites) {
    for site in sites {
        let (mut link, mut database) = (Condition::Well, Condition::Well);
        for (fault, at) in stage.history.lock().faults_up() {
            let here = |how| if at == site.place { how } else { Condition::Well };
            let (of_link, of_database) = match fault {
                Fault::LinkFrom(how) => (here(how), Condition::Well),
                Fault::Link(how) => (how, Condition::Well),
                Fault::DatabaseAt(how) => (Condition::Well, here(how)),
                Fault::Database(how) => (Condition::Well, how),
                Fault::DatabaseGoesBack(_) | Fault::DatabaseEmptied => (Condition::Well, Condition::Down),
                Fault::SiteCutOff => (Condition::Hung, here(Condition::Hung)),
                _ => continue,
            };
            (link, database) = (link.max(of_link), database.max(of_database));
        }
        let state = &mut *site.state.lock();
        (state.link, state.database) = (link, database);
    }
}

async fn set(stage: &Stage, site: &Arc<Site>, fault: Fault, up: bool) {
    let now = |how| if up { how } else { Condition::Well };
    match fault {
        Fault::Crash | Fault::CrashLosingJournal | Fault::CrashDamagingJournal if !up => site.start().await,
        Fault::Crash => site.crash(),
        Fault::CrashLosingJournal => {
            site.crash();
            site.files.lock().clear();
        }
        Fault::CrashDamagingJournal => {
            site.crash();
            for file in site.files.lock().values_mut() {
                let (from, to) = (file.len() / 3, file.len() * 2 / 3);
                file[from..to].fill(0);
            }
        }
        Fault::DatabaseGoesBack(by) if up => site.take_database_back_to(stage.now().saturating_sub(by)),
        Fault::DatabaseEmptied if up => site.take_database_back_to(0),
        Fault::Backend(how) => *site.backend.lock() = now(how),
        Fault::Disk(how) => site.state.lock().disk = now(how),
        Fault::ClockStep(by) => site.state.lock().clock_ms = if up { by } else { 0 },
        Fault::ClockDrift => site.state.lock().drifting_since = up.then(|| stage.now()),
        // The rest only obstruct.
        _ => {}
    }
}
