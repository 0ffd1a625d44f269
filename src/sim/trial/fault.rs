//! The kinds of fault.

use super::world::Millis;

/// How a link, a disk, the database or a backend is, from the best to the worst.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    #[default]
    Well,
    Slow,
    /// It says nothing.
    Hung,
    /// It refuses at once.
    Down,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Fault {
    Crash,
    CrashLosingJournal,
    CrashDamagingJournal,
    /// The mate link in one direction, or in both.
    LinkFrom(Condition),
    Link(Condition),
    /// One node's way to the database, or the database itself.
    DatabaseAt(Condition),
    Database(Condition),
    /// The database goes away, and comes back without its last so many milliseconds: a failover to a replica that lagged.
    DatabaseGoesBack(Millis),
    DatabaseEmptied,
    /// All that passes between the sites. The database is at the other.
    SiteCutOff,
    Backend(Condition),
    /// One that is down is full.
    Disk(Condition),
    ClockStep(i64),
    ClockDrift,
}

impl Fault {
    pub(super) fn is_of_database(self) -> bool {
        matches!(
            self,
            Self::Database(_)
                | Self::DatabaseAt(_)
                | Self::DatabaseGoesBack(_)
                | Self::DatabaseEmptied
                | Self::SiteCutOff
        )
    }

    pub(super) fn cuts_link(self) -> bool {
        matches!(self, Self::Link(_) | Self::LinkFrom(_) | Self::SiteCutOff)
    }

    pub(super) fn is_crash(self) -> bool {
        matches!(self, Self::Crash | Self::CrashLosingJournal | Self::CrashDamagingJournal)
    }
}
