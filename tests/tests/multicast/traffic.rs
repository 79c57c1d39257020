//! Senders and members with ordinary sockets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_tests::capture;
use faircast_tests::daemon::wait_within;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::mesh::{Node, PROMPT};

pub const V4: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 77, 0, 1));
pub const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0x77, 1));
pub const GROUPS: [IpAddr; 2] = [V4, V6];

const PORT: u16 = 5004;
/// After which no more copies of a packet are expected.
const QUIET: Duration = Duration::from_millis(300);
/// The payload of a [`Stream`], which members keep apart from what they count.
const FILLER: &[u8] = b"filler";

/// A socket on the node's first interface, and that interface's index.
fn open(node: &Node, group: IpAddr) -> Result<(Socket, u32)> {
    let ifindex = node.link(&node.ifaces[0])?["ifindex"].as_u64();
    let domain = Domain::for_address((group, PORT).into());
    let socket = (node.netns).enter(|| Ok(Socket::new(domain, Type::DGRAM, None)?))?;
    Ok((socket, ifindex.expect("an index") as u32))
}

fn port_of(group: IpAddr, ifindex: u32) -> SocketAddr {
    let mut address = SocketAddr::new(group, PORT);
    if let SocketAddr::V6(v6) = &mut address {
        v6.set_scope_id(ifindex);
    }
    address
}

/// `count` different payloads of `len` bytes.
pub fn numbered(count: u32, len: usize) -> Vec<Vec<u8>> {
    let payload = |n: u32| n.to_be_bytes().into_iter().cycle().take(len).collect();
    (0..count).map(payload).collect()
}

pub struct Sender {
    socket: UdpSocket,
    to: SocketAddr,
}

impl Sender {
    pub fn new(node: &Node, group: IpAddr, ttl: u32) -> Result<Self> {
        let (socket, ifindex) = open(node, group)?;
        socket.bind_device(Some(node.ifaces[0].as_bytes()))?;
        if group.is_ipv4() {
            socket.set_multicast_ttl_v4(ttl)?;
        } else {
            socket.set_multicast_hops_v6(ttl)?;
        }
        let to = port_of(group, ifindex);
        let socket = socket.into();
        Ok(Self { socket, to })
    }

    pub fn send(&self, payloads: &[Vec<u8>], gap: Duration) -> Result<()> {
        for payload in payloads {
            self.socket.send_to(payload, self.to)?;
            thread::sleep(gap);
        }
        Ok(())
    }

    /// Sends `payloads`, and requires that each member gets exactly those.
    pub fn delivers(&self, payloads: &[Vec<u8>], members: &[&Member]) -> Result<()> {
        self.send(payloads, Duration::from_millis(2))?;
        let mut payloads = payloads.to_vec();
        payloads.sort();
        for (i, member) in members.iter().enumerate() {
            let got = member.collect();
            let (to, count, sent) = (self.to, got.len(), payloads.len());
            ensure!(got == payloads, "{to}: member {i} got {count} of {sent}");
        }
        Ok(())
    }

    /// Twenty packets a second of `len` bytes, for two minutes at most.
    pub fn stream(self, len: usize) -> Stream {
        let (_stop, stopped) = mpsc::channel();
        let mut filler = FILLER.to_vec();
        filler.resize(len, 0);
        thread::spawn(move || {
            let tick = || stopped.recv_timeout(Duration::from_millis(50));
            for _ in (0..2400).take_while(|_| tick() == Err(RecvTimeoutError::Timeout)) {
                // A test that misses these packets says so itself.
                let _ = self.socket.send_to(&filler, self.to);
            }
        });
        Stream { _stop }
    }
}

/// Keeps a source active until it is dropped.
pub struct Stream {
    _stop: mpsc::Sender<()>,
}

pub struct Member(UdpSocket);

impl Member {
    pub fn join(node: &Node, group: IpAddr) -> Result<Self> {
        let (socket, ifindex) = open(node, group)?;
        // Room for all that a test sends, whatever the host's limit.
        capture::set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 64 << 20)?;
        socket.bind(&port_of(group, ifindex).into())?;
        match &group {
            IpAddr::V4(v4) => {
                socket.join_multicast_v4_n(v4, &InterfaceIndexOrAddress::Index(ifindex))
            }
            IpAddr::V6(v6) => socket.join_multicast_v6(v6, ifindex),
        }?;
        socket.set_nonblocking(true)?;
        Ok(Self(socket.into()))
    }

    fn drain(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 1 << 16];
        std::iter::from_fn(|| {
            self.0
                .recv(&mut buffer)
                .ok()
                .map(|len| buffer[..len].to_vec())
        })
        .collect()
    }

    /// What has arrived since the last look, sorted.
    pub fn collect(&self) -> Vec<Vec<u8>> {
        let mut all = Vec::new();
        loop {
            thread::sleep(QUIET);
            let before = all.len();
            all.extend((self.drain().into_iter()).filter(|p| !p.starts_with(FILLER)));
            if all.len() == before {
                all.sort();
                return all;
            }
        }
    }

    /// Waits for a fresh packet of a [`Stream`].
    pub fn tunes_in(&self, what: &str) -> Result<()> {
        self.drain();
        wait_within(what, PROMPT, || Ok(!self.drain().is_empty()))
    }
}
