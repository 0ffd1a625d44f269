//! `gmlc demo`: a real pair of nodes, with a simulated ALI and network, all on loopback.

mod scenes;
mod stage;
mod town;

use anyhow::Result;
use clap::Args;

use self::stage::{PASSWORD, Stage};
use super::output::say;
use super::serve::Stop;
use crate::sim::Bid;

#[derive(Args)]
pub(super) struct Arguments {
    /// Stop after the scenes, instead of serving until Ctrl-C
    #[arg(long)]
    once: bool,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let mut stop = Stop::listen()?;
    say!("gmlc demo: two real nodes, a and b. The ALI, the handsets and the network are simulated.")?;
    let mut stage = Stage::set().await?;
    let played = tokio::select! {
        played = play(&mut stage, arguments.once) => played,
        () = stop.wait() => Ok(()),
    };
    stage.strike().await;
    played
}

async fn play(stage: &mut Stage, once: bool) -> Result<()> {
    scenes::play(stage).await?;
    let [a, b] = stage.ali_urls();
    let request = stage
        .ali
        .write(&Bid::initial("6135550123", town::EAST))
        .replace(r#"<?xml version="1.0"?><!DOCTYPE svc_init SYSTEM "MLP_SVC_INIT_320.DTD">"#, "");
    let program = std::env::args().next().unwrap_or_default();
    say!("\nTry it from another terminal:\n")?;
    say!("  curl {a} -d '{request}'\n")?;
    say!("  GMLC_PASSWORD={PASSWORD} {program} query {a} {b} --id ali --number 6135550123 --esrd {}\n", town::EAST)?;
    say!("  {program} --config {} audit --number 6135550102\n", stage.config_file().display())?;
    say!("Console: {}  (login: operator, password: {PASSWORD})", stage.console_url())?;
    if !once {
        say!("Serving. Ctrl-C stops the demo and deletes its files.")?;
        // As a real ALI does, which keeps the console's status green.
        loop {
            stage.ali.ask(&[a.clone(), b.clone()], &Bid::heartbeat(), std::time::Duration::ZERO).await;
            tokio::time::sleep(std::time::Duration::from_secs(60)).await;
        }
    }
    Ok(())
}
