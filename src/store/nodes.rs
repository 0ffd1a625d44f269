//! What nodes report of themselves: that they are alive, and which passwords they have seen used.

use sqlx::Row;

use super::{Db, Insert, QUICK, Result, SLOW};
use crate::model::{Name, PasswordUse, Time};

#[derive(Debug, Clone, PartialEq)]
pub struct NodeRow {
    pub name: Name,
    pub mate: Option<Name>,
    /// Rises with every report, whatever the node's clock does.
    pub beat: i64,
    pub seen: Time,
    /// It stopped in good order, having reported everything.
    pub stopped: bool,
}

impl Db {
    /// Records `uses`, and only then raises the node's beat.
    pub async fn report_node(
        &mut self,
        name: &str,
        mate: Option<&str>,
        uses: &[PasswordUse],
        now: Time,
        stopped: bool,
    ) -> Result<()> {
        let insert = Insert {
            into: "password_use (password_id, node, used_by, used)",
            on_conflict: "(password_id, node, used_by) DO UPDATE SET used = excluded.used",
            limit: QUICK,
        };
        self.insert(insert, uses, |row, each| {
            Ok(row.bind(each.password_id.as_str()).bind(name).bind(each.by.as_str()).bind(each.at.millis()))
        })
        .await?;
        let beat = sqlx::query(
            "INSERT INTO node (name, mate, beat, seen, stopped) VALUES ($1, $2, 1, $3, $4) ON CONFLICT (name) \
             DO UPDATE SET mate = excluded.mate, beat = node.beat + 1, seen = excluded.seen, stopped = excluded.stopped",
        );
        self.execute(QUICK, beat.bind(name).bind(mate).bind(now.millis()).bind(i64::from(stopped))).await.map(drop)
    }

    pub async fn nodes(&mut self) -> Result<Vec<NodeRow>> {
        let query = sqlx::query("SELECT name, mate, beat, seen, stopped FROM node ORDER BY name");
        let read = |row: &sqlx::any::AnyRow| {
            Ok(NodeRow {
                name: row.try_get::<&str, _>(0)?.into(),
                mate: row.try_get::<Option<&str>, _>(1)?.map(Name::from),
                beat: row.try_get(2)?,
                seen: Time::from_millis(row.try_get(3)?),
                stopped: row.try_get::<i64, _>(4)? != 0,
            })
        };
        self.rows(QUICK, query).await?.iter().map(read).collect()
    }

    /// Newest first.
    pub async fn password_uses(&mut self, password_id: &str) -> Result<Vec<PasswordUse>> {
        let query = sqlx::query(
            "SELECT node, used_by, used FROM password_use WHERE password_id = $1 ORDER BY used DESC LIMIT 32",
        );
        let read = |row: &sqlx::any::AnyRow| {
            Ok(PasswordUse {
                password_id: password_id.into(),
                node: row.try_get::<&str, _>(0)?.into(),
                by: row.try_get::<&str, _>(1)?.into(),
                at: Time::from_millis(row.try_get(2)?),
            })
        };
        self.rows(QUICK, query.bind(password_id)).await?.iter().map(read).collect()
    }

    pub async fn forget_password_uses(&mut self, before: Time) -> Result<()> {
        self.run(SLOW, format!("DELETE FROM password_use WHERE used < {}", before.millis())).await
    }
}
