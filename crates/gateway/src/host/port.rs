//! UDP ports that come in pairs, and the clock that their packets are timed by.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use faircast_base::{canonical, invalid};
use faircast_net::{bind, socket_addr};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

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
        let start = wall_clock().saturating_sub(self.0.elapsed());
        let fraction = (u64::from(start.subsec_nanos()) << 32) / 1_000_000_000;
        (start.as_secs() + NTP_TO_UNIX) << 32 | fraction
    }

    pub async fn sleep_until(self, time: f64) {
        let wait = (time - self.now()).clamp(0.0, 60.0);
        tokio::time::sleep(Duration::from_secs_f64(wait)).await;
    }
}

fn wall_clock() -> Duration {
    let now = SystemTime::now();
    now.duration_since(UNIX_EPOCH).unwrap_or_default()
}

pub struct Datagram<'a> {
    pub from: SocketAddr,
    pub bytes: &'a [u8],
    /// How many seconds it lay in the socket. Gaps timed without this would be the scheduler's.
    pub age: f64,
}

pub struct Port(UdpSocket);

impl Port {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = bind(address)?;
        _ = setsockopt(&socket, sockopt::ReceiveTimestampns, &true);
        Ok(Self(socket))
    }

    /// Another socket on this port, that sends to `to` alone and takes nothing from anyone else.
    pub fn outlet(&self, to: SocketAddr) -> io::Result<Socket> {
        let (own, local) = (SockRef::from(&self.0), self.0.local_addr()?);
        // Until it is connected it may catch the port's packets, so it had better not fail.
        connect(None, to)?;
        // Only for the moment, or other programs could take the port too.
        own.set_reuse_address(true)?;
        let outlet = connect(Some(local), to);
        own.set_reuse_address(false)?;
        outlet
    }

    /// The address that a datagram to `to` would come from.
    pub fn source(&self, to: SocketAddr) -> io::Result<SocketAddr> {
        let mut own = self.0.local_addr()?;
        if own.ip().is_unspecified() {
            let routed = connect(None, to)?.local_addr()?.as_socket();
            own.set_ip(routed.ok_or(io::ErrorKind::InvalidData)?.ip());
        }
        Ok(canonical(own))
    }

    pub async fn readable(&self) {
        // An error here is the runtime shutting down, which also drops the caller.
        _ = self.0.readable().await;
    }

    /// `None` when nothing is waiting.
    pub fn try_recv<'a>(&self, buf: &'a mut [u8]) -> Option<Datagram<'a>> {
        #[repr(align(8))]
        struct Control([u8; 64]);

        let receive = || {
            let (mut control, mut iov) = (Control([0; _]), [IoSliceMut::new(buf)]);
            let (fd, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
            let message = recvmsg::<SockaddrStorage>(fd, &mut iov, Some(&mut control.0), flags)?;
            let stamp = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::ScmTimestampns(time) => Some(Duration::from(time)),
                _ => None,
            });
            let from = message.address.as_ref().and_then(socket_addr);
            Ok((
                from.ok_or(io::ErrorKind::InvalidData)?,
                message.bytes,
                stamp,
            ))
        };
        let (from, len, stamp) = self.0.try_io(Interest::READABLE, receive).ok()?;
        let age = stamp.and_then(|stamp| wall_clock().checked_sub(stamp));
        // More is the wall clock being set.
        let age = age.filter(|age| age.as_secs() < 2).unwrap_or_default();
        Some(Datagram {
            from: canonical(from),
            bytes: &buf[..len],
            age: age.as_secs_f64(),
        })
    }

    /// Never waits.
    pub fn send(&self, to: SocketAddr, datagram: &[u8]) -> io::Result<usize> {
        SockRef::from(&self.0).send_to(datagram, &to.into())
    }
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
