//! Finds messages in a stream that has no framing but BER's own lengths.

use super::ber::Value;
use super::tag;

pub const MAX_MESSAGE_BYTES: usize = 4096;

#[derive(Debug, PartialEq)]
pub enum Framed {
    /// The first so many bytes are a message, though perhaps a broken one.
    Message(usize),
    /// The first so many bytes are not.
    Garbage(usize),
    Incomplete,
}

pub fn next_message(buffer: &[u8]) -> Framed {
    let next_start = || (1..buffer.len()).find(|&at| could_begin(&buffer[at..]));
    if buffer.first().is_some_and(|&first| first & 0xE0 != 0xE0) {
        return Framed::Garbage(next_start().unwrap_or(buffer.len()));
    }
    // A length that is wrong would swallow the next message, so a whole one inside ends this one.
    let is_whole = |bytes: &[u8]| matches!(extent(bytes), Ok(Some(length)) if Value::read(&bytes[..length]).whole);
    let whole_within = |end: usize| {
        (1..end).find(|&at| buffer.len() - at > 8 && could_begin(&buffer[at..]) && is_whole(&buffer[at..]))
    };
    match extent(buffer) {
        // One that was cut short can seem whole by taking in the start of the next.
        Ok(Some(length)) if is_whole(buffer) => {
            let runs_on = |&at: &usize| matches!(extent(&buffer[at..]), Ok(Some(inner)) if at + inner > length);
            Framed::Message(whole_within(length).filter(runs_on).unwrap_or(length))
        }
        Ok(Some(length)) => Framed::Message(
            (1..length)
                .find(|&at| length - at > 1 && could_begin(&buffer[at..]) && buffer[at] == tag::QUERY)
                .unwrap_or(length),
        ),
        Ok(None) => whole_within(buffer.len()).map_or(Framed::Incomplete, Framed::Message),
        // What has come of a message that is too long is enough to reject it by.
        Err(TooLong) if buffer.len() < 12 && could_begin(buffer) => Framed::Incomplete,
        Err(TooLong) => Framed::Message(next_start().unwrap_or(buffer.len())),
    }
}

/// Whether `bytes` look, as far as they go, like a package and then a transaction id.
fn could_begin(bytes: &[u8]) -> bool {
    let id_at = match bytes {
        [tag::QUERY..=tag::RESPONSE] => return true,
        [tag::QUERY..=tag::RESPONSE, 0..=0x80, ..] => 2,
        [tag::QUERY..=tag::RESPONSE, long @ 0x81..=0x84, ..] => 2 + usize::from(long & 0x7F),
        _ => return false,
    };
    bytes.iter().skip(id_at).zip([tag::TRANSACTION_ID, 4]).all(|(&byte, expected)| byte == expected)
}

struct TooLong;

/// The length of the value that `bytes` begin with, if all of it is there.
fn extent(bytes: &[u8]) -> Result<Option<usize>, TooLong> {
    let (mut at, mut open) = (0, 0_usize);
    loop {
        let Some(&identifier) = bytes.get(at) else { return Ok(None) };
        at += 1;
        if identifier & 0x1F == 0x1F {
            at += 1 + bytes.iter().skip(at).take_while(|&&byte| byte & 0x80 != 0).count();
        }
        let Some(&first) = bytes.get(at) else { return if at > MAX_MESSAGE_BYTES { Err(TooLong) } else { Ok(None) } };
        at += 1;
        match first {
            0 if identifier == 0 => open = open.saturating_sub(1),
            0..0x80 => at += usize::from(first),
            0x80 => open += 1,
            0x81..=0x84 => {
                let Some(octets) = bytes.get(at..at + usize::from(first & 0x7F)) else { return Ok(None) };
                at = at
                    .saturating_add(octets.len())
                    .saturating_add(octets.iter().fold(0, |length, &octet| length << 8 | usize::from(octet)));
            }
            _ => return Err(TooLong),
        }
        if at > MAX_MESSAGE_BYTES {
            return Err(TooLong);
        }
        if open == 0 {
            return Ok((at <= bytes.len()).then_some(at));
        }
    }
}

/// The transaction id of a message too broken to parse.
pub(super) fn salvage_transaction(bytes: &[u8]) -> Option<Vec<u8>> {
    let at = 2 + bytes.get(1).map(|&first| if first > 0x80 { usize::from(first & 0x7F) } else { 0 })?;
    bytes.get(at..at + 6)?.strip_prefix(&[tag::TRANSACTION_ID, 4]).map(<[u8]>::to_vec)
}
