//! A connection that is given to the runtime's poller only once it has to wait.
//!
//! Under load a request has arrived before its connection is accepted, and the answer fits the send buffer. Registering
//! such a connection and removing it again would cost two system calls and a turn of the scheduler.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown};
use std::pin::Pin;
use std::task::{Context, Poll};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};

use super::socket;

/// Only the first read is tried unregistered, so that a peer which keeps sending is under the runtime's fairness.
const FIRST_READ_BYTES: usize = 4 << 10;

pub enum Accepted {
    Unread(std::net::TcpStream),
    Read(std::net::TcpStream),
    Registered(TcpStream),
    /// The poller refused it.
    Lost,
}

impl Accepted {
    /// The next connection and its address.
    pub async fn next(listener: &TcpListener) -> (Self, IpAddr) {
        tokio::task::coop::consume_budget().await;
        // With none queued, or on an error, the ordinary way waits and reports.
        if let Ok((queued, peer)) = SockRef::from(listener).accept()
            && let (stream, Some(peer)) = (std::net::TcpStream::from(queued), peer.as_socket())
            && stream.set_nonblocking(true).is_ok()
        {
            return (Self::Unread(stream), peer.ip().to_canonical());
        }
        let (stream, address) = socket::accept(listener).await;
        (Self::Registered(stream), address)
    }

    pub fn into_registered(self) -> io::Result<TcpStream> {
        match self {
            Self::Unread(stream) | Self::Read(stream) => TcpStream::from_std(stream),
            Self::Registered(stream) => Ok(stream),
            Self::Lost => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    fn registered(&mut self) -> io::Result<Pin<&mut TcpStream>> {
        if !matches!(self, Self::Registered(_)) {
            *self = Self::Registered(std::mem::replace(self, Self::Lost).into_registered()?);
        }
        match self {
            Self::Registered(stream) => Ok(Pin::new(stream)),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

fn must_wait<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted))
}

impl AsyncRead for Accepted {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        match std::mem::replace(this, Self::Lost) {
            Self::Unread(mut stream) => {
                let read = stream.read(buffer.initialize_unfilled_to(buffer.remaining().min(FIRST_READ_BYTES)));
                *this = Self::Read(stream);
                if !must_wait(&read) {
                    return Poll::Ready(read.map(|count| buffer.advance(count)));
                }
            }
            other => *this = other,
        }
        this.registered()?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let Self::Read(stream) = this {
            let written = stream.write(bytes);
            if !must_wait(&written) {
                return Poll::Ready(written);
            }
        }
        this.registered()?.poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Read(stream) => Poll::Ready(stream.shutdown(Shutdown::Write)),
            other => other.registered()?.poll_shutdown(context),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// The client's end, and ours, accepted from the queue.
    async fn connected(sent: &[u8]) -> (TcpStream, Accepted) {
        let listener = socket::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        client.write_all(sent).await.unwrap();
        let (stream, _) = listener.accept().await.unwrap();
        if !sent.is_empty() {
            stream.readable().await.unwrap();
        }
        (client, Accepted::Unread(stream.into_std().unwrap()))
    }

    #[tokio::test]
    async fn a_request_that_has_arrived_is_answered_without_the_poller() {
        let (mut client, mut accepted) = connected(b"where").await;
        assert_eq!(accepted.read(&mut [0; 9]).await.unwrap(), 5);
        accepted.write_all(b"here").await.unwrap();
        accepted.shutdown().await.unwrap();
        let mut answer = String::new();
        client.read_to_string(&mut answer).await.unwrap();
        assert!(answer == "here" && matches!(accepted, Accepted::Read(_)));
    }

    #[tokio::test]
    async fn a_late_request_and_an_answer_larger_than_the_buffers_come_whole() {
        let long = vec![7; 16 << 20];
        for (early, late) in [("", "where"), ("wh", "ere"), ("where", "")] {
            let (mut client, mut accepted) = connected(early.as_bytes()).await;
            let (mut request, mut answer) = ([0; 5], Vec::new());
            let serve = async {
                accepted.read_exact(&mut request).await.unwrap();
                accepted.write_all(&long).await.unwrap();
                accepted.shutdown().await.unwrap();
            };
            let ask = async {
                client.write_all(late.as_bytes()).await.unwrap();
                client.read_to_end(&mut answer).await.unwrap();
            };
            tokio::join!(biased; serve, ask);
            assert!(&request == b"where" && answer == long, "{early}");
        }
    }
}
