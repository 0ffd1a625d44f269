//! An IMS core that speaks to a node's real SIP server, over a link in memory.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use crate::model::{Digits, Token};
use crate::network::sip::{Link, Server, Settings};
use crate::sim::{Dial, Redirect};
use crate::wire::sip::{Message, respond};

const VIA: &str = "TCP 127.0.0.1:5060";

pub(super) fn settings() -> Settings {
    Settings { default_uri: Some("sip:default@gw.example".to_owned()), ..Settings::default() }
}

/// What the reporter of a call learns of it, by SIP or from the feed.
#[derive(Clone)]
pub(super) struct Leg {
    pub(super) id: Token,
    pub(super) esrk: Option<Digits>,
    pub(super) uri_token: Token,
    pub(super) subscribe: Option<Message>,
}

struct Wire(mpsc::UnboundedSender<Message>);

impl Link for Wire {
    fn peer(&self) -> SocketAddr {
        ([127, 0, 0, 1], 5060).into()
    }

    fn own(&self) -> &str {
        "gmlc.example:5060"
    }

    fn is_stream(&self) -> bool {
        true
    }

    fn send(&self, _: u16, message: &[u8]) {
        Message::parse(message).into_iter().for_each(|message| drop(self.0.send(message)));
    }
}

fn connect() -> (Arc<dyn Link>, mpsc::UnboundedReceiver<Message>) {
    let (sender, inbox) = mpsc::unbounded_channel();
    (Arc::new(Wire(sender)), inbox)
}

/// The node's later refreshes go unanswered, so that it must cope with a core that has lost its subscription.
pub(super) async fn invite(server: &Arc<Server>, dial: &Dial, attempt: u32) -> Option<(Redirect, Option<Message>)> {
    let (link, mut inbox) = connect();
    server.receive(dial.invite(VIA, attempt).as_bytes(), &link);
    let redirect = loop {
        if let Some(redirect) = Redirect::read(&inbox.recv().await?) {
            break redirect;
        }
    };
    server.receive(dial.request("ACK", VIA, attempt, "", "").as_bytes(), &link);
    // A node that already follows the call does not subscribe again.
    let subscribe = tokio::time::timeout(std::time::Duration::from_millis(1), inbox.recv()).await.ok().flatten();
    subscribe.iter().for_each(|subscribe| server.receive(&respond(subscribe, link.peer(), 200, &[]), &link));
    Some((redirect, subscribe))
}

pub(super) fn hang_up(server: &Arc<Server>, dial: &Dial, subscribe: &Message) {
    server.receive(dial.notify(subscribe, VIA, "terminated").as_bytes(), &connect().0);
}
