//! Every order of the same facts gives the same calls, as long as they are within the limits for one handset.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::model::Fact;

/// Two nodes that cannot hear each other are told a jumble of things about a few handsets that are easy to confuse.
async fn jumble(random: &mut StdRng) -> Vec<Fact> {
    let (nodes, mut ids) = (pair(), Vec::new());
    let names = [
        who(NUMBER, 0),
        who(NUMBER, 1),
        who("", 1),
        who("6135550124", 1),
        who(SUBSTITUTE, 0),
        who(SUBSTITUTE, 2),
        who("", 2),
    ];
    for n in 0..random.random_range(5..50) {
        let (calls, identity) = (nodes.choose(random).unwrap(), *names.choose(random).unwrap());
        let (esrd, mme) = *[(EAST, "one"), (EAST, "two"), (WEST, "one")].choose(random).unwrap();
        let step = *[Step::Origination, Step::Handover, Step::Release].choose(random).unwrap();
        match random.random_range(0..8) {
            0 => ids.push(begin(calls, feed(identity, esrd)).id),
            1 => ids.push(begin(calls, with_id(mme, feed(identity, esrd))).id),
            2 => ids.choose(random).into_iter().for_each(|&id| drop(calls.delete(id, None))),
            3 => drop(calls.tell(step, core(identity, mme))),
            4 => drop(calls.tell(
                if step == Step::Release { step } else { Step::Origination },
                upstream(identity, esrd, 500 + n % 2),
            )),
            6 => ids.push(
                begin(
                    calls,
                    Account { reporter: Reporter::Sip, ..with_id(&format!("sip {}", n % 3), feed(identity, esrd)) },
                )
                .id,
            ),
            5 => calls.lookup().bid(call_of(calls, by_number(NUMBER, esrd)).ok().as_ref(), Some(key(0))),
            _ => drop(report(calls, identity, 10.0 + n as f64)),
        }
        advance(Duration::from_millis(*[0, 1, 3000, 11_000, 70_000].choose(random).unwrap())).await;
    }
    let held = |calls: &Arc<Calls>| {
        let mut facts: Vec<(u64, Fact)> =
            calls.state.lock().table.held.values().map(|held| (held.serial, (*held.fact).clone())).collect();
        facts.sort_by_key(|(serial, _)| *serial);
        facts.into_iter().map(|(_, fact)| fact)
    };
    nodes.iter().flat_map(held).collect()
}

#[tokio::test(start_paused = true)]
async fn every_order_of_the_same_facts_gives_the_same_calls() {
    let numbers = [NUMBER, "6135550124", SUBSTITUTE]
        .into_iter()
        .flat_map(|number| [EAST, WEST].map(|esrd| by_number(number, esrd)));
    let targets: Vec<Target> = numbers.chain([0, 1, 2, 3, 500, 501].map(|n| by_key(Some(key(n))))).collect();
    let mut calls_found = 0;
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        let facts = jumble(&mut random).await;
        let outcomes = [(); 4].map(|()| {
            let ([calls, _], mut facts) = (pair(), facts.clone());
            // Some come twice.
            facts.extend_from_within(..facts.len() / 3);
            facts.shuffle(&mut random);
            for fact in facts {
                calls.exchange().receive(Parcel { facts: vec![fact], ..Parcel::default() });
            }
            let all = calls.state.lock().table.held.values().map(|held| Arc::clone(&held.fact)).collect::<Vec<_>>();
            let every_call = calls.state.lock().table.index.dossier(&all).0.callers(&calls.rules);
            (all.len(), every_call, targets.iter().map(|&target| call_of(&calls, target)).collect::<Vec<_>>())
        });
        if outcomes.iter().all(|(held, ..)| *held == facts.len()) {
            assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "seed {seed}");
            calls_found += outcomes[0].2.iter().flatten().count();
        }
    }
    assert!(calls_found > 200, "{calls_found}");
}
