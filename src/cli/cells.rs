//! `gmlc cells`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use clap::Subcommand;
use serde_json::{Value, json};

use super::admin::Admin;
use super::edit::{Options, Proposal};
use super::output::{self, counted, note, or_blank, sample};
use super::tables::RowChange;
use super::{calibrate, cell_import, verify};
use crate::cells::{self, Entry};
use crate::geo::whole_metres;
use crate::model::{Address, AddressPart, CellId, Coverage, Digits, Psap, Sector};
use crate::node::Config;
use crate::store::{Listing, Note, NoteKind};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change sectors from a CSV, TSV or xlsx file, all or nothing
    ///
    /// A sector needs a latitude, a longitude, a range, and an ESRD or a cell identity. Azimuth, beamwidth, PSAP and
    /// address are optional. An import changes only the fields that its file has, so several files can be joined by
    /// cell. Common headers and units are recognised.
    Import(cell_import::Arguments),
    /// Take back the last import
    Undo {
        #[command(flatten)]
        options: Options,
    },
    /// Show each sector's cell, ESRD, PSAP, URI, pool and circle, and fail if a caller would suffer
    Verify {
        /// Print CSV
        #[arg(long, conflicts_with = "json")]
        csv: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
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
        #[arg(required_unless_present = "site")]
        keys: Vec<String>,
        /// Every sector of the site with this name
        #[arg(long, value_name = "NAME")]
        site: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    match &command {
        Command::Import(arguments) => return cell_import::import(arguments, config).await,
        Command::Undo { options } => return cell_import::undo(*options, config).await,
        Command::Verify { csv, json } => return verify::run(&mut Admin::connect(config).await?, *csv, *json).await,
        Command::Calibrate(arguments) => return calibrate::run(arguments, config).await,
        _ => {}
    }
    let mut admin = Admin::connect(config).await?;
    let mut stored = admin.db.list::<Sector>().await?;
    stored.items.sort_unstable_by(|a, b| (a.esrd, &a.cell_id).cmp(&(b.esrd, &b.cell_id)));
    let (sectors, (waiting, _)) = (&stored.items, admin.db.note::<Entry>(NoteKind::Waiting).await?);
    match command {
        Command::List { psap, json } => {
            let wanted = |sector: &&Arc<Sector>| {
                psap.as_ref()
                    .is_none_or(|psap| sector.psap.as_ref().is_some_and(|own| Psap::key(own) == Psap::key(psap)))
            };
            let listed = sectors.iter().filter(wanted);
            if !waiting.is_empty() {
                note!("Not listed, as they wait for a position: {}", sample(waiting.iter().map(Entry::label)));
            }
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
        Command::Show { key, .. }
            if find(sectors, &key).is_err()
                && let Some(entry) = waiting.iter().find(|entry| waits_under(entry, &key)) =>
        {
            bail!("{key} waits for a file that gives its position. So far it has: {}", entry.describe())
        }
        Command::Show { key, json } => find(sectors, &key)?
            .into_iter()
            .try_for_each(|sector| show(&Coverage::of(Arc::clone(sector), config.choice.least_beamwidth), json)),
        Command::Export { file } => {
            Ok(cells::export(sectors.iter().map(Arc::as_ref), output::file_or_stdout(file.as_deref())?)?)
        }
        Command::Remove { keys, site, options } => remove(&mut admin, (stored, waiting), &keys, &site, options).await,
        Command::Import(_) | Command::Undo { .. } | Command::Calibrate(_) | Command::Verify { .. } => Ok(()),
    }
}

async fn remove(
    admin: &mut Admin<'_>,
    (stored, waiting): (Listing<Sector>, Vec<Entry>),
    keys: &[String],
    sites: &[String],
    options: Options,
) -> Result<()> {
    let is_at = |address: &Address, site: &String| {
        address.get(AddressPart::Site).is_some_and(|its| Psap::key(its) == Psap::key(site.trim()))
    };
    let is_named = |entry: &Entry| {
        keys.iter().any(|key| waits_under(entry, key)) || sites.iter().any(|site| is_at(&entry.address, site))
    };
    let (dropped, waiting): (Vec<_>, Vec<_>) = waiting.into_iter().partition(is_named);
    let mut found = BTreeMap::new();
    for key in keys {
        match find(&stored.items, key) {
            Ok(sectors) => found.extend(sectors.into_iter().map(|sector| (sector.key(), sector))),
            Err(_) if dropped.iter().any(|entry| waits_under(entry, key)) => {}
            Err(error) => return Err(error),
        }
    }
    for site in sites {
        let sectors = Vec::from_iter(stored.items.iter().filter(|sector| is_at(&sector.address, site)));
        let is_known = !sectors.is_empty() || dropped.iter().any(|entry| is_at(&entry.address, site));
        ensure!(is_known, "no sector has the site {site:?}: `gmlc cells list` shows those that exist");
        found.extend(sectors.into_iter().map(|sector| (sector.key(), sector)));
    }
    let rows = Vec::from_iter(found.into_values().map(RowChange::removal));
    let also =
        if dropped.is_empty() { String::new() } else { format!(" and {}", counted(dropped.len(), "waiting row")) };
    let removed = counted(rows.len(), "sector") + &also;
    let what = format!("removed {removed}: {}", sample([keys, sites].concat().into_iter()));
    let proposal =
        Proposal { notes: vec![Note::new(NoteKind::Waiting, &waiting)?], ..Proposal::new(stored, rows, what) };
    proposal.carry_out(admin, options, &format!("Removed {removed}.")).await
}

/// Whether an ESRD and a cell are those that a person means by `key`.
fn named_by(key: &str) -> impl Fn(Option<Digits>, &Option<CellId>) -> bool {
    let (esrd, cell) = (Digits::parse_routing(key), key.parse::<CellId>().ok());
    move |its_esrd, its_cell| (esrd.is_some() && its_esrd == esrd) || (cell.is_some() && *its_cell == cell)
}

fn waits_under(entry: &Entry, key: &str) -> bool {
    named_by(key)(entry.esrd, &entry.cell_id)
}

fn find<'a>(sectors: &'a [Arc<Sector>], key: &str) -> Result<Vec<&'a Arc<Sector>>> {
    let is_named = named_by(key);
    let found: Vec<_> = sectors.iter().filter(|sector| is_named(sector.esrd, &sector.cell_id)).collect();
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
        "morphology": sector.morphology, "calibrated": sector.calibrated.is_some(),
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
