//! Reading and changing the tables of clients, sectors, pools, PSAPs and opt-outs.

use std::sync::Arc;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Row as _};

use super::table::{DIGEST_MODULUS, Digest, Listed, Row, Table};
use super::{AuditRow, BATCH, Db, Insert, Note, QUICK, Result, SLOW, StoreError, within};
use crate::model::Record;

/// What a table holds, as of `revision` or a little later.
pub struct Listing<T> {
    pub revision: i64,
    pub items: Vec<Arc<T>>,
}

/// An edit, made against the listing of revision `based_on`.
pub struct Change<'a, T> {
    pub based_on: i64,
    pub put: &'a [&'a T],
    pub remove: &'a [String],
    pub notes: &'a [&'a Note],
    /// Written in the same transaction, so that no change goes unrecorded.
    pub record: &'a Record,
}

impl Db {
    /// Zero for a table that has never been written to.
    pub async fn revision<T: Listed>(&mut self) -> Result<i64> {
        let query = sqlx::query("SELECT value FROM revision WHERE topic = $1").bind(T::TABLE);
        let missing =
            || StoreError::Unfit("its table `revision` has lost its rows: is a restore under way?".to_owned());
        self.number(QUICK, query).await?.ok_or_else(missing)
    }

    pub async fn digest<T: Listed>(&mut self) -> Result<Digest> {
        let sum = format!("CAST(COALESCE(SUM(revision % {DIGEST_MODULUS}), 0) AS BIGINT)");
        let rows =
            self.rows(BATCH, sqlx::query(AssertSqlSafe(format!("SELECT COUNT(*), {sum} FROM {}", T::TABLE)))).await?;
        rows.first().map_or(Ok(Digest::default()), |row| Ok(Digest { rows: row.try_get(0)?, sum: row.try_get(1)? }))
    }

    /// Whether it has never held a row in any of these tables.
    pub async fn is_blank(&mut self) -> Result<bool> {
        let any = "SELECT value FROM revision WHERE EXISTS (SELECT 1 FROM client) OR EXISTS (SELECT 1 FROM sector) \
                   OR EXISTS (SELECT 1 FROM key_pool)";
        for table in ["psap", "opt_out"] {
            let any = sqlx::query(AssertSqlSafe(format!("SELECT revision FROM {table} LIMIT 1")));
            if self.has_table(table).await? && self.number(QUICK, any).await?.is_some() {
                return Ok(false);
            }
        }
        Ok(self.number(QUICK, sqlx::query(any)).await?.is_none())
    }

    pub async fn list<T: Listed>(&mut self) -> Result<Listing<T>> {
        let (table, _) = self.read_since::<T>(None).await?;
        Ok(Listing { revision: table.revision, items: table.items() })
    }

    /// The rows that have changed after `revision`, or all of them, and how many this release cannot read.
    pub async fn read_since<T: Listed>(&mut self, revision: Option<i64>) -> Result<(Table<T>, usize)> {
        if !T::IS_ORIGINAL && !self.has_table(T::TABLE).await? {
            return Ok((Table::default(), 0));
        }
        let (mut table, mut unreadable) = (Table { revision: self.revision::<T>().await?, ..Table::default() }, 0);
        let sql = format!("SELECT name, revision, body FROM {} WHERE revision > $1", T::TABLE);
        self.allow(SLOW).await?;
        let mut rows = sqlx::query(AssertSqlSafe(sql)).bind(revision.unwrap_or(-1)).fetch(&mut self.connection);
        let read = async {
            while let Some(row) = rows.try_next().await? {
                match row.try_get::<Option<&str>, _>(2)?.map(|body| serde_json::from_slice(body.as_bytes())) {
                    Some(Ok(item)) => table.rows.push(Row::Item(row.try_get(1)?, Arc::new(item))),
                    Some(Err(_)) => unreadable += 1,
                    None => table.rows.push(Row::Removed(row.try_get(1)?, row.try_get::<&str, _>(0)?.into())),
                }
            }
            Ok::<_, StoreError>(())
        };
        within(SLOW, read).await?;
        Ok((table, unreadable))
    }

    /// Makes all of a change or none of it. `progress` is told how many rows each step wrote.
    pub async fn change<T: Listed>(&mut self, change: Change<'_, T>, progress: impl Fn(usize)) -> Result<()> {
        // Following the clock keeps revisions from repeating after a backup is restored.
        let revision = (change.based_on + 1).max(change.record.at.millis());
        self.begin().await?;
        let claim = sqlx::query("UPDATE revision SET value = $1 WHERE topic = $2 AND value = $3");
        if self.execute(SLOW, claim.bind(revision).bind(T::TABLE).bind(change.based_on)).await? == 0 {
            self.end(false).await?;
            return Err(StoreError::Conflict);
        }
        for names in change.remove.chunks(4096) {
            self.write_rows::<T, _>(names, "", |name| (name.clone(), revision, None)).await?;
            progress(names.len());
        }
        for items in change.put.chunks(4096) {
            self.write_rows(items, "", |item| (item.name(), revision, Some(*item))).await?;
            progress(items.len());
        }
        for note in change.notes {
            self.write_note(note, revision).await?;
        }
        self.insert_audit(&[AuditRow::of(change.record)?]).await?;
        self.end(true).await
    }

    /// Writes those of `table`'s rows that the database lacks or has in an older version, and says how many they were.
    /// `record` is told that number.
    pub async fn write_back<T: Listed>(&mut self, table: &Table<T>, record: impl FnOnce(u64) -> Record) -> Result<u64> {
        let latest = table.rows.iter().map(Row::revision).max().unwrap_or(0);
        self.begin().await?;
        let raise = format!(
            "UPDATE revision SET value = CASE WHEN value < {latest} THEN {latest} ELSE value + 1 END WHERE topic = '{}'",
            T::TABLE
        );
        self.run(SLOW, raise).await?;
        let only_older = format!(" WHERE {}.revision < excluded.revision", T::TABLE);
        let written = self
            .write_rows(&table.rows, &only_older, |row| (row.name(), row.revision(), row.item().map(Arc::as_ref)))
            .await?;
        if written > 0 {
            self.insert_audit(&[AuditRow::of(&record(written))?]).await?;
        }
        self.end(written > 0).await?;
        Ok(written)
    }

    async fn write_rows<T: Listed, R>(
        &mut self,
        rows: &[R],
        condition: &str,
        columns: impl Fn(&R) -> (String, i64, Option<&T>),
    ) -> Result<u64> {
        let into = &format!("{} (name, revision, body)", T::TABLE);
        let on_conflict =
            &format!("(name) DO UPDATE SET revision = excluded.revision, body = excluded.body{condition}");
        self.insert(Insert { into, on_conflict, limit: BATCH }, rows, |statement, row| {
            let (name, revision, item) = columns(row);
            Ok(statement.bind(name).bind(revision).bind(item.map(serde_json::to_string).transpose()?))
        })
        .await
    }
}
