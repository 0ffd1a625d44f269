//! The changes to cells, pools, PSAPs and opt-outs that the trail has on record.

use serde::Serialize;

use crate::model::{Entry, Name, Record, Time};
use crate::store::{AuditFilter, Db, Kinds, Result};

#[derive(Serialize)]
pub struct ChangeRecord {
    pub id: i64,
    pub at: Time,
    pub node: Name,
    pub by: Name,
    /// `None` if its rows were not kept.
    pub table: Option<Name>,
    pub what: String,
    /// The first few, in words.
    #[serde(skip)]
    pub rows: Vec<String>,
}

/// Oldest first.
pub async fn latest(db: &mut Db, limit: usize) -> Result<Vec<ChangeRecord>> {
    let filter = AuditFilter { kinds: Kinds::TableChanges, ..AuditFilter::default() };
    let read = |(_, body): &(_, String)| match serde_json::from_str(body).ok()? {
        Record { at, id, node, entry: Entry::Change { by, what, table, rows, .. } } => {
            Some(ChangeRecord { id, at, node, by, table, what, rows })
        }
        _ => None,
    };
    Ok(db.audit_page(&filter, true, limit.min(i32::MAX as usize)).await?.iter().rev().filter_map(read).collect())
}

pub fn table<'a>(changes: impl IntoIterator<Item = &'a ChangeRecord>) -> Vec<Vec<String>> {
    let row = |it: &ChangeRecord| vec![it.id.to_string(), format!("{:.0}", it.at), it.by.to_string(), it.what.clone()];
    [["Id", "When (UTC)", "Who", "What"].map(str::to_owned).into()]
        .into_iter()
        .chain(changes.into_iter().map(row))
        .collect()
}
