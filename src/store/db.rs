//! One connection to the database, and statements that each have a time limit.

use std::time::Duration;

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{AnyConnection, AssertSqlSafe, Executor, Row};

use super::{QUICK, Result, SLOW, Session, StoreError, within};

/// One connection.
pub struct Db {
    pub(super) connection: AnyConnection,
    /// `None` for SQLite.
    session: Option<Session>,
    /// The server's present limit on a statement.
    limit: Option<Duration>,
    in_transaction: bool,
}

pub(super) type Statement = sqlx::query::Query<'static, sqlx::Any, AnyArguments>;

/// An insert of many rows, a few hundred to a statement.
pub(super) struct Insert<'a> {
    /// Such as `audit (at, id)`.
    pub(super) into: &'a str,
    /// What follows `ON CONFLICT`.
    pub(super) on_conflict: &'a str,
    pub(super) limit: Duration,
}

impl Db {
    pub(super) fn new(connection: AnyConnection, session: Option<Session>) -> Self {
        Self { connection, session, limit: None, in_transaction: false }
    }

    pub fn session(&self) -> Option<&Session> {
        self.session.as_ref()
    }

    /// SQLite's own 2 MB for each connection are of little use, as it drops them whenever another connection writes.
    pub async fn keep_small_cache(&mut self) -> Result<()> {
        if self.is_sqlite() {
            self.run(QUICK, "PRAGMA cache_size = -128; PRAGMA cache_spill = 500").await
        } else {
            Ok(())
        }
    }

    /// Whether the connection is still sound after this error.
    pub fn survives(&self, error: &StoreError) -> bool {
        matches!(error, StoreError::Cancelled(_)) && !self.in_transaction
    }

    /// Whether the server takes writes, and how many standbys follow it. `None` for SQLite.
    pub async fn replication(&mut self) -> Result<Option<(bool, i64)>> {
        if self.is_sqlite() {
            return Ok(None);
        }
        let writable = sqlx::query("SELECT count(*) WHERE current_setting('transaction_read_only') = 'off'");
        let writable = self.number(QUICK, writable).await? == Some(1);
        Ok(self
            .number(QUICK, sqlx::query("SELECT count(*) FROM pg_stat_replication"))
            .await?
            .map(|count| (writable, count)))
    }

    pub async fn has_schema(&mut self) -> Result<bool> {
        self.has_table("key_pool").await
    }

    /// A database that is only read from is not migrated, and may lack the later tables.
    pub async fn has_table(&mut self, table: &str) -> Result<bool> {
        let sql = match self.is_sqlite() {
            true => format!("SELECT count(*) FROM sqlite_master WHERE name = '{table}'"),
            false => format!("SELECT count(to_regclass('{table}'))"),
        };
        Ok(self.number(QUICK, sqlx::query(AssertSqlSafe(sql))).await? == Some(1))
    }

    pub(super) fn is_sqlite(&self) -> bool {
        self.session.is_none()
    }

    /// Has the server give a statement up just before we would, so that it does not wait on with nobody listening.
    pub(super) async fn allow(&mut self, limit: Duration) -> Result<()> {
        if !self.is_sqlite() && self.limit.replace(limit) != Some(limit) {
            let set =
                format!("SET statement_timeout = {}", limit.saturating_sub(Duration::from_millis(250)).as_millis());
            within(QUICK, self.connection.execute(AssertSqlSafe(set))).await?;
        }
        Ok(())
    }

    /// Gives how many rows it changed.
    pub(super) async fn execute(&mut self, limit: Duration, statement: Statement) -> Result<u64> {
        self.allow(limit).await?;
        Ok(within(limit, statement.execute(&mut self.connection)).await?.rows_affected())
    }

    pub(super) async fn rows(&mut self, limit: Duration, statement: Statement) -> Result<Vec<AnyRow>> {
        self.allow(limit).await?;
        within(limit, statement.fetch_all(&mut self.connection)).await
    }

    /// The first column of the first row.
    pub(super) async fn number(&mut self, limit: Duration, statement: Statement) -> Result<Option<i64>> {
        Ok(self.rows(limit, statement).await?.first().map(|row| row.try_get(0)).transpose()?)
    }

    /// Gives how many rows it wrote.
    pub(super) async fn insert<R>(
        &mut self,
        insert: Insert<'_>,
        rows: &[R],
        bind: impl Fn(Statement, &R) -> Result<Statement>,
    ) -> Result<u64> {
        const ROWS: usize = 256;
        let columns = insert.into.split(',').count();
        let (mut rest, mut written) = (rows, 0);
        while !rest.is_empty() {
            // Sizes are powers of two, so that few statements are ever prepared.
            let (chunk, after) = rest.split_at(1 << rest.len().min(ROWS).ilog2());
            rest = after;
            let mut sql = format!("INSERT INTO {} VALUES ", insert.into);
            for value in 0..chunk.len() * columns {
                sql += if value == 0 {
                    "("
                } else if value % columns == 0 {
                    "),("
                } else {
                    ","
                };
                // SQLite looks numbered parameters up one by one, which is quadratic.
                if self.is_sqlite() { sql += "?" } else { sql += &format!("${}", value + 1) }
            }
            sql = sql + ") ON CONFLICT " + insert.on_conflict;
            let statement = chunk.iter().try_fold(sqlx::query(AssertSqlSafe(sql)), &bind)?;
            written += self.execute(insert.limit, statement).await?;
        }
        Ok(written)
    }

    /// Sends it whole, with nothing prepared. So a deletion cannot be given another statement's values.
    pub(super) async fn run(&mut self, limit: Duration, sql: impl Into<String>) -> Result<()> {
        self.allow(limit).await?;
        within(limit, self.connection.execute(AssertSqlSafe(sql.into()))).await.map(drop)
    }

    /// Begins a transaction. After an error the connection is dropped, which rolls it back.
    pub(super) async fn begin(&mut self) -> Result<()> {
        self.in_transaction = true;
        self.run(SLOW, if self.is_sqlite() { "BEGIN IMMEDIATE" } else { "BEGIN" }).await
    }

    pub(super) async fn end(&mut self, commit: bool) -> Result<()> {
        within(SLOW, self.connection.execute(if commit { "COMMIT" } else { "ROLLBACK" })).await?;
        // A rollback undoes a change of the limit too.
        (self.in_transaction, self.limit) = (false, None);
        Ok(())
    }
}
