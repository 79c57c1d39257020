//! Seeded properties of the wire formats.

use faircast_common::header::{Header, Ipv4, Ipv6, Option4, Option6, UDP};
use faircast_common::media::{Format, Inspector, Role};
use faircast_common::report;
use faircast_common::share::Share;
use faircast_common::stamp::{Be16, Stamp};
use faircast_common::tuple;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn ipv4_bytes(h: &Ipv4) -> Vec<u8> {
    let counts = [h.len, h.id, h.fragment].map(|field| field.get().to_be_bytes());
    let addresses = [h.src, h.dst].map(u32::to_ne_bytes);
    [
        &[h.version_ihl, h.tos][..],
        counts.as_flattened(),
        &[h.ttl, h.protocol],
        &h.checksum.get().to_be_bytes(),
        addresses.as_flattened(),
    ]
    .concat()
}

/// The ones' complement sum, in which 0xffff is 0.
fn residue(bytes: &[u8]) -> u32 {
    let words = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]));
    words.sum::<u32>() % 0xffff
}

prop_compose! {
    /// With any checksum: an update must keep a wrong one exactly as wrong.
    fn ipv4()(bytes: [u8; 2], len in 28..65000_u16, id: u16, checksum: u16, src: u32, dst: u32) -> Ipv4 {
        let [tos, ttl] = bytes;
        let [len, id, checksum] = [len, id, checksum].map(Be16::new);
        Ipv4 { version_ihl: 0x45, tos, len, id, ttl, protocol: UDP, checksum, src, dst, ..Ipv4::default() }
    }
}

prop_compose! {
    fn ipv6()(class in 0x6000..0x7000_u16, len in 8..65000_u16, hop_limit: u8, src: [u32; 4]) -> Ipv6 {
        let [version_class, payload_len] = [class, len].map(Be16::new);
        Ipv6 { version_class, payload_len, next: UDP, hop_limit, src, ..Ipv6::default() }
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn an_ipv4_stamp_keeps_the_sum_and_comes_off_again(plain in ipv4(), stamp: [u8; 12]) {
        let mut header = plain;
        let option: Option4 = header.add_stamp(Stamp::from_bytes(stamp));
        let wire = [&ipv4_bytes(&header), &[0x1e, 16][..], &stamp].concat();
        prop_assert_eq!(residue(&wire), residue(&ipv4_bytes(&plain)));
        prop_assert!(header.may_hold_stamp());

        prop_assert_eq!(header.remove_stamp(&option).map(Stamp::to_bytes), Some(stamp));
        prop_assert_eq!(residue(&ipv4_bytes(&header)), residue(&ipv4_bytes(&plain)));
        prop_assert_eq!(Ipv4 { checksum: plain.checksum, ..header }, plain);
    }

    #[test]
    fn an_ipv6_stamp_comes_off_again(plain in ipv6(), stamp: [u8; 12]) {
        let mut header = plain;
        let option: Option6 = header.add_stamp(Stamp::from_bytes(stamp));
        prop_assert!(header.may_hold_stamp());
        prop_assert_eq!(header.packet_len(), plain.packet_len() + 16);
        prop_assert_eq!(header.remove_stamp(&option).map(Stamp::to_bytes), Some(stamp));
        prop_assert_eq!(header, plain);
    }

    #[test]
    fn ipv4_rewrites_keep_the_sum(plain in ipv4(), ttl: u8, by: u16) {
        let mut header = plain;
        header.set_ttl(ttl);
        header.mark_ce();
        header.renumber(by);
        prop_assert_eq!(residue(&ipv4_bytes(&header)), residue(&ipv4_bytes(&plain)));
        prop_assert_eq!((header.ttl, header.tos), (ttl, plain.tos | 3));
    }

    #[test]
    fn only_the_right_checksum_is_sound(mut header in ipv4(), error in 1..0xffff_u32) {
        header.checksum = Be16::new(0);
        let right = 0xffff - residue(&ipv4_bytes(&header));
        header.checksum = Be16::new(right as u16);
        prop_assert!(header.is_sound());
        header.checksum = Be16::new(((right + error) % 0xffff) as u16);
        prop_assert!(!header.is_sound());
    }

    #[test]
    fn addresses_survive_the_maps(address: std::net::IpAddr) {
        prop_assert_eq!(tuple::address(tuple::words(address)), address.to_canonical());
    }

    #[test]
    fn a_share_survives_the_wire_to_half_a_step(share: u16) {
        let back = Share::from_byte(Share(share).to_byte());
        prop_assert!(back.0.abs_diff(share) <= 128);
    }

    #[test]
    fn a_report_is_read_whole_or_not_at_all(
        mac: [u8; 6],
        mtu: u16,
        records in vec((any::<u8>(), vec(any::<u8>(), 0..40)), 0..6),
        cut: prop::sample::Index,
    ) {
        let header = report::Header { mac, mtu };
        let mut bytes = header.to_bytes().to_vec();
        let mut ends = vec![bytes.len()];
        for (kind, body) in &records {
            bytes.extend([&[*kind, body.len() as u8], &body[..]].concat());
            ends.push(bytes.len());
        }
        let (read, found) = report::parse(&bytes).expect("a whole report");
        prop_assert_eq!(read, header);
        prop_assert_eq!(found.map(|r| (r.kind, r.body.to_vec())).collect::<Vec<_>>(), records);

        let cut = cut.index(bytes.len());
        prop_assert_eq!(report::parse(&bytes[..cut]).is_ok(), ends.contains(&cut));
    }

    #[test]
    fn any_payload_has_a_valid_rank_or_none(
        format in 0..7_u8,
        first in prop_oneof![Just(0x80), Just(0x90), Just(0x47), any::<u8>()],
        kind in prop_oneof![Just(24), Just(28), Just(96), Just(98), any::<u8>()],
        mut payload in prop_oneof![vec(0..4_u8, 0..40), vec(any::<u8>(), 188), vec(any::<u8>(), 0..40)],
    ) {
        for (at, byte) in [(0, first), (12, kind)] {
            if let Some(place) = payload.get_mut(at) {
                *place = byte;
            }
        }
        let format = Format::from_byte(format);
        let unit = Inspector::default().inspect(format, 0, &payload[..]);
        let unread = if format == Format::Video { Role::BLIND } else { Role::MARKED };
        prop_assert!(unit.rank.0 <= 7 && (unit.role == unread || payload.len() > 12));
    }
}
