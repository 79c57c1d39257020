//! The socket for one mesh interface's reports.
//!
//! Reports go to 255.255.255.255, which no router forwards and which works without an IPv4 address,
//! as DHCP does. The socket is bound to that address, so nothing from beyond the link reaches it.
//! It is a raw one, because any local user could take a UDP port first.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;
use faircast_base::TokenBucket;
use faircast_common::Mac;
use faircast_common::header::{self, Header, Ipv4, UDP};
use faircast_common::report::PORT;
use faircast_mesh::Outgoing;
use socket2::{Domain, Protocol, SockFilter, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::os::now;
use crate::plane::link_address;
use crate::plane::links::Link;

const EVERYONE: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::BROADCAST, PORT);
/// Network control, which Wi-Fi drivers queue ahead of the data that is being complained about.
const CS6: u32 = 0xc0;
/// Datagrams read in a second. The kernel discards the rest of a flood, at less cost.
const READ_RATE: u32 = 2000;
const PAUSE: Duration = Duration::from_millis(20);
/// As an IP packet.
const MAX_LEN: usize = 2048;
const UDP_LEN: usize = 8;

pub struct Heard {
    pub slot: u8,
    pub from: IpAddr,
    pub bytes: Vec<u8>,
}

pub struct ReportSocket {
    socket: Arc<UdpSocket>,
    /// Sends whole frames, needing no route or ARP.
    direct: Socket,
    reader: JoinHandle<()>,
}

impl ReportSocket {
    pub fn open(interface: &str, slot: u8, inbox: mpsc::Sender<Heard>) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::RAW.nonblocking(), Some(Protocol::UDP))?;
        socket.attach_filter(&filter())?;
        socket.bind_device(Some(interface.as_bytes()))?;
        socket.set_broadcast(true)?;
        socket.set_tos_v4(CS6)?;
        socket.set_ttl_v4(1)?;
        socket.bind(&EVERYONE.into())?;
        // Until now it took datagrams from anywhere.
        (0..READ_RATE).find(|_| (&socket).read(&mut [0]).is_err());
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        // With no protocol it receives nothing, and costs arriving packets nothing.
        let direct = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        let reader = tokio::spawn(read(Arc::clone(&socket), slot, inbox));
        Ok(Self {
            socket,
            direct,
            reader,
        })
    }

    /// Never waits: a report that finds no room is soon out of date.
    pub fn send(&self, link: &Link, report: &Outgoing) -> io::Result<()> {
        let len = (UDP_LEN + report.bytes.len()) as u16;
        let header = [PORT, PORT, len, 0].map(u16::to_be_bytes);
        let datagram = [header.as_flattened(), &report.bytes].concat();
        // For a port of a bridge or of batman-adv the stack would borrow any address of this router.
        // Its neighbours may have that one too, and would then discard the report.
        let sent = if link.is_ethernet() && (report.to.is_some() || link.master.is_some()) {
            self.send_frame(link, Ipv4::ETHERTYPE, &frame(link, report.to, &datagram))
        } else {
            SockRef::from(&*self.socket).send_to(&datagram, &EVERYONE.into())
        };
        sent.map(drop)
    }

    pub fn send_frame(&self, link: &Link, ethertype: u16, frame: &[u8]) -> io::Result<usize> {
        (self.direct).send_to(frame, &link_address(link.index, ethertype))
    }
}

/// Passes datagrams for the reports' port, unless they were sent on this machine.
fn filter() -> [SockFilter; 7] {
    use libc::{
        BPF_ABS, BPF_B, BPF_H, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET,
    };
    let program = [
        (
            BPF_LD | BPF_ABS,
            0,
            0,
            libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE,
        ),
        (BPF_JMP | BPF_JEQ, 4, 0, libc::PACKET_LOOPBACK.into()),
        (BPF_LDX | BPF_B | BPF_MSH, 0, 0, 0),
        (BPF_LD | BPF_H | BPF_IND, 0, 0, 2),
        (BPF_JMP | BPF_JEQ, 0, 1, PORT.into()),
        (BPF_RET, 0, 0, MAX_LEN as i32),
        (BPF_RET, 0, 0, 0),
    ];
    program.map(|(code, equal, unequal, k)| {
        SockFilter::new(code as u16, equal, unequal, k.cast_unsigned())
    })
}

/// The UDP payload of an IPv4 packet; `None` if it is cut short.
pub fn payload(packet: &[u8]) -> Option<&[u8]> {
    let datagram = packet.get(4 * usize::from(packet.first()? & 0x0f)..)?;
    let [.., high, low, _, _] = *datagram.first_chunk::<UDP_LEN>()?;
    datagram.get(UDP_LEN..u16::from_be_bytes([high, low]).into())
}

/// The usual broadcast datagram, in a frame for all neighbours or for one. That for one is best effort,
/// so that it waits in the same queue as the packets that it counts.
fn frame(link: &Link, to: Option<Mac>, datagram: &[u8]) -> Vec<u8> {
    let (to, tos) = to.map_or(([0xff; 6], CS6 as u8), |to| (to, 0));
    let mut ip = vec![0x45, tos];
    ip.put_u16(20 + datagram.len() as u16);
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
    [
        &to[..],
        &link.mac,
        &Ipv4::ETHERTYPE.to_be_bytes(),
        &ip,
        datagram,
    ]
    .concat()
}

impl Drop for ReportSocket {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn read(socket: Arc<UdpSocket>, slot: u8, inbox: mpsc::Sender<Heard>) {
    let mut buffer = vec![0; MAX_LEN];
    let mut quota = TokenBucket::<READ_RATE>::default();
    loop {
        while !quota.take(now(), 1) {
            tokio::time::sleep(PAUSE).await;
        }
        if let Ok((len, from)) = socket.recv_from(&mut buffer).await {
            let (from, bytes) = (
                from.ip(),
                payload(&buffer[..len]).unwrap_or_default().to_vec(),
            );
            if inbox.send(Heard { slot, from, bytes }).await.is_err() {
                return;
            }
        }
    }
}
