//! What each node knows of live calls, on its way to the other.

use std::time::Duration;

use super::{Db, Insert, QUICK, Result, within};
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
        if self.sqlite {
            return Ok(None);
        }
        let query = sqlx::query_scalar("SELECT (extract(epoch FROM clock_timestamp()) * 1000)::BIGINT");
        Ok(Some(Time::from_millis(within(QUICK, query.fetch_one(&mut self.connection)).await?)))
    }

    async fn read_calls(&mut self, node: &str, others: bool, sequence: i64) -> Result<Vec<CallRow>> {
        let query = sqlx::query_as(if others {
            "SELECT name, sequence, expires, body FROM live_call WHERE sequence > $1 AND node <> $2 ORDER BY sequence"
        } else {
            "SELECT name, sequence, expires, body FROM live_call WHERE sequence > $1 AND node = $2 ORDER BY sequence"
        });
        let limit = if sequence == 0 { READ_LIMIT } else { QUICK };
        let rows: Vec<(String, i64, i64, String)> =
            within(limit, query.bind(sequence).bind(node).fetch_all(&mut self.connection)).await?;
        let row =
            |(name, sequence, expires, body)| CallRow { name, sequence, expires: Time::from_millis(expires), body };
        Ok(rows.into_iter().map(row).collect())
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
    }
}

impl Db {
    pub async fn forget_calls(&mut self, now: Time) -> Result<()> {
        let delete = sqlx::query("DELETE FROM live_call WHERE expires < $1").bind(now.millis());
        within(READ_LIMIT, delete.execute(&mut self.connection)).await.map(drop)
    }
}
