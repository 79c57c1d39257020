//! Putting the programs on an interface, beside whatever else is there.

use anyhow::{Context, Result};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};

use super::persistent::PersistentProgram;
use super::xdp::FastPath;
use super::{HOOKS, Plane, clsact, explain, lock, sys};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A mesh interface whose frames have an Ethernet header.
    Ethernet,
    /// A mesh interface with no link header: WireGuard, PPP or tun.
    RawIp,
    /// An Ethernet interface whose hosts' multicast is carried into the mesh.
    Lan,
}

impl Role {
    /// Ingress first, so that a stamp is stripped from the moment that any can be invited.
    fn programs(self, fast_path: bool) -> &'static [(&'static str, TcAttachType)] {
        use TcAttachType::{Egress, Ingress};
        match self {
            Self::Ethernet if fast_path => {
                &[("faircast_fast", Ingress), ("faircast_watch", Egress)]
            }
            Self::Ethernet => &[("faircast_in", Ingress), ("faircast_out", Egress)],
            Self::RawIp => &[("faircast_ip_in", Ingress), ("faircast_ip_out", Egress)],
            Self::Lan => &[("faircast_lan", Ingress)],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// From Linux 6.6 on.
    Tcx,
    Clsact,
}

/// The programs on one interface. Dropping it detaches them.
pub struct Attachment {
    ifindex: u32,
    hook: Hook,
    xdp: Option<FastPath>,
    filters: Vec<Filter>,
    /// Last, so that it is released after the rest.
    _claim: lock::Claim,
}

struct Filter {
    program: u32,
    egress: bool,
    _link: Option<SchedClassifierLink>,
    _persistent: Option<PersistentProgram>,
}

impl Plane {
    /// Loads the programs for a role, which takes `CAP_PERFMON`. Attaching them does not.
    pub fn prepare(&mut self, role: Role) -> Result<()> {
        for (program, _) in role.programs(self.fast_path) {
            self.program(program)?;
        }
        if self.fast_path && role == Role::Ethernet && FastPath::is_possible() {
            self.program("faircast_xdp")?;
        }
        sys::release_free_memory();
        Ok(())
    }

    /// To attach an interface again, first drop its old [`Attachment`].
    pub fn attach(&mut self, name: &str, role: Role) -> Result<Attachment> {
        // Asking the kernel finds TCX where a vendor has backported it, or configured it out.
        let hook = match sys::tcx_programs(ifindex(name)?, false) {
            Ok(_) => Hook::Tcx,
            Err(_) => Hook::Clsact,
        };
        self.attach_by(hook, name, role)
    }

    pub fn attach_by(&mut self, hook: Hook, name: &str, role: Role) -> Result<Attachment> {
        let ifindex = ifindex(name)?;
        let mut attachment = Attachment {
            ifindex,
            hook,
            xdp: None,
            filters: Vec::new(),
            _claim: lock::claim(name, ifindex)?,
        };
        self.prepare(role)?;
        if hook == Hook::Clsact {
            clsact::prepare(name, ifindex, HOOKS.into_iter())?;
        }
        for &(program, direction) in role.programs(self.fast_path) {
            let (program, egress) = (self.program(program)?, direction == TcAttachType::Egress);
            let refusal = |error| explain(error, &format!("cannot attach to {name}"));
            let persistent = match hook == Hook::Tcx && role == Role::Ethernet && !egress {
                true => PersistentProgram::attach(program, ifindex).map_err(refusal)?,
                false => None,
            };
            let program: &mut SchedClassifier = program.try_into()?;
            let link = persistent.is_none().then(|| match hook {
                Hook::Tcx => attach_first(program, name, direction),
                Hook::Clsact => clsact::attach(program, name, direction),
            });
            attachment.filters.push(Filter {
                _link: link.transpose().map_err(refusal)?,
                _persistent: persistent,
                program: program.info()?.id(),
                egress,
            });
        }
        if self.fast_path && role == Role::Ethernet && FastPath::is_possible() {
            let program = self.program("faircast_xdp")?.try_into()?;
            attachment.xdp = FastPath::attach(program, ifindex)?;
        }
        Ok(attachment)
    }
}

impl Attachment {
    pub fn hook(&self) -> Hook {
        self.hook
    }

    /// False once a program has been removed, or the interface has gone.
    pub fn is_intact(&self) -> bool {
        let programs = match self.hook {
            Hook::Tcx => sys::tcx_programs,
            Hook::Clsact => clsact::programs,
        };
        let is_attached = |filter: &Filter| {
            programs(self.ifindex, filter.egress).is_ok_and(|ids| ids.contains(&filter.program))
        };
        let mut fast_path = self.xdp.iter();
        self.filters.iter().all(is_attached) && fast_path.all(|f| f.is_attached().unwrap_or(false))
    }

    /// The XDP flags of the interface's `Port`, as they are now; 0 without XDP.
    pub fn xdp_flags(&self) -> u16 {
        self.xdp.as_ref().map_or(0, FastPath::flags)
    }
}

fn ifindex(name: &str) -> Result<u32> {
    nix::net::if_::if_nametoindex(name)
        .ok()
        .with_context(|| format!("no interface {name}; `ip link` lists them"))
}

/// In front, where no verdict of another program can hide a packet. Ours never end the chain,
/// unless they drop.
fn attach_first(
    program: &mut SchedClassifier,
    name: &str,
    direction: TcAttachType,
) -> Result<SchedClassifierLink> {
    let first = TcAttachOptions::TcxOrder(LinkOrder::first());
    let id = program.attach_with_options(name, direction, first)?;
    Ok(program.take_link(id)?)
}
