//! Compound RTCP packets, with the profile-specific extensions that docs/reference/gateway.md lays
//! out.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use bytes::{Buf, BufMut};
use rtcp_types::prelude::*;
use rtcp_types::{
    Bye, Compound, PayloadFeedback, Pli, ReceiverReport, ReportBlock, ReportBlockBuilder,
    RtcpPacket, Sdes, SdesChunk, SdesItem, SenderReport,
};

use super::trust::{PublicKey, Secret, Tag};

const NOTICE: [u8; 2] = *b"GN";
const OFFER: [u8; 2] = *b"GO";
const MEASURE: [u8; 2] = *b"GM";
const PROOF: [u8; 2] = *b"GP";
const ADDRESS: [u8; 2] = *b"GA";
const SEAL: [u8; 2] = *b"GS";

/// A report, a name, and perhaps a goodbye, all from one SSRC.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    pub ssrc: u32,
    pub sender: Option<SenderInfo>,
    pub blocks: Vec<Block>,
    pub cname: String,
    pub bye: bool,
    /// The stream whose picture is lost (RFC 4585, 6.3.1).
    pub wants_key: Option<u32>,
    pub notice: Option<Notice>,
    pub offer: Option<Greeting>,
    /// About the first block's stream.
    pub measure: Option<Measure>,
    pub proof: Option<Greeting>,
    /// Where a client holds that its proof comes from.
    pub address: Option<SocketAddr>,
    pub seal: Option<Seal>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SenderInfo {
    pub ntp: u64,
    pub timestamp: u32,
    pub packets: u32,
    pub octets: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    pub ssrc: u32,
    pub fraction_lost: u8,
    pub lost: i32,
    pub highest: u32,
    pub jitter: u32,
    pub last_sr: u32,
    /// In 1/65536 s.
    pub since_sr: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Notice {
    /// Counts joins, leaves and handovers.
    pub event: u16,
    pub receivers: u16,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Greeting {
    pub key: PublicKey,
    pub cookie: Tag,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measure {
    pub gap_ns: u32,
    /// Zero until two packets have come in a row.
    pub link_kbps: u32,
    /// How long before this report the highest packet arrived.
    pub held_us: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seal {
    pub counter: u32,
    /// Where the tag lies in the datagram.
    at: usize,
}

impl Seal {
    /// `datagram` is the one that this was read from.
    pub fn is_from(&self, secret: &Secret, datagram: &[u8]) -> bool {
        let (before, rest) = datagram.split_at(self.at);
        rest.split_first_chunk()
            .is_some_and(|(tag, after)| secret.made(*tag, before, after))
    }
}

/// Whether a datagram on the RTP port is RTCP (RFC 5761, 4). Its lengths must add up too, since
/// some cameras use payload types from 64 to 95.
pub fn is_control(datagram: &[u8]) -> bool {
    matches!(datagram, [_, 192..=223, ..]) && Compound::parse(datagram).is_ok()
}

/// What a report block echoes of an NTP timestamp.
pub fn middle(ntp: u64) -> u32 {
    (ntp >> 16) as u32
}

impl Report {
    /// `None` unless it passes the checks of RFC 3550, A.2.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        Compound::parse(datagram).ok()?;
        let mut rest = datagram;
        let mut packets = std::iter::from_fn(|| {
            let words = u16::from_be_bytes([*rest.get(2)?, *rest.get(3)?]);
            rest.split_off(..4 * (usize::from(words) + 1))
        });
        let mut report = Self::parse_first(packets.next()?)?;
        for packet in packets {
            match packet[1] {
                Sdes::PACKET_TYPE => {
                    let sdes = Sdes::parse(packet).ok()?;
                    let chunks = sdes.chunks().filter(|chunk| chunk.ssrc() == report.ssrc);
                    let mut items = chunks.flat_map(SdesChunk::items);
                    if let Some(item) = items.find(|item| item.type_() == SdesItem::CNAME) {
                        report.cname = item.get_value_string().unwrap_or_default();
                    }
                }
                Bye::PACKET_TYPE => {
                    let bye = Bye::parse(packet).ok()?;
                    report.bye |= bye.ssrcs().any(|ssrc| ssrc == report.ssrc);
                }
                PayloadFeedback::PACKET_TYPE => {
                    let feedback = PayloadFeedback::parse(packet).ok()?;
                    if feedback.parse_fci::<Pli>().is_ok() {
                        report.wants_key = Some(feedback.media_ssrc());
                    }
                }
                _ if packet[0] >> 6 != 2 => return None,
                _ => {}
            }
        }
        Some(report)
    }

    fn parse_first(packet: &[u8]) -> Option<Self> {
        let mut report = Self::default();
        let header = if packet[1] == SenderReport::PACKET_TYPE {
            let sr = SenderReport::parse(packet).ok()?;
            report.ssrc = sr.ssrc();
            report.blocks = sr.report_blocks().map(Block::read).collect();
            report.sender = Some(SenderInfo {
                ntp: sr.ntp_timestamp(),
                timestamp: sr.rtp_timestamp(),
                packets: sr.packet_count(),
                octets: sr.octet_count(),
            });
            SenderReport::MIN_PACKET_LEN
        } else {
            let rr = ReceiverReport::parse(packet).ok()?;
            report.ssrc = rr.ssrc();
            report.blocks = rr.report_blocks().map(Block::read).collect();
            ReceiverReport::MIN_PACKET_LEN
        };
        // Another profile's extension need not have this shape, and is no fault.
        let mut at = header + ReportBlock::EXPECTED_SIZE * report.blocks.len();
        while let Some(&[a, b, high, low]) = packet.get(at..at + 4)
            && let len = usize::from(u16::from_be_bytes([high, low]))
            && let Some(body) = packet.get(at + 4..at + len)
        {
            report.read_extension([a, b], body, at + 4)?;
            at += len;
        }
        Some(report)
    }

    /// A later version may add fields at the end of any.
    fn read_extension(&mut self, kind: [u8; 2], mut body: &[u8], at: usize) -> Option<()> {
        let greeting = |body: &[u8]| {
            let (key, rest) = body.split_first_chunk()?;
            Some(Greeting {
                key: *key,
                cookie: *rest.first_chunk()?,
            })
        };
        match kind {
            NOTICE => {
                self.notice = Some(Notice {
                    event: body.try_get_u16().ok()?,
                    receivers: body.try_get_u16().ok()?,
                });
            }
            MEASURE => {
                self.measure = Some(Measure {
                    gap_ns: body.try_get_u32().ok()?,
                    link_kbps: body.try_get_u32().ok()?,
                    held_us: body.try_get_u32().ok()?,
                });
            }
            SEAL => {
                let counter = body.try_get_u32().ok()?;
                body.first_chunk::<{ size_of::<Tag>() }>()?;
                self.seal = Some(Seal {
                    counter,
                    at: at + 4,
                });
            }
            ADDRESS => {
                let ip = Ipv6Addr::from(body.try_get_u128().ok()?).to_canonical();
                self.address = Some((ip, body.try_get_u16().ok()?).into());
            }
            OFFER => self.offer = Some(greeting(body)?),
            PROOF => self.proof = Some(greeting(body)?),
            _ => {}
        }
        Some(())
    }

    /// `seal` is a counter and the secret to seal with.
    pub fn encode(&self, seal: Option<(u32, &Secret)>) -> Vec<u8> {
        let mut out = Vec::with_capacity(160);
        let blocks = self.blocks.iter().map(Block::builder);
        match self.sender {
            Some(info) => {
                let sr = SenderReport::builder(self.ssrc)
                    .ntp_timestamp(info.ntp)
                    .rtp_timestamp(info.timestamp)
                    .packet_count(info.packets)
                    .octet_count(info.octets);
                append(&mut out, &blocks.fold(sr, |sr, b| sr.add_report_block(b)));
            }
            None => {
                let rr = ReceiverReport::builder(self.ssrc);
                append(&mut out, &blocks.fold(rr, |rr, b| rr.add_report_block(b)));
            }
        }
        self.write_extensions(&mut out);
        if let Some((counter, _)) = seal {
            extend(&mut out, SEAL, &[&counter.to_be_bytes(), &Tag::default()]);
        }
        let end = out.len();
        out[2..4].copy_from_slice(&(end as u16 / 4 - 1).to_be_bytes());

        let name = SdesItem::builder(SdesItem::CNAME, &self.cname);
        let chunk = SdesChunk::builder(self.ssrc).add_item(name);
        append(&mut out, &Sdes::builder().add_chunk(chunk));
        if let Some(stream) = self.wants_key {
            let pli = PayloadFeedback::builder_owned(Pli::builder());
            append(&mut out, &pli.sender_ssrc(self.ssrc).media_ssrc(stream));
        }
        if self.bye {
            append(&mut out, &Bye::builder().add_source(self.ssrc));
        }
        if let Some((_, secret)) = seal {
            let at = end - size_of::<Tag>();
            let tag = secret.tag(&out[..at], &out[end..]);
            out[at..end].copy_from_slice(&tag);
        }
        out
    }

    fn write_extensions(&self, out: &mut Vec<u8>) {
        if let Some(notice) = self.notice {
            let fields = [notice.event, notice.receivers].map(u16::to_be_bytes);
            extend(out, NOTICE, &[fields.as_flattened()]);
        }
        if let Some(measure) = self.measure {
            let fields = [measure.gap_ns, measure.link_kbps, measure.held_us];
            extend(out, MEASURE, &[fields.map(u32::to_be_bytes).as_flattened()]);
        }
        for (kind, greeting) in [(OFFER, &self.offer), (PROOF, &self.proof)] {
            if let Some(greeting) = greeting {
                extend(out, kind, &[&greeting.key, &greeting.cookie]);
            }
        }
        if let Some(address) = self.address {
            let ip = match address.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped(),
                IpAddr::V6(ip) => ip,
            };
            let port = address.port().to_be_bytes();
            extend(out, ADDRESS, &[&ip.octets(), &port, &[0; 2]]);
        }
    }
}

fn append(out: &mut Vec<u8>, packet: &dyn RtcpPacketWriter) {
    let start = out.len();
    let size = packet.calculate_size().expect("few blocks, a short name");
    out.resize(start + size, 0);
    packet.write_into_unchecked(&mut out[start..]);
}

/// A type, then a length that counts both: the form that Wireshark takes for granted.
fn extend(out: &mut Vec<u8>, kind: [u8; 2], fields: &[&[u8]]) {
    out.put_slice(&kind);
    out.put_u16(fields.iter().fold(4, |len, field| len + field.len() as u16));
    fields.iter().for_each(|field| out.put_slice(field));
}

impl Block {
    pub const MAX_LOST: i32 = 0x7f_ffff;

    fn read(block: ReportBlock) -> Self {
        Self {
            ssrc: block.ssrc(),
            fraction_lost: block.fraction_lost(),
            lost: (block.cumulative_lost() << 8) as i32 >> 8,
            highest: block.extended_sequence_number(),
            jitter: block.interarrival_jitter(),
            last_sr: block.last_sender_report_timestamp(),
            since_sr: block.delay_since_last_sender_report_timestamp(),
        }
    }

    fn builder(&self) -> ReportBlockBuilder {
        ReportBlock::builder(self.ssrc)
            .fraction_lost(self.fraction_lost)
            .cumulative_lost(self.lost.clamp(-Self::MAX_LOST, Self::MAX_LOST) as u32 & 0xff_ffff)
            .extended_sequence_number(self.highest)
            .interarrival_jitter(self.jitter)
            .last_sender_report_timestamp(self.last_sr)
            .delay_since_last_sender_report_timestamp(self.since_sr)
    }
}
