//! Diameter messages and the base protocol's commands (RFC 6733).

use std::net::IpAddr;

use bytes::Bytes;

use crate::model::{Name, printable};

pub const HEADER_BYTES: usize = 20;
pub const MAX_MESSAGE_BYTES: usize = 64 << 10;
pub const VENDOR_3GPP: u32 = 10415;
const RELAY_APPLICATION: u32 = 0xFFFF_FFFF;

pub mod command {
    pub const CAPABILITIES: u32 = 257;
    pub const WATCHDOG: u32 = 280;
    pub const DISCONNECT: u32 = 282;
}

pub mod result {
    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const REALM_NOT_SERVED: u32 = 3003;
    pub const TOO_BUSY: u32 = 3004;
    pub const REDIRECT: u32 = 3006;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const UNKNOWN_PEER: u32 = 3010;
    pub const MISSING_AVP: u32 = 5005;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const INVALID_AVP_LENGTH: u32 = 5014;
}

pub mod flag {
    pub const REQUEST: u8 = 0x80;
    pub const PROXIABLE: u8 = 0x40;
    pub const ERROR: u8 = 0x20;
    pub const RETRANSMITTED: u8 = 0x10;
}

/// An AVP's code and vendor. The base protocol's vendor is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Code(pub u32, pub u32);

pub const USER_NAME: Code = Code(1, 0);
const HOST_IP_ADDRESS: Code = Code(257, 0);
const AUTH_APPLICATION_ID: Code = Code(258, 0);
const VENDOR_SPECIFIC_APPLICATION_ID: Code = Code(260, 0);
pub const SESSION_ID: Code = Code(263, 0);
pub const ORIGIN_HOST: Code = Code(264, 0);
const SUPPORTED_VENDOR_ID: Code = Code(265, 0);
pub const VENDOR_ID: Code = Code(266, 0);
pub const RESULT_CODE: Code = Code(268, 0);
const PRODUCT_NAME: Code = Code(269, 0);
const DISCONNECT_CAUSE: Code = Code(273, 0);
pub const AUTH_SESSION_STATE: Code = Code(277, 0);
pub const FAILED_AVP: Code = Code(279, 0);
pub const DESTINATION_REALM: Code = Code(283, 0);
const PROXY_INFO: Code = Code(284, 0);
pub const REDIRECT_HOST: Code = Code(292, 0);
pub const DESTINATION_HOST: Code = Code(293, 0);
pub const ORIGIN_REALM: Code = Code(296, 0);
pub const EXPERIMENTAL_RESULT: Code = Code(297, 0);
pub const EXPERIMENTAL_RESULT_CODE: Code = Code(298, 0);
/// A message's priority at a congested relay (RFC 7944). The highest is 0.
pub const DRMP: Code = Code(301, 0);

/// A list of AVPs, kept encoded.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Avps(Vec<u8>);

impl Avps {
    pub fn octets(mut self, code: Code, data: &[u8]) -> Self {
        let vendor = if code.1 == 0 { &[][..] } else { &code.1.to_be_bytes() };
        // RFC 6733 forbids the mandatory bit on Product-Name, and a peer that lacks DRMP must be free to ignore it.
        let flags = if code.1 == 0 { 0 } else { 0x80 } | if matches!(code, PRODUCT_NAME | DRMP) { 0 } else { 0x40 };
        self.0.extend(code.0.to_be_bytes());
        self.0.extend(((8 + vendor.len() + data.len()) as u32 | flags << 24).to_be_bytes());
        self.0.extend(vendor.iter().chain(data));
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn text(self, code: Code, text: &str) -> Self {
        self.octets(code, text.as_bytes())
    }

    pub fn number(self, code: Code, number: u32) -> Self {
        self.octets(code, &number.to_be_bytes())
    }

    pub fn group(self, code: Code, members: &Self) -> Self {
        self.octets(code, &members.0)
    }

    /// Adds an AVP if there is a value for it.
    pub fn optional<T>(self, value: Option<T>, add: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => add(self, value),
            None => self,
        }
    }

    pub fn origin(self, peer: &Peer) -> Self {
        self.text(ORIGIN_HOST, &peer.host).text(ORIGIN_REALM, &peer.realm)
    }

    pub fn read(&self) -> Reader<'_> {
        Reader(&self.0)
    }
}

/// Reads a list of AVPs, up to the first whose length is impossible.
#[derive(Clone, Copy)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Iterator for Reader<'a> {
    type Item = (Code, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let word = |at: usize| Some(u32::from_be_bytes(*self.0.get(at..)?.first_chunk()?));
        let (has_vendor, length) = (word(4)? >> 31 == 1, word(4)? as usize & 0xFF_FFFF);
        let code = Code(word(0)?, if has_vendor { word(8)? } else { 0 });
        let data = self.0.get(if has_vendor { 12 } else { 8 }..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((code, data))
    }
}

impl<'a> Reader<'a> {
    pub fn every(self, wanted: Code) -> impl Iterator<Item = &'a [u8]> {
        self.filter(move |(code, _)| *code == wanted).map(|(_, data)| data)
    }

    pub fn octets(self, code: Code) -> Option<&'a [u8]> {
        self.every(code).next()
    }

    pub fn text(self, code: Code) -> Option<&'a str> {
        std::str::from_utf8(self.octets(code)?).ok().filter(|text| !text.is_empty())
    }

    /// A host or realm as it was spelt, since some peers know theirs in no other case.
    pub fn name(self, code: Code) -> Option<Name> {
        self.text(code).map(|text| printable(text, 255))
    }

    pub fn number(self, code: Code) -> Option<u32> {
        self.octets(code)?.try_into().ok().map(u32::from_be_bytes)
    }

    pub fn group(self, code: Code) -> Option<Self> {
        self.octets(code).map(Self)
    }

    pub fn groups(self, code: Code) -> impl Iterator<Item = Self> {
        self.every(code).map(Self)
    }

    pub fn origin(self) -> Option<Peer> {
        Some(Peer { host: self.name(ORIGIN_HOST)?, realm: self.name(ORIGIN_REALM)? })
    }

    pub fn is_well_formed(mut self) -> bool {
        while self.next().is_some() {}
        self.0.is_empty()
    }
}

#[derive(Debug, Clone)]
pub struct Peer {
    pub host: Name,
    pub realm: Name,
}

impl Peer {
    pub fn is_named(&self, host: &str) -> bool {
        self.host.eq_ignore_ascii_case(host)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Message {
    pub flags: u8,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
    pub avps: Avps,
}

/// The length of the message that begins so. After an error the stream cannot be followed.
pub fn message_length(header: &[u8; HEADER_BYTES]) -> Result<usize, &'static str> {
    match (header[0], u32::from_be_bytes([0, header[1], header[2], header[3]]) as usize) {
        (1, length @ HEADER_BYTES..=MAX_MESSAGE_BYTES) => Ok(length),
        (1, _) => Err("a message's length is not from 20 bytes to 64 KiB"),
        _ => Err("the peer does not speak Diameter version 1"),
    }
}

impl Message {
    /// The link gives it its two identifiers.
    pub fn request(command: u32, application: u32, avps: Avps) -> Self {
        let flags = flag::REQUEST | if application == 0 { 0 } else { flag::PROXIABLE };
        Self { flags, command, application, hop_by_hop: 0, end_to_end: 0, avps }
    }

    pub fn read(header: &[u8; HEADER_BYTES], body: Vec<u8>) -> Self {
        let word = |at: usize| u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]]);
        Self {
            flags: header[4],
            command: word(4) & 0xFF_FFFF,
            application: word(8),
            hop_by_hop: word(12),
            end_to_end: word(16),
            avps: Avps(body),
        }
    }

    pub fn write(&self) -> Bytes {
        let length = (HEADER_BYTES + self.avps.0.len()) as u32;
        let words = [
            1 << 24 | length,
            u32::from(self.flags) << 24 | self.command,
            self.application,
            self.hop_by_hop,
            self.end_to_end,
        ];
        words.into_iter().flat_map(u32::to_be_bytes).chain(self.avps.0.iter().copied()).collect()
    }

    pub fn is_request(&self) -> bool {
        self.flags & flag::REQUEST != 0
    }

    /// The answer to this request, with what every answer must carry back, and then what `rest` adds.
    pub fn answer(&self, from: &Peer, result: Option<u32>, rest: impl FnOnce(Avps) -> Avps) -> Self {
        let asked = self.avps.read();
        let avps = Avps::default().optional(asked.octets(SESSION_ID), |avps, id| avps.octets(SESSION_ID, id));
        let avps = rest(avps.optional(result, |avps, code| avps.number(RESULT_CODE, code)).origin(from));
        let avps = asked.every(PROXY_INFO).fold(avps, |avps, info| avps.octets(PROXY_INFO, info));
        let error = if matches!(result, Some(3000..4000)) { flag::ERROR } else { 0 };
        Self { flags: self.flags & flag::PROXIABLE | error, avps, ..*self }
    }

    /// An answer's result code, and whether it is one of 3GPP's: their 5001 is not the base protocol's.
    pub fn result(&self) -> Option<(u32, bool)> {
        let avps = self.avps.read();
        let experimental = || avps.group(EXPERIMENTAL_RESULT)?.number(EXPERIMENTAL_RESULT_CODE);
        avps.number(RESULT_CODE).map(|code| (code, false)).or_else(|| Some((experimental()?, true)))
    }

    /// A refusal in words. A failed AVP's value is left out, as it can name the caller.
    pub fn explain_refusal(&self) -> String {
        let Some((code, _)) = self.result() else { return "it has no result code".to_owned() };
        let failed = self.avps.read().group(FAILED_AVP).and_then(|mut failed| failed.next());
        match (failed, self.redirect_hosts().first()) {
            (Some((Code(avp, vendor), _)), _) => {
                format!("its result is {code}, and its Failed-AVP is {avp} of vendor {vendor}")
            }
            (None, Some(host)) => format!("its result is {code}, a redirect to {host}, which no open link leads to"),
            (None, None) => format!("its result is {code}"),
        }
    }

    /// The hosts to which a redirect agent points, from URIs such as `aaa://host:3868;transport=tcp`.
    pub fn redirect_hosts(&self) -> Vec<Name> {
        let host = |uri: &[u8]| {
            let uri = std::str::from_utf8(uri).ok()?;
            Some(printable(uri.rsplit("://").next()?.split([':', ';']).next()?, 255))
        };
        self.avps.read().every(REDIRECT_HOST).filter_map(host).collect()
    }

    /// Whether the sender of a capabilities message is a relay, and whether it speaks `application` itself.
    pub fn offers(&self, application: u32) -> (bool, bool) {
        let avps = self.avps.read();
        let lists = std::iter::once(avps).chain(avps.groups(VENDOR_SPECIFIC_APPLICATION_ID));
        let offered: Vec<&[u8]> = lists.flat_map(|list| list.every(AUTH_APPLICATION_ID)).collect();
        (offered.contains(&&RELAY_APPLICATION.to_be_bytes()[..]), offered.contains(&&application.to_be_bytes()[..]))
    }
}

/// What a capabilities request or answer says after its origin.
pub fn capabilities(avps: Avps, addresses: &[IpAddr], applications: &[u32]) -> Avps {
    let avps = addresses.iter().fold(avps, |avps, address| match address {
        IpAddr::V4(v4) => avps.octets(HOST_IP_ADDRESS, &[&[0, 1], &v4.octets()[..]].concat()),
        IpAddr::V6(v6) => avps.octets(HOST_IP_ADDRESS, &[&[0, 2], &v6.octets()[..]].concat()),
    });
    let avps = avps.number(VENDOR_ID, 0).text(PRODUCT_NAME, "gmlc").number(SUPPORTED_VENDOR_ID, VENDOR_3GPP);
    applications.iter().fold(avps, |avps, &application| {
        let offer = Avps::default().number(VENDOR_ID, VENDOR_3GPP).number(AUTH_APPLICATION_ID, application);
        avps.group(VENDOR_SPECIFIC_APPLICATION_ID, &offer)
    })
}

/// Says that we are restarting, so that the peer will take us back.
pub fn disconnect_request(from: &Peer) -> Message {
    Message::request(command::DISCONNECT, 0, Avps::default().origin(from).number(DISCONNECT_CAUSE, 0))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_answer_carries_back_the_session_and_the_proxies() {
        let avps = Avps::default().text(SESSION_ID, "mme;1").text(PROXY_INFO, "one").text(PROXY_INFO, "two");
        let request = Message { hop_by_hop: 7, end_to_end: 9, ..Message::request(1, 2, avps) };
        let answer =
            request.answer(&Peer { host: "gmlc".into(), realm: "test".into() }, Some(result::TOO_BUSY), |avps| avps);
        assert_eq!((answer.flags, answer.hop_by_hop, answer.end_to_end), (flag::PROXIABLE | flag::ERROR, 7, 9));
        assert_eq!(answer.avps.read().map(|(code, _)| code.0).collect::<Vec<_>>(), [263, 268, 264, 296, 284, 284]);
    }

    #[test]
    fn impossible_lengths_end_the_list() {
        for length in [0, 7, 13] {
            let mut avps = Avps::default().number(RESULT_CODE, 1).number(VENDOR_ID, 2);
            avps.0[19] = length;
            assert_eq!((avps.read().count(), avps.read().is_well_formed()), (1, false));
        }
    }

    proptest! {
        #![proptest_config(crate::wire::seeded())]
        #[test]
        fn a_message_reads_back(list in vec((any::<u32>(), 0..3_u32, vec(any::<u8>(), 0..9)), 0..6), command in 0..1_u32 << 24) {
            let message = Message::request(command, 5, list.iter().fold(Avps::default(), |avps, (code, vendor, data)| avps.octets(Code(*code, *vendor), data)));
            let bytes = message.write();
            let (header, body) = bytes.split_first_chunk().unwrap();
            prop_assert_eq!(message_length(header), Ok(bytes.len()));
            prop_assert_eq!(&Message::read(header, body.to_vec()), &message);
            prop_assert_eq!(message.avps.read().map(|(code, data)| (code.0, code.1, data.to_vec())).collect::<Vec<_>>(), list);
        }
    }
}
