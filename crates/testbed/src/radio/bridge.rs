//! A thread that keeps the radio of `crates/radio` in step with the wall clock, between TAP devices.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faircast_common::report;
use faircast_radio::{Airtime, Frame, Radio};
use faircast_tests::capture;
use faircast_tests::netns::Netns;

/// How often hosts and the radio exchange frames, as with ns-3.
const TICK: Duration = Duration::from_micros(200);
/// Bytes: the longest that 802.11 carries, with an Ethernet header.
const MAX_FRAME: usize = 2304 + 14;

/// The thread and the devices end when this is dropped.
pub struct Bridge {
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<Result<()>>>,
}

struct State {
    radio: Radio,
    taps: Vec<File>,
    lag: Duration,
}

impl Bridge {
    pub fn start(radio: Radio, nodes: &[Netns], device: &str, nice: libc::c_int) -> Result<Self> {
        let taps = nodes
            .iter()
            .map(|netns| netns.enter(|| capture::create_tun(device, libc::IFF_TAP)));
        let state = Arc::new(Mutex::new(State {
            radio,
            taps: taps.collect::<Result<_>>()?,
            lag: Duration::ZERO,
        }));
        let shared = Arc::downgrade(&state);
        let thread = thread::spawn(move || {
            // SAFETY: takes no pointers. On Linux, 0 means the calling thread alone.
            unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) };
            serve(&shared)
        });
        let thread = Some(thread);
        Ok(Self { state, thread })
    }

    pub fn take_airtime(&mut self) -> Result<Airtime> {
        Ok(self.state()?.radio.take_airtime())
    }

    pub fn take_lag(&mut self) -> Result<Duration> {
        Ok(mem::take(&mut self.state()?.lag))
    }

    fn state(&mut self) -> Result<MutexGuard<'_, State>> {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            thread.join().ok().context("the radio has panicked")??;
        }
        self.state.lock().ok().context("the radio has panicked")
    }
}

/// A radio that has fallen behind still takes every tick. The kernel forwards a frame within the
/// write that delivers it, so relaying stays true to simulated time while it catches up.
fn serve(state: &Weak<Mutex<State>>) -> Result<()> {
    let (start, mut due) = (Instant::now(), Duration::ZERO);
    loop {
        due += TICK;
        thread::sleep(due.saturating_sub(start.elapsed()));
        let Some(state) = state.upgrade() else {
            return Ok(());
        };
        let mut state = state.lock().expect("the other side does not panic");
        state.lag = state.lag.max(start.elapsed().saturating_sub(due));
        state.deliver(due).context("cannot deliver a frame")?;
        state.collect().context("cannot read a frame")?;
    }
}

impl State {
    fn deliver(&mut self, until: Duration) -> io::Result<()> {
        while let Some(arrival) = self.radio.advance(until) {
            match self.taps[arrival.node].write(&arrival.frame.into_ethernet()) {
                // EIO: the interface is down, and hears nothing.
                Err(error) if error.raw_os_error() != Some(libc::EIO) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn collect(&mut self) -> io::Result<()> {
        let watch = |tap: &File| libc::pollfd {
            fd: tap.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let mut watched: Vec<_> = self.taps.iter().map(watch).collect();
        // SAFETY: the pointer and the length are those of `watched`. A failure leaves all unready.
        unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as _, 0) };
        let mut bytes = [0; MAX_FRAME];
        for node in (0..watched.len()).filter(|&node| watched[node].revents != 0) {
            loop {
                let len = match self.taps[node].read(&mut bytes) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    result => result?,
                };
                if let Some(frame) = Frame::from_ethernet(&bytes[..len], report::PORT) {
                    self.radio.send(node, frame);
                }
            }
        }
        Ok(())
    }
}
