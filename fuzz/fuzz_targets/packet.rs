//! The headers of IP and batman-adv, fragments, and the stamp going into and out of a header.

#![no_main]

use std::fmt::Debug;

use faircast_common::batman;
use faircast_common::fragment::Assembly;
use faircast_common::header::{Fragment, Header, Ipv4, Ipv6, UDP, pseudo_sum};
use faircast_common::stamp::{Be16, Stamp};

const V4: &[u8] = b"\x45\0\0\x73\0\0\x40\0\x40\x11\xb8\x61\xc0\xa8\0\x01\xc0\xa8\0\xc7";
const V6: &[u8] = b"\x60\0\0\0\0\x40\x11\x40";
const STAMPED_V4: &[u8] = b"\x49\0\0\x73\0\0\x40\0\x40\x11\0\0\xc0\xa8\0\x01\xc0\xa8\0\xc7\x1e\x10";

faircast_fuzz::target!([V4, V6, STAMPED_V4], check);

fn check(input: &[u8]) {
    let bytes = [input, &[0; 56]].concat();
    family::<Ipv4>(&bytes);
    family::<Ipv6>(&bytes);
    let carrier = batman::Header(*bytes.first_chunk().unwrap());
    let mut relayed = carrier;
    relayed.0[2] = carrier.ttl().wrapping_sub(1);
    assert_eq!(relayed.name(), carrier.name());
    assert!(carrier.data_offset() <= Some(size_of_val(&carrier) as u32));
}

fn family<H: Header + Debug + PartialEq>(bytes: &[u8]) {
    let rest = &bytes[H::LEN as usize..];
    assert!(rest.len() >= H::STAMP_LEN as usize);
    // SAFETY: both are integers without padding, and there are bytes enough for each.
    let (header, carrier) = unsafe {
        let header = bytes.as_ptr().cast::<H>().read_unaligned();
        (header, rest.as_ptr().cast::<H::Carrier>().read_unaligned())
    };
    if header.may_hold_stamp() {
        let mut stripped = header;
        match stripped.remove_stamp(&carrier) {
            Some(_) => assert_eq!(stripped.packet_len() + H::STAMP_LEN, header.packet_len()),
            None => assert_eq!(stripped, header),
        }
    }

    let next = [0, 2, 4, 6].map(|at| Be16::new(u16::from_be_bytes([rest[at], rest[at + 1]])));
    if let Some(fragment) = header.fragment(next) {
        assert!(header.is_fragment() && fragment.len != 0);
        assert_eq!(H::LEN + H::FRAGMENT_LEN + fragment.len, header.packet_len());
        let mut assembly = Assembly::default();
        assembly.add(&fragment, 1);
        assert_eq!(assembly.is_whole(), fragment.offset == 0 && !fragment.more);
    }

    if header.plain_protocol() != UDP || !(H::LEN..65_000).contains(&header.packet_len()) {
        return;
    }
    let wanted = Fragment {
        id: 0,
        offset: (next[0].get() & !7).into(),
        len: 1 + u32::from(next[1].get() >> 4),
        protocol: UDP,
        more: true,
    };
    let mut piece = header;
    let next = piece.cut(&wanted);
    assert_eq!(
        piece.fragment(next).map(|f| Fragment { id: 0, ..f }),
        Some(wanted)
    );
    assert_eq!(piece.is_sound(), header.is_sound());

    let stamp = Stamp::from_bytes(*rest.first_chunk().unwrap());
    let mut carried = header;
    let carrier = carried.add_stamp(stamp);
    assert!(carried.may_hold_stamp());
    assert_eq!(carried.remove_stamp(&carrier), Some(stamp));
    assert_eq!(pseudo_sum(&carried), pseudo_sum(&header));
    carried.set_ttl(stamp.ttl);
    carried.mark_ce();
    carried.renumber(stamp.sent.get());
    // No rewrite damages a header, or mends one that came damaged.
    assert_eq!(carried.is_sound(), header.is_sound());
}
