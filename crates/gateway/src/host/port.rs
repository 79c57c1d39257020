//! UDP ports that come in pairs, and the clock that their packets are timed by.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use faircast_base::{canonical, invalid};
use faircast_net::{UdpUrl, clock};
use socket2::{Domain, Socket, Type};

/// Datagrams read from one port before the others have their turn.
pub const BATCH: usize = 64;
/// From 1900 to 1970.
const NTP_TO_UNIX: u64 = 2_208_988_800;

pub fn check_pair(what: &str, port: u16) -> io::Result<()> {
    match port {
        0 | u16::MAX => Err(invalid(format!(
            "{what} cannot have port {port}: RTCP takes the port above, so use 1 to 65534"
        ))),
        _ => Ok(()),
    }
}

/// Whether what is sent to the pair at `to` would come back in at the pair at `listen`.
pub fn overlap(listen: SocketAddr, to: SocketAddr) -> bool {
    let local = listen.ip().is_unspecified() && (to.ip().is_loopback() || to.ip().is_unspecified());
    listen.port().abs_diff(to.port()) < 2 && (local || listen.ip() == to.ip())
}

#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> f64 {
        self.0.elapsed().as_secs_f64()
    }

    /// The NTP time of its start.
    pub fn epoch(self) -> u64 {
        let start = clock::wall().saturating_sub(self.0.elapsed());
        let fraction = (u64::from(start.subsec_nanos()) << 32) / 1_000_000_000;
        (start.as_secs() + NTP_TO_UNIX) << 32 | fraction
    }

    pub async fn sleep_until(self, time: f64) {
        let wait = (time - self.now()).clamp(0.0, 60.0);
        tokio::time::sleep(Duration::from_secs_f64(wait)).await;
    }
}

pub struct Datagram<'a> {
    pub from: SocketAddr,
    /// The address of this machine that it came to.
    pub local: Option<IpAddr>,
    pub bytes: &'a [u8],
    /// How many seconds it lay in the socket.
    pub age: f64,
}

pub struct Port(faircast_net::Socket);

impl Port {
    pub fn bind(url: &UdpUrl) -> io::Result<Self> {
        faircast_net::Socket::listen(url).map(Self)
    }

    /// Another socket on this port, that sends to `to` alone and takes nothing from anyone else.
    pub fn outlet(&self, to: SocketAddr) -> io::Result<Socket> {
        let (own, local) = (self.0.raw(), self.0.local_addr()?);
        // Until it is connected it may catch the port's packets, so it had better not fail.
        connect(None, to)?;
        // Only for the moment, or other programs could take the port too.
        own.set_reuse_address(true)?;
        let outlet = connect(Some(local), to);
        own.set_reuse_address(false)?;
        outlet
    }

    /// The address that a datagram to `to` would come from: `wanted`, while this machine has it.
    pub fn source(&self, to: SocketAddr, wanted: Option<IpAddr>) -> io::Result<SocketAddr> {
        let mut own = self.0.local_addr()?;
        if own.ip().is_unspecified() {
            let kept = wanted.and_then(|ip| connect(Some((ip, 0).into()), to).ok());
            let socket = kept.map_or_else(|| connect(None, to), Ok)?;
            let routed = socket.local_addr()?.as_socket();
            own.set_ip(routed.ok_or(io::ErrorKind::InvalidData)?.ip());
        }
        Ok(canonical(own))
    }

    pub async fn readable(&self) {
        self.0.readable().await;
    }

    /// `None` when nothing is waiting.
    pub fn try_recv<'a>(&self, buf: &'a mut [u8]) -> Option<Datagram<'a>> {
        let received = self.0.try_recv(buf)?;
        Some(Datagram {
            from: canonical(received.from),
            local: received.local.map(|ip| ip.to_canonical()),
            bytes: &buf[..received.len],
            age: received.age.as_secs_f64(),
        })
    }

    /// Never waits. Without `from`, the routes choose the source address.
    pub fn send(&self, to: SocketAddr, from: Option<IpAddr>, datagram: &[u8]) -> io::Result<()> {
        self.0.try_send(to, from, 0, datagram, datagram.len())
    }
}

/// Bytes of the kernel's memory that hold what a socket has sent, until the device is done with it.
pub fn queued(socket: &Socket) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request, which udp(7) calls `SIOCOUTQ`, writes one `int`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as usize
}

pub fn connect(from: Option<SocketAddr>, to: SocketAddr) -> io::Result<Socket> {
    let domain = Domain::for_address(from.unwrap_or(to));
    let socket = Socket::new(domain, Type::DGRAM.nonblocking(), None)?;
    if let Some(from) = from {
        if from.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&from.into())?;
    }
    socket.connect(&to.into())?;
    Ok(socket)
}
