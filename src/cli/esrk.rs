//! `gmlc esrk`.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use clap::Subcommand;
use serde_json::json;

use super::admin::{Admin, Edit};
use super::import::Source;
use super::output::{self, note, or_blank, say};
use crate::cells::key_file::{KeyFile, clash, describe, read_key_file};
use crate::model::{KeyPool, Order, Psap, Sector};
use crate::node::Config;
use crate::store::Listed;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add and change pools from a CSV, TSV or xlsx file, all or nothing
    ///
    /// The columns are esrk_first, esrk_last and psap. An optional esrk_default is given to callers
    /// when the pool is exhausted. A row replaces every stored pool that shares a key with it.
    Import(Source),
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
    stored.items.order_by(|a, b| (&a.psap, a.first).cmp(&(&b.psap, b.first)));
    let pools = &stored.items;
    match command {
        Command::Import(source) => {
            let (bytes, format) = source.read()?;
            let KeyFile { pools: mut read, has_default_keys, findings } =
                read_key_file(&bytes, &format).with_context(|| source.name())?;
            source.review(&findings, read.len())?;
            let before = |pool: &KeyPool| pools.iter().find(|old| old.psap == pool.psap && clash(old, pool));
            for place in (0..read.len()).filter(|_| !has_default_keys) {
                let kept = KeyPool {
                    default_key: before(&read[place]).and_then(|old| old.default_key),
                    ..read[place].clone()
                };
                if read.iter().zip(0..).all(|(other, at)| at == place || !clash(other, &kept)) {
                    read[place] = kept;
                }
            }
            warn_of_unknown_psaps(&mut admin, &read).await?;
            let (kept, put): (Vec<_>, Vec<_>) =
                read.iter().cloned().partition(|pool| pools.iter().any(|old| **old == *pool));
            let gone = pools
                .iter()
                .filter(|old| !kept.contains(old) && (source.replace || read.iter().any(|pool| clash(old, pool))));
            let (changed, remove): (Vec<_>, Vec<_>) =
                gone.map(|old| old.name()).partition(|name| put.iter().any(|pool| pool.name() == *name));
            let summary = format!(
                "{} added, {} changed, {} removed, {} unchanged",
                put.len() - changed.len(),
                changed.len(),
                remove.len(),
                kept.len()
            );
            if !source.dry_run && put.len() + remove.len() > 0 {
                let what = format!("imported ESRK pools from {}: {summary}", source.name());
                admin
                    .apply(Edit { based_on: stored.revision, put: &put, remove: &remove, what, client: None }, |_| ())
                    .await?;
            }
            say!(
                "Pools: {summary}.{}",
                if source.dry_run { " This was a dry run, so nothing was written." } else { "" }
            )?;
            for old in pools.iter().filter(|old| changed.contains(&old.name()) || remove.contains(&old.name())) {
                let new = put.iter().find(|pool| pool.name() == old.name());
                say!(
                    "  {} {}",
                    describe(old),
                    new.map_or("is removed".to_owned(), |new| format!("becomes {}", describe(new)))
                )?;
            }
            Ok(())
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

/// A pool is found by its PSAP's name, so a misspelt one would never give a key.
async fn warn_of_unknown_psaps(admin: &mut Admin<'_>, pools: &[KeyPool]) -> Result<()> {
    let sectors = admin.db.list::<Sector>().await?.items;
    let mut known: BTreeSet<_> =
        sectors.iter().filter_map(|sector| Some(sector.psap.as_ref()?.to_uppercase())).collect();
    let drawn = admin.db.list::<Psap>().await?.items.into_iter().filter(|psap| !psap.areas.is_empty());
    known.extend(drawn.map(|psap| Psap::key(&psap.name)));
    let named: BTreeSet<_> = pools.iter().map(|pool| &pool.psap).collect();
    for psap in named.into_iter().filter(|psap| !known.contains(&psap.to_uppercase())) {
        note!(
            "warning: no sector in the cell table has the PSAP {psap:?}, and it has no boundary, so no call will take a key from its pool"
        );
    }
    Ok(())
}
