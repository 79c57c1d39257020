//! Finds out what the receiver understands, and how long a packet reaches it (RFC 8899).
//!
//! Both are asked with an offer, which is padded to the size in question. Offers have no sequence
//! number, so the loss of one is never taken for congestion.

use std::time::Duration;

/// Bytes of IP: what every path is taken to carry, and what nearly every one does.
const MIN_MTU: u16 = 576;
const BASE_MTU: u16 = 1200;
/// The search ends within this many bytes of the limit.
const PRECISION: u16 = 8;
/// Offers that go unanswered, while other packets get through, before a size is given up.
const MAX_PROBES: u8 = 4;
/// Likewise, before the receiver is taken to be of release 0.1.0.
const MAX_GREETINGS: u8 = 8;
const MIN_WAIT: Duration = Duration::from_millis(100);
/// While packets are being lost, the size in use is confirmed this often.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(3);
/// A mesh changes its routes, so a larger size is tried again much sooner than the RFC's 600 s.
const RAISE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Prober {
    ceiling: u16,
    mtu: u16,
    /// The least size that is known not to pass, and when to doubt that.
    too_large: Option<(u16, Duration)>,
    greeted: bool,
    /// The size in question. A greeting has none.
    trying: Option<u16>,
    failures: u8,
    /// When the last offer left, if it is unanswered.
    sent: Option<Duration>,
    next: Option<Duration>,
    confirmed: Duration,
}

impl Prober {
    /// The stream begins at `ceiling`, which is right on most paths.
    pub fn new(now: Duration, ceiling: u16) -> Self {
        Self {
            ceiling,
            mtu: ceiling,
            too_large: None,
            greeted: false,
            trying: None,
            failures: 0,
            sent: None,
            next: Some(now),
            confirmed: now,
        }
    }

    pub fn mtu(&self) -> u16 {
        self.mtu
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.next
    }

    /// The size to pad an offer to, if one is due.
    pub fn poll(&mut self, now: Duration) -> Option<u16> {
        self.next.take_if(|next| *next <= now)?;
        self.sent = Some(now);
        Some(self.trying.unwrap_or(0))
    }

    /// The receiver has had an offer of `size` bytes.
    pub fn on_accept(&mut self, now: Duration, size: u16) {
        if !std::mem::replace(&mut self.greeted, true) {
            self.ask(now, Some(self.ceiling));
        } else if self.trying == Some(size) {
            (self.mtu, self.confirmed) = (size, now);
            self.search(now);
        }
    }

    /// Only feedback shows that the path is up, so only it can make an offer fail.
    pub fn on_feedback(&mut self, now: Duration, rtt: Duration, has_losses: bool) {
        let overdue = |sent: &mut Duration| now >= *sent + MIN_WAIT.max(2 * rtt);
        if self.sent.take_if(overdue).is_some() {
            self.failures += 1;
            match self.trying {
                None if self.failures == MAX_GREETINGS => {}
                Some(size) if self.failures == MAX_PROBES => {
                    if size <= self.mtu {
                        self.mtu = MIN_MTU;
                    }
                    self.too_large = Some((size, now + RAISE_INTERVAL));
                    self.search(now);
                }
                _ => self.next = Some(now),
            }
        } else if self.greeted && self.trying.is_none() {
            if self.too_large.take_if(|(_, until)| *until <= now).is_some() {
                self.ask(now, Some(self.ceiling));
            } else if has_losses && now >= self.confirmed + CONFIRM_INTERVAL {
                self.ask(now, Some(self.mtu));
            }
        }
    }

    fn search(&mut self, now: Duration) {
        let open = self
            .too_large
            .filter(|(size, _)| *size > self.mtu + PRECISION);
        let size = open.map(|(size, _)| match self.mtu < BASE_MTU && BASE_MTU < size {
            true => BASE_MTU,
            false => self.mtu.midpoint(size),
        });
        self.ask(now, size);
    }

    fn ask(&mut self, now: Duration, size: Option<u16>) {
        (self.trying, self.failures, self.sent) = (size, 0, None);
        self.next = size.map(|_| now);
    }
}
