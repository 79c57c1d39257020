//! The frames that arrive on one interface, before any TC program there has seen them.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast::plane::link_address;
use nix::sys::socket::{MsgFlags, recv};
use socket2::{Domain, SockFilter, Socket, Type};

pub struct Capture(Socket);

impl Capture {
    /// In the calling thread's namespace.
    pub fn open(interface: &str) -> Result<Self> {
        let address = link_address(ifindex(interface)?, libc::ETH_P_ALL as u16);
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 16 << 20)?;
        socket.bind(&address)?;
        socket.set_read_timeout(Some(Duration::from_millis(30)))?;
        Ok(Self(socket))
    }

    /// Out of the interface, through its egress hook.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        let mut address = self.0.local_addr()?.as_storage();
        // SAFETY: a packet socket has that kind of address.
        let index = unsafe { address.view_as::<libc::sockaddr_ll>() }.sll_ifindex;
        let ethertype = u16::from_be_bytes([frame[12], frame[13]]);
        (self.0).send_to(frame, &link_address(index as u32, ethertype))?;
        Ok(())
    }

    /// Has each frame cut to a length of 100 to 350 bytes, which depends on `skb->hash` alone.
    pub fn cut_by_hash(&self) -> Result<()> {
        use libc::{BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_LD, BPF_MOD, BPF_RET};
        let program = [
            (BPF_LD | BPF_ABS, libc::SKF_AD_OFF + libc::SKF_AD_RXHASH),
            (BPF_ALU | BPF_MOD, 251),
            (BPF_ALU | BPF_ADD, 100),
            (BPF_RET | BPF_A, 0),
        ];
        let program = program.map(|(code, k)| SockFilter::new(code as u16, 0, 0, k as u32));
        Ok(self.0.attach_filter(&program)?)
    }

    /// Those since the last call, up to the first pause.
    pub fn frames(&self) -> Vec<Vec<u8>> {
        self.read_with(0)
    }

    /// Those that have arrived, on a link that never pauses.
    pub fn waiting(&self) -> Vec<Vec<u8>> {
        self.read_with(libc::MSG_DONTWAIT)
    }

    fn read_with(&self, flags: i32) -> Vec<Vec<u8>> {
        let (mut buffer, flags) = (vec![0; 1 << 16], MsgFlags::from_bits_retain(flags));
        let next = || {
            let len = recv(self.0.as_raw_fd(), &mut buffer, flags).ok()?;
            Some(buffer[..len].to_vec())
        };
        std::iter::from_fn(next).collect()
    }
}

/// In the calling thread's namespace.
pub fn ifindex(interface: &str) -> Result<u32> {
    nix::net::if_::if_nametoindex(interface).with_context(|| format!("no interface {interface}"))
}

/// In the calling thread's namespace. `kind` is `IFF_TUN` or `IFF_TAP`. It never blocks.
pub fn create_tun(name: &str, kind: i32) -> Result<File> {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK);
    let tun = options.open("/dev/net/tun").context("no /dev/net/tun")?;
    // SAFETY: an `ifreq` is plain data, and the request stays within it.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        (request.ifr_name.iter_mut().zip(name.bytes())).for_each(|(to, from)| *to = from as _);
        request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as _;
        libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    };
    crate::process::check(result).with_context(|| format!("cannot create {name}"))?;
    Ok(tun)
}

/// For the integer options that socket2 lacks.
pub fn set_option(socket: &impl AsRawFd, level: i32, name: i32, value: i32) -> Result<()> {
    let value = (&raw const value).cast();
    // SAFETY: `value` points to four bytes.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, value, 4) };
    crate::process::check(result).with_context(|| format!("cannot set socket option {name}"))
}
