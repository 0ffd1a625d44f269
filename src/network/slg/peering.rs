//! Making and keeping Diameter connections: capabilities, election, watchdog and disconnect (RFC 6733 and 3539).

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Context;
use lksctp::SctpListener;
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::SlgBackend;
use super::link::{Link, Offers};
use super::settings::Accepted;
use super::transport::{Connection, Listener, Remote};
use crate::gateway::Gateway;
use crate::host::socket::bind;
use crate::host::{Health, TaskGroup, Throttle, Trouble, sctp};
use crate::model::Name;
use crate::wire::diameter::{self, Avps, Message, Peer, command, result};
use crate::wire::{slg, slh};

const EXCHANGE_LIMIT: Duration = Duration::from_secs(10);
const MAX_ACCEPTED: usize = 256;

impl SlgBackend {
    /// Connects to the peers, and says goodbye to them when `group` ends.
    pub(super) fn connect(self: &Arc<Self>, gateway: &Arc<Gateway>, group: &TaskGroup) -> anyhow::Result<()> {
        if let Some(address) = self.settings.listen {
            let socket = bind(address)
                .with_context(|| format!("cannot listen on {address} for backend {}", self.settings.name))?;
            group.keep_running(
                "a Diameter listener",
                Arc::clone(self).listen(Listener::Tcp(socket), Arc::clone(gateway), group.clone()),
            );
        }
        if let Some((name, health)) = &self.sctp_listener {
            // A kernel that came up without SCTP must not keep the node from answering with what else it has.
            let first = match sctp::listen(&self.settings.sctp_listen.0) {
                Err(error) if error.kind() != io::ErrorKind::Unsupported => {
                    return Err(error)
                        .with_context(|| format!("cannot open {name} for backend {}", self.settings.name));
                }
                first => first,
            };
            let (backend, health, gateway, own) =
                (Arc::clone(self), Arc::clone(health), Arc::clone(gateway), group.clone());
            group.keep_running("a Diameter listener", async move {
                let socket = backend.await_sctp(first, &health).await;
                backend.listen(Listener::Sctp(socket), gateway, own).await;
            });
        }
        for place in 0..self.dialled.len() {
            group.spawn_vital(
                "a Diameter link",
                Arc::clone(self).keep_dialled(place, Arc::clone(gateway), group.over.clone()),
            );
        }
        Ok(())
    }

    async fn await_sctp(&self, mut opened: io::Result<SctpListener>, health: &Health) -> SctpListener {
        loop {
            match opened {
                Ok(socket) => {
                    health.up();
                    return socket;
                }
                Err(error) => health.down(error),
            }
            sleep(self.settings.reconnect).await;
            opened = sctp::listen(&self.settings.sctp_listen.0);
        }
    }

    async fn keep_dialled(self: Arc<Self>, place: usize, gateway: Arc<Gateway>, over: CancellationToken) {
        let (endpoint, health) = &self.dialled[place];
        let mut host: Option<Name> = None;
        while !over.is_cancelled() {
            // The peer may have connected to us instead.
            if self
                .links
                .lock()
                .iter()
                .any(|link| link.dialled.is_none() && host.as_ref().is_some_and(|host| link.peer.is_named(host)))
            {
                health.up();
            } else {
                let open = async {
                    let mut stream = endpoint.dial(&self.settings.sctp_source).await?;
                    let (peer, offers) = timeout(EXCHANGE_LIMIT, self.introduce(&mut stream)).await??;
                    io::Result::Ok((stream, peer, offers))
                };
                let ended = match over.run_until_cancelled(open).await {
                    Some(Ok((stream, peer, offers))) => {
                        host = Some(peer.host.clone());
                        health.up();
                        self.converse(stream, peer, offers, Some(place), &gateway, &over).await
                    }
                    Some(Err(error)) => Err(error),
                    None => Ok(()),
                };
                ended.unwrap_or_else(|error| health.down(error));
            }
            over.run_until_cancelled(sleep(self.settings.reconnect)).await;
        }
    }

    /// Exchanges capabilities with a peer, and says goodbye.
    pub(super) async fn try_peer(&self, endpoint: &Remote) -> io::Result<Offers> {
        let mut stream = endpoint.dial(&self.settings.sctp_source).await?;
        let (_, offers) = timeout(EXCHANGE_LIMIT, self.introduce(&mut stream)).await??;
        stream.outbound.write(&self.disconnect_request()).await?;
        let _ = timeout(Duration::from_secs(1), stream.read()).await;
        Ok(offers)
    }

    fn disconnect_request(&self) -> Message {
        self.new_request(|_| diameter::disconnect_request(&self.local))
    }

    fn capabilities(&self, avps: Avps, stream: &Connection) -> Avps {
        let applications = [slg::APPLICATION, slh::APPLICATION];
        diameter::capabilities(avps, &stream.own_addresses, &applications[..1 + usize::from(self.settings.hss)])
    }

    /// What a peer offers, or why that is of no use.
    fn offers_in(&self, capabilities: &Message) -> Result<Offers, &'static str> {
        let offers = Offers::of(capabilities);
        self.has_met_relay.fetch_or(offers.relay, Ordering::Relaxed);
        match offers {
            Offers { relay: false, slg: false, slh: false } => Err("offers neither SLg nor relaying"),
            Offers { relay: false, slg: false, .. } if !self.settings.hss => {
                Err("offers only SLh, which needs `hss = true`")
            }
            _ => Ok(offers),
        }
    }

    async fn introduce(&self, stream: &mut Connection) -> io::Result<(Peer, Offers)> {
        let avps = self.capabilities(Avps::default().origin(&self.local), stream);
        stream.outbound.write(&self.new_request(|_| Message::request(command::CAPABILITIES, 0, avps))).await?;
        let answer = stream.read().await?;
        let refusal = match (answer.avps.read().number(diameter::RESULT_CODE), answer.avps.read().origin()) {
            (Some(result::SUCCESS), Some(peer)) => match self.offers_in(&answer) {
                Ok(offers) => return Ok((peer, offers)),
                Err(why) => format!("it {why}"),
            },
            (code, _) => format!("it refused our capabilities with result {}", code.unwrap_or(0)),
        };
        Err(io::Error::other(refusal))
    }

    async fn listen(self: Arc<Self>, socket: Listener, gateway: Arc<Gateway>, group: TaskGroup) {
        let (places, log) = (Arc::new(Semaphore::new(MAX_ACCEPTED)), Arc::new(Throttle::default()));
        // Strangers are told why they are refused, but from a few places of their own.
        let strangers = Arc::new(Semaphore::new(16));
        loop {
            let (mut stream, address) = socket.accept().await;
            let listed = self.listed(address).next().is_some();
            let Ok(mut place) = Arc::clone(if listed { &places } else { &strangers }).try_acquire_owned() else {
                let cause = format!("refused a Diameter connection from {address}: it is over the limit");
                gateway.recorder.troubles.note(Trouble::ConnectionLimit, cause);
                continue;
            };
            let (backend, gateway, over, log, places) =
                (Arc::clone(&self), Arc::clone(&gateway), group.over.clone(), Arc::clone(&log), Arc::clone(&places));
            group.spawn(async move {
                let Some(greeted) =
                    over.run_until_cancelled(timeout(EXCHANGE_LIMIT, backend.greet(&mut stream, address))).await
                else {
                    return;
                };
                let ended = match greeted.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                    Ok((peer, offers)) => {
                        place = places.try_acquire_owned().unwrap_or(place);
                        info!(host = %peer.host, %address, "a Diameter peer connected");
                        backend.converse(stream, peer, offers, None, &gateway, &over).await
                    }
                    Err(error) => {
                        let trouble = if listed { Trouble::MessageRefused } else { Trouble::StrangerRefused };
                        return gateway
                            .recorder
                            .troubles
                            .note(trouble, format!("refused a Diameter connection from {address}: {error}"));
                    }
                };
                drop(place);
                if let Some(error) = ended.err().filter(|_| log.may_log()) {
                    warn!(%address, %error, "a Diameter connection ended");
                }
            });
        }
    }

    async fn greet(&self, stream: &mut Connection, address: IpAddr) -> io::Result<(Peer, Offers)> {
        let request = stream.read().await?;
        let peer =
            request.avps.read().origin().filter(|_| request.command == command::CAPABILITIES && request.is_request());
        let peer = peer.ok_or_else(|| io::Error::other("it did not begin with its capabilities"))?;
        let verdict = match self.admits(&peer, address).await {
            true => self.offers_in(&request).map_err(|why| (result::NO_COMMON_APPLICATION, why)),
            false => Err((result::UNKNOWN_PEER, "is not a configured peer")),
        };
        let code = verdict.map_or_else(|(code, _)| code, |_| result::SUCCESS);
        let answer = request.answer(&self.local, Some(code), |avps| self.capabilities(avps, stream));
        stream.outbound.write(&answer).await?;
        let offers = verdict.map_err(|(_, why)| io::Error::other(format!("{} {why}", peer.host)))?;
        Ok((peer, offers))
    }

    fn listed(&self, address: IpAddr) -> impl Iterator<Item = &Accepted> {
        self.settings.accept.iter().filter(move |each| each.addresses.iter().any(|net| net.contains(&address)))
    }

    async fn admits(&self, peer: &Peer, address: IpAddr) -> bool {
        let named = |host: &Name| peer.is_named(host);
        if self.listed(address).next().is_some() {
            return self.listed(address).any(|each| each.host.as_ref().is_none_or(named));
        }
        for endpoint in &self.settings.peers {
            if endpoint.addresses().await.is_ok_and(|found| found.iter().any(|each| each.ip() == address)) {
                return true;
            }
        }
        false
    }

    /// Adds a link. Where both sides have dialled, both keep the connection made by the one whose name sorts first.
    fn enlist(&self, link: &Arc<Link>) {
        let mut links = self.links.lock();
        let keep_dialled = self.local.host.to_ascii_lowercase() < link.peer.host.to_ascii_lowercase();
        if let Some(rival) = links
            .iter()
            .find(|other| other.peer.is_named(&link.peer.host) && other.dialled.is_some() != link.dialled.is_some())
        {
            if link.dialled.is_some() == keep_dialled { rival } else { link }.closed.cancel();
        }
        links.push(Arc::clone(link));
        links.sort_by_key(|link| link.dialled.unwrap_or(usize::MAX));
    }

    async fn converse(
        &self,
        stream: Connection,
        peer: Peer,
        offers: Offers,
        dialled: Option<usize>,
        gateway: &Arc<Gateway>,
        over: &CancellationToken,
    ) -> io::Result<()> {
        let Connection { mut inbound, mut outbound, .. } = stream;
        let (outbox, mut outgoing) = mpsc::channel(1024);
        // Reports are taken in order, but apart from answers, which must not wait behind them.
        let (inbox, mut requests) = mpsc::channel::<Message>(1024);
        let (link, heard) = (Arc::new(Link::new(peer, offers, dialled, outbox)), Notify::new());
        self.enlist(&link);

        let read = async {
            let on_path = |address: IpAddr, works: bool| match works {
                true => info!(host = %link.peer.host, %address, "an SCTP path works again"),
                false => {
                    let cause = format!("lost the SCTP path to {} at {address}", link.peer.host);
                    gateway.recorder.troubles.note(Trouble::PathLost, cause);
                }
            };
            loop {
                let message = inbound.read(on_path).await?;
                heard.notify_one();
                link.heard(&message);
                if message.is_request() {
                    inbox.send(message).await.map_err(io::Error::other)?
                } else {
                    link.answered(message)
                }
            }
        };
        let write = async {
            while let Some(message) = outgoing.recv().await {
                outbound.write(&message).await?;
                if message.command == command::DISCONNECT && !message.is_request() {
                    break;
                }
            }
            Err(io::Error::other("the peer asked to disconnect"))
        };
        let serve = async {
            while let Some(request) = requests.recv().await {
                let answer = match request.command {
                    command::WATCHDOG | command::DISCONNECT => {
                        request.answer(&self.local, Some(result::SUCCESS), |avps| avps)
                    }
                    _ => self.serve(gateway, &link.peer, &request),
                };
                let _ = link.outbox.send(answer).await;
            }
            Ok(())
        };
        let leave = async {
            over.cancelled().await;
            let _ = timeout(Duration::from_secs(1), link.ask(self.disconnect_request())).await;
            Ok(())
        };
        let ended = tokio::select! {
            biased;
            ended = leave => ended,
            ended = read => ended,
            ended = write => ended,
            ended = serve => ended,
            ended = self.watch(&link, &heard) => ended,
            () = link.closed.cancelled() => Ok(()),
        };
        self.links.lock().retain(|other| !Arc::ptr_eq(other, &link));
        link.closed.cancel();
        if over.is_cancelled() { Ok(()) } else { ended }
    }

    /// Asks after a peer that has been silent for one period, and gives it up after another.
    async fn watch(&self, link: &Link, heard: &Notify) -> io::Result<()> {
        let period = self.settings.watchdog;
        loop {
            // Jitter keeps many links from falling into step.
            let doubted = async {
                // However many requests wait, a peer that is talking is not asked.
                sleep(Duration::from_millis(500)).await;
                link.doubted.notified().await;
            };
            tokio::select! {
                () = heard.notified() => continue,
                _ = timeout(period.mul_f64(rand::random_range(0.9..1.0)), doubted) => {}
            }
            let suspect = async {
                let overdue = (period / 5).min(Duration::from_secs(2));
                sleep(overdue).await;
                link.suspect.send_replace(true);
                sleep(period - overdue).await;
            };
            tokio::select! {
                _ = link.ask(self.watchdog_request()) => {}
                () = heard.notified() => {}
                () = suspect => return Err(io::Error::other("it did not answer a watchdog")),
            }
            link.suspect.send_replace(false);
        }
    }
}
