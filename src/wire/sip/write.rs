//! Responses, and the one request that the gateway sends.

use std::net::SocketAddr;

use super::message::{Message, Party, parameter};
use crate::model::{Hop, Token};
use crate::wire::xml::put;

/// The response to a request that came from `source`. Each of `headers` is a whole line.
pub fn respond(request: &Message, source: SocketAddr, status: u16, headers: &[String]) -> Vec<u8> {
    let reason = match status {
        100 => "Trying",
        200 => "OK",
        300 => "Multiple Choices",
        405 => "Method Not Allowed",
        481 => "Call/Transaction Does Not Exist",
        487 => "Request Terminated",
        _ => "Bad Request",
    };
    let mut out = String::with_capacity(1024);
    put!(out, "SIP/2.0 {status} {reason}\r\n");
    for (place, via) in request.values("Via").enumerate() {
        put!(out, "Via: {}\r\n", if place == 0 { stamp(request, via, source) } else { via.to_owned() });
    }
    for name in ["From", "To", "Call-ID", "CSeq"] {
        let Some(value) = request.header(name) else { continue };
        put!(out, "{name}: {value}");
        if name == "To" && status > 100 && request.to().tag.is_none() {
            // The same at each repeat, and at either node.
            put!(out, ";tag={:.16}", Token::of_text(&request.leg()).to_string());
        }
        out.push_str("\r\n");
    }
    finish(out, headers)
}

/// Adds where the request really came from (RFC 3261 18.2.1, and RFC 3581).
fn stamp(request: &Message, via: &str, source: SocketAddr) -> String {
    let (address, wants_port) = (source.ip().to_canonical(), request.wants_source_port());
    if !wants_port && request.via_host().trim_matches(['[', ']']).parse() == Ok(address) {
        return via.to_owned();
    }
    let kept = via.split(';').filter(|part| ["rport", "received"].iter().all(|name| parameter(part, name).is_none()));
    let port = if wants_port { format!(";rport={}", source.port()) } else { String::new() };
    format!("{};received={address}{port}", Vec::from_iter(kept).join(";"))
}

fn finish(mut out: String, headers: &[String]) -> Vec<u8> {
    headers.iter().for_each(|line| put!(out, "{line}\r\n"));
    (out + "Content-Length: 0\r\n\r\n").into_bytes()
}

fn is_token(text: &str) -> bool {
    (1..=256).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&byte))
}

fn token_or_quoted(text: &str) -> String {
    if is_token(text) { text.to_owned() } else { quoted(text) }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// The request's charging identifiers, which a 300 gives back with our own network's.
pub fn charging_vector(request: &Message, term_ioi: Option<&str>) -> Option<String> {
    let vector = request.header("P-Charging-Vector")?;
    let mut line = format!("P-Charging-Vector: icid-value={}", token_or_quoted(parameter(vector, "icid-value")?));
    for (name, value) in [("orig-ioi", parameter(vector, "orig-ioi")), ("term-ioi", term_ioi)] {
        value.into_iter().for_each(|value| put!(line, ";{name}={}", token_or_quoted(value)));
    }
    Some(line)
}

/// A SUBSCRIBE to the state of a call's dialog (RFC 4235).
#[derive(Clone, Default)]
pub struct Subscribe {
    /// The caller's URI.
    pub resource: String,
    /// The Call-ID and the From tag of the INVITE. Without them it is for all the caller's dialogs.
    pub dialog: Option<(String, String)>,
    pub call_id: String,
    pub sequence: u32,
    /// What the notifier has given: its tag, its Contact and the route to it.
    pub remote_tag: Option<String>,
    pub target: Option<String>,
    pub routes: Vec<String>,
}

impl Subscribe {
    /// Whether a caller's URI can stand in a request line and in a header as it is.
    pub fn can_name(uri: &str) -> bool {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"<>\"\\?,".contains(&byte);
        uri.len() <= 256
            && uri.bytes().all(is_plain)
            && ["sip:", "sips:", "tel:"].iter().any(|scheme| uri.starts_with(scheme))
    }

    /// Where the notifier has asked for it to go, if that is an address. A name is never looked up.
    pub fn next_hop(&self, is_stream: bool) -> Option<Hop> {
        let uri = self.routes.first().map(|route| Party::read(route).uri).or(self.target.clone())?;
        let place = uri.strip_prefix("sip:")?.rsplit('@').next()?.split(';').next()?;
        let address = place.parse().or_else(|_| format!("{place}:5060").parse()).ok()?;
        let transport = parameter(&uri, "transport");
        Some(Hop { address, is_stream: transport.map_or(is_stream, |name| name.eq_ignore_ascii_case("tcp")) })
    }

    /// `own` is the host and port at which this node is reached. No time at all ends the subscription.
    pub fn write(&self, own: &str, is_stream: bool, seconds: u32) -> Vec<u8> {
        let Self { resource, call_id, sequence, .. } = self;
        let (transport, id) = (if is_stream { "TCP" } else { "UDP" }, Token::of_text(call_id).to_string());
        let remote_tag =
            self.remote_tag.as_ref().map(|tag| format!(";tag={}", token_or_quoted(tag))).unwrap_or_default();
        let named = self
            .dialog
            .as_ref()
            .map(|(call, tag)| format!(";call-id={};to-tag={}", quoted(call), token_or_quoted(tag)));
        let mut headers = vec![format!("Via: SIP/2.0/{transport} {own};branch=z9hG4bK{id}.{sequence};rport")];
        headers.extend(self.routes.iter().map(|route| format!("Route: {route}")));
        headers.extend([
            "Max-Forwards: 70".to_owned(),
            format!("From: <sip:lrf@{own}>;tag={id:.16}"),
            format!("To: <{resource}>{remote_tag}"),
            format!("Call-ID: {call_id}"),
            format!("CSeq: {sequence} SUBSCRIBE"),
            format!("Contact: <sip:lrf@{own};transport={}>", transport.to_ascii_lowercase()),
            format!("Event: dialog{}", named.unwrap_or_default()),
            "Accept: application/dialog-info+xml".to_owned(),
            format!("Expires: {seconds}"),
        ]);
        finish(format!("SUBSCRIBE {} SIP/2.0\r\n", self.target.as_ref().unwrap_or(resource)), &headers)
    }
}
