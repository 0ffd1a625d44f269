use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Script;
use crate::geo::Ellipse;
use crate::host::socket::{accept, bind};
use crate::model::{CoreEvent, Failure, Identity};
use crate::network::slg::{read_message, write_message};
use crate::wire::diameter::{self, Avps, Message, Peer, command, result};
use crate::wire::{gad, slg};

/// An MME that waits to be dialled. Dropping it breaks its connections.
pub struct Mme {
    pub address: SocketAddr,
    inner: Arc<Inner>,
    _stop: DropGuard,
}

struct Inner {
    peer: Peer,
    script: Script,
    /// To the connections that have exchanged capabilities.
    outboxes: watch::Sender<Vec<mpsc::UnboundedSender<Message>>>,
    received: watch::Sender<Vec<Message>>,
    reports: Mutex<u32>,
}

impl Mme {
    /// `host` is its Origin-Host, whose realm is what follows the first dot.
    pub fn start(host: &str, script: Script) -> io::Result<Self> {
        Self::start_at((Ipv4Addr::LOCALHOST, 0).into(), host, script)
    }

    pub fn start_at(address: SocketAddr, host: &str, script: Script) -> io::Result<Self> {
        let socket = bind(address)?;
        let inner = Arc::new(Inner {
            peer: named(host),
            script,
            outboxes: watch::Sender::default(),
            received: watch::Sender::default(),
            reports: Mutex::new(0),
        });
        let (address, stop, shared) = (socket.local_addr()?, CancellationToken::new(), Arc::clone(&inner));
        let stopped = stop.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::spawn(
                    stopped.clone().run_until_cancelled_owned(Arc::clone(&shared).converse(accept(&socket).await.0)),
                );
            }
        }));
        Ok(Self { address, inner, _stop: stop.drop_guard() })
    }

    /// Every message that has come, oldest first.
    pub fn received(&self) -> Vec<Message> {
        self.inner.received.borrow().clone()
    }

    /// Sends a location report to `gmlc` over the latest connection, once there is one, and gives its result code.
    /// `target` is the MME that a handover goes to.
    pub async fn report(
        &self,
        gmlc: &str,
        event: CoreEvent,
        identity: &Identity,
        ecgi: Option<[u8; 7]>,
        target: Option<&str>,
    ) -> Option<u32> {
        let number = {
            let mut reports = self.inner.reports.lock();
            *reports += 1;
            *reports
        };
        let code = match event {
            CoreEvent::Origination => 0,
            CoreEvent::Release => 1,
            CoreEvent::Other => 2,
            CoreEvent::Handover => 3,
        };
        let avps = slg::request_head(
            &format!("{};1;{number}", self.inner.peer.host),
            false,
            &self.inner.peer,
            &named(gmlc),
            identity,
        )
        .number(slg::LOCATION_EVENT, code)
        .optional(ecgi, |avps, ecgi| avps.octets(slg::ECGI, &ecgi))
        .optional(target, |avps, host| avps.group(slg::SERVING_NODE, &Avps::default().text(slg::MME_NAME, host)));
        let request = Message {
            hop_by_hop: number,
            end_to_end: number,
            ..Message::request(slg::LOCATION_REPORT, slg::APPLICATION, avps)
        };
        let outbox = self
            .inner
            .outboxes
            .subscribe()
            .wait_for(|all| all.iter().any(|each| !each.is_closed()))
            .await
            .ok()?
            .iter()
            .rfind(|each| !each.is_closed())?
            .clone();
        outbox.send(request).ok()?;
        let is_answer = |message: &&Message| message.command == slg::LOCATION_REPORT && message.end_to_end == number;
        let mut received = self.inner.received.subscribe();
        let all = received.wait_for(|all| all.iter().any(|message| is_answer(&message))).await.ok()?;
        all.iter().find(is_answer)?.result().map(|(code, _)| code)
    }
}

fn named(host: &str) -> Peer {
    Peer { host: host.into(), realm: host.split_once('.').map_or(host, |(_, realm)| realm).into() }
}

impl Inner {
    async fn converse(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        let (mut reader, mut writer) = stream.into_split();
        let (outbox, mut outgoing) = mpsc::unbounded_channel();
        let write = async {
            while let Some(message) = outgoing.recv().await {
                write_message(&mut writer, &message).await?;
            }
            Ok(())
        };
        let read = async {
            loop {
                let message = read_message(&mut reader).await?;
                self.received.send_modify(|all| all.push(message.clone()));
                let success =
                    |rest: fn(Avps) -> Avps| drop(outbox.send(message.answer(&self.peer, Some(result::SUCCESS), rest)));
                match message.command {
                    _ if !message.is_request() => {}
                    command::CAPABILITIES => {
                        success(|avps| {
                            diameter::capabilities(avps, &[Ipv4Addr::LOCALHOST.into()], &[slg::APPLICATION])
                        });
                        self.outboxes.send_modify(|all| all.push(outbox.clone()));
                    }
                    slg::PROVIDE_LOCATION => {
                        let (inner, outbox) = (Arc::clone(&self), outbox.clone());
                        tokio::spawn(async move { outbox.send(inner.provide_location(&message).await) });
                    }
                    _ => success(|avps| avps),
                }
            }
        };
        tokio::select! {
            ended = write => ended,
            ended = read => ended,
        }
    }

    async fn provide_location(&self, request: &Message) -> Message {
        let plan = (self.script)(&slg::read_identity(request.avps.read()));
        tokio::time::sleep(plan.delay).await;
        let code = match plan.result {
            Ok(circle) => {
                let estimate =
                    gad::write_ellipse(&Ellipse::new(circle.centre, circle.radius_m, circle.radius_m, 0.0), 90);
                return request.answer(&self.peer, Some(result::SUCCESS), |avps| {
                    slg::stateless(avps).octets(slg::LOCATION_ESTIMATE, &estimate).number(slg::AGE, 0)
                });
            }
            Err(Failure::UnknownSubscriber) => 5001,
            Err(Failure::AbsentSubscriber) => 4221,
            Err(Failure::Denied) => 4224,
            Err(_) => 4225,
        };
        let result = Avps::default()
            .number(diameter::VENDOR_ID, diameter::VENDOR_3GPP)
            .number(diameter::EXPERIMENTAL_RESULT_CODE, code);
        request.answer(&self.peer, None, |avps| slg::stateless(avps).group(diameter::EXPERIMENTAL_RESULT, &result))
    }
}
