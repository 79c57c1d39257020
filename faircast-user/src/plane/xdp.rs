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
    netdev: Netdev,
    _link: XdpLink,
}

impl FastPath {
    /// Only from Linux 6.3 on can the kernel say which drivers take a redirect. The others lose it.
    pub fn is_possible() -> bool {
        Netdev::open().is_ok()
    }

    /// `None` if the driver has no XDP, or another program has taken it. TC then does all the work.
    pub fn attach(program: &mut Xdp, ifindex: u32) -> Result<Option<Self>> {
        let netdev = Netdev::open()?;
        let id = (netdev.supports(ifindex, NETDEV_XDP_ACT_REDIRECT))
            .then(|| program.attach_to_if_index(ifindex, XdpMode::Driver));
        let Some(Ok(id)) = id else {
            return Ok(None);
        };
        Ok(Some(Self {
            ifindex,
            _link: program.take_link(id)?,
            program: program.info()?.id(),
            netdev,
        }))
    }

    pub fn flags(&self) -> u16 {
        let transmits = self.netdev.supports(self.ifindex, NETDEV_XDP_ACT_NDO_XMIT);
        Port::XDP | (Port::XDP_TRANSMIT * u16::from(transmits))
    }

    pub fn is_attached(&self) -> io::Result<bool> {
        let link = super::links::get(self.ifindex)?;
        Ok(link.xdp.contains(&("xdpdrv", self.program)))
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
