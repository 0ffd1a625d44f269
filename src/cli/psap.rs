//! `gmlc psap`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Subcommand;
use serde_json::{Value, json};

use super::admin::Admin;
use super::edit::{Options, Proposal};
use super::import::{Source, explain};
use super::output::{self, counted, note, or_blank, sample, say};
use super::tables::RowChange;
use crate::geo::Point;
use crate::host::clock;
use crate::host::setting::parse_duration;
use crate::model::{Diversion, KeyPool, Name, Psap, Sector};
use crate::node::Config;
use crate::psaps::file::{PsapFile, describe, far_apart_m, read_psap_file};
use crate::psaps::schedule::{updated, without_expired};
use crate::psaps::{self, Psaps, layer};
use crate::store::{Listed, Listing};
use crate::wire::degrees::{self, Axis};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change PSAPs from a file, all or nothing
    ///
    /// The file is GeoJSON, a zipped Shapefile or a GeoPackage, with psap and uri, or NENA's DsplayName and ServiceURI. It may also be a
    /// table with the columns psap and uri, which leaves the boundaries as they are.
    Import(Source),
    /// List the PSAPs
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show one PSAP, with each of its areas
    Show {
        /// Its name, in any case
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Write the PSAPs as a GeoJSON file that imports back unchanged
    Export {
        /// Where to write it [default: standard output]
        file: Option<PathBuf>,
    },
    /// Remove PSAPs
    Remove {
        /// Their names, in any case
        #[arg(required = true)]
        names: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Send a PSAP's calls to another, with that one's URI, headers and keys
    Divert {
        /// The PSAP that cannot take its calls
        name: String,
        /// The one that takes them
        #[arg(long, value_name = "OTHER", required_unless_present = "end")]
        to: Option<String>,
        /// End it by itself after this long, such as 4h [default: only --end ends it]
        #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
        duration: Option<Duration>,
        /// Give it its calls back
        #[arg(long, conflicts_with_all = ["to", "duration"])]
        end: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Print the PSAP whose boundary holds a place, and fail if there is none
    Which {
        /// Such as 45.4215
        #[arg(allow_hyphen_values = true, value_parser = |text: &str| degrees::parse(text.trim_end_matches(','), Axis::Latitude).ok_or("expected a latitude from -90 to 90"))]
        latitude: f64,
        /// Such as -75.6972
        #[arg(allow_hyphen_values = true, value_parser = |text: &str| degrees::parse(text, Axis::Longitude).ok_or("expected a longitude from -180 to 180"))]
        longitude: f64,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let (mut admin, now) = (Admin::connect(config).await?, clock::now());
    let mut stored = admin.latest::<Psap>().await?;
    stored.items.sort_by_key(|psap| psap.name());
    let find = |name: &str| {
        let found = stored.items.iter().find(|psap| Psap::key(&psap.name) == Psap::key(name.trim()));
        found.with_context(|| format!("there is no PSAP {name:?}: `gmlc psap list` shows those that exist"))
    };
    match command {
        Command::Import(source) => import(&source, &mut admin, stored).await,
        Command::List { json } => {
            let uses = Uses::read(&mut admin).await?;
            if json {
                return output::json(&Vec::from_iter(stored.items.iter().map(|psap| uses.as_json(psap))));
            }
            if stored.items.is_empty() {
                note!("There are no PSAPs in {}. Add them with `gmlc psap import`.", admin.place);
            }
            for (psap, diversion) in Psaps::of(&stored.items).diversions(now) {
                note!("The calls of {psap} are diverted to {diversion}.");
            }
            let row = |psap: &Arc<Psap>| {
                let object = uses.as_json(psap);
                let counts = ["areas_in_effect", "sectors", "keys"].map(|count| object[count].to_string());
                [psap.name.to_string(), or_blank(psap.uri_at(now))].into_iter().chain(counts).collect()
            };
            let header = output::header(["PSAP", "URI", "Areas", "Sectors", "Keys"]);
            output::table(&Vec::from_iter(std::iter::once(header).chain(stored.items.iter().map(row))))
        }
        Command::Show { name, json } => {
            let (psap, object) = (find(&name)?, Uses::read(&mut admin).await?.as_json(find(&name)?));
            if json {
                return output::json(&object);
            }
            let text = |field: &str| object[field].as_str().map_or_else(|| object[field].to_string(), str::to_owned);
            let fields = ["psap", "uri", "sectors", "keys"].map(|field| vec![field.to_owned(), text(field)]);
            let diversion =
                psap.diversion.as_ref().filter(|_| psap.diverted_to(now).is_some()).map(ToString::to_string);
            let more = [("backup", psap.backup.as_ref().map(Name::to_string)), ("diverted to", diversion)];
            let fields = fields
                .into_iter()
                .chain(more.into_iter().filter_map(|(name, value)| Some(vec![name.to_owned(), value?])));
            let areas = psap.areas.iter().map(|area| {
                vec!["area".to_owned(), describe(area) + if area.is_in_effect(now) { "" } else { " (not in effect)" }]
            });
            output::table(&Vec::from_iter(fields.chain(areas)))
        }
        Command::Export { file } => {
            let layer = psaps::export(stored.items.iter().map(Arc::as_ref)).to_string();
            Ok(writeln!(output::file_or_stdout(file.as_deref())?, "{layer}")?)
        }
        Command::Remove { names, options } => {
            let found: BTreeMap<_, _> =
                names.iter().map(|name| find(name).map(|it| (it.name(), it))).collect::<Result<_>>()?;
            let removed = counted(found.len(), "PSAP");
            let what = format!("removed {removed}: {}", sample(found.keys().cloned()));
            let rows = found.into_values().map(RowChange::removal).collect();
            Proposal::new(stored, rows, what).carry_out(&mut admin, options, &format!("Removed {removed}.")).await
        }
        Command::Divert { name, to, duration, options, .. } => {
            let (psap, to) = (find(&name)?, to.map(|to| find(&to)).transpose()?);
            let diversion =
                to.map(|to| Diversion { to: to.name.clone(), until: duration.map(|duration| now + duration) });
            let what = match &diversion {
                Some(diversion) => format!("diverted the calls of {} to {diversion}", psap.name),
                None => format!("ended the diversion of {}", psap.name),
            };
            check_diversion(psap, to, &stored.items)?;
            let (headline, rows) = (
                what[..1].to_uppercase() + &what[1..] + ".",
                vec![RowChange::put(Some(psap), Psap { diversion, ..(**psap).clone() })],
            );
            Proposal::new(stored, rows, what).carry_out(&mut admin, options, &headline).await
        }
        Command::Which { latitude, longitude } => {
            let psap = Psaps::of(&stored.items).holding(Point { latitude, longitude }, None, now);
            say!(
                "{}",
                psap.with_context(|| format!("no boundary holds latitude {latitude}, longitude {longitude}"))?.name
            )
        }
    }
}

fn check_diversion(psap: &Arc<Psap>, to: Option<&Arc<Psap>>, all: &[Arc<Psap>]) -> Result<()> {
    let (table, now) = (Psaps::of(all), clock::now());
    let Some(to) = to else {
        ensure!(psap.diverted_to(now).is_some(), "{} is not diverted", psap.name);
        return Ok(());
    };
    let mut chain =
        std::iter::successors(Some(Arc::clone(to)), |each| table.named(each.diverted_to(now)?)).take(all.len());
    ensure!(
        chain.all(|each| each != *psap),
        "the calls of {} would come back to it, so nothing was changed",
        psap.name
    );
    let has_uri = table.taker(&to.name, now).is_some_and(|taker| taker.uri_at(now).is_some());
    ensure!(has_uri || psap.uri_at(now).is_none(), "{} has no URI, so nothing was changed", to.name);
    Ok(())
}

/// An error that has a cure gets the file's own name in it.
fn read(source: &Source, sectors: &[Arc<Sector>]) -> Result<PsapFile> {
    let named =
        |why: String| anyhow!("{}: {}", source.name(), why.replace(layer::FILE, &layer::quoted(&source.name())));
    ensure!(!source.file.is_dir(), named(layer::folder_cure().0));
    let ((bytes, format), now) = (source.read()?, clock::now());
    let file = read_psap_file(&bytes, &format, now).map_err(|error| named(error.0))?;
    if file.psaps.is_empty() && file.findings.bad_rows.is_empty() {
        explain(&file.findings);
        return Err(anyhow!("{} has no PSAP that is in effect or will be, so nothing was changed", source.name()));
    }
    source.review(&file.findings, file.good_rows)?;
    Psaps::of(&Vec::from_iter(file.psaps.iter().cloned().map(Arc::new)))
        .check_against_towers(sectors, now)
        .map_err(named)?;
    Ok(file)
}

async fn import(source: &Source, admin: &mut Admin<'_>, stored: Listing<Psap>) -> Result<()> {
    let (file, now) = (read(source, &admin.db.list().await?.items)?, clock::now());
    let mut rest: BTreeMap<Name, &Arc<Psap>> = stored.items.iter().map(|psap| (Psap::key(&psap.name), psap)).collect();
    let mut rows = Vec::new();
    for mut psap in file.psaps {
        let old = rest.remove(&Psap::key(&psap.name));
        if let Some(old) = old {
            if let Some(metres) =
                psap.areas.iter().map(|area| far_apart_m(area, &old.areas)).reduce(Option::and).flatten()
            {
                note!(
                    "warning: {:?} moves by {:.0} km: is it another PSAP with the same name?",
                    psap.name,
                    metres / 1000.0
                );
            }
            psap.name = if file.has_boundaries { psap.name } else { old.name.clone() };
            psap.backup = if file.has_backups { psap.backup } else { old.backup.clone() };
            psap = updated(old, &psap, now);
        }
        rows.push(RowChange::put(old, psap));
    }
    let diverted = stored.items.iter().filter_map(|psap| Some([&psap.name, psap.diverted_to(now)?]));
    let in_diversions = Vec::from_iter(diverted.flatten().map(|name| Psap::key(name)));
    for (key, old) in rest {
        match file.expired.get(&key) {
            _ if source.replace && in_diversions.contains(&key) => {
                note!("warning: {:?} is not in the file, and is kept until its diversion ends", old.name);
            }
            _ if source.replace => rows.push(RowChange::removal(old)),
            Some(expired) => rows.push(RowChange::put(Some(old), without_expired(old, expired, now))),
            None => {}
        }
    }
    let unchanged = rows.extract_if(.., |row| row.differences().is_empty()).count();
    let (proposal, headline) = Proposal::import(stored, rows, unchanged, &source.name());
    proposal.carry_out(admin, source.options, &headline).await
}

/// What the cell table and the pools say of each PSAP.
struct Uses {
    counts: BTreeMap<Name, usize>,
    keys: BTreeMap<Name, usize>,
}

impl Uses {
    async fn read(admin: &mut Admin<'_>) -> Result<Self> {
        let (sectors, mut counts, mut keys) =
            (admin.db.list::<Sector>().await?.items, BTreeMap::new(), BTreeMap::new());
        for name in sectors.iter().filter_map(|sector| sector.psap.as_ref()) {
            *counts.entry(Psap::key(name)).or_default() += 1;
        }
        for pool in admin.db.list::<KeyPool>().await?.items {
            *keys.entry(Psap::key(&pool.psap)).or_default() += pool.keys().count();
        }
        Ok(Self { counts, keys })
    }

    fn as_json(&self, psap: &Psap) -> Value {
        let (key, now) = (Psap::key(&psap.name), clock::now());
        let areas = psap.areas.iter().map(|area| {
            json!({"uri": area.uri, "effective": area.effective, "expire": area.expires, "polygons": area.polygons.len()})
        });
        json!({
            "psap": psap.name, "uri": psap.uri_at(now), "areas": Vec::from_iter(areas),
            "areas_in_effect": psap.areas.iter().filter(|area| area.is_in_effect(now) && !area.polygons.is_empty()).count(),
            "backup": psap.backup, "diverted": psap.diversion.as_ref().filter(|_| psap.diverted_to(now).is_some()),
            "sectors": self.counts.get(&key).unwrap_or(&0), "keys": self.keys.get(&key).unwrap_or(&0),
        })
    }
}
