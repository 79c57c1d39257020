//! Puts a scene's flows on the mesh, with ordinary sockets and ordinary programs.

mod command;
mod driver;
mod film;
mod footage;
mod streams;
mod tcp;

use anyhow::Result;
use faircast_tests::netns::Netns;

pub use self::driver::Driver;
use self::driver::Ends;
use super::plan::Run;
use faircast_lab::scene::Traffic;
use faircast_lab::schedule::Schedule;

/// Opens the sockets and starts the servers.
pub fn prepare<'a>(
    run: &'a Run,
    nodes: &[Netns],
    schedule: &'a Schedule,
) -> Result<Vec<Box<dyn Driver + 'a>>> {
    let mut drivers: Vec<Box<dyn Driver>> =
        vec![Box::new(streams::Streams::open(run, nodes, schedule)?)];
    for (index, flow) in run.scene.flows.iter().enumerate() {
        let window = run.window;
        let receiver = flow.receivers()[0];
        let stop = flow.stop.unwrap_or(window.deadline());
        let ends = Ends {
            flow: index,
            run,
            sender: &nodes[flow.source()],
            receiver: &nodes[receiver],
            address: run.scene.destination(index),
            active: flow.start..stop.min(window.deadline()),
            measured: flow.start.max(window.start())..stop.min(window.end()),
        };
        drivers.push(match &flow.traffic {
            Traffic::Stream(_) | Traffic::Camera(_) | Traffic::Pages { .. } => continue,
            Traffic::Tcp { kbps, .. } => Box::new(tcp::Tcp::prepare(&ends, *kbps)?),
            Traffic::Command { server, client } => {
                Box::new(command::Pair::prepare(&ends, server, client)?)
            }
            Traffic::Film { kbps } => Box::new(film::Film::prepare(&ends, *kbps)?),
        });
    }
    Ok(drivers)
}
