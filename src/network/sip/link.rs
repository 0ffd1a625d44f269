use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::model::Hop;
use crate::wire::sip::Message;

/// RFC 3261's estimate of a round trip, and the longest pause between two tries.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// For how long a transaction is tried.
pub(super) const TRANSACTION_TIME: Duration = Duration::from_secs(32);

/// The way by which a message came, and by which others go back. A simulation supplies its own.
pub trait Link: Send + Sync {
    fn peer(&self) -> SocketAddr;

    /// The host and port at which the peer reaches this node.
    fn own(&self) -> &str;

    /// A stream loses nothing, so nothing is sent on it twice.
    fn is_stream(&self) -> bool;

    /// Sends on the connection, or else to this port of the peer's address. It does not wait, and says whether the message
    /// could be handed on. Even then it may be lost.
    fn send(&self, port: u16, message: &[u8]) -> bool;

    /// A link from the same listener to another hop, if the listener can reach it.
    fn towards(&self, hop: Hop) -> Option<Arc<dyn Link>>;
}

/// Where the sender of a request takes requests itself.
pub(super) fn hop_of(request: &Message, link: &dyn Link) -> Hop {
    Hop { address: SocketAddr::new(link.peer().ip().to_canonical(), request.via_port()), is_stream: link.is_stream() }
}

/// The pause after the `tries` that a datagram has had.
pub(super) fn pause_after(tries: u32) -> Duration {
    (T1 * (1 << tries.saturating_sub(1).min(4))).min(T2)
}
