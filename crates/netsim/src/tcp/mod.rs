//! Both ends of one TCP connection that carries data one way, as plain state, after Linux with its
//! default settings. So there is no ECN. Closing is left out.

mod bbr;
mod control;
mod cubic;
mod flight;
mod receiver;
mod rtt;
mod sender;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::Deserialize;

use self::receiver::Receiver;
use self::sender::Sender;

/// Bytes of IPv4 and TCP headers, with timestamps.
const HEADERS: u32 = 52;
/// The payload of a 1500-byte packet.
pub const MSS: u32 = 1448;
/// Bytes: what a buffer of 6 MiB lets a receiver advertise.
const RECEIVE_WINDOW: u32 = 3 << 20;
/// SYNs that go a second apart before the gaps double: `tcp_syn_linear_timeouts`.
const LINEAR_SYNS: u32 = 4;

#[derive(Clone, Copy, Debug)]
pub enum Segment {
    Syn,
    SynAck,
    /// The handshake's third packet.
    Established,
    /// Until it leaves its host, it may hold several segments, as with TSO.
    Data(Data),
    Ack(Ack),
}

#[derive(Clone, Copy, Debug)]
pub struct Data {
    seq: u64,
    len: u32,
    /// Stands for the timestamp option.
    sent: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Ack {
    /// The first byte that is missing.
    next: u64,
    /// The start and end of the runs beyond it that grew last. Unused ones are empty.
    blocks: [(u64, u64); 3],
    /// When the segment that last moved `next` was sent.
    echo: Duration,
    /// As it stands in the header, before scaling.
    window: u16,
}

impl Segment {
    /// Whether it holds the connection's first byte.
    pub fn is_first(&self) -> bool {
        matches!(self, Self::Data(data) if data.seq == 0)
    }

    /// The packets that it becomes on the air.
    pub fn split(self) -> impl Iterator<Item = Self> {
        (0..self.count()).map(move |index| match self {
            Self::Data(data) => Self::Data(Data {
                seq: data.seq + u64::from(index * MSS),
                len: MSS.min(data.len - index * MSS),
                ..data
            }),
            other => other,
        })
    }

    pub fn count(&self) -> u32 {
        match self {
            Self::Data(data) => data.len.div_ceil(MSS),
            _ => 1,
        }
    }

    pub fn ip_len(&self) -> u16 {
        let more = match self {
            Self::Syn | Self::SynAck => 8,
            Self::Established => 0,
            Self::Data(data) => data.len,
            Self::Ack(ack) => match ack.blocks.iter().filter(|(a, b)| a < b).count() {
                0 => 0,
                blocks => 4 + 8 * blocks as u32,
            },
        };
        (HEADERS + more) as u16
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Congestion {
    #[default]
    Cubic,
    Reno,
    Bbr,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub congestion: Congestion,
    /// Bytes a second, as `SO_MAX_PACING_RATE` sets it.
    pub pace: Option<f64>,
    pub window_scale: u32,
    /// The end that will receive the data sends the SYN, as a browser does.
    pub receiver_opens: bool,
}

/// One end's part in the handshake.
#[derive(Default)]
struct Greeting {
    /// When its SYN or SYN-ACK is next due.
    due: Option<Duration>,
    tries: u32,
    last: Duration,
    is_done: bool,
}

impl Greeting {
    fn poll(&mut self, now: Duration, linear: u32) -> bool {
        let is_due = self.due.is_some_and(|due| due <= now);
        if is_due {
            let wait = Duration::from_secs(1 << self.tries.saturating_sub(linear).min(6));
            (self.due, self.last) = (Some(now + wait), now);
            self.tries += 1;
        }
        is_due
    }
}

pub struct Connection {
    sender: Sender,
    receiver: Receiver,
    receiver_opens: bool,
    client: Greeting,
    server: Greeting,
    owes_established: bool,
}

impl Connection {
    pub fn open(at: Duration, options: Options) -> Self {
        Self {
            sender: Sender::new(options),
            receiver: Receiver::new((RECEIVE_WINDOW >> options.window_scale) as u16),
            receiver_opens: options.receiver_opens,
            client: Greeting {
                due: Some(at),
                ..Greeting::default()
            },
            server: Greeting::default(),
            owes_established: false,
        }
    }

    /// The sender's program puts so many more bytes in its socket.
    pub fn write(&mut self, bytes: u64) {
        self.sender.write(bytes);
    }

    /// Forgets what has been written and not yet sent.
    pub fn abandon(&mut self) {
        self.sender.abandon();
    }

    /// Bytes in the sender's socket: not sent, or not acknowledged.
    pub fn queued(&self) -> u64 {
        self.sender.queued()
    }

    /// The bytes that the receiver's program has been able to read.
    pub fn read(&self) -> u64 {
        self.receiver.read()
    }

    /// Whether the segment goes from the data's receiver to its sender.
    pub fn goes_back(&self, segment: &Segment) -> bool {
        match segment {
            Segment::Syn | Segment::Established => self.receiver_opens,
            Segment::SynAck => !self.receiver_opens,
            Segment::Data(_) => false,
            Segment::Ack(_) => true,
        }
    }

    /// A segment has reached the end that it was meant for.
    pub fn receive(&mut self, now: Duration, segment: Segment) {
        match segment {
            Segment::Syn if self.server.is_done => {}
            Segment::Syn => self.server.due = Some(now),
            Segment::SynAck => {
                self.owes_established = true;
                self.establish(now, true);
            }
            Segment::Established => self.establish(now, false),
            Segment::Data(data) => {
                self.establish(now, self.receiver_opens);
                self.receiver.receive(now, data);
            }
            Segment::Ack(ack) => self.sender.receive(now, &ack),
        }
    }

    fn establish(&mut self, now: Duration, at_client: bool) {
        let end = match at_client {
            true => &mut self.client,
            false => &mut self.server,
        };
        if !end.is_done && at_client != self.receiver_opens {
            self.sender.start(now, now - end.last);
        }
        (end.is_done, end.due) = (true, None);
    }

    /// The next segment that either end sends now. [`Self::offered`] must follow.
    pub fn poll(&mut self, now: Duration) -> Option<Segment> {
        if self.client.poll(now, LINEAR_SYNS) {
            return Some(Segment::Syn);
        }
        if self.server.poll(now, 0) {
            return Some(Segment::SynAck);
        }
        if std::mem::take(&mut self.owes_established) {
            return Some(Segment::Established);
        }
        let ack = self.receiver.poll(now).map(Segment::Ack);
        ack.or_else(|| self.sender.poll(now).map(Segment::Data))
    }

    /// Whether the segment's own host let it out. A drop there is no loss: TCP is told, slows down,
    /// and keeps the data.
    pub fn offered(&mut self, now: Duration, segment: &Segment, has_left: bool) {
        match segment {
            Segment::Data(data) if has_left => self.sender.transmitted(now, data),
            Segment::Data(_) => self.sender.refused(now),
            _ => {}
        }
    }

    /// When to poll again, once there is nothing to send.
    pub fn deadline(&self) -> Option<Duration> {
        let (sender, receiver) = (self.sender.deadline(), self.receiver.deadline());
        let times = [sender, receiver, self.client.due, self.server.due];
        times.into_iter().flatten().min()
    }
}
