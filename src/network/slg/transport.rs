//! Diameter messages over TCP or SCTP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use lksctp::{
    AssocChangeState, AssocId, Notification, PeerAddrChangeState, Ppid, RecvMsg, SctpListener, SctpStream, SendInfo,
};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::time::timeout;

use crate::host::setting::Endpoint;
use crate::host::{sctp, socket};
use crate::wire::diameter::{HEADER_BYTES, Message, message_length};

const WRITE_LIMIT: Duration = Duration::from_secs(10);
/// Diameter's payload protocol identifier (RFC 6733 2.1.1).
const DIAMETER: Ppid = Ppid(46);
const MAX_PATHS: usize = 8;

/// Where to dial: `host:port` for TCP, or `sctp://host,host:port`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Remote {
    text: String,
    pub is_sctp: bool,
    /// One for TCP.
    endpoints: Vec<Endpoint>,
}

impl TryFrom<String> for Remote {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let several = text.strip_prefix("sctp://").and_then(|rest| rest.rsplit_once(':'));
        let endpoints = match several {
            Some((hosts, port)) => Vec::from_iter(hosts.split(',').map(|host| format!("{}:{port}", host.trim()))),
            None => vec![text.clone()],
        };
        let is_plain = |each: &String| !each.contains(',') && (each.starts_with('[') || each.matches(':').count() == 1);
        let read =
            |each: String| Endpoint::try_from(each.clone()).ok().filter(|_| several.is_none() || is_plain(&each));
        let endpoints = endpoints.into_iter().map(read).collect::<Option<Vec<_>>>();
        let endpoints = endpoints.filter(|all| all.len() <= MAX_PATHS && (several.is_some() || !text.contains(',')));
        let expected = || {
            format!(
                "{text:?} is neither a TCP peer such as \"dra.example:3868\" nor an SCTP peer with up to {MAX_PATHS} \
                 addresses, such as \"sctp://192.0.2.7,198.51.100.7:3868\""
            )
        };
        Ok(Self { endpoints: endpoints.ok_or_else(expected)?, is_sctp: several.is_some(), text })
    }
}

impl Remote {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Looks its names up afresh. One that fails costs only its own path.
    pub(super) async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        let (mut addresses, mut failure) = (Vec::new(), None);
        for endpoint in &self.endpoints {
            lookup_host(endpoint.as_str())
                .await
                .map_or_else(|error| failure = Some(error), |found| addresses.extend(found));
        }
        failure.filter(|_| addresses.is_empty()).map_or(Ok(addresses), Err)
    }

    pub(super) async fn dial(&self, sctp_source: &[IpAddr]) -> io::Result<Connection> {
        match &self.endpoints[..] {
            [endpoint] if !self.is_sctp => Connection::of_tcp(socket::dial(endpoint, None).await?),
            _ => Connection::of_sctp(sctp::dial(&self.addresses().await?, sctp_source).await?),
        }
    }
}

pub(super) enum Listener {
    Tcp(TcpListener),
    Sctp(SctpListener),
}

impl Listener {
    /// The next connection, and the address that it came from.
    pub(super) async fn accept(&self) -> (Connection, IpAddr) {
        loop {
            let (connection, address) = match self {
                Self::Tcp(listener) => {
                    let (stream, address) = socket::accept(listener).await;
                    (Connection::of_tcp(stream), address)
                }
                Self::Sctp(listener) => {
                    let (stream, address) = socket::keep_accepting(|| listener.accept()).await;
                    (Connection::of_sctp(stream), address)
                }
            };
            // It fails only if the peer has already gone.
            if let Ok(connection) = connection {
                return (connection, address);
            }
        }
    }
}

pub(super) struct Connection {
    pub(super) inbound: Inbound,
    pub(super) outbound: Outbound,
    pub(super) own_addresses: Vec<IpAddr>,
}

pub(super) enum Inbound {
    Tcp(BufReader<OwnedReadHalf>),
    /// With what has come of the next message.
    Sctp(Arc<SctpStream>, Vec<u8>),
}

pub(super) enum Outbound {
    Tcp(OwnedWriteHalf),
    Sctp(Arc<SctpStream>),
}

impl Connection {
    fn of_tcp(stream: TcpStream) -> io::Result<Self> {
        let own_addresses = vec![stream.local_addr()?.ip().to_canonical()];
        let (reader, writer) = stream.into_split();
        Ok(Self { inbound: Inbound::Tcp(BufReader::new(reader)), outbound: Outbound::Tcp(writer), own_addresses })
    }

    fn of_sctp(stream: SctpStream) -> io::Result<Self> {
        let association = stream.status(AssocId::FUTURE)?.assoc_id;
        let own_addresses = stream.local_addrs(association)?.iter().map(|each| each.ip().to_canonical()).collect();
        let stream = Arc::new(stream);
        Ok(Self {
            inbound: Inbound::Sctp(Arc::clone(&stream), Vec::new()),
            outbound: Outbound::Sctp(stream),
            own_addresses,
        })
    }

    pub(super) async fn read(&mut self) -> io::Result<Message> {
        self.inbound.read(|_, _| ()).await
    }
}

impl Inbound {
    /// `on_path` hears of each of the peer's addresses that is lost, or works again.
    pub(super) async fn read(&mut self, mut on_path: impl FnMut(IpAddr, bool)) -> io::Result<Message> {
        let (stream, pending) = match self {
            Self::Tcp(reader) => return read_message(reader).await,
            Self::Sctp(stream, pending) => (stream, pending),
        };
        let mut buffer = [0; 4096];
        loop {
            if let Some(header) = pending.first_chunk()
                && let Some(whole) = pending.get(HEADER_BYTES..message_length(header).map_err(io::Error::other)?)
            {
                let (message, length) = (Message::read(header, whole.to_vec()), HEADER_BYTES + whole.len());
                pending.drain(..length);
                return Ok(message);
            }
            match stream.recv_msg(&mut buffer).await? {
                RecvMsg::Data { len: 0, .. } => return Err(closed()),
                RecvMsg::Data { len, .. } => pending.extend(&buffer[..len]),
                RecvMsg::Notification(Notification::PeerAddrChange(change)) => match (change.address, change.state) {
                    (Some(path), PeerAddrChangeState::Unreachable) => on_path(path.ip().to_canonical(), false),
                    (Some(path), PeerAddrChangeState::Available) => on_path(path.ip().to_canonical(), true),
                    _ => {}
                },
                // A peer that has restarted has forgotten our capabilities and our requests.
                RecvMsg::Notification(Notification::AssocChange(change))
                    if change.state != AssocChangeState::CommUp =>
                {
                    return Err(io::Error::other(format!("the SCTP association has ended ({:?})", change.state)));
                }
                RecvMsg::Notification(_) => {}
            }
        }
    }
}

impl Outbound {
    pub(super) async fn write(&mut self, message: &Message) -> io::Result<()> {
        match self {
            Self::Tcp(writer) => write_message(writer, message).await,
            // One ordered stream, so that nothing overtakes the capabilities.
            Self::Sctp(stream) => {
                let (bytes, info) = (message.write(), SendInfo { ppid: DIAMETER, ..SendInfo::default() });
                timeout(WRITE_LIMIT, stream.send_msg(&bytes, &info)).await.map_err(stalled)?.map(drop)
            }
        }
    }
}

pub async fn read_message(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Message> {
    let explain = |error: io::Error| if error.kind() == io::ErrorKind::UnexpectedEof { closed() } else { error };
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).await.map_err(explain)?;
    let mut body = vec![0; message_length(&header).map_err(io::Error::other)? - HEADER_BYTES];
    stream.read_exact(&mut body).await.map_err(explain)?;
    Ok(Message::read(&header, body))
}

pub async fn write_message(stream: &mut (impl AsyncWrite + Unpin), message: &Message) -> io::Result<()> {
    timeout(WRITE_LIMIT, stream.write_all(&message.write())).await.map_err(stalled)?
}

fn closed() -> io::Error {
    io::Error::other("the peer closed the connection")
}

fn stalled(_: tokio::time::error::Elapsed) -> io::Error {
    io::Error::other("the peer has stopped reading")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_is_one_host_on_tcp_or_several_on_sctp() {
        let read = |text: &str| {
            let remote = Remote::try_from(text.to_owned()).ok()?;
            Some((remote.is_sctp, Vec::from_iter(remote.endpoints.iter().map(Endpoint::as_str)).join(" ")))
        };
        assert_eq!(read("dra.example:3868"), Some((false, "dra.example:3868".to_owned())));
        assert_eq!(
            read("sctp://a.example, [2001:db8::7]:3868"),
            Some((true, "a.example:3868 [2001:db8::7]:3868".to_owned()))
        );
        for wrong in ["a,b:3868", "sctp://a", "sctp://a,:3868", "sctp://a:1,b:1", "sctp://a:x", "tls://a:3868"] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
