//! The interfaces, and how they are stacked.

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv4Addr;

use faircast_common::Mac;

use super::netlink::{self, Netlink};

const IFINFOMSG_LEN: usize = 16;
const IFADDRMSG_LEN: usize = 8;
const IFLA_VLAN_ID: u16 = 1;
/// Each `IFLA_XDP_*_PROG_ID`, and the mode as `ip link` calls it.
const XDP_MODES: [(u16, &str); 3] = [(5, "xdpdrv"), (6, "xdpgeneric"), (7, "xdpoffload")];

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub name: String,
    pub index: u32,
    /// An `ARPHRD_` constant.
    pub hardware: u16,
    /// As in `ip link add type`; empty for hardware.
    pub kind: String,
    pub mac: Mac,
    /// Its first IPv4 address, or else its master's.
    pub address: Option<Ipv4Addr>,
    pub up: bool,
    pub carrier: bool,
    pub mtu: u32,
    /// 0 if the driver does not say.
    pub max_mtu: u32,
    /// The bridge or the like that it is a port of.
    pub master: Option<u32>,
    /// That is a bridge.
    pub is_bridged: bool,
    /// What a VLAN is on.
    pub lower: Option<u32>,
    /// A VLAN's id.
    pub vlan: Option<u16>,
    /// The mode and the id of each XDP program.
    pub xdp: Vec<(&'static str, u32)>,
    /// Whether it has an IPv4 and an IPv6 address that reaches beyond the link.
    pub addressed: [bool; 2],
    pub radio: Option<Radio>,
    /// A faircastd holds it.
    pub claimed: bool,
}

#[derive(Clone, Debug)]
pub enum Radio {
    Ibss,
    AccessPoint,
    /// 802.11s, and whether it forwards by itself.
    MeshPoint(Result<bool, String>),
    Other,
    Unknown(String),
}

impl Link {
    /// From the body of an `RTM_NEWLINK`.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = message.split_first_chunk::<IFINFOMSG_LEN>()?;
        let find = |kind| netlink::find(attributes, kind);
        let word = |kind| netlink::word(find(kind)?);
        let nested = |outer, inner| netlink::nested(attributes, &[outer, inner]);
        let flags = netlink::word(&header[8..])?;
        let kind = nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND);
        let kind = kind.map(netlink::text).unwrap_or_default();
        let is_stacked = matches!(&*kind, "vlan" | "macvlan" | "ipvlan")
            && find(libc::IFLA_LINK_NETNSID).is_none();
        let vlan = [libc::IFLA_LINKINFO, libc::IFLA_INFO_DATA, IFLA_VLAN_ID];
        let vlan = netlink::nested(attributes, &vlan).filter(|_| kind == "vlan");
        let xdp = |(id, mode)| Some((mode, netlink::word(nested(libc::IFLA_XDP, id)?)?));
        Some(Self {
            name: netlink::text(find(libc::IFLA_IFNAME)?),
            index: netlink::word(&header[4..])?,
            hardware: u16::from_ne_bytes([header[2], header[3]]),
            mac: *find(libc::IFLA_ADDRESS)
                .and_then(<[u8]>::first_chunk)
                .unwrap_or(&[0; 6]),
            up: flags & libc::IFF_UP as u32 != 0,
            carrier: flags & libc::IFF_LOWER_UP as u32 != 0,
            mtu: word(libc::IFLA_MTU)?,
            max_mtu: word(libc::IFLA_MAX_MTU).unwrap_or(0),
            master: word(libc::IFLA_MASTER),
            is_bridged: nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_SLAVE_KIND)
                == Some(b"bridge\0"),
            lower: word(libc::IFLA_LINK).filter(|_| is_stacked),
            vlan: vlan
                .and_then(<[u8]>::first_chunk)
                .copied()
                .map(u16::from_ne_bytes),
            xdp: XDP_MODES.into_iter().filter_map(xdp).collect(),
            kind,
            ..Self::default()
        })
    }

    /// Whether its frames start with an Ethernet header.
    pub fn master_in<'a>(&self, links: &'a [Self]) -> Option<&'a Self> {
        links.iter().find(|link| Some(link.index) == self.master)
    }

    pub fn is_ethernet(&self) -> bool {
        matches!(self.hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)
    }

    /// Whether its packets start at the IP header: WireGuard, tun, PPP and modems.
    pub fn is_raw_ip(&self) -> bool {
        const ARPHRD_RAWIP: u16 = 519;
        matches!(
            self.hardware,
            libc::ARPHRD_NONE | libc::ARPHRD_PPP | ARPHRD_RAWIP
        )
    }

    pub fn is_in_mesh_mode(&self) -> bool {
        self.kind == "batadv" || matches!(self.radio, Some(Radio::Ibss | Radio::MeshPoint(_)))
    }
}

/// The indices of `top`, and of all that those stand on: a bridge's ports, a VLAN's parent.
pub fn with_all_below(links: &[Link], top: impl IntoIterator<Item = u32>) -> BTreeSet<u32> {
    let (mut found, mut pending) = (BTreeSet::new(), Vec::from_iter(top));
    while let Some(index) = pending.pop() {
        if found.insert(index) {
            for link in links {
                pending.extend(link.lower.filter(|_| link.index == index));
                pending.extend((link.master == Some(index)).then_some(link.index));
            }
        }
    }
    found
}

/// Leaves out `radio` and `claimed`, which only the doctor asks for.
pub fn list() -> io::Result<Vec<Link>> {
    let route = Netlink::open(libc::NETLINK_ROUTE)?;
    let messages = route.dump(libc::RTM_GETLINK, &[0; IFINFOMSG_LEN])?;
    let mut links: Vec<_> = messages.iter().filter_map(|m| Link::parse(m)).collect();
    for message in route.dump(libc::RTM_GETADDR, &[0; IFADDRMSG_LEN])? {
        if let Some((&[family, _, _, scope, ref index @ ..], attributes)) =
            message.split_first_chunk::<IFADDRMSG_LEN>()
            && let Some(link) = links
                .iter_mut()
                .find(|l| l.index == u32::from_ne_bytes(*index))
            && let family @ (libc::AF_INET | libc::AF_INET6) = family.into()
        {
            link.addressed[usize::from(family == libc::AF_INET6)] |=
                scope == libc::RT_SCOPE_UNIVERSE;
            let local = netlink::find(attributes, libc::IFA_LOCAL);
            let v4 = local.and_then(|local| <[u8; 4]>::try_from(local).ok());
            link.address = link.address.or(v4.map(Ipv4Addr::from));
        }
    }
    for at in 0..links.len() {
        let inherited = links[at]
            .master_in(&links)
            .and_then(|master| master.address);
        links[at].address = links[at].address.or(inherited);
    }
    Ok(links)
}

pub fn get(index: u32) -> io::Result<Link> {
    let request = [0, index, 0, 0].map(u32::to_ne_bytes).concat();
    let message = Netlink::open(libc::NETLINK_ROUTE)?.get(libc::RTM_GETLINK, &request)?;
    Link::parse(&message).ok_or(io::ErrorKind::InvalidData.into())
}
