//! A table of the database, held whole in memory and in a local snapshot.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use crate::host::{Health, files};
use crate::store::{Db, Listed, Listing, Result};

/// A line of a snapshot, whose first gives the revision.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line<T> {
    Revision(i64),
    Item(T),
}

type Install<T> = Arc<dyn Fn(&[Arc<T>]) + Send + Sync>;

pub(super) struct Replica<T> {
    items: Arc<Vec<Arc<T>>>,
    revision: i64,
    /// The snapshot is behind.
    unsaved: bool,
    path: PathBuf,
    install: Install<T>,
    pub(super) snapshot: Arc<Health>,
}

impl<T: Listed> Replica<T> {
    /// Starts from the snapshot in `folder`. It reads the disk, which for the cell table takes a while.
    pub(super) fn restore(folder: &Path, install: impl Fn(&[Arc<T>]) + Send + Sync + 'static) -> Self {
        // The 1 is the format's version.
        let path = folder.join(format!("{}.1.jsonl", T::TABLE));
        let (mut items, mut revision) = (Vec::new(), 0);
        let read = files::read_lines(&path, |line| match line {
            Line::Revision(saved) => revision = saved,
            Line::Item(item) => items.push(Arc::new(item)),
        });
        if !matches!(read, Ok(0)) {
            warn!("{} is damaged: what could be read of it is used until the database answers", path.display());
            revision = -1;
        }
        install(&items);
        let snapshot = Health::new(
            format!("the snapshot {}", path.display()),
            "a restart without the database would use older data",
        )
        .into();
        Self { items: Arc::new(items), revision, unsaved: false, path, install: Arc::new(install), snapshot }
    }

    /// Takes up any change. After a gap in contact the database may have been restored, so all of it is read.
    pub(super) async fn refresh(&mut self, db: &mut Db, after_gap: bool) -> Result<()> {
        let revision = db.revision::<T>().await?;
        if revision == 0 && !self.items.is_empty() {
            // A failover to an empty database must not lock every ALI out.
            if after_gap {
                warn!(table = T::TABLE, "the database has never held this table, so the local snapshot stays in use");
            }
        } else if revision != self.revision {
            let whole = after_gap || revision < self.revision;
            let listing = db.list_since::<T>(if whole { 0 } else { self.revision }).await?;
            let (before, install, revision) = (Arc::clone(&self.items), Arc::clone(&self.install), listing.revision);
            let items = tokio::task::spawn_blocking(move || {
                let items = if whole { listing.items } else { patched(&before, listing) };
                install(&items);
                items
            });
            (self.items, self.revision, self.unsaved) =
                (Arc::new(items.await.map_err(io::Error::other)?), revision, true);
            info!(table = T::TABLE, rows = self.items.len(), "loaded from the database");
        }
        if self.unsaved {
            self.save().await;
        }
        Ok(())
    }

    async fn save(&mut self) {
        let (path, items, revision) = (self.path.clone(), Arc::clone(&self.items), self.revision);
        let write = move || {
            files::replace(&path, |out| {
                files::write_line(out, &Line::<()>::Revision(revision))?;
                items.iter().try_for_each(|item| files::write_line(out, &Line::Item(item)))
            })
        };
        match tokio::task::spawn_blocking(write).await.unwrap_or_else(|error| Err(error.into())) {
            Ok(()) => {
                self.unsaved = false;
                self.snapshot.up();
            }
            Err(error) => self.snapshot.down(error),
        }
    }
}

fn patched<T: Listed>(before: &[Arc<T>], changes: Listing<T>) -> Vec<Arc<T>> {
    let changed: HashSet<String> = changes.items.iter().map(|item| item.name()).chain(changes.removed).collect();
    before.iter().filter(|item| !changed.contains(&item.name())).cloned().chain(changes.items).collect()
}
