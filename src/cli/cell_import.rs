//! `gmlc cells import` and `gmlc cells undo`.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::admin::{Admin, Edit};
use super::import::{Identities, Progress, Source};
use super::output::{counted, note, sample, say};
use crate::cells::import::{self, Options, Plan};
use crate::cells::{self, Defaults, Entry};
use crate::host::clock;
use crate::model::{Sector, Time, printable};
use crate::node::Config;
use crate::store::{Note, NoteKind};

/// How many changed sectors are shown, unless it is a dry run.
const SHOWN: usize = 20;

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    identities: Identities,
    /// The range of new sectors whose rows give none
    #[arg(long, value_name = "METRES", value_parser = clap::value_parser!(u32).range(1..=500_000))]
    default_range: Option<u32>,
    /// The beamwidth of sectors that have an azimuth and no width, such as 120 [default: a full circle]
    #[arg(long, value_name = "DEGREES", value_parser = clap::value_parser!(u16).range(1..=360))]
    default_beamwidth: Option<u16>,
    /// Go ahead even if a sector loses its ESRD, or an ESRD its sector
    #[arg(long)]
    drop_esrds: bool,
}

/// A line of what the last import replaced.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Undo {
    Import { file: String, at: Time },
    Sector(Arc<Sector>),
    Waiting(Box<Entry>),
}

pub(super) async fn import(arguments: &Arguments, config: &Config) -> Result<()> {
    let source = &arguments.source;
    let ((bytes, format), progress) = (source.read()?, Progress::new("Read", None));
    let file = cells::read_cell_file(&bytes, &format, &arguments.identities.network(), || progress.advance(1));
    drop((progress, bytes));
    let file = file.with_context(|| source.name())?;

    let mut admin = Admin::connect(config).await?;
    let stored = admin.latest::<Sector>().await?;
    let (waiting, _) = admin.db.note::<Entry>(NoteKind::Waiting).await?;
    let defaults = Defaults {
        range_m: arguments.default_range.map(f64::from),
        beamwidth: arguments.default_beamwidth.map(f64::from),
    };
    let rows = file.rows.len() + file.findings.bad_rows.len();
    let plan = import::plan(
        &stored.items,
        &waiting,
        file,
        Options { defaults, replace: source.replace, now: crate::host::clock::now() },
    );
    let plan = plan.with_context(|| source.name())?;
    source.review(&plan.findings, rows - plan.findings.bad_rows.len())?;
    remark(&plan, config);
    if !plan.losing_esrds.is_empty() && !arguments.drop_esrds {
        bail!(
            "nothing was changed, as an ALI that asks with one of these ESRDs would no longer get the sector that it names \
             today: {}. If that is meant, add --drop-esrds; with --dry-run as well, it shows each change first",
            sample(plan.losing_esrds.iter().map(|sector| label(sector)))
        );
    }

    let changed = plan.put.iter().filter(|(_, old)| old.is_some()).count();
    let (added, removed, unchanged) = (plan.put.len() - changed, plan.removed.len(), plan.unchanged);
    let summary = format!("{added} added, {changed} changed, {removed} removed, {unchanged} unchanged");
    let (details, waiting_changes) = (details(&plan, source.dry_run), plan.waiting != waiting);
    let writes = !source.dry_run && (plan.put.len() + removed > 0 || waiting_changes);
    if writes {
        let replaced: Vec<_> = plan.put.iter().filter_map(|(_, old)| old.clone()).chain(plan.removed).collect();
        let put: Vec<Sector> = plan.put.into_iter().map(|(sector, _)| sector).collect();
        let remove = keys_missing(&replaced, put.iter());
        let undo = std::iter::once(Undo::Import { file: source.name(), at: clock::now() })
            .chain(replaced.into_iter().map(Undo::Sector))
            .chain(waiting.into_iter().map(|entry| Undo::Waiting(entry.into())));
        let notes = [Note::new(NoteKind::Undo, &Vec::from_iter(undo))?, Note::new(NoteKind::Waiting, &plan.waiting)?];
        let what = format!("imported cells from {}: {summary}", source.name());
        let progress = Progress::new("Wrote", Some(put.len() + remove.len()));
        let edit = Edit { based_on: stored.revision, put: &put, remove: &remove, what, client: None };
        admin.apply_with_notes(edit, &notes, |rows| progress.advance(rows)).await?;
    }
    say!("Sectors: {summary}.{}", if source.dry_run { " This was a dry run, so nothing was written." } else { "" })?;
    details.iter().try_for_each(|line| say!("{line}"))?;
    if writes && changed + removed > 0 {
        note!("`gmlc cells undo` takes this import back.");
    }
    Ok(())
}

fn remark(plan: &Plan, config: &Config) {
    let least = config.choice.least_beamwidth;
    if let narrow @ 1.. = plan.put.iter().filter(|(sector, _)| sector.area.opening < least).count() {
        note!(
            "note: {} with a beamwidth under {least}° will be widened to {least}° for locating, as an antenna serves more \
             than its beam. The table keeps the value as imported.",
            counted(narrow, "sector")
        );
    }
    if !plan.waiting.is_empty() {
        note!(
            "warning: waiting for a position, and locating no caller until a file gives one: {} ({} from this file): {}",
            counted(plan.waiting.len(), "row"),
            plan.newly_waiting,
            sample(plan.waiting.iter().map(Entry::label))
        );
    }
}

/// What changes, field by field.
fn details(plan: &Plan, in_full: bool) -> Vec<String> {
    let (mut by_field, mut lines, mut changed) = (BTreeMap::<&str, usize>::new(), Vec::new(), 0);
    let mut uncalibrated = 0;
    for (new, old) in plan.put.iter().filter_map(|(new, old)| Some((new, old.as_ref()?))) {
        let differences = Entry::of(old).differences(&Entry::of(new));
        differences.iter().for_each(|(field, _)| *by_field.entry(field).or_default() += 1);
        uncalibrated += usize::from(old.calibrated.is_some() && new.calibrated.is_none());
        changed += 1;
        if in_full || changed <= SHOWN {
            let fields: Vec<_> =
                differences.iter().map(|(field, [old, new])| format!("{field} {old} to {new}")).collect();
            lines.push(format!("  {}: {}", label(old), fields.join(", ")));
        }
    }
    if changed > lines.len() {
        lines.push(format!("  and {} more, which a dry run lists in full", changed - lines.len()));
    }
    let totals: Vec<_> = by_field.iter().map(|(field, count)| format!("{field} in {count}")).collect();
    let removed = plan.removed.iter().map(|sector| label(sector));
    let dropped = format!("Calibrated circles dropped, as their sectors were moved or turned: {uncalibrated}");
    ((uncalibrated > 0).then_some(dropped).into_iter())
        .chain((changed > 0).then(|| format!("Changed: {}", totals.join(", "))))
        .chain(lines)
        .chain((!plan.removed.is_empty()).then(|| {
            format!("Removed: {}", if in_full { Vec::from_iter(removed).join(", ") } else { sample(removed) })
        }))
        .collect()
}

fn label(sector: &Sector) -> String {
    sector.key().trim_matches('/').to_owned()
}

/// The keys of `old` that none of `new` has.
fn keys_missing<'a>(old: &[Arc<Sector>], new: impl Iterator<Item = &'a Sector>) -> Vec<String> {
    let mut keys: HashSet<String> = old.iter().map(|sector| sector.key()).collect();
    if keys.is_empty() {
        return Vec::new();
    }
    for sector in new {
        keys.remove(&sector.key());
    }
    Vec::from_iter(keys)
}

pub(super) async fn undo(dry_run: bool, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    let based_on = admin.db.revision::<Sector>().await?;
    let (lines, revision) = admin.db.note::<Undo>(NoteKind::Undo).await?;
    let (mut import, mut put, mut waiting) = (None, Vec::new(), Vec::new());
    for line in lines {
        match line {
            Undo::Import { file, at } => import = Some(format!("the import of {} at {at:.0}", printable(&file, 200))),
            Undo::Sector(sector) => put.push(Arc::unwrap_or_clone(sector)),
            Undo::Waiting(entry) => waiting.push(entry),
        }
    }
    let import = import
        .with_context(|| format!("{} has no import to undo: only the last can be, and only once", admin.place))?;
    ensure!(
        admin.db.read_since::<Sector>(Some(revision)).await?.0.is_empty(),
        "sectors have been changed since {import}, so it cannot be undone: `gmlc audit` shows the change"
    );
    let written = admin.db.read_since::<Sector>(Some(revision - 1)).await?.0.items();
    let remove = keys_missing(&written, put.iter());
    let summary = format!("{} put back, and {} taken away", counted(put.len(), "sector"), remove.len());
    if dry_run {
        return say!("Undoing {import}: {summary}. This was a dry run, so nothing was written.");
    }
    let notes = [Note::new::<Undo>(NoteKind::Undo, &[])?, Note::new(NoteKind::Waiting, &waiting)?];
    let edit = Edit { based_on, put: &put, remove: &remove, what: format!("undid {import}: {summary}"), client: None };
    admin.apply_with_notes(edit, &notes, |_| ()).await?;
    say!("Undid {import}: {summary}.")
}
