//! `gmlc cells import` and `gmlc cells undo`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::admin::Admin;
use super::edit::{self, Proposal};
use super::import::{Identities, Source};
use super::output::{counted, note, sample};
use super::progress::Progress;
use super::tables::{Edited, RowChange};
use crate::cells::import::{self, Options, Plan};
use crate::cells::{self, Defaults, Entry};
use crate::host::clock;
use crate::model::{Sector, Time, printable};
use crate::node::Config;
use crate::store::{Note, NoteKind};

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
    let plan =
        import::plan(&stored.items, &waiting, file, Options { defaults, replace: source.replace, now: clock::now() });
    let plan = plan.with_context(|| source.name())?;
    source.review(&plan.findings, rows - plan.findings.bad_rows.len())?;
    remark(&plan, config);
    if !plan.losing_esrds.is_empty() && !arguments.drop_esrds {
        bail!(
            "nothing was changed, as an ALI that asks with one of these ESRDs would no longer get the sector that it names \
             today: {}. If that is meant, add --drop-esrds; with --dry-run as well, it shows each change first",
            sample(plan.losing_esrds.iter().map(|sector| Edited::label(&**sector)))
        );
    }

    let uncalibrated = plan
        .put
        .iter()
        .filter(|(new, old)| new.calibrated.is_none() && old.as_ref().is_some_and(|old| old.calibrated.is_some()));
    let dropped = match uncalibrated.count() {
        0 => String::new(),
        count => format!("\nCalibrated circles dropped, as their sectors were moved or turned: {count}"),
    };
    let put = plan.put.into_iter().map(|(sector, old)| RowChange::put(old.as_ref(), sector));
    let rows = Vec::from_iter(put.chain(plan.removed.iter().map(RowChange::removal)));
    let (mut proposal, headline) = Proposal::import(stored, rows, plan.unchanged, &source.name());
    if !proposal.rows.is_empty() || plan.waiting != waiting {
        let undo = std::iter::once(Undo::Import { file: source.name(), at: clock::now() })
            .chain(proposal.rows.iter().filter_map(|row| row.before.clone()).map(Undo::Sector))
            .chain(waiting.into_iter().map(|entry| Undo::Waiting(entry.into())));
        proposal.notes =
            vec![Note::new(NoteKind::Undo, &Vec::from_iter(undo))?, Note::new(NoteKind::Waiting, &plan.waiting)?];
    }
    proposal.carry_out(&mut admin, source.options, &(headline + &dropped)).await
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

/// What the last import replaced. Every release since 0.2.0 keeps it in this form.
pub(super) struct LastImport {
    name: String,
    pub(super) revision: i64,
    sectors: Vec<Arc<Sector>>,
    pub(super) waiting: Vec<Entry>,
}

pub(super) async fn last_import(admin: &mut Admin<'_>) -> Result<Option<LastImport>> {
    let (lines, revision) = admin.db.note::<Undo>(NoteKind::Undo).await?;
    let (mut name, mut sectors, mut waiting) = (None, Vec::new(), Vec::new());
    for line in lines {
        match line {
            Undo::Import { file, at } => name = Some(format!("the import of {} at {at:.0}", printable(&file, 200))),
            Undo::Sector(sector) => sectors.push(sector),
            Undo::Waiting(entry) => waiting.push(*entry),
        }
    }
    Ok(name.map(|name| LastImport { name, revision, sectors, waiting }))
}

pub(super) async fn undo(options: edit::Options, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    let (stored, last) = (admin.db.list::<Sector>().await?, last_import(&mut admin).await?);
    let LastImport { name, revision, sectors, waiting } =
        last.with_context(|| format!("{} has no import to undo: only the last can be, and only once", admin.place))?;
    ensure!(
        admin.db.read_since::<Sector>(Some(revision)).await?.0.is_empty(),
        "sectors have been changed since {name}, so it cannot be undone: `gmlc changes list` shows the change"
    );
    let written: HashSet<String> =
        admin.db.read_since::<Sector>(Some(revision - 1)).await?.0.items().iter().map(|it| it.key()).collect();
    let mut written: HashMap<String, _> =
        stored.items.iter().map(|it| (it.key(), it)).filter(|(key, _)| written.contains(key)).collect();
    let mut rows = Vec::from_iter(
        sectors.into_iter().map(|old| RowChange { before: written.remove(&old.key()).cloned(), after: Some(old) }),
    );
    let summary = format!("{} put back, and {} taken away", counted(rows.len(), "sector"), written.len());
    rows.extend(written.into_values().map(RowChange::removal));
    let notes = vec![Note::new::<Undo>(NoteKind::Undo, &[])?, Note::new(NoteKind::Waiting, &waiting)?];
    let proposal = Proposal { notes, ..Proposal::new(stored, rows, format!("undid {name}: {summary}")) };
    proposal
        .carry_out(
            &mut admin,
            options,
            &format!("{} {name}: {summary}.", if options.dry_run { "Undoing" } else { "Undid" }),
        )
        .await
}
