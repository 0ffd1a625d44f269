//! `gmlc opt-out`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use clap::Subcommand;

use super::admin::{Admin, Edit};
use super::import::Source;
use super::output::{self, counted, note, sample, say};
use crate::clients::opt_outs::{read_number, read_opt_out_file};
use crate::host::clock;
use crate::model::{Digits, OptOut};
use crate::node::Config;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Keep every commercial client from locating these subscribers
    Add {
        /// Their numbers; write a foreign one with its plus
        #[arg(required = true)]
        numbers: Vec<String>,
    },
    /// Let commercial clients locate these subscribers again
    Remove {
        /// Their numbers
        #[arg(required = true)]
        numbers: Vec<String>,
    },
    /// Add the subscribers in a CSV, TSV or xlsx file with the column `number`, all or nothing
    Import(Source),
    /// List the subscribers who have opted out
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    let mut stored = admin.latest::<OptOut>().await?;
    stored.items.sort_unstable_by_key(|each| each.number);
    let known = BTreeSet::from_iter(stored.items.iter().map(|each| each.number));
    let read = |numbers: &[String]| -> Result<BTreeSet<Digits>> {
        let read =
            |text: &String| read_number(text, &config.numbering).map_err(|why| anyhow::anyhow!("{text:?} {why}"));
        numbers.iter().map(read).collect()
    };
    let (added, removed, dry_run) = match command {
        Command::List { json: true } => return output::json(&stored.items),
        Command::List { json: false } => {
            if known.is_empty() {
                note!("Nobody has opted out in {}.", admin.place);
            }
            let rows = stored.items.iter().map(|each| vec![format!("+{}", each.number), format!("{:.0}", each.since)]);
            return output::table(&Vec::from_iter(std::iter::once(output::header(["Number", "Since"])).chain(rows)));
        }
        Command::Add { numbers } => (&read(&numbers)? - &known, BTreeSet::new(), false),
        Command::Remove { numbers } => {
            let numbers = read(&numbers)?;
            if let Some(unknown) = numbers.difference(&known).next() {
                bail!("+{unknown} has not opted out, so nothing was changed");
            }
            (BTreeSet::new(), numbers, false)
        }
        Command::Import(source) => {
            let (bytes, format) = source.read()?;
            let (numbers, findings) =
                read_opt_out_file(&bytes, &format, &config.numbering).with_context(|| source.name())?;
            source.review(&findings, numbers.len())?;
            (&numbers - &known, if source.replace { &known - &numbers } else { BTreeSet::new() }, source.dry_run)
        }
    };
    let foreign = Vec::from_iter(added.iter().filter(|number| !number.starts_with(config.numbering.country_code)));
    if !foreign.is_empty() {
        note!(
            "warning: these are read as foreign numbers: {}",
            sample(foreign.iter().map(|number| format!("+{number}")))
        );
    }
    let summary = format!("{} added, {} removed", added.len(), removed.len());
    if !dry_run && added.len() + removed.len() > 0 {
        let put = Vec::from_iter(added.iter().map(|&number| OptOut { number, since: clock::now() }));
        let remove = Vec::from_iter(removed.iter().map(Digits::to_string));
        let what =
            format!("opt-outs: {summary}: {}", sample((&added | &removed).iter().map(|number| format!("+{number}"))));
        admin.apply(Edit { based_on: stored.revision, put: &put, remove: &remove, what, client: None }, |_| ()).await?;
    }
    let total = counted(known.len() + added.len() - removed.len(), "subscriber");
    say!(
        "Opt-outs: {summary}, {total} in all.{}",
        if dry_run { " This was a dry run, so nothing was written." } else { "" }
    )
}
