//! The outer packet: a header in the clear, then a Noise message.

use std::net::SocketAddr;

use bytes::{Buf, BufMut};
use snow::{HandshakeState, StatelessTransportState};

use crate::Key;
use crate::wire::Frame;

/// The high nibble keeps packets from looking like RTP, MPEG-TS, STUN or DTLS.
const MAGIC: u8 = 0xf0;
pub const VERSION: u8 = 1;
const NOISE: &str = "Noise_NNpsk0_25519_ChaChaPoly_BLAKE2s";

const HEADER: usize = 6;
const COUNTER: usize = 5;
const TAG: usize = 16;
const PUBLIC_KEY: usize = 32;
/// How far a packet may be overtaken and still be accepted.
const WINDOW: u64 = 2048;

/// What IP, UDP and sealing add to a frame for `peer`.
pub fn envelope(peer: SocketAddr) -> usize {
    ip_and_udp(peer) + HEADER + COUNTER + TAG
}

pub fn ip_and_udp(peer: SocketAddr) -> usize {
    if peer.ip().to_canonical().is_ipv4() {
        28
    } else {
        48
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Hello = 1,
    Welcome = 2,
    Sealed = 3,
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: Kind,
    pub session: u32,
}

pub enum BadHeader {
    Version(u8),
    Foreign,
}

impl Header {
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), BadHeader> {
        let (&[first, kind, a, b, c, d], body) =
            packet.split_first_chunk().ok_or(BadHeader::Foreign)?;
        let kind = match (first & 0xf0, first & 0x0f, kind) {
            (MAGIC, VERSION, 1) => Kind::Hello,
            (MAGIC, VERSION, 2) => Kind::Welcome,
            (MAGIC, VERSION, 3) => Kind::Sealed,
            (MAGIC, version, 1) => return Err(BadHeader::Version(version)),
            _ => return Err(BadHeader::Foreign),
        };
        Ok((
            Self {
                kind,
                session: u32::from_be_bytes([a, b, c, d]),
            },
            body,
        ))
    }

    fn to_bytes(self) -> [u8; HEADER] {
        let [a, b, c, d] = self.session.to_be_bytes();
        [MAGIC | VERSION, self.kind as u8, a, b, c, d]
    }
}

/// One side of a handshake.
pub struct Handshake {
    session: u32,
    noise: HandshakeState,
}

impl Handshake {
    pub fn new(key: Option<&Key>, session: u32, initiator: bool) -> Option<Self> {
        // As the prologue, the header binds the version and the session to the keys.
        let prologue = Header {
            kind: Kind::Hello,
            session,
        }
        .to_bytes();
        let psk = key.map_or(&[0; 32], Key::bytes);
        let builder = snow::Builder::new(NOISE.parse().ok()?)
            .prologue(&prologue)
            .ok()?
            .psk(0, psk)
            .ok()?;
        let noise = if initiator {
            builder.build_initiator()
        } else {
            builder.build_responder()
        };
        Some(Self {
            session,
            noise: noise.ok()?,
        })
    }

    pub fn session(&self) -> u32 {
        self.session
    }

    pub fn write(&mut self, payload: &[u8]) -> Option<Vec<u8>> {
        let kind = if self.noise.is_initiator() {
            Kind::Hello
        } else {
            Kind::Welcome
        };
        let mut packet = Header {
            kind,
            session: self.session,
        }
        .to_bytes()
        .to_vec();
        packet.resize(HEADER + PUBLIC_KEY + payload.len() + TAG, 0);
        self.noise
            .write_message(payload, &mut packet[HEADER..])
            .ok()?;
        Some(packet)
    }

    /// A message that fails leaves the handshake as it was.
    pub fn read<const N: usize>(&mut self, body: &[u8]) -> Option<[u8; N]> {
        let mut payload = [0; N];
        (body.len() == PUBLIC_KEY + N + TAG && self.noise.read_message(body, &mut payload).is_ok())
            .then_some(payload)
    }

    pub fn finish(self) -> Option<Channel> {
        Some(Channel {
            session: self.session,
            noise: self.noise.into_stateless_transport_mode().ok()?,
            sent: 0,
            seen: Window::default(),
            scratch: Vec::new(),
        })
    }
}

/// Seals and opens the frames of one session.
pub struct Channel {
    session: u32,
    noise: StatelessTransportState,
    sent: u64,
    seen: Window,
    scratch: Vec<u8>,
}

pub struct Opened {
    pub frame: Frame,
    /// Nothing that was sent later has arrived yet.
    pub newest: bool,
}

impl Channel {
    pub fn session(&self) -> u32 {
        self.session
    }

    /// Appends a packet to `out`. Fails once the counter is used up, since it is the nonce.
    pub fn seal(&mut self, frame: &Frame, out: &mut Vec<u8>) -> Option<()> {
        if self.sent >> (8 * COUNTER) != 0 {
            return None;
        }
        self.scratch.clear();
        frame.encode(&mut self.scratch);
        out.put_slice(
            &Header {
                kind: Kind::Sealed,
                session: self.session,
            }
            .to_bytes(),
        );
        out.put_uint(self.sent, COUNTER);
        let start = out.len();
        out.resize(start + self.scratch.len() + TAG, 0);
        self.sent += 1;
        self.noise
            .write_message(self.sent - 1, &self.scratch, &mut out[start..])
            .ok()
            .map(drop)
    }

    /// Refuses what is forged, replayed or malformed.
    pub fn open(&mut self, mut body: &[u8]) -> Option<Opened> {
        let counter = body
            .try_get_uint(COUNTER)
            .ok()
            .filter(|&counter| self.seen.is_fresh(counter))?;
        self.scratch.resize(body.len(), 0);
        let len = self
            .noise
            .read_message(counter, body, &mut self.scratch)
            .ok()?;
        let newest = counter >= self.seen.end;
        self.seen.insert(counter);
        Some(Opened {
            frame: Frame::decode(&self.scratch[..len])?,
            newest,
        })
    }
}

/// The counters seen lately, as a ring of bits (RFC 6479).
#[derive(Default)]
struct Window {
    end: u64,
    bits: [u64; WINDOW as usize / 64],
}

impl Window {
    fn slot(counter: u64) -> (usize, u64) {
        ((counter % WINDOW / 64) as usize, 1 << (counter % 64))
    }

    fn is_fresh(&self, counter: u64) -> bool {
        let (word, bit) = Self::slot(counter);
        counter >= self.end || (self.end - counter <= WINDOW && self.bits[word] & bit == 0)
    }

    fn insert(&mut self, counter: u64) {
        for (word, bit) in (self.end..counter).take(WINDOW as usize).map(Self::slot) {
            self.bits[word] &= !bit;
        }
        let (word, bit) = Self::slot(counter);
        self.bits[word] |= bit;
        self.end = self.end.max(counter + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_takes_each_counter_once() {
        let mut window = Window::default();
        let rows = [
            (5, true),
            (5, false),
            (3, true),
            (3, false),
            (2052, true),
            (5, false),
            (4, false),
            (2051, true),
            (6, true),
            (1 << 39, true),
            (2053, false),
        ];
        for (counter, fresh) in rows {
            assert_eq!(window.is_fresh(counter), fresh, "{counter}");
            if fresh {
                window.insert(counter);
            }
        }
    }
}
