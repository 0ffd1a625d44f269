//! Making and keeping Diameter connections: capabilities, election, watchdog and disconnect (RFC 6733 and 3539).

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::{Notify, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Accepted, Link, SlgBackend, read_message, write_message};
use crate::gateway::Gateway;
use crate::host::setting::Endpoint;
use crate::host::socket::{accept, bind, dial};
use crate::host::{Shift, Throttle, Trouble};
use crate::model::Name;
use crate::wire::diameter::{self, Avps, Message, Peer, command, result};
use crate::wire::slg::APPLICATION;

const EXCHANGE_LIMIT: Duration = Duration::from_secs(10);
const MAX_ACCEPTED: usize = 256;

impl SlgBackend {
    /// Connects to the peers, and says goodbye to them when `shift` ends.
    pub fn start(self: &Arc<Self>, gateway: &Arc<Gateway>, shift: &Shift) -> anyhow::Result<()> {
        if let Some(address) = self.settings.listen {
            let socket = bind(address)
                .with_context(|| format!("cannot listen on {address} for backend {}", self.settings.name))?;
            shift.spawn_until_over(Arc::clone(self).listen(socket, Arc::clone(gateway), shift.clone()));
        }
        for place in 0..self.dialled.len() {
            shift.tasks.spawn(Arc::clone(self).keep_dialled(place, Arc::clone(gateway), shift.over.clone()));
        }
        Ok(())
    }

    async fn keep_dialled(self: Arc<Self>, place: usize, gateway: Arc<Gateway>, over: CancellationToken) {
        let (endpoint, health) = &self.dialled[place];
        let mut host: Option<Name> = None;
        while !over.is_cancelled() {
            // The peer may have connected to us instead.
            if self.links.lock().iter().any(|link| link.dialled.is_none() && Some(&link.peer.host) == host.as_ref()) {
                health.up();
            } else {
                let open = async {
                    let mut stream = dial(endpoint, None).await?;
                    let (peer, is_relay) = timeout(EXCHANGE_LIMIT, self.introduce(&mut stream)).await??;
                    io::Result::Ok((stream, peer, is_relay))
                };
                let ended = match over.run_until_cancelled(open).await {
                    Some(Ok((stream, peer, is_relay))) => {
                        host = Some(peer.host.clone());
                        health.up();
                        self.converse(stream, peer, is_relay, Some(place), &gateway, &over).await
                    }
                    Some(Err(error)) => Err(error),
                    None => Ok(()),
                };
                ended.unwrap_or_else(|error| health.down(error));
            }
            over.run_until_cancelled(sleep(self.settings.reconnect)).await;
        }
    }

    /// Exchanges capabilities with a peer, and says goodbye. A running node must not be connected to it, as a peer may
    /// take a second connection under one name for the first one's replacement.
    pub async fn examine(&self, endpoint: &Endpoint) -> io::Result<Name> {
        let mut stream = dial(endpoint, None).await?;
        let (peer, _) = timeout(EXCHANGE_LIMIT, self.introduce(&mut stream)).await??;
        write_message(&mut stream, &self.own_request(diameter::disconnect_request(&self.local))).await?;
        let _ = timeout(Duration::from_secs(1), read_message(&mut stream)).await;
        Ok(peer.host)
    }

    async fn introduce(&self, stream: &mut TcpStream) -> io::Result<(Peer, bool)> {
        let avps = diameter::capabilities(Avps::default().origin(&self.local), stream.local_addr()?.ip(), APPLICATION);
        write_message(stream, &self.own_request(Message::request(command::CAPABILITIES, 0, avps))).await?;
        let answer = read_message(stream).await?;
        let (is_relay, speaks_slg) = answer.offers(APPLICATION);
        match (answer.avps.read().number(diameter::RESULT_CODE), answer.avps.read().origin()) {
            (Some(result::SUCCESS), Some(peer)) if is_relay || speaks_slg => Ok((peer, is_relay)),
            (Some(result::SUCCESS), Some(_)) => Err(io::Error::other("it offers neither SLg nor relaying")),
            (code, _) => {
                Err(io::Error::other(format!("it refused our capabilities with result {}", code.unwrap_or(0))))
            }
        }
    }

    async fn listen(self: Arc<Self>, socket: TcpListener, gateway: Arc<Gateway>, shift: Shift) {
        let (places, log) = (Arc::new(Semaphore::new(MAX_ACCEPTED)), Arc::new(Throttle::default()));
        // Strangers are told why they are refused, but from a few places of their own.
        let strangers = Arc::new(Semaphore::new(16));
        loop {
            let (mut stream, address) = accept(&socket).await;
            let listed = self.listed(address).next().is_some();
            let Ok(mut place) = Arc::clone(if listed { &places } else { &strangers }).try_acquire_owned() else {
                let cause = format!("refused a Diameter connection from {address}: it is over the limit");
                gateway.recorder.troubles.note(Trouble::ConnectionLimit, cause);
                continue;
            };
            let (backend, gateway, over, log, places) =
                (Arc::clone(&self), Arc::clone(&gateway), shift.over.clone(), Arc::clone(&log), Arc::clone(&places));
            shift.tasks.spawn(async move {
                let Some(greeted) =
                    over.run_until_cancelled(timeout(EXCHANGE_LIMIT, backend.greet(&mut stream, address))).await
                else {
                    return;
                };
                let ended = match greeted.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                    Ok((peer, is_relay)) => {
                        place = places.try_acquire_owned().unwrap_or(place);
                        info!(host = %peer.host, %address, "a Diameter peer connected");
                        backend.converse(stream, peer, is_relay, None, &gateway, &over).await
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

    async fn greet(&self, stream: &mut TcpStream, address: IpAddr) -> io::Result<(Peer, bool)> {
        let request = read_message(stream).await?;
        let peer =
            request.avps.read().origin().filter(|_| request.command == command::CAPABILITIES && request.is_request());
        let peer = peer.ok_or_else(|| io::Error::other("it did not begin with its capabilities"))?;
        let (is_relay, speaks_slg) = request.offers(APPLICATION);
        let (code, why) = match () {
            () if !self.admits(&peer, address).await => (result::UNKNOWN_PEER, "is not a configured peer"),
            () if !is_relay && !speaks_slg => (result::NO_COMMON_APPLICATION, "offers neither SLg nor relaying"),
            () => (result::SUCCESS, ""),
        };
        let local_address = stream.local_addr()?.ip().to_canonical();
        write_message(
            stream,
            &request.answer(&self.local, Some(code), |avps| diameter::capabilities(avps, local_address, APPLICATION)),
        )
        .await?;
        if code == result::SUCCESS {
            Ok((peer, is_relay))
        } else {
            Err(io::Error::other(format!("{} {why}", peer.host)))
        }
    }

    fn listed(&self, address: IpAddr) -> impl Iterator<Item = &Accepted> {
        self.settings.accept.iter().filter(move |each| each.addresses.iter().any(|net| net.contains(&address)))
    }

    async fn admits(&self, peer: &Peer, address: IpAddr) -> bool {
        let named = |host: &Name| host.eq_ignore_ascii_case(&peer.host);
        if self.listed(address).next().is_some() {
            return self.listed(address).any(|each| each.host.as_ref().is_none_or(named));
        }
        for endpoint in &self.settings.peers {
            if lookup_host(endpoint.as_str()).await.is_ok_and(|mut found| found.any(|each| each.ip() == address)) {
                return true;
            }
        }
        false
    }

    /// Adds a link. Where both sides have dialled, both keep the connection made by the one whose name sorts first.
    fn enlist(&self, link: &Arc<Link>) {
        let mut links = self.links.lock();
        let keep_dialled = self.local.host < link.peer.host;
        if let Some(rival) = links
            .iter()
            .find(|other| other.peer.host == link.peer.host && other.dialled.is_some() != link.dialled.is_some())
        {
            if link.dialled.is_some() == keep_dialled { rival } else { link }.closed.cancel();
        }
        links.push(Arc::clone(link));
        links.sort_by_key(|link| link.dialled.unwrap_or(usize::MAX));
    }

    async fn converse(
        &self,
        stream: TcpStream,
        peer: Peer,
        is_relay: bool,
        dialled: Option<usize>,
        gateway: &Arc<Gateway>,
        over: &CancellationToken,
    ) -> io::Result<()> {
        let (reader, mut writer) = stream.into_split();
        let (outbox, mut outgoing) = mpsc::channel(1024);
        // Reports are taken in order, but apart from answers, which must not wait behind them.
        let (inbox, mut requests) = mpsc::channel::<Message>(1024);
        let (link, heard) = (Arc::new(Link::new(peer, is_relay, dialled, outbox)), Notify::new());
        self.enlist(&link);

        let read = async {
            let mut reader = BufReader::new(reader);
            loop {
                let message = read_message(&mut reader).await?;
                heard.notify_one();
                if message.is_request() {
                    inbox.send(message).await.map_err(io::Error::other)?
                } else {
                    link.answered(message)
                }
            }
        };
        let write = async {
            while let Some(message) = outgoing.recv().await {
                write_message(&mut writer, &message).await?;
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
            let _ =
                timeout(Duration::from_secs(1), link.ask(self.own_request(diameter::disconnect_request(&self.local))))
                    .await;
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
