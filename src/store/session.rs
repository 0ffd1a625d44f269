//! Opening a PostgreSQL session: refusing by name what cannot work, and making sure that none is left behind.

use std::sync::Once;
use std::time::Duration;

use sqlx::{AnyConnection, AssertSqlSafe, ConnectOptions, Connection, Executor, Row};
use tracing::warn;

use super::address::Server;
use super::{QUICK, Result, StoreError, within};

/// The server ends a session whose client has vanished, and so frees its locks. Older servers lack some of these.
const SETTINGS: &str = "('idle_in_transaction_session_timeout', '10s'), ('client_connection_check_interval', '1s'), \
    ('tcp_keepalives_idle', '5'), ('tcp_keepalives_interval', '2'), ('tcp_keepalives_count', '3')";
/// For a node's jobs, none of which rests for more than a few seconds.
const IDLE_LIMIT: &str = ", ('idle_session_timeout', '60s')";

/// Names one session on one server. A process id alone can be used again.
#[derive(Debug, Clone, PartialEq)]
pub struct Session {
    pid: i64,
    began: String,
}

/// What a connection is for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Command,
    /// Reading another database, which is left exactly as it is.
    Source,
    /// Finding out whether a node could use it. It is left as it is too.
    Examination,
    /// A node's job, with the session that it last gave up.
    Job(Option<&'a Session>),
}

pub(super) async fn dial(server: &Server) -> Result<AnyConnection> {
    let mut first_refusal = None;
    for options in &server.attempts {
        // Statements carry numbers and positions, so sqlx must not log them.
        match within(QUICK, options.clone().disable_statement_logging().connect()).await {
            Err(StoreError::Sql(error)) if may_go_the_other_way(&error) => {
                first_refusal = first_refusal.or(Some(error))
            }
            Ok(connection) => {
                first_refusal.iter().for_each(warn_of_plain_text);
                return Ok(connection);
            }
            failed => return failed,
        }
    }
    Err(first_refusal.unwrap_or(sqlx::Error::PoolClosed).into())
}

/// A node makes many connections, so it says this once.
fn warn_of_plain_text(refusal: &sqlx::Error) {
    static SAID: Once = Once::new();
    // The server's own rules may rightly turn either kind away.
    if !matches!(refusal, sqlx::Error::Database(_)) {
        let action = "mend the cause, and set sslmode=verify-full";
        SAID.call_once(
            || warn!(cause = %refusal, action, "TLS failed, so the database's connections are not encrypted"),
        );
    }
}

/// Whether a connection failed for having TLS, or for lacking it.
fn may_go_the_other_way(error: &sqlx::Error) -> bool {
    const NO_RULE_ADMITS_IT: &str = "28000";
    match error {
        sqlx::Error::Tls(_) => true,
        sqlx::Error::Io(error) => error.kind() == std::io::ErrorKind::InvalidData,
        sqlx::Error::Database(error) => error.code().as_deref() == Some(NO_RULE_ADMITS_IT),
        _ => false,
    }
}

/// Nothing here is a prepared statement, as a pooler would mix those up.
pub(super) async fn open(server: &Server, must_write: bool, purpose: Purpose<'_>) -> Result<(AnyConnection, Session)> {
    let mut connection = dial(server).await?;
    let facts = "SELECT pid::text, extract(epoch FROM backend_start)::text, current_setting('transaction_read_only'), \
                 current_setting('server_encoding') FROM pg_stat_activity WHERE pid = pg_backend_pid()";
    let [pid, began, read_only, encoding] = texts(&mut connection, facts.to_owned()).await?;
    let unfit = |why: String| Err(StoreError::Unfit(why));
    if must_write && read_only == "on" && !matches!(purpose, Purpose::Source) {
        return unfit("it is a standby, or is read-only".to_owned());
    }
    // SQL_ASCII stores whatever bytes it is given.
    if !["UTF8", "SQL_ASCII"].contains(&encoding.as_str()) && !matches!(purpose, Purpose::Source) {
        return unfit(format!(
            "its encoding is {encoding}, which cannot hold every record: make a database with `createdb --encoding UTF8 \
             --template template0`, and fill it with `gmlc database copy`"
        ));
    }
    if is_pooled(server, &mut connection, &pid).await? {
        return unfit(
            "a pooler shares its sessions between clients, as PgBouncer does in transaction mode, and would give one \
             statement another's values: connect to PostgreSQL itself, or set pool_mode = session"
                .to_owned(),
        );
    }
    let idle = if matches!(purpose, Purpose::Job(_)) { IDLE_LIMIT } else { "" };
    let mut sql = format!(
        "SELECT set_config(name, value, false) FROM (VALUES {SETTINGS}{idle}) AS wanted (name, value) \
         WHERE current_setting(name, true) IS NOT NULL"
    );
    if let Purpose::Job(Some(Session { pid, began })) = purpose {
        sql += &format!(
            "; SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = {pid} AND pid <> pg_backend_pid() \
             AND extract(epoch FROM backend_start)::text = '{began}'"
        );
    }
    within(QUICK, connection.execute(AssertSqlSafe(sql))).await?;
    let began = began.chars().filter(|c| c.is_ascii_digit() || *c == '.').collect();
    Ok((connection, Session { pid: pid.parse().unwrap_or_default(), began }))
}

/// Through such a pooler a connection changes its server process, or shares it with another connection.
async fn is_pooled(server: &Server, connection: &mut AnyConnection, pid: &str) -> Result<bool> {
    const ASK: &str = "SELECT pg_backend_pid()::text";
    // With no room for a second connection, the first is still worth having.
    let mut other = tokio::time::timeout(Duration::from_secs(1), dial(server)).await.ok().and_then(Result::ok);
    for _ in 0..2 {
        if texts(connection, ASK.to_owned()).await? != [pid] {
            return Ok(true);
        }
        let Some(second) = &mut other else { continue };
        match texts(second, ASK.to_owned()).await {
            Ok(theirs) if theirs == [pid] => return Ok(true),
            Ok(_) => {}
            Err(_) => other = None,
        }
    }
    if let Some(other) = other {
        let _ = within(QUICK, other.close()).await;
    }
    Ok(false)
}

async fn texts<const N: usize>(connection: &mut AnyConnection, sql: String) -> Result<[String; N]> {
    let row = within(QUICK, connection.fetch_one(AssertSqlSafe(sql))).await?;
    Ok(std::array::from_fn(|column| row.try_get(column).unwrap_or_default()))
}
