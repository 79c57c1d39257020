//! The control laws. `docs/design/law.md` gives the reasoning.

pub mod level;
mod paper;

use std::time::Duration;

use faircast_common::control::Directive;
use serde::{Deserialize, Serialize};

use self::level::Level;
use self::paper::Paper;
use crate::gossip::Gossip;
use crate::meter::{Interval, Meter};
use crate::records::{Complaint, Load};
use crate::{Meters, Ports};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub enum Law {
    /// Thin every flow in reach to one common level of loss
    #[default]
    Level,
    /// The FairCast paper's law as printed, for comparison
    Paper,
}

/// What a law decides: what to ask of the neighbours, and what their complaints ask of each flow.
pub trait ControlLaw {
    fn observe(&mut self, hop: &Observation);

    /// Returns this router's complaints.
    fn close_epoch(&mut self, epoch: &Epoch) -> Vec<Complaint>;

    /// The complaints that this router has to obey.
    fn obeyed(&self, gossip: &Gossip, ports: &Ports) -> Vec<Complaint>;

    /// The lambda that a flow owes to a complaint on its port; `None` if it is not addressed.
    fn owed(&self, flow: &Departure, complaint: &Complaint) -> Option<f32>;

    /// Amends a directive that thins the flow to the lambda that it has `owed`.
    fn amend(&self, flow: &Departure, owed: Option<Complaint>, directive: &mut Directive);

    /// Whether lambda is a level that a flow is thinned to once on its path. Drops can then move to
    /// the hop before, and flows need no directives while nobody complains.
    fn is_level(&self) -> bool;
}

/// A flow's way to this router, between two of its stamps.
pub struct Observation<'a> {
    pub id: u64,
    pub meter: &'a Meter,
    pub interval: &'a Interval,
    pub load: Load,
    /// The queueing delay that its class allows, in seconds.
    pub max_delay: Option<f32>,
    /// This router is to speak for the flow's group.
    pub member: bool,
    /// Only what is sealed may ask anything, and stamps bear no seal.
    pub sealed_only: bool,
}

/// The router at the end of an epoch of `seconds`.
pub struct Epoch<'a> {
    pub now: Duration,
    pub seconds: f32,
    pub gossip: &'a Gossip,
    pub ports: &'a Ports,
    pub meters: &'a Meters,
}

impl Epoch<'_> {
    /// What a complaint about the air of the port in `slot` is made from.
    pub fn blank(&self, slot: u16) -> Complaint {
        self.ports.blank(slot)
    }
}

/// A media flow that leaves this router.
pub struct Departure<'a> {
    pub meter: &'a Meter,
    /// The meter of its arrivals.
    pub trunk: &'a Meter,
    pub epoch: u16,
    /// As a complaint would name it.
    pub subject: u32,
    pub load: Load,
}

#[derive(Default)]
pub struct Laws {
    pub level: Level,
    paper: Paper,
}

impl Laws {
    pub fn get(&self, law: Law) -> &dyn ControlLaw {
        match law {
            Law::Level => &self.level,
            Law::Paper => &self.paper,
        }
    }

    /// Returns the outcome for `law`. `level` watches the links under any, for the operator's sake.
    pub fn run<T>(&mut self, law: Law, step: impl Fn(&mut dyn ControlLaw) -> T) -> T {
        let level = step(&mut self.level);
        match law {
            Law::Level => level,
            Law::Paper => step(&mut self.paper),
        }
    }
}
