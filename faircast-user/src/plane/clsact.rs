//! Classic TC filters, for kernels before 6.6. They outlive the process that made them.

use std::io;

use anyhow::{Context, Result, bail};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{SchedClassifier, TcAttachType};

use super::netlink::{self, Netlink};

/// Not one that the kernel hands out, so that removing ours never removes a successor.
const HANDLE: TcHandle = TcHandle::new(0xfa1, 0xca57);

const TC_H_CLSACT: u32 = 0xffff_fff1;
const TC_H_INGRESS_HOOK: u32 = 0xffff_fff2;
const TCMSG_LEN: usize = 20;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;

/// Makes sure of the qdisc, and removes filters with these names, which a dead agent left.
pub fn prepare<'a>(name: &str, ifindex: u32, stale: impl Iterator<Item = &'a str>) -> Result<()> {
    match qdisc(ifindex)?.as_deref() {
        None => tc::qdisc_add_clsact(name).with_context(|| {
            format!("cannot add a clsact qdisc to {name}; is the sch_ingress module installed?")
        })?,
        Some("clsact") => {}
        // It would take an egress filter without complaint, and run it on ingress.
        Some(_) => bail!(
            "{name} has an ingress qdisc, which has no egress hook; replace it with clsact, \
             which takes the same filters, or use Linux 6.6 or later"
        ),
    }
    for program in stale {
        for direction in [TcAttachType::Ingress, TcAttachType::Egress] {
            // Nearly always "not found". A filter that does stay makes `attach` fail.
            let _ = tc::qdisc_detach_program(name, direction, program);
        }
    }
    Ok(())
}

/// As near the front as possible. A priority that another kind of filter holds is refused.
pub fn attach(
    program: &mut SchedClassifier,
    name: &str,
    direction: TcAttachType,
) -> Result<SchedClassifierLink> {
    let mut priority = 1;
    loop {
        let options = TcAttachOptions::Netlink(NlOptions {
            priority,
            handle: HANDLE,
            classid: None,
        });
        match program.attach_with_options(name, direction, options) {
            Ok(id) => return Ok(program.take_link(id)?),
            Err(_) if priority < 16 => priority += 1,
            Err(error) => return Err(error.into()),
        }
    }
}

pub struct Filter {
    pub priority: u16,
    pub handle: u32,
    /// An eBPF filter's own name, or the kind of any other.
    pub name: String,
    pub program: Option<u32>,
}

impl Filter {
    /// From the body of an `RTM_NEWTFILTER`. `None` too for the entry that heads each priority.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = message.split_first_chunk::<TCMSG_LEN>()?;
        let kind = netlink::text(netlink::find(attributes, libc::TCA_KIND)?);
        let is_bpf = kind == "bpf";
        let bpf =
            |option| netlink::nested(attributes, &[libc::TCA_OPTIONS, option]).filter(|_| is_bpf);
        Some(Self {
            priority: (netlink::word(&header[16..])? >> 16) as u16,
            handle: netlink::word(&header[8..]).filter(|handle| *handle != 0)?,
            name: bpf(TCA_BPF_NAME).map_or(kind, netlink::text),
            program: bpf(TCA_BPF_ID).and_then(netlink::word),
        })
    }
}

/// The filters on one side of an interface, in the order that they run.
pub fn filters(ifindex: u32, egress: bool) -> io::Result<Vec<Filter>> {
    let request = tcmsg(ifindex, TC_H_INGRESS_HOOK + u32::from(egress));
    let messages = Netlink::open(libc::NETLINK_ROUTE)?.dump(libc::RTM_GETTFILTER, &request)?;
    Ok(messages.iter().filter_map(|m| Filter::parse(m)).collect())
}

/// The ids of their eBPF programs.
pub fn programs(ifindex: u32, egress: bool) -> io::Result<Vec<u32>> {
    let filters = filters(ifindex, egress)?;
    Ok(filters.iter().filter_map(|filter| filter.program).collect())
}

/// The kind of qdisc in the interface's ingress slot.
pub fn qdisc(ifindex: u32) -> io::Result<Option<String>> {
    let request = tcmsg(ifindex, TC_H_CLSACT);
    let qdiscs = Netlink::open(libc::NETLINK_ROUTE)?.dump(libc::RTM_GETQDISC, &request)?;
    Ok(qdiscs.iter().find_map(|qdisc| {
        let (header, attributes) = qdisc.split_at_checked(TCMSG_LEN)?;
        let same = header[4..8] == request[4..8] && header[12..16] == request[12..16];
        let kind = netlink::text(netlink::find(attributes, libc::TCA_KIND)?);
        (same && kind != "noop").then_some(kind)
    }))
}

fn tcmsg(ifindex: u32, parent: u32) -> Vec<u8> {
    [0, ifindex, 0, parent, 0].map(u32::to_ne_bytes).concat()
}
