//! `gmlc report`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde::Serialize;
use serde_json::json;

use super::admin::Admin;
use super::one_of;
use super::output::{self, note};
use super::progress::Progress;
use crate::audit::report::{accuracy, each_query, sectors};
use crate::cells::Cells;
use crate::desk::live_calls::{self, Grouping};
use crate::desk::{Trail, outages, routing};
use crate::host::clock::{self, parse_moment};
use crate::model::Time;
use crate::node::Config;

const WORST_SHARES: usize = 20;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Calls by positioning method, height, address and radius, for a regulator's report
    ///
    /// Each call counts once, with the last measured position that it had. The report shows no compliance with any rule.
    Calls {
        #[command(flatten)]
        common: Common,
        /// What each row is for; all but psap come from the cell table
        #[arg(long, value_name = "GROUP", default_value = "psap", value_parser = one_of::<Grouping>(Grouping::WORDS))]
        by: Grouping,
        /// The radii to give counts for
        #[arg(long, value_name = "METRES", value_delimiter = ',', default_values_t = accuracy::DEFAULT_RADII_M)]
        radius: Vec<u32>,
    },
    /// Each period in which a node, a backend, a link or the database was down, and how many calls got less for it
    Outages {
        #[command(flatten)]
        common: Common,
    },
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
    let (Command::Accuracy { common, .. }
    | Command::Cells { common, .. }
    | Command::Routing { common }
    | Command::Calls { common, .. }
    | Command::Outages { common }) = &command;
    let until = common.until.unwrap_or_else(clock::now);
    let since = common.since.unwrap_or(until - accuracy::DEFAULT_PERIOD);
    if since >= until {
        bail!("--since ({since:.0}) must be before --until ({until:.0})");
    }
    let mut admin = Admin::connect(config).await?;
    let progress = Progress::new("Read", None);
    let advance = |records| progress.advance(records);
    let mut trail = Trail::new(&mut admin.db, &config.numbering, None);
    trail.progress = &advance;
    let period = format!("from {since:.0} to {until:.0}");
    let print = |report: serde_json::Value, table: Vec<Vec<String>>, caption: String, unknown: usize| {
        progress.finish();
        note_unknown(unknown);
        common.print(&report, &table, &caption)
    };
    match &command {
        Command::Calls { by, radius, .. } => {
            let report = live_calls::Report::read(&mut trail, (since, until), *by, radius).await?;
            print(json!(report), report.table(*by), format!("Emergency calls {period}, without tests."), trail.unknown)
        }
        Command::Outages { .. } => {
            let report = outages::Report::read(&mut trail, (since, until), clock::now()).await?;
            let table = report.table();
            let caption = format!("{} on record {period}.", output::counted(table.len() - 1, "outage"));
            print(json!(report), table, caption, trail.unknown)
        }
        Command::Accuracy { radius, .. } => {
            let mut tally = accuracy::Tally::default();
            note_unknown(each_query(trail.db, since, until, |summary| tally.add(summary)).await?);
            let report = tally.report(since, until, radius);
            common.print(
                &report,
                &report.table(),
                &format!("Emergency queries from {since:.0} to {until:.0}. Yield is the share with a measured fix."),
            )
        }
        Command::Routing { .. } => {
            let report = routing::Report::read(&mut trail, (since, until)).await?;
            print(json!(report), report.table(), format!("Calls routed {period}."), trail.unknown)
        }
        Command::Cells { min_callers, shares, .. } => {
            let (mut tally, cells) = (sectors::Tally::default(), Cells::new(config.choice.least_beamwidth));
            note_unknown(each_query(trail.db, since, until, |summary| tally.add(summary)).await?);
            cells.install(&trail.db.list().await?.items);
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
