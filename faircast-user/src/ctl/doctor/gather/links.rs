//! The interfaces, how they are stacked, and the modes of the radios.

use std::io;

use super::{Fact, reason};
use crate::plane::is_claimed;
use crate::plane::netlink::{self, Netlink};

const IFINFOMSG_LEN: usize = 16;
const IFADDRMSG_LEN: usize = 8;
const GENLMSG_LEN: usize = 4;
/// Each `IFLA_XDP_*_PROG_ID`, and the mode as `ip link` calls it.
const XDP_MODES: [(u16, &str); 3] = [(5, "xdpdrv"), (6, "xdpgeneric"), (7, "xdpoffload")];

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_CMD_GET_MESH_CONFIG: u8 = 28;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_ATTR_MESH_CONFIG: u16 = 35;
const NL80211_MESHCONF_FORWARDING: u16 = 19;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_AP: u32 = 3;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

#[derive(Clone, Debug, Default)]
pub struct Link {
    pub name: String,
    pub index: u32,
    /// An `ARPHRD_` constant.
    pub hardware: u16,
    /// As in `ip link add type`; empty for hardware.
    pub kind: String,
    pub up: bool,
    pub carrier: bool,
    pub mtu: u32,
    /// 0 if the driver does not say.
    pub max_mtu: u32,
    /// The bridge or the like that it is a port of.
    pub master: Option<u32>,
    /// What a VLAN is on.
    pub lower: Option<u32>,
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
    MeshPoint(Fact<bool>),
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
        let xdp = |(id, mode)| Some((mode, netlink::word(nested(libc::IFLA_XDP, id)?)?));
        Some(Self {
            name: netlink::text(find(libc::IFLA_IFNAME)?),
            index: netlink::word(&header[4..])?,
            hardware: u16::from_ne_bytes([header[2], header[3]]),
            up: flags & libc::IFF_UP as u32 != 0,
            carrier: flags & libc::IFF_LOWER_UP as u32 != 0,
            mtu: word(libc::IFLA_MTU)?,
            max_mtu: word(libc::IFLA_MAX_MTU).unwrap_or(0),
            master: word(libc::IFLA_MASTER),
            lower: word(libc::IFLA_LINK).filter(|_| is_stacked),
            xdp: XDP_MODES.into_iter().filter_map(xdp).collect(),
            kind,
            ..Self::default()
        })
    }

    pub fn is_in_mesh_mode(&self) -> bool {
        self.kind == "batadv" || matches!(self.radio, Some(Radio::Ibss | Radio::MeshPoint(_)))
    }
}

pub fn list() -> io::Result<Vec<Link>> {
    let route = Netlink::open(libc::NETLINK_ROUTE)?;
    let messages = route.dump(libc::RTM_GETLINK, &[0; IFINFOMSG_LEN])?;
    let addresses = route.dump(libc::RTM_GETADDR, &[0; IFADDRMSG_LEN])?;
    let radios = radios().map_err(reason);
    let mut links: Vec<_> = messages.iter().filter_map(|m| Link::parse(m)).collect();
    for link in &mut links {
        link.claimed = is_claimed(link.index);
        link.addressed = [libc::AF_INET, libc::AF_INET6].map(|wanted| {
            addresses.iter().any(|message| {
                matches!(&message[..], [family, _, _, libc::RT_SCOPE_UNIVERSE, index @ ..]
                    if i32::from(*family) == wanted && netlink::word(index) == Some(link.index))
            })
        });
        link.radio = match &radios {
            Ok(radios) => (radios.iter().find(|(index, _)| *index == link.index))
                .map(|(_, radio)| radio.clone()),
            Err(why) => link.kind.is_empty().then(|| Radio::Unknown(why.clone())),
        };
    }
    Ok(links)
}

/// Each Wi-Fi interface's index and mode.
fn radios() -> io::Result<Vec<(u32, Radio)>> {
    let socket = Netlink::open(libc::NETLINK_GENERIC)?;
    let dump = |family, command| socket.dump(family, &[command, 1, 0, 0]);
    // Asking for the family by name would load its module.
    let families = dump(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8)?;
    let nl80211 = families.iter().find_map(|family| {
        field(family, libc::CTRL_ATTR_FAMILY_NAME as u16).filter(|name| name == b"nl80211\0")?;
        let id = field(family, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        Some(u16::from_ne_bytes(*id.first_chunk()?))
    });
    let Some(nl80211) = nl80211 else {
        return Ok(Vec::new());
    };
    let forwards = |index: u32| {
        let interface = netlink::attribute(NL80211_ATTR_IFINDEX, &index.to_ne_bytes());
        let request = [&[NL80211_CMD_GET_MESH_CONFIG, 1, 0, 0], &interface[..]].concat();
        let answer = socket.get(nl80211, &request).map_err(reason)?;
        field(&answer, NL80211_ATTR_MESH_CONFIG)
            .and_then(|config| netlink::find(config, NL80211_MESHCONF_FORWARDING))
            .map(|on| on != [0])
            .ok_or_else(|| "the driver does not say".to_owned())
    };
    let radio = |message: &Vec<u8>| {
        let index = netlink::word(field(message, NL80211_ATTR_IFINDEX)?)?;
        let radio = match netlink::word(field(message, NL80211_ATTR_IFTYPE)?)? {
            NL80211_IFTYPE_ADHOC => Radio::Ibss,
            NL80211_IFTYPE_AP => Radio::AccessPoint,
            NL80211_IFTYPE_MESH_POINT => Radio::MeshPoint(forwards(index)),
            _ => Radio::Other,
        };
        Some((index, radio))
    };
    let interfaces = dump(nl80211, NL80211_CMD_GET_INTERFACE)?;
    Ok(interfaces.iter().filter_map(radio).collect())
}

/// An attribute of a generic netlink message.
fn field(message: &[u8], kind: u16) -> Option<&[u8]> {
    netlink::find(message.get(GENLMSG_LEN..)?, kind)
}
