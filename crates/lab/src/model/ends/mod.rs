//! The programs and transports at the two ends of a flow that answers its network. Plain UDP needs
//! none. All times are the scene's.

mod srt;
mod stream;

use std::time::Duration;

pub use self::srt::Message;
use faircast_netsim::tcp::Options;

use self::srt::Srt;
use self::stream::{Camera, Download, Pages, Sockets};
use super::kernel::Content;
use crate::scene::{Over, Scene, Traffic};
use crate::schedule::Schedule;
use crate::tally::Tally;

/// What one end hands to its host.
pub struct Outgoing {
    pub content: Content,
    /// Each of a flow's connections has a port of its own.
    pub connection: usize,
    /// From the flow's receiver to its source.
    pub back: bool,
}

pub trait Ends {
    /// The source's program has made this packet of the schedule.
    fn make(&mut self, _now: Duration, _id: usize) {}

    /// A packet has reached the end that it was meant for.
    fn receive(&mut self, now: Duration, connection: usize, content: Content, tally: &mut Tally);

    /// The next packet that either end sends now. [`Self::offered`] must follow.
    fn poll(&mut self, now: Duration, tally: &mut Tally) -> Option<Outgoing>;

    /// Whether its host let the packet out.
    fn offered(&mut self, _now: Duration, _packet: &Outgoing, _has_left: bool) {}

    /// When to poll again, once there is nothing to send.
    fn deadline(&self) -> Option<Duration>;
}

/// `share` is that of its rate to which a flow over TCP is paced.
pub fn of<'a>(
    scene: &'a Scene,
    schedule: &'a Schedule,
    index: usize,
    share: Option<f64>,
    rng: &mut fastrand::Rng,
) -> Option<Box<dyn Ends + 'a>> {
    let flow = &scene.flows[index];
    let mut options = |kbps: Option<f64>| Options {
        congestion: flow.congestion,
        pace: share.zip(kbps).map(|(share, kbps)| 125.0 * share * kbps),
        window_scale: rng.u32(7..=10),
        receiver_opens: matches!(flow.traffic, Traffic::Pages { .. }),
    };
    Some(match flow.traffic {
        Traffic::Tcp { kbps, connections } => {
            let options = options(kbps.map(|kbps| f64::from(kbps) / connections as f64));
            let mut sockets = Sockets::new(flow, options, Download::new(index));
            (0..connections).for_each(|_| sockets.open(flow.start).write(Download::ENDLESS));
            Box::new(sockets)
        }
        Traffic::Pages { .. } => Box::new(Sockets::new(flow, options(None), Pages::new(schedule))),
        Traffic::Camera(camera) if camera.over == Over::Tcp => {
            let options = options(Some(camera.kbps.into()));
            let mut sockets = Sockets::new(flow, options, Camera::new(camera, schedule));
            sockets.open(flow.start);
            Box::new(sockets)
        }
        Traffic::Camera(camera) if camera.over == Over::Srt => {
            Box::new(Srt::new(flow, schedule, rng))
        }
        _ => return None,
    })
}
