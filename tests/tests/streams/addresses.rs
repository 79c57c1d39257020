//! Every kind of UDP source and destination, across a router.

use std::cell::Cell;
use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{Line, sh};
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::scratch::Scratch;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

pub struct Scene {
    pub line: Line,
    logs: Scratch,
    started: Cell<u32>,
}

impl Scene {
    pub fn new() -> Result<Self> {
        Ok(Self {
            line: Line::new()?,
            logs: Scratch::new()?,
            started: Cell::new(0),
        })
    }

    pub fn faircast(&self, netns: &Netns, arguments: &str) -> Result<Process> {
        let mut command = netns.command(binaries::path("faircast")?);
        let log = self.started.replace(self.started.get() + 1).to_string();
        Process::spawn(command.args(arguments.split(' ')), &self.logs.join(log))
    }

    /// Both ends of a stream, on the router.
    fn relay(&self, from: &str, to: &str) -> Result<[Process; 2]> {
        let run = |line: String| self.faircast(&self.line.router, &line);
        Ok([
            run(format!("recv --listen :7000 --to {to}"))?,
            run(format!("send --from {from} --to 127.0.0.1:7000"))?,
        ])
    }
}

pub fn socket(netns: &Netns, address: &str) -> Result<UdpSocket> {
    let socket = netns.enter(|| Ok(UdpSocket::bind(address)?))?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    Ok(socket)
}

/// Repeats `datagram` until it comes out at `player`.
pub fn carry(datagram: &[u8], from: &UdpSocket, to: &str, player: &UdpSocket) -> Result<()> {
    let mut buf = [0; 2048];
    wait_until(&format!("what is sent to {to} arrives"), || {
        from.send_to(datagram, to)?;
        while let Ok(len) = player.recv(&mut buf) {
            if buf[..len] == *datagram {
                return Ok(true);
            }
        }
        Ok(false)
    })
}

#[test]
fn a_group_is_joined_on_the_named_interface_and_again_when_that_is_made_anew() -> Result<()> {
    for (from, to) in [
        ("udp://239.1.1.1:5000?localaddr=10.0.1.1", "239.1.1.1:5000"),
        ("udp://[ff12::9%east]:5000", "[ff12::9]:5000"),
    ] {
        let scene = Scene::new()?;
        let Line { router, sink, .. } = &scene.line;
        router.ip("route add default via 10.0.0.2")?;
        let _ends = scene.relay(from, "udp://localhost:6000?pkt_size=1316")?;
        let (camera, player) = (socket(sink, "[::]:0")?, socket(router, "127.0.0.1:6000")?);
        carry(b"before", &camera, to, &player)?;
        router.ip("link delete east")?;
        scene.line.join_east()?;
        carry(b"after", &camera, to, &player)?;
    }
    Ok(())
}

#[test]
fn a_source_specific_group_takes_its_source_alone() -> Result<()> {
    for (from, to, own, other, table) in [
        (
            "udp://10.0.1.2@232.1.1.1:5000?localaddr=10.0.1.1",
            "232.1.1.1:5000",
            "10.0.1.2",
            "10.0.1.3",
            "mcfilter",
        ),
        (
            "udp://[ff3e::9]:5000?sources=fd00:1::2&localaddr=fd00:1::1",
            "[ff3e::9]:5000",
            "[fd00:1::2]",
            "[fd00:1::3]",
            "mcfilter6",
        ),
    ] {
        let scene = Scene::new()?;
        let Line { router, sink, .. } = &scene.line;
        sink.ip("address add 10.0.1.3/24 dev eth0\naddress add fd00:1::3/64 dev eth0 nodad")?;
        let _ends = scene.relay(from, "udp://127.0.0.1:6000")?;
        let player = socket(router, "127.0.0.1:6000")?;
        let camera = socket(sink, &format!("{own}:0"))?;
        carry(b"first", &camera, to, &player)?;
        socket(sink, &format!("{other}:0"))?.send_to(b"other", to)?;
        camera.send_to(b"last", to)?;
        let (mut buf, mut len) = ([0; 8], 0);
        wait_until("the last arrives", || {
            len = player.recv(&mut buf).unwrap_or(0);
            Ok(len > 0 && buf[..len] != *b"first")
        })?;
        assert_eq!(&buf[..len], b"last");
        assert!(sh(router, &format!("cat /proc/net/{table}"))?.contains("east"));
    }
    Ok(())
}

#[test]
fn groups_and_broadcasts_leave_by_the_named_interface_with_their_ttl() -> Result<()> {
    for (to, ttl) in [
        ("udp://239.1.1.1:6000?localaddr=10.0.1.1", 16),
        ("udp://239.1.1.1:6000?localaddr=10.0.1.1&ttl=5", 5),
        ("udp://10.0.1.255:6000?broadcast=1", 64),
    ] {
        let scene = Scene::new()?;
        let Line { router, sink, .. } = &scene.line;
        let _ends = scene.relay("udp://@:5000", to)?;
        let (camera, player) = (
            socket(router, "127.0.0.1:0")?,
            socket(sink, "0.0.0.0:6000")?,
        );
        player.join_multicast_v4(&[239, 1, 1, 1].into(), &Ipv4Addr::UNSPECIFIED)?;
        setsockopt(&player, sockopt::Ipv4RecvTtl, &true)?;
        let mut seen = None;
        wait_until("a datagram arrives", || {
            camera.send_to(b"x", "127.0.0.1:5000")?;
            let (mut buf, mut control) = ([0; 8], nix::cmsg_space!(i32));
            let (fd, iov) = (player.as_raw_fd(), &mut [IoSliceMut::new(&mut buf)]);
            if let Ok(message) = recvmsg::<()>(fd, iov, Some(&mut control), MsgFlags::empty()) {
                seen = message.cmsgs()?.next();
            }
            Ok(seen.is_some())
        })?;
        assert_eq!(seen, Some(ControlMessageOwned::Ipv4Ttl(ttl)), "{to}");
    }
    Ok(())
}

#[test]
fn link_local_addresses_take_an_interfaces_name() -> Result<()> {
    let scene = Scene::new()?;
    let Line { source, router, .. } = &scene.line;
    source.ip("address add fe80::2/64 dev eth0 nodad")?;
    router.ip("address add fe80::1/64 dev west nodad")?;
    let _ends = [
        (
            router,
            "recv --listen [fe80::1%west]:7000 --to udp://[fe80::2%west]:6000",
        ),
        (
            source,
            "send --from udp://127.0.0.1:5000 --to [fe80::1%eth0]:7000",
        ),
    ]
    .map(|(netns, line)| scene.faircast(netns, line));
    let player = socket(source, "[::]:6000")?;
    carry(b"there and back", &player, "127.0.0.1:5000", &player)
}

#[test]
fn a_gateways_client_reports_from_the_address_that_it_is_listed_by() -> Result<()> {
    let scene = Scene::new()?;
    let Line { source, sink, .. } = &scene.line;
    sink.ip("address add 10.0.1.9/24 dev eth0")?;
    let _client = scene.faircast(sink, "rtp-client --listen :6000 --to udp://127.0.0.1:7000")?;
    let _gateway = scene.faircast(source, "gateway --listen :5004 --to 10.0.1.9:6000")?;
    wait_until("the gateway admits it", || {
        let log = std::fs::read_to_string(scene.logs.join("1"))?;
        Ok(log.contains("10.0.1.9:6000 has joined"))
    })
}
