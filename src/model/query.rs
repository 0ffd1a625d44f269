use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Class, Digits, Identity, Name, Privacy, Token, words};

words! {
    Protocol {
        Mlp = "mlp",
        E2 = "e2",
        Held = "held",
    }
}

words! {
    /// Which position is wanted.
    #[derive(Default)]
    LocType {
        /// The one found when the call began.
        Initial = "initial",
        /// A new one: a rebid.
        #[default]
        Current = "current",
        /// The last known.
        Last = "last",
        /// A new one, or failing that the last known.
        CurrentOrLast = "current_or_last",
    }
}

words! {
    /// How the asker trades time for accuracy.
    #[derive(Default)]
    Urgency {
        /// Answer at once with what is held.
        NoDelay = "no_delay",
        /// Anything held will do, even the sector; with nothing held, the first usable fix.
        Fastest = "fastest",
        /// The first usable fix will do.
        LowDelay = "low_delay",
        #[default]
        DelayTolerant = "delay_tolerant",
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Quality {
    pub urgency: Urgency,
    /// A radius that is good enough to stop waiting for.
    pub accuracy_m: Option<f64>,
    /// How closely the height is wanted, in metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_accuracy_m: Option<f64>,
    /// The oldest fix that the asker accepts.
    pub max_age: Option<Duration>,
}

/// Who asks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Asker {
    pub client: Name,
    /// Which of the client's machines, by its own account.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_id: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
}

/// For whom a backend is asked.
#[derive(Debug, Clone, PartialEq)]
pub enum Requester {
    Emergency,
    Commercial { client: Name, privacy: Privacy },
}

impl Requester {
    pub fn is_emergency(&self) -> bool {
        *self == Self::Emergency
    }
}

/// Whom a query is about.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Target {
    #[serde(flatten)]
    pub identity: Identity,
    /// The number came as ten bare digits, so it may be the end of a roamer's longer one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub maybe_cut: bool,
    /// The protocol says that those digits are a whole international number, though some senders mean a domestic one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub likely_whole: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub esrd: Option<Digits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub esrk: Option<Digits>,
    /// The secret in a call's location URI.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
}

impl Target {
    /// Whether it has neither a key nor a location URI.
    pub fn is_by_name(&self) -> bool {
        self.esrk.is_none() && self.token.is_none()
    }

    /// Whether a number spelled so could have been cut to ten digits on its way to the ALI.
    pub fn may_be_cut(number: &str) -> bool {
        Digits::parse(number).is_some_and(|digits| digits.count() == 10)
    }
}

/// One question about one handset, in any protocol.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Query {
    pub protocol: Protocol,
    /// Emergency or commercial. Only a client of the emergency class is ever given the first.
    pub class: Class,
    pub asker: Asker,
    /// A commercial client's. Only emergencies are sent to the mate.
    #[serde(skip)]
    pub privacy: Privacy,
    pub target: Target,
    pub loc_type: LocType,
    pub quality: Quality,
    /// How long the asker waits.
    pub timer: Duration,
    /// The asker sent the same query to the mate, and acts on the first position.
    pub sent_to_both: bool,
    /// No position is wanted once the caller has hung up.
    pub only_while_live: bool,
    /// The asker says that nobody is in need, so metrics and reports leave it out.
    pub test: bool,
}

impl Query {
    /// The longest wait that a query can ask for.
    pub const MAX_TIMER: Duration = Duration::from_secs(120);

    /// An emergency query with no demands on quality, sent to this node alone.
    pub fn emergency(protocol: Protocol, asker: Asker, target: Target, loc_type: LocType, timer: Duration) -> Self {
        let (class, quality) = (Class::Emergency, Quality::default());
        Self {
            protocol,
            class,
            asker,
            privacy: Privacy::default(),
            target,
            loc_type,
            quality,
            timer,
            sent_to_both: false,
            only_while_live: false,
            test: false,
        }
    }

    /// The timer, less a margin for the way back.
    pub fn time_allowed(&self) -> Duration {
        let timer = self.timer.min(Self::MAX_TIMER);
        timer - (timer / 5).min(Duration::from_secs(1))
    }
}
