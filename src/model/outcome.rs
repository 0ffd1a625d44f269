use serde::{Deserialize, Serialize};

use super::{Fix, Movement, words};

/// How a query ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(clippy::large_enum_variant, reason = "nearly every outcome is the large one")]
pub enum Outcome {
    /// A measured fix, or the serving sector.
    Located(Fix),
    Failed(Failure),
    /// The mate answers this one.
    LeftToMate,
    Refused(Refusal),
}

impl Outcome {
    pub fn fix(&self) -> Option<&Fix> {
        match self {
            Self::Located(fix) => Some(fix),
            _ => None,
        }
    }

    /// The `result` of metrics and of the audit table.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Located(fix) if fix.is_measured() => "located",
            Self::Located(_) => "sector",
            Self::Failed(_) => "failed",
            Self::LeftToMate => "mate",
            Self::Refused(_) => "refused",
        }
    }
}

words! {
    /// Why no fix was measured. Where backends differ, the earliest in this list says the most.
    Failure {
        Denied = "denied",
        AbsentSubscriber = "absent_subscriber",
        Withheld = "withheld",
        PositioningFailed = "positioning_failed",
        Unusable = "unusable_fix",
        Congested = "network_congested",
        TimedOut = "timed_out",
        SystemFailure = "system_failure",
        Unreachable = "unreachable",
        UnknownSubscriber = "unknown_subscriber",
        Overloaded = "overloaded",
        NoBackend = "no_backend",
        NoCall = "no_call",
        CallEnded = "call_ended",
        Ambiguous = "ambiguous",
        NotWaited = "not_waited",
        Abandoned = "abandoned",
    }
}

impl Failure {
    /// Whether the fault is this node's own, so that its mate may do better.
    pub fn is_local(self) -> bool {
        matches!(self, Self::Unreachable | Self::SystemFailure)
    }

    pub fn explain(self) -> &'static str {
        match self {
            Self::Denied => "the network refused to position this subscriber",
            Self::AbsentSubscriber => "the handset could not be reached",
            Self::Withheld => {
                "the core was not asked during an emergency, and the client was told of an absent subscriber"
            }
            Self::PositioningFailed => "the network could not position the handset",
            Self::Unusable => "no fix passed the checks",
            Self::Congested => "the network is congested",
            Self::TimedOut => "no backend answered in time",
            Self::SystemFailure => "the backend reported a fault, or its answer could not be read",
            Self::Unreachable => "the backend could not be reached",
            Self::UnknownSubscriber => "the network does not know this subscriber",
            Self::Overloaded => "no positioning slot came free in time",
            Self::NoBackend => "there is no backend to ask",
            Self::NoCall => "no emergency call is known for this caller",
            Self::CallEnded => "the call has ended",
            Self::Ambiguous => "two calls match, and nothing tells them apart",
            Self::NotWaited => "the asker would not wait for a fix",
            Self::Abandoned => "the asker left before the answer",
        }
    }
}

/// What a backend says.
#[derive(Debug)]
pub struct Reply {
    pub result: Result<Fix, Failure>,
    pub movement: Movement,
    /// What an operator needs to know of a failure. It is logged, so it names no caller.
    pub cause: Option<String>,
}

impl Reply {
    pub fn fault(failure: Failure, cause: impl ToString) -> Self {
        Self { cause: Some(cause.to_string()), ..Err(failure).into() }
    }
}

impl From<Result<Fix, Failure>> for Reply {
    fn from(result: Result<Fix, Failure>) -> Self {
        Self { result, movement: Movement::default(), cause: None }
    }
}

words! {
    /// Why a request was not taken up. A stranger is told only that it was unauthorised.
    Refusal {
        UnknownClient = "unknown_client",
        WrongPassword = "wrong_password",
        SourceNotAllowed = "source_not_allowed",
        WrongClass = "wrong_class",
        TooManyLogins = "too_many_logins",
        NotSubscribed = "not_subscribed",
        OptedOut = "opted_out",
        UnknownUri = "unknown_uri",
        RateLimited = "rate_limited",
        Malformed = "malformed",
        Unsupported = "unsupported",
    }
}

impl Refusal {
    pub fn explain(self) -> &'static str {
        match self {
            Self::UnknownClient => "there is no such client",
            Self::WrongPassword => "the password is wrong",
            Self::SourceNotAllowed => "the client may not ask from this address",
            Self::WrongClass => "the client's class does not allow this",
            Self::TooManyLogins => "too many passwords from this address are waiting to be checked",
            Self::NotSubscribed => "the number is not among the client's subscribers",
            Self::OptedOut => "the subscriber has opted out of commercial location",
            Self::UnknownUri => "the location URI is unknown, or has expired",
            Self::RateLimited => "the client is over its rate",
            Self::Malformed => "the request could not be read",
            Self::Unsupported => "the request asks for something that is not offered",
        }
    }
}

words! {
    /// What became of one candidate position.
    Verdict {
        Chosen = "chosen",
        Larger = "larger",
        Replaced = "replaced",
        Stale = "stale",
        OutsideServingArea = "outside_serving_area",
        ContradictsNetwork = "contradicts_network",
        /// The sector, when two sources agree on somewhere else.
        Overruled = "overruled",
    }
}

impl Verdict {
    /// Whether the candidate passed every check.
    pub fn passed(self) -> bool {
        matches!(self, Self::Chosen | Self::Larger)
    }

    pub fn explain(self) -> &'static str {
        match self {
            Self::Chosen => "chosen, as the smallest circle that passed the checks",
            Self::Larger => "passed, but another circle was smaller",
            Self::Replaced => "the caller has left it: a newer fix does not overlap it",
            Self::Stale => "too old",
            Self::OutsideServingArea => "outside the serving area",
            Self::ContradictsNetwork => "does not overlap the network's fix",
            Self::Overruled => "two sources agree on a place outside it, so the cell table may be wrong",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Candidate {
    pub fix: Fix,
    pub verdict: Verdict,
}
