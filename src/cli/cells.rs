//! `gmlc cells`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use serde_json::{Value, json};

use super::admin::{Admin, Edit};
use super::calibrate;
use super::import::{Progress, Source};
use super::output::{self, counted, note, or_blank, say};
use crate::cells::{self, Options, Plan};
use crate::geo::whole_metres;
use crate::model::{AddressPart, CellId, Coverage, Digits, Sector};
use crate::node::Config;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change sectors from a file, all or nothing
    ///
    /// A row needs a latitude, a longitude, a range, and an ESRD or a cell identity. Azimuth, beamwidth,
    /// PSAP and address are optional. Common headers and units are recognised.
    Import {
        #[command(flatten)]
        source: Source,
        /// The range of rows that give none
        #[arg(long, value_name = "METRES", value_parser = clap::value_parser!(u32).range(1..=500_000))]
        default_range: Option<u32>,
    },
    /// Fit the sectors' circles to where callers were measured to be
    ///
    /// It reports how many callers today's circles hold and how many calibrated ones would, judged on samples
    /// that it did not learn from. Only --apply changes an answer.
    Calibrate(calibrate::Arguments),
    /// List the sectors
    List {
        /// Only this PSAP's
        #[arg(long)]
        psap: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show a sector, and the circle that its callers get when there is no better fix
    Show {
        /// An ESRD or a cell identity
        key: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Write the table as a CSV file that imports back unchanged
    Export {
        /// Where to write it [default: standard output]
        file: Option<PathBuf>,
    },
    /// Remove sectors
    Remove {
        /// ESRDs or cell identities
        #[arg(required = true)]
        keys: Vec<String>,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    if let Command::Import { source, default_range } = &command {
        return import(source, *default_range, config).await;
    }
    if let Command::Calibrate(arguments) = &command {
        return calibrate::run(arguments, config).await;
    }
    let mut admin = Admin::connect(config).await?;
    let mut stored = admin.db.list::<Sector>().await?;
    stored.items.sort_by(|a, b| (a.esrd, &a.cell_id).cmp(&(b.esrd, &b.cell_id)));
    let sectors = &stored.items;
    match command {
        Command::List { psap, json } => {
            let wanted = |sector: &&Arc<Sector>| {
                psap.as_ref().is_none_or(|psap| {
                    sector.psap.as_ref().is_some_and(|own| own.to_uppercase() == psap.to_uppercase())
                })
            };
            let listed = sectors.iter().filter(wanted);
            if json {
                return output::json(&listed.map(|sector| as_json(sector)).collect::<Vec<_>>());
            }
            if sectors.is_empty() {
                note!("There are no sectors in {}. Add them with `gmlc cells import`.", admin.place);
            }
            let header = output::header([
                "ESRD",
                "Cell",
                "Latitude",
                "Longitude",
                "Azimuth",
                "Beamwidth",
                "Range m",
                "PSAP",
                "Site",
            ]);
            output::table(&std::iter::once(header).chain(listed.map(|sector| row(sector))).collect::<Vec<_>>())
        }
        Command::Show { key, json } => find(sectors, &key)?
            .into_iter()
            .try_for_each(|sector| show(&Coverage::of(Arc::clone(sector), config.choice.least_beamwidth), json)),
        Command::Export { file } => match file {
            Some(path) => {
                let file = std::fs::File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
                Ok(cells::export(sectors.iter().map(Arc::as_ref), file)?)
            }
            None => Ok(cells::export(sectors.iter().map(Arc::as_ref), std::io::stdout().lock())?),
        },
        Command::Remove { keys } => {
            let found = keys.iter().map(|key| find(sectors, key)).collect::<Result<Vec<_>>>()?;
            let remove = Vec::from_iter(
                found.iter().flatten().map(|sector| sector.key()).collect::<std::collections::BTreeSet<_>>(),
            );
            let what = format!("removed {}: {}", counted(remove.len(), "sector"), sample(keys.iter().cloned()));
            admin
                .apply(
                    Edit::<Sector> { based_on: stored.revision, put: &[], remove: &remove, what, client: None },
                    |_| (),
                )
                .await?;
            say!("Removed {}.", counted(remove.len(), "sector"))
        }
        Command::Import { .. } | Command::Calibrate(_) => Ok(()),
    }
}

async fn import(source: &Source, default_range: Option<u32>, config: &Config) -> Result<()> {
    let (bytes, format) = source.read()?;
    let progress = Progress::new("Read", None);
    let read =
        cells::read_cell_file(&bytes, &Options { format, default_range_m: default_range.map(f64::from) }, || {
            progress.advance(1)
        });
    drop((progress, bytes));
    let (sectors, findings) = read.with_context(|| source.name())?;
    source.review(&findings, sectors.len())?;
    let least = config.choice.least_beamwidth;
    if let narrow @ 1.. = sectors.iter().filter(|sector| sector.area.opening < least).count() {
        note!(
            "note: {} with a beamwidth under {least}° will be widened to {least}° for locating, as an antenna serves more \
             than its beam. The table keeps the value as imported.",
            counted(narrow, "sector")
        );
    }

    let mut admin = Admin::connect(config).await?;
    let stored = admin.db.list::<Sector>().await?;
    let Plan { put, remove, changed, unchanged, uncalibrated } = cells::plan(&stored.items, sectors, source.replace);
    let summary = format!(
        "{} added, {} changed, {} removed, {unchanged} unchanged",
        put.len() - changed.len(),
        changed.len(),
        remove.len()
    );
    if !source.dry_run && put.len() + remove.len() > 0 {
        let progress = Progress::new("Wrote", Some(put.len() + remove.len()));
        let edit = Edit {
            based_on: stored.revision,
            put: &put,
            remove: &remove,
            what: format!("imported cells from {}: {summary}", source.name()),
            client: None,
        };
        admin.apply(edit, |rows| progress.advance(rows)).await?;
    }
    say!("Sectors: {summary}.{}", if source.dry_run { " This was a dry run, so nothing was written." } else { "" })?;
    if uncalibrated > 0 {
        say!("Calibrated circles dropped, as their sectors were moved or turned: {uncalibrated}")?;
    }
    for (label, keys) in [("Changed", &changed), ("Removed", &remove)].into_iter().filter(|(_, keys)| !keys.is_empty())
    {
        say!("{label}: {}", sample(keys.iter().map(|key| key.trim_matches('/').to_owned())))?;
    }
    Ok(())
}

/// The first few.
fn sample(keys: impl ExactSizeIterator<Item = String>) -> String {
    let more = keys.len().checked_sub(20).filter(|&more| more > 0).map(|more| format!("and {more} more"));
    keys.take(20).chain(more).collect::<Vec<_>>().join(", ")
}

fn find<'a>(sectors: &'a [Arc<Sector>], key: &str) -> Result<Vec<&'a Arc<Sector>>> {
    let (esrd, cell) = (Digits::parse_routing(key), key.parse::<CellId>().ok());
    let found: Vec<_> = sectors
        .iter()
        .filter(|sector| (esrd.is_some() && sector.esrd == esrd) || (cell.is_some() && sector.cell_id == cell))
        .collect();
    if found.is_empty() {
        bail!("no sector has the ESRD or cell identity {key:?}: `gmlc cells list` shows those that exist")
    } else {
        Ok(found)
    }
}

fn row(sector: &Sector) -> Vec<String> {
    let area = sector.area;
    let numbers = [area.origin.latitude, area.origin.longitude, area.azimuth, area.opening, area.outer_m]
        .map(|number| number.to_string());
    let texts = [sector.psap.as_deref(), sector.address.get(AddressPart::Site)].map(or_blank);
    [or_blank(sector.esrd), or_blank(sector.cell_id.as_ref())].into_iter().chain(numbers).chain(texts).collect()
}

/// With the cell file's own column names.
fn as_json(sector: &Sector) -> Value {
    let area = sector.area;
    let mut object = json!({
        "esrd": sector.esrd, "cell_id": sector.cell_id, "latitude": area.origin.latitude, "longitude": area.origin.longitude,
        "azimuth": area.azimuth, "beamwidth": area.opening, "range_m": area.outer_m, "psap": sector.psap, "indoor": sector.indoor,
        "calibrated": sector.calibrated.is_some(),
    });
    for (part, text) in AddressPart::ALL.iter().filter_map(|&part| Some((part, sector.address.get(part)?))) {
        object[part.word()] = text.into();
    }
    object
}

fn show(coverage: &Coverage, json: bool) -> Result<()> {
    let (mut object, circle) = (as_json(&coverage.sector), coverage.circle);
    if coverage.area != coverage.sector.area {
        object["served_beamwidth"] = coverage.area.opening.into();
    }
    let (centre, radius) = (circle.centre, whole_metres(circle.radius_m));
    if json {
        object["circle"] = json!({"latitude": centre.latitude, "longitude": centre.longitude, "radius_m": radius});
        return output::json(&object);
    }
    let fields = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let rows =
        fields.map(|(name, value)| vec![name.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned)]);
    output::table(
        &rows
            .chain([vec![
                "circle".to_owned(),
                format!("{radius} m around {:.5}, {:.5}, at 90%", centre.latitude, centre.longitude),
            ]])
            .collect::<Vec<_>>(),
    )
}
