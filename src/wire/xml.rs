//! A small read-only XML tree, and escaping. A DOCTYPE is skipped: nothing is fetched and no entity expanded.

use std::borrow::Cow;
use std::fmt;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion};

use crate::model::finite;

pub const MAX_DEPTH: usize = 32;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum XmlError {
    #[error("not well-formed XML at byte {0}")]
    Syntax(u64),
    #[error("the XML ends before its root element does")]
    Unfinished,
    #[error("the XML is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    #[error("the XML uses an entity other than the five predefined ones")]
    Entity,
}

/// Decodes a document by its byte-order mark or declaration. Bytes that are not the UTF-8
/// they claim to be are read as Windows-1252, which is what senders that get this wrong use.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    if let Some((encoding, mark)) = Encoding::for_bom(bytes) {
        return encoding.decode_without_bom_handling(&bytes[mark..]).0;
    }
    let encoding = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
        _ => declared_encoding(bytes).map_or(UTF_8, Encoding::output_encoding),
    };
    encoding
        .decode_without_bom_handling_and_without_replacement(bytes)
        .unwrap_or_else(|| WINDOWS_1252.decode_without_bom_handling(bytes).0)
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
    Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes())
}

pub struct Document<'a> {
    /// In document order.
    nodes: Vec<Node<'a>>,
    /// The first is the empty one.
    namespaces: Vec<String>,
}

struct Node<'a> {
    start: BytesStart<'a>,
    /// Where the name begins in `start`, after any prefix, and where it ends.
    name: (usize, usize),
    namespace: usize,
    text: Cow<'a, str>,
    /// The index after this element's last descendant.
    end: usize,
}

impl<'a> Document<'a> {
    /// Reads up to the end of the root element.
    pub fn parse(text: &'a str) -> Result<Self, XmlError> {
        let mut reader = NsReader::from_str(text);
        reader.config_mut().expand_empty_elements = true;
        let mut document = Self { nodes: Vec::with_capacity(24), namespaces: vec![String::new()] };
        let mut open: Vec<usize> = Vec::with_capacity(8);
        loop {
            let text = match reader.read_event().map_err(|_| XmlError::Syntax(reader.error_position()))? {
                Event::Start(_) if open.len() == MAX_DEPTH => return Err(XmlError::TooDeep),
                Event::Start(start) => {
                    let (namespace, local) = reader.resolver().resolve_element(start.name());
                    let namespace = document.intern(&namespace);
                    let end = start.name().0.len();
                    let name = (end - local.into_inner().len(), end);
                    open.push(document.nodes.len());
                    document.nodes.push(Node { start, name, namespace, text: Cow::Borrowed(""), end: 0 });
                    continue;
                }
                Event::End(_) => {
                    let closed = open.pop().ok_or(XmlError::Syntax(reader.buffer_position()))?;
                    document.nodes[closed].end = document.nodes.len();
                    if open.is_empty() {
                        return Ok(document);
                    }
                    continue;
                }
                Event::Text(text) => text.into_inner(),
                Event::CData(text) => text.into_inner(),
                Event::GeneralRef(reference) => resolve(&reference)?,
                Event::Eof if document.nodes.is_empty() => return Err(XmlError::Syntax(0)),
                Event::Eof => return Err(XmlError::Unfinished),
                _ => continue,
            };
            match open.last().map(|&parent| &mut document.nodes[parent].text) {
                Some(held) if held.trim_ascii_start().is_empty() => *held = text,
                Some(held) => held.to_mut().push_str(&text),
                None => {}
            }
        }
    }

    pub fn root(&self) -> Element<'_> {
        Element { document: self, index: 0 }
    }

    fn intern(&mut self, namespace: &ResolveResult<'_>) -> usize {
        const MAX_NAMESPACES: usize = 64;
        let name = match namespace {
            ResolveResult::Unbound => return 0,
            ResolveResult::Bound(namespace) => namespace.into_inner(),
            ResolveResult::Unknown(_) => "?",
        };
        self.namespaces.iter().position(|known| known == name).unwrap_or_else(|| {
            // Past the limit, further namespaces become one that no reader asks for.
            if self.namespaces.len() <= MAX_NAMESPACES {
                self.namespaces.push(if self.namespaces.len() < MAX_NAMESPACES { name } else { "?" }.to_owned());
            }
            self.namespaces.len() - 1
        })
    }
}

fn resolve(reference: &BytesRef<'_>) -> Result<Cow<'static, str>, XmlError> {
    match reference.resolve_char_ref() {
        Ok(Some(character)) => Ok(character.to_string().into()),
        _ => quick_xml::escape::resolve_xml_entity(reference).map(Cow::Borrowed).ok_or(XmlError::Entity),
    }
}

#[derive(Clone, Copy)]
pub struct Element<'d> {
    document: &'d Document<'d>,
    index: usize,
}

impl<'d> Element<'d> {
    fn node(self) -> &'d Node<'d> {
        &self.document.nodes[self.index]
    }

    /// The name without its prefix.
    pub fn name(self) -> &'d str {
        let node = self.node();
        node.start.get(node.name.0..node.name.1).unwrap_or_default()
    }

    pub fn is(self, name: &str) -> bool {
        self.name().eq_ignore_ascii_case(name)
    }

    pub fn namespace(self) -> &'d str {
        &self.document.namespaces[self.node().namespace]
    }

    /// The element's own text, trimmed.
    pub fn text(self) -> &'d str {
        self.node().text.trim_ascii()
    }

    /// A trimmed attribute value, which need not have been quoted. An empty one counts as absent.
    pub fn attribute(self, name: &str) -> Option<Cow<'d, str>> {
        let mut attributes = self.node().start.html_attributes();
        attributes.with_checks(false);
        let found = attributes.map_while(Result::ok).find(|each| each.key.0.eq_ignore_ascii_case(name))?;
        let value = match found.normalized_value(XmlVersion::Implicit1_0).ok()? {
            Cow::Borrowed(value) => Cow::Borrowed(value.trim()),
            Cow::Owned(value) => Cow::Owned(value.trim().to_owned()),
        };
        Some(value).filter(|value| !value.is_empty())
    }

    /// Child elements in any namespace.
    pub fn all_children(self) -> impl Iterator<Item = Self> {
        let (nodes, end) = (&self.document.nodes, self.node().end);
        let within = move |index: usize| (index < end).then_some(index);
        std::iter::successors(within(self.index + 1), move |&index| within(nodes[index].end))
            .map(move |index| Self { index, ..self })
    }

    /// Child elements in this one's namespace or in none. A vendor's extension may reuse any name.
    pub fn children(self) -> impl Iterator<Item = Self> {
        self.all_children().filter(move |child| [0, self.node().namespace].contains(&child.node().namespace))
    }

    pub fn child(self, name: &str) -> Option<Self> {
        self.children().find(|child| child.is(name))
    }

    /// The element at the end of a path of names.
    pub fn find(self, path: &[&str]) -> Option<Self> {
        path.iter().try_fold(self, |element, name| element.child(name))
    }

    /// A child's text. An empty child counts as absent.
    pub fn value(self, name: &str) -> Option<&'d str> {
        self.child(name).map(Self::text).filter(|text| !text.is_empty())
    }

    pub fn number(self, name: &str) -> Option<f64> {
        finite(self.value(name)?)
    }
}

/// Writes text so that it stays text, on one line, in an element or a quoted attribute.
pub struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // XML 1.0 has no way to write most control characters, so they become spaces.
        let unwritable = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
        let escaped = quick_xml::escape::escape(self.0);
        if escaped.contains(unwritable) {
            f.write_str(&escaped.replace(unwritable, " "))
        } else {
            f.write_str(&escaped)
        }
    }
}

/// `write!` to a `String`, which cannot fail.
macro_rules! put {
    ($out:expr, $($format:tt)*) => {{
        use std::fmt::Write as _;
        let _ = write!($out, $($format)*);
    }};
}
pub(crate) use put;

#[cfg(test)]
mod tests {
    use super::*;

    fn text_of(bytes: &[u8]) -> Result<String, XmlError> {
        Ok(Document::parse(&decode(bytes))?.root().value("b").unwrap_or_default().to_owned())
    }

    #[test]
    fn references_and_cdata_join_the_text_around_them() {
        assert_eq!(text_of(b"<a><b> p&amp; &#233;<!-- no --><![CDATA[<x>]]> </b></a>").unwrap(), "p& é<x>");
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        let utf16 = |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        for bytes in [
            "\u{feff}<a><b>é</b></a>".as_bytes().to_vec(),
            b"<?xml version='1.0' encoding = 'ISO-8859-1'?><a><b>\xe9</b></a>".to_vec(),
            b"<?xml version='1.0' encoding='IBM866'?><a><b>&#233;</b></a>".to_vec(),
            "<?xml version='1.0' encoding='UTF-16'?><a><b>é</b></a>".as_bytes().to_vec(),
            b"<a><b>\xe9</b></a>".to_vec(),
            utf16(u16::to_le_bytes, "\u{feff}<a><b>é</b></a>"),
            utf16(u16::to_be_bytes, "<a><b>é</b></a>"),
        ] {
            assert_eq!(text_of(&bytes).unwrap(), "é", "{bytes:?}");
        }
    }

    #[test]
    fn declared_entities_are_never_expanded() {
        let doctype = r#"<!DOCTYPE a SYSTEM "a.dtd" [<!ENTITY e SYSTEM "secret.txt"><!ENTITY % x "<b>">]>"#;
        assert_eq!(text_of(format!("{doctype}<a><b>1</b></a>").as_bytes()).unwrap(), "1");
        assert_eq!(text_of(format!("{doctype}<a><b>&e;</b></a>").as_bytes()), Err(XmlError::Entity));
    }

    #[test]
    fn depth_is_limited() {
        let nested = |depth| format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth));
        assert!(Document::parse(&nested(32)).is_ok());
        assert_eq!(Document::parse(&nested(33)).err(), Some(XmlError::TooDeep));
    }

    #[test]
    fn a_vendors_element_does_not_shadow_ours() {
        assert_eq!(
            text_of(b"<a xmlns='m' xmlns:v='v'><v:b>1</v:b><b xmlns='w'>2</b><u:b>3</u:b><b>4</b></a>").unwrap(),
            "4"
        );
    }

    #[test]
    fn escaped_text_stays_text_on_one_line() {
        assert_eq!(Escaped("<a b=\"&\">\n\0").to_string(), "&lt;a b=&quot;&amp;&quot;&gt;  ");
    }
}
