//! UDP that answers from the address at which it was asked. On a wildcard socket the kernel would choose by its routes, and
//! a peer or a firewall then drops the answer.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use tokio::io::Interest;

pub struct Received {
    pub length: usize,
    pub peer: SocketAddr,
    /// The address to which it was sent, if the socket is a wildcard.
    pub own: Option<IpAddr>,
}

pub fn learn_own_addresses(socket: &UdpSocket) -> io::Result<()> {
    match socket.local_addr()?.ip() {
        own if !own.is_unspecified() => {}
        IpAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true)?,
        // This covers the IPv4 packets of a socket that takes both.
        IpAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    Ok(())
}

pub async fn receive(socket: &tokio::net::UdpSocket, buffer: &mut [u8]) -> io::Result<Received> {
    let mut control = nix::cmsg_space!(in6_pktinfo);
    let read = || {
        let mut parts = [IoSliceMut::new(buffer)];
        let message =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
        let peer = message.address.and_then(address_of).ok_or(io::ErrorKind::InvalidData)?;
        let own = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info.ipi_spec_dst.s_addr.to_ne_bytes().into()),
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
            _ => None,
        });
        Ok(Received { length: message.bytes, peer, own })
    };
    socket.async_io(Interest::READABLE, read).await
}

fn address_of(stored: SockaddrStorage) -> Option<SocketAddr> {
    stored.as_sockaddr_in().map(|&address| address.into()).or_else(|| Some((*stored.as_sockaddr_in6()?).into()))
}

pub fn send(socket: &UdpSocket, message: &[u8], to: SocketAddr, own: Option<IpAddr>) -> io::Result<usize> {
    let send_with = |control: ControlMessage<'_>| {
        let to = SockaddrStorage::from(to);
        Ok(sendmsg(socket.as_raw_fd(), &[IoSlice::new(message)], &[control], MsgFlags::empty(), Some(&to))?)
    };
    match own {
        None => socket.send_to(message, to),
        Some(IpAddr::V4(own)) => {
            let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(own.octets()) };
            send_with(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst,
                ipi_addr: in_addr { s_addr: 0 },
            }))
        }
        Some(IpAddr::V6(own)) => send_with(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_addr: in6_addr { s6_addr: own.octets() },
            ipi6_ifindex: 0,
        })),
    }
}
