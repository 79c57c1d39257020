//! A radio in real time, with a TAP device in each node's namespace.

mod bridge;

use std::time::Duration;

use anyhow::Result;
use faircast_lab::radio::native;
use faircast_lab::radio::ns3::Process;
use faircast_lab::scene::Scene;
use faircast_radio::Airtime;
use faircast_tests::netns::Netns;

use self::bridge::Bridge;

pub const INTERFACE: &str = "wlan0";
/// The radio has deadlines and the daemons do not. If this is refused, the lag will tell.
const NICE: libc::c_int = -10;

pub enum RealRadio {
    Ns3(Process),
    Native(Bridge),
}

impl RealRadio {
    /// Returns once the devices exist. They go away with the radio.
    pub fn start(scene: &Scene, seed: u64, nodes: &[Netns]) -> Result<Self> {
        let mut radio = if !scene.radio.is_for_ns3() {
            let radio = native::start(scene, seed);
            Self::Native(Bridge::start(radio, nodes, INTERFACE, NICE)?)
        } else {
            let mut arguments = vec!["--".to_owned()];
            arguments.extend(nodes.iter().map(Netns::path));
            let process = Process::start(scene, seed, &arguments)?;
            // SAFETY: takes no pointers.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, process.child.id(), NICE) };
            Self::Ns3(process)
        };
        radio.take_lag()?;
        Ok(radio)
    }

    /// The airtime since the last call.
    pub fn take_airtime(&mut self) -> Result<Airtime> {
        match self {
            Self::Ns3(process) => process.take_airtime(),
            Self::Native(bridge) => bridge.take_airtime(),
        }
    }

    /// The furthest that the simulation was behind the wall clock since the last call.
    pub fn take_lag(&mut self) -> Result<Duration> {
        match self {
            Self::Ns3(process) => process.take_lag(),
            Self::Native(bridge) => bridge.take_lag(),
        }
    }
}
