//! The jobs that each keep a connection to the database.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::replica::Replica;
use crate::audit::{Audit, Spool};
use crate::calls::RowSharing;
use crate::clients::Clients;
use crate::host::{Machine, Witness, clock};
use crate::model::{Name, Time};
use crate::store::{CallRows, Db, Installation, Listed, Result};

#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// The connection is new or the last step failed, so earlier writes may have been lost.
    pub(super) after_gap: bool,
    pub(super) stopping: bool,
}

pub(super) trait Job: Send + 'static {
    const NAME: &'static str;
    /// It has writes to finish when the node stops.
    const FLUSHES: bool;
    /// Its transactions are large and frequent enough to gain from SQLite's cache.
    const NEEDS_CACHE: bool = false;

    /// Does some work, and says how long to rest: no time at all if there is more.
    fn step(&mut self, db: &mut Db, pace: Pace) -> impl Future<Output = Result<Duration>> + Send;

    /// What the last step found wrong with a database that answers.
    fn complaint(&self) -> Option<&'static str> {
        None
    }
}

impl<T: Listed> Job for Replica<T> {
    const NAME: &'static str = T::TABLE;
    const FLUSHES: bool = false;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        let refreshed = self.refresh(db, pace.after_gap).await;
        self.save().await;
        refreshed.map(|()| Duration::from_millis(250))
    }

    fn complaint(&self) -> Option<&'static str> {
        Replica::complaint(self)
    }
}

/// Moves audit records from the spool to the database, and sees that they stay there.
pub(super) struct Shipping {
    pub(super) audit: Arc<Audit>,
    pub(super) spool: Arc<Spool>,
    pub(super) retention: Duration,
    pub(super) checked: Instant,
    pub(super) installation: Arc<Installation>,
}

impl Shipping {
    /// A database loses its commits from the end, so if it has the last row that was shipped it has them all.
    async fn check(&mut self, db: &mut Db) -> Result<()> {
        for witness in self.spool.witnesses() {
            let may_have_expired = witness.key.0 + self.retention / 2 < clock::now();
            if !may_have_expired && !db.has_audit(witness.key).await? {
                self.spool.rewind();
                break;
            }
            self.spool.survived(&witness);
        }
        self.checked = Instant::now();
        Ok(())
    }
}

impl Job for Shipping {
    const NAME: &'static str = "audit";
    const FLUSHES: bool = true;
    const NEEDS_CACHE: bool = true;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        let (audit, spool, began) = (Arc::clone(&self.audit), Arc::clone(&self.spool), Instant::now());
        if pace.after_gap
            || pace.stopping
            || spool.backlog_bytes() > 0
            || self.checked.elapsed() >= Duration::from_secs(1)
        {
            self.check(db).await?;
        }
        let next = tokio::task::spawn_blocking(move || {
            audit.bypass_stalled_disk(&spool);
            spool.next_batch()
        });
        // A read that stalls is the disk's fault, and not the database's.
        let Ok(Ok(Some(batch))) = tokio::time::timeout(Duration::from_secs(30), next).await else {
            return Ok(Duration::from_millis(100));
        };
        // One row that a backup has too would make PostgreSQL refuse the backup's whole trail.
        if self.installation.awaits_dump(db).await? {
            return Ok(Duration::from_secs(1));
        }
        let refused = db.offer_audit(&batch.rows).await?;
        self.spool.confirm(&batch, &refused);
        Ok(if pace.stopping { Duration::ZERO } else { self.spool.rest_after(began.elapsed()) })
    }
}

/// Says that this node is alive, and which passwords it has seen used.
pub(super) struct Reporting {
    pub(super) node: Name,
    pub(super) mate: Option<Name>,
    pub(super) clients: Arc<Clients>,
}

impl Job for Reporting {
    const NAME: &'static str = "node";
    const FLUSHES: bool = true;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        let uses = self.clients.take_uses(&self.node, pace.after_gap);
        db.report_node(&self.node, self.mate.as_deref(), &uses, clock::now(), pace.stopping).await?;
        Ok(Duration::from_millis(500))
    }
}

impl Job for RowSharing {
    const NAME: &'static str = "calls";
    const FLUSHES: bool = true;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        let more = self.exchange(db, pace.after_gap).await?;
        Ok(if more { Duration::ZERO } else { Self::EVERY })
    }
}

/// Keeps the audit trail indexed, and deletes what has been kept for long enough.
pub(super) struct Retention {
    period: Duration,
    machine: Arc<Machine>,
    /// The time of the newest audit record from before this node started, and when that was read.
    newest_record: Option<(Time, Instant)>,
}

impl Retention {
    pub(super) fn new(period: Duration, machine: Arc<Machine>) -> Self {
        Self { period, machine, newest_record: None }
    }

    /// The earliest that any clock says it is, so that nothing is deleted on the word of one.
    async fn now(&mut self, db: &mut Db) -> Result<Time> {
        let clock = &self.machine.clock;
        let own = clock.read(Witness::Mate).into_iter().fold(clock.wall(), Time::min);
        if let Some(server) = db.clock().await? {
            return Ok(own.min(server));
        }
        // An embedded database has no clock, but its trail says when the gateway last ran. Time is let run at
        // double speed from there, so that a node which was stopped for long catches up.
        let (newest, read) = match self.newest_record {
            Some(known) => known,
            None => *self.newest_record.insert((db.newest_audit().await?.unwrap_or(own), Instant::now())),
        };
        Ok(own.min(clock.now()).min(newest + 2 * read.elapsed()))
    }
}

impl Job for Retention {
    const NAME: &'static str = "retention";
    const FLUSHES: bool = false;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        if pace.after_gap {
            db.index_audit(|| tracing::debug!("building an index of the audit trail")).await?;
        }
        let now = self.now(db).await?;
        if db.forget_audit(now - self.period).await? {
            return Ok(Duration::from_millis(100));
        }
        db.forget_histories(now - self.period).await?;
        db.forget_calls(now).await?;
        db.forget_password_uses(now - Duration::from_secs(400 * 86_400)).await?;
        // Often enough to notice soon that its connection has gone, too.
        Ok(self.period.min(Duration::from_secs(5)))
    }
}
