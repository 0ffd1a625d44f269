//! Lists that the cell import keeps beside the table. They change in the same transaction as it does.

use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row;

use super::{BATCH, Db, Result, SLOW};

#[derive(Clone, Copy)]
pub enum NoteKind {
    /// Rows that have no position yet.
    Waiting,
    /// What the last import replaced.
    Undo,
}

impl NoteKind {
    fn word(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Undo => "undo",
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
        Ok(Self { kind, parts: items.chunks(1024).map(serde_json::to_string).collect::<serde_json::Result<_>>()? })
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

    pub(super) async fn write_note(&mut self, note: &Note, revision: i64) -> Result<()> {
        let kind = note.kind.word();
        self.run(SLOW, format!("DELETE FROM sector_note WHERE kind = '{kind}'")).await?;
        for (body, part) in note.parts.iter().zip(0_i64..) {
            let insert = sqlx::query("INSERT INTO sector_note (kind, part, revision, body) VALUES ($1, $2, $3, $4)");
            self.execute(BATCH, insert.bind(kind).bind(part).bind(revision).bind(body.clone())).await?;
        }
        Ok(())
    }
}
