//! A tree of BER values, read and written by bcder.

use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{Mode, Tag};

const MAX_DEPTH: usize = 8;

/// A value, as far as it could be read: a reject must name its transaction even when the rest is broken.
#[derive(Debug, Default)]
pub(super) struct Value {
    /// The identifier octet. 0 for a longer one, which this protocol does not use.
    pub(super) tag: u8,
    pub(super) content: Vec<u8>,
    pub(super) children: Vec<Value>,
    pub(super) whole: bool,
}

impl Value {
    pub(super) fn read(bytes: &[u8]) -> Self {
        let mut values = Vec::new();
        let _ = Mode::Ber.decode(bytes, |outer| read_next(outer, &mut values, 0));
        values.pop().unwrap_or_default()
    }

    pub(super) fn child(&self, tag: u8) -> Option<&Self> {
        self.children.iter().find(|child| child.tag == tag)
    }

    /// The content of a primitive child.
    pub(super) fn octets(&self, tag: u8) -> Option<&[u8]> {
        self.child(tag).filter(|child| child.whole).map(|child| &child.content[..])
    }
}

/// Says whether there was another value.
fn read_next<S: Source>(
    parent: &mut Constructed<'_, S>,
    values: &mut Vec<Value>,
    depth: usize,
) -> Result<bool, DecodeError<S::Error>> {
    let read = parent.take_opt_value(|tag, content| {
        let mut value = Value { tag: identifier(tag, content.is_constructed()), ..Value::default() };
        let result = match content.as_constructed() {
            Ok(inner) if depth == MAX_DEPTH => Err(inner.content_err("nested too deeply")),
            Ok(inner) => std::iter::repeat_with(|| read_next(inner, &mut value.children, depth + 1))
                .find(|more| !matches!(more, Ok(true)))
                .transpose()
                .map(drop),
            Err(_) => content
                .as_primitive()
                .and_then(|primitive| primitive.take_all())
                .map(|octets| value.content = octets.into()),
        };
        value.whole = result.is_ok();
        values.push(value);
        result
    });
    Ok(read?.is_some())
}

fn identifier(tag: Tag, constructed: bool) -> u8 {
    let mut octets = Vec::new();
    let _ = tag.write_encoded(constructed, &mut octets);
    if let [only] = octets[..] { only } else { 0 }
}

/// One value of the private class, as all of this protocol's are.
pub(super) fn write(identifier: u8, content: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(content.len() + 4);
    let _ = bcder::encode::write_header(
        &mut out,
        Tag::private((identifier & 0x1F).into()),
        identifier & 0x20 != 0,
        content.len(),
    );
    out.extend(content);
    out
}
