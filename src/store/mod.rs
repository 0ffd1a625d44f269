//! The database, on SQLite or PostgreSQL. Nothing on the request path waits for it.
//!
//! There is no pool. Each worker owns one connection and drops it at the first sign of trouble,
//! because a connection to a frozen or vanished server can never be trusted again.

mod address;
mod audit;
mod audit_filter;
mod catalog;
mod db;
mod installation;
mod live_calls;
mod nodes;
mod notes;
mod parameters;
mod session;
mod snapshot;
mod table;
mod tls;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use sqlx::any::AnyConnectOptions;
use sqlx::migrate::Migrator;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AnyConnection, ConnectOptions, Executor};

pub use audit::AuditRow;
pub use audit_filter::{AuditFilter, AuditKey, Kinds, Mark};
pub use catalog::{Change, Listing};
pub use db::Db;
pub use installation::Installation;
pub use live_calls::{CallRow, CallRows};
pub use nodes::NodeRow;
pub use notes::{Note, NoteKind};
pub use session::{Purpose, Session};
pub use snapshot::Snapshot;
pub use table::{Digest, Listed, Table};

use self::address::{Address, Server};
use self::db::{Insert, Statement};
use self::parameters::Environment;
use crate::host::files;

/// For one statement that touches few rows.
const QUICK: Duration = Duration::from_secs(3);
/// For one that writes a few hundred. No more, so that an import whose host vanishes soon lets go of its lock.
const BATCH: Duration = Duration::from_secs(10);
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
    #[error("the database did not finish a statement within {} s: look for a lock, or for overload", .0.as_secs())]
    Cancelled(Duration),
    #[error(
        "it belongs to another installation, so this node neither reads nor writes it. Check database.url. If it is \
         the right database after all, run `gmlc database refill --force` on this host"
    )]
    Foreign,
    /// It answers, and cannot be used as it is.
    #[error("{0}")]
    Unfit(String),
    #[error("someone else made a change at the same moment: run the command again")]
    Conflict,
    #[error("database.url: {0}")]
    Url(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    /// Whether the database objects to the values of a statement, so that it would take others.
    fn is_about_the_data(&self) -> bool {
        let Self::Sql(sqlx::Error::Database(error)) = self else { return false };
        let code = error.code().unwrap_or_default();
        match code.len() {
            // PostgreSQL: bad data, a constraint, a size limit or a trigger.
            5 => ["22", "23", "54", "P0"].iter().any(|class| code.starts_with(class)),
            // SQLite: too big, a constraint or a wrong type.
            _ => code.parse().is_ok_and(|code: u32| (18..=20).contains(&(code & 0xFF))),
        }
    }
}

/// Where the database is.
#[derive(Clone)]
pub struct Store {
    address: Arc<Address>,
    /// The server that last took a connection, which is tried first.
    preferred: Arc<AtomicUsize>,
    /// For SQLite.
    file: Option<PathBuf>,
}

impl Store {
    pub fn embedded(file: &Path) -> Result<Self> {
        let file = std::path::absolute(file)?;
        let (url, label) = (SqliteConnectOptions::new().filename(&file).to_url_lossy(), file.display().to_string());
        let servers = vec![Server { attempts: vec![AnyConnectOptions::from_url(&url)?], name: label.clone() }];
        let address = Address { servers, must_write: false, label, ignored: Vec::new(), files: Default::default() };
        Ok(Self { address: Arc::new(address), preferred: Arc::default(), file: Some(file) })
    }

    pub fn at(url: &str) -> Result<Self> {
        match url.split(':').next() {
            Some("sqlite") if url.contains("memory") && !url.contains('/') => {
                Err(StoreError::Url("the database must be a file, as commands and nodes share it".to_owned()))
            }
            Some("sqlite") => {
                let options =
                    SqliteConnectOptions::from_str(url).map_err(|error| StoreError::Url(error.to_string()))?;
                Self::embedded(options.get_filename())
            }
            Some("postgres" | "postgresql") => {
                let address = Arc::new(address::read(url, &Environment::of_this_host()).map_err(StoreError::Url)?);
                Ok(Self { address, preferred: Arc::default(), file: None })
            }
            _ => Err(StoreError::Url("expected sqlite:///path/gmlc.db or postgres://user@host:5432/gmlc".to_owned())),
        }
    }

    /// Without the password.
    pub fn label(&self) -> &str {
        &self.address.label
    }

    /// The parameters of the URL that have no effect.
    pub fn ignored_parameters(&self) -> &[String] {
        &self.address.ignored
    }

    /// What is wrong with the certificates and the key that the URL uses, as they are now.
    pub fn tls_fault(&self) -> Option<String> {
        let files = &self.address.files;
        files.ca.as_ref().or(files.certificate.as_ref()).or(files.key.as_ref())?;
        files.build().err().map(|why| format!("the database's TLS cannot work: {why:#}"))
    }

    /// Whether there is a root certificate, though a server that fails its check is used all the same, without TLS.
    pub fn verifies_in_vain(&self) -> bool {
        self.address.files.ca.is_some() && self.address.servers.iter().any(|server| server.attempts.len() > 1)
    }

    /// Whether connecting would make an SQLite file.
    pub fn is_new(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.exists())
    }

    /// Connects, creating or migrating the schema if it is behind this release.
    pub async fn connect(&self) -> Result<Db> {
        self.connect_for(Purpose::Command).await
    }

    pub async fn connect_for(&self, purpose: Purpose<'_>) -> Result<Db> {
        sqlx::any::install_default_drivers();
        let mut db = match self.file.clone() {
            Some(file) => {
                blocking(move || create_private(&file)).await?;
                let mut db = Db::new(session::dial(&self.address.servers[0]).await?, None);
                // A large import holds SQLite's one write lock for several seconds.
                db.run(QUICK, "PRAGMA busy_timeout = 30000").await?;
                db
            }
            // sqlx does not say which file it could not use.
            None => {
                self.find_server(purpose).await.map_err(|error| self.tls_fault().map_or(error, StoreError::Unfit))?
            }
        };
        if matches!(purpose, Purpose::Source | Purpose::Examination) {
            return Ok(db);
        }
        let mut migrator = sqlx::migrate!();
        let newest = migrator.iter().map(|migration| migration.version).max();
        let applied = sqlx::query("SELECT version FROM _sqlx_migrations WHERE success ORDER BY version DESC LIMIT 1");
        match db.number(QUICK, applied).await {
            Ok(applied) if applied >= newest => {}
            Err(error @ (StoreError::Timeout(_) | StoreError::Cancelled(_))) => return Err(error),
            _ => {
                // During a rolling upgrade the schema may hold migrations that this release does not know.
                migrator.set_ignore_missing(true);
                db.allow(SLOW).await?;
                within(SLOW, self.migrate(&migrator, &mut db.connection)).await?;
            }
        }
        Ok(db)
    }

    async fn find_server(&self, purpose: Purpose<'_>) -> Result<Db> {
        let (Address { servers, must_write, .. }, first) = (&*self.address, self.preferred.load(Ordering::Relaxed));
        let mut causes = Vec::new();
        for place in (0..servers.len()).map(|turn| (first + turn) % servers.len()) {
            match session::open(&servers[place], *must_write, purpose).await {
                Ok((connection, session)) => {
                    self.preferred.store(place, Ordering::Relaxed);
                    return Ok(Db::new(connection, Some(session)));
                }
                Err(error) if servers.len() == 1 => return Err(error),
                Err(error) => causes.push(format!("{}: {error}", servers[place].name)),
            }
        }
        Err(StoreError::Unfit(format!("no host can be used ({})", causes.join("; "))))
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
    const QUERY_CANCELED: &str = "57014";
    match tokio::time::timeout(limit, work).await.map_err(|_| StoreError::Timeout(limit))?.map_err(Into::into) {
        Err(StoreError::Sql(sqlx::Error::Database(error))) if error.code().as_deref() == Some(QUERY_CANCELED) => {
            Err(StoreError::Cancelled(limit))
        }
        result => result,
    }
}
