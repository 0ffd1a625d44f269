//! The built program, seen from outside. One binary, so that it links once.

#![allow(
    clippy::unwrap_used,
    clippy::panic,
    clippy::print_stdout,
    clippy::print_stderr,
    reason = "this is all test code"
)]

mod admin;
mod browser;
mod calibration;
mod calls;
mod changes;
mod console;
mod core_network;
mod core_pool;
mod core_requests;
mod database;
mod desk;
mod drill;
mod e2;
#[path = "../fuzz/targets.rs"]
mod fuzz_targets;
mod held;
mod limits;
mod mlp;
mod monitoring;
mod operations;
mod pair;
mod project;
mod psaps;
mod reports;
#[path = "../rig/mod.rs"]
mod rig;
mod sctp;
mod sip;
mod stored;
mod tls;
mod whole_position;
