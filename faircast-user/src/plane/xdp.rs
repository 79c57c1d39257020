//! The fast path's hook, and what the driver can do with it.

use std::io;

use anyhow::Result;
use aya::programs::xdp::XdpLink;
use aya::programs::{Xdp, XdpMode};
use faircast_common::control::Port;

use super::netlink::{self, Netlink};

const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 4;

pub struct FastPath {
    ifindex: u32,
    program: u32,
    generic: bool,
    /// Absent before Linux 6.3.
    netdev: Option<Netdev>,
    _link: XdpLink,
}

impl FastPath {
    /// Native only where the kernel can say which drivers take a redirect: the others lose it.
    pub fn attach(program: &mut Xdp, ifindex: u32) -> Result<Self> {
        let netdev = Netdev::open().ok();
        let native = netdev
            .as_ref()
            .filter(|netdev| netdev.supports(ifindex, NETDEV_XDP_ACT_REDIRECT))
            .and_then(|_| program.attach_to_if_index(ifindex, XdpMode::Driver).ok());
        let generic = native.is_none();
        let id = match native {
            Some(id) => id,
            None => program.attach_to_if_index(ifindex, XdpMode::Skb)?,
        };
        Ok(Self {
            ifindex,
            _link: program.take_link(id)?,
            program: program.info()?.id(),
            generic,
            netdev,
        })
    }

    pub fn flags(&self) -> u16 {
        let transmits = |netdev: &Netdev| netdev.supports(self.ifindex, NETDEV_XDP_ACT_NDO_XMIT);
        let flag = |on: bool, flag: u16| if on { flag } else { 0 };
        flag(self.generic, Port::XDP_GENERIC)
            | flag(
                self.netdev.as_ref().is_some_and(transmits),
                Port::XDP_TRANSMIT,
            )
    }

    pub fn is_attached(&self) -> io::Result<bool> {
        let mode = if self.generic { "xdpgeneric" } else { "xdpdrv" };
        let link = super::links::get(self.ifindex)?;
        Ok(link.xdp.contains(&(mode, self.program)))
    }
}

/// The `netdev` family of generic netlink.
struct Netdev {
    socket: Netlink,
    family: u16,
}

impl Netdev {
    fn open() -> io::Result<Self> {
        let socket = Netlink::open(libc::NETLINK_GENERIC)?;
        let name = netlink::attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let command = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let id = query(&socket, command, &name, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        let family = u16::from_ne_bytes(id);
        Ok(Self { socket, family })
    }

    /// Asked anew each time: a veth takes redirects only while its peer has GRO or XDP.
    fn supports(&self, ifindex: u32, feature: u64) -> bool {
        const NETDEV_CMD_DEV_GET: u8 = 1;
        const NETDEV_A_DEV_IFINDEX: u16 = 1;
        const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
        let device = netlink::attribute(NETDEV_A_DEV_IFINDEX, &ifindex.to_ne_bytes());
        let command = (self.family, NETDEV_CMD_DEV_GET);
        query(&self.socket, command, &device, NETDEV_A_DEV_XDP_FEATURES)
            .is_ok_and(|features| u64::from_ne_bytes(features) & feature != 0)
    }
}

/// One attribute of the answer to a generic netlink command.
fn query<const N: usize>(
    socket: &Netlink,
    (family, command): (u16, u8),
    attributes: &[u8],
    wanted: u16,
) -> io::Result<[u8; N]> {
    let header = [command, 1, 0, 0];
    let answer = socket.get(family, &[&header, attributes].concat())?;
    answer
        .get(header.len()..)
        .and_then(|attributes| netlink::find(attributes, wanted)?.try_into().ok())
        .ok_or(io::ErrorKind::InvalidData.into())
}
