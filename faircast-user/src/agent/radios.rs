//! Reads the radios on a thread of its own: a driver may wait seconds for its firmware.

use std::io;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use faircast_common::control::MAX_PORTS;
use faircast_mesh::Router;
use faircast_mesh::radio::Readings;

use super::os::now;
use super::ports::Port;
use crate::plane::nl80211::Nl80211;

/// Some firmware counts no more often.
const PERIOD: Duration = Duration::from_secs(1);

pub struct Radios {
    /// The slot and the index of each interface to ask about.
    questions: SyncSender<Vec<(u8, u32)>>,
    answers: Receiver<(u8, Duration, Readings)>,
    due: Duration,
}

impl Radios {
    /// The thread has the privileges of its caller, and ends with this value.
    pub fn start() -> io::Result<Self> {
        let (questions, asked) = mpsc::sync_channel::<Vec<(u8, u32)>>(1);
        let (answered, answers) = mpsc::sync_channel(MAX_PORTS);
        let serve = move || {
            let mut driver = None;
            for (slot, ifindex) in asked.iter().flatten() {
                driver = driver.or_else(|| Nl80211::open().ok());
                if let Some(Ok(readings)) = driver.as_ref().map(|driver| driver.read(ifindex)) {
                    _ = answered.try_send((slot, now(), readings));
                }
            }
        };
        std::thread::Builder::new()
            .name("radios".into())
            .spawn(serve)?;
        Ok(Self {
            questions,
            answers,
            due: Duration::ZERO,
        })
    }

    /// Hands on what has been read, and asks again when that is due.
    pub fn update(&mut self, ports: &[Port], router: &mut Router) {
        for (slot, at, readings) in self.answers.try_iter() {
            router.set_readings(at, slot, readings);
        }
        if now() >= self.due {
            self.due = now() + PERIOD;
            let radios = ports.iter().filter(|port| port.mesh).filter_map(|port| {
                let link = &port.attached.as_ref()?.link;
                // VLANs on one radio share its air.
                let radio = link.lower.or(link.kind.is_empty().then_some(link.index));
                Some((port.slot, radio?))
            });
            _ = self.questions.try_send(radios.collect());
        }
    }
}
