//! The socket for one mesh interface's reports.
//!
//! Reports go to 255.255.255.255, which no router forwards and which works without an IPv4 address,
//! as DHCP does. The socket is bound to that address, so nothing from beyond the link reaches it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::BufMut;
use faircast_common::Mac;
use faircast_common::header::{self, Header, Ipv4, UDP};
use faircast_common::report::PORT;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::links::Link;
use crate::mesh::Outgoing;

const EVERYONE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::BROADCAST, PORT);
/// Network control, which Wi-Fi drivers queue ahead of the data that is being complained about.
const CS6: u32 = 0xc0;

pub struct Heard {
    pub slot: u8,
    pub from: IpAddr,
    pub bytes: Vec<u8>,
}

pub struct ReportSocket {
    socket: Arc<UdpSocket>,
    /// Sends to one neighbour by its MAC, needing no route or ARP. It takes `CAP_NET_RAW`.
    direct: Option<Socket>,
    reader: JoinHandle<()>,
}

impl ReportSocket {
    pub fn open(interface: &str, slot: u8, inbox: mpsc::Sender<Heard>) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.bind_device(Some(interface.as_bytes()))?;
        // The socket that this one replaces closes only when its reader has been dropped.
        socket.set_reuse_address(true)?;
        socket.set_broadcast(true)?;
        socket.set_tos_v4(CS6)?;
        socket.set_ttl_v4(1)?;
        socket.bind(&EVERYONE.into())?;
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        let reader = tokio::spawn(read(Arc::clone(&socket), slot, inbox));
        // With no protocol it receives nothing, and costs arriving packets nothing.
        let direct = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).ok();
        Ok(Self {
            socket,
            direct,
            reader,
        })
    }

    /// Never waits: a report that finds no room is soon out of date.
    pub fn send(&self, link: &Link, report: &Outgoing) -> io::Result<()> {
        let (Some(to), Some(direct)) = (report.to, &self.direct) else {
            return SockRef::from(&*self.socket)
                .send_to(&report.bytes, &EVERYONE.into())
                .map(drop);
        };
        let frame = frame(link, to, &report.bytes);
        // SAFETY: `sockaddr_ll` is plain data.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = Ipv4::ETHERTYPE.to_be();
        address.sll_ifindex = link.ifindex as i32;
        let len = size_of_val(&address) as libc::socklen_t;
        // SAFETY: both pointers are valid for the lengths given.
        let sent = unsafe {
            libc::sendto(
                direct.as_raw_fd(),
                frame.as_ptr().cast(),
                frame.len(),
                0,
                (&raw const address).cast(),
                len,
            )
        };
        if sent < 0 {
            Err(io::Error::last_os_error())
        } else {
            Ok(())
        }
    }
}

/// The usual broadcast datagram, in a frame for one neighbour. It is best effort, so that it waits
/// in the same queue as the packets that it counts.
fn frame(link: &Link, to: Mac, report: &[u8]) -> Vec<u8> {
    let udp_len = 8 + report.len() as u16;
    let mut ip = vec![0x45, 0];
    ip.put_u16(20 + udp_len);
    ip.extend([0, 0, 0x40, 0, 1, UDP, 0, 0]);
    ip.extend(link.address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
    ip.extend(Ipv4Addr::BROADCAST.octets());
    let words = ip
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from(u16::from_be_bytes(word)));
    let checksum = !header::fold(words.sum());
    ip[10..12].copy_from_slice(&checksum.to_be_bytes());
    let udp = [PORT, PORT, udp_len, 0].map(u16::to_be_bytes).concat();
    [
        &to[..],
        &link.mac,
        &Ipv4::ETHERTYPE.to_be_bytes(),
        &ip,
        &udp,
        report,
    ]
    .concat()
}

impl Drop for ReportSocket {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn read(socket: Arc<UdpSocket>, slot: u8, inbox: mpsc::Sender<Heard>) {
    let mut buffer = vec![0; 2048];
    loop {
        // An error is reported once and then cleared, so this does not spin.
        if let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            let (from, bytes) = (from.ip(), buffer[..len].to_vec());
            if inbox.send(Heard { slot, from, bytes }).await.is_err() {
                return;
            }
        }
    }
}
