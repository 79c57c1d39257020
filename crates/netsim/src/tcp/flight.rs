//! The segments that have been sent and not acknowledged in order: which have arrived, and which
//! RACK takes for lost (RFC 8985).

use std::collections::VecDeque;
use std::time::Duration;

use super::{Ack, Data};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Flying,
    Arrived,
    Lost,
}

/// How far delivery had come when a segment left. Its acknowledgement then yields a rate.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// Segments.
    pub delivered: u64,
    pub delivered_at: Duration,
    /// When the segment that was delivered last had been sent.
    pub sent_at: Duration,
    pub is_app_limited: bool,
}

#[derive(Clone, Copy)]
pub struct Sent {
    pub data: Data,
    pub is_resent: bool,
    pub progress: Progress,
    /// Counts transmissions.
    serial: u64,
    state: State,
}

/// What one acknowledgement brought.
#[derive(Default)]
pub struct News {
    pub delivered: u32,
    pub is_in_order: bool,
    /// When the oldest of them was sent, of those that were sent once.
    pub oldest: Option<Duration>,
    pub newest: Option<Sent>,
}

#[derive(Default)]
pub struct Flight {
    segments: VecDeque<Sent>,
    /// The serial and sequence number of each transmission, with some that have since arrived.
    history: VecDeque<(u64, u64)>,
    blocks: [(u64, u64); 3],
    /// The latest transmission that has arrived, and its round trip.
    latest: (u64, Duration),
    pub transmissions: u64,
    pub flying: u32,
    pub arrived: u32,
    lost: u32,
}

impl Flight {
    pub fn first(&self) -> Option<Data> {
        self.segments.front().map(|sent| sent.data)
    }

    pub fn last(&self) -> Option<Data> {
        self.segments.back().map(|sent| sent.data)
    }

    pub fn first_lost(&self) -> Option<Data> {
        let mut segments = self.segments.iter().take_while(|_| self.lost > 0);
        Some(segments.find(|sent| sent.state == State::Lost)?.data)
    }

    fn index(&self, seq: u64) -> usize {
        self.segments.partition_point(|sent| sent.data.seq < seq)
    }

    fn count_of(&mut self, state: State) -> &mut u32 {
        match state {
            State::Flying => &mut self.flying,
            State::Arrived => &mut self.arrived,
            State::Lost => &mut self.lost,
        }
    }

    fn set(&mut self, index: usize, state: State) {
        let old = std::mem::replace(&mut self.segments[index].state, state);
        *self.count_of(old) -= 1;
        *self.count_of(state) += 1;
    }

    pub fn add(&mut self, data: Data, progress: Progress) {
        self.transmissions += 1;
        self.history.push_back((self.transmissions, data.seq));
        let is_resent = self.last().is_some_and(|last| data.seq <= last.seq);
        let sent = Sent {
            data,
            is_resent,
            progress,
            serial: self.transmissions,
            state: State::Flying,
        };
        if is_resent {
            let index = self.index(data.seq);
            self.set(index, State::Flying);
            self.segments[index] = sent;
        } else {
            self.segments.push_back(sent);
            self.flying += 1;
        }
    }

    pub fn acknowledge(&mut self, now: Duration, ack: &Ack, least_rtt: Duration) -> News {
        let mut news = News::default();
        while self.first().is_some_and(|first| first.seq < ack.next) {
            self.arrive(0, now, least_rtt, &mut news);
            self.segments.pop_front();
            self.arrived -= 1;
            news.is_in_order = true;
        }
        let known = std::mem::replace(&mut self.blocks, ack.blocks);
        for (start, end) in ack.blocks.into_iter().filter(|(a, b)| a < b) {
            let same = known.iter().find(|block| block.0 == start);
            for index in self.index(same.map_or(start, |block| block.1))..self.index(end) {
                self.arrive(index, now, least_rtt, &mut news);
            }
        }
        news
    }

    fn arrive(&mut self, index: usize, now: Duration, least_rtt: Duration, news: &mut News) {
        let sent = self.segments[index];
        if sent.state == State::Arrived {
            return;
        }
        self.set(index, State::Arrived);
        news.delivered += 1;
        news.oldest = news.oldest.or((!sent.is_resent).then_some(sent.data.sent));
        if news.newest.is_none_or(|newest| newest.serial < sent.serial) {
            news.newest = Some(sent);
        }
        // Sooner than that, it is the first transmission that has arrived.
        let rtt = now - sent.data.sent;
        if !sent.is_resent || rtt >= least_rtt {
            self.latest = self.latest.max((sent.serial, rtt));
        }
    }

    /// Gives up what a later segment has overtaken by `patience`. Returns how many those are, and
    /// when the next would be.
    pub fn detect_losses(&mut self, now: Duration, patience: Duration) -> (u32, Option<Duration>) {
        let (mut count, (latest, rtt)) = (0, self.latest);
        while let Some(&(serial, seq)) = self.history.front().filter(|sent| sent.0 <= latest) {
            let index = self.index(seq);
            if let Some(sent) = self.segments.get(index)
                && (sent.serial, sent.state) == (serial, State::Flying)
            {
                let due = sent.data.sent + rtt + patience;
                if due > now {
                    return (count, Some(due));
                }
                self.set(index, State::Lost);
                count += 1;
            }
            self.history.pop_front();
        }
        (count, None)
    }

    /// After a timeout.
    pub fn lose_all(&mut self) {
        self.turn(State::Flying, State::Lost);
    }

    /// After a timeout that proved needless.
    pub fn lose_none(&mut self) {
        self.turn(State::Lost, State::Flying);
    }

    fn turn(&mut self, from: State, to: State) {
        for index in 0..self.segments.len() {
            if self.segments[index].state == from {
                self.set(index, to);
            }
        }
    }
}
