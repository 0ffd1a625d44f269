//! `gmlc psap`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Subcommand;
use serde_json::{Value, json};

use super::admin::{Admin, Edit};
use super::import::{Source, explain};
use super::output::{self, counted, note, or_blank, sample, say};
use crate::geo::Point;
use crate::host::clock;
use crate::model::{KeyPool, Name, Order, Psap, Sector, printable};
use crate::node::Config;
use crate::psaps::file::{PsapFile, describe, read_psap_file, updated};
use crate::psaps::{self, Psaps, review};
use crate::store::{Listed, Listing};
use crate::wire::degrees::{self, Axis};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change PSAPs from a file, all or nothing
    ///
    /// The file is GeoJSON with the properties psap and uri, or NENA's DsplayName and ServiceURI. It may also be a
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
    stored.items.order_by_key(|psap| psap.name());
    let find = |name: &str| {
        let found = stored.items.iter().find(|psap| Psap::key(&psap.name) == Psap::key(name.trim()));
        found.with_context(|| format!("there is no PSAP {name:?}: `gmlc psap list` shows those that exist"))
    };
    match command {
        Command::Import(source) => import(&source, &mut admin, &stored).await,
        Command::List { json } => {
            let uses = Uses::read(&mut admin).await?;
            if json {
                return output::json(&Vec::from_iter(stored.items.iter().map(|psap| uses.as_json(psap))));
            }
            if stored.items.is_empty() {
                note!("There are no PSAPs in {}. Add them with `gmlc psap import`.", admin.place);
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
            let areas = psap.areas.iter().map(|area| {
                vec!["area".to_owned(), describe(area) + if area.is_in_effect(now) { "" } else { " (not in effect)" }]
            });
            output::table(&Vec::from_iter(fields.into_iter().chain(areas)))
        }
        Command::Export { file } => {
            let text = psaps::export(stored.items.iter().map(Arc::as_ref)).to_string();
            match file {
                Some(path) => {
                    std::fs::write(&path, text + "\n").with_context(|| format!("cannot write {}", path.display()))
                }
                None => say!("{text}"),
            }
        }
        Command::Remove { names } => {
            let remove =
                Vec::from_iter(names.iter().map(|name| Ok(find(name)?.name())).collect::<Result<BTreeSet<_>>>()?);
            let removed = counted(remove.len(), "PSAP");
            let what = format!("removed {removed}: {}", sample(remove.iter().cloned()));
            admin
                .apply(
                    Edit::<Psap> { based_on: stored.revision, put: &[], remove: &remove, what, client: None },
                    |_| (),
                )
                .await?;
            say!("Removed {removed}.")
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

async fn import(source: &Source, admin: &mut Admin<'_>, stored: &Listing<Psap>) -> Result<()> {
    let ((bytes, format), now) = (source.read()?, clock::now());
    let PsapFile { psaps: read, good_rows, has_boundaries, expired, findings } =
        read_psap_file(&bytes, &format, now).with_context(|| source.name())?;
    if read.is_empty() && findings.bad_rows.is_empty() {
        explain(&findings);
    }
    ensure!(
        !read.is_empty() || !findings.bad_rows.is_empty(),
        "{} has no PSAP that is in effect or will be, so nothing was changed",
        source.name()
    );
    source.review(&findings, good_rows)?;
    let uses = Uses::read(admin).await?;
    let own = Psaps::of(&Vec::from_iter(read.iter().cloned().map(Arc::new)));
    own.check_against_towers(&uses.sectors, now).map_err(|why| anyhow!("{}: {why}", source.name()))?;

    let mut rest: BTreeMap<String, &Arc<Psap>> = stored.items.iter().map(|psap| (psap.name(), psap)).collect();
    let (mut after, mut put, mut changes) = (Vec::new(), Vec::new(), Vec::new());
    let merge =
        |psap: Psap| rest.get(&psap.name()).map_or(psap.clone(), |old| updated(old, &psap, has_boundaries, now));
    let lapsed = expired.iter().filter(|_| !source.replace).filter_map(|name| rest.get(name.as_str()));
    let undrawn =
        lapsed.map(|old| Psap { name: old.name.clone(), uri: old.uri_at(now).map(str::to_owned), areas: Vec::new() });
    for new in Vec::from_iter(read.into_iter().map(merge).chain(undrawn)) {
        let old = rest.remove(&new.name());
        if old.is_none_or(|old| **old != new) {
            changes.extend(old.map(|old| describe_change(old, &new)));
            put.push(new.clone());
        }
        after.push(Arc::new(new));
    }
    let (unchanged, remove) =
        (after.len() - put.len(), Vec::from_iter(rest.keys().filter(|_| source.replace).cloned()));
    after.extend(rest.into_values().filter(|_| !source.replace).cloned());
    let table = Psaps::of(&after);
    let [of_sectors, of_pools] = [&uses.counts, &uses.keys].map(|uses| BTreeSet::from_iter(uses.keys().cloned()));
    let warnings = (table.overlaps().into_iter())
        .chain(table.strays(&uses.sectors, admin.config.choice.least_beamwidth, now))
        .chain(review::mismatches(&after, &of_sectors, &of_pools, now))
        .chain(of_pools.is_empty().then(|| {
            format!(
                "There is no ESRK pool, so calls get no key for any of these: {}",
                sample(after.iter().map(|psap| psap.name.to_string()))
            )
        }));
    warnings.for_each(|warning| note!("warning: {warning}"));

    let (changed, removed) = (changes.len(), remove.len());
    let summary = format!("{} added, {changed} changed, {removed} removed, {unchanged} unchanged", put.len() - changed);
    if !source.dry_run && put.len() + removed > 0 {
        let what = format!("imported PSAPs from {}: {summary}", source.name());
        admin.apply(Edit { based_on: stored.revision, put: &put, remove: &remove, what, client: None }, |_| ()).await?;
    }
    say!("PSAPs: {summary}.{}", if source.dry_run { " This was a dry run, so nothing was written." } else { "" })?;
    changes.iter().try_for_each(|change| say!("  {change}"))?;
    remove.iter().try_for_each(|name| say!("  {}: removed", printable(name, 120)))
}

fn describe_change(old: &Psap, new: &Psap) -> String {
    let [before, after] = [old, new].map(|psap| psap.uri_at(clock::now()).unwrap_or("none"));
    let outlines = |psap: &Psap| {
        Vec::from_iter(psap.areas.iter().map(|area| (area.effective, area.expires, area.polygons.clone())))
    };
    let parts = [
        (before != after).then(|| format!("uri {before} to {after}")),
        (outlines(old) != outlines(new)).then(|| format!("a new boundary, of {}", counted(new.areas.len(), "area"))),
    ];
    let parts = Vec::from_iter(parts.into_iter().flatten());
    format!(
        "{}: {}",
        new.name,
        if parts.is_empty() { "no change to today's routing".to_owned() } else { parts.join(", ") }
    )
}

/// What the cell table and the pools say of each PSAP.
struct Uses {
    sectors: Vec<Arc<Sector>>,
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
        Ok(Self { sectors, counts, keys })
    }

    fn as_json(&self, psap: &Psap) -> Value {
        let (key, now) = (Psap::key(&psap.name), clock::now());
        let areas = psap.areas.iter().map(|area| {
            json!({"uri": area.uri, "effective": area.effective, "expire": area.expires, "polygons": area.polygons.len()})
        });
        json!({
            "psap": psap.name, "uri": psap.uri_at(now), "areas": Vec::from_iter(areas),
            "areas_in_effect": psap.areas.iter().filter(|area| area.is_in_effect(now) && !area.polygons.is_empty()).count(),
            "sectors": self.counts.get(&key).unwrap_or(&0), "keys": self.keys.get(&key).unwrap_or(&0),
        })
    }
}
