//! How a node reaches the simulated IMS core.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::model::Hop;
use crate::network::sip::{Link, Settings};
use crate::wire::sip::{Message, Start, parameter};

pub(super) fn settings() -> Settings {
    let peers = Vec::from_iter("127.0.0.1/32".parse());
    Settings { default_uri: Some("sip:default@gw.example".to_owned()), peers, ..Settings::default() }
}

/// By Call-ID, the calls about which the core takes SUBSCRIBEs.
pub(super) type Inboxes = Arc<Mutex<HashMap<String, mpsc::UnboundedSender<Job>>>>;

pub(super) enum Job {
    /// From the site in this place, to this port.
    Subscribe(usize, u16, Message),
    Notify(usize, String),
}

/// A node's link to the core.
#[derive(Clone)]
pub(super) struct Wire {
    pub(super) inboxes: Inboxes,
    pub(super) place: usize,
    /// Where the responses go, if anybody waits for one.
    pub(super) responses: Option<mpsc::UnboundedSender<Message>>,
}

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

    fn send(&self, port: u16, message: &[u8]) -> bool {
        let Some(message) = Message::parse(message) else { return false };
        if let Start::Response(_) = message.start {
            return self.responses.as_ref().is_some_and(|responses| responses.send(message).is_ok());
        }
        let call_id = message.header("Event").and_then(|event| parameter(event, "call-id"));
        let inbox = call_id.and_then(|call_id| self.inboxes.lock().get(call_id).cloned());
        inbox.is_some_and(|inbox| inbox.send(Job::Subscribe(self.place, port, message)).is_ok())
    }

    fn towards(&self, _: Hop) -> Option<Arc<dyn Link>> {
        Some(Arc::new(self.clone()))
    }
}

pub(super) fn link(inboxes: &Inboxes, place: usize) -> Arc<dyn Link> {
    Arc::new(Wire { inboxes: Arc::clone(inboxes), place, responses: None })
}
