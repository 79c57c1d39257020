//! The interfaces that the config names, kept attached as they come, go and change.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, bail};
use faircast_common::Mac;
use faircast_common::control::Port as KernelPort;
use faircast_mesh::{Interface, Outgoing};
use log::{info, warn};
use tokio::sync::mpsc;

use super::hosts::MAX_LISTED;
use super::reports::{Heard, ReportSocket};
use crate::config::Config;
use crate::plane::links::Link;
use crate::plane::{Attachment, Plane, Role, bridge};

pub struct Port {
    pub name: String,
    pub slot: u8,
    /// A mesh interface, not a LAN.
    pub mesh: bool,
    pub attached: Option<Attached>,
    /// Why the port is not working, kept so that it is logged once.
    pub trouble: Option<String>,
}

pub struct Attached {
    pub link: Link,
    pub attachment: Attachment,
    socket: Option<ReportSocket>,
    /// Names this router in reports on a link that has no addresses.
    stand_in: Mac,
}

/// One for each mesh and LAN interface, in slot order.
pub fn from_config(config: &Config) -> Vec<Port> {
    let mesh = config.interfaces.iter().map(|name| (name, true));
    let lans = config.multicast.lan.iter().map(|name| (name, false));
    let port = |((name, mesh), slot): ((&String, bool), u8)| Port {
        name: name.clone(),
        slot,
        mesh,
        attached: None,
        trouble: None,
    };
    mesh.chain(lans).zip(0..).map(port).collect()
}

impl Port {
    /// Brings the port in line with `links`. An interface that is not there is no error.
    pub fn sync(
        &mut self,
        links: &[Link],
        plane: &mut Plane,
        inbox: &mpsc::Sender<Heard>,
    ) -> Result<()> {
        let Some(link) = links.iter().find(|link| link.name == self.name) else {
            self.attached = None;
            self.note("there is no such interface; waiting for it".to_owned());
            return Ok(());
        };
        match &mut self.attached {
            Some(old) if old.link.index == link.index && old.attachment.is_intact() => {
                old.link = link.clone();
            }
            stale => {
                *stale = None;
                self.attached = Some(self.attach(link, plane, inbox)?);
                self.trouble = None;
                info!("attached to {}", self.name);
                self.warn_of_reverse_path_filter();
            }
        }
        Ok(())
    }

    /// Loads whatever an interface that is still to come may need, while that is allowed.
    pub fn prepare(&self, plane: &mut Plane) -> Result<()> {
        let roles: &[Role] = match (&self.attached, self.mesh) {
            (Some(_), _) => &[],
            (None, true) => &[Role::Ethernet, Role::RawIp],
            (None, false) => &[Role::Lan],
        };
        roles.iter().try_for_each(|&role| plane.prepare(role))
    }

    fn attach(
        &self,
        link: &Link,
        plane: &mut Plane,
        inbox: &mpsc::Sender<Heard>,
    ) -> Result<Attached> {
        let role = match (self.mesh, link.is_ethernet()) {
            (true, true) => Role::Ethernet,
            (false, true) => Role::Lan,
            (true, false) if link.is_raw_ip() => Role::RawIp,
            _ => bail!(
                "{} is of link type {}, which FairCast cannot read; name an Ethernet or Wi-Fi interface",
                link.name,
                link.hardware
            ),
        };
        let attachment = plane.attach(&link.name, role)?;
        let socket = self
            .mesh
            .then(|| ReportSocket::open(&link.name, self.slot, inbox.clone()));
        let socket = socket
            .transpose()
            .with_context(|| format!("cannot open the report socket on {}", link.name))?;
        let [a, b, c, d, e, ..] = super::os::random()?.to_be_bytes();
        Ok(Attached {
            link: link.clone(),
            attachment,
            socket,
            stand_in: [0x02, a, b, c, d, e],
        })
    }

    fn warn_of_reverse_path_filter(&self) {
        let is_on = |name: &str| {
            let setting = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{name}/rp_filter"));
            setting.is_ok_and(|value| value.trim() != "0")
        };
        if self.mesh && (is_on("all") || is_on(&self.name)) {
            let name = &self.name;
            warn!(
                "{name}: rp_filter may discard reports and multicast; set it to 0 for all and {name}"
            );
        }
    }

    /// Sends an IP packet to one neighbour, if the link has addresses.
    pub fn send_copy(&self, to: Mac, ethertype: u16, packet: &[u8]) {
        if let Some(Attached {
            link,
            socket: Some(socket),
            ..
        }) = &self.attached
            && link.is_ethernet()
        {
            let frame = [&to[..], &link.mac, &ethertype.to_be_bytes(), packet].concat();
            if let Err(error) = socket.send_frame(link, ethertype, &frame) {
                log::debug!("{}: cannot send a group's packet: {error}", self.name);
            }
        }
    }

    pub fn note(&mut self, trouble: String) {
        if self.trouble.as_ref() != Some(&trouble) {
            warn!("{}: {trouble}", self.name);
            self.trouble = Some(trouble);
        }
    }

    pub fn send(&mut self, report: &Outgoing) {
        let send =
            |attached: &Attached| Some(attached.socket.as_ref()?.send(&attached.link, report));
        match self.attached.as_ref().and_then(send) {
            Some(Ok(())) => self.trouble = None,
            // A full queue is what the report was about.
            Some(Err(error))
                if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {}
            Some(Err(error)) => self.note(format!("cannot send reports: {error}")),
            None => {}
        }
    }

    /// Those behind the bridge that this mesh port is in.
    pub fn hosts(&self, links: &[Link]) -> Result<BTreeSet<Mac>> {
        let link = self.attached.as_ref().map(|attached| &attached.link);
        let link = link.filter(|link| self.mesh && link.is_bridged);
        let Some((link, master)) = link.and_then(|link| Some((link, link.master_in(links)?)))
        else {
            return Ok(BTreeSet::new());
        };
        bridge::hosts(link, master, MAX_LISTED).with_context(|| {
            format!(
                "cannot read the table of the bridge {} in /sys",
                master.name
            )
        })
    }

    /// As the law sees it.
    pub fn interface(&self) -> Option<Interface> {
        let Attached { link, stand_in, .. } = self.attached.as_ref()?;
        (self.mesh && link.up).then_some(Interface {
            mac: if link.is_ethernet() {
                link.mac
            } else {
                *stand_in
            },
            mtu: link.mtu.try_into().unwrap_or(u16::MAX),
            address: link.address,
        })
    }

    /// As the kernel programs see it, without what the law adds.
    pub fn kernel_port(&self) -> KernelPort {
        let Some(Attached {
            link, attachment, ..
        }) = &self.attached
        else {
            return KernelPort::default();
        };
        let flag = |flag: u16, on: bool| if on { flag } else { 0 };
        KernelPort {
            ifindex: link.index,
            mtu: link.mtu,
            mac: link.mac,
            flags: flag(KernelPort::ETHERNET, link.is_ethernet())
                | flag(KernelPort::MESH, self.mesh)
                | flag(KernelPort::BRIDGED, self.mesh && link.is_bridged)
                | attachment.xdp_flags(),
            ..KernelPort::default()
        }
    }
}
