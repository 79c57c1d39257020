//! Keeps UDP GRO off while the programs are attached.
//!
//! It merges datagrams before TC sees them. A stamped one, which it does not merge, then overtakes
//! the rest; and in a merged one only the first can be read, aged or known for a duplicate.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use log::{info, warn};
use socket2::{Domain, Socket, Type};

use super::links::Link;

/// As `ethtool -k` calls them. Plain GRO stays on, for TCP.
const FEATURES: [&str; 2] = ["rx-gro-list", "rx-udp-gro-forwarding"];

/// What has been switched off, by interface. Dropping it switches that on again.
#[derive(Default)]
pub struct UdpGro(BTreeMap<u32, (String, BTreeSet<&'static str>)>);

impl UdpGro {
    /// Switches it off on the `wanted` ones of `links`, and back on wherever else it was.
    pub fn keep_off(&mut self, links: &[Link], wanted: &BTreeSet<u32>) -> Result<()> {
        let mut previous = Self(std::mem::take(&mut self.0));
        previous.0.retain(|index, (name, _)| {
            let link = links.iter().find(|link| link.index == *index);
            link.map(|link| name.clone_from(&link.name)).is_some()
        });
        let mut result = Ok(());
        for Link { index, name, .. } in links.iter().filter(|link| wanted.contains(&link.index)) {
            let (_, mut off) = previous.0.remove(index).unwrap_or_default();
            match switch(name, FEATURES, false) {
                Ok(changed) => {
                    for feature in changed.into_iter().filter(|feature| off.insert(feature)) {
                        info!("{name}: switched off {feature} until faircastd stops");
                    }
                }
                Err(error) => {
                    result = Err(error).context(format!("cannot switch off UDP GRO on {name}"));
                }
            }
            if !off.is_empty() {
                self.0.insert(*index, (name.clone(), off));
            }
        }
        result
    }

    /// The interfaces on which it was on.
    pub fn switched_off(&self) -> Vec<String> {
        self.0.values().map(|(name, _)| name.clone()).collect()
    }
}

impl Drop for UdpGro {
    fn drop(&mut self) {
        for (name, features) in self.0.values() {
            if let Err(error) = switch(name, features.iter().copied(), true) {
                warn!("cannot switch UDP GRO back on for {name}: {error}");
            }
        }
    }
}

/// Gives those that it had to change. One that this kernel lacks is left out.
fn switch(
    interface: &str,
    features: impl IntoIterator<Item = &'static str>,
    on: bool,
) -> io::Result<Vec<&'static str>> {
    const ETHTOOL_GSTRINGS: u32 = 0x1b;
    const ETHTOOL_GFEATURES: u32 = 0x3a;
    const ETHTOOL_SFEATURES: u32 = 0x3b;
    const ETH_SS_FEATURES: u32 = 4;
    /// Words in a feature's name.
    const NAME: usize = 8;

    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let call = |head: &[u32], room: usize| {
        let mut words = [head, &vec![0; room]].concat();
        // SAFETY: each call below leaves the room that its answer takes.
        unsafe { ethtool(&socket, interface, &mut words) }.map(|()| words)
    };
    // Features come in blocks of 32.
    let count = call(&[ETHTOOL_GFEATURES, 0], 0)?[1];
    let blocks = count as usize;
    let states = call(&[ETHTOOL_GFEATURES, count], 4 * blocks)?;
    let names = call(&[ETHTOOL_GSTRINGS, ETH_SS_FEATURES, 0], 32 * NAME * blocks)?;
    let names = Vec::from_iter(names[3..].iter().flat_map(|word| word.to_ne_bytes()));

    let (mut request, mut changed) = (vec![[0; 2]; blocks], Vec::new());
    for feature in features {
        let is_named =
            |name: &[u8]| name.split(|byte| *byte == 0).next() == Some(feature.as_bytes());
        let Some(number) = names.chunks(4 * NAME).position(is_named) else {
            continue;
        };
        let (block, bit) = (number / 32, 1 << (number % 32));
        let [changeable, requested, ..] = states[2..].as_chunks::<4>().0[block];
        if changeable & bit != 0 && (requested & bit != 0) != on {
            let [valid, wanted] = &mut request[block];
            (*valid, *wanted) = (*valid | bit, *wanted | (bit * u32::from(on)));
            changed.push(feature);
        }
    }
    if !changed.is_empty() {
        call(
            &[&[ETHTOOL_SFEATURES, count], request.as_flattened()].concat(),
            0,
        )?;
    }
    Ok(changed)
}

/// Routers' kernels are often built without ethtool's netlink interface.
///
/// # Safety
///
/// `command` must be as long as the kernel will read and write.
unsafe fn ethtool(socket: &Socket, interface: &str, command: &mut [u32]) -> io::Result<()> {
    // SAFETY: an `ifreq` is plain data.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let name = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    name.zip(interface.bytes())
        .for_each(|(to, from)| *to = from as _);
    request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
    // SAFETY: the caller's promise.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
