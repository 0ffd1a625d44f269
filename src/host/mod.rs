//! What the machine provides: the clock, private files, HTTP, TLS and metrics.

mod accepted;
pub mod clock;
pub mod datagram;
pub mod files;
mod health;
pub mod http;
pub mod inbound;
mod machine;
mod metrics;
pub mod process;
pub mod sctp;
pub mod setting;
mod signal;
pub mod socket;
mod steady;
mod streams;
mod task_group;
mod throttle;
pub mod tls;
mod troubles;

pub use accepted::Accepted;
pub use health::{Dependency, DependencyKind, Health};
pub use machine::{Boot, Machine};
pub use metrics::{Metrics, start_at_zero};
pub use signal::Signal;
pub use steady::{Clock, Offset, Witness};
pub use task_group::TaskGroup;
pub use throttle::Throttle;
pub use troubles::{Trouble, Troubles};

/// An error and its causes on one line, without the repeats that wrapping errors make.
pub fn describe(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut source = error.source();
    while let Some(cause) = source {
        let part = cause.to_string();
        if !text.contains(&part) {
            text = format!("{text}: {part}");
        }
        source = cause.source();
    }
    text
}
