//! ADTFRC: joint detection of the network's state from four end-to-end metrics, and a sender that
//! acts on the state. Framing and selective retransmission are in `stream`.

use std::collections::VecDeque;
use std::time::Duration;

use super::tfrc::Tfrc;
use super::{
    Arrival, Cause, Classifier, Controller, DELAY_NOISE, Departure, Status, Ticket, round, rto,
};
use crate::NetworkState;
use crate::wire::Feedback;

/// A sample is high in the top 30% of recent ones, and low in the bottom 30% (3.2).
const BAND: f64 = 0.3;
const RANKED_SAMPLES: usize = 64;
/// Too few to rank.
const MIN_SAMPLES: usize = 8;
/// The interval `T` is half a round, but holds at least this many packets.
const MIN_PACKETS: u32 = 4;

#[derive(Clone, Copy, PartialEq, Debug)]
enum Rank {
    Low,
    Middle,
    High,
}

/// Relative sample density: ranks a sample among recent ones.
#[derive(Default)]
struct Ranker(VecDeque<f64>);

impl Ranker {
    fn rank(&mut self, sample: f64) -> Rank {
        // Ties count for neither side, so that a constant series is neither high nor low.
        let below = self.0.iter().filter(|&&old| old < sample).count();
        let above = self.0.iter().filter(|&&old| old > sample).count();
        let needed = (1.0 - BAND) * self.0.len().max(MIN_SAMPLES) as f64;
        if self.0.len() == RANKED_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(sample);
        match (below as f64 >= needed, above as f64 >= needed) {
            (true, _) => Rank::High,
            (_, true) => Rank::Low,
            _ => Rank::Middle,
        }
    }
}

/// The interval `T` that is being measured.
struct Interval {
    start: Duration,
    start_rott: f64,
    packets: u32,
    out_of_order: u32,
    missing: u64,
}

impl Interval {
    fn after(packet: &Arrival) -> Self {
        Self {
            start: packet.at,
            start_rott: packet.rott,
            packets: 0,
            out_of_order: 0,
            missing: 0,
        }
    }
}

/// The receiver's half (section 3).
pub struct Detector {
    idd: Ranker,
    stt: Ranker,
    por: Ranker,
    plr: Ranker,
    interval: Option<Interval>,
    last_arrival: Option<Duration>,
    state: NetworkState,
}

impl Default for Detector {
    fn default() -> Self {
        Self {
            idd: Ranker::default(),
            stt: Ranker::default(),
            por: Ranker::default(),
            plr: Ranker::default(),
            interval: None,
            last_arrival: None,
            state: NetworkState::Normal,
        }
    }
}

impl Detector {
    /// Table 1's "STT near 0": nothing has come for as long as the sender's timer runs.
    fn after_silence(&self, packet: &Arrival) -> bool {
        self.last_arrival
            .is_some_and(|last| packet.at.saturating_sub(last) >= rto(packet.rtt))
    }

    /// Table 1, for the interval that `last` ends.
    fn identify(&mut self, interval: &Interval, last: &Arrival) -> NetworkState {
        let packets = f64::from(interval.packets);
        // The differences between consecutive delays sum to the difference between the ends.
        let rise = last.rott - interval.start_rott;
        let missing = interval.missing as f64;
        let idd = self.idd.rank(rise / packets);
        let stt = self
            .stt
            .rank(packets / last.at.saturating_sub(interval.start).as_secs_f64());
        let por = self.por.rank(f64::from(interval.out_of_order) / packets);
        let plr = self.plr.rank(missing / (missing + packets));
        match (idd, stt, por, plr) {
            (Rank::High, Rank::Low, ..) if rise > DELAY_NOISE => NetworkState::Congestion,
            (_, _, Rank::High, _) => NetworkState::RouteChange,
            (.., Rank::High) => NetworkState::ChannelError,
            _ => NetworkState::Normal,
        }
    }
}

impl Classifier for Detector {
    fn observe(&mut self, packet: &Arrival) {
        if self.after_silence(packet) {
            // The silence says nothing about the path that follows it.
            self.interval = None;
            self.state = if packet.gap > 1 {
                NetworkState::RouteChange
            } else {
                NetworkState::Normal
            };
        }
        self.last_arrival = Some(packet.at);
        let Some(mut interval) = self.interval.take() else {
            self.interval = Some(Interval::after(packet));
            return;
        };
        interval.packets += 1;
        interval.out_of_order += u32::from(packet.late);
        interval.missing = (interval.missing + packet.gap).saturating_sub(packet.late.into());
        if !packet.late
            && interval.packets >= MIN_PACKETS
            && packet.at.saturating_sub(interval.start) >= round(packet.rtt) / 2
        {
            self.state = self.identify(&interval, packet);
            interval = Interval::after(packet);
        }
        self.interval = Some(interval);
    }

    fn classify(&mut self, packet: &Arrival) -> Cause {
        match self.state {
            _ if packet.gap > 1 && self.after_silence(packet) => Cause::Disconnection,
            NetworkState::Congestion => Cause::Congestion,
            NetworkState::RouteChange => Cause::RouteChange,
            _ => Cause::Channel,
        }
    }

    fn state(&self) -> NetworkState {
        self.state
    }
}

/// The sender's half (sections 2 and 4.1).
pub struct Sender {
    tfrc: Tfrc,
    /// The last state that the receiver reported.
    reported: NetworkState,
    /// The rate and the timer are frozen, and only probes go out.
    probing: bool,
    /// The rate stays as it is until then, while the receiver measures a new path.
    hold_until: Option<Duration>,
}

impl Sender {
    pub fn new(now: Duration, rtt: Duration) -> Self {
        Self {
            tfrc: Tfrc::new(now, rtt),
            reported: NetworkState::Normal,
            probing: false,
            hold_until: None,
        }
    }
}

impl Controller for Sender {
    fn rate(&self) -> f64 {
        if self.probing { 0.0 } else { self.tfrc.rate() }
    }

    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket {
        self.tfrc.on_send(now, packet)
    }

    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool {
        let Some(report) = self.tfrc.measure(now, feedback) else {
            return false;
        };
        self.reported = feedback.state;
        let reconnected = std::mem::take(&mut self.probing);
        // A hold is not renewed, or a path that always reorders would fix the rate for good.
        if reconnected || (feedback.state == NetworkState::RouteChange && self.hold_until.is_none())
        {
            self.hold_until = Some(now + round(self.tfrc.rtt()));
        }
        if feedback.state == NetworkState::Congestion
            || self.hold_until.is_none_or(|until| now >= until)
        {
            self.hold_until = None;
            self.tfrc.adjust(now, &report, f64::INFINITY);
        }
        true
    }

    fn timeout(&self) -> Option<Duration> {
        self.tfrc.timeout().filter(|_| !self.probing)
    }

    fn on_timeout(&mut self, now: Duration) {
        self.probing |= self.tfrc.timed_out(now) && self.reported != NetworkState::Congestion;
        if !self.probing {
            self.tfrc.on_timeout(now);
        }
    }

    fn status(&self) -> Status {
        let state = if self.probing {
            NetworkState::Disconnected
        } else {
            self.reported
        };
        Status {
            state,
            ..self.tfrc.status()
        }
    }

    fn probe_interval(&self) -> Option<Duration> {
        self.probing
            .then(|| self.tfrc.rtt().max(Duration::from_millis(100)))
    }
}

#[cfg(test)]
mod tests {
    use super::super::tfrc::Bench;
    use super::super::{arrival, ms};
    use super::*;

    #[test]
    fn ranks_by_thirty_percent_bands() {
        let rank = |sample| Ranker((0..10).map(f64::from).collect()).rank(sample);
        assert_eq!(
            [2.5, 3.5, 5.5, 6.5].map(rank),
            [Rank::Low, Rank::Middle, Rank::Middle, Rank::High]
        );
        assert_eq!(Ranker([0.0; 20].into()).rank(0.0), Rank::Middle);
    }

    /// The state after a calm path has delivered ten more packets as `disturb` makes them.
    fn state_after(disturb: impl Fn(u64, &mut Arrival)) -> NetworkState {
        let (start, mut detector) = (Duration::ZERO, Detector::default());
        for seq in 0..=110 {
            let mut packet = arrival(start + ms(10 * seq), seq, 0, 0.0);
            if seq > 100 {
                disturb(seq - 100, &mut packet);
            }
            detector.observe(&packet);
        }
        detector.state()
    }

    #[test]
    fn identifies_the_states_of_table_1() {
        let slower = |i: u64, packet: &mut Arrival| packet.at += ms(5 * i);
        let delayed = |i: u64, packet: &mut Arrival| packet.rott = 0.005 * i as f64;
        assert_eq!(state_after(|_, _| ()), NetworkState::Normal);
        assert_eq!(state_after(slower), NetworkState::Normal);
        assert_eq!(state_after(delayed), NetworkState::Normal);
        let both = |i, packet: &mut Arrival| [slower(i, packet), delayed(i, packet)][0];
        assert_eq!(state_after(both), NetworkState::Congestion);
        assert_eq!(
            state_after(|i, packet| packet.late = i == 8),
            NetworkState::RouteChange
        );
        assert_eq!(
            state_after(|i, packet| packet.gap = (i == 8).into()),
            NetworkState::ChannelError
        );
    }

    fn steady(state: NetworkState) -> (Bench<Sender>, f64) {
        let mut bench = Bench::new(Sender::new);
        let feedback = Feedback {
            receive_rate: 130_000,
            loss_event_rate: 0.01,
            state,
            ..Feedback::default()
        };
        let rate = (0..5).fold(0.0, |_, _| bench.exchange(100, feedback.clone()));
        (bench, rate.round())
    }

    #[test]
    fn freezes_on_disconnection_and_resumes_at_the_old_rate() {
        let (mut bench, rate) = steady(NetworkState::ChannelError);
        bench.send();
        assert_eq!(bench.expire(), 0.0);
        assert_eq!(bench.controller.status().state, NetworkState::Disconnected);
        assert_eq!(bench.controller.probe_interval(), Some(ms(100)));
        bench.now += ms(5000);
        assert_eq!(bench.round(10, 0.01), rate);
    }

    #[test]
    fn a_timeout_during_congestion_halves_the_rate() {
        let (mut bench, rate) = steady(NetworkState::Congestion);
        bench.send();
        assert!((bench.expire() - rate / 2.0).abs() <= 1.0);
    }

    #[test]
    fn a_route_change_holds_the_rate_for_one_rtt_only() {
        let (mut bench, rate) = steady(NetworkState::Normal);
        let state = NetworkState::RouteChange;
        let feedback = Feedback {
            receive_rate: 130_000,
            loss_event_rate: 0.05,
            state,
            ..Feedback::default()
        };
        assert_eq!(bench.exchange(100, feedback.clone()).round(), rate);
        assert!(bench.exchange(100, feedback) < rate / 2.0);
    }
}
