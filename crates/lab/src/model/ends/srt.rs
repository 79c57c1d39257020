//! Encrypted SRT in live mode (draft-sharabayko-srt), with libsrt's timers. The receiver asks for
//! what is missing until it is too late to play. The handshake is left out.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{Ends, Outgoing};
use crate::camera::{self, SRT_LATENCY};
use crate::model::kernel::Content;
use crate::scene::{Flow, Node};
use crate::schedule::Schedule;
use crate::tally::Tally;

const HEADER: usize = 16;
/// Between acknowledgements, and the least between two reports of the same loss.
const ACK_PERIOD: Duration = Duration::from_millis(10);
const NAK_PERIOD: Duration = Duration::from_millis(20);
/// How long the sender keeps a packet, at any latency of up to a second.
const KEPT: Duration = Duration::from_millis(1020);
/// The sender stamps each packet as it reads it, so those of a frame are about this far apart.
const READING: Duration = Duration::from_micros(30);

#[derive(Clone, Copy)]
pub struct Message {
    kind: Kind,
    /// As on the wire.
    header: [u32; 4],
    /// Of the UDP payload.
    pub len: usize,
}

#[derive(Clone, Copy)]
enum Kind {
    /// Counts packets from 0.
    Data(usize),
    /// When the acknowledgement was sent.
    Ack(Duration),
    AckAck(Duration),
    /// Its place in [`Srt::reports`].
    Nak(usize),
}

impl Message {
    /// Replaces `out` with the UDP payload. That of a control message is zeroes.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.clear();
        out.extend_from_slice(self.header.map(u32::to_be_bytes).as_flattened());
        match self.kind {
            Kind::Data(number) => out.extend(camera::ciphertext(number, self.len - HEADER)),
            _ => out.resize(self.len, 0),
        }
    }
}

struct Slot {
    id: usize,
    resent: Option<Duration>,
    arrived: Option<Duration>,
}

pub struct Srt<'a> {
    schedule: &'a Schedule,
    receiver: Node,
    first_seq: u32,
    /// The source's and the receiver's.
    socket_ids: [u32; 2],
    /// Every packet so far.
    slots: Vec<Slot>,
    /// At the receiver: from the next to play, to the first beyond all that have come.
    buffer: Range<usize>,
    acknowledged: usize,
    acks: u32,
    ack_due: Duration,
    nak_due: Duration,
    /// The losses that each NAK lists.
    reports: Vec<Vec<usize>>,
    /// The smoothed round trip and its deviation, which each ACK tells the sender.
    rtt: (Duration, Duration),
    outbox: VecDeque<Message>,
}

impl<'a> Srt<'a> {
    pub fn new(flow: &Flow, schedule: &'a Schedule, rng: &mut fastrand::Rng) -> Self {
        Self {
            schedule,
            receiver: flow.receivers()[0],
            first_seq: rng.u32(..1 << 31),
            socket_ids: [(); 2].map(|()| rng.u32(1..1 << 30)),
            slots: Vec::new(),
            buffer: 0..0,
            acknowledged: 0,
            acks: 0,
            ack_due: Duration::ZERO,
            nak_due: Duration::ZERO,
            reports: Vec::new(),
            rtt: (Duration::from_millis(100), Duration::from_millis(50)),
            outbox: VecDeque::new(),
        }
    }

    fn made_at(&self, number: usize) -> Duration {
        let packet = &self.schedule.packets[self.slots[number].id];
        packet.at + READING * packet.part as u32
    }

    fn send(&mut self, now: Duration, kind: Kind) {
        /// A message of one packet, encrypted with the even key; and the flag of a retransmission.
        const SOLO: u32 = 0xc800_0000;
        const RESENT: u32 = 0x0400_0000;
        let control =
            |kind: u32, info, words: usize| (0x8000_0000 | kind << 16, info, now, 4 * words);
        let (first, second, time, len) = match kind {
            Kind::Data(number) => {
                let (slot, count) = (&self.slots[number], number as u32);
                let flags = SOLO | slot.resent.map_or(0, |_| RESENT);
                let seq = (self.first_seq + count) & 0x7fff_ffff;
                let len = self.schedule.packets[slot.id].bytes;
                (seq, flags | (count + 1), self.made_at(number), len)
            }
            Kind::Ack(_) => control(2, self.acks, 7),
            Kind::AckAck(_) => control(6, self.acks, 1),
            Kind::Nak(report) => {
                // A run of losses takes two words, and the list is cut to one packet.
                let runs = self.reports[report].chunk_by(|a, b| a + 1 == *b);
                control(
                    3,
                    0,
                    runs.map(|run| run.len().min(2)).sum::<usize>().min(360),
                )
            }
        };
        let to = self.socket_ids[usize::from(!kind.goes_back())];
        self.outbox.push_back(Message {
            kind,
            header: [first, second, time.as_micros() as u32, to],
            len: HEADER + len,
        });
    }

    fn report(&mut self, now: Duration, numbers: Range<usize>) {
        let lost = Vec::from_iter(numbers.filter(|&number| self.slots[number].arrived.is_none()));
        if !lost.is_empty() {
            self.reports.push(lost);
            self.send(now, Kind::Nak(self.reports.len() - 1));
        }
    }

    /// A copy that may still be on its way is not sent again.
    fn resend(&mut self, now: Duration, number: usize) {
        let patience = self.rtt.0.saturating_sub(4 * self.rtt.1);
        let is_due = (self.slots[number].resent).is_none_or(|at| now > at + patience);
        if is_due && now < self.made_at(number) + KEPT {
            self.slots[number].resent = Some(now);
            self.send(now, Kind::Data(number));
        }
    }

    /// Hands on what is due, and gives up whatever is missing before it.
    fn play(&mut self, now: Duration, tally: &mut Tally) {
        for number in self.buffer.clone() {
            let due = self.made_at(number) + SRT_LATENCY;
            if due > now {
                break;
            }
            if let Slot {
                id,
                arrived: Some(at),
                ..
            } = self.slots[number]
            {
                tally.record(id, self.receiver, due.max(at));
                self.buffer.start = number + 1;
            }
        }
    }

    fn tick(&mut self, now: Duration, tally: &mut Tally) {
        self.ack_due = now + ACK_PERIOD;
        self.play(now, tally);
        let mut unacknowledged = self.acknowledged.max(self.buffer.start)..self.buffer.end;
        let hole = unacknowledged.find(|&number| self.slots[number].arrived.is_none());
        if hole.unwrap_or(self.buffer.end) > self.acknowledged {
            self.acknowledged = hole.unwrap_or(self.buffer.end);
            self.acks += 1;
            self.send(now, Kind::Ack(now));
        }
        if hole.is_none() || now >= self.nak_due {
            self.nak_due = now + NAK_PERIOD.max((self.rtt.0 + 4 * self.rtt.1) / 2);
            self.report(now, self.acknowledged..self.buffer.end);
        }
    }
}

impl Kind {
    fn goes_back(self) -> bool {
        matches!(self, Self::Ack(_) | Self::Nak(_))
    }
}

impl Ends for Srt<'_> {
    fn make(&mut self, now: Duration, id: usize) {
        self.slots.push(Slot {
            id,
            resent: None,
            arrived: None,
        });
        self.send(now, Kind::Data(self.slots.len() - 1));
    }

    fn receive(&mut self, now: Duration, _: usize, content: Content, tally: &mut Tally) {
        let Content::Srt(message) = content else {
            return;
        };
        match message.kind {
            Kind::Data(number) => {
                self.play(now, tally);
                self.slots[number].arrived.get_or_insert(now);
                self.report(now, self.buffer.end..number);
                self.buffer.end = self.buffer.end.max(number + 1);
            }
            Kind::Ack(sent) => self.send(now, Kind::AckAck(sent)),
            Kind::AckAck(sent) => {
                let ((mean, deviation), sample) = (self.rtt, now - sent);
                self.rtt = (
                    (7 * mean + sample) / 8,
                    (3 * deviation + mean.abs_diff(sample)) / 4,
                );
            }
            Kind::Nak(report) => {
                let lost = std::mem::take(&mut self.reports[report]);
                lost.into_iter().for_each(|number| self.resend(now, number));
            }
        }
    }

    fn poll(&mut self, now: Duration, tally: &mut Tally) -> Option<Outgoing> {
        if self.deadline().is_some_and(|due| due <= now) {
            self.tick(now, tally);
        }
        self.outbox.pop_front().map(|message| Outgoing {
            content: Content::Srt(message),
            connection: 0,
            back: message.kind.goes_back(),
        })
    }

    fn deadline(&self) -> Option<Duration> {
        (!self.buffer.is_empty()).then_some(self.ack_due)
    }
}
