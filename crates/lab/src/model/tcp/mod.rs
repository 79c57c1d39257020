//! A download: both ends of one TCP connection, as plain state. It counts in whole segments, and
//! has no handshake, no ECN and no tail-loss probe.

mod cubic;
mod receiver;
mod sender;

use std::ops::Range;
use std::time::Duration;

use self::receiver::Receiver;
use self::sender::Sender;

/// Bytes of IPv4 and TCP headers, with timestamps.
const HEADERS: u16 = 52;
/// The payload of a 1500-byte packet.
const MSS: u32 = 1448;
/// Bytes: what Linux's default buffer of 6 MiB lets a receiver advertise.
const RECEIVE_WINDOW: u32 = 3 << 20;

/// Names one transmission, as the timestamp option does.
#[derive(Clone, Copy, Debug, Default)]
pub struct Echo {
    serial: u32,
    sent: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Segment {
    Data { seq: u32, echo: Echo },
    Ack(Ack),
}

#[derive(Clone, Copy, Debug)]
pub struct Ack {
    /// The first segment that is missing.
    next: u32,
    /// The start and end of the runs beyond it that grew last. Unused ones are empty.
    blocks: [(u32, u32); 3],
    echo: Echo,
    /// As it stands in the header, before scaling.
    window: u16,
}

impl Segment {
    pub fn ip_len(&self) -> u16 {
        match self {
            Self::Data { .. } => HEADERS + MSS as u16,
            Self::Ack(ack) => match ack.blocks.iter().filter(|(a, b)| a < b).count() {
                0 => HEADERS,
                blocks => HEADERS + 4 + 8 * blocks as u16,
            },
        }
    }

    /// The header's window field. That of data is Linux's first, since nothing flows the other way.
    pub fn window(&self) -> u16 {
        match self {
            Self::Data { .. } => 502,
            Self::Ack(ack) => ack.window,
        }
    }

    pub fn cap_window(&mut self, cap: u16) {
        if let Self::Ack(ack) = self {
            ack.window = ack.window.min(cap);
        }
    }
}

pub struct Download {
    sender: Sender,
    receiver: Receiver,
}

impl Download {
    /// With `kbps`, the sender's program writes no faster than that.
    pub fn new(active: Range<Duration>, kbps: Option<f64>, window_scale: u32) -> Self {
        let gap = kbps.map_or(0.0, |kbps| f64::from(MSS) / (125.0 * kbps));
        let gap = Duration::try_from_secs_f64(gap).unwrap_or(active.end);
        Self {
            sender: Sender::new(active, gap, window_scale),
            receiver: Receiver::new((RECEIVE_WINDOW >> window_scale) as u16),
        }
    }

    /// A segment has reached the end that it was meant for.
    pub fn receive(&mut self, now: Duration, segment: Segment) {
        match segment {
            Segment::Data { seq, echo } => self.receiver.receive(now, seq, echo),
            Segment::Ack(ack) => self.sender.receive(now, &ack),
        }
    }

    /// The next segment that either end sends now.
    pub fn poll(&mut self, now: Duration) -> Option<Segment> {
        let ack = self.receiver.poll(now).map(Segment::Ack);
        ack.or_else(|| self.sender.poll(now))
    }

    /// When to poll again, once there is nothing to send.
    pub fn deadline(&self) -> Option<Duration> {
        let ends = [self.sender.deadline(), self.receiver.deadline()];
        ends.into_iter().flatten().min()
    }

    /// The second at which the receiver's program read, and how many bytes.
    pub fn reads(&self) -> impl Iterator<Item = (f64, u64)> {
        self.receiver.reads.iter().copied()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const SECONDS: u64 = 60;
    const ONE_WAY: Duration = Duration::from_millis(20);

    /// Segments a second over a path that carries 1,000 and queues 50. `tamper` may change or lose any.
    fn goodput(kbps: Option<f64>, mut tamper: impl FnMut(Duration, &mut Segment) -> bool) -> f64 {
        let mut download = Download::new(Duration::ZERO..Duration::from_secs(SECONDS), kbps, 7);
        let (mut queue, mut wire) = (VecDeque::new(), VecDeque::new());
        for now in (0..1000 * SECONDS).map(Duration::from_millis) {
            wire.extend(queue.pop_front().map(|segment| (now + ONE_WAY, segment)));
            while let Some((_, segment)) = wire.pop_front_if(|(due, _)| *due <= now) {
                download.receive(now, segment);
            }
            while let Some(mut segment) = download.poll(now) {
                match (tamper(now, &mut segment), segment) {
                    (true, Segment::Ack(_)) => wire.push_back((now + ONE_WAY, segment)),
                    (true, Segment::Data { .. }) if queue.len() < 50 => queue.push_back(segment),
                    _ => {}
                }
            }
            assert!(download.deadline().is_none_or(|due| due > now));
        }
        let bytes: u64 = download.reads().map(|(_, bytes)| bytes).sum();
        bytes as f64 / f64::from(MSS) / SECONDS as f64
    }

    #[test]
    fn it_fills_a_path_or_keeps_the_pace_of_its_program() {
        assert!(goodput(None, |_, _| true) > 980.0);
        let paced = goodput(Some(300.0 * f64::from(MSS) / 125.0), |_, _| true);
        assert!((295.0..301.0).contains(&paced), "{paced}");
    }

    #[test]
    fn random_loss_slows_it_as_the_square_root_law_says() {
        // 1.22 / (RTT * sqrt(p)) is 298 segments a second.
        let mut rng = fastrand::Rng::with_seed(1);
        let rate = goodput(None, |_, _| rng.f64() > 0.01);
        assert!((220.0..380.0).contains(&rate), "{rate}");
    }

    #[test]
    fn a_capped_window_sets_the_rate_and_one_below_a_segment_leaves_a_trickle() {
        let capped = |cap| {
            goodput(None, |_, segment| {
                segment.cap_window(cap);
                true
            })
        };
        // 114 << 7 is ten segments for each round trip of 42 ms.
        assert!((220.0..250.0).contains(&capped(114)), "{}", capped(114));
        assert!((1.0..5.0).contains(&capped(5)), "{}", capped(5));
    }

    #[test]
    fn it_comes_back_after_an_outage() {
        let rate = goodput(None, |now, _| !(10..20).contains(&now.as_secs()));
        assert!((650.0..830.0).contains(&rate), "{rate}");
    }
}
