//! Real nodes under load, on loopback. Every loop is bounded in count or time.
//! `cargo bench --bench load -- NAME` runs one scenario. It needs wrk, nginx and Kamailio.

#![allow(
    clippy::unwrap_used,
    clippy::panic,
    clippy::print_stdout,
    clippy::print_stderr,
    reason = "this is a benchmark"
)]

mod priority;
mod redirects;
#[path = "../../tests/rig/mod.rs"]
mod rig;
mod scale;
mod soak;
mod throughput;
mod traffic;
mod trail;

const SCENARIOS: [(&str, fn()); 10] = [
    ("throughput", throughput::against_nginx),
    ("priority", priority::under_commercial_load),
    ("passwords", priority::under_wrong_passwords),
    ("surge", scale::surge),
    ("pair", throughput::pair_against_one_node),
    ("sip", redirects::at_500_a_second),
    ("sip_surge", redirects::all_at_once),
    ("scale", scale::ten_times),
    ("trail", trail::ten_million_records),
    ("soak", soak::twenty_minutes),
];

fn main() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    if let [word, port] = &wanted[..]
        && word == scale::SLOW_SERVER
    {
        return scale::slow_server(port.parse().unwrap());
    }
    for (name, scenario) in
        SCENARIOS.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("== {name}");
        scenario();
    }
}
