//! Video that comes with packets to repair it.

use std::collections::HashMap;

use super::cameras::{Frames, bent, camera, carry, delivered, muxer, payloads, with_client};
use super::*;

const ULPFEC: u8 = 122;
const RED: u8 = 123;
const BESIDE: u8 = 124;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scheme {
    Ulpfec,
    /// Around media of this payload type, and their ULPFEC.
    Red(u8),
    Flexfec,
    Flexfec03,
    Rtx,
}

const SCHEMES: [Scheme; 6] = {
    use Scheme::*;
    [Ulpfec, Red(96), Red(97), Flexfec, Flexfec03, Rtx]
};

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

/// The sum over all that ULPFEC protects: the marker and type, timestamp, length, and the rest.
fn sum<'a>(packets: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<u8> {
    let mut sum = Vec::new();
    for packet in packets {
        let len = (packet.len() as u16 - 12).to_be_bytes();
        let bytes = [&packet[1..2], &packet[4..8], &len, &packet[12..]].concat();
        sum.resize(sum.len().max(bytes.len()), 0);
        (0..bytes.len()).for_each(|index| sum[index] ^= bytes[index]);
    }
    sum
}

impl Scheme {
    /// Bytes before the number of the first packet that a repair names.
    fn prefix(self) -> &'static [u8] {
        match self {
            Self::Flexfec => &[0; 8],
            Self::Flexfec03 => &[0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1],
            _ => &[],
        }
    }

    /// Follows each two packets of a frame with a repair. Those beside the stream copy the first.
    fn protect(self, frames: Frames) -> Frames {
        let (mut own, mut beside) = (Stream::new(1), Stream::new(5));
        beside.payload_type = BESIDE;
        let mut protect = |frame: Vec<Vec<u8>>| {
            let timestamp = RtpPacket::parse(&frame[0]).unwrap().timestamp();
            (own.timestamp, beside.timestamp) = (timestamp, timestamp);
            own.payload_type = match self {
                Self::Red(kind) => kind,
                _ => frame[0][1] & 0x7f,
            };
            let number = |packet: &Vec<u8>| own.packet(&packet[12..], packet[1] >= 0x80);
            let mut packets = Vec::from_iter(frame.iter().map(number));
            own.payload_type = ULPFEC;
            for group in packets.clone().chunks(2) {
                let first = &group[0][2..4];
                packets.push(if let Self::Ulpfec | Self::Red(_) = self {
                    let sum = sum(group);
                    let len = (sum.len() as u16 - 7).to_be_bytes();
                    let mask = [!(0xff >> group.len()), 0];
                    let fec = [&[0, sum[0]], first, &sum[1..7], &len, &mask, &sum[7..]];
                    own.packet(&fec.concat(), false)
                } else {
                    let payload = [self.prefix(), first, &group[0][12..]].concat();
                    let mut repair = beside.packet(&payload, false);
                    if self == Self::Flexfec {
                        repair[0] |= 1;
                        repair.splice(12..12, [0, 0, 0, 1]);
                    }
                    repair
                });
            }
            for packet in packets.iter_mut().filter(|_| matches!(self, Self::Red(_))) {
                packet.insert(12, packet[1] & 0x7f);
                packet[1] = packet[1] & 0x80 | RED;
            }
            packets
        };
        frames.into_iter().map(&mut protect).collect()
    }

    /// The media that were sent, and how many repairs, once it is sure that each of those is true.
    fn check(self, bench: &Bench) -> (Vec<Vec<u8>>, usize) {
        let sent = bench.sent.iter().filter(|(_, t)| t.channel == Channel::Rtp);
        let unwrapped = sent.map(|(_, transmit)| {
            let mut packet = transmit.bytes.clone();
            if packet[1] & 0x7f == RED {
                packet[1] = packet[1] & 0x80 | packet.remove(12);
            }
            packet
        });
        let is_repair = |packet: &Vec<u8>| [ULPFEC, BESIDE].contains(&packet[1]);
        let (repairs, media): (Vec<_>, Vec<_>) = unwrapped.partition(is_repair);
        let numbered: HashMap<_, _> = media.iter().map(|p| (word(p, 2), p)).collect();
        for repair in &repairs {
            let fec = RtpPacket::parse(repair).unwrap().payload().to_vec();
            if repair[1] == BESIDE {
                let at = self.prefix().len();
                assert!(numbered[&word(&fec, at)][12..] == fec[at + 2..], "{self:?}");
                continue;
            }
            let bits = if fec[0] & 0x40 == 0 { 16 } else { 48 };
            let named = (0..bits).filter(|bit| fec[12 + bit / 8] << (bit % 8) >= 0x80);
            let named = named.map(|bit| numbered[&word(&fec, 2).wrapping_add(bit as u16)]);
            let claimed = [&fec[1..2], &fec[4..10], &fec[12 + bits / 8..]].concat();
            assert!(sum(named) == claimed, "{self:?}");
        }
        (media, repairs.len())
    }
}

#[test]
fn an_ample_link_gets_every_repair_as_it_came_even_for_what_was_lost_before() {
    for scheme in SCHEMES {
        let mut frames = scheme.protect(camera());
        frames[75].remove(2);
        let bench = carry(with_client(), &frames);
        let sent = bench.sent.iter().filter(|(_, t)| t.channel == Channel::Rtp);
        let mut sent = Vec::from_iter(sent.map(|(_, transmit)| transmit.bytes.clone()));
        let mut given = frames.concat();
        for packets in [&mut sent, &mut given] {
            packets.sort_by_key(|packet| word(packet, 10));
        }
        assert!(sent == given, "{scheme:?}");
        let stats = bench.stats();
        assert!(
            stats.sources.iter().map(|s| &s.format).eq(["h264"]),
            "{scheme:?}"
        );
    }
}

#[test]
fn a_short_link_loses_repairs_before_pictures_and_those_that_it_gets_are_true() {
    // The pictures take 248 kbit/s, and the repairs nearly as much.
    for (kbps, least) in [(300, 123), (200, 85)] {
        for scheme in SCHEMES {
            let mut bench = Bench::fixed(f64::from(kbps) * 1e3);
            for (number, frame) in scheme.protect(camera()).iter().enumerate() {
                if number == 125 {
                    bench.gateway.set_start_rate(home(), 2e6);
                }
                bench.feed(frame);
                bench.run(FRAME);
            }
            let (media, repairs) = scheme.check(&bench);
            let mut numbers = Vec::from_iter(media.iter().map(|packet| packet[13]));
            numbers.dedup();
            let count = numbers.iter().filter(|&&number| number >= 25).count();
            assert!(count >= least, "{scheme:?} at {kbps}: {numbers:?}");
            assert!(
                (15..120).contains(&repairs),
                "{scheme:?} at {kbps}: {repairs}"
            );
        }
    }
}

#[test]
fn parity_is_made_anew_for_packets_that_the_gateway_alters() {
    for scheme in [Scheme::Ulpfec, Scheme::Red(96)] {
        // The sender starts again, so its timestamps are shifted.
        let frames = scheme.protect(bent(camera(), 50, |packet| packet[4] ^= 0x55));
        let bench = carry(with_client(), &bent(frames, 50, |packet| packet[8] = 9));
        let (media, repairs) = scheme.check(&bench);
        assert_eq!((media.len(), repairs), (186, 168), "{scheme:?}");
    }
    // MPEG-TS is packed anew.
    let bench = carry(with_client(), &Scheme::Ulpfec.protect(muxer(|_| 1)));
    let (media, repairs) = Scheme::Ulpfec.check(&bench);
    assert_eq!(bench.stats().sources[0].format, "mpegts");
    assert_eq!((media.len(), repairs), (150, 149));
}

#[test]
fn video_whose_first_bytes_stand_still_is_not_taken_for_red() {
    // H.264 slices, and H.265 fragments whose second byte passes for one.
    let starts: [(&str, &[u8]); 2] = [("h264", &[0x61, 0x9a]), ("h265", &[0x62, 1, 0x81, 0xd0])];
    for (format, start) in starts {
        let frames = bent(camera(), 0, |p| {
            p[12..][..start.len()].copy_from_slice(start)
        });
        let bench = carry(with_client(), &frames);
        assert_eq!(bench.stats().sources[0].format, format);
        assert!(delivered(&bench) == payloads(&frames));
    }
}
