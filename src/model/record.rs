use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Asker, Candidate, Civic, Class, Digits, Failure, Fix, Identity, LocType, Name, Outcome, Protocol, Route, Sector,
    SectorName, Target, Time, Token, Verdict, words,
};

/// One line of the audit trail.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub at: Time,
    /// Unique together with `at`, so that a record sent twice is stored once. It fits a JSON double.
    pub id: i64,
    pub node: Name,
    #[serde(flatten)]
    pub entry: Entry,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Query(Box<QueryRecord>),
    Call(Box<CallEvent>),
    Route(Box<RouteRecord>),
    Fix(Box<FixRecord>),
    Outage(OutageRecord),
    /// An administrator changed something.
    Change {
        by: Name,
        what: String,
        client: Option<Name>,
        /// The table, if the change kept its rows and can be undone.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        table: Option<Name>,
        /// The first of those rows, in words.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        rows: Vec<String>,
    },
    /// An operator looked at callers' data, or someone failed to log in as one.
    View {
        asker: Asker,
        what: String,
        number: Option<Digits>,
        #[serde(default, skip_serializing_if = "Medium::is_console")]
        medium: Medium,
    },
}

words! {
    /// How an operator looked.
    #[derive(Default)]
    Medium {
        #[default]
        Console = "console",
        Command = "command",
        /// With `gmlc audit`.
        Trail = "trail",
    }
}

impl Medium {
    fn is_console(&self) -> bool {
        *self == Self::Console
    }
}

/// The network began, or released, an emergency call.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct CallEvent {
    pub id: Token,
    pub released: bool,
    pub identity: Identity,
    pub esrd: Option<Digits>,
    pub esrk: Option<Digits>,
    /// The label of a sector that has no ESRD.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sector: Option<Name>,
    /// The one that it was routed to, or else its sector's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub psap: Option<Name>,
    /// Why it got no key of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_key: Option<String>,
    /// What a bid would have got at that moment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub best: Option<Fix>,
    /// One that came with no fix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<Arc<Civic>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
}

/// A fix came, whether or not anybody had asked.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FixRecord {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Token>,
    pub identity: Identity,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub esrd: Option<Digits>,
    pub fix: Fix,
    /// `None` if it was of no known caller, and so was not checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// What a bid would then have got, unless that is `fix` itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub best: Option<Fix>,
}

impl FixRecord {
    pub fn into_best(self) -> Option<Fix> {
        self.best.or((self.verdict == Some(Verdict::Chosen)).then_some(self.fix))
    }
}

words! {
    /// What can be down.
    Component {
        Node = "node",
        MateLink = "mate_link",
        Database = "database",
        Backend = "backend",
        DiameterPeer = "diameter_peer",
        E2Link = "e2_link",
    }
}

/// It is recorded when it begins, and again with its end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OutageRecord {
    pub what: Component,
    pub name: Name,
    pub since: Time,
    pub until: Option<Time>,
    pub cause: String,
}

/// Where a call was sent, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RouteRecord {
    /// The call's.
    pub id: Token,
    pub identity: Identity,
    pub esrd: Option<Digits>,
    pub esrk: Option<Digits>,
    #[serde(flatten)]
    pub route: Route,
    /// The measured fix that was in hand, whether or not it chose.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fix: Option<Fix>,
    /// Which test kept the caller's position from choosing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub why_not: Option<String>,
}

words! {
    /// The part that a node played in a query.
    #[derive(Default)]
    Role {
        /// It located the caller, as the owner or as the only node asked.
        #[default]
        Owner = "owner",
        /// It left the query to the owner, or repeated the owner's position.
        Standby = "standby",
        /// It located the caller because the owner did not.
        TookOver = "took_over",
        /// It had lost its backend, and turned to its mate.
        HandedOver = "handed_over",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct QueryRecord {
    pub protocol: Protocol,
    /// `None` for a stranger.
    pub class: Option<Class>,
    pub asker: Asker,
    pub target: Target,
    pub loc_type: LocType,
    /// The call that the target matched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Token>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sector: Option<Sector>,
    /// The PSAP that the call was routed to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routed_to: Option<Name>,
    /// The ESRD and the cell that were named for the caller, if the cell table lacked them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unlisted: Vec<SectorName>,
    /// It came so soon after the caller was seen in the sector that they should still be in it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub early: bool,
    pub role: Role,
    /// The positions that lost, and why. The one that won is in `outcome`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub candidates: Vec<Candidate>,
    pub outcome: Outcome,
    /// An address that came with no fix, and was given beside the outcome.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<Arc<Civic>>,
    /// Why the outcome is only the sector.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_fix: Option<Failure>,
    /// What was wrong with a refused request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// Refusals since the previous recorded one that were only counted, because they came in a flood.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unrecorded: Option<u64>,
    /// A test key or number, which stays out of every figure.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
    pub latency_ms: f64,
}

impl QueryRecord {
    /// The ESRD that was asked for, or else the serving sector's.
    pub fn esrd(&self) -> Option<Digits> {
        self.target.esrd.or_else(|| self.sector.as_ref()?.esrd)
    }

    /// The delivered position, and then those that lost.
    pub fn positions(&self) -> impl Iterator<Item = (&Fix, Verdict)> {
        let losers = self.candidates.iter().map(|each| (&each.fix, each.verdict));
        self.outcome.fix().map(|fix| (fix, Verdict::Chosen)).into_iter().chain(losers)
    }

    /// A record with nothing known beyond who asked and how it ended.
    pub fn new(protocol: Protocol, class: Option<Class>, asker: Asker, outcome: Outcome) -> Self {
        Self {
            protocol,
            class,
            asker,
            target: Target::default(),
            loc_type: LocType::default(),
            call: None,
            sector: None,
            routed_to: None,
            unlisted: Vec::new(),
            early: false,
            role: Role::default(),
            candidates: Vec::new(),
            outcome,
            address: None,
            no_fix: None,
            detail: None,
            unrecorded: None,
            test: false,
            latency_ms: 0.0,
        }
    }
}
