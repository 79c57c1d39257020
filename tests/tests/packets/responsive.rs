//! Flows with congestion control of their own: a policer, where media gets thinned.

use anyhow::Result;
use faircast_common::control::Directive;
use faircast_common::flow::Tx;
use faircast_common::share::Share;
use faircast_tests::packet::{Family, Packet, TCP};
use faircast_tests::rig::{self, Hook};

use crate::row::{self, Row, row};

/// One full packet overdraws this bucket, for nearly a second.
pub fn policed() -> Directive {
    Directive {
        rate: 750,
        ..Directive::default()
    }
}

pub fn full(packet: &Packet) -> Packet {
    packet.with(|p| p.payload.resize(1380, 0))
}

#[test]
fn policing() -> Result<()> {
    row::check(policing_rows)
}

#[test]
fn only_what_does_not_back_off_is_thinned() -> Result<()> {
    row::check(thinning_rows)
}

#[test]
fn rtsp_is_known_on_any_port() -> Result<()> {
    row::check(rtsp_rows)
}

fn rtsp_rows(family: Family) -> Vec<Row> {
    let tcp = rig::leaving(family).with(|p| (p.protocol, p.payload) = (TCP, Vec::new()));
    let timed = tcp.with(|p| p.tcp_options = vec![1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2]);
    let openings: [(&str, &[u8], bool); 6] = [
        ("a reply", b"RTSP/1.0 200 OK\r\n", true),
        ("a publisher", b"OPTIONS rtsp://gate/main RTSP/1.0", true),
        ("interleaved RTP", b"$\0\x04\xb0\x80\x60\0\0", true),
        ("a page", b"HTTP/1.1 200 OK\r\n", false),
        ("a browser", b"OPTIONS /api HTTP/1.1", false),
        ("text", b"$12 for a cable", false),
    ];
    let mut rows = Vec::new();
    for (what, data, is_rtsp) in openings {
        for handshake in [&tcp, &timed] {
            let first = handshake.with(|p| p.payload = data.to_vec());
            let row = row(what, Hook::Out, &first).following(Hook::Out, handshake);
            let row = row.leaves(&first, |f| f.tx.has(Tx::RTSP), is_rtsp);
            rows.push(row.leaves(&first, |f| f.tx.has(Tx::INSPECT), false));
        }
    }
    rows
}

fn directed(what: &str, packet: &Packet, directive: Directive) -> Row {
    let flow = packet.clone();
    row(what, Hook::Out, packet).given(move |rig| rig.direct(&flow, directive))
}

fn ecn(packet: &Packet, ecn: u8) -> Packet {
    packet.with(|p| p.ecn = ecn)
}

fn policing_rows(family: Family) -> Vec<Row> {
    let udp = full(&rig::leaving(family));
    let tcp = udp.with(|p| p.protocol = TCP);
    let mut rows = Vec::new();
    for flow in [udp, tcp] {
        let over =
            |what, packet: &Packet| directed(what, packet, policed()).following(Hook::Out, &flow);
        let marked = ecn(&flow, 3);
        rows.extend([
            directed("within the rate", &flow, policed()),
            (over("over it", &flow).dropped()).leaves(&flow, |f| f.tx.dropped[0], 1),
            (over("ECT(0)", &ecn(&flow, 2)).gives(&marked)).leaves(&flow, |f| f.tx.marked, 1),
            over("ECT(1)", &ecn(&flow, 1)).gives(&marked),
            over("marked already", &marked),
            (over("deaf to marks", &marked).following(Hook::Out, &marked)).dropped(),
            over("a small packet", &flow.with(|p| p.payload.truncate(160))),
            over("an expired lease", &flow).unleased(),
        ]);
    }
    rows
}

fn thinning_rows(family: Family) -> Vec<Row> {
    let udp = rig::leaving(family).with(|p| p.dscp = 34);
    let tcp = udp.with(|p| p.protocol = TCP);
    let always = |action| Directive {
        level: Share::ALL,
        action,
        ..Directive::default()
    };
    let quic = udp.with(|p| p.payload[..5].copy_from_slice(&[0xc3, 0, 0, 0, 1]));
    let fallback = |what, packet: &Packet| row(what, Hook::Out, packet).at_level(100);
    vec![
        directed("TCP, told to thin", &tcp, always(Directive::LEVEL)),
        directed("TCP, told to compound", &tcp, always(Directive::COMPOUND))
            .following(Hook::Out, &tcp),
        directed("ECN, told to thin", &ecn(&udp, 2), always(Directive::LEVEL)).dropped(),
        fallback("ECN is not thinned unasked", &ecn(&udp, 2)),
        fallback("nor is QUIC by its handshake", &quic),
        fallback("nor after its handshake", &udp)
            .following(Hook::Out, &quic)
            .at_level(100),
        fallback("nor by its port", &udp.with(|p| p.ports[1] = 443)),
    ]
}
