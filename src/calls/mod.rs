//! Emergency calls, and whose position is whose.
//!
//! A node stores facts and never edits them. `rules` works the calls out from one caller's facts whenever they are
//! needed. Sharing with the mate is a set union, directly (`exchange`) and through the database (`rows`).

mod dialogs;
mod exchange;
mod index;
mod journal;
mod keys;
mod limits;
mod lookup;
mod past;
mod review;
mod roster;
mod rows;
mod rules;
mod service;
mod settings;
mod table;
mod version1;
mod watch;

pub use exchange::Parcel;
pub use journal::Journal;
pub use keys::Half;
pub use review::News;
pub use rows::RowSharing;
pub use rules::{Found, set_right};
pub use service::{Calls, Census, Filed, Routed, Told};
pub use settings::{Phase, Settings};
pub use version1::Version1Event;
pub use watch::Alarm;

/// Each other party has a view of its own, with only what it needs.
impl Calls {
    pub fn lookup(&self) -> lookup::Lookup<'_> {
        lookup::Lookup { calls: self }
    }

    pub fn exchange(&self) -> exchange::Exchange<'_> {
        exchange::Exchange { calls: self }
    }

    pub fn dialogs(&self) -> dialogs::Dialogs<'_> {
        dialogs::Dialogs { calls: self }
    }

    pub fn version_1(&self) -> version1::Version1<'_> {
        version1::Version1 { calls: self }
    }
}

#[cfg(test)]
mod tests;
