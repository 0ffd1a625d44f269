//! SIP's sockets: UDP and TCP on one port, for the listed peers alone.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout_at};

use super::link::Link;
use super::server::Server;
use super::settings::Settings;
use super::stream::Stream;
use crate::host::datagram::{self, Received};
use crate::host::inbound::DELIVERY_LIMIT;
use crate::host::{TaskGroup, Trouble, socket};
use crate::model::Hop;

const MAX_CONNECTIONS: usize = 1024;
/// Messages that wait to be written on one connection.
const MAX_QUEUED: usize = 4096;
const WRITTEN_AT_ONCE: usize = 64;
/// A peer that has gone without a word must not keep its place for ever.
const IDLE_LIMIT: Duration = Duration::from_secs(3600);

pub struct Sockets {
    pub address: SocketAddr,
    tcp: TcpListener,
    udp: std::net::UdpSocket,
}

pub fn bind(settings: &Settings) -> anyhow::Result<Vec<Sockets>> {
    let bind = |&wanted: &SocketAddr| {
        let both = || {
            let tcp = socket::bind(wanted)?;
            let address = tcp.local_addr()?;
            let udp = socket::bind_udp(address)?;
            datagram::learn_own_addresses(&udp)?;
            io::Result::Ok(Sockets { address, tcp, udp })
        };
        both().with_context(|| format!("cannot listen on {wanted} (sip.listen)"))
    };
    settings.listen.0.iter().map(bind).collect()
}

/// One listening address.
struct Port {
    server: Arc<Server>,
    group: TaskGroup,
    address: SocketAddr,
    own: String,
    /// Not tokio's, which refuses to send until it has been polled.
    udp: std::net::UdpSocket,
    places: Arc<Semaphore>,
    /// The connections that this node has made, to peers whose own had closed.
    dialled: Mutex<HashMap<SocketAddr, Outbox>>,
}

type Outbox = mpsc::Sender<Vec<u8>>;

struct Way {
    port: Arc<Port>,
    peer: SocketAddr,
    carrier: Carrier,
}

enum Carrier {
    /// From the address at which the peer asked, as a wildcard listener has several.
    Datagram(Option<IpAddr>),
    /// With no connection that is open, one is dialled.
    Stream(Option<Outbox>),
}

impl Link for Way {
    fn peer(&self) -> SocketAddr {
        self.peer
    }

    fn own(&self) -> &str {
        &self.port.own
    }

    fn is_stream(&self) -> bool {
        matches!(self.carrier, Carrier::Stream(_))
    }

    fn send(&self, port: u16, message: &[u8]) -> bool {
        let mut to = self.peer;
        to.set_port(port);
        match &self.carrier {
            Carrier::Datagram(own) => datagram::send(&self.port.udp, message, to, *own).is_ok(),
            Carrier::Stream(Some(outbox)) if !outbox.is_closed() => outbox.try_send(message.to_vec()).is_ok(),
            Carrier::Stream(_) => self.port.dial(to).try_send(message.to_vec()).is_ok(),
        }
    }

    fn towards(&self, Hop { mut address, is_stream }: Hop) -> Option<Arc<dyn Link>> {
        match (self.port.address.ip(), address.ip()) {
            (IpAddr::V6(own), IpAddr::V4(theirs)) if own.is_unspecified() => {
                address.set_ip(theirs.to_ipv6_mapped().into())
            }
            (own, theirs) if own.is_ipv4() != theirs.is_ipv4() => return None,
            _ => {}
        }
        let carrier = if is_stream { Carrier::Stream(None) } else { Carrier::Datagram(None) };
        Some(Arc::new(Way { port: Arc::clone(&self.port), peer: address, carrier }))
    }
}

impl Sockets {
    /// Gives a link from which others can be made.
    pub fn serve(self, server: &Arc<Server>, group: &TaskGroup) -> io::Result<Arc<dyn Link>> {
        let own = server.settings.advertise.as_ref().map_or(self.address.to_string(), |name| name.as_str().to_owned());
        let (datagrams, places) =
            (UdpSocket::from_std(self.udp.try_clone()?)?, Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        let (server, dialled) = (Arc::clone(server), Mutex::default());
        let port =
            Arc::new(Port { server, group: group.clone(), address: self.address, own, udp: self.udp, places, dialled });
        group.keep_running("a SIP listener", Arc::clone(&port).take_datagrams(datagrams));
        group.keep_running("a SIP listener", Arc::clone(&port).take_connections(self.tcp));
        Ok(Arc::new(Way { port, peer: self.address, carrier: Carrier::Datagram(None) }))
    }
}

impl Port {
    fn admits(&self, address: IpAddr) -> bool {
        let is_peer = self.server.settings.admits(address);
        if !is_peer {
            let cause = format!("ignored SIP from {}, which is not in sip.peers", address.to_canonical());
            self.server.gateway.recorder.troubles.note(Trouble::StrangerRefused, cause);
        }
        is_peer
    }

    async fn take_datagrams(self: Arc<Self>, socket: UdpSocket) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            match datagram::receive(&socket, &mut buffer).await {
                Ok(Received { length, peer, own }) if self.admits(peer.ip()) => {
                    let link: Arc<dyn Link> =
                        Arc::new(Way { port: Arc::clone(&self), peer, carrier: Carrier::Datagram(own) });
                    self.server.receive(&buffer[..length], &link);
                }
                Ok(_) => {}
                Err(_) => sleep(Duration::from_millis(10)).await,
            }
        }
    }

    async fn take_connections(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (stream, address) = socket::accept(&listener).await;
            match (stream.peer_addr(), Arc::clone(&self.places).try_acquire_owned()) {
                _ if !self.admits(address) => {}
                (Ok(peer), Ok(place)) => {
                    let (port, channel) = (Arc::clone(&self), mpsc::channel(MAX_QUEUED));
                    self.group.spawn_until_over(async move {
                        port.converse(stream, peer, channel).await;
                        drop(place);
                    });
                }
                (Ok(_), Err(_)) => {
                    let cause = format!("refused a SIP connection from {address}: there are {MAX_CONNECTIONS} already");
                    self.server.gateway.recorder.troubles.note(Trouble::ConnectionLimit, cause);
                }
                (Err(_), _) => {}
            }
        }
    }

    /// The open connection to a peer's own port, or a new one.
    fn dial(self: &Arc<Self>, to: SocketAddr) -> Outbox {
        let mut dialled = self.dialled.lock();
        dialled.retain(|_, outbox| !outbox.is_closed());
        if let Some(outbox) = dialled.get(&to) {
            return outbox.clone();
        }
        let (port, (outbox, queue)) = (Arc::clone(self), mpsc::channel(MAX_QUEUED));
        let Ok(place) = Arc::clone(&self.places).try_acquire_owned() else { return outbox };
        dialled.insert(to, outbox.clone());
        let channel = (outbox.clone(), queue);
        self.group.spawn_until_over(async move {
            let source = Some(port.address.ip()).filter(|own| !own.is_unspecified());
            if let Ok(stream) = socket::dial_address(SocketAddr::new(to.ip().to_canonical(), to.port()), source).await {
                port.converse(stream, to, channel).await;
            }
            drop(place);
        });
        outbox
    }

    async fn converse(
        self: Arc<Self>,
        mut stream: TcpStream,
        peer: SocketAddr,
        (outbox, mut queue): (Outbox, mpsc::Receiver<Vec<u8>>),
    ) {
        let link: Arc<dyn Link> =
            Arc::new(Way { port: Arc::clone(&self), peer, carrier: Carrier::Stream(Some(outbox)) });
        let (mut reader, mut writer) = stream.split();
        let write = async {
            let mut messages = Vec::new();
            while queue.recv_many(&mut messages, WRITTEN_AT_ONCE).await > 0 {
                if writer.write_all(&std::mem::take(&mut messages).concat()).await.is_err() {
                    return;
                }
            }
        };
        let read = async {
            let (mut stream, mut deadline) = (Stream::default(), Instant::now() + IDLE_LIMIT);
            while matches!(timeout_at(deadline, reader.read_buf(&mut stream.buffer)).await, Ok(Ok(1..))) {
                let was_between = deadline > Instant::now() + DELIVERY_LIMIT;
                let Some(taken) =
                    stream.take(|message| self.server.receive(message, &link), || _ = link.send(0, b"\r\n"))
                else {
                    return self
                        .server
                        .refuse(&link, "its headers are longer than 64 KiB, so its connection is closed");
                };
                if stream.buffer.is_empty() {
                    deadline = Instant::now() + IDLE_LIMIT;
                } else if was_between || taken > 0 {
                    deadline = Instant::now() + DELIVERY_LIMIT;
                }
                stream.buffer.reserve(8 << 10);
            }
            if !stream.buffer.is_empty() {
                self.server.refuse(&link, "it was cut short, or took more than 10 s to arrive");
            }
        };
        tokio::select! {
            biased;
            () = write => {}
            () = read => {}
        }
    }
}
