//! `faircast sim`.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use faircast_sim::Experiment;

use super::args::Sim;

pub fn run(args: &Sim) -> io::Result<()> {
    // Simulated gateways would log each receiver that comes and goes.
    log::set_max_level(log::LevelFilter::Error);
    let seed = u64::from(args.seed);
    let experiment = Experiment::find(&args.scenario, seed)?;
    let seeds = seed..seed + u64::from(args.runs);
    let Some(path) = &args.plot else {
        return experiment.run(seeds).map(drop);
    };
    // Created first, so that a wrong path does not waste the run.
    let mut file = create_svg(path).map_err(|error| cannot_plot(path, error))?;
    let svg = experiment.run(seeds)?.plot()?;
    file.write_all(svg.as_bytes())
        .map_err(|error| cannot_plot(path, error))
}

fn create_svg(path: &Path) -> io::Result<File> {
    match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("svg") => File::create(path),
        _ => Err(io::Error::other("the name must end in .svg")),
    }
}

fn cannot_plot(path: &Path, error: io::Error) -> io::Error {
    io::Error::other(format!("cannot plot to {}: {error}", path.display()))
}
