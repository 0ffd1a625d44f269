//! `gmlc esrk`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::Subcommand;
use serde_json::json;

use super::admin::Admin;
use super::edit::{Options, Proposal};
use super::import::Source;
use super::output::{self, counted, note, or_blank, sample};
use super::tables::RowChange;
use crate::cells::key_file::{KeyFile, clash, read_key_file};
use crate::model::{Digits, KeyPool, Psap};
use crate::node::Config;
use crate::store::Listing;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change pools from a CSV, TSV or xlsx file, all or nothing
    ///
    /// The columns are esrk_first, esrk_last and psap. An optional esrk_default is given to callers
    /// when the pool is exhausted. A row replaces every stored pool that shares a key with it.
    Import(Source),
    /// Remove pools. A call that has one of their keys keeps it.
    Remove {
        /// Any key of a pool, or a PSAP for all of its pools
        #[arg(required = true, value_name = "KEY_OR_PSAP")]
        pools: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Write the pools as a CSV file that imports back unchanged
    Export {
        /// Where to write it [default: standard output]
        file: Option<PathBuf>,
    },
    /// List the pools
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    let mut stored = admin.latest::<KeyPool>().await?;
    stored.items.sort_by(|a, b| (&a.psap, a.first).cmp(&(&b.psap, b.first)));
    let pools = &stored.items;
    match command {
        Command::Import(source) => import(&source, &mut admin, stored).await,
        Command::Remove { pools: names, options } => {
            let is_named = |pool: &KeyPool, name: &String| match Digits::parse_routing(name) {
                Some(key) if (pool.first..=pool.last).contains(&key) => true,
                _ => Psap::key(&pool.psap) == Psap::key(name.trim()),
            };
            if let Some(name) = names.iter().find(|name| !pools.iter().any(|pool| is_named(pool, name))) {
                bail!("no pool has the key or the PSAP {name:?}: `gmlc esrk list` shows those that exist");
            }
            let rows = Vec::from_iter(
                pools.iter().filter(|pool| names.iter().any(|name| is_named(pool, name))).map(RowChange::removal),
            );
            let removed = counted(rows.len(), "ESRK pool");
            let what = format!("removed {removed}: {}", sample(names.into_iter()));
            Proposal::new(stored, rows, what).carry_out(&mut admin, options, &format!("Removed {removed}.")).await
        }
        Command::Export { file } => {
            let row = |pool: &Arc<KeyPool>| {
                vec![pool.first.to_string(), pool.last.to_string(), pool.psap.to_string(), or_blank(pool.default_key)]
            };
            let header = output::header(["esrk_first", "esrk_last", "psap", "esrk_default"]);
            output::write_csv(
                output::file_or_stdout(file.as_deref())?,
                &Vec::from_iter([header].into_iter().chain(pools.iter().map(row))),
            )
        }
        Command::List { json: true } => {
            let object = |pool: &KeyPool| json!({"psap": pool.psap, "esrk_first": pool.first, "esrk_last": pool.last, "esrk_default": pool.default_key, "keys": pool.keys().count()});
            output::json(&pools.iter().map(|pool| object(pool)).collect::<Vec<_>>())
        }
        Command::List { json: false } => {
            if pools.is_empty() {
                note!("There are no pools in {}. Add them with `gmlc esrk import`.", admin.place);
            }
            let rows = pools.iter().map(|pool| {
                vec![
                    pool.psap.to_string(),
                    pool.first.to_string(),
                    pool.last.to_string(),
                    pool.keys().count().to_string(),
                    or_blank(pool.default_key),
                ]
            });
            output::table(
                &std::iter::once(output::header(["PSAP", "First", "Last", "Keys", "Default"]))
                    .chain(rows)
                    .collect::<Vec<_>>(),
            )
        }
    }
}

async fn import(source: &Source, admin: &mut Admin<'_>, stored: Listing<KeyPool>) -> Result<()> {
    let (bytes, format) = source.read()?;
    let KeyFile { pools: mut read, has_default_keys, findings } =
        read_key_file(&bytes, &format).with_context(|| source.name())?;
    source.review(&findings, read.len())?;
    let before = |pool: &KeyPool| {
        stored.items.iter().find(|old| Psap::key(&old.psap) == Psap::key(&pool.psap) && clash(old, pool))
    };
    for place in (0..read.len()).filter(|_| !has_default_keys) {
        let kept = KeyPool { default_key: before(&read[place]).and_then(|old| old.default_key), ..read[place].clone() };
        if read.iter().zip(0..).all(|(other, at)| at == place || !clash(other, &kept)) {
            read[place] = kept;
        }
    }
    let is_gone =
        |old: &&Arc<KeyPool>| !read.contains(old) && (source.replace || read.iter().any(|pool| clash(old, pool)));
    let mut gone = BTreeMap::from_iter(stored.items.iter().filter(is_gone).map(|old| (old.first, old)));
    let new = read.iter().filter(|pool| stored.items.iter().all(|old| **old != **pool));
    let mut rows = Vec::from_iter(new.map(|pool| RowChange::put(gone.remove(&pool.first), pool.clone())));
    let unchanged = read.len() - rows.len();
    rows.extend(gone.into_values().map(RowChange::removal));
    let (proposal, headline) = Proposal::import(stored, rows, unchanged, &source.name());
    proposal.carry_out(admin, source.options, &headline).await
}
