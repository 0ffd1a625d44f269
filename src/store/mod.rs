//! The database, on SQLite or PostgreSQL. Nothing on the request path waits for it.
//!
//! There is no pool. Each worker owns one connection and drops it at the first error or timeout,
//! because a connection to a frozen or vanished server can never be trusted again.

mod audit;
mod catalog;
mod live_calls;
mod nodes;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use sqlx::any::{AnyArguments, AnyConnectOptions};
use sqlx::migrate::Migrator;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AnyConnection, AssertSqlSafe, ConnectOptions, Executor};

pub use audit::{AuditFilter, AuditRow};
pub use catalog::{Change, Listed, Listing};
pub use live_calls::{CallRow, CallRows};
pub use nodes::NodeRow;

use crate::host::files;

/// For one statement that touches few rows.
const QUICK: Duration = Duration::from_secs(3);
/// For one that may touch very many.
const SLOW: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
    #[error("cannot bring the schema up to date: {0}")]
    Migrate(#[from] sqlx::migrate::MigrateError),
    #[error(transparent)]
    File(#[from] std::io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("the database did not answer within {} s", .0.as_secs())]
    Timeout(Duration),
    #[error("someone else made a change at the same moment: run the command again")]
    Conflict,
    #[error("database.url: {0}")]
    Url(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;

/// Where the database is.
#[derive(Clone)]
pub struct Store {
    options: AnyConnectOptions,
    /// For SQLite.
    file: Option<PathBuf>,
    /// Without the password.
    label: String,
}

impl Store {
    pub fn embedded(file: &Path) -> Result<Self> {
        let file = std::path::absolute(file)?;
        let url = SqliteConnectOptions::new().filename(&file).to_url_lossy();
        Ok(Self { options: AnyConnectOptions::from_url(&url)?, label: file.display().to_string(), file: Some(file) })
    }

    pub fn at(url: &str) -> Result<Self> {
        let bad = |error: sqlx::Error| StoreError::Url(error.to_string());
        match url.split(':').next() {
            Some("sqlite") if url.contains("memory") && !url.contains('/') => {
                Err(StoreError::Url("the database must be a file, as commands and nodes share it".to_owned()))
            }
            Some("sqlite") => Self::embedded(SqliteConnectOptions::from_str(url).map_err(bad)?.get_filename()),
            Some("postgres" | "postgresql") => {
                let parts = PgConnectOptions::from_str(url).map_err(bad)?;
                let label = format!(
                    "postgres://{}:{}/{}",
                    parts.get_host(),
                    parts.get_port(),
                    parts.get_database().unwrap_or("")
                );
                Ok(Self { options: AnyConnectOptions::from_str(url).map_err(bad)?, file: None, label })
            }
            _ => Err(StoreError::Url("expected sqlite:///path/gmlc.db or postgres://user@host:5432/gmlc".to_owned())),
        }
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    /// Whether connecting would make an SQLite file.
    pub fn is_new(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.exists())
    }

    /// Connects, creating or migrating the schema if it is behind this release.
    pub async fn connect(&self) -> Result<Db> {
        sqlx::any::install_default_drivers();
        if let Some(file) = self.file.clone() {
            blocking(move || create_private(&file)).await?;
        }
        // Statements carry numbers and positions, so sqlx must not log them.
        let options = self.options.clone().disable_statement_logging();
        let mut db = Db { connection: within(QUICK, options.connect()).await?, sqlite: self.file.is_some() };
        if db.sqlite {
            // A large import holds SQLite's one write lock for several seconds.
            within(QUICK, db.connection.execute("PRAGMA busy_timeout = 30000")).await?;
        }
        let mut migrator = sqlx::migrate!();
        let newest = migrator.iter().map(|migration| migration.version).max();
        let applied =
            sqlx::query_scalar("SELECT version FROM _sqlx_migrations WHERE success ORDER BY version DESC LIMIT 1");
        match within(QUICK, applied.fetch_optional(&mut db.connection)).await {
            Ok(applied) if applied >= newest => {}
            Err(error @ StoreError::Timeout(_)) => return Err(error),
            _ => {
                // During a rolling upgrade the schema may hold migrations that this release does not know.
                migrator.set_ignore_missing(true);
                within(SLOW, self.migrate(&migrator, &mut db.connection)).await?;
            }
        }
        Ok(db)
    }

    async fn migrate(&self, migrator: &Migrator, connection: &mut AnyConnection) -> Result<()> {
        // sqlx locks PostgreSQL while it migrates, but not SQLite. A lock on the file itself would undo SQLite's own.
        let _lock = match self.file.as_deref().and_then(Path::parent).map(Path::to_owned) {
            Some(folder) => {
                let lock =
                    blocking(move || std::fs::File::open(folder).and_then(|open| open.lock().map(|()| open))).await?;
                connection.execute("PRAGMA journal_mode = WAL").await?;
                Some(lock)
            }
            None => None,
        };
        Ok(migrator.run_direct(None, connection, false).await?)
    }
}

fn create_private(file: &Path) -> std::io::Result<()> {
    // Closing a descriptor drops every lock that this process holds on the file, so none
    // may be opened once another thread could have connected.
    static CREATING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _creating = CREATING.lock();
    if !file.try_exists()? {
        file.parent().map_or(Ok(()), files::create_dir)?;
        files::append(file)?;
    }
    Ok(())
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await.map_err(std::io::Error::other)??)
}

async fn within<T, E: Into<StoreError>>(
    limit: Duration,
    work: impl Future<Output = std::result::Result<T, E>>,
) -> Result<T> {
    tokio::time::timeout(limit, work).await.map_err(|_| StoreError::Timeout(limit))?.map_err(Into::into)
}

/// One connection.
pub struct Db {
    connection: AnyConnection,
    sqlite: bool,
}

type Statement = sqlx::query::Query<'static, sqlx::Any, AnyArguments>;

/// An insert of many rows, a few hundred to a statement.
struct Insert<'a> {
    /// Such as `audit (at, id)`.
    into: &'a str,
    /// What follows `ON CONFLICT`.
    on_conflict: &'a str,
    limit: Duration,
}

impl Db {
    async fn insert<R>(
        &mut self,
        insert: Insert<'_>,
        rows: &[R],
        bind: impl Fn(Statement, &R) -> Result<Statement>,
    ) -> Result<()> {
        const ROWS: usize = 256;
        let columns = insert.into.split(',').count();
        let mut rest = rows;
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
                if self.sqlite { sql += "?" } else { sql += &format!("${}", value + 1) }
            }
            sql = sql + ") ON CONFLICT " + insert.on_conflict;
            let statement = chunk.iter().try_fold(sqlx::query(AssertSqlSafe(sql)), &bind)?;
            within(insert.limit, statement.execute(&mut self.connection)).await?;
        }
        Ok(())
    }

    async fn run(&mut self, sql: &'static str) -> Result<()> {
        within(SLOW, self.connection.execute(sql)).await.map(drop)
    }

    /// Begins a transaction. After an error the connection is dropped, which rolls it back.
    async fn begin(&mut self) -> Result<()> {
        self.run(if self.sqlite { "BEGIN IMMEDIATE" } else { "BEGIN" }).await
    }
}
