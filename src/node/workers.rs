//! What goes on beside the request path: keeping memory, the local files and the database in step.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::Config;
use super::jobs::{Job, Pace, Reporting, Retention, Shipping};
use super::replica::{Home, Replica};
use crate::audit::{Audit, Spool, Writing};
use crate::calls::{Calls, Census, Journal, RowSharing};
use crate::host::files::Folder;
use crate::host::tls::Certificates;
use crate::host::{Dependency, DependencyKind};
use crate::host::{Health, TaskGroup, Trouble, Troubles};
use crate::model::{Client, KeyPool, OptOut, Psap, Sector};
use crate::serve::Services;
use crate::store::{Db, Installation, Purpose, Store};

const RETRY_EVERY: Duration = Duration::from_millis(500);
const ADMIT_EVERY: Duration = Duration::from_secs(1);
/// How long a stop waits for the last writes. What is left stays in the spool.
const FLUSH_LIMIT: Duration = Duration::from_secs(4);

pub(super) struct Workers {
    pub(super) group: TaskGroup,
    store: Store,
    pub(super) installation: Arc<Installation>,
    database: Arc<DatabaseHealth>,
    spool: Arc<Spool>,
    files: Vec<(&'static str, Arc<Health>)>,
}

/// The database is up only while every job's connection is.
struct DatabaseHealth {
    health: Arc<Health>,
    failing: Mutex<BTreeMap<&'static str, String>>,
}

impl DatabaseHealth {
    fn report(&self, job: &'static str, fault: Option<String>) {
        let mut failing = self.failing.lock();
        match fault {
            Some(fault) => failing.insert(job, fault),
            None => failing.remove(job),
        };
        failing.values().next().map_or_else(|| self.health.up(), |cause| self.health.down(cause));
    }
}

impl Workers {
    /// Returns once the node's state is loaded: from the database if it answers, and otherwise from the local files.
    pub(super) async fn start(
        config: &Config,
        services: &Services,
        audit: &Arc<Audit>,
        certificates: &Arc<Certificates>,
    ) -> anyhow::Result<(Self, Writing)> {
        let (folder, store) = (config.node.state_dir.clone(), config.store()?);
        let spool_health = Arc::new(Health::new(
            "the audit spool",
            "audit records go to the database from memory, and a crash would lose those that have not",
        ));
        let journal_health = Arc::new(Health::new(
            "the call journal",
            "a restart without the database would forget calls and their keys",
        ));
        let (spool, writing) =
            audit.start(&folder, &config.audit, Arc::clone(&spool_health)).context("cannot start the audit writer")?;

        let (clients, cells, calls) =
            (Arc::clone(&services.clients), Arc::clone(&services.gateway.cells), Arc::clone(&services.gateway.calls));
        // A caller who was given a test key would be answered with its position.
        let test_keys: Vec<_> = config.e2.test_key.iter().map(|test| test.esrk).collect();
        let (installation, troubles) =
            (Arc::<Installation>::default(), Arc::clone(&services.gateway.recorder.troubles));
        let home = Home {
            node: config.node.name.clone(),
            folder,
            installation: Arc::clone(&installation),
            troubles: Arc::clone(&troubles),
        };
        let (psaps, subscribers) = (Arc::clone(&services.gateway.psaps), Arc::clone(&services.clients));
        let restore = tokio::task::spawn_blocking(move || {
            let journal = Journal::open(Arc::new(Folder(home.folder.clone())), Arc::clone(&calls));
            let installation = Arc::clone(&home.installation);
            let clients = Replica::<Client>::restore(&home, move |all| {
                clients.install(all);
                installation.note_clients(all);
            });
            let sectors = Replica::<Sector>::restore(&home, move |all| cells.install(all));
            (
                journal,
                clients,
                sectors,
                Replica::<Psap>::restore(&home, move |all| psaps.install(all)),
                Replica::<OptOut>::restore(&home, move |all| subscribers.opt_outs.install(all)),
                Replica::<KeyPool>::restore(&home, move |all| calls.install_pools(all, &test_keys)),
            )
        });
        let (journal, clients, sectors, psaps, opt_outs, pools) = restore.await?;

        let health = Health::new(
            format!("the database {}", store.label()),
            "this node serves from memory, and spools what it has to write",
        )
        .into();
        let files = vec![
            ("audit spool", spool_health),
            ("call journal", Arc::clone(&journal_health)),
            ("client snapshot", Arc::clone(&clients.snapshot)),
            ("cell snapshot", Arc::clone(&sectors.snapshot)),
            ("PSAP snapshot", Arc::clone(&psaps.snapshot)),
            ("opt-out snapshot", Arc::clone(&opt_outs.snapshot)),
            ("key snapshot", Arc::clone(&pools.snapshot)),
        ];
        let workers = Self {
            group: TaskGroup::default(),
            store,
            installation,
            database: Arc::new(DatabaseHealth { health, failing: Mutex::default() }),
            spool,
            files,
        };
        let (name, calls) = (&config.node.name, &services.gateway.calls);
        let loads = [
            workers.employ(clients),
            workers.employ(sectors),
            workers.employ(pools),
            workers.employ(psaps),
            workers.employ(opt_outs),
            workers.employ(RowSharing::new(Arc::clone(calls))),
            workers.employ(Retention::new(config.audit.retention, Arc::clone(&services.gateway.machine))),
        ];
        let (audit, spool) = (Arc::clone(audit), Arc::clone(&workers.spool));
        let (retention, installation) = (config.audit.retention, Arc::clone(&workers.installation));
        workers.employ(Shipping { audit, spool, retention, checked: Instant::now(), installation });
        let mate = config.pair.as_ref().map(|pair| pair.mate_name.clone());
        workers.employ(Reporting { node: name.clone(), mate, clients: Arc::clone(&services.clients) });

        workers
            .group
            .spawn_vital("the call journal", journal.run(journal_health, workers.group.over.clone().cancelled_owned()));
        workers
            .group
            .keep_running("the sweep of calls", keep_house(Arc::clone(calls), Arc::clone(certificates), troubles));
        // A database that stalls in the middle of a load must not keep a node with a snapshot from starting.
        let _ = timeout(Duration::from_secs(10), futures_util::future::join_all(loads)).await;
        Ok((workers, writing))
    }

    /// Runs a job on a connection of its own, which is made again after any error.
    /// The receiver hears when the first attempt has ended, either way.
    fn employ<J: Job>(&self, mut job: J) -> oneshot::Receiver<()> {
        let (tried, first_attempt) = oneshot::channel::<()>();
        let (store, database, over) = (self.store.clone(), Arc::clone(&self.database), self.group.over.clone());
        let installation = Arc::clone(&self.installation);
        self.group.spawn_vital(J::NAME, async move {
            let (mut tried, mut connection, mut session) = (Some(tried), None::<Db>, None);
            // When the database was last found to be this installation's. `None` after any failure.
            let mut admitted = None::<Instant>;
            loop {
                let pace = Pace { after_gap: admitted.is_none(), stopping: over.is_cancelled() };
                if pace.stopping && !J::FLUSHES {
                    return;
                }
                let step = async {
                    let db = match &mut connection {
                        Some(db) => db,
                        none => {
                            let mut db = store.connect_for(Purpose::Job(session.as_ref())).await?;
                            if !J::NEEDS_CACHE {
                                db.keep_small_cache().await?;
                            }
                            none.insert(db)
                        }
                    };
                    if admitted.is_none_or(|at| at.elapsed() >= ADMIT_EVERY) {
                        installation.admit(db).await?;
                        admitted = Some(Instant::now());
                    }
                    job.step(db, pace).await
                };
                let result = step.await;
                if let Err(error) = &result {
                    admitted = None;
                    session =
                        connection.take_if(|db| !db.survives(error)).and_then(|db| db.session().cloned()).or(session);
                }
                database.report(
                    J::NAME,
                    result.as_ref().err().map(ToString::to_string).or(job.complaint().map(str::to_owned)),
                );
                drop(tried.take());
                let rest = result.unwrap_or(RETRY_EVERY);
                if pace.stopping && !rest.is_zero() {
                    return;
                }
                over.run_until_cancelled(sleep(rest)).await;
            }
        });
        first_attempt
    }

    pub(super) fn database(&self) -> Arc<Health> {
        Arc::clone(&self.database.health)
    }

    pub(super) fn spool(&self) -> Arc<Spool> {
        Arc::clone(&self.spool)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = Dependency> {
        self.files.iter().map(|(name, health)| Dependency {
            kind: DependencyKind::LocalFile,
            name: (*name).to_owned(),
            health: Arc::clone(health),
        })
    }

    pub(super) async fn stop(self) {
        self.group.end(FLUSH_LIMIT).await;
        if let records @ 1.. = self.spool.unsaved() {
            tracing::error!(records, "audit records are lost, as neither the disk nor the database took them");
        }
    }
}

/// Forgets the calls that are over, takes up new certificates, and reports what the calls have had to let go.
async fn keep_house(calls: Arc<Calls>, certificates: Arc<Certificates>, troubles: Arc<Troubles>) {
    let mut before = Census::default();
    loop {
        sleep(Duration::from_secs(1)).await;
        let census = calls.census();
        if let count @ 1.. = census.dropped - before.dropped {
            troubles.note(Trouble::CallEvicted, format!("{count} calls that may still be up were dropped, to keep within calls.max or the limit for one handset"));
        }
        if let count @ 1.. = census.unknown - before.unknown {
            let cause =
                format!("{count} facts about calls are of a kind that this release does not know, and are left out");
            troubles.note(Trouble::RowUnreadable, cause);
        }
        before = census;
        let (calls, certificates) = (Arc::clone(&calls), Arc::clone(&certificates));
        if tokio::task::spawn_blocking(move || (calls.sweep(), certificates.reload())).await.is_err() {
            return;
        }
    }
}
