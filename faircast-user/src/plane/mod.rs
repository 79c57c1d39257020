//! The agent's handle on the kernel: loads the programs, attaches them, and works their maps.

mod attach;
pub mod bridge;
pub mod clsact;
mod fast_path;
mod gro;
mod held;
pub mod links;
mod lock;
pub mod netlink;
pub mod nl80211;
mod persistent;
mod sys;
mod table;
mod xdp;

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray, ProgramArray};
use aya::programs::Program;
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader, Pod, VerifierLogLevel};
use aya_log::EbpfLogger;
use faircast_common::class::Classes;
use faircast_common::control::{Control, Counters, Directive, NeighborKey, Peer};
use faircast_common::fan::{Fan, FanKey};
use faircast_common::flow::Flow;
use faircast_common::media::Frames;
use faircast_common::stage::Stage;
use faircast_common::table::{Hints, MAX_FLOWS};

pub use self::attach::{Attachment, Hook, Role};
pub use self::gro::UdpGro;
pub use self::held::Holder;
pub use self::lock::{claimed, is_claimed, link_address};
pub use self::sys::{monotonic_nanos, tcx_programs};
use self::table::Table;

pub static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/faircast-ebpf"));

/// For the benchmarks. No binary of this package uses it, so none contains it.
pub static BASELINES: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/baselines"));

/// The programs that are attached to interfaces.
pub const HOOKS: [&str; 8] = [
    "faircast_in",
    "faircast_out",
    "faircast_ip_in",
    "faircast_ip_out",
    "faircast_lan",
    "faircast_fast",
    "faircast_watch",
    "faircast_xdp",
];

/// Those that only the fast path needs.
pub const FAST_HOOKS: &[&str] = HOOKS.split_at(5).1;

/// Those, and the stages that they hand packets to.
pub const PROGRAMS: [&str; HOOKS.len() + Stage::TC.len() + Stage::XDP.len()] = {
    let mut all = [""; _];
    let (hooks, stages) = all.split_at_mut(HOOKS.len());
    let (tc, xdp) = stages.split_at_mut(Stage::TC.len());
    hooks.copy_from_slice(&HOOKS);
    tc.copy_from_slice(&Stage::TC);
    xdp.copy_from_slice(&Stage::XDP);
    all
};

pub type Logger = EbpfLogger<&'static dyn log::Log>;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub max_flows: u32,
    pub fast_path: bool,
}

pub struct Plane {
    ebpf: Ebpf,
    fast_path: bool,
    logger: Option<Logger>,
    /// Programs refer to maps by descriptor, so each must stay open until the last has loaded.
    _log_ring: Map,
    /// Of TC and of XDP. The kernel empties them when they are closed.
    stages: [ProgramArray<MapData>; 2],
    control: Array<MapData, Control>,
    classes: Array<MapData, Classes>,
    counters: PerCpuArray<MapData, Counters>,
    detours: PerCpuArray<MapData, u64>,
    flows: Table,
    directives: HashMap<MapData, u64, Directive>,
    neighbors: HashMap<MapData, NeighborKey, Peer>,
    groups: HashMap<MapData, [u32; 4], u8>,
    pub holder: Holder,
    lifted: HashMap<MapData, [u32; 4], u8>,
    fans: HashMap<MapData, FanKey, Fan>,
    sources: HashMap<MapData, [u32; 4], u8>,
    frames: HashMap<MapData, u64, Frames>,
    vlans: HashMap<MapData, [u32; 2], u8>,
}

impl Plane {
    /// Creates the maps. Each program is loaded when an interface first needs it.
    pub fn load(options: Options) -> Result<Self> {
        ensure!(
            (1..=MAX_FLOWS).contains(&options.max_flows),
            "max_flows must be from 1 to {MAX_FLOWS}"
        );
        ensure!(
            kernel_is_at_least(5, 8),
            "this kernel is too old; FairCast needs Linux 5.8 or later"
        );
        sys::raise_memlock();
        let coarse_clock = u8::from(kernel_is_at_least(5, 11));
        let sets = Hints::sets(options.max_flows);
        let mut loader = EbpfLoader::new();
        Table::size(&mut loader, options.max_flows, &sets);
        let mut ebpf = loader
            .btf(None)
            .verifier_log_level(VerifierLogLevel::default())
            .override_global("COARSE_CLOCK", &coarse_clock, true)
            // The programs log a line now and then; one page holds dozens.
            .map_max_entries("AYA_LOGS", 1)
            .load(OBJECT)
            .map_err(|error| explain(error, "cannot create the eBPF maps"))?;

        let log_ring = keep_log_ring(&mut ebpf)?;
        let mut plane = Self {
            fast_path: options.fast_path,
            logger: Some(EbpfLogger::init(&mut ebpf)?),
            _log_ring: log_ring,
            stages: [
                take(&mut ebpf, "TC_STAGES")?,
                take(&mut ebpf, "XDP_STAGES")?,
            ],
            control: take(&mut ebpf, ".data.control")?,
            classes: take(&mut ebpf, "CLASSES")?,
            counters: take(&mut ebpf, "COUNTERS")?,
            detours: take(&mut ebpf, "DETOURS")?,
            flows: Table::new(&mut ebpf).context("cannot set up the flow table")?,
            directives: take(&mut ebpf, "DIRECTIVES")?,
            neighbors: take(&mut ebpf, "NEIGHBORS")?,
            groups: take(&mut ebpf, "GROUPS")?,
            holder: Holder::new(&mut ebpf)?,
            lifted: take(&mut ebpf, "LIFTED")?,
            fans: take(&mut ebpf, "FANS")?,
            sources: take(&mut ebpf, "SOURCES")?,
            frames: take(&mut ebpf, "FRAMES")?,
            vlans: take(&mut ebpf, "VLANS")?,
            ebpf,
        };
        plane.set_classes(&Classes::default())?;
        plane.set_control(&Control {
            epoch: u16::MAX,
            generation: u8::MAX,
            routes: u32::MAX,
            ..Control::default()
        })?;
        // aya reads the kernel's BTF, several megabytes, before it can be told not to.
        sys::release_free_memory();
        Ok(plane)
    }

    /// One of [`PROGRAMS`], loaded, as are the stages that it needs.
    pub fn program(&mut self, name: &str) -> Result<&mut Program> {
        let is_xdp = matches!(self.ebpf.program(name), Some(Program::Xdp(_)));
        let stages: &[&str] = if is_xdp { &Stage::XDP } else { &Stage::TC };
        for (stage, index) in stages.iter().zip(0..) {
            if self
                .ebpf
                .program(stage)
                .is_none_or(|stage| stage.fd().is_err())
            {
                let loaded = self.load_program(stage)?.fd()?.try_clone()?;
                let placed = self.stages[usize::from(is_xdp)].set(index, &loaded, 0);
                placed.map_err(|error| explain(error, &format!("the kernel refused {stage}")))?;
            }
        }
        self.load_program(name)
    }

    fn load_program(&mut self, name: &str) -> Result<&mut Program> {
        let program = self.ebpf.program_mut(name);
        let program = program.with_context(|| format!("the eBPF object has no {name}"))?;
        if program.fd().is_err() {
            match program {
                Program::SchedClassifier(program) => program.load(),
                Program::Xdp(program) => program.load(),
                _ => bail!("{name} is neither a TC nor an XDP program"),
            }
            .map_err(|error| explain(error, &format!("the kernel refused {name}")))?;
        }
        Ok(program)
    }

    /// The programs' diagnostics. Call `flush` on it whenever it is readable.
    pub fn take_logger(&mut self) -> Option<Logger> {
        self.logger.take()
    }

    pub fn set_control(&mut self, control: &Control) -> Result<()> {
        let written = self.control.set(0, control, 0);
        written.context("cannot write the control map")
    }

    /// Flows take up new classes when [`Control::generation`] changes.
    pub fn set_classes(&mut self, classes: &Classes) -> Result<()> {
        let written = self.classes.set(0, classes, 0);
        written.context("cannot write the classes")
    }

    pub fn set_directive(&mut self, key: u64, directive: Option<Directive>) -> Result<()> {
        set(&mut self.directives, key, directive, "directive")
    }

    pub fn set_neighbor(&mut self, key: NeighborKey, peer: Option<Peer>) -> Result<()> {
        set(&mut self.neighbors, key, peer, "neighbour")
    }

    pub fn set_group(&mut self, group: [u32; 4], ports: Option<u8>) -> Result<()> {
        set(&mut self.groups, group, ports, "group")
    }

    /// Lets a group cross the mesh with a TTL of 1.
    pub fn set_lifted(&mut self, group: [u32; 4], lifted: Option<u8>) -> Result<()> {
        set(&mut self.lifted, group, lifted, "TTL")
    }

    pub fn set_fan(&mut self, key: FanKey, fan: Option<Fan>) -> Result<()> {
        set(&mut self.fans, key, fan, "copies'")
    }

    /// Has the programs on an interface leave one VLAN alone.
    pub fn set_vlan(&mut self, ifindex_and_id: [u32; 2], ignored: Option<u8>) -> Result<()> {
        set(&mut self.vlans, ifindex_and_id, ignored, "VLAN")
    }

    /// From the next epoch on, has a flow that ends here read as it arrives, or no longer.
    pub fn read_arrivals(&mut self, key: u64, on: bool) -> Result<()> {
        set(&mut self.frames, key, on.then(Frames::default), "frame")
    }

    /// What has been counted of such a flow.
    pub fn frames(&self, key: u64) -> Option<Frames> {
        self.frames.get(&key, 0).ok()
    }

    /// The groups that have entered the mesh here since the last call, and how. One that `is_wanted`
    /// keeps its entry, so that no number of others can hide it.
    pub fn take_sources(
        &mut self,
        is_wanted: impl Fn([u32; 4]) -> bool,
    ) -> Result<Vec<([u32; 4], u8)>> {
        let sources: Result<Vec<_>, _> = self.sources.iter().collect();
        let sources = sources.context("cannot read the source table")?;
        for &(group, _) in &sources {
            let entry = is_wanted(group).then_some(0);
            set(&mut self.sources, group, entry, "source")?;
        }
        let seen = sources.into_iter().filter(|(_, seen)| *seen != 0);
        Ok(seen.collect())
    }

    /// Summed over all CPUs.
    pub fn counters(&self) -> Result<Counters> {
        let cpus = self.counters.get(&0, 0).context("cannot read counters")?;
        let add = |sum: Counters, cpu| sum.combine(cpu, u32::wrapping_add);
        Ok(cpus.iter().fold(Counters::default(), add))
    }

    pub fn flow(&self, key: u64) -> Option<Flow> {
        self.flows.get(key)
    }

    /// Visits each flow once, however the table changes meanwhile.
    pub fn for_each_flow(&self, visit: impl FnMut(u64, &Flow)) -> Result<()> {
        self.flows
            .for_each(visit)
            .context("cannot read the flow table")
    }

    /// The same, but a flow for which `rests` returns true is visited only once in `turns` calls.
    pub fn for_each_due_flow(
        &mut self,
        turns: u32,
        rests: impl FnMut(u64, &Flow) -> bool,
    ) -> Result<()> {
        let visited = self.flows.for_each_due(turns, rests);
        visited.context("cannot read the flow table")
    }

    /// Makes room for so many flows, as far as `max_flows` allows.
    pub fn reserve_flows(&mut self, flows: usize) -> Result<()> {
        let reserved = self.flows.reserve(flows);
        reserved.map_err(|error| explain(error, "cannot enlarge the flow table"))
    }

    /// Whether the flow table is still smaller than `max_flows`.
    pub fn can_hold_more_flows(&self) -> bool {
        self.flows.can_grow()
    }

    /// Keys that are not there are skipped. A flow that is still sending gets a new entry, at the
    /// latest in the next epoch.
    pub fn remove_flows(&mut self, keys: &[u64]) {
        for &key in keys {
            if let Err(error) = self.flows.remove(key) {
                log::warn!("cannot remove a flow: {error:#}");
            }
        }
    }
}

/// True too if the version cannot be read: the kernel then speaks for itself.
fn kernel_is_at_least(major: u8, minor: u8) -> bool {
    KernelVersion::current().map_or(true, |v| v >= KernelVersion::new(major, minor, 0))
}

fn take<M: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<M> {
    let map = ebpf.take_map(name);
    let map = map.with_context(|| format!("the eBPF object has no {name}"))?;
    M::try_from(map).with_context(|| format!("{name} has the wrong layout"))
}

/// Takes the log's ring, and leaves a second descriptor of it for the logger.
fn keep_log_ring(ebpf: &mut Ebpf) -> Result<Map> {
    let Some(Map::RingBuf(ring)) = ebpf.map_mut("AYA_LOGS") else {
        bail!("the eBPF object has no log");
    };
    let copy = MapData::from_fd(ring.fd().as_fd().try_clone_to_owned()?)?;
    Ok(Map::RingBuf(std::mem::replace(ring, copy)))
}

fn set<K: Pod, V: Pod>(
    map: &mut HashMap<MapData, K, V>,
    key: K,
    value: Option<V>,
    what: &str,
) -> Result<()> {
    let result = match value {
        Some(value) => map.insert(key, value, 0),
        None => map.remove(&key),
    };
    let Err(error) = result.map_err(anyhow::Error::new) else {
        return Ok(());
    };
    match errno(&error) {
        Some(libc::ENOENT) => Ok(()),
        Some(libc::E2BIG) => bail!("the {what} table is full"),
        _ => Err(error.context(format!("cannot write the {what} table"))),
    }
}

fn errno(error: &anyhow::Error) -> Option<i32> {
    let mut causes = error.chain();
    causes.find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

/// One line, with the fix where there is one. The whole error, which may hold the verifier's log,
/// goes to the debug log.
fn explain(error: impl Into<anyhow::Error>, what: &str) -> anyhow::Error {
    let error = error.into();
    log::debug!("{what}: {error:#}");
    match errno(&error) {
        Some(libc::EPERM) => anyhow!(
            "{what}: not permitted; run as root, or with CAP_BPF, CAP_NET_ADMIN and CAP_PERFMON"
        ),
        Some(libc::ENOSYS) => anyhow!("{what}: this kernel has no eBPF; enable CONFIG_BPF_SYSCALL"),
        Some(libc::ENOMEM) => anyhow!("{what}: out of memory; lower max_flows"),
        _ => anyhow!("{what}: {}; RUST_LOG=debug shows more", error.root_cause()),
    }
}
