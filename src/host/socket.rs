//! Listening and dialling.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::Throttle;
use super::setting::Endpoint;

const DIAL_LIMIT: Duration = Duration::from_secs(5);

/// `[::]` takes IPv4 as well.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these two. The second frees a connection whose peer has stopped reading.
    socket.set_tcp_nodelay(true)?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(Duration::from_secs(30)))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(65_535)?;
    TcpListener::from_std(socket.into())
}

/// `[::]` takes IPv4 as well.
pub fn bind_udp(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Room for a surge. The kernel grants what net.core.rmem_max allows.
    socket.set_recv_buffer_size(8 << 20)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// The next connection and its address.
pub async fn accept(socket: &TcpListener) -> (TcpStream, IpAddr) {
    keep_accepting(|| socket.accept()).await
}

/// Running out of descriptors is waited out, while the kernel keeps the queue.
pub async fn keep_accepting<S, F: Future<Output = io::Result<(S, SocketAddr)>>>(accept: impl Fn() -> F) -> (S, IpAddr) {
    static LOG: std::sync::LazyLock<Throttle> = std::sync::LazyLock::new(Throttle::default);
    loop {
        match accept().await {
            Ok((stream, peer)) => return (stream, peer.ip().to_canonical()),
            Err(error) if matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset) => {
            }
            Err(error) => {
                if LOG.may_log() {
                    warn!(%error, "cannot accept connections; if descriptors have run out, raise LimitNOFILE");
                }
                sleep(Duration::from_millis(20)).await;
            }
        }
    }
}

/// Looks the name up afresh, and tries each of its addresses that `source` can reach.
pub async fn dial(to: &Endpoint, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("it has no address of the source address's family");
    for address in lookup_host(to.as_str())
        .await?
        .filter(|address| source.is_none_or(|source| source.is_ipv4() == address.is_ipv4()))
    {
        match dial_address(address, source).await {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub async fn dial_address(address: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_nodelay(true)?;
    source.map_or(Ok(()), |source| socket.bind((source, 0).into()))?;
    timeout(DIAL_LIMIT, socket.connect(address)).await?
}
