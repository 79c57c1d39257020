//! The programs of `faircast-ebpf/src/bin/baselines.rs`.

use anyhow::{Context, Result};
use aya::maps::{HashMap, Map, PerCpuArray};
use aya::programs::tc::SchedClassifierLink;
use aya::programs::xdp::XdpLink;
use aya::programs::{Program, SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};

pub struct Baselines(Ebpf);

impl Baselines {
    pub fn load(max_flows: u32) -> Result<Self> {
        let mut ebpf = EbpfLoader::new()
            .map_max_entries("PACKETS", max_flows)
            .load(faircast::plane::BASELINES)?;
        for (_, program) in ebpf.programs_mut() {
            match program {
                Program::SchedClassifier(program) => program.load()?,
                program => <&mut Xdp>::try_from(program)?.load()?,
            }
        }
        Ok(Self(ebpf))
    }

    pub fn program(&self, name: &str) -> Result<&Program> {
        self.0.program(name).with_context(|| format!("no {name}"))
    }

    pub fn map(&mut self, name: &str) -> Result<&mut Map> {
        self.0.map_mut(name).with_context(|| format!("no {name}"))
    }

    /// Native XDP, in the calling thread's namespace.
    pub fn attach(&mut self, name: &str, interface: &str) -> Result<XdpLink> {
        let program: &mut Xdp = self.0.program_mut(name).context("no program")?.try_into()?;
        let link = program.attach(interface, XdpMode::Driver)?;
        Ok(program.take_link(link)?)
    }

    pub fn attach_tc(
        &mut self,
        name: &str,
        interface: &str,
        side: TcAttachType,
    ) -> Result<SchedClassifierLink> {
        attach_tc(
            self.0.program_mut(name).context("no program")?,
            interface,
            side,
        )
    }

    /// Gives `lookup` an entry for the flow with these four bytes of ports.
    pub fn introduce(&mut self, ports: &[u8]) -> Result<()> {
        let key = u64::from(u32::from_ne_bytes(ports.try_into()?));
        Ok(HashMap::<_, u64, u64>::try_from(self.map("PACKETS")?)?.insert(key, 0, 0)?)
    }

    /// The packets that `sink` has counted.
    pub fn sunk(&mut self) -> Result<u64> {
        let counts = PerCpuArray::<_, u64>::try_from(self.map("SUNK")?)?;
        Ok(counts.get(&0, 0)?.iter().sum())
    }
}

/// In the calling thread's namespace.
pub fn attach_tc(
    program: &mut Program,
    interface: &str,
    side: TcAttachType,
) -> Result<SchedClassifierLink> {
    let program: &mut SchedClassifier = program.try_into()?;
    let link = program.attach(interface, side)?;
    Ok(program.take_link(link)?)
}
