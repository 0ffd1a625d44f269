//! Whatever a node has lately refused, dropped or failed to give. Each is counted, logged and shown on the console.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec};
use tokio::time::Instant;
use tracing::warn;

use super::Throttle;
use crate::model::{printable, words};

/// After this long without another, a trouble is over, and the next begins a new count.
const REMEMBERED: Duration = Duration::from_secs(900);

words! {
    /// Nobody can cause the first two without an ALI's address or its password.
    Trouble {
        AliRefused = "ali_refused",
        NoPosition = "no_position",
        LoginRefused = "login_refused",
        UnlistedSector = "unlisted_sector",
        DefaultRoute = "default_route",
        ReleaseUnwatched = "release_unwatched",
        RedirectLost = "redirect_lost",
        PathLost = "path_lost",
        TlsRefused = "tls_refused",
        BadSignature = "bad_signature",
        HandsetReportUnusable = "handset_report_unusable",
        MessageRefused = "message_refused",
        FieldIgnored = "field_ignored",
        ConnectionLimit = "connection_limit",
        CallEvicted = "call_evicted",
        PushLost = "push_lost",
        AuditLost = "audit_lost",
        AuditRefused = "audit_refused",
        DatabaseWentBack = "database_went_back",
        RowUnreadable = "row_unreadable",
        CommercialRefused = "commercial_refused",
        StrangerRefused = "stranger_refused",
    }
}

pub struct Troubles(Vec<Kind>);

/// Each kind has its own share of the log, so that a stranger's flood hides nothing else.
struct Kind {
    total: IntCounter,
    log: Throttle,
    latest: Mutex<Option<Lately>>,
}

/// A run of one trouble.
#[derive(Clone)]
pub struct Lately {
    pub count: u64,
    pub last: Instant,
    /// That of the last.
    pub cause: String,
}

impl Troubles {
    pub(super) fn new(totals: &IntCounterVec) -> Self {
        let kind = |trouble: &Trouble| Kind {
            total: totals.with_label_values(&[trouble.word()]),
            log: Throttle::default(),
            latest: Mutex::default(),
        };
        Self(Trouble::ALL.iter().map(kind).collect())
    }

    /// `cause` is logged, so it holds no password, and no caller's number or position.
    pub fn note(&self, trouble: Trouble, cause: impl AsRef<str>) {
        let (kind, cause) = (&self.0[trouble as usize], printable(cause.as_ref(), 400));
        kind.total.inc();
        if kind.log.may_log() {
            warn!(trouble = trouble.word(), "{cause}");
        }
        let mut latest = kind.latest.lock();
        let before =
            latest.as_ref().filter(|lately| lately.last.elapsed() < REMEMBERED).map_or(0, |lately| lately.count);
        *latest = Some(Lately { count: before + 1, last: Instant::now(), cause: cause.into() });
    }

    pub fn lately(&self, trouble: Trouble) -> Option<Lately> {
        self.0[trouble as usize].latest.lock().clone().filter(|lately| lately.last.elapsed() < REMEMBERED)
    }
}
