//! A pair of real gateways in a simulated world, with the clock, randomness, mate link, database and disks simulated.
//!
//! One seed decides a carrier, its callers and all that goes wrong, so a trial replays exactly. The world knows who
//! each caller is, and every fix says whose it is, so each answer can be judged.

mod askers;
mod backends;
mod callers;
mod fault;
mod history;
mod ims;
mod ims_link;
mod judge;
mod site;
mod stage;
mod storm;
mod verdict;
mod world;

use std::sync::Arc;

use futures_util::future::join_all;

pub use verdict::{Tally, Verdict};

use self::site::Site;
use self::stage::Stage;

/// What came of one seed.
pub struct Outcome {
    pub tally: Tally,
    /// Everything that happened, a line each, if it was asked for.
    pub story: Vec<String>,
}

/// Plays one seed, on this thread. It takes no real time beyond the work.
pub fn play(seed: u64, tell_story: bool) -> std::io::Result<Outcome> {
    play_on(Stage::new(seed, tell_story))
}

fn play_on(stage: impl FnOnce() -> Stage) -> std::io::Result<Outcome> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build()?;
    Ok(runtime.block_on(async {
        let stage = Arc::new(stage());
        let sites = Site::pair(&stage);
        join_all(sites.iter().map(|site| site.start())).await;
        let callers = (0..stage.world.handsets.len())
            .map(|handset| tokio::spawn(callers::live(Arc::clone(&stage), sites.clone(), handset)));
        let callers: Vec<_> = callers.collect();
        let trouble = tokio::spawn(storm::befall(Arc::clone(&stage), sites.clone()));
        for task in callers {
            task.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        }
        trouble.abort();
        sites.iter().for_each(|site| site.crash());
        Outcome { tally: std::mem::take(&mut *stage.tally.lock()), story: stage.take_story() }
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_thousands_of_answers_break_no_rule() {
        let mut all = Tally::default();
        std::thread::scope(|scope| {
            for (seed, trial) in Vec::from_iter((1..=6).map(|seed| (seed, scope.spawn(move || play(seed, false))))) {
                let tally = trial.join().unwrap().unwrap().tally;
                assert_eq!(tally.violations(), 0, "replay it with `gmlc simulate --seed {seed}`: {tally:?}");
                all.add(&tally);
            }
        });
        assert!(all.answers > 2500 && all.count(Verdict::Right) * 2 > all.queries, "{all:?}");
    }

    #[test]
    fn a_seed_replays_exactly() {
        assert_eq!(play(3, true).unwrap().story, play(3, true).unwrap().story);
    }

    #[test]
    fn two_nodes_that_issue_the_same_keys_are_found_out() {
        let with_fault = |seed| {
            let stage = Stage::new(seed, false);
            play_on(|| Stage { halves_overlap: true, ..stage() }).unwrap().tally
        };
        assert!((1..=40).any(|seed| with_fault(seed).count(Verdict::KeyWithTwoCallers) > 0));
    }
}
