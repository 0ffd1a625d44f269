//! An IMS core's E-CSCF, which asks where to send each emergency call and says when it has ended.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::geo::Circle;
use crate::model::{Digits, Identity};
use crate::wire::sip::{Message, Start, respond};

/// One emergency call.
#[derive(Debug, Clone, Default)]
pub struct Dial {
    pub call_id: String,
    pub identity: Identity,
    /// An LTE cell of the network 001-01.
    pub cell: Option<u32>,
    /// The handset's own, at 90%.
    pub fix: Option<Circle>,
}

impl Dial {
    /// Each `attempt` is a transaction of its own. `via` is such as `UDP 127.0.0.1:5060`.
    pub fn invite(&self, via: &str, attempt: u32) -> String {
        let Identity { number, imei, .. } = self.identity;
        let headers = [
            number.map(|number| format!("P-Asserted-Identity: <tel:+{number}>\r\n")),
            imei.map(|imei| {
                format!(
                    "Contact: <sip:ue.example>;+sip.instance=\"<urn:gsma:imei:{}-{}-0>\"\r\n",
                    imei.first(8),
                    imei.last(6)
                )
            }),
            self.cell.map(|cell| {
                format!("P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001010001{cell:07X}\r\n")
            }),
            self.fix.map(|_| "Content-Type: application/pidf+xml\r\n".to_owned()),
        ];
        let body = self.fix.map_or(String::new(), |Circle { centre, radius_m }| {
            format!(
                "<presence xmlns='urn:ietf:params:xml:ns:pidf' entity='pres:ue@ims.example'><tuple id='a'><status>\
                 <geopriv xmlns='urn:ietf:params:xml:ns:pidf:geopriv10'><location-info>\
                 <Circle xmlns='http://www.opengis.net/pidflo/1.0' srsName='urn:ogc:def:crs:EPSG::4326'>\
                 <pos xmlns='http://www.opengis.net/gml'>{} {}</pos><radius uom='urn:ogc:def:uom:EPSG::9001'>{radius_m}</radius>\
                 </Circle><confidence xmlns='urn:ietf:params:xml:ns:geopriv:conf'>90</confidence></location-info>\
                 <usage-rules/></geopriv></status></tuple></presence>",
                centre.latitude, centre.longitude
            )
        });
        self.request("INVITE", via, attempt, &String::from_iter(headers.into_iter().flatten()), &body)
    }

    /// An ACK or a CANCEL has the `attempt` of its INVITE.
    pub fn request(&self, method: &str, via: &str, attempt: u32, headers: &str, body: &str) -> String {
        let id = &self.call_id;
        format!(
            "{method} urn:service:sos SIP/2.0\r\nVia: SIP/2.0/{via};branch=z9hG4bK{id}.{attempt}\r\nMax-Forwards: 69\r\n\
             From: <sip:caller@ims.example>;tag=1\r\nTo: <urn:service:sos>\r\nCall-ID: {id}\r\nCSeq: 1 {method}\r\n\
             {headers}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    /// Tells the sender of `subscribe` of the call's dialogs, each as an id and a state element. It has had `sent` NOTIFYs.
    pub fn notify(&self, subscribe: &Message, via: &str, sent: u32, dialogs: &[(u32, &str)]) -> String {
        let ([from, to], call_id) =
            (["From", "To"].map(|name| subscribe.header(name).unwrap_or_default()), &self.call_id);
        let dialogs = String::from_iter(
            dialogs.iter().map(|(id, state)| format!("<dialog id='{id}' call-id='{call_id}'>{state}</dialog>")),
        );
        let body = format!(
            "<dialog-info xmlns='urn:ietf:params:xml:ns:dialog-info' version='{sent}' state='full' entity='sip:caller@ims.example'>\
             {dialogs}</dialog-info>"
        );
        let to = to.split(";tag=").next().unwrap_or_default();
        format!(
            "NOTIFY sip:lrf@gmlc.example SIP/2.0\r\nVia: SIP/2.0/{via};branch=z9hG4bK{call_id}.n{sent}\r\nMax-Forwards: 70\r\n\
             From: {to};tag=2\r\nTo: {from}\r\nCall-ID: {}\r\nCSeq: {} NOTIFY\r\nEvent: dialog\r\nSubscription-State: active\r\n\
             Content-Type: application/dialog-info+xml\r\nContent-Length: {}\r\n\r\n{body}",
            subscribe.call_id(),
            sent + 1,
            body.len()
        )
    }
}

/// The first Contact of a 300, with what the default headers embed in it.
#[derive(Debug, Clone, PartialEq)]
pub struct Redirect {
    pub uri: String,
    pub esrk: Option<Digits>,
    pub location_uri: Option<String>,
}

impl Redirect {
    pub fn read(response: &Message) -> Option<Self> {
        let contact = response.header("Contact").filter(|_| response.start == Start::Response(300))?;
        let whole = contact.strip_prefix('<')?.split('>').next()?;
        let (uri, headers) = whole.split_once('?').unwrap_or((whole, ""));
        let embedded = |name: &str| {
            let value = headers.split('&').find_map(|header| header.strip_prefix(name)?.strip_prefix('='))?;
            Some(percent_decode_str(value).decode_utf8_lossy().trim_matches(['<', '>']).to_owned())
        };
        let esrk = embedded("P-Asserted-Identity").and_then(|key| Digits::parse_routing(key.strip_prefix("tel:")?));
        Some(Self { uri: uri.to_owned(), esrk, location_uri: embedded("Geolocation") })
    }
}

/// Speaks UDP on loopback, about one call at a time.
pub struct Cscf {
    socket: UdpSocket,
    via: String,
}

impl Cscf {
    pub async fn new() -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        Ok(Self { via: format!("UDP {}", socket.local_addr()?), socket })
    }

    /// Asks for a route, acknowledges it, grants the SUBSCRIBE that follows and says that the call is answered.
    /// It gives the SUBSCRIBE too.
    pub async fn route(&self, gateway: SocketAddr, dial: &Dial) -> io::Result<(Redirect, Message)> {
        self.socket.send_to(dial.invite(&self.via, gateway.port().into()).as_bytes(), gateway).await?;
        let redirect =
            self.receive(|message| Redirect::read(message).filter(|_| message.call_id() == dial.call_id)).await?;
        self.socket.send_to(dial.request("ACK", &self.via, gateway.port().into(), "", "").as_bytes(), gateway).await?;
        let is_ours = |message: &&Message| message.header("Event").is_some_and(|event| event.contains(&dial.call_id));
        let subscribe = self.receive(|message| Some(message).filter(is_ours).cloned()).await?;
        self.socket.send_to(&respond(&subscribe, gateway, 200, &["Expires: 3600".to_owned()]), gateway).await?;
        self.notify(gateway, dial, &subscribe, 0, "<state>confirmed</state>").await?;
        Ok((redirect, subscribe))
    }

    /// Gives the status of the answer to the NOTIFY.
    pub async fn hang_up(&self, gateway: SocketAddr, dial: &Dial, subscribe: &Message) -> io::Result<u16> {
        self.notify(gateway, dial, subscribe, 1, "<state>terminated</state>").await
    }

    async fn notify(
        &self,
        gateway: SocketAddr,
        dial: &Dial,
        subscribe: &Message,
        sent: u32,
        state: &str,
    ) -> io::Result<u16> {
        self.socket.send_to(dial.notify(subscribe, &self.via, sent, &[(1, state)]).as_bytes(), gateway).await?;
        self.receive(|message| match message.start {
            Start::Response(status) if message.call_id() == subscribe.call_id() => Some(status),
            _ => None,
        })
        .await
    }

    async fn receive<T>(&self, read: impl Fn(&Message) -> Option<T>) -> io::Result<T> {
        let mut buffer = vec![0; 4096];
        loop {
            let length = timeout(Duration::from_secs(10), self.socket.recv(&mut buffer)).await??;
            if let Some(wanted) = Message::parse(&buffer[..length]).as_ref().and_then(&read) {
                return Ok(wanted);
            }
        }
    }
}
