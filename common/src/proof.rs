//! What entitles a flow to the fast path: Linux was seen to forward a packet just like this one.
//!
//! The ingress hook *asks*, by noting a packet and leaving it to Linux. The egress hook *answers* if
//! that packet comes out. So what is dropped, translated or encrypted needs no detecting: it gets no
//! answer. A proof holds for one *round*, which is one value of [`Control::routes`].

use crate::control::Control;

/// The round in which a TCP connection may first go fast. The agent's word on tracking must have
/// been read after the handshake, and that of the second round may have been on its way already.
const TCP_ROUND: u8 = 3;

/// Why a packet was left to Linux: an index into the `DETOURS` map.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detour(pub u8);

impl Detour {
    /// It is to prove its flow, or came while the proof was under way.
    pub const PROVING: Self = Self(0);
    /// Its flow's last proof never came out of a mesh port.
    pub const DIVERTED: Self = Self(1);
    /// That came out rewritten, marked, or off its plain route.
    pub const ALTERED: Self = Self(2);
    /// Connection tracking must see every segment.
    pub const TRACKED_TCP: Self = Self(3);
    /// No packet of its kind goes fast.
    pub const INELIGIBLE: Self = Self(4);
    pub const COUNT: usize = 5;
}

/// What a rule may tell a flow's packets apart by, short of their length and contents.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Likeness {
    /// [`crate::header::Header::handling`].
    pub handling: u32,
    /// The hop before.
    pub sender: [u16; 3],
    pub ttl: u8,
    /// The slot of the port that it came by.
    pub port: u8,
}

/// What Linux did with the packet.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Exit {
    pub priority: u32,
    pub next_hop: [u16; 3],
    /// The slot of the port that it left by.
    pub port: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Proof {
    pub likeness: Likeness,
    pub exit: Exit,
    /// The low half of [`Control::routes`]. A flow is forgotten long before that comes round.
    round: u16,
    /// Tells the packet that was asked about from the others of its flow.
    digest: u16,
    /// The IP lengths that have come out in this round.
    shortest: u16,
    longest: u16,
    state: u8,
    /// Why packets go to Linux while it is [`Self::ASKED`] or [`Self::REFUSED`].
    detour: Detour,
    /// Those in which the flow has sent, up to [`TCP_ROUND`].
    rounds: u8,
    pub turn: Turn,
}

impl Proof {
    /// The next packet is to be asked about.
    const DUE: u8 = 0;
    const PROVEN: u8 = 1;
    const ASKED: u8 = 2;
    const REFUSED: u8 = 3;

    #[inline(always)]
    fn is_current(&self, control: &Control) -> bool {
        self.round == control.routes as u16
    }

    /// Whether it holds for a packet of this length, if that has its [`Likeness`].
    #[inline(always)]
    pub fn covers(&self, control: &Control, len: u32) -> bool {
        self.state == Self::PROVEN
            && self.is_current(control)
            && len >= self.shortest.into()
            && len <= self.longest.into()
    }

    /// Why the whole flow is with Linux, until there is an answer or a new round.
    #[inline(always)]
    pub fn detour(&mut self, control: &Control, sender: [u16; 3]) -> Option<Detour> {
        if self.state < Self::ASKED || !self.is_current(control) {
            return None;
        }
        // Nothing on the way out would tell another sender's copy from the packet in question.
        if differ(sender, self.likeness.sender) != 0 {
            self.state = Self::REFUSED;
        }
        Some(self.detour)
    }

    /// Notes a packet that is left to Linux. `is_alike` if it has the present [`Likeness`], which
    /// the caller then sets.
    #[inline(always)]
    pub fn ask(&mut self, control: &Control, digest: u16, is_alike: bool, is_tcp: bool) -> Detour {
        self.detour = match self.state {
            Self::ASKED => Detour::DIVERTED,
            _ => Detour::PROVING,
        };
        (self.state, self.digest) = (Self::ASKED, digest);
        let is_current = self.is_current(control);
        if !is_current {
            self.round = control.routes as u16;
            self.rounds = self.rounds.min(TCP_ROUND - 1) + 1;
        }
        if !is_current || !is_alike {
            (self.shortest, self.longest) = (u16::MAX, 0);
        }
        if is_tcp && control.tracks_tcp != 0 {
            self.refuse(Detour::TRACKED_TCP);
        } else if is_tcp && self.rounds < TCP_ROUND {
            self.refuse(Detour::PROVING);
        }
        self.detour
    }

    #[inline(always)]
    pub fn is_asked(&self) -> bool {
        self.state == Self::ASKED
    }

    #[inline(always)]
    pub fn is_about(&self, digest: u16) -> bool {
        self.digest == digest
    }

    /// The packet has come out as the fast path would have sent it.
    #[inline(always)]
    pub fn confirm(&mut self, exit: Exit, len: u16) {
        let elsewhere = differ(self.exit.next_hop, exit.next_hop) | (self.exit.port ^ exit.port);
        if u32::from(elsewhere) | (self.exit.priority ^ exit.priority) != 0 {
            (self.exit, self.shortest, self.longest) = (exit, len, len);
        }
        (self.shortest, self.longest) = (self.shortest.min(len), self.longest.max(len));
        self.state = Self::PROVEN;
    }

    /// For the rest of the round.
    #[inline(always)]
    pub fn refuse(&mut self, detour: Detour) {
        (self.state, self.detour) = (Self::REFUSED, detour);
    }

    /// A new connection has the flow's ports.
    #[inline(always)]
    pub fn restart(&mut self) {
        (self.state, self.rounds) = (Self::DUE, 0);
    }
}

#[inline(always)]
fn differ([a, b, c]: [u16; 3], [x, y, z]: [u16; 3]) -> u16 {
    (a ^ x) | (b ^ y) | (c ^ z)
}

/// Keeps a flow in order between XDP and TC, whose packets wait in a batch and then leave by another
/// queue. Once a packet has needed a proof, TC keeps the flow for the rest of the burst, and until
/// it has had all that XDP has left to it.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Turn(u8);

impl Turn {
    const UNDER_WAY: u8 = 0x80;
    /// Since the timer tick in the low bits.
    const PAUSED: u8 = 0x40;
    const TICK: u8 = 0x3f;
    /// The fewest that span a whole tick, which is 1 to 10 ms.
    const PAUSE_TICKS: u8 = 2;

    /// XDP leaves a packet to TC, for want of a proof.
    #[inline(always)]
    pub fn pause(&mut self, tick: u32) {
        self.0 = Self::UNDER_WAY | Self::PAUSED | tick as u8 & Self::TICK;
    }

    #[inline(always)]
    pub fn reach_tc(&mut self) {
        if self.0 & Self::UNDER_WAY != 0 {
            self.0 &= !Self::UNDER_WAY;
        }
    }

    /// Whether XDP may have a packet. If not, it leaves that to TC.
    #[inline(always)]
    pub fn take(&mut self, tick: impl FnOnce() -> u32) -> bool {
        if self.0 == 0 {
            return true;
        }
        let is_over = (tick() as u8).wrapping_sub(self.0) & Self::TICK >= Self::PAUSE_TICKS;
        let is_free = is_over && self.0 & Self::UNDER_WAY == 0;
        self.0 = if is_free { 0 } else { self.0 | Self::UNDER_WAY };
        is_free
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xdp_resumes_after_a_whole_tick_and_behind_all_that_it_left() {
        let mut turn = Turn::default();
        assert!(turn.take(|| 63));
        turn.pause(63);
        turn.reach_tc();
        assert!(!turn.take(|| 64));
        assert!(!turn.take(|| 65));
        turn.reach_tc();
        assert!(turn.take(|| 65) && turn.take(|| 127));
    }
}
