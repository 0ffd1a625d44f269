//! `gmlc report`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::admin::Admin;
use super::output::{self, note};
use crate::audit::report::{accuracy, each_query, sectors};
use crate::cells::Cells;
use crate::host::clock::{self, parse_moment};
use crate::model::Time;
use crate::node::Config;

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
    /// Sectors whose callers are repeatedly found elsewhere, and ESRDs that the table lacks
    Cells {
        #[command(flatten)]
        common: Common,
        /// How many different callers must be elsewhere
        #[arg(long, value_name = "COUNT", default_value_t = sectors::DEFAULT_MIN_CALLERS)]
        min_callers: usize,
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
    let (Command::Accuracy { common, .. } | Command::Cells { common, .. }) = &command;
    let until = common.until.unwrap_or_else(clock::now);
    let since = common.since.unwrap_or(until - accuracy::DEFAULT_PERIOD);
    if since >= until {
        bail!("--since ({since:.0}) must be before --until ({until:.0})");
    }
    let mut db = Admin::connect(config).await?.db;
    match &command {
        Command::Accuracy { radius, .. } => {
            let mut tally = accuracy::Tally::default();
            each_query(&mut db, since, until, |summary| tally.add(summary)).await?;
            let report = tally.report(since, until, radius);
            common.print(
                &report,
                &report.table(),
                &format!("Emergency queries from {since:.0} to {until:.0}. Yield is the share with a measured fix."),
            )
        }
        Command::Cells { min_callers, .. } => {
            let (mut tally, cells) = (sectors::Tally::default(), Cells::new(config.choice.least_beamwidth));
            each_query(&mut db, since, until, |summary| tally.add(summary)).await?;
            cells.install(&db.list().await?.items);
            let report = tally.report(since, until, *min_callers, |label| Some(cells.by_label(label)?.sector.area));
            let counts = format!("{} suspect and {} missing", report.suspect.len(), report.missing.len());
            common.print(&report, &report.table(), &format!("Sectors from {since:.0} to {until:.0}: {counts}."))
        }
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
