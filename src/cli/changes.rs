//! `gmlc changes`.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use serde_json::{Value, json};

use super::admin::Admin;
use super::edit::{Options, Proposal};
use super::output::{self, counted, note, say};
use super::tables::{Edited, RowChange};
use crate::audit::changes::{self, ChangeRecord};
use crate::cells::Entry;
use crate::model::{KeyPool, OptOut, Psap, Sector, printable};
use crate::node::Config;
use crate::store::{Listed, Note, NoteKind};

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the changes to cells, pools, PSAPs and opt-outs, oldest first
    List {
        /// Only those that touched this ESRD, cell, key, PSAP or number
        #[arg(long, value_name = "NAME")]
        row: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show who made a change and when, with every field's old and new value
    Show {
        /// As `changes list` gives it
        id: i64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Take a change back, unless a later one touched the same rows
    Undo {
        /// As `changes list` gives it
        id: i64,
        #[command(flatten)]
        options: Options,
    },
}

/// Runs a generic function for the table that a change was to. It gives `None` for a change that kept no rows.
macro_rules! for_its_table {
    ($change:expr, $function:ident($($argument:expr),*)) => {
        match $change.table.as_deref() {
            Some(Sector::TABLE) => Some($function::<Sector>($($argument),*).await?),
            Some(KeyPool::TABLE) => Some($function::<KeyPool>($($argument),*).await?),
            Some(Psap::TABLE) => Some($function::<Psap>($($argument),*).await?),
            Some(OptOut::TABLE) => Some($function::<OptOut>($($argument),*).await?),
            _ => None,
        }
    };
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let admin = &mut Admin::connect(config).await?;
    admin.index_trail().await;
    let all = changes::latest(&mut admin.db, usize::MAX).await?;
    let place_of = |id: i64| {
        all.iter()
            .position(|change| change.id == id)
            .with_context(|| format!("there is no change {id}: `gmlc changes list` shows those on record"))
    };
    const NO_ROWS: &str =
        "its rows were not kept, as it was made by `gmlc database`, by a node or by an earlier release";
    match command {
        Command::List { row, json } => {
            let mut listed = Vec::new();
            for change in &all {
                match &row {
                    Some(name) if for_its_table!(change, touches(admin, change.id, name)) != Some(true) => {}
                    _ => listed.push(change),
                }
            }
            if json {
                return output::json(&listed);
            }
            if listed.is_empty() {
                note!("No such change is on record in {}.", admin.place);
            }
            output::table(&changes::table(listed))
        }
        Command::Show { id, json } => {
            let change = &all[place_of(id)?];
            let rows = for_its_table!(change, shown(admin, id, json));
            if json {
                let mut object = json!(change);
                object["rows"] = json!(rows);
                return output::json(&object);
            }
            say!("{:.0}, on node {}: {} {}.", change.at, change.node, change.by, printable(&change.what, usize::MAX))?;
            let Some(rows) = rows else { return say!("  No more is known: {NO_ROWS}.") };
            rows.iter().try_for_each(|row| say!("  {}", printable(row.as_str().unwrap_or_default(), usize::MAX)))
        }
        Command::Undo { id, options } => {
            let (change, later) = (&all[place_of(id)?], &all[place_of(id)? + 1..]);
            for_its_table!(change, undo(admin, change, later, options))
                .with_context(|| format!("change {id} cannot be undone: {NO_ROWS}"))
        }
    }
}

async fn history<T: Edited>(admin: &mut Admin<'_>, id: i64) -> Result<Vec<RowChange<T>>> {
    Ok(admin.db.note(NoteKind::History(id)).await?.0)
}

async fn shown<T: Edited>(admin: &mut Admin<'_>, id: i64, json: bool) -> Result<Vec<Value>> {
    Ok(history::<T>(admin, id)
        .await?
        .iter()
        .map(|row| if json { row.as_json() } else { row.describe().into() })
        .collect())
}

async fn touches<T: Edited>(admin: &mut Admin<'_>, id: i64, name: &str) -> Result<bool> {
    let numbering = &admin.config.numbering;
    let is_it = |item: &Arc<T>| item.name() == name || item.goes_by(name.trim(), numbering);
    Ok(history::<T>(admin, id).await?.iter().any(|row| row.before.iter().chain(&row.after).any(is_it)))
}

async fn undo<T: Edited>(
    admin: &mut Admin<'_>,
    change: &ChangeRecord,
    later: &[ChangeRecord],
    options: Options,
) -> Result<()> {
    let (id, made, stored) = (change.id, history::<T>(admin, change.id).await?, admin.latest::<T>().await?);
    let notes = Vec::from_iter(waiting_before(admin, change).await?);
    ensure!(!made.is_empty() || !notes.is_empty(), "change {id} has no rows on record, so there is nothing to undo");
    let mut rest: HashMap<String, &Arc<T>> = stored.items.iter().map(|item| (item.name(), item)).collect();
    let (mut rows, mut in_the_way) = (Vec::new(), None);
    for row in made {
        let now = row.after.as_ref().and_then(|after| rest.remove(&after.name()));
        let RowChange { before, after } = match now {
            Some(now) => T::rebased(row, now),
            None => row,
        };
        in_the_way = in_the_way.or(after.clone().filter(|_| now != after.as_ref()));
        rows.push(RowChange { before: now.cloned(), after: before });
    }
    let restored = Vec::from_iter(rows.iter().filter_map(|row| row.after.as_deref()));
    let same_name = restored.iter().find_map(|item| rest.get(&item.name())).map(|item| &***item);
    let rival = || T::rival(&restored, &Vec::from_iter(rest.values().map(|item| &***item)));
    if let Some(row) = in_the_way.as_deref().or(same_name).or_else(rival) {
        for other in later.iter().rev().filter(|other| other.table == change.table) {
            if touches::<T>(admin, other.id, &row.name()).await? {
                bail!(
                    "change {} has touched {} since, so nothing was changed. Undo that first: {} {}",
                    other.id,
                    row.label(),
                    other.by,
                    other.what
                );
            }
        }
        bail!("{} has been changed since, so nothing was changed", row.label());
    }
    let summary =
        format!("{} put back, and {} taken away", counted(restored.len(), T::NOUN), rows.len() - restored.len());
    let proposal = Proposal { notes, ..Proposal::new(stored, rows, format!("undid change {id}: {summary}")) };
    proposal.carry_out(admin, options, &format!("Undoing change {id}: {summary}.")).await
}

/// The rows that waited for a position before the last import of cells, if this change is that import.
async fn waiting_before(admin: &mut Admin<'_>, change: &ChangeRecord) -> Result<Option<Note>> {
    let (_, revision) = admin.db.note::<serde::de::IgnoredAny>(NoteKind::History(change.id)).await?;
    let (last, is_sectors) =
        (super::cell_import::last_import(admin).await?, change.table.as_deref() == Some(Sector::TABLE));
    let waiting: Option<Vec<Entry>> =
        last.filter(|last| is_sectors && last.revision == revision).map(|last| last.waiting);
    Ok(waiting.map(|waiting| Note::new(NoteKind::Waiting, &waiting)).transpose()?)
}
