//! `gmlc opt-out`.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use clap::Subcommand;

use super::admin::Admin;
use super::edit::{Options, Proposal};
use super::import::Source;
use super::output::{self, counted, note, sample};
use super::tables::RowChange;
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
        #[command(flatten)]
        options: Options,
    },
    /// Let commercial clients locate these subscribers again
    Remove {
        /// Their numbers
        #[arg(required = true)]
        numbers: Vec<String>,
        #[command(flatten)]
        options: Options,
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
    let (added, removed, options) = match command {
        Command::List { json: true } => return output::json(&stored.items),
        Command::List { json: false } => {
            if known.is_empty() {
                note!("Nobody has opted out in {}.", admin.place);
            }
            let rows = stored.items.iter().map(|each| vec![format!("+{}", each.number), format!("{:.0}", each.since)]);
            return output::table(&Vec::from_iter(std::iter::once(output::header(["Number", "Since"])).chain(rows)));
        }
        Command::Add { numbers, options } => (&read(&numbers)? - &known, BTreeSet::new(), options),
        Command::Remove { numbers, options } => {
            let numbers = read(&numbers)?;
            if let Some(unknown) = numbers.difference(&known).next() {
                bail!("+{unknown} has not opted out, so nothing was changed");
            }
            (BTreeSet::new(), numbers, options)
        }
        Command::Import(source) => {
            let (bytes, format) = source.read()?;
            let (numbers, findings) =
                read_opt_out_file(&bytes, &format, &config.numbering).with_context(|| source.name())?;
            source.review(&findings, numbers.len())?;
            (&numbers - &known, if source.replace { &known - &numbers } else { BTreeSet::new() }, source.options)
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
    let what =
        format!("opt-outs: {summary}: {}", sample((&added | &removed).iter().map(|number| format!("+{number}"))));
    let put = added.iter().map(|&number| RowChange::put(None, OptOut { number, since: clock::now() }));
    let rows =
        put.chain(stored.items.iter().filter(|each| removed.contains(&each.number)).map(RowChange::removal)).collect();
    let total = counted(known.len() + added.len() - removed.len(), "subscriber");
    Proposal::new(stored, rows, what)
        .carry_out(&mut admin, options, &format!("Opt-outs: {summary}, {total} in all."))
        .await
}
