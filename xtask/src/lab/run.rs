//! One scene, one variant, one seed: from no namespaces to no namespaces.

use std::fmt;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faircast_tests::process::Process;
use serde::Serialize;

use super::daemons::{self, Daemons};
use super::delivery::{Delivery, Window};
use super::mesh::Mesh;
use super::queue::Ticket;
use super::radio::{Airtime, RealRadio};
use super::scene::{Routing, Scene};
use super::schedule::Schedule;
use super::traffic::{self, Driver, Transfer};
use super::variant::Variant;
use super::video::Video;
use super::{babel, interrupt};

/// Between the last daemon's start and the first packet.
const SETTLE: Duration = Duration::from_secs(3);
/// The longest that arrivals wait in their sockets.
const POLL: Duration = Duration::from_millis(10);

/// What all the runs of one invocation share.
pub struct Settings {
    pub bin_dir: PathBuf,
    pub on_demand: bool,
}

pub struct Run<'a> {
    pub scene: &'a Scene,
    pub variant: Variant,
    pub seed: u64,
    pub window: Window,
    pub settings: &'a Settings,
    /// Takes the logs, sockets and snapshots.
    pub directory: PathBuf,
    /// Seconds of traffic so far.
    pub progress: AtomicUsize,
}

#[derive(Default, Serialize)]
pub struct Outcome {
    pub seed: u64,
    pub deliveries: Vec<Delivery>,
    pub transfers: Vec<Transfer>,
    pub videos: Vec<Video>,
    /// Within the window.
    pub airtime: Airtime,
    /// The furthest that the radio fell behind the wall clock.
    pub lag_ms: u128,
}

/// Everything that must stay alive under the traffic, in the order in which it is stopped.
struct Network {
    daemons: Daemons,
    routers: Vec<Process>,
    mesh: Mesh,
}

impl Run<'_> {
    pub fn execute(&self, ticket: Ticket) -> Result<Outcome> {
        interrupt::check()?;
        if self.directory.exists() {
            fs::remove_dir_all(&self.directory)?;
        }
        fs::create_dir(&self.directory)
            .with_context(|| format!("cannot create {}", self.directory.display()))?;

        let mesh = Mesh::build(self.scene, self.seed)?;
        let mut network = Network {
            routers: match self.scene.routing {
                Routing::Static => Vec::new(),
                Routing::Babel => babel::start(self.scene, &mesh.nodes, &self.directory)?,
            },
            daemons: Daemons::start(self, &mesh.nodes)?,
            mesh,
        };
        let schedule = Schedule::new(self.scene, self.seed, self.window.deadline())?;
        let mut drivers = traffic::prepare(self, &network.mesh.nodes, &schedule)?;
        ticket.wait_for_the_others()?;
        let prepared = Instant::now();
        interrupt::wait_for("the mesh to settle", Duration::MAX, || {
            Ok(prepared.elapsed() >= SETTLE)
        })?;

        let mut outcome = Outcome {
            seed: self.seed,
            ..Outcome::default()
        };
        let now = self.drive(&mut network, &mut drivers, &mut outcome)?;
        for driver in drivers {
            driver.finish(now, &mut outcome)?;
        }
        outcome.deliveries.sort_by_key(|delivery| delivery.flow);
        Ok(outcome)
    }

    /// Keeps the traffic going until everything sent within the window is accounted for, and
    /// returns the time that this took.
    fn drive(
        &self,
        network: &mut Network,
        drivers: &mut [Box<dyn Driver + '_>],
        outcome: &mut Outcome,
    ) -> Result<Duration> {
        let window = self.window;
        let radio = &mut network.mesh.radio;
        radio.take_lag()?;
        let start = Instant::now();

        let mut step = |radio: &mut RealRadio| -> Result<bool> {
            interrupt::check()?;
            let now = start.elapsed();
            let second = now.as_secs() as usize;
            if self.progress.swap(second, Ordering::Relaxed) != second {
                network.daemons.ensure_running()?;
                (network.routers.iter_mut()).try_for_each(Process::ensure_running)?;
                outcome.lag_ms = outcome.lag_ms.max(radio.take_lag()?.as_millis());
            }
            let mut wake = now + POLL;
            for driver in drivers.iter_mut() {
                driver.step(now)?;
                wake = wake.min(driver.next_due().unwrap_or(wake));
            }
            thread::sleep(wake.saturating_sub(start.elapsed()));
            Ok(now >= window.deadline() || drivers.iter().all(|driver| driver.is_done(now)))
        };

        for boundary in [window.start(), window.end()] {
            while start.elapsed() < boundary {
                step(radio)?;
            }
            outcome.airtime = radio.take_airtime()?;
        }
        // The daemons are asked while the load is still on.
        let snapshot = thread::scope(|scope| {
            let snapshot = scope.spawn(|| daemons::snapshot(self));
            while !(step(radio)? && snapshot.is_finished()) {}
            anyhow::Ok(snapshot.join().expect("the snapshot does not panic"))
        })?;
        if let Err(error) = snapshot {
            eprintln!("warning: {self}: no snapshot of {error:#}");
        }
        Ok(start.elapsed())
    }
}

impl fmt::Display for Run<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scene, variant, seed) = (&self.scene.name, self.variant, self.seed);
        write!(f, "{scene}, {variant}, seed {seed}")
    }
}
