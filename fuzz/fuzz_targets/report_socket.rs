//! The IP and UDP headers around a report, which a raw socket leaves on.

#![no_main]

const PACKET: &[u8] =
    b"\x45\0\0\x1e\0\0\x40\0\x01\x11\0\0\x0a\0\0\x01\xff\xff\xff\xff\x1a\x8d\x1a\x8d\0\x0a\0\0\xfc\x01";

faircast_fuzz::target!([PACKET], check);

fn check(packet: &[u8]) {
    if let Some(report) = faircast::agent::reports::payload(packet) {
        assert!(report.len() + 8 <= packet.len());
    }
}
