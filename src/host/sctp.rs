//! SCTP associations, with several addresses at each end.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use lksctp::{
    AssocId, EventType, Family, PeerAddrParams, RtoInfo, SctpListener, SctpSocket, SctpStream, SppFlags, Style,
};
use rustix::io::Errno;
use tokio::time::timeout;

/// Long enough to try each of a peer's addresses.
const DIAL_LIMIT: Duration = Duration::from_secs(8);
/// In milliseconds. By the kernel's own timers a request would wait seconds on a path that has died. The least is above
/// the 200 ms for which a peer may delay its acknowledgement.
const RETRANSMISSION: RtoInfo = RtoInfo { initial: 500, min: 300, max: 1000 };
const HEARTBEAT_MS: u32 = 2000;

/// Whether this host has SCTP. The error says what to do.
pub fn check() -> io::Result<()> {
    socket(&[]).map(drop)
}

/// The addresses share one port.
pub fn listen(addresses: &[SocketAddr]) -> io::Result<SctpListener> {
    let socket = socket(addresses)?;
    socket.set_reuse_address(true)?;
    socket.bindx_add(addresses)?;
    socket.listen(1024)?;
    SctpListener::from_socket(socket)
}

/// With no `sources`, the peer is offered every address of this host.
pub async fn dial(addresses: &[SocketAddr], sources: &[IpAddr]) -> io::Result<SctpStream> {
    let sources = Vec::from_iter(sources.iter().map(|&source| SocketAddr::new(source, 0)));
    let socket = socket(&[addresses, &sources].concat())?;
    if !sources.is_empty() {
        socket.bindx_add(&sources).map_err(|error| io::Error::other(format!("cannot use sctp_source: {error}")))?;
    }
    timeout(DIAL_LIMIT, SctpStream::connectx_from_socket(socket, addresses)).await?
}

/// One that can use all of `addresses`.
fn socket(addresses: &[SocketAddr]) -> io::Result<SctpSocket> {
    let family = if addresses.iter().any(SocketAddr::is_ipv6) { Family::Ipv6 } else { Family::Ipv4 };
    let socket = SctpSocket::new(family, Style::OneToOne).map_err(explain)?;
    socket.set_nodelay(true)?;
    socket.set_rto_info(AssocId::FUTURE, &RETRANSMISSION)?;
    let paths =
        PeerAddrParams { hb_interval: HEARTBEAT_MS, path_max_rxt: 3, flags: SppFlags::HB_ENABLE, ..Default::default() };
    socket.set_peer_addr_params(AssocId::FUTURE, None, &paths)?;
    socket.subscribe_event(EventType::PeerAddrChange, true)?;
    // A peer that restarts keeps the association, so only this event tells of it.
    socket.subscribe_event(EventType::AssocChange, true)?;
    Ok(socket)
}

fn explain(error: io::Error) -> io::Error {
    let is_missing = matches!(Errno::from_io_error(&error), Some(Errno::PROTONOSUPPORT | Errno::SOCKTNOSUPPORT));
    if !is_missing && error.kind() != io::ErrorKind::Unsupported {
        return error;
    }
    io::Error::new(
        io::ErrorKind::Unsupported,
        "this kernel has no SCTP: run `modprobe sctp` as root and add it to /etc/modules-load.d, or use TCP through a relay",
    )
}
