use std::time::{Duration, Instant};

use crate::rig::*;
use crate::traffic::*;

const SECONDS: usize = 10;
const ROUNDS: usize = 3;

/// The emergency p99 of 100 queries a second, alone and beside `load`, turn and turn about.
fn compare<F: Future<Output = Tally> + Send + 'static>(node: &Node, load: impl Fn() -> F) -> Tally {
    assert_eq!(node.ask(NUMBER), Ok(100));
    let (mut emergencies, mut background) = (<[Tally; 2]>::default(), Tally::default());
    for round in 0..2 * ROUNDS {
        let (template, port, loading) =
            (elir("ali", PASSWORD, EAST), node.ali, (round % 2 == 1).then(|| RUNTIME.spawn(load())));
        // On a runtime of its own, so that making the load does not delay the measuring.
        let measurer = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let queries = offer(100 * SECONDS, 100.0, "<radius>100<", move |n| {
            (1, port, post(&template, &number(round * 100 * SECONDS + n)))
        });
        emergencies[round % 2].add(measurer.block_on(queries));
        loading.into_iter().for_each(|loading| background.add(wait(loading).unwrap()));
    }
    assert!(emergencies.iter().all(|tally| tally.latencies.len() == tally.sent), "every emergency gets its fix");
    let [alone, loaded] = emergencies.map(|mut tally| tally.at(0.99));
    println!("emergency p99: alone {alone:.1} ms, under load {loaded:.1} ms, {:.3} times", loaded / alone);
    background
}

pub fn under_commercial_load() {
    // 32 slots at 100 ms serve 320 a second. The rate limit is lifted, so that it is the queue that is tested.
    let (site, server) = (Site::new(), upstream(0, script(100, Ok(100.0))));
    let node = site.serving(&format!(
        "[queue]\ncommercial_slots = 32\n[limits]\ncommercial_rate = 100000\n{}",
        backend(server.url())
    ));
    let (port, template) = (node.ali, slir());
    let load = || {
        let template = template.clone();
        offer(3200 * SECONDS, 3200.0, "<pd>", move |n| {
            (2 + (n % 8) as u8, port, post(&template, &format!("161355501{:02}", n % 100)))
        })
    };
    let commercial = compare(&node, load);
    println!(
        "commercial: {} offered, {} located, {} shed",
        commercial.sent,
        commercial.latencies.len(),
        node.metric("gmlc_requests_total", &["commercial", "failed"])
    );
}

pub fn under_wrong_passwords() {
    let (site, server) = (Site::new(), upstream(0, script(100, Ok(100.0))));
    let mut node = site.serving(&backend(server.url()));
    // Half of the guesses are at a client that never logs in, so Argon2 is never spared and never idle.
    node.add_client("idle --class emergency");
    let (port, templates) = (node.ali, ["ali", "idle"].map(|id| elir(id, "#", EAST)));
    let load = || {
        let templates = templates.clone();
        offer(2000 * SECONDS, 2000.0, "resid=\"3\"", move |n| {
            (2 + (n / 2 % 8) as u8, port, post(&templates[n % 2].replace('#', &format!("guess-{n}")), NUMBER))
        })
    };
    let guesses = compare(&node, load);
    println!("{} guesses from 8 addresses, {} refused with 3", guesses.sent, guesses.latencies.len());

    let logins = (0..5).map(|_| {
        let guessing = RUNTIME.spawn(load());
        node.start();
        std::thread::sleep(Duration::from_millis(500));
        let began = Instant::now();
        assert_eq!(node.ask_as("ali", PASSWORD, &gmlc::harness::Bid::heartbeat()), Err(4));
        guessing.abort();
        began.elapsed()
    });
    println!(
        "the slowest of 5 first logins after a restart, during the guessing and with no --allow: {:.0?}",
        logins.max().unwrap()
    );
}
