//! Lists that are kept beside the tables, and written in the same transaction as a change.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row;

use super::{Db, Result, SLOW};
use crate::model::Time;

#[derive(Clone, Copy)]
pub enum NoteKind {
    /// Rows that have no position yet.
    Waiting,
    /// What the last import replaced.
    Undo,
    /// The rows of the change with this id, as they were and as they became.
    History(i64),
}

impl NoteKind {
    fn word(self) -> String {
        match self {
            Self::Waiting => "waiting".to_owned(),
            Self::Undo => "undo".to_owned(),
            Self::History(id) => format!("change {id}"),
        }
    }
}

/// A whole list, to replace the stored one of its kind.
pub struct Note {
    kind: NoteKind,
    parts: Vec<String>,
}

impl Note {
    pub fn new<T: Serialize>(kind: NoteKind, items: &[T]) -> Result<Self> {
        // Even an empty history says at which revision its change was made.
        let empty = (items.is_empty() && matches!(kind, NoteKind::History(_))).then_some(items);
        let parts = items.chunks(1024).chain(empty).map(serde_json::to_string);
        Ok(Self { kind, parts: parts.collect::<serde_json::Result<_>>()? })
    }
}

impl Db {
    /// The list, and the revision of the change that wrote it.
    pub async fn note<T: DeserializeOwned>(&mut self, kind: NoteKind) -> Result<(Vec<T>, i64)> {
        let (mut items, mut revision) = (Vec::new(), 0);
        if self.has_table("sector_note").await? {
            let select = sqlx::query("SELECT revision, body FROM sector_note WHERE kind = $1 ORDER BY part");
            for row in self.rows(SLOW, select.bind(kind.word())).await? {
                revision = row.try_get(0)?;
                items.extend(serde_json::from_slice::<Vec<T>>(row.try_get::<&str, _>(1)?.as_bytes())?);
            }
        }
        Ok((items, revision))
    }

    /// Adds the histories of changes that `source` has and this lacks.
    pub async fn copy_histories(&mut self, source: &mut Self) -> Result<()> {
        if !source.has_table("sector_note").await? {
            return Ok(());
        }
        let parts = sqlx::query("SELECT kind, part, revision FROM sector_note WHERE kind LIKE 'change %'");
        for row in source.rows(SLOW, parts).await? {
            let (kind, part, revision): (String, i64, i64) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
            let select = sqlx::query("SELECT body FROM sector_note WHERE kind = $1 AND part = $2");
            for found in source.rows(SLOW, select.bind(kind.clone()).bind(part)).await? {
                let insert = sqlx::query(
                    "INSERT INTO sector_note (kind, part, revision, body) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
                );
                self.execute(
                    SLOW,
                    insert.bind(kind.clone()).bind(part).bind(revision).bind(found.try_get::<String, _>(0)?),
                )
                .await?;
            }
        }
        Ok(())
    }

    /// A revision follows the clock, so it says when a history was written.
    pub async fn forget_histories(&mut self, before: Time) -> Result<()> {
        self.run(SLOW, format!("DELETE FROM sector_note WHERE kind LIKE 'change %' AND revision < {}", before.millis()))
            .await
    }

    pub(super) async fn write_note(&mut self, note: &Note, revision: i64) -> Result<()> {
        let kind = note.kind.word();
        self.run(SLOW, format!("DELETE FROM sector_note WHERE kind = '{kind}'")).await?;
        for (body, part) in note.parts.iter().zip(0_i64..) {
            let insert = sqlx::query("INSERT INTO sector_note (kind, part, revision, body) VALUES ($1, $2, $3, $4)");
            self.execute(SLOW, insert.bind(kind.clone()).bind(part).bind(revision).bind(body.clone())).await?;
        }
        Ok(())
    }
}
