//! A request or a response, and where one ends in a stream.

use sip_header::{HeaderParse, SipHeader, SipHeaderAddr, SipMessageHeaders, SipViaEntry, split_comma_entries};

const MAX_HEAD_BYTES: usize = 64 << 10;
/// A longer body is passed over, and its call is routed without it.
pub const MAX_BODY_BYTES: usize = 256 << 10;

#[derive(Debug, Clone, PartialEq)]
pub enum Start {
    /// With its method.
    Request(String),
    Response(u16),
}

#[derive(Debug, Clone)]
pub struct Message {
    pub start: Start,
    /// Unfolded, and with no control characters, so that any of them can be written back.
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

/// An address header, such as From.
pub struct Party {
    pub uri: String,
    pub tag: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// The lengths of the head, with its blank line, and of the body that it announces.
    Message {
        head: usize,
        body: usize,
    },
    Incomplete,
    /// The head has no end within its limit.
    TooLong,
}

pub fn frame(bytes: &[u8]) -> Frame {
    match head_length(bytes) {
        Some(head) => {
            let length = Message::parse(&bytes[..head]).and_then(|message| message.content_length());
            Frame::Message { head, body: length.unwrap_or(0) }
        }
        None if bytes.len() > MAX_HEAD_BYTES => Frame::TooLong,
        None => Frame::Incomplete,
    }
}

fn head_length(bytes: &[u8]) -> Option<usize> {
    let bytes = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
    let blank: &[u8] = if ends_lines_with_crlf(bytes) { b"\r\n\r\n" } else { b"\n\n" };
    bytes.windows(blank.len()).position(|window| window == blank).map(|at| at + blank.len())
}

fn ends_lines_with_crlf(bytes: &[u8]) -> bool {
    bytes.iter().position(|&byte| byte == b'\n').is_none_or(|at| bytes[..at].ends_with(b"\r"))
}

impl Message {
    /// `None` if it has no start line.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let (head, body) = bytes.split_at(head_length(bytes).unwrap_or(bytes.len().min(MAX_HEAD_BYTES)));
        let head = String::from_utf8_lossy(head);
        // A stray line end inside a value must not begin a header.
        let lines = head.split(if ends_lines_with_crlf(bytes) { "\r\n" } else { "\n" });
        let mut lines = lines.map(|line| line.replace(|c: char| c.is_control() && c != '\t', " "));
        // After a wrong Content-Length, the rest of the last body comes first.
        let start = lines.find_map(|line| read_start(&line))?;
        let block = Vec::from_iter(lines).join("\r\n");
        let rows = SipMessageHeaders::from_header_block(&block);
        let headers = rows.iter().map(|(name, value)| (name.trim().to_owned(), value.replace(char::is_control, " ")));
        let mut message = Self { start, headers: headers.collect(), body: Vec::new() };
        message.body = body[..message.content_length().map_or(body.len(), |length| length.min(body.len()))].to_vec();
        Some(message)
    }

    fn content_length(&self) -> Option<usize> {
        self.header("Content-Length")?.parse().ok()
    }

    /// Each line of a header, in its long or its one-letter form.
    pub fn lines<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.headers.iter().filter(move |(own, _)| SipHeader::name_matches(name, own)).map(|(_, value)| value.trim())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.lines(name).find(|value| !value.is_empty())
    }

    /// Each value of a header that is a list.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.lines(name).flat_map(split_comma_entries).map(str::trim).filter(|value| !value.is_empty())
    }

    pub fn party(&self, name: &str) -> Option<Party> {
        self.header(name).map(Party::read)
    }

    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    /// The number and the method.
    pub fn sequence(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, method.trim()))
    }

    /// The header that a request needs and lacks.
    pub fn lacks(&self) -> Option<&'static str> {
        let missing = ["Via", "From", "To", "Call-ID"].into_iter().find(|name| self.header(name).is_none());
        missing.or(self.sequence().is_none().then_some("CSeq"))
    }

    pub(super) fn top_via(&self) -> Option<SipViaEntry> {
        SipViaEntry::parse(self.values("Via").next()?).ok()
    }

    /// The port on which the sender takes requests, and responses too unless it asks for its source port.
    pub fn via_port(&self) -> u16 {
        self.top_via().and_then(|via| via.port()).unwrap_or(5060)
    }

    pub fn wants_source_port(&self) -> bool {
        self.values("Via").next().is_some_and(|via| parameter(via, "rport").is_some())
    }

    /// The same for a request, its repeats, its ACK and its CANCEL.
    pub fn transaction(&self) -> String {
        let via = self.values("Via").next().unwrap_or_default();
        let sent_by: String = via.split(';').next().unwrap_or_default().split_whitespace().collect();
        let (branch, number) = (parameter(via, "branch").unwrap_or_default(), self.sequence().map_or(0, |it| it.0));
        format!("{branch} {} {number} {}", sent_by.to_ascii_lowercase(), self.call_id())
    }

    /// The same for each INVITE of one call, whichever node it is sent to.
    pub fn leg(&self) -> String {
        format!("{} {}", self.call_id(), self.party("From").and_then(|from| from.tag).unwrap_or_default())
    }
}

fn read_start(line: &str) -> Option<Start> {
    let words: Vec<&str> = line.split_whitespace().collect();
    let is_version = |word: &str| word.eq_ignore_ascii_case("SIP/2.0");
    match words[..] {
        [version, status, ..] if is_version(version) => {
            status.parse().ok().filter(|it| (100..700).contains(it)).map(Start::Response)
        }
        [method, _, .., version] if is_version(version) && method.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
            Some(Start::Request(method.to_ascii_uppercase()))
        }
        _ => None,
    }
}

impl Party {
    /// An address that the library cannot read has no URI, and may still have a tag.
    pub fn read(value: &str) -> Self {
        match SipHeaderAddr::parse(value) {
            Ok(address) => Self { uri: address.uri().to_string(), tag: address.tag().map(str::to_owned) },
            Err(_) => Self {
                uri: String::new(),
                tag: parameter(value.rsplit('>').next().unwrap_or(value), "tag").map(str::to_owned),
            },
        }
    }
}

/// The value of `;name=value`, without its quotes. It is empty for a name that stands alone.
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let mut is_quoted = false;
    let mut parts = value.split(|c| {
        is_quoted ^= c == '"';
        c == ';' && !is_quoted
    });
    parts.find_map(|part| {
        let (own, value) = part.split_once('=').unwrap_or((part, ""));
        own.trim().eq_ignore_ascii_case(name).then(|| value.trim().trim_matches('"'))
    })
}
