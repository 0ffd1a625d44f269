//! A table of the database, held whole in memory and in a local snapshot. The node gives up no row because the
//! database lacks it or has an older version. It writes such rows back.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::info;

use crate::audit::change_record;
use crate::host::{Health, Trouble, Troubles};
use crate::model::Name;
use crate::store::{Db, Digest, Installation, Listed, Result, Snapshot, Table};

/// A restore changes rows without raising the table's revision, so the two copies are compared at least this often.
const COMPARE_EVERY: Duration = Duration::from_secs(1);
const BLANK: &str =
    "it is empty, so this node serves from its own copy. Restore a backup, or run `gmlc database refill` on this host";

type Install<T> = Arc<dyn Fn(&[Arc<T>]) + Send + Sync>;

/// What all of a node's replicas share.
#[derive(Clone)]
pub(super) struct Home {
    pub(super) node: Name,
    pub(super) folder: PathBuf,
    pub(super) installation: Arc<Installation>,
    pub(super) troubles: Arc<Troubles>,
}

pub(super) struct Replica<T> {
    home: Home,
    table: Arc<Table<T>>,
    install: Install<T>,
    /// `None` while the table cannot be vouched for.
    digest: Option<Digest>,
    /// The database's when it was last read whole. It differs from ours if it has rows that we cannot read.
    read_whole: Option<Digest>,
    next_comparison: Instant,
    /// The database has none of our rows. They are not written back, as they would be in the way of a restore.
    blank: bool,
    damaged: bool,
    /// The installation that the snapshot names, unless the snapshot is behind.
    saved: Option<Option<i64>>,
    pub(super) snapshot: Arc<Health>,
}

impl<T: Listed> Replica<T> {
    /// Starts from the snapshot. It reads the disk, which for the cell table takes a while.
    pub(super) fn restore(home: &Home, install: impl Fn(&[Arc<T>]) + Send + Sync + 'static) -> Self {
        let Snapshot { installation, table, damage } = Snapshot::<T>::read(&home.folder);
        install(&table.items());
        home.installation.recall(installation);
        let what = format!("the snapshot {}", Snapshot::<T>::path(&home.folder).display());
        let snapshot =
            Arc::new(Health::new(what, "without the database, this node has only what could be read or saved"));
        damage.iter().for_each(|damage| snapshot.down(damage));
        Self {
            home: home.clone(),
            digest: table.digest().filter(|_| damage.is_none()),
            table: Arc::new(table),
            install: Arc::new(install),
            read_whole: None,
            next_comparison: Instant::now(),
            blank: false,
            damaged: damage.is_some(),
            saved: Some(installation),
            snapshot,
        }
    }

    /// What is wrong with a database that answers.
    pub(super) fn complaint(&self) -> Option<&'static str> {
        self.blank.then_some(BLANK)
    }

    pub(super) async fn refresh(&mut self, db: &mut Db, after_gap: bool) -> Result<()> {
        let revision = db.revision::<T>().await?;
        if revision != self.table.revision || after_gap || Instant::now() >= self.next_comparison {
            self.home.installation.admit(db).await?;
            if revision > self.table.revision && self.table.revision > 0 && self.digest.is_some() {
                self.take_in(db, Some(self.table.revision)).await?;
            }
            let (began, theirs) = (Instant::now(), Some(db.digest::<T>().await?));
            self.next_comparison = began + COMPARE_EVERY.max(began.elapsed() * 200).min(Duration::from_secs(60));
            let is_known = theirs == self.digest || (theirs == self.read_whole && !after_gap);
            self.blank &= theirs != self.digest;
            if !is_known || revision < self.table.revision || (self.blank && !db.is_blank().await?) {
                let lacking = self.take_in(db, None).await?;
                self.blank = !lacking.is_empty() && db.is_blank().await?;
                if !lacking.is_empty()
                    && !self.blank
                    && let Err(error) = self.write_back(db, &lacking).await
                {
                    // Each try reads the whole table, which a database that takes no writes must not cost without pause.
                    sleep((began.elapsed() * 4).min(Duration::from_secs(30))).await;
                    return Err(error);
                }
                self.read_whole = theirs;
            } else if self.table.revision < revision {
                Arc::make_mut(&mut self.table).revision = revision;
            }
        }
        Ok(())
    }

    /// Reads what has changed after `revision`, or everything. Gives our rows that were not among them.
    async fn take_in(&mut self, db: &mut Db, revision: Option<i64>) -> Result<Table<T>> {
        let (theirs, unreadable) = db.read_since::<T>(revision).await?;
        // What was read may be from a database that has just been put in this one's place.
        self.home.installation.admit(db).await?;
        if unreadable > 0 {
            let cause =
                format!("{unreadable} rows of the table {} cannot be read by this release, and are left out", T::TABLE);
            self.home.troubles.note(Trouble::RowUnreadable, cause);
        }
        let (own, install, before) = (Arc::clone(&self.table), Arc::clone(&self.install), self.digest);
        let merge = move || {
            let (table, lacking) = own.merged(theirs);
            let digest = table.digest();
            if digest != before {
                let items = table.items();
                install(&items);
                info!(table = T::TABLE, rows = items.len(), "loaded from the database");
            }
            (digest, table, lacking)
        };
        let (digest, table, lacking) = tokio::task::spawn_blocking(merge).await.map_err(io::Error::other)?;
        (self.table, self.digest, self.saved) = (Arc::new(table), digest, self.saved.filter(|_| digest == before));
        Ok(lacking)
    }

    async fn write_back(&self, db: &mut Db, lacking: &Table<T>) -> Result<()> {
        let (node, what) = (&self.home.node, |rows| {
            format!("wrote back {rows} rows of the table {}, which the database had lost", T::TABLE)
        });
        let written =
            db.write_back(lacking, |rows| change_record(node, format!("Node {node}").into(), what(rows), None)).await?;
        if written > 0 {
            self.home.troubles.note(Trouble::DatabaseWentBack, format!("this node {}", what(written)));
        }
        Ok(())
    }

    /// Brings the snapshot up to date, if it is behind.
    pub(super) async fn save(&mut self) {
        let (folder, table, installation) =
            (self.home.folder.clone(), Arc::clone(&self.table), self.home.installation.id());
        // Until it has been compared with a database that has rows, a damaged one must not be made to look whole.
        if self.saved == Some(installation) || self.digest.is_none() || (self.damaged && self.blank) {
            return;
        }
        let write = tokio::task::spawn_blocking(move || Snapshot::write(&folder, &table, installation));
        match write.await.unwrap_or_else(|error| Err(error.into())) {
            Ok(()) => {
                (self.saved, self.damaged) = (Some(installation), false);
                self.snapshot.up();
            }
            Err(error) => self.snapshot.down(error),
        }
    }
}
