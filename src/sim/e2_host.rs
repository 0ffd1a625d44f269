use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::wire::esp::{Correlation, Framed, Request, Response, next_message};

/// A United States ALI host's end of one E2 link.
pub struct E2Host {
    pub stream: TcpStream,
    buffer: Vec<u8>,
    transactions: u32,
}

impl E2Host {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, buffer: Vec::new(), transactions: 0 }
    }

    /// Gives the transaction id.
    pub async fn send(&mut self, request: &Request) -> io::Result<u32> {
        self.transactions += 1;
        self.stream.write_all(&request.write(self.transactions, 1)).await?;
        Ok(self.transactions)
    }

    /// The next response, and its octets.
    pub async fn receive(&mut self) -> io::Result<(Correlation, Response, Vec<u8>)> {
        loop {
            match next_message(&self.buffer) {
                Framed::Message(length) | Framed::Garbage(length) => {
                    let octets: Vec<u8> = self.buffer.drain(..length).collect();
                    let (to, response) = Response::read(&octets)
                        .ok_or_else(|| io::Error::other(format!("not an E2 response: {}", hex::encode(&octets))))?;
                    return Ok((to, response, octets));
                }
                Framed::Incomplete if self.stream.read_buf(&mut self.buffer).await? == 0 => {
                    return Err(io::Error::other("the gateway closed the link"));
                }
                Framed::Incomplete => {}
            }
        }
    }

    pub async fn ask(&mut self, request: &Request) -> io::Result<(Response, Vec<u8>)> {
        let transaction = self.send(request).await?;
        match self.receive().await? {
            (to, response, octets) if to.transaction == transaction.to_be_bytes() => Ok((response, octets)),
            _ => Err(io::Error::other("the response is to another transaction")),
        }
    }
}
