//! The command line. Results go to standard output, and messages to standard error.

mod admin;
mod audit;
mod calibrate;
mod calls;
mod cell_import;
mod cells;
mod changes;
mod client;
mod client_edit;
mod database;
mod demo;
mod doctor;
mod edit;
mod esrk;
mod import;
mod locate;
mod logging;
mod opt_out;
mod output;
mod passwords;
mod progress;
mod psap;
mod query;
mod report;
mod serve;
mod simulate;
mod tables;
mod verify;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{CommandFactory, Parser, Subcommand};

use self::output::{note, say};
use crate::node::{self, Config};

const PACKAGED_CONFIG: &str = "/etc/gmlc/gmlc.toml";

/// A wireless carrier's emergency location gateway (MPC/GMLC).
///
/// When someone dials 9-1-1 or 112, the call centre's database asks the carrier where the caller is.
/// gmlc answers over MLP, E2 or HELD with a circle that holds the caller nine times in ten.
#[derive(Parser)]
#[command(name = "gmlc", version, max_term_width = 110, after_help = "New here? `gmlc demo` runs with no set-up.")]
struct Cli {
    /// The configuration file; without one, the defaults apply
    #[arg(long, global = true, env = "GMLC_CONFIG", value_name = "FILE", display_order = 900)]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a redundant pair with a simulated network on loopback, and show it at work
    Demo(demo::Arguments),
    /// Run a node until SIGTERM or Ctrl-C, and then finish the emergency queries in hand
    Serve,
    /// Try the database, the mate, the backends and this host, and say what to do about each finding
    ///
    /// It fails if a caller would suffer. It changes nothing, and locates nobody.
    Doctor {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Work with the configuration
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Manage who may ask, and their passwords
    #[command(subcommand)]
    Client(client::Command),
    /// Manage the table of cell sectors
    #[command(subcommand)]
    Cells(cells::Command),
    /// Manage the pools of routing keys for United States ALIs
    #[command(subcommand)]
    Esrk(esrk::Command),
    /// Manage the subscribers whom no commercial client may locate
    #[command(subcommand)]
    OptOut(opt_out::Command),
    /// Manage the call centres that calls are routed to, and their boundaries
    #[command(subcommand)]
    Psap(psap::Command),
    /// List, show and take back changes to cells, pools, PSAPs and opt-outs
    #[command(subcommand)]
    Changes(changes::Command),
    /// Refill a database, copy one, or go back to an older one
    #[command(subcommand)]
    Database(database::Command),
    /// Play an ALI: ask one node or both, and show what the call centre would see
    Query(Box<query::Arguments>),
    /// List emergency calls, each with the best position that it had
    Calls(calls::Arguments),
    /// Say where a caller was at their last call, or ask the network where they are now
    Locate(locate::Arguments),
    /// Read the audit trail
    Audit(audit::Arguments),
    /// Report on calls, outages, accuracy, routing or the cell table
    #[command(subcommand)]
    Report(report::Command),
    /// Put a pair through simulated calls and faults, and judge every answer
    Simulate(simulate::Arguments),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write every command's into a folder
    Man {
        /// Where to write gmlc.1, gmlc-client-add.1 and the rest
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
    },
}

#[derive(Subcommand)]
enum ConfigCommand {
    /// Check the configuration, its secret files and its certificates, without starting anything
    Check,
}

/// Reads a flag that takes one of some words, and lists them in its help.
fn one_of<T>(words: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: std::str::FromStr<Err: Into<Box<dyn std::error::Error + Send + Sync>>> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(words).try_map(|word| word.parse::<T>())
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    // Idle threads take turns at a node's steady file work, so by default none would end. Each holds about 1 MB.
    let built =
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_keep_alive(Duration::from_millis(250)).build();
    let result = built.map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(dispatch(cli));
        // A name lookup or a dead disk must not keep the process from ending.
        runtime.shutdown_timeout(Duration::from_secs(1));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            logging::say_failure(&crate::host::describe(&*error));
            ExitCode::FAILURE
        }
    }
}

async fn dispatch(cli: Cli) -> Result<()> {
    let config = || {
        unread_config(cli.config.as_deref(), Path::new(PACKAGED_CONFIG)).inspect(|text| note!("note: {text}"));
        Config::load(cli.config.as_deref())
    };
    let administered = || -> Result<Config> {
        let config = config()?;
        let store = config.store()?;
        if store.is_new() {
            note!("note: starting a new database, {}. If your node has one already, give its --config.", store.label());
        }
        Ok(config)
    };
    match cli.command {
        Command::Demo(arguments) => demo::run(arguments).await,
        Command::Serve => serve::run(&config()?).await,
        Command::Config(ConfigCommand::Check) => {
            let config = config()?;
            node::rehearse(&config)?;
            node::warnings(&config).iter().for_each(|warning| note!("warning: {warning}"));
            for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
                let known = name.contains("__") || ["GMLC_CONFIG", "GMLC_PASSWORD"].contains(&name.as_str());
                if name.starts_with("GMLC_") && !known {
                    note!("warning: {name} sets no key: the form is GMLC_SECTION__KEY, with two underscores");
                }
            }
            let what = cli
                .config
                .map_or("With no file given, the default configuration".to_owned(), |path| path.display().to_string());
            say!("{what} is valid: node {}, database {}", config.node.name, config.store()?.label())
        }
        Command::Client(command) => client::run(command, &administered()?).await,
        Command::OptOut(command) => opt_out::run(command, &administered()?).await,
        Command::Psap(command) => psap::run(command, &administered()?).await,
        Command::Cells(command) => cells::run(command, &administered()?).await,
        Command::Esrk(command) => esrk::run(command, &administered()?).await,
        Command::Changes(command) => changes::run(command, &administered()?).await,
        Command::Database(command) => database::run(command, &config()?).await,
        Command::Doctor { json } => doctor::run(config(), json).await,
        Command::Query(arguments) => query::run(*arguments).await,
        Command::Calls(arguments) => calls::run(arguments, &administered()?).await,
        Command::Locate(arguments) => locate::run(arguments, &config()?).await,
        Command::Audit(arguments) => audit::run(arguments, &administered()?).await,
        Command::Report(command) => report::run(command, &administered()?).await,
        Command::Simulate(arguments) => simulate::run(&arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "gmlc", &mut script);
            say!("{}", String::from_utf8_lossy(&script))
        }
        Command::Man { out: Some(folder) } => {
            Ok(std::fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(Cli::command(), folder))?)
        }
        Command::Man { out: None } => Ok(clap_mangen::Man::new(Cli::command()).render(&mut std::io::stdout())?),
    }
}

/// On a node's host, a command with no `--config` was most likely meant for that node.
fn unread_config(given: Option<&Path>, packaged: &Path) -> Option<String> {
    // Only the node's group can look inside the folder.
    (given.is_none() && packaged.parent()?.is_dir()).then(|| {
        format!("no file was given, so the defaults apply. For this host's node, give --config {}", packaged.display())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_with_no_configuration_names_the_packaged_one_if_there_is_any() {
        let folder = tempfile::tempdir().unwrap();
        let packaged = folder.path().join("gmlc.toml");
        assert!(unread_config(None, &packaged).unwrap().ends_with(packaged.to_str().unwrap()));
        assert_eq!(unread_config(Some(Path::new("own.toml")), &packaged), None);
        assert_eq!(unread_config(None, &folder.path().join("absent/gmlc.toml")), None);
    }

    #[test]
    fn every_command_and_flag_has_help() {
        fn check(command: &clap::Command) {
            assert!(command.get_about().is_some(), "{}", command.get_name());
            command.get_arguments().for_each(|argument| {
                assert!(argument.get_help().is_some(), "{} {}", command.get_name(), argument.get_id())
            });
            command.get_subcommands().for_each(check);
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}
