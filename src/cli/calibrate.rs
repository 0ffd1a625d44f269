//! `gmlc cells calibrate`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde_json::json;

use super::admin::Admin;
use super::edit::Proposal;
use super::import::{Identities, Reading, explain};
use super::output::{self, counted, note, say};
use super::progress::Progress;
use super::tables::RowChange;
use crate::audit::report::each_query;
use crate::cells::calibration::{Calibration, Dropped, Sample, Samples, Score, calibrate};
use crate::cells::{Cells, read_sample_file};
use crate::geo::Circle;
use crate::host::clock::{self, parse_moment};
use crate::model::{Delivered, Name, Sector, Time};
use crate::node::Config;
use crate::store::Listing;

const DEFAULT_PERIOD: std::time::Duration = std::time::Duration::from_secs(90 * 86_400);
/// Circles that hold less than the first of these are warned of, and less than the second are not applied.
const POOR: [f64; 2] = [0.87, 0.75];

#[derive(Args)]
pub(super) struct Arguments {
    /// A drive test or the network's own measurements: CSV, TSV or xlsx, or - for standard input
    ///
    /// A row needs a latitude, a longitude, and an ESRD or a cell identity. A time and a drive are optional.
    /// Without a file, the samples are the audit trail's good fixes from early in each call.
    samples: Option<PathBuf>,
    /// With no file, read the audit trail from this time: 30d for a month ago, or a UTC date [default: 90d]
    #[arg(long, value_name = "PERIOD", value_parser = parse_moment, conflicts_with = "samples")]
    since: Option<Time>,
    /// Store the circles, in place of any earlier ones. Without this, nothing is changed.
    #[arg(long)]
    apply: bool,
    /// Remove every calibrated circle, so that sectors go by their range again
    #[arg(long, conflicts_with_all = ["samples", "since", "apply", "json"])]
    clear: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: Reading,
    #[command(flatten)]
    identities: Identities,
}

pub(super) async fn run(arguments: &Arguments, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    let stored = admin.db.list::<Sector>().await?;
    if arguments.clear {
        let cleared = store(&mut admin, stored, |_| None, "cleared the calibrated circles".to_owned()).await?;
        return say!("Cleared the calibrated circles of {}.", counted(cleared, "sector"));
    }
    ensure!(!stored.items.is_empty(), "there are no sectors in {}: add them with `gmlc cells import`", admin.place);
    let cells = Cells::new(config.choice.least_beamwidth);
    cells.install(&stored.items);
    let (mut samples, source) = match &arguments.samples {
        Some(file) => {
            let ((bytes, format), progress) = (arguments.reading.read(file)?, Progress::new("Read", None));
            let read =
                read_sample_file(&bytes, &format, &arguments.identities.network(), &cells, || progress.advance(1));
            drop((progress, bytes));
            let (samples, findings) = read.with_context(|| file.display().to_string())?;
            if samples.count() == 0 && findings.bad_rows.is_empty() {
                explain(&findings);
                bail!("{} has no sample of any sector in the table, so nothing was changed", file.display());
            }
            arguments.reading.review(file, &findings, samples.count(), "")?;
            (samples, file.display().to_string())
        }
        None => (from_audit_trail(&mut admin, &cells, arguments.since).await?, "the audit trail".to_owned()),
    };
    note!("Learning from {} in {source}.", counted(samples.count(), "sample"));
    let doubt = samples.doubt().map_err(anyhow::Error::msg).context("nothing was changed")?;
    doubt.iter().for_each(|doubt| note!("warning: {doubt}"));
    let calibration = calibrate(&stored.items, &cells, &mut samples).context("nothing was changed")?;
    let inside = calibration.trial.calibrated.inside;
    let apply = arguments.apply && inside >= POOR[1];
    if apply {
        let what = format!("calibrated {} from {source}", counted(calibration.circles.len(), "sector"));
        store(&mut admin, stored, |sector| calibration.circles.get(&sector.name()).copied(), what).await?;
    }
    print(&calibration, samples.count(), apply, arguments.json)?;
    let share = format!("the circles hold only {:.1}% of the samples that were kept back", inside * 100.0);
    ensure!(apply == arguments.apply, "{share}, so nothing was changed: gather samples on more days and routes");
    if inside < POOR[0] {
        note!("warning: {share}. Samples from more days and routes would make them safer.");
    }
    warn_of_busy_places(&calibration.missing_a_busy_place);
    Ok(())
}

/// The samples cannot tell a busy building from a parked phone, but the operator may.
fn warn_of_busy_places(sectors: &[Name]) {
    if !sectors.is_empty() {
        note!(
            "warning: in {}, the circle misses places that gave many samples, and counted as few \
             callers. If those are busy buildings and not parked phones, the share above is too high. The first are {}, \
             and --json lists them all.",
            counted(sectors.len(), "sector"),
            sectors[..sectors.len().min(5)].join(", ")
        );
    }
}

/// One sample for each caller in each sector on each day, so that rebids and redials do not count again.
async fn from_audit_trail(admin: &mut Admin<'_>, cells: &Cells, since: Option<Time>) -> Result<Samples> {
    let (mut samples, mut seen, now) = (Samples::default(), HashSet::new(), clock::now());
    let (progress, mut rejected) = (Progress::new("Read", None), 0);
    let unknown = each_query(&mut admin.db, since.unwrap_or(now - DEFAULT_PERIOD), now, |summary| {
        progress.advance(1);
        let Some((label, evidence)) = summary.sector.zip(summary.evidence.filter(|evidence| evidence.is_good())) else {
            return;
        };
        if summary.delivered == Delivered::Sector {
            rejected += 1;
            return;
        }
        let time = Time::from_millis(summary.at_millis);
        if let Some(coverage) =
            cells.by_label(&label).filter(|_| seen.insert((label, summary.caller, time.civil().date())))
        {
            samples.add(
                &coverage.sector,
                Sample { place: evidence.place(), time: Some(time), drive: Some(summary.caller) },
            );
        }
    })
    .await?;
    super::report::note_unknown(unknown);
    if rejected > 0 {
        note!("Left out {} that the gateway itself rejected.", counted(rejected, "position"));
    }
    Ok(samples)
}

/// Says how many sectors that changed.
async fn store(
    admin: &mut Admin<'_>,
    stored: Listing<Sector>,
    circle_of: impl Fn(&Sector) -> Option<Circle>,
    what: String,
) -> Result<usize> {
    let changed = |sector: &Arc<Sector>| {
        let calibrated = circle_of(sector).map(Box::new);
        (calibrated != sector.calibrated)
            .then(|| RowChange::put(Some(sector), Sector { calibrated, ..(**sector).clone() }))
    };
    let rows = Vec::from_iter(stored.items.iter().filter_map(changed));
    let count = rows.len();
    if count > 0 {
        Proposal::new(stored, rows, what).write(admin).await?;
    }
    Ok(count)
}

fn print(calibration: &Calibration, samples: usize, applied: bool, json: bool) -> Result<()> {
    let (Calibration { trial, sampled, dropped, .. }, sectors) = (calibration, calibration.circles.len());
    if json {
        let mut object = json!(trial);
        for (name, value) in [
            ("samples", json!(samples)),
            ("sectors", json!(sectors)),
            ("sampled_sectors", json!(sampled)),
            ("dropped", json!(dropped)),
            ("missing_a_busy_place", json!(calibration.missing_a_busy_place)),
            ("applied", json!(applied)),
        ] {
            object[name] = value;
        }
        return output::json(&object);
    }
    let Dropped { before_a_move, repeated, wild } = dropped;
    say!(
        "Not learned from: {wild} wild, {repeated} repeated, and {before_a_move} from before their sector was moved or turned."
    )?;
    say!(
        "Judged on {} from {}, which come to {} at {}:\n",
        counted(trial.judged_samples, "sample"),
        trial.judged_on,
        counted(trial.judged_callers, "caller"),
        counted(trial.judged_places, "place")
    )?;
    let row = |name: &str, score: &Score| {
        let [low, high] = score.inside_interval.map(percent);
        let radii = [score.median_radius_m, score.p90_radius_m].map(|metres| format!("{metres} m"));
        [name.to_owned(), percent(score.inside), format!("{low} to {high}")].into_iter().chain(radii).collect()
    };
    let header = output::header(["Circles", "Inside", "95% interval", "Median radius", "90th percentile"]);
    output::table(&[header, row("Today's", &trial.today), row("Calibrated", &trial.calibrated)])?;
    if !trial.calibrated.worst_sectors.is_empty() {
        say!("\nThe calibrated circles that missed the most callers:")?;
    }
    for each in &trial.calibrated.worst_sectors {
        say!(
            "  {}: {} m held {} of {}",
            each.sector,
            each.radius_m,
            percent(each.inside),
            counted(each.callers, "caller")
        )?;
    }
    let (verb, next) = if applied {
        ("got", "`--clear` undoes this.")
    } else {
        ("would get", "Nothing was changed: `--apply` stores them.")
    };
    say!(
        "\nFrom all the samples, {} {verb} a calibrated circle ({sampled} from a sector's own samples). {next}",
        counted(sectors, "sector")
    )
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}
