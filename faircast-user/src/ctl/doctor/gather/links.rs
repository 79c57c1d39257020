//! The interfaces, with the modes of their radios and whether a daemon holds them.

use std::io;

use super::reason;
pub use crate::plane::links::{Link, Radio};
use crate::plane::netlink::{self, Netlink};
use crate::plane::{self, links};

const GENLMSG_LEN: usize = 4;
const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_CMD_GET_MESH_CONFIG: u8 = 28;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_ATTR_MESH_CONFIG: u16 = 35;
const NL80211_MESHCONF_FORWARDING: u16 = 19;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_AP: u32 = 3;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

pub fn list() -> io::Result<Vec<Link>> {
    let (mut links, radios) = (links::list()?, radios().map_err(reason));
    let claimed = plane::claimed();
    for link in &mut links {
        link.claimed = claimed.contains(&link.index);
        link.radio = match &radios {
            Ok(radios) => (radios.iter().find(|(index, _)| *index == link.index))
                .map(|(_, radio)| radio.clone()),
            Err(why) => link.kind.is_empty().then(|| Radio::Unknown(why.clone())),
        };
    }
    Ok(links)
}

pub fn is_under_batman(links: &[Link], link: &Link) -> bool {
    let is_master = |other: &Link| Some(other.index) == link.master && other.kind == "batadv";
    links.iter().any(is_master)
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
