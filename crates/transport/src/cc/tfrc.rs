//! The TFRC sender (RFC 5348, section 4).

use std::collections::VecDeque;
use std::time::Duration;

use super::{Controller, DELAY_NOISE, Departure, Status, Ticket, equation, round, rto};
use crate::NetworkState;
use crate::wire::Feedback;

/// `t_mbi`, in seconds: the rate never falls below one packet in this time.
const MAX_BACKOFF: f64 = 64.0;
/// Weight of the past in `R` (4.3) and `R_sqmean` (4.5).
const Q: f64 = 0.9;
/// Assumed until the first packet is sent.
const INITIAL_SIZE: f64 = 1200.0;
const MAX_UNECHOED: usize = 1 << 16;

/// What one feedback packet says, once it is matched to the packets it covers.
pub struct Report {
    pub rtt: Duration,
    /// The RTT is that of a probe, which is smaller and so faster than data.
    pub probe: bool,
    pub data_limited: bool,
    receive_rate: f64,
    loss_rose: bool,
}

struct Sent {
    at: Duration,
    probe: bool,
    backlogged: bool,
}

pub struct Tfrc {
    /// `X`, in bytes per second.
    rate: f64,
    /// `s`, the mean packet size (4.1).
    size: f64,
    /// `R`, in seconds.
    rtt: f64,
    rtt_sqmean: f64,
    /// `R_sqmean / sqrt(R_sample)` (4.5).
    damping: f64,
    /// `p`, as reported.
    loss_event_rate: f64,
    /// `d` of MULTFRC-LERD, which scales `p`. Plain TFRC has 1.
    pub discount: f64,
    /// `X_recv_set`, oldest first.
    receive_rates: VecDeque<(Duration, f64)>,
    receive_limit: f64,
    /// `tld`.
    last_doubled: Duration,
    no_feedback: Duration,
    /// No data has been sent since the no-feedback timer was set.
    idle: bool,
    /// Every packet from the last one echoed onwards.
    sent: VecDeque<Sent>,
    next_seq: u32,
    heard: bool,
    state: NetworkState,
}

impl Tfrc {
    /// With the handshake's RTT in hand, a sender starts at the initial rate (4.2).
    pub fn new(now: Duration, rtt: Duration) -> Self {
        let mut tfrc = Self {
            rate: 0.0,
            size: INITIAL_SIZE,
            rtt: rtt.as_secs_f64().max(1e-6),
            rtt_sqmean: rtt.as_secs_f64().max(DELAY_NOISE).sqrt(),
            damping: 1.0,
            loss_event_rate: 0.0,
            discount: 1.0,
            receive_rates: VecDeque::from([(now, f64::INFINITY)]),
            receive_limit: f64::INFINITY,
            last_doubled: now,
            no_feedback: now + Duration::from_secs(2),
            idle: true,
            sent: VecDeque::new(),
            next_seq: 0,
            heard: false,
            state: NetworkState::Normal,
        };
        tfrc.rate = tfrc.initial_rate();
        tfrc
    }

    pub fn rtt(&self) -> Duration {
        Duration::from_secs_f64(self.rtt)
    }

    pub fn next_seq(&self) -> u32 {
        self.next_seq
    }

    /// Whether the no-feedback timer has run out on data that is still unanswered.
    pub fn timed_out(&self, now: Duration) -> bool {
        now >= self.no_feedback && !self.idle && self.in_flight() > 0
    }

    fn in_flight(&self) -> usize {
        self.sent.len() - usize::from(self.heard)
    }

    /// `W_init / R` (4.2), which is also `recover_rate` (4.4).
    fn initial_rate(&self) -> f64 {
        4380_f64.clamp(2.0 * self.size, 4.0 * self.size) / round(self.rtt()).as_secs_f64()
    }

    fn min_rate(&self) -> f64 {
        self.size / MAX_BACKOFF
    }

    /// `X_Bps`.
    fn equation_rate(&self) -> f64 {
        self.size / (self.rtt * equation::f(self.loss_event_rate * self.discount))
    }

    fn max_receive_rate(&self) -> f64 {
        self.receive_rates
            .iter()
            .fold(0.0, |max, &(_, rate)| rate.max(max))
    }

    /// Steps 1 to 3 and 6 of 4.3: everything but the new rate.
    pub fn measure(&mut self, now: Duration, feedback: &Feedback) -> Option<Report> {
        let oldest = self.next_seq.wrapping_sub(self.sent.len() as u32);
        let index = feedback.echo.wrapping_sub(oldest) as usize;
        let rtt = now
            .saturating_sub(self.sent.get(index)?.at)
            .checked_sub(feedback.held)?;

        // 8.2.1: the interval was data-limited if no packet in it left others waiting.
        let first_new = usize::from(self.heard).min(index);
        let data_limited = !self
            .sent
            .range(first_new..=index)
            .any(|sent| sent.backlogged);
        self.sent.drain(..index);

        let sample = rtt.as_secs_f64().max(1e-6);
        let root = sample.max(DELAY_NOISE).sqrt();
        let q = if std::mem::replace(&mut self.heard, true) {
            Q
        } else {
            0.0
        };
        self.rtt = q * self.rtt + (1.0 - q) * sample;
        self.rtt_sqmean = q * self.rtt_sqmean + (1.0 - q) * root;
        self.damping = self.rtt_sqmean / root;

        let loss_rose = feedback.loss_event_rate > self.loss_event_rate;
        self.loss_event_rate = feedback.loss_event_rate;
        self.state = feedback.state;
        self.restart_timer(now);
        Some(Report {
            rtt,
            probe: self.sent[0].probe,
            data_limited,
            receive_rate: feedback.receive_rate.into(),
            loss_rose,
        })
    }

    /// Step 4 of 4.3. The rate grows by no more than the factor `max_growth`.
    pub fn adjust(&mut self, now: Duration, report: &Report, max_growth: f64) {
        if !report.data_limited {
            self.update_receive_rates(now, report.receive_rate);
            self.receive_limit = 2.0 * self.max_receive_rate();
        } else if report.loss_rose {
            self.receive_rates
                .iter_mut()
                .for_each(|(_, rate)| *rate /= 2.0);
            self.receive_limit = self.maximize_receive_rates(now, 0.85 * report.receive_rate);
        } else {
            self.receive_limit = 2.0 * self.maximize_receive_rates(now, report.receive_rate);
        }

        let round = round(self.rtt());
        let ceiling = (self.rate * max_growth).max(self.size / round.as_secs_f64());
        if self.loss_event_rate > 0.0 {
            self.rate = self
                .equation_rate()
                .min(self.receive_limit)
                .max(self.min_rate());
        } else if now.saturating_sub(self.last_doubled) >= round {
            self.rate = (2.0 * self.rate)
                .min(self.receive_limit)
                .max(self.initial_rate());
            self.last_doubled = now;
        }
        self.rate = self.rate.min(ceiling);
        self.restart_timer(now);
    }

    fn update_receive_rates(&mut self, now: Duration, rate: f64) {
        let two_rounds = 2 * round(self.rtt());
        self.receive_rates
            .retain(|&(at, rate)| rate.is_finite() || now.saturating_sub(at) <= two_rounds);
        self.receive_rates.push_back((now, rate));
        // Two RTTs are three reports. Where the RTT is shorter than the pause between video
        // frames, the pause alone must not empty the set.
        while self.receive_rates.len() > 3
            && now.saturating_sub(self.receive_rates[0].0) > two_rounds
        {
            self.receive_rates.pop_front();
        }
    }

    fn maximize_receive_rates(&mut self, now: Duration, rate: f64) -> f64 {
        self.receive_rates.retain(|(_, rate)| rate.is_finite());
        // A quiet source may always start again at the initial rate, as after idling (4.4).
        let max = self
            .max_receive_rate()
            .max(rate)
            .max(self.initial_rate() / 2.0);
        self.receive_rates.clear();
        self.receive_rates.push_back((now, max));
        max
    }

    /// 4.4.
    fn back_off(&mut self, now: Duration) {
        let receive_rate = self.max_receive_rate();
        let lossless = self.loss_event_rate == 0.0;
        let recover_rate = self.initial_rate();
        let slow = if lossless {
            self.rate < 2.0 * recover_rate
        } else {
            receive_rate < recover_rate
        };
        if self.idle && slow {
            return;
        }
        if lossless {
            self.rate = (self.rate / 2.0).max(self.min_rate());
            return;
        }
        self.receive_limit = receive_rate
            .min(self.equation_rate() / 2.0)
            .max(self.min_rate());
        self.receive_rates = VecDeque::from([(now, self.receive_limit / 2.0)]);
        self.rate = self.rate.min(self.receive_limit);
    }

    fn restart_timer(&mut self, now: Duration) {
        let two_packets = Duration::from_secs_f64(2.0 * self.size / self.rate);
        self.no_feedback = now + rto(self.rtt()).max(two_packets);
        self.idle = true;
    }
}

impl Controller for Tfrc {
    /// `X_inst` (4.5), which an emptying queue may not lift above the receive limit.
    fn rate(&self) -> f64 {
        let ceiling = if self.loss_event_rate > 0.0 {
            self.receive_limit.max(self.rate)
        } else {
            self.rate
        };
        (self.rate * self.damping).min(ceiling).max(self.min_rate())
    }

    fn on_send(&mut self, now: Duration, packet: Departure) -> Ticket {
        if !packet.probe {
            self.size += (packet.size as f64 - self.size) / 16.0;
            if self.idle && self.heard && self.in_flight() == 0 {
                // No feedback was owed until now.
                self.restart_timer(now);
            }
            self.idle = false;
        }
        if self.sent.len() == MAX_UNECHOED {
            self.sent.pop_front();
        }
        self.sent.push_back(Sent {
            at: now,
            probe: packet.probe,
            backlogged: packet.backlogged,
        });
        let seq = self.next_seq;
        self.next_seq = seq.wrapping_add(1);
        Ticket {
            connection: 0,
            seq,
            rtt: self.rtt(),
        }
    }

    fn on_feedback(&mut self, now: Duration, feedback: &Feedback) -> bool {
        let report = self.measure(now, feedback);
        report
            .inspect(|report| self.adjust(now, report, f64::INFINITY))
            .is_some()
    }

    fn timeout(&self) -> Option<Duration> {
        Some(self.no_feedback)
    }

    fn on_timeout(&mut self, now: Duration) {
        if now >= self.no_feedback {
            if self.timed_out(now) {
                self.state = NetworkState::Disconnected;
            }
            self.back_off(now);
            self.restart_timer(now);
        }
    }

    fn status(&self) -> Status {
        Status {
            rtt: self.rtt(),
            loss_event_rate: self.loss_event_rate,
            state: self.state,
            connections: 1,
        }
    }
}

/// Drives a controller by hand, with 1200-byte packets.
#[cfg(test)]
pub struct Bench<C> {
    pub controller: C,
    pub now: Duration,
    pub backlogged: bool,
}

#[cfg(test)]
impl<C: Controller> Bench<C> {
    pub fn new(make: impl FnOnce(Duration, Duration) -> C) -> Self {
        let now = Duration::ZERO;
        Self {
            controller: make(now, super::ms(100)),
            now,
            backlogged: true,
        }
    }

    pub fn send(&mut self) -> Ticket {
        self.controller.on_send(
            self.now,
            Departure {
                size: 1200,
                probe: false,
                backlogged: self.backlogged,
            },
        )
    }

    /// One packet out, and its feedback back after `rtt_ms`. Returns the new rate.
    pub fn exchange(&mut self, rtt_ms: u64, feedback: Feedback) -> f64 {
        let Ticket {
            connection, seq, ..
        } = self.send();
        self.now += super::ms(rtt_ms);
        assert!(self.controller.on_feedback(
            self.now,
            &Feedback {
                connection,
                echo: seq,
                ..feedback
            }
        ));
        self.controller.rate()
    }

    pub fn round(&mut self, receive_rate: u32, loss_event_rate: f64) -> f64 {
        self.exchange(
            100,
            Feedback {
                receive_rate,
                loss_event_rate,
                ..Feedback::default()
            },
        )
        .round()
    }

    pub fn expire(&mut self) -> f64 {
        self.now = self.controller.timeout().unwrap();
        self.controller.on_timeout(self.now);
        self.controller.rate().round()
    }
}

#[cfg(test)]
mod tests {
    use super::super::ms;
    use super::*;

    /// `1200 / (0.1 * f(0.01))`.
    const AT_ONE_PERCENT: f64 = 134_799.0;

    fn steady() -> Bench<Tfrc> {
        let mut bench = Bench::new(Tfrc::new);
        (0..5).for_each(|_| _ = bench.round(130_000, 0.01));
        assert_eq!(bench.controller.rate().round(), AT_ONE_PERCENT);
        bench
    }

    #[test]
    fn slow_start_doubles_up_to_twice_the_receive_rate() {
        let mut bench = Bench::new(Tfrc::new);
        assert_eq!(bench.controller.rate(), 43_800.0);
        let rates = [0, 50_000, 60_000, 70_000].map(|received| bench.round(received, 0.0));
        assert_eq!(rates, [87_600.0, 175_200.0, 120_000.0, 140_000.0]);
    }

    #[test]
    fn a_data_limited_sender_keeps_its_rate_until_it_meets_loss() {
        let mut bench = steady();
        bench.backlogged = false;
        (0..10).for_each(|_| assert_eq!(bench.round(5_000, 0.01), AT_ONE_PERCENT));
        assert_eq!(bench.round(5_000, 0.011), 65_000.0);
    }

    #[test]
    fn silence_halves_the_rate_down_to_one_packet_in_64_seconds() {
        let mut bench = steady();
        let rates: Vec<_> = (0..20).map(|_| (bench.send(), bench.expire()).1).collect();
        assert_eq!(rates[..3], [67_399.0, 33_700.0, 16_850.0]);
        assert_eq!(rates[19], 19.0);
    }

    #[test]
    fn idling_does_not_take_the_rate_below_the_initial_one() {
        let mut bench = steady();
        let last = (0..20).fold(0.0, |_, _| bench.expire());
        assert!((43_800.0..AT_ONE_PERCENT).contains(&last), "{last}");
    }

    #[test]
    fn a_rising_rtt_damps_the_rate_before_the_mean_follows() {
        let mut bench = steady();
        let feedback = Feedback {
            receive_rate: 130_000,
            loss_event_rate: 0.01,
            ..Feedback::default()
        };
        let rate = bench.exchange(400, feedback);
        assert!(
            (rate / (AT_ONE_PERCENT / 1.3 * 0.55) - 1.0).abs() < 1e-3,
            "{rate}"
        );
    }

    #[test]
    fn feedback_must_match_what_was_sent() {
        let mut bench = steady();
        let seq = bench.send().seq;
        bench.now += ms(100);
        for (echo, held) in [(seq + 1, 0), (seq - 2, 0), (seq, 101)] {
            let lie = Feedback {
                echo,
                held: ms(held),
                receive_rate: u32::MAX,
                ..Feedback::default()
            };
            assert!(!bench.controller.on_feedback(bench.now, &lie));
        }
        assert_eq!(bench.controller.rate().round(), AT_ONE_PERCENT);
    }
}
