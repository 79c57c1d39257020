//! Keeps a sender's repair packets true of what one receiver is sent.

use std::collections::VecDeque;

use super::reception::MAX_DROPOUT;
use super::source::{LONG_MASK, MAX_MISORDER, Packet, Repair, ULP_HEADER, red};

/// The packets that ULPFEC's short and long masks span.
const SHORT_SPAN: u16 = 16;
const LONG_SPAN: u16 = 48;
/// Parity covers all of a packet behind this many bytes (RFC 5109, 8).
const FIXED_HEADER: usize = 12;

/// The source's latest packets that have all gone on as they came, but for one shift in number.
#[derive(Clone, Copy)]
struct Run {
    last: u16,
    len: u16,
    shift: u16,
}

#[derive(Default)]
pub struct Repairs {
    run: Option<Run>,
    /// What was sent of late and no parity of the gateway's own covers, once the source has sent ULPFEC.
    bare: Option<VecDeque<Vec<u8>>>,
}

fn number(datagram: &[u8]) -> u16 {
    u16::from_be_bytes([datagram[2], datagram[3]])
}

impl Repairs {
    /// The next packet in order has left, which the source had `given` that number.
    pub fn on_sent(&mut self, given: u16, packet: &Packet) {
        let sent = number(&packet.bytes);
        let shift = sent.wrapping_sub(given);
        let before = self.run.filter(|run| run.shift == shift);
        let len = before.map_or(0, |run| run.len) + packet.missing.min(MAX_DROPOUT) + 1;
        self.run = (!packet.altered).then_some(Run {
            last: given,
            len: len.min(MAX_DROPOUT),
            shift,
        });
        if let Some(bare) = self.bare.as_mut().filter(|_| packet.repair.is_none()) {
            bare.retain(|old| sent.wrapping_sub(number(old)) < LONG_SPAN);
            bare.push_back(packet.bytes.clone());
        }
    }

    /// False if it cannot be made true. The source's own parity is kept where it can be, since it also
    /// repairs what was lost before the gateway.
    pub fn readdress(&mut self, packet: &mut Packet, repair: Repair) -> bool {
        let payload = packet.rtp().payload_offset();
        if matches!(repair, Repair::Ulp { .. }) {
            self.bare.get_or_insert_default();
        }
        let field = &mut packet.bytes[payload + repair.base()..][..2];
        let first = u16::from_be_bytes([field[0], field[1]]);
        // The first that it names may have been lost, and be beyond the last that has left.
        let holds = |run: &Run| {
            let behind = run.last.wrapping_sub(first);
            behind.wrapping_add(MAX_MISORDER) < run.len + MAX_MISORDER
        };
        if let Some(run) = self.run.filter(holds) {
            field.copy_from_slice(&first.wrapping_add(run.shift).to_be_bytes());
            return true;
        }
        let (Repair::Ulp { at, protects }, Some(bare)) = (repair, &mut self.bare) else {
            return false;
        };
        let newest = bare.drain(bare.len().saturating_sub(protects as usize)..);
        let covered = Vec::from_iter(newest.filter_map(|sent| match at {
            0 => Some(sent),
            _ => red::unwrap(&sent),
        }));
        if covered.is_empty() {
            return false;
        }
        packet.bytes.truncate(payload + at);
        // Any padding has gone.
        packet.bytes[0] &= !0x20;
        packet.bytes.extend(parity(&covered));
        true
    }
}

/// ULPFEC with one level, over packets in order within [`LONG_SPAN`].
fn parity(packets: &[Vec<u8>]) -> Vec<u8> {
    let xor = |sum: &mut [u8], bytes: &[u8]| sum.iter_mut().zip(bytes).for_each(|(a, b)| *a ^= b);
    let first = number(&packets[0]);
    let (mut header, mut mask, mut body) = ([0; ULP_HEADER], 0u64, Vec::new());
    for packet in packets {
        let rest = &packet[FIXED_HEADER..];
        xor(&mut header[..8], packet);
        xor(&mut header[8..], &(rest.len() as u16).to_be_bytes());
        mask |= 1 << (63 - number(packet).wrapping_sub(first));
        body.resize(body.len().max(rest.len()), 0);
        xor(&mut body, rest);
    }
    let (span, flag) = match mask << SHORT_SPAN {
        0 => (SHORT_SPAN, 0),
        _ => (LONG_SPAN, LONG_MASK),
    };
    header[0] = header[0] & 0x3f | flag;
    header[2..4].copy_from_slice(&first.to_be_bytes());
    let mask = &mask.to_be_bytes()[..usize::from(span / 8)];
    [&header[..], &(body.len() as u16).to_be_bytes(), mask, &body].concat()
}
