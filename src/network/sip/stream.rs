//! Cutting what comes on a TCP connection into messages.

use bytes::{Buf, BytesMut};

use crate::wire::sip::{Frame, MAX_BODY_BYTES, frame};

/// What has come of a connection and is not yet a whole message.
#[derive(Default)]
pub(super) struct Stream {
    pub(super) buffer: BytesMut,
    /// What is still to come of a body that is too long.
    skip: usize,
    /// The buffer is not looked at again until it has this much.
    needed: usize,
}

impl Stream {
    /// Passes on each whole message, and says how many there were. `None` if the stream cannot be followed.
    pub(super) fn take(&mut self, mut each: impl FnMut(&[u8]), pong: impl Fn()) -> Option<usize> {
        for taken in 0.. {
            let skipped = self.skip.min(self.buffer.len());
            self.buffer.advance(skipped);
            self.skip -= skipped;
            // RFC 5626's keep-alive.
            if self.buffer.starts_with(b"\r\n\r\n") {
                pong();
            }
            self.buffer.advance(self.buffer.len() - self.buffer.trim_ascii_start().len());
            match if self.buffer.len() < self.needed { Frame::Incomplete } else { frame(&self.buffer) } {
                Frame::Message { head, body } if body > MAX_BODY_BYTES => {
                    each(&self.buffer.split_to(head));
                    self.skip = body;
                }
                Frame::Message { head, body } if self.buffer.len() >= head + body => {
                    each(&self.buffer.split_to(head + body))
                }
                Frame::Message { head, body } => {
                    self.needed = head + body;
                    return Some(taken);
                }
                Frame::Incomplete => return Some(taken),
                Frame::TooLong => break,
            }
            self.needed = 0;
        }
        None
    }
}
