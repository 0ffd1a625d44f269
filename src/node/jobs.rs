//! The jobs that each keep a connection to the database.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::replica::Replica;
use crate::audit::Spool;
use crate::calls::Calls;
use crate::clients::Clients;
use crate::host::clock;
use crate::model::Name;
use crate::store::{Db, Listed, Result};

#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// The connection is new, so the last step's writes may have been lost.
    pub(super) after_gap: bool,
    pub(super) stopping: bool,
}

pub(super) trait Job: Send + 'static {
    const NAME: &'static str;
    /// It has writes to finish when the node stops.
    const FLUSHES: bool;

    /// Does some work, and says how long to rest: no time at all if there is more.
    fn step(&mut self, db: &mut Db, pace: Pace) -> impl Future<Output = Result<Duration>> + Send;
}

impl<T: Listed> Job for Replica<T> {
    const NAME: &'static str = T::TABLE;
    const FLUSHES: bool = false;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        self.refresh(db, pace.after_gap).await?;
        Ok(Duration::from_millis(250))
    }
}

/// Moves audit records from the spool to the database.
pub(super) struct Shipping(pub(super) Arc<Spool>);

impl Job for Shipping {
    const NAME: &'static str = "audit";
    const FLUSHES: bool = true;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        let (spool, began) = (Arc::clone(&self.0), tokio::time::Instant::now());
        let Some(batch) = tokio::task::spawn_blocking(move || spool.next_batch()).await.map_err(io::Error::other)??
        else {
            return Ok(Duration::from_millis(100));
        };
        db.add_audit(&batch.rows).await?;
        self.0.confirm(&batch);
        Ok(if pace.stopping { Duration::ZERO } else { self.0.rest_after(began.elapsed()) })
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

/// Writes this node's calls, and reads the mate's.
pub(super) struct CallSharing {
    node: Name,
    calls: Arc<Calls>,
    written: i64,
    read: i64,
}

impl CallSharing {
    pub(super) fn new(node: Name, calls: Arc<Calls>) -> Self {
        Self { node, calls, written: 0, read: 0 }
    }
}

impl Job for CallSharing {
    const NAME: &'static str = "calls";
    const FLUSHES: bool = true;

    async fn step(&mut self, db: &mut Db, pace: Pace) -> Result<Duration> {
        const BATCH: usize = 256;
        let mut events = Vec::new();
        if pace.after_gap {
            // Its own rows too, in case this node has lost its disk.
            let mut highest = 0;
            events = db.shared_calls(&self.node, false, &mut highest).await?;
            (self.written, self.read) = (self.written.max(highest).max(clock::now().millis() * 1000), 0);
        }
        events.extend(db.shared_calls(&self.node, true, &mut self.read).await?);
        for event in events {
            self.calls.merge(event, clock::now());
            tokio::task::coop::consume_budget().await;
        }
        if pace.after_gap {
            self.calls.share_all_again();
        }
        db.share_calls(&self.node, &self.calls.take_unshared(BATCH), &mut self.written).await?;
        Ok(if self.calls.has_unshared(if pace.stopping { 1 } else { BATCH }) {
            Duration::ZERO
        } else {
            Duration::from_millis(100)
        })
    }
}

/// Deletes what has been kept for long enough.
pub(super) struct Retention(pub(super) Duration);

impl Job for Retention {
    const NAME: &'static str = "retention";
    const FLUSHES: bool = false;

    async fn step(&mut self, db: &mut Db, _: Pace) -> Result<Duration> {
        let now = clock::now();
        if db.forget_audit(now - self.0).await? {
            return Ok(Duration::from_millis(100));
        }
        db.forget_calls(now).await?;
        db.forget_password_uses(now - Duration::from_secs(400 * 86_400)).await?;
        // Often enough to notice soon that its connection has gone, too.
        Ok(self.0.min(Duration::from_secs(5)))
    }
}
