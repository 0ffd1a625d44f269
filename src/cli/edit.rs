//! The one path by which cells, pools, PSAPs and opt-outs change: compare, check, write and record.

use std::collections::{BTreeMap, HashSet};
use std::io::IsTerminal;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::admin::{Admin, record};
use super::output::{self, counted, note, sample, say};
use super::progress::Progress;
use super::tables::{Edited, Routed, RowChange};
use crate::host::clock;
use crate::model::{Entry, printable};
use crate::psaps::review::{Finding, added};
use crate::store::{Change, Listing, Note, NoteKind};

/// How many changed rows are shown, unless it is a dry run.
const SHOWN: usize = 20;
/// How many are spelt out in the audit record. `gmlc changes show` has them all.
const RECORDED: usize = 100;

#[derive(Args, Clone, Copy, Default)]
pub(super) struct Options {
    /// Check and show what would change, but change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Change nothing if more than this many rows would be removed [default: at a terminal, ask past a tenth]
    #[arg(long, value_name = "ROWS")]
    max_removed: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// What a command wants to do to one table.
pub(super) struct Proposal<T> {
    pub(super) stored: Listing<T>,
    pub(super) rows: Vec<RowChange<T>>,
    /// How many rows an import gave that are as they were.
    pub(super) unchanged: usize,
    /// For the audit trail, such as `imported cells from cells.csv: 3 added`.
    pub(super) what: String,
    /// Lists that change with the table.
    pub(super) notes: Vec<Note>,
}

impl<T: Edited> Proposal<T> {
    pub(super) fn new(stored: Listing<T>, rows: Vec<RowChange<T>>, what: String) -> Self {
        Self { stored, rows, unchanged: 0, what, notes: Vec::new() }
    }

    /// With the `what` of an import, and its headline.
    pub(super) fn import(stored: Listing<T>, rows: Vec<RowChange<T>>, unchanged: usize, file: &str) -> (Self, String) {
        let [added, changed, removed] = RowChange::count(&rows);
        let (summary, [title, plural]) =
            (format!("{added} added, {changed} changed, {removed} removed, {unchanged} unchanged"), T::TITLES);
        let what = format!("imported {plural} from {file}: {summary}");
        (Self { unchanged, ..Self::new(stored, rows, what) }, format!("{title}: {summary}."))
    }

    /// Checks it, makes it unless this is a dry run, and prints `headline` and the details.
    pub(super) async fn carry_out(self, admin: &mut Admin<'_>, options: Options, headline: &str) -> Result<()> {
        let ([added, changed, removed], findings) = (RowChange::count(&self.rows), self.findings(admin).await?);
        findings.iter().for_each(|finding| note!("warning: {finding}"));
        self.allow_removal(removed, options)?;
        let is_made = !options.dry_run && (!self.rows.is_empty() || !self.notes.is_empty());
        let id = if is_made { Some(self.write(admin).await?) } else { None };
        if options.json {
            let rows = Vec::from_iter(
                self.rows.iter().take(if options.dry_run { usize::MAX } else { RECORDED }).map(RowChange::as_json),
            );
            return output::json(&json!({
                "id": id, "table": T::TABLE, "dry_run": options.dry_run, "added": added, "changed": changed, "removed": removed,
                "unchanged": self.unchanged, "rows": rows, "findings": findings,
            }));
        }
        say!("{headline}{}", if options.dry_run { " This was a dry run, so nothing was written." } else { "" })?;
        details(&self.rows, options.dry_run).iter().try_for_each(|line| say!("{}", printable(line, usize::MAX)))?;
        if let Some(id) = id.filter(|_| changed + removed > 0) {
            note!("`gmlc changes undo {id}` takes this back.");
        }
        Ok(())
    }

    /// Those that the tables do not have already.
    async fn findings(&self, admin: &mut Admin<'_>) -> Result<Vec<Finding>> {
        if self.rows.is_empty() || T::slot(&mut Routed::default()).is_none() {
            return Ok(Vec::new());
        }
        let (mut tables, routing, now) =
            (Routed::read_but(admin, T::TABLE).await?, admin.config.routing(), clock::now());
        let mut with = |items: Vec<Arc<T>>| {
            T::slot(&mut tables).into_iter().zip([items]).for_each(|(slot, items)| *slot = items);
            tables.findings(routing, now)
        };
        let replaced: HashSet<*const T> =
            self.rows.iter().filter_map(|row| row.before.as_ref()).map(Arc::as_ptr).collect();
        let kept = self.stored.items.iter().filter(|item| !replaced.contains(&Arc::as_ptr(item)));
        let after = with(kept.chain(self.rows.iter().filter_map(|row| row.after.as_ref())).cloned().collect());
        Ok(added(after, &with(self.stored.items.clone())))
    }

    /// A file that was cut short must not empty a table.
    fn allow_removal(&self, removed: usize, options: Options) -> Result<()> {
        let (all, what) = (self.stored.items.len(), counted(self.stored.items.len(), T::NOUN));
        match options.max_removed {
            Some(most) => ensure!(
                removed <= most,
                "this would remove {removed} of the {what}, past --max-removed {most}, so nothing was changed"
            ),
            None if removed * 10 <= all || removed < 2 => {}
            None if !options.dry_run && std::io::stdin().is_terminal() => {
                note!("This removes {removed} of the {what}. Go on? [y/N]");
                let mut answer = String::new();
                std::io::stdin().read_line(&mut answer)?;
                ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was changed");
            }
            None => note!("warning: this removes {removed} of the {what}. --max-removed sets a limit."),
        }
        Ok(())
    }

    /// Writes the rows, their history and the audit record together, and gives the change's id.
    pub(super) async fn write(&self, admin: &mut Admin<'_>) -> Result<i64> {
        admin.join_installation().await?;
        let mut record = record(admin.config, self.what.clone(), None);
        if let Entry::Change { table, rows, .. } = &mut record.entry {
            // What was lost matters more than what was added.
            let (added, others) = (
                self.rows.iter().filter(|row| row.before.is_none()),
                self.rows.iter().filter(|row| row.before.is_some()),
            );
            (*table, *rows) = (
                Some(T::TABLE.into()),
                others.chain(added.take(SHOWN)).take(RECORDED).map(RowChange::describe).collect(),
            );
            rows.extend(
                (self.rows.len() > rows.len())
                    .then(|| format!("`gmlc changes show {}` lists all {}", record.id, self.rows.len())),
            );
        }
        let put = Vec::from_iter(self.rows.iter().filter_map(|row| row.after.as_deref()));
        let mut remove: HashSet<String> =
            self.rows.iter().filter_map(|row| Some(row.before.as_ref()?.name())).collect();
        for item in put.iter().take(if remove.is_empty() { 0 } else { usize::MAX }) {
            remove.remove(&item.name());
        }
        let (remove, history) = (Vec::from_iter(remove), Note::new(NoteKind::History(record.id), &self.rows)?);
        let (notes, progress) = (
            Vec::from_iter(self.notes.iter().chain([&history])),
            Progress::new("Wrote", Some(put.len() + remove.len())),
        );
        let change =
            Change { based_on: self.stored.revision, put: &put, remove: &remove, notes: &notes, record: &record };
        admin.db.change(change, |rows| progress.advance(rows)).await?;
        Ok(record.id)
    }
}

/// What changes, field by field.
fn details<T: Edited>(rows: &[RowChange<T>], in_full: bool) -> Vec<String> {
    let changed = Vec::from_iter(rows.iter().filter(|row| row.before.is_some() && row.after.is_some()));
    let mut by_field = BTreeMap::<&str, usize>::new();
    for (field, _) in changed.iter().flat_map(|row| row.differences()) {
        *by_field.entry(field).or_default() += 1;
    }
    let totals = Vec::from_iter(by_field.iter().map(|(field, count)| format!("{field} in {count}")));
    let mut lines = Vec::from_iter((!changed.is_empty()).then(|| format!("Changed: {}", totals.join(", "))));
    let shown = if in_full { changed.len() } else { SHOWN.min(changed.len()) };
    lines.extend(changed[..shown].iter().map(|row| format!("  {}", row.describe())));
    lines.extend(
        (shown < changed.len()).then(|| format!("  and {} more, which a dry run lists in full", changed.len() - shown)),
    );
    let removed = Vec::from_iter(rows.iter().filter(|row| row.after.is_none()).map(RowChange::label));
    if !removed.is_empty() {
        lines.push(format!("Removed: {}", if in_full { removed.join(", ") } else { sample(removed.into_iter()) }));
    }
    lines
}
