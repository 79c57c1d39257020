//! The kernel, and what this process may ask of it.

use std::fs;
use std::path::Path;

use aya::util::KernelVersion;
use caps::{CapSet, Capability};

use super::Fact;
use crate::plane::{self, Options, Plane};

pub struct Host {
    /// As `uname -r` prints it.
    pub release: String,
    pub version: Option<KernelVersion>,
    /// The capabilities that faircastd needs and this process lacks.
    pub lacking: Fact<Vec<Capability>>,
    /// The outcome of loading the real programs, which are attached to nothing and gone at once.
    pub loaded: Result<(), String>,
    pub tcx: bool,
    /// What attaching takes without TCX.
    pub classifiers: [(&'static str, Module); 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Module {
    /// Loaded, or built in.
    Present,
    /// The kernel loads it when it is first needed.
    Installed,
    Missing,
    Unknown,
}

impl Host {
    /// `spared` leaves the programs untried.
    pub fn read(fast_path: bool, spared: bool) -> Self {
        const LOOPBACK: u32 = 1;
        let release = read("/proc/sys/kernel/osrelease").trim().to_owned();
        let version = KernelVersion::current().ok();
        let tcx = match plane::tcx_programs(LOOPBACK, false) {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
                version >= Some(KernelVersion::new(6, 6, 0))
            }
            answer => answer.is_ok(),
        };
        Self {
            lacking: lacking().map_err(|error| error.to_string()),
            loaded: if spared {
                Ok(())
            } else {
                load(fast_path).map_err(|error| format!("{error:#}"))
            },
            classifiers: ["sch_ingress", "cls_bpf"]
                .map(|name| (name, Module::find(&release, name))),
            release,
            version,
            tcx,
        }
    }
}

fn lacking() -> Result<Vec<Capability>, caps::errors::CapsError> {
    use Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN};
    let mut held = caps::read(None, CapSet::Effective)?;
    if held.contains(&CAP_SYS_ADMIN) {
        held.extend([CAP_BPF, CAP_PERFMON]);
    }
    let mut needed = vec![CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON, CAP_NET_RAW];
    needed.retain(|capability| !held.contains(capability));
    Ok(needed)
}

fn load(fast_path: bool) -> anyhow::Result<()> {
    let mut plane = Plane::load(Options {
        max_flows: 1,
        fast_path,
    })?;
    // Each brings its stages with it.
    let needed = |name: &&str| fast_path || !plane::FAST_HOOKS.contains(name);
    let mut programs = plane::HOOKS.into_iter().filter(needed);
    programs.try_for_each(|name| plane.program(name).map(drop))
}

impl Module {
    /// From files alone, since asking the kernel for the feature would load the module.
    pub fn find(release: &str, name: &str) -> Self {
        let directory = Path::new("/lib/modules").join(release);
        let file = format!("{name}.ko");
        let listed = |list| read(directory.join(list)).contains(&format!("/{file}"));
        if Path::new("/sys/module").join(name).exists() || listed("modules.builtin") {
            Self::Present
        // OpenWrt keeps no list of its modules.
        } else if listed("modules.dep") || directory.join(&file).exists() {
            Self::Installed
        } else if directory.join("modules.builtin").exists() {
            Self::Missing
        } else {
            Self::Unknown
        }
    }
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}
