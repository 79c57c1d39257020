//! What is attached to an interface.

use std::io;

use super::links::Link;
use super::{Fact, reason};
use crate::plane::{self, clsact};

pub struct Hooks {
    /// The ingress slot holds a qdisc other than clsact.
    pub ingress_qdisc: bool,
    /// In the order that they run.
    pub programs: Vec<Program>,
    /// Why that list may be short.
    pub gap: Option<String>,
}

pub struct Program {
    pub place: Place,
    pub egress: bool,
    /// An eBPF program's name, if this user may know it, or the kind of a classic filter.
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// With the mode.
    Xdp(&'static str),
    Tcx,
    Filter {
        priority: u16,
        handle: u32,
    },
}

impl Program {
    pub fn is_ours(&self) -> bool {
        (self.name.as_ref()).is_some_and(|name| name.starts_with("faircast_"))
    }
}

impl Hooks {
    pub fn read(link: &Link) -> Self {
        let mut hooks = Self {
            ingress_qdisc: false,
            programs: Vec::new(),
            gap: None,
        };
        for &(mode, id) in &link.xdp {
            hooks.push(Place::Xdp(mode), false, name(id));
        }
        let read = [hooks.read_tcx(link.index), hooks.read_filters(link.index)];
        hooks.gap = Fact::<()>::from_iter(read.map(|read| read.map_err(reason))).err();
        hooks
    }

    fn push(&mut self, place: Place, egress: bool, name: Option<String>) {
        self.programs.push(Program {
            place,
            egress,
            name,
        });
    }

    fn read_tcx(&mut self, index: u32) -> io::Result<()> {
        for egress in [false, true] {
            let ids = match plane::tcx_programs(index, egress) {
                // This kernel has no TCX.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return Ok(()),
                ids => ids?,
            };
            for id in ids {
                self.push(Place::Tcx, egress, name(id));
            }
        }
        Ok(())
    }

    fn read_filters(&mut self, index: u32) -> io::Result<()> {
        self.ingress_qdisc = clsact::qdisc(index)?.is_some_and(|kind| kind != "clsact");
        // Such a qdisc has one list, and gives it for either side.
        let sides = [false].into_iter();
        for egress in sides.chain((!self.ingress_qdisc).then_some(true)) {
            for filter in clsact::filters(index, egress)? {
                let place = Place::Filter {
                    priority: filter.priority,
                    handle: filter.handle,
                };
                self.push(place, egress, Some(filter.name));
            }
        }
        Ok(())
    }
}

fn name(id: u32) -> Option<String> {
    let mut programs = aya::programs::loaded_programs().flatten();
    let program = programs.find(|program| program.id() == id)?;
    Some(match program.name() {
        [] => format!("program {id}"),
        name => String::from_utf8_lossy(name).into_owned(),
    })
}
