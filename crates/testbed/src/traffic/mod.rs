//! Puts a scene's flows on the mesh, with ordinary sockets and ordinary programs.

mod command;
mod driver;
mod film;
mod footage;
mod tcp;
mod udp;

use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::scene::Traffic;
use faircast_lab::schedule::Schedule;
use faircast_lab::tally::Tally;
use faircast_tests::netns::Netns;

use self::driver::{Driver, Ends};
use super::outcome::Outcome;
use super::plan::Run;

pub struct Flows<'a> {
    schedule: &'a Schedule,
    made: usize,
    /// By flow.
    drivers: Vec<Box<dyn Driver + 'a>>,
    tally: Tally<'a>,
}

impl<'a> Flows<'a> {
    /// Opens the sockets and starts the servers.
    pub fn prepare(run: &'a Run, nodes: &'a [Netns], schedule: &'a Schedule) -> Result<Self> {
        let mut drivers = Vec::new();
        for (index, flow) in run.scene.flows.iter().enumerate() {
            let window = run.window;
            let stop = flow.stop.unwrap_or(window.deadline());
            let ends = Ends {
                flow: index,
                run,
                schedule,
                nodes,
                sender: &nodes[flow.source()],
                receiver: &nodes[flow.receivers()[0]],
                address: run.scene.destination(index),
                active: flow.start..stop.min(window.deadline()),
                measured: flow.start.max(window.start())..stop.min(window.end()),
            };
            drivers.push(driver(&ends, &flow.traffic).context(format!("flow {index}"))?);
        }
        Ok(Self {
            schedule,
            made: 0,
            drivers,
            tally: Tally::new(run.scene, &schedule.packets, run.window),
        })
    }

    /// Does whatever is due, and returns when the schedule's next packet is.
    pub fn step(&mut self, now: Duration) -> Result<Option<Duration>> {
        let packets = &self.schedule.packets;
        while let Some(packet) = packets.get(self.made).filter(|packet| packet.at <= now) {
            self.drivers[packet.flow].make(self.made)?;
            self.made += 1;
        }
        for driver in &mut self.drivers {
            driver.step(now, &mut self.tally)?;
        }
        Ok(packets.get(self.made).map(|packet| packet.at))
    }

    pub fn is_done(&self, now: Duration) -> bool {
        self.tally.is_final(now) && self.drivers.iter().all(|driver| driver.is_done(now))
    }

    pub fn finish(self, now: Duration, outcome: &mut Outcome) -> Result<()> {
        (outcome.deliveries, outcome.transfers) = (self.tally.deliveries(), self.tally.transfers());
        for driver in self.drivers {
            driver.finish(now, outcome)?;
        }
        outcome.transfers.sort_by_key(|transfer| transfer.flow);
        Ok(())
    }
}

fn driver<'a>(ends: &Ends<'a>, traffic: &Traffic) -> Result<Box<dyn Driver + 'a>> {
    Ok(match traffic {
        Traffic::Command { server, client } => {
            Box::new(command::Pair::prepare(ends, server, client)?)
        }
        Traffic::Film { kbps } => Box::new(film::Film::prepare(ends, *kbps)?),
        _ if traffic.is_tcp() => Box::new(tcp::Tcp::listen(ends)?),
        _ => Box::new(udp::Udp::open(ends)?),
    })
}
