//! One scene, one variant, one seed: from no namespaces to no namespaces.

use std::fs;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faircast_lab::scene::Routing;
use faircast_lab::schedule::Schedule;
use faircast_tests::process::Process;

use super::daemons::{self, Daemons};
use super::mesh::Mesh;
use super::outcome::Outcome;
use super::plan::Run;
use super::radio::RealRadio;
use super::traffic::Flows;
use super::{babel, interrupt};

/// Between the last daemon's start and the first packet.
const SETTLE: Duration = Duration::from_secs(3);
/// The longest that arrivals wait in their sockets, and so the error of a delay.
const POLL: Duration = Duration::from_millis(1);

/// Everything that must stay alive under the traffic, in the order in which it is stopped.
struct Network<'a> {
    daemons: Daemons,
    routers: Vec<Process>,
    radio: &'a mut RealRadio,
}

/// Calls `ready` between setting up and the first packet.
pub fn execute(run: &Run, ready: impl FnOnce() -> Result<()>) -> Result<Outcome> {
    interrupt::check()?;
    if run.directory.exists() {
        fs::remove_dir_all(&run.directory)?;
    }
    fs::create_dir(&run.directory)
        .with_context(|| format!("cannot create {}", run.directory.display()))?;

    let mut mesh = Mesh::build(run.scene, run.seed)?;
    let mut network = Network {
        routers: match run.scene.routing {
            Routing::Static => Vec::new(),
            Routing::Babel => babel::start(run.scene, &mesh.nodes, &run.directory)?,
        },
        daemons: Daemons::start(run, &mesh.nodes)?,
        radio: &mut mesh.radio,
    };
    let schedule = Schedule::new(run.scene, run.seed, run.window.deadline())?;
    let mut flows = Flows::prepare(run, &mesh.nodes, &schedule)?;
    ready()?;
    let prepared = Instant::now();
    interrupt::wait_for("the mesh to settle", Duration::MAX, || {
        Ok(prepared.elapsed() >= SETTLE)
    })?;

    let mut outcome = Outcome {
        seed: run.seed,
        ..Outcome::default()
    };
    let now = drive(run, &mut network, &mut flows, &mut outcome)?;
    flows.finish(now, &mut outcome)?;
    Ok(outcome)
}

/// Keeps the traffic going until everything sent within the window is accounted for, and
/// returns the time that this took.
fn drive(
    run: &Run,
    network: &mut Network,
    flows: &mut Flows,
    outcome: &mut Outcome,
) -> Result<Duration> {
    let window = run.window;
    let radio = &mut *network.radio;
    radio.take_lag()?;
    let start = Instant::now();

    let mut step = |radio: &mut RealRadio| -> Result<bool> {
        interrupt::check()?;
        let now = start.elapsed();
        let second = now.as_secs() as usize;
        if run.progress.swap(second, Ordering::Relaxed) != second {
            network.daemons.ensure_running()?;
            (network.routers.iter_mut()).try_for_each(Process::ensure_running)?;
            outcome.lag_ms = outcome.lag_ms.max(radio.take_lag()?.as_millis());
        }
        let wake = flows.step(now)?.unwrap_or(Duration::MAX).min(now + POLL);
        thread::sleep(wake.saturating_sub(start.elapsed()));
        Ok(now >= window.deadline() || flows.is_done(now))
    };

    for boundary in [window.start(), window.end()] {
        while start.elapsed() < boundary {
            step(radio)?;
        }
        outcome.airtime = radio.take_airtime()?;
    }
    // The daemons are asked while the load is still on.
    let snapshot = thread::scope(|scope| {
        let snapshot = scope.spawn(|| daemons::snapshot(run));
        while !(step(radio)? && snapshot.is_finished()) {}
        anyhow::Ok(snapshot.join().expect("the snapshot does not panic"))
    })?;
    if let Err(error) = snapshot {
        eprintln!("warning: {run}: no snapshot of {error:#}");
    }
    Ok(start.elapsed())
}
