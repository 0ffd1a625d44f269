//! What each node knows of live calls, on its way to the other.

use std::time::Duration;

use sqlx::Row;

use super::{Db, Insert, QUICK, Result};
use crate::model::Time;

#[derive(Debug, Clone)]
pub struct CallRow {
    /// Unique among one node's rows. Writing it again replaces the row.
    pub name: String,
    /// Rises with each row that the node writes.
    pub sequence: i64,
    /// When nobody can need it any more.
    pub expires: Time,
    pub body: String,
}

/// The table `live_call`. A simulation supplies its own.
pub trait CallRows: Send {
    /// The server's time of day. An embedded database has none of its own.
    fn clock(&mut self) -> impl Future<Output = Result<Option<Time>>> + Send;

    /// The rows of `node` (or, with `others`, of every other node) above `sequence`, in order.
    fn read_calls(
        &mut self,
        node: &str,
        others: bool,
        sequence: i64,
    ) -> impl Future<Output = Result<Vec<CallRow>>> + Send;

    /// No two of `rows` have one name.
    fn write_calls(&mut self, node: &str, rows: &[CallRow]) -> impl Future<Output = Result<()>> + Send;
}

/// A table of the most calls that a node holds takes this long to read.
const READ_LIMIT: Duration = Duration::from_secs(15);

impl CallRows for Db {
    async fn clock(&mut self) -> Result<Option<Time>> {
        if self.is_sqlite() {
            return Ok(None);
        }
        let query = sqlx::query("SELECT (extract(epoch FROM clock_timestamp()) * 1000)::BIGINT");
        Ok(self.number(QUICK, query).await?.map(Time::from_millis))
    }

    async fn read_calls(&mut self, node: &str, others: bool, sequence: i64) -> Result<Vec<CallRow>> {
        let query = sqlx::query(if others {
            "SELECT name, sequence, expires, body FROM live_call WHERE sequence > $1 AND node <> $2 ORDER BY sequence"
        } else {
            "SELECT name, sequence, expires, body FROM live_call WHERE sequence > $1 AND node = $2 ORDER BY sequence"
        });
        let limit = if sequence == 0 { READ_LIMIT } else { QUICK };
        let read = |row: &sqlx::any::AnyRow| {
            let expires = Time::from_millis(row.try_get(2)?);
            Ok(CallRow { name: row.try_get(0)?, sequence: row.try_get(1)?, expires, body: row.try_get(3)? })
        };
        self.rows(limit, query.bind(sequence).bind(node)).await?.iter().map(read).collect()
    }

    async fn write_calls(&mut self, node: &str, rows: &[CallRow]) -> Result<()> {
        let insert = Insert {
            into: "live_call (node, name, sequence, expires, body)",
            on_conflict: "(node, name) DO UPDATE SET sequence = excluded.sequence, expires = excluded.expires, body = excluded.body",
            limit: QUICK,
        };
        self.insert(insert, rows, |values, CallRow { name, sequence, expires, body }| {
            Ok(values.bind(node).bind(name.as_str()).bind(*sequence).bind(expires.millis()).bind(body.as_str()))
        })
        .await
        .map(drop)
    }
}

impl Db {
    pub async fn forget_calls(&mut self, now: Time) -> Result<()> {
        self.run(READ_LIMIT, format!("DELETE FROM live_call WHERE expires < {}", now.millis())).await
    }
}
