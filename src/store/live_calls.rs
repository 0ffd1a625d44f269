//! Live calls and handset reports, on their way from one node to the other.

use std::time::Duration;

use super::{Db, Insert, QUICK, Result, within};
use crate::model::{CallEvent, Time};

pub struct SharedEvent {
    pub event: CallEvent,
    /// When nobody can need it any more.
    pub expires: Time,
}

/// A table of the most calls that a node holds takes this long to read.
const READ_LIMIT: Duration = Duration::from_secs(15);

impl Db {
    /// Writes with sequence numbers above `sequence`, which it advances.
    pub async fn share_calls(&mut self, node: &str, events: &[SharedEvent], sequence: &mut i64) -> Result<()> {
        let mut rows = std::collections::BTreeMap::new();
        for shared in events {
            let body = serde_json::to_string(&shared.event)?;
            let name = match &shared.event {
                CallEvent::Call(call) => call.handle(node).map(|handle| handle.id.to_string()),
                CallEvent::Report { .. } => None,
            };
            // PostgreSQL refuses a statement that writes one row twice.
            rows.insert(
                name.unwrap_or_else(|| blake3::hash(body.as_bytes()).to_hex()[..32].to_owned()),
                (shared.expires, body),
            );
        }
        let rows: Vec<_> = (*sequence + 1..).zip(rows).collect();
        *sequence += rows.len() as i64;
        let insert = Insert {
            into: "live_call (node, name, sequence, expires, body)",
            on_conflict: "(node, name) DO UPDATE SET sequence = excluded.sequence, expires = excluded.expires, body = excluded.body",
            limit: QUICK,
        };
        self.insert(insert, &rows, |row, (sequence, (name, (expires, body)))| {
            Ok(row.bind(node).bind(name.as_str()).bind(*sequence).bind(expires.millis()).bind(body.as_str()))
        })
        .await
    }

    /// The events of `node` (or, with `others`, of every other node) above `sequence`, which it advances.
    pub async fn shared_calls(&mut self, node: &str, others: bool, sequence: &mut i64) -> Result<Vec<CallEvent>> {
        let query = sqlx::query_as(if others {
            "SELECT sequence, body FROM live_call WHERE sequence > $1 AND node <> $2 ORDER BY sequence"
        } else {
            "SELECT sequence, body FROM live_call WHERE sequence > $1 AND node = $2 ORDER BY sequence"
        });
        let limit = if *sequence == 0 { READ_LIMIT } else { QUICK };
        let rows: Vec<(i64, String)> =
            within(limit, query.bind(*sequence).bind(node).fetch_all(&mut self.connection)).await?;
        *sequence = rows.last().map_or(*sequence, |row| row.0);
        Ok(rows.iter().filter_map(|(_, body)| serde_json::from_str(body).ok()).collect())
    }

    pub async fn forget_calls(&mut self, now: Time) -> Result<()> {
        let delete = sqlx::query("DELETE FROM live_call WHERE expires < $1").bind(now.millis());
        within(READ_LIMIT, delete.execute(&mut self.connection)).await.map(drop)
    }
}
