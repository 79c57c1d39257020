//! The frames inside a sealed packet. Every integer is big-endian.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::NetworkState;

const DATA: u8 = 1;
const PROBE: u8 = 2;
const FEEDBACK: u8 = 3;
const CLOSE: u8 = 4;
const OFFER: u8 = 5;
const ACCEPT: u8 = 6;
const GIVEN_UP: u8 = 7;
const PARITY: u8 = 8;

/// Bytes of an offer that are not padding. It is as long as its answer.
pub const OFFER_HEADER: usize = 3;
/// Bytes of a parity frame that are not its shard.
pub const PARITY_HEADER: usize = 21;
/// Bytes of a data frame that are not payload.
pub const DATA_HEADER: usize = 25;
/// The most runs of missing packets that one feedback frame lists.
pub const MAX_MISSING: usize = 64;

/// The loss event rate travels as a fraction of this.
const UNITY: f64 = u32::MAX as f64;

#[derive(Clone, Debug, PartialEq)]
pub enum Frame {
    Data(Data),
    Feedback(Feedback),
    Close,
    /// Asks whether the receiver knows the frames below, and whether a packet this long reaches it.
    Offer {
        cc: u8,
        padding: u16,
    },
    Accept {
        padding: u16,
    },
    /// Datagrams that will not be repaired.
    GivenUp(Vec<Run>),
}

/// RFC 5348, 3.2.1.
#[derive(Clone, Debug, PartialEq)]
pub struct Data {
    /// The TFRC connection that carries it. Only MULTFRC has more than one.
    pub connection: u16,
    pub seq: u32,
    /// The sender's clock in microseconds. It wraps every 71 minutes.
    pub sent_us: u32,
    pub rtt: Duration,
    /// `None` in a probe.
    pub piece: Option<Piece>,
    /// In place of a piece.
    pub parity: Option<Parity>,
}

/// One of the `parities` shards that guard a block of `count` packets.
#[derive(Clone, Debug, PartialEq)]
pub struct Parity {
    /// How many sequence numbers ago the block began.
    pub back: u8,
    pub count: u8,
    pub parities: u8,
    pub index: u8,
    /// That of the pieces which it restores.
    pub hold: Duration,
    pub bytes: Bytes,
}

/// An application's datagram, or a part of one.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    pub datagram: u32,
    pub offset: u16,
    /// The length of the whole datagram.
    pub total: u16,
    /// How long the receiver may hold it while earlier datagrams are missing.
    pub hold: Duration,
    pub bytes: Bytes,
}

/// RFC 5348, 3.2.2.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Feedback {
    pub connection: u16,
    /// The highest sequence number received. It stands in for the RFC's echoed timestamp, so
    /// that the sender takes send times from its own records.
    pub echo: u32,
    /// `t_delay`.
    pub held: Duration,
    /// `X_recv`, in bytes per second.
    pub receive_rate: u32,
    /// `p`.
    pub loss_event_rate: f64,
    pub state: NetworkState,
    pub totals: Totals,
    pub missing: Vec<Run>,
}

/// Running counts over all connections. They wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub lost: u32,
    /// Packets that arrived with ECT or CE.
    pub ect: u32,
    pub ce: u32,
    pub delivered_bytes: u32,
}

/// Consecutive numbers of packets or of datagrams.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub first: u32,
    pub count: u16,
}

impl Frame {
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Data(data) => data.encode(out),
            Self::Feedback(feedback) => feedback.encode(out),
            Self::Close => out.put_u8(CLOSE),
            Self::Offer { cc, padding } => {
                out.put_slice(&[OFFER, *cc, 0]);
                out.put_bytes(0, (*padding).into());
            }
            Self::Accept { padding } => {
                out.put_u8(ACCEPT);
                out.put_u16(*padding);
            }
            Self::GivenUp(runs) => {
                out.put_u8(GIVEN_UP);
                put_runs(out, runs);
            }
        }
    }

    pub fn decode(mut buf: &[u8]) -> Option<Self> {
        let buf = &mut buf;
        let frame = match buf.try_get_u8().ok()? {
            kind @ (DATA | PROBE | PARITY) => Self::Data(Data::decode(buf, kind)?),
            FEEDBACK => Self::Feedback(Feedback::decode(buf)?),
            CLOSE => Self::Close,
            OFFER => Self::Offer {
                cc: buf.try_get_u16().ok()?.to_be_bytes()[0],
                padding: std::mem::take(buf).len().try_into().ok()?,
            },
            ACCEPT => Self::Accept {
                padding: buf.try_get_u16().ok()?,
            },
            GIVEN_UP => Self::GivenUp(get_runs(buf)?),
            _ => return None,
        };
        buf.is_empty().then_some(frame)
    }
}

impl Data {
    pub fn payload_len(&self) -> usize {
        self.piece.as_ref().map_or(0, |piece| piece.bytes.len())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(match (&self.piece, &self.parity) {
            (Some(_), _) => DATA,
            (_, Some(_)) => PARITY,
            _ => PROBE,
        });
        out.put_u16(self.connection);
        out.put_u32(self.seq);
        out.put_u32(self.sent_us);
        put_micros(out, self.rtt);
        if let Some(piece) = &self.piece {
            out.put_u32(piece.datagram);
            out.put_u16(piece.offset);
            out.put_u16(piece.total);
            put_millis(out, piece.hold);
            out.put_slice(&piece.bytes);
        } else if let Some(parity) = &self.parity {
            out.put_slice(&[parity.back, parity.count, parity.parities, parity.index]);
            put_millis(out, parity.hold);
            out.put_slice(&parity.bytes);
        }
    }

    fn decode(buf: &mut &[u8], kind: u8) -> Option<Self> {
        Some(Self {
            connection: buf.try_get_u16().ok()?,
            seq: buf.try_get_u32().ok()?,
            sent_us: buf.try_get_u32().ok()?,
            rtt: get_micros(buf)?,
            piece: match kind {
                DATA => Some(Piece::decode(buf)?),
                _ => None,
            },
            parity: match kind {
                PARITY => Some(Parity::decode(buf)?),
                _ => None,
            },
        })
    }
}

impl Parity {
    fn decode(buf: &mut &[u8]) -> Option<Self> {
        let [back, count, parities, index] = buf.try_get_u32().ok()?.to_be_bytes();
        Some(Self {
            back,
            count,
            parities,
            index,
            hold: Duration::from_millis(buf.try_get_u16().ok()?.into()),
            bytes: Bytes::copy_from_slice(std::mem::take(buf)),
        })
    }
}

impl Piece {
    /// Whether it lies inside its datagram.
    pub fn fits(&self) -> bool {
        usize::from(self.offset) + self.bytes.len() <= self.total.into()
    }

    fn decode(buf: &mut &[u8]) -> Option<Self> {
        let piece = Self {
            datagram: buf.try_get_u32().ok()?,
            offset: buf.try_get_u16().ok()?,
            total: buf.try_get_u16().ok()?,
            hold: Duration::from_millis(buf.try_get_u16().ok()?.into()),
            bytes: Bytes::copy_from_slice(std::mem::take(buf)),
        };
        piece.fits().then_some(piece)
    }
}

impl Feedback {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(FEEDBACK);
        out.put_u16(self.connection);
        out.put_u32(self.echo);
        put_micros(out, self.held);
        out.put_u32(self.receive_rate);
        // Rounded up, since zero would mean that nothing was ever lost.
        out.put_u32((self.loss_event_rate * UNITY).ceil() as u32);
        out.put_u8(match self.state {
            NetworkState::Normal | NetworkState::Connecting => 0,
            NetworkState::Congestion => 1,
            NetworkState::ChannelError => 2,
            NetworkState::RouteChange => 3,
            NetworkState::Disconnected => 4,
        });
        out.put_u32(self.totals.lost);
        out.put_u32(self.totals.ect);
        out.put_u32(self.totals.ce);
        out.put_u32(self.totals.delivered_bytes);
        put_runs(out, &self.missing);
    }

    fn decode(buf: &mut &[u8]) -> Option<Self> {
        Some(Self {
            connection: buf.try_get_u16().ok()?,
            echo: buf.try_get_u32().ok()?,
            held: get_micros(buf)?,
            receive_rate: buf.try_get_u32().ok()?,
            loss_event_rate: f64::from(buf.try_get_u32().ok()?) / UNITY,
            state: match buf.try_get_u8().ok()? {
                0 => NetworkState::Normal,
                1 => NetworkState::Congestion,
                2 => NetworkState::ChannelError,
                3 => NetworkState::RouteChange,
                4 => NetworkState::Disconnected,
                _ => return None,
            },
            totals: Totals {
                lost: buf.try_get_u32().ok()?,
                ect: buf.try_get_u32().ok()?,
                ce: buf.try_get_u32().ok()?,
                delivered_bytes: buf.try_get_u32().ok()?,
            },
            missing: get_runs(buf)?,
        })
    }
}

fn put_runs(out: &mut Vec<u8>, runs: &[Run]) {
    for run in runs {
        out.put_u32(run.first);
        out.put_u16(run.count);
    }
}

fn get_runs(buf: &mut &[u8]) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    while !buf.is_empty() && runs.len() < MAX_MISSING {
        runs.push(Run {
            first: buf.try_get_u32().ok()?,
            count: buf.try_get_u16().ok()?,
        });
    }
    Some(runs)
}

fn put_millis(out: &mut Vec<u8>, duration: Duration) {
    out.put_u16(duration.as_millis().try_into().unwrap_or(u16::MAX));
}

fn put_micros(out: &mut Vec<u8>, duration: Duration) {
    out.put_u32(duration.as_micros().try_into().unwrap_or(u32::MAX));
}

fn get_micros(buf: &mut &[u8]) -> Option<Duration> {
    Some(Duration::from_micros(buf.try_get_u32().ok()?.into()))
}

/// The number closest to `near` whose low 32 bits are `low`, unless that is negative.
pub fn widen(low: u32, near: u64) -> Option<u64> {
    near.checked_add_signed((low.wrapping_sub(near as u32) as i32).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(frame: &Frame) -> Vec<u8> {
        let mut out = Vec::new();
        frame.encode(&mut out);
        out
    }

    fn data(total: u16) -> Frame {
        Frame::Data(Data {
            connection: 1,
            seq: 2,
            sent_us: 3,
            rtt: Duration::from_micros(4),
            piece: Some(Piece {
                datagram: 5,
                offset: 6,
                total,
                hold: Duration::from_millis(9),
                bytes: Bytes::from_static(b"hi"),
            }),
            parity: None,
        })
    }

    #[test]
    fn data_layout_is_fixed() {
        let bytes = b"\x01\0\x01\0\0\0\x02\0\0\0\x03\0\0\0\x04\0\0\0\x05\0\x06\0\x08\0\x09hi";
        assert_eq!(encoded(&data(8)), bytes);
        assert_eq!(Frame::decode(bytes), Some(data(8)));
        assert_eq!(bytes.len(), DATA_HEADER + 2);
    }

    #[test]
    fn a_piece_must_lie_inside_its_datagram() {
        assert_eq!(Frame::decode(&encoded(&data(7))), None);
    }

    #[test]
    fn feedback_survives_the_wire_and_truncation_is_refused() {
        let frame = Frame::Feedback(Feedback {
            connection: 1,
            echo: 2,
            held: Duration::from_micros(3),
            receive_rate: 4,
            loss_event_rate: 1.0,
            state: NetworkState::RouteChange,
            totals: Totals {
                lost: 5,
                ect: 6,
                ce: 7,
                delivered_bytes: 8,
            },
            missing: vec![Run {
                first: 9,
                count: 10,
            }],
        });
        let bytes = encoded(&frame);
        assert_eq!(Frame::decode(&bytes), Some(frame));
        assert_eq!(Frame::decode(&bytes[..bytes.len() - 1]), None);
        assert_eq!(Frame::decode(&bytes[..20]), None);
    }

    #[test]
    fn numbers_widen_across_the_wrap() {
        assert_eq!(widen(1, 0xffff_fffe), Some(0x1_0000_0001));
        assert_eq!(widen(0xffff_fffe, 0x1_0000_0001), Some(0xffff_fffe));
        assert_eq!(widen(0xffff_fffe, 1), None);
    }
}
