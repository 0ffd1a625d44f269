//! A request or a response, and where one ends in a stream.

use std::borrow::Cow;
use std::sync::OnceLock;

use compact_str::CompactString;
use memchr::{memchr, memchr_iter};
use sip_header::{HeaderParse, MessageLines, SipHeader, SipHeaderAddr, SipViaEntry, split_comma_entries};

const MAX_HEAD_BYTES: usize = 64 << 10;
const USUAL_HEADERS: usize = 16;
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
    headers: Vec<(CompactString, CompactString)>,
    pub body: Vec<u8>,
    addresses: OnceLock<Addresses>,
}

/// These are slow to read and often needed, so they are read once, at the first need.
#[derive(Debug, Clone)]
struct Addresses {
    from: Party,
    to: Party,
    via_host: String,
    via_port: Option<u16>,
}

/// An address header, such as From.
#[derive(Debug, Clone, Default)]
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
            let block = read_head(&bytes[..head]).map(|(_, block)| block).unwrap_or_default();
            let mut lengths = rows(&block).filter(|(name, _)| name.eq_ignore_ascii_case("Content-Length"));
            let length = lengths.find(|(_, value)| !value.trim().is_empty());
            Frame::Message { head, body: length.and_then(|(_, value)| value.trim().parse().ok()).unwrap_or(0) }
        }
        None if bytes.len() > MAX_HEAD_BYTES => Frame::TooLong,
        None => Frame::Incomplete,
    }
}

fn head_length(bytes: &[u8]) -> Option<usize> {
    let bytes = &bytes[..bytes.len().min(MAX_HEAD_BYTES)];
    let blank: &[u8] = if ends_lines_with_crlf(bytes) { b"\r\n\r\n" } else { b"\n\n" };
    let last = memchr_iter(b'\n', bytes).find(|&at| bytes[..=at].ends_with(blank))?;
    Some(last + 1)
}

fn ends_lines_with_crlf(bytes: &[u8]) -> bool {
    memchr(b'\n', bytes).is_none_or(|at| bytes[..at].ends_with(b"\r"))
}

/// The start line, and the lines after it with a space for each control character.
fn read_head(head: &[u8]) -> Option<(Start, String)> {
    let text = String::from_utf8_lossy(head);
    // A stray line end inside a value must not begin a header.
    let mut lines = text.split(if ends_lines_with_crlf(head) { "\r\n" } else { "\n" }).map(without_controls);
    // After a wrong Content-Length, the rest of the last body comes first.
    let start = lines.find_map(|line| read_start(&line))?;
    let mut block = String::with_capacity(text.len());
    for line in lines {
        block.extend([&*line, "\r\n"]);
    }
    Some((start, block))
}

fn without_controls(line: &str) -> Cow<'_, str> {
    // It looks at every byte, which the compiler does many at a time.
    let is_plain = line.bytes().fold(true, |so_far, byte| so_far & matches!(byte, b' '..=b'~'));
    if is_plain { Cow::Borrowed(line) } else { Cow::Owned(line.replace(char::is_control, " ")) }
}

/// Each header's long name and its unfolded value.
fn rows(block: &str) -> impl Iterator<Item = (&str, Cow<'_, str>)> {
    MessageLines::from_header_block(block).rows().map(|row| (long_name(row.name().trim()), row.value()))
}

fn long_name(name: &str) -> &str {
    match name.as_bytes() {
        &[letter] => SipHeader::from_compact(letter.into()).map_or(name, |header| header.as_str()),
        _ => name,
    }
}

impl Message {
    /// `None` if it has no start line.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let (head, body) = bytes.split_at(head_length(bytes).unwrap_or(bytes.len().min(MAX_HEAD_BYTES)));
        let (start, block) = read_head(head)?;
        let mut headers = Vec::with_capacity(USUAL_HEADERS);
        headers.extend(rows(&block).map(|(name, value)| (name.into(), value.trim().into())));
        let mut message = Self { start, headers, body: Vec::new(), addresses: OnceLock::new() };
        let length = message.header("Content-Length").and_then(|length| length.parse().ok());
        message.body = body[..length.unwrap_or(usize::MAX).min(body.len())].to_vec();
        Some(message)
    }

    /// Each line of a header. `name` is its long name, which also finds the one-letter form.
    pub fn lines<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.headers.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.lines(name).find(|value| !value.is_empty())
    }

    /// Each value of a header that is a list.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.lines(name).flat_map(split_comma_entries).map(str::trim).filter(|value| !value.is_empty())
    }

    fn addresses(&self) -> &Addresses {
        self.addresses.get_or_init(|| {
            let [from, to] = ["From", "To"].map(|name| self.header(name).map(Party::read).unwrap_or_default());
            let via = self.values("Via").next().and_then(|via| SipViaEntry::parse(via).ok());
            let via_host = via.as_ref().map(|via| via.host().to_string()).unwrap_or_default();
            Addresses { from, to, via_host, via_port: via.and_then(|via| via.port()) }
        })
    }

    /// It is empty if the header is missing, as is `to`.
    pub fn from(&self) -> &Party {
        &self.addresses().from
    }

    pub fn to(&self) -> &Party {
        &self.addresses().to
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

    pub(super) fn via_host(&self) -> &str {
        &self.addresses().via_host
    }

    /// The port on which the sender takes requests, and responses too unless it asks for its source port.
    pub fn via_port(&self) -> u16 {
        self.addresses().via_port.unwrap_or(5060)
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
        format!("{} {}", self.call_id(), self.from().tag.as_deref().unwrap_or_default())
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
