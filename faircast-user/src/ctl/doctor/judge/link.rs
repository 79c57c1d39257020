//! Whether an interface's traffic is routed, and passes where FairCast can see and stamp it.

use faircast_common::header::{Header, Ipv4};

use super::fixes::{self, quote, setting};
use super::reports::heard_on;
use super::{Opinion, Verdict};
use crate::ctl::doctor::gather::links::{Link, Radio, is_under_batman};
use crate::ctl::doctor::gather::{Facts, Port};

/// The longest packet that an Ethernet LAN sends into the mesh.
const FULL_SIZE: u32 = 1500;
const STAMPED_SIZE: u32 = FULL_SIZE + Ipv4::STAMP_LEN;
/// With an Ethernet header and the longest of batman-adv's own.
const BATMAN_SIZE: u32 = FULL_SIZE + 14 + 18;

pub fn missing(facts: &Facts) -> Opinion {
    let names = Vec::from_iter(facts.links.iter().map(|link| link.name.as_str())).join(", ");
    Verdict::Fail.says(format!("no such interface; there are {names}"))
}

pub fn state(facts: &Facts, link: &Link) -> Opinion {
    let status = facts.daemon.status();
    let own = status.and_then(|status| status.interfaces.iter().find(|i| i.name == link.name));
    if !link.is_ethernet() && !link.is_raw_ip() {
        let kind = link.hardware;
        return Verdict::Fail.says(format!(
            "FairCast cannot read link type {kind}; name an Ethernet or Wi-Fi interface"
        ));
    }
    if !link.up {
        return Verdict::Fail
            .says("it is down")
            .fix(fixes::bring_up(facts, link));
    }
    if !link.carrier {
        return Verdict::Warn.says("no carrier: it is unplugged, or has not joined its network");
    }
    match own.map(|own| (&own.trouble, own.hooks.join(", "))) {
        Some((Some(trouble), _)) => Verdict::Fail.says(format!("faircastd says: {trouble}")),
        None if status.is_some() && !link.claimed => {
            match fixes::serve(facts, [link].into_iter()) {
                None => Verdict::Warn
                    .says("faircastd is not using it; restart it with this --iface too"),
                fix => Verdict::Warn.says("faircastd is not using it").fix(fix),
            }
        }
        Some((None, hooks)) => Verdict::Ok.says(format!("up, attached by {hooks}")),
        None => Verdict::Ok.says("up"),
    }
}

pub fn mesh(facts: &Facts, link: &Link) -> Opinion {
    let master = link.master_in(&facts.links);
    match master.map(|master| (&master.name, master.kind.as_str())) {
        None | Some((_, "vrf" | "bridge")) => relaying(facts, link),
        Some((master, "batadv")) => match relaying(facts, link) {
            below if below.verdict != Verdict::Ok => below,
            _ => Verdict::Ok.says(format!("a hard interface of batman-adv ({master})")),
        },
        Some((master, kind)) => Verdict::Fail
            .says(format!(
                "it is a port of the {kind} {master}, which takes its reports; route over it \
                 instead, or name {master}"
            ))
            .fix(fixes::release(facts, link)),
    }
}

/// Whether frames are relayed below IP, by `link` or by what it stands on.
fn relaying(facts: &Facts, link: &Link) -> Opinion {
    let name = &link.name;
    let is_below =
        |other: &&Link| other.master == Some(link.index) || link.lower == Some(other.index);
    let below: Vec<_> = facts.links.iter().filter(is_below).collect();
    let own = match &link.radio {
        _ if link.kind == "batadv" => {
            let hard = Vec::from_iter(below.iter().map(|hard| quote(&hard.name)));
            let detail = format!("{name} is batman-adv, which relays beneath it");
            return match hard.is_empty() {
                true => {
                    Verdict::Fail.says(format!("{detail}; give it a hard interface, and name that"))
                }
                false => Verdict::Fail
                    .says(format!(
                        "{detail}; name its hard interfaces instead: {}",
                        hard.join(", ")
                    ))
                    .fix(format!("faircastctl doctor {}", hard.join(" "))),
            };
        }
        _ if link.kind == "bridge" && below.len() > 1 => Verdict::Warn.says(format!(
            "frames that {name} bridges from port to port are not seen; name its mesh ports instead"
        )),
        Some(Radio::MeshPoint(Ok(true))) => {
            let opinion = Verdict::Warn.says(format!(
                "802.11s on {name} relays by itself, so each path counts as one hop, and even far \
                 routers yield; start Babel, OLSR or batman-adv, then turn that off"
            ));
            // A bridged mesh has nothing else to relay its frames.
            opinion.fix((!link.is_bridged).then(|| fixes::stop_mesh_forwarding(facts, link)))
        }
        Some(Radio::MeshPoint(Err(why)) | Radio::Unknown(why)) => {
            Verdict::Unknown.says(format!("cannot read the Wi-Fi mode of {name}: {why}"))
        }
        Some(Radio::AccessPoint) => Verdict::Warn.says(format!(
            "{name} is an access point; frames from one station to another are not seen"
        )),
        Some(Radio::MeshPoint(Ok(false))) => Verdict::Ok.says("802.11s with mesh_fwding=0"),
        Some(Radio::Ibss) => Verdict::Ok.says("IBSS"),
        Some(Radio::Other) | None => Verdict::Ok.says("nothing on this router relays below IP"),
    };
    let opinions = below.into_iter().map(|lower| relaying(facts, lower));
    opinions.fold(own, |worst, other| {
        std::cmp::max_by_key(other, worst, |opinion| opinion.verdict)
    })
}

pub fn mtu(facts: &Facts, link: &Link) -> Opinion {
    let mtu = link.mtu;
    let raise = |to| fixes::raise_mtu(facts, link, to);
    let how = match fixes::is_tunnel(link) {
        true => "raise the MTU of the path that this tunnel takes, and then its own",
        false => "raise it on every router",
    };
    let differing = heard_on(facts, &link.name).find(|neighbor| u32::from(neighbor.mtu) != mtu);
    if !link.is_ethernet() {
        Verdict::Ok.says(format!("{mtu}; no stamps are added here"))
    } else if let Some(neighbor) = differing.filter(|_| mtu <= u16::MAX.into()) {
        let (mac, theirs) = (&neighbor.mac, u32::from(neighbor.mtu));
        let detail = format!(
            "{mtu}, but the neighbour {mac} has {theirs}, so long packets may be lost; raise the \
             smaller one"
        );
        (Verdict::Warn.says(detail)).fix(raise(theirs).filter(|_| theirs > mtu))
    } else if is_under_batman(&facts.links, link) {
        match mtu {
            ..BATMAN_SIZE => Verdict::Warn
                .says(format!(
                    "{mtu}, so batman-adv may cut full-size packets into fragments, which pass \
                     unseen; {how}"
                ))
                .fix(raise(BATMAN_SIZE)),
            _ => Verdict::Ok.says(format!("{mtu}, with room for batman-adv's headers")),
        }
    } else if mtu < FULL_SIZE {
        let detail = format!(
            "{mtu}, so full-size packets are fragmented, and full-size multicast is not relayed; \
             {how}"
        );
        (Verdict::Warn.says(detail)).fix(raise(STAMPED_SIZE).or_else(|| raise(FULL_SIZE)))
    } else if mtu < STAMPED_SIZE {
        Verdict::Ok.says(format!(
            "{mtu}; packets over {} bytes have no room for a stamp, and are counted in reports",
            mtu - Ipv4::STAMP_LEN
        ))
    } else {
        Verdict::Ok.says(format!("{mtu}, with room to stamp a full-size packet"))
    }
}

pub fn forwarding(facts: &Facts, port: &Port) -> Opinion {
    if is_under_batman(&facts.links, &port.link) {
        return Verdict::Ok.says("by batman-adv");
    }
    if port.link.is_bridged {
        return Verdict::Ok.says("by the bridge");
    }
    let families = [
        ("IPv4", setting("ipv4", &port.link.name, "forwarding=1")),
        ("IPv6", setting("ipv6", "all", "forwarding=1")),
    ];
    let (mut on, mut off, mut settings) = (Vec::new(), Vec::new(), Vec::new());
    // Without addresses there is no telling which family the mesh carries, and either will do.
    let any = port.link.addressed == [false; 2] && !port.forwarding.contains(&Some(true));
    for (index, (family, setting)) in families.into_iter().enumerate() {
        match port.forwarding[index] {
            Some(true) => on.push(family),
            Some(false) if any || port.link.addressed[index] => {
                off.push(family);
                settings.push(setting);
            }
            _ => {}
        }
    }
    if !off.is_empty() {
        let off = off.join(" and ");
        let detail = format!("off for {off}, which suits only a node that relays for nobody");
        (Verdict::Warn.says(detail)).fix(fixes::sysctl(facts, &settings))
    } else if on.is_empty() {
        Verdict::Unknown.says("cannot read /proc/sys/net")
    } else {
        Verdict::Ok.says(format!("on for {}", on.join(" and ")))
    }
}
