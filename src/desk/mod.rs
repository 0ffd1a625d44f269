//! What the carrier's 9-1-1 desk works with: one record of each call, made from the audit trail, and reports on them.

mod call;
mod collator;
pub mod live_calls;
pub mod locate;
pub mod outages;
pub mod routing;
mod search;
#[cfg(test)]
mod tests;
mod trail;

pub use call::{CallRecord, Position};
pub use search::Search;
pub use trail::Trail;
