//! The IMS core's side of a call and of its subscription.

use super::*;

pub(super) const RINGING: &str = ">early";
pub(super) const ANSWERED: &str = ">confirmed";
pub(super) const ENDED: &str = ">terminated";
pub(super) const REFUSED: &str = " event='rejected' code='503'>terminated";

/// The core's side of one subscription.
pub(super) struct Notifier<'a> {
    rig: &'a Rig,
    pub(super) subscribe: Message,
    sent: u32,
}

impl<'a> Notifier<'a> {
    /// Grants the SUBSCRIBE that was sent last.
    pub(super) async fn new(rig: &'a Rig, headers: &[&str]) -> Self {
        let subscribe = rig.subscribes().pop().unwrap().1;
        rig.answer(&subscribe, 200, headers).await;
        Self { rig, subscribe, sent: 0 }
    }

    pub(super) async fn of_call(rig: &'a Rig) -> Self {
        rig.call().await;
        Self::new(rig, &[]).await
    }

    pub(super) fn write(&mut self, subscription: &str, extent: &str, dialogs: &[(u32, &str)]) -> String {
        self.sent += 1;
        let row = |(id, state): &(u32, &str)| {
            format!(
                "<dialog id='{id}' call-id='{}'><state{state}</state></dialog>",
                if *id < 9 { "c@ue" } else { "other" }
            )
        };
        format!(
            "NOTIFY sip:lrf SIP/2.0\r\nVia: SIP/2.0/UDP h\r\nFrom: <sip:a@h>;tag=n\r\nTo: <sip:lrf@h>;tag=x\r\nCall-ID: {}\r\n\
             CSeq: {} NOTIFY\r\nSubscription-State: {subscription}\r\n\r\n<dialog-info version='{}' state='{extent}'>{}</dialog-info>",
            self.subscribe.call_id(),
            self.sent,
            self.sent,
            String::from_iter(dialogs.iter().map(row))
        )
    }

    pub(super) async fn say(&mut self, extent: &str, dialogs: &[(u32, &str)]) {
        self.rig.send(self.write("active", extent, dialogs)).await;
    }
}

impl Rig {
    pub(super) async fn call(&self) {
        self.invite(1).await;
        self.request("ACK", 1, "").await;
    }

    /// The call's INVITE once more, from the E-CSCF on this port.
    pub(super) async fn invite_again(&self, sequence: u32, port: u16) {
        for method in ["INVITE", "ACK"] {
            self.send(format!(
                "{method} urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.1:{port};branch=again\r\nFrom: <sip:a@ims.example>;tag=t\r\n\
                 To: <urn:service:sos>\r\nCall-ID: c@ue\r\nCSeq: {sequence} {method}\r\nP-Asserted-Identity: <tel:+16135550123>\r\n\r\n"
            ))
            .await;
        }
    }

    pub(super) async fn answer(&self, subscribe: &Message, status: u16, headers: &[&str]) {
        let headers = Vec::from_iter(headers.iter().map(ToString::to_string));
        self.send(respond(subscribe, self.peer.peer(), status, &headers)).await;
    }

    pub(super) fn is_live(&self) -> bool {
        let target = Target { esrk: "6135118000".parse().ok(), ..Target::default() };
        matches!(self.gateway.calls.lookup().find(&target, &|_, _| None), Found::Call(call) if call.released.is_none())
    }

    pub(super) fn unwatched(&self) -> bool {
        self.metrics.text().contains("gmlc_sip_subscriptions_total{outcome=\"failed\"} 1")
    }

    pub(super) fn last_port(&self) -> u16 {
        self.peer.last_request_to.load(Ordering::Relaxed)
    }
}
