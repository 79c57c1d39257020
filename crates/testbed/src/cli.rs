//! `cargo xtask lab`: plans the runs, has them executed, and reports on each scene.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::num::NonZero;
use std::path::{self, Path, PathBuf};
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, ensure};
use faircast_lab::delivery::Window;
use faircast_lab::radio;
use faircast_lab::scene::{QuirkFlags, Scene, Traffic};
use faircast_lab::schedule::Schedule;
use faircast_lab::workspace;

use super::outcome::Outcome;
use super::plan::{Run, Settings};
use super::programs::{Program, Series};
use super::report::Report;
use super::variant::Variant;
use super::{interrupt, privilege, queue, video};

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Args {
    /// Names from tests/scenes, or paths
    #[arg(required_unless_present = "programs", value_name = "SCENE")]
    scenes: Vec<String>,
    /// In place of scenes: real programs beside a download, on a narrow link
    #[arg(
        long,
        value_delimiter = ',',
        conflicts_with = "scenes",
        value_name = "PROGRAM,..."
    )]
    programs: Vec<Program>,
    /// The variants to run [default: plain,paper,level; for video, plain,level]
    #[arg(long, value_delimiter = ',', value_name = "VARIANT,...")]
    only: Vec<Variant>,
    /// Runs of each variant
    #[arg(long, default_value = "1", value_name = "N")]
    seeds: NonZero<u64>,
    /// The second at which measuring ends [default: 70; on 802.11n, 40]
    #[arg(long, value_name = "N")]
    seconds: Option<usize>,
    /// The second at which measuring starts [default: 3/7 of --seconds; on 802.11n, 1/4]
    #[arg(long, value_name = "N")]
    from: Option<usize>,
    /// Runs side by side [default: two for each core; for programs, one]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// Let the daemons find multicast relays, and ignore the scene's
    #[arg(long)]
    on_demand: bool,
    #[command(flatten)]
    quirks: QuirkFlags,
    /// Fail if `level` misses a required figure, or a packet arrives twice
    #[arg(long)]
    check: bool,
    /// Where results and logs go, in a directory for each scene [default: a new one in target/lab]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Use the binaries in DIR, and build nothing
    #[arg(long, value_name = "DIR")]
    bin_dir: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let scenes = args.scenes()?;
    let settings = Settings {
        bin_dir: args.binaries(&scenes)?,
        on_demand: args.on_demand,
    };
    for scene in &scenes {
        prepare(scene, args.window(scene)?)?;
    }
    let out = args.out()?;
    if !privilege::is_root() {
        let options = [("--bin-dir", &*settings.bin_dir), ("--out", &*out)];
        return Err(privilege::become_root(&options));
    }

    let names = scenes.iter().map(|scene| scene.name.clone());
    let names = names.chain(args.programs.iter().map(Program::to_string));
    let directories: Vec<_> = names.map(|name| out.join(name)).collect();
    let _claims = (directories.iter().map(|d| claim(d))).collect::<Result<Vec<_>>>()?;
    interrupt::catch();
    let result = match scenes.is_empty() {
        true => args.series(&settings, &out).run(&args.programs),
        false => experiment(args, &scenes, &settings, &out),
    };
    directories
        .iter()
        .try_for_each(|d| privilege::hand_back(d))?;
    result
}

/// Compiles and encodes what the scene needs, which must not happen as root or beside a radio.
fn prepare(scene: &Scene, window: Window) -> Result<()> {
    ensure!(
        scene.speed == 0.0 || scene.radio.is_for_ns3(),
        "in real time, nodes move only on 802.11b without RTS; run {} with `cargo sim model`",
        scene.name
    );
    if scene.radio.is_for_ns3() {
        radio::binary()?;
    }
    for flow in &scene.flows {
        if let Traffic::Film { kbps } = flow.traffic {
            video::clip(kbps, window)?;
        }
    }
    Schedule::new(scene, 0, Duration::ZERO).map(drop)
}

fn experiment(args: &Args, scenes: &[Scene], settings: &Settings, out: &Path) -> Result<()> {
    let mut runs = Vec::new();
    for scene in scenes {
        let window = args.window(scene)?;
        for variant in Variant::select(scene, &args.only) {
            runs.extend((1..=args.seeds.get()).map(|seed| Run {
                scene,
                variant,
                seed,
                window,
                settings,
                directory: out.join(&scene.name).join(format!("{variant}-{seed}")),
                progress: AtomicUsize::new(0),
            }));
        }
    }
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let results = queue::execute(&runs, args.jobs.map_or(2 * cores, NonZero::get));

    let mut outcomes: BTreeMap<&str, BTreeMap<Variant, Vec<Outcome>>> = BTreeMap::new();
    let mut failures = 0;
    for (run, result) in runs.iter().zip(results) {
        interrupt::check()?;
        let decoded = result.and_then(|mut outcome| {
            outcome
                .videos
                .iter_mut()
                .try_for_each(video::Video::decode)?;
            Ok(outcome)
        });
        match decoded {
            Ok(outcome) => {
                let scene = outcomes.entry(&run.scene.name).or_default();
                scene.entry(run.variant).or_default().push(outcome);
            }
            Err(error) => {
                eprintln!("error: {error:#}");
                failures += 1;
            }
        }
    }

    let mut short = Vec::new();
    for scene in scenes {
        let Some(outcomes) = outcomes.remove(&*scene.name) else {
            continue;
        };
        let report = Report::new(scene, args.window(scene)?, settings, outcomes)?;
        report.print(io::stdout())?;
        report.save(&out.join(&scene.name))?;
        for warning in report.warnings() {
            eprintln!("warning: {}, {warning}", scene.name);
        }
        if args.check && !report.is_judged() {
            let name = &scene.name;
            eprintln!("warning: {name} ran no `level`, or has no required figure to check");
        }
        short.extend((args.check && report.fails()).then_some(&*scene.name));
    }
    println!("\nresults and logs: {}", out.display());
    ensure!(failures == 0, "{failures} of {} runs failed", runs.len());
    ensure!(short.is_empty(), "falls short: {}", short.join(", "));
    Ok(())
}

impl Args {
    fn scenes(&self) -> Result<Vec<Scene>> {
        let scenes = self
            .scenes
            .iter()
            .map(|name| Scene::load_for_real_time(name).map(|scene| self.quirks.apply(scene)));
        let scenes = scenes.collect::<Result<Vec<_>>>()?;
        let mut names = BTreeSet::new();
        for Scene { name, .. } in &scenes {
            ensure!(names.insert(name), "{name} is given twice; try --seeds");
        }
        Ok(scenes)
    }

    fn series<'a>(&'a self, settings: &'a Settings, out: &'a Path) -> Series<'a> {
        Series {
            variants: match &self.only[..] {
                [] => &[Variant::Plain, Variant::Level],
                only => only,
            },
            runs: self.seeds.get(),
            counted: self.from.unwrap_or(10) as f64..self.seconds.unwrap_or(40) as f64,
            jobs: self.jobs.map_or(1, NonZero::get),
            check: self.check,
            bin_dir: &settings.bin_dir,
            out,
        }
    }

    fn window(&self, scene: &Scene) -> Result<Window> {
        Window::of(scene, self.from, self.seconds)
    }

    fn binaries(&self, scenes: &[Scene]) -> Result<PathBuf> {
        let variants = |scene| Variant::select(scene, &self.only);
        let daemons = scenes
            .iter()
            .flat_map(variants)
            .any(|v| v != Variant::Plain)
            || !self.programs.is_empty();
        let mut flows = scenes.iter().flat_map(|scene| &scene.flows);
        let commands = flows.any(|flow| matches!(flow.traffic, Traffic::Command { .. }));
        let directory = match &self.bin_dir {
            Some(directory) => path::absolute(directory)?,
            None if daemons || commands => workspace::build_release()?,
            None => workspace::target().join("release"),
        };
        for name in ["faircastd", "faircastctl"].iter().filter(|_| daemons) {
            ensure!(
                directory.join(name).is_file(),
                "there is no {name} in {}; build it, or leave out --bin-dir",
                directory.display()
            );
        }
        Ok(directory)
    }

    fn out(&self) -> Result<PathBuf> {
        let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let fresh = workspace::target().join(format!("lab/{now}-{}", std::process::id()));
        let out = path::absolute(self.out.as_ref().unwrap_or(&fresh))?;
        fs::create_dir_all(&out).with_context(|| format!("cannot create {}", out.display()))?;
        Ok(out)
    }
}

/// Keeps other labs out of `directory` for as long as the file stays open.
fn claim(directory: &Path) -> Result<File> {
    let name = directory.display();
    fs::create_dir_all(directory).with_context(|| format!("cannot create {name}"))?;
    let lock = File::open(directory)?;
    (lock.try_lock()).map_err(|_| anyhow!("another lab is using {name}; choose another --out"))?;
    Ok(lock)
}
