//! The radio in real time, with a TAP device named `wlan0` in each node's namespace.

use std::time::Duration;

use anyhow::Result;
use faircast_tests::netns::Netns;

use faircast_radio::Airtime;

use super::ns3::Process;
use crate::lab::scene::Scene;

pub struct RealRadio(Process);

impl RealRadio {
    /// Returns once the devices exist. They go away with the radio.
    pub fn start(scene: &Scene, seed: u64, nodes: &[Netns]) -> Result<Self> {
        let mut arguments = vec!["--".to_owned()];
        arguments.extend(nodes.iter().map(Netns::path));
        let mut radio = Self(Process::start(scene, seed, &arguments)?);
        // It has deadlines and the daemons do not. If this is refused, the lag will tell.
        // SAFETY: takes no pointers.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, radio.0.child.id(), -10) };
        radio.take_lag()?;
        Ok(radio)
    }

    /// The airtime since the last call.
    pub fn take_airtime(&mut self) -> Result<Airtime> {
        self.0.take_airtime()
    }

    /// The furthest that the simulation was behind the wall clock since the last call.
    pub fn take_lag(&mut self) -> Result<Duration> {
        self.0.tell(format_args!("l"))?;
        match self.0.reply()?[..] {
            [ns] => Ok(Duration::from_nanos(ns)),
            _ => Err(self.0.nonsense()),
        }
    }
}
