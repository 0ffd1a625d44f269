//! The tables that administrators change and nodes hold whole in memory.

use std::sync::Arc;

use futures_util::TryStreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::{AssertSqlSafe, Row};
use tracing::warn;

use super::{AuditRow, Db, Insert, QUICK, Result, SLOW, StoreError, within};
use crate::model::{Client, KeyPool, Record, Sector};

pub trait Listed: Serialize + DeserializeOwned + PartialEq + Send + Sync + 'static {
    const TABLE: &'static str;

    /// Unique in the table.
    fn name(&self) -> String;
}

impl Listed for Client {
    const TABLE: &'static str = "client";

    fn name(&self) -> String {
        self.id.to_string()
    }
}

impl Listed for Sector {
    const TABLE: &'static str = "sector";

    fn name(&self) -> String {
        self.key()
    }
}

impl Listed for KeyPool {
    const TABLE: &'static str = "key_pool";

    fn name(&self) -> String {
        self.first.to_string()
    }
}

/// A table, or what has changed in it, as of `revision` or a little later.
pub struct Listing<T> {
    pub revision: i64,
    pub items: Vec<Arc<T>>,
    pub removed: Vec<String>,
}

/// An edit, made against the listing of revision `based_on`.
pub struct Change<'a, T> {
    pub based_on: i64,
    pub put: &'a [T],
    pub remove: &'a [String],
    /// Written in the same transaction, so that no change goes unrecorded.
    pub record: &'a Record,
}

impl Db {
    /// Zero for a table that has never been written to.
    pub async fn revision<T: Listed>(&mut self) -> Result<i64> {
        let query = sqlx::query_scalar("SELECT value FROM revision WHERE topic = $1").bind(T::TABLE);
        within(QUICK, query.fetch_one(&mut self.connection)).await
    }

    pub async fn list<T: Listed>(&mut self) -> Result<Listing<T>> {
        self.list_since(0).await
    }

    pub async fn list_since<T: Listed>(&mut self, revision: i64) -> Result<Listing<T>> {
        let mut listing = Listing { revision: self.revision::<T>().await?, items: Vec::new(), removed: Vec::new() };
        let only_live = if revision == 0 { " AND body IS NOT NULL" } else { "" };
        let sql = format!("SELECT name, body FROM {} WHERE revision > $1{only_live}", T::TABLE);
        let mut rows = sqlx::query(AssertSqlSafe(sql)).bind(revision).fetch(&mut self.connection);
        let mut unreadable = 0;
        let read = async {
            while let Some(row) = rows.try_next().await? {
                match row.try_get::<Option<&str>, _>(1)?.map(serde_json::from_str) {
                    Some(Ok(item)) => listing.items.push(Arc::new(item)),
                    Some(Err(_)) => unreadable += 1,
                    None => listing.removed.push(row.try_get(0)?),
                }
            }
            Ok::<_, StoreError>(())
        };
        within(SLOW, read).await?;
        if unreadable > 0 {
            warn!(rows = unreadable, table = T::TABLE, "left out rows that this release cannot read");
        }
        Ok(listing)
    }

    /// Makes all of a change or none of it. `progress` is told how many rows each step wrote.
    pub async fn change<T: Listed>(&mut self, change: Change<'_, T>, progress: impl Fn(usize)) -> Result<()> {
        // Following the clock keeps revisions from repeating after a backup is restored.
        let revision = (change.based_on + 1).max(change.record.at.millis());
        self.begin().await?;
        let claim = sqlx::query("UPDATE revision SET value = $1 WHERE topic = $2 AND value = $3");
        let claim = claim.bind(revision).bind(T::TABLE).bind(change.based_on).execute(&mut self.connection);
        if within(SLOW, claim).await?.rows_affected() == 0 {
            self.run("ROLLBACK").await?;
            return Err(StoreError::Conflict);
        }
        let into = format!("{} (name, revision, body)", T::TABLE);
        let on_conflict = "(name) DO UPDATE SET revision = excluded.revision, body = excluded.body";
        let insert = || Insert { into: &into, on_conflict, limit: SLOW };
        for names in change.remove.chunks(4096) {
            self.insert(insert(), names, |row, name| Ok(row.bind(name.as_str()).bind(revision).bind(None::<String>)))
                .await?;
            progress(names.len());
        }
        for items in change.put.chunks(4096) {
            self.insert(insert(), items, |row, item| {
                Ok(row.bind(item.name()).bind(revision).bind(serde_json::to_string(item)?))
            })
            .await?;
            progress(items.len());
        }
        self.insert_audit(&[AuditRow::of(change.record)?]).await?;
        self.run("COMMIT").await
    }
}
