//! Which groups are wanted at this node: by its own programs, and by the hosts on its LANs.

pub mod bystanders;
pub mod host;
mod lan;
pub mod message;
pub mod querier;
mod socket;

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use self::host::Host;
use self::lan::Lan;
use self::socket::PacketSocket;

/// An interface that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub slot: u8,
    pub ifindex: u32,
    pub is_mesh: bool,
}

/// Who listens to one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Listeners {
    /// A program on this node.
    pub local: bool,
    /// The LAN ports that have a listener, one bit for each slot.
    pub lans: u8,
}

struct Open {
    socket: PacketSocket,
    lan: Option<Lan>,
}

impl Open {
    fn new(link: Link) -> io::Result<Self> {
        let socket = PacketSocket::all_multicast(link.ifindex)?;
        let lan = (!link.is_mesh).then(|| Lan::new(link.ifindex));
        if lan.is_some() {
            socket.listen()?;
        }
        Ok(Self { socket, lan })
    }
}

/// Nothing here blocks, and the protocols' timers are coarse, so one call each epoch drives it all.
#[derive(Default)]
pub struct Membership {
    host: Host,
    /// `None` where the kernel refused.
    links: BTreeMap<Link, Option<Open>>,
}

impl Membership {
    /// `routes` says that this node may carry groups that it has not joined. Without it, the
    /// interfaces' multicast filters are left as they are.
    pub fn poll(
        &mut self,
        now: Duration,
        links: &[Link],
        routes: bool,
    ) -> BTreeMap<IpAddr, Listeners> {
        let ports: Vec<_> = links.iter().map(|link| link.ifindex).collect();
        self.host.poll(&ports, routes);
        let mut groups = BTreeMap::<_, Listeners>::new();
        for group in self.host.groups() {
            groups.entry(group).or_default().local = true;
        }

        self.links.retain(|link, _| routes && links.contains(link));
        for &link in links.iter().filter(|_| routes) {
            let open = (self.links.entry(link))
                .or_insert_with(|| Open::new(link).inspect_err(|e| warn(link, e)).ok());
            if let Some(Open {
                socket,
                lan: Some(lan),
            }) = open
            {
                lan.poll(now, socket);
                for group in lan.groups() {
                    groups.entry(group).or_default().lans |= 1 << link.slot;
                }
            }
        }
        groups
    }
}

fn warn(link: Link, error: &io::Error) {
    let name = nix::net::if_::if_indextoname(link.ifindex).unwrap_or_default();
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => "; faircastd needs CAP_NET_RAW",
        _ => "",
    };
    log::warn!(
        "cannot listen for groups on {}: {error}{fix}",
        name.to_string_lossy()
    );
}
