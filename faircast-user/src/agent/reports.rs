//! The socket for one mesh interface's reports.
//!
//! Reports go to 255.255.255.255, which no router forwards and which works without an IPv4 address,
//! as DHCP does. The socket is bound to that address, so nothing from beyond the link reaches it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::sync::Arc;

use faircast_common::report::PORT;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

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
        Ok(Self { socket, reader })
    }

    /// Never waits: a report that finds no room is soon out of date.
    pub fn send(&self, report: &[u8]) -> io::Result<()> {
        SockRef::from(&*self.socket)
            .send_to(report, &EVERYONE.into())
            .map(drop)
    }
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
