//! `gmlc simulate`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;

use super::output::say;
use crate::sim::trial::{Tally, Verdict, play};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Replay this one seed, and print its story
    #[arg(long, conflicts_with_all = ["answers", "first_seed"])]
    seed: Option<u64>,
    /// Play one seed after another until this many answers have been judged
    #[arg(long, default_value_t = 10_000)]
    answers: u64,
    /// The seed to begin with
    #[arg(long, default_value_t = 1)]
    first_seed: u64,
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let (began, mut played) = (Instant::now(), play_all(arguments)?);
    played.sort_by_key(|(seed, _)| *seed);
    // Each thread finishes its seed, so the last few may be more than were needed.
    let (mut tally, mut seeds) = (Tally::default(), 0);
    while let Some((_, next)) = played.get(seeds).filter(|_| seeds == 0 || tally.answers < arguments.answers) {
        tally.add(next);
        seeds += 1;
    }
    let seconds = began.elapsed().as_secs_f64();
    say!("{} answers to {} emergency queries, from {seeds} seeds in {seconds:.0} s", tally.answers, tally.queries)?;
    for (heading, violations) in [("Violations", true), ("What the call centre got", false)] {
        say!("\n{heading}")?;
        for &verdict in Verdict::ALL.iter().filter(|verdict| verdict.is_violation() == violations) {
            let with_it =
                played[..seeds].iter().filter(|(_, tally)| tally.count(verdict) > 0).map(|(seed, _)| seed.to_string());
            let examples = with_it.take(if violations { 8 } else { 1 }).collect::<Vec<_>>().join(", ");
            let examples = if examples.is_empty() { examples } else { format!(" (seed {examples})") };
            say!("{:>9}  {verdict}{examples}", tally.count(verdict))?;
        }
    }
    ensure!(tally.violations() == 0, "a rule was broken: `gmlc simulate --seed SEED` tells the story");
    Ok(())
}

/// On threads of their own, as each trial has its own runtime and clock.
fn play_all(arguments: &Arguments) -> Result<Vec<(u64, Tally)>> {
    let (next, answers) = (AtomicU64::new(arguments.seed.unwrap_or(arguments.first_seed)), AtomicU64::new(0));
    let (played, replay) = (Mutex::new(Vec::new()), arguments.seed.is_some());
    let work = || -> Result<()> {
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            let outcome = play(seed, replay)?;
            outcome.story.iter().try_for_each(|line| say!("{line}"))?;
            let so_far = answers.fetch_add(outcome.tally.answers, Ordering::Relaxed) + outcome.tally.answers;
            played.lock().push((seed, outcome.tally));
            if replay || so_far >= arguments.answers {
                return Ok(());
            }
        }
    };
    let threads = if replay { 1 } else { std::thread::available_parallelism()?.get() };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().map_err(|_| anyhow!("a trial panicked"))?)
    })?;
    Ok(played.into_inner())
}
