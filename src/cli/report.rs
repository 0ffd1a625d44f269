//! `gmlc report`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::admin::Admin;
use super::output::{self, note};
use crate::audit::report::{accuracy, each_query, routing, sectors};
use crate::cells::Cells;
use crate::host::clock::{self, parse_moment};
use crate::model::Time;
use crate::node::Config;

const WORST_SHARES: usize = 20;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Yield, radii, sources and latency of emergency queries, in all and by PSAP
    ///
    /// Radii are as delivered, at 90% confidence. Nobody measured where callers really were,
    /// so the report shows no compliance with any rule.
    Accuracy {
        #[command(flatten)]
        common: Common,
        /// The radii to give shares for
        #[arg(long, value_name = "METRES", value_delimiter = ',', default_values_t = accuracy::DEFAULT_RADII_M)]
        radius: Vec<u32>,
    },
    /// Sectors that the table has wrong or lacks, and how many of its callers each sector's circle holds
    Cells {
        #[command(flatten)]
        common: Common,
        /// How many different callers must be elsewhere
        #[arg(long, value_name = "COUNT", default_value_t = sectors::DEFAULT_MIN_CALLERS)]
        min_callers: usize,
        /// Print every sector's share in place of the findings. The JSON always has both.
        #[arg(long)]
        shares: bool,
    },
    /// Calls by how they were routed, and those that the tower alone would have sent elsewhere
    Routing {
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub(super) struct Common {
    /// From this time: 7d for a week ago, or a UTC date or time [default: 30 days before the end]
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    since: Option<Time>,
    /// Up to this time [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_moment)]
    until: Option<Time>,
    /// Print JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let (Command::Accuracy { common, .. } | Command::Cells { common, .. } | Command::Routing { common }) = &command;
    let until = common.until.unwrap_or_else(clock::now);
    let since = common.since.unwrap_or(until - accuracy::DEFAULT_PERIOD);
    if since >= until {
        bail!("--since ({since:.0}) must be before --until ({until:.0})");
    }
    let mut db = Admin::connect(config).await?.db;
    match &command {
        Command::Accuracy { radius, .. } => {
            let mut tally = accuracy::Tally::default();
            note_unknown(each_query(&mut db, since, until, |summary| tally.add(summary)).await?);
            let report = tally.report(since, until, radius);
            common.print(
                &report,
                &report.table(),
                &format!("Emergency queries from {since:.0} to {until:.0}. Yield is the share with a measured fix."),
            )
        }
        Command::Routing { .. } => {
            let report = routing::Report::read(&mut db, since, until).await?;
            note_unknown(report.unknown);
            common.print(&report, &report.table(), &format!("Calls routed from {since:.0} to {until:.0}."))
        }
        Command::Cells { min_callers, shares, .. } => {
            let (mut tally, cells) = (sectors::Tally::default(), Cells::new(config.choice.least_beamwidth));
            note_unknown(each_query(&mut db, since, until, |summary| tally.add(summary)).await?);
            cells.install(&db.list().await?.items);
            let report = tally.report(since, until, *min_callers, |label| cells.by_label(label));
            if *shares {
                let caption = format!("Callers with a good early fix, from {since:.0} to {until:.0}, by sector.");
                return common.print(&report, &report.shares(usize::MAX), &caption);
            }
            let (suspect, too_long, missing) =
                (report.suspect.len(), report.too_long.len(), report.missing.len() + report.missing_cells.len());
            let counts = format!("{suspect} suspect, {too_long} far too long and {missing} missing");
            common.print(&report, &report.table(), &format!("Sectors from {since:.0} to {until:.0}: {counts}."))?;
            if !(common.json || common.csv || report.sectors.is_empty()) {
                note!(
                    "\nThe circles that hold the fewest of their callers. --shares lists all {}.",
                    report.sectors.len()
                );
                output::table(&report.shares(WORST_SHARES))?;
            }
            Ok(())
        }
    }
}

pub(super) fn note_unknown(records: usize) {
    if records > 0 {
        note!(
            "{records} records are left out, as this release cannot read them. A later release may have written them."
        );
    }
}

impl Common {
    fn print(&self, report: &impl Serialize, table: &[Vec<String>], caption: &str) -> Result<()> {
        if self.json {
            output::json(report)
        } else if self.csv {
            output::csv(table)
        } else {
            note!("{caption}");
            output::table(table)
        }
    }
}
