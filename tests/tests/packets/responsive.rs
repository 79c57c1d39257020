//! Flows with congestion control of their own: marks and windows, where media gets drops.

use anyhow::Result;
use faircast_common::control::Directive;
use faircast_common::share::Share;
use faircast_tests::packet::{Family, Packet, TCP};
use faircast_tests::rig::{self, Hook, WEST};

use crate::row::{self, Row, row};

#[test]
fn signalling() -> Result<()> {
    row::check(signal_rows)
}

#[test]
fn window_cap() -> Result<()> {
    row::check(window_rows)
}

fn directed(what: &str, hook: Hook, packet: &Packet, directive: Directive) -> Row {
    let flow = packet.clone();
    row(what, hook, packet).given(move |rig| rig.direct(&flow, directive))
}

fn signal_rows(family: Family) -> Vec<Row> {
    let udp = rig::leaving(family).with(|p| p.dscp = 34);
    let tcp = udp.with(|p| p.protocol = TCP);
    let always = |action| Directive {
        level: Share::ALL,
        action,
        ..Directive::default()
    };
    let signal =
        |what, packet: &Packet| directed(what, Hook::Out, packet, always(Directive::SIGNAL));
    let ecn = |packet: &Packet, ecn| packet.with(|p| p.ecn = ecn);
    let quic = udp.with(|p| p.payload[..5].copy_from_slice(&[0xc3, 0, 0, 0, 1]));
    let fallback = |what, packet: &Packet| row(what, Hook::Out, packet).at_level(100);
    vec![
        signal("ECT(0)", &ecn(&udp, 2)).gives(&ecn(&udp, 3)).leaves(
            &udp,
            |f| (f.tx.marked, f.tx.sent),
            (1, 1),
        ),
        signal("ECT(1)", &ecn(&udp, 1)).gives(&ecn(&udp, 3)),
        signal("later in the epoch", &ecn(&udp, 2))
            .following(Hook::Out, &ecn(&udp, 2))
            .gives(&ecn(&udp, 3)),
        signal("marked already", &ecn(&udp, 3)),
        signal("TCP with ECN", &ecn(&tcp, 2)).gives(&ecn(&tcp, 3)),
        signal("a mark is no loss", &ecn(&udp, 3)).leaves(&udp, |f| f.tx.survival, 255),
        signal("UDP without", &udp)
            .dropped()
            .leaves(&udp, |f| f.tx.survival, 0),
        signal("TCP without", &tcp),
        signal("an expired lease", &ecn(&udp, 2)).unleased(),
        directed(
            "TCP, told to thin",
            Hook::Out,
            &tcp,
            always(Directive::LEVEL),
        ),
        directed(
            "TCP, told to compound",
            Hook::Out,
            &tcp,
            always(Directive::COMPOUND),
        )
        .following(Hook::Out, &tcp),
        directed(
            "ECN, found not to respond",
            Hook::Out,
            &ecn(&udp, 2),
            always(Directive::LEVEL),
        )
        .dropped(),
        fallback("ECN is not thinned unasked", &ecn(&udp, 2)),
        fallback("nor is QUIC by its handshake", &quic),
        fallback("nor after its handshake", &udp)
            .following(Hook::Out, &quic)
            .at_level(100),
        fallback("nor by its port", &udp.with(|p| p.ports[1] = 443)),
    ]
}

fn window_rows(family: Family) -> Vec<Row> {
    const CAP: u16 = 1000;
    let ack = rig::arriving(family).with(|p| p.protocol = TCP);
    let directive = Directive {
        window: CAP,
        ..Directive::default()
    };
    let spared = |what, packet: &Packet| directed(what, Hook::In(WEST), packet, directive);
    let capped =
        |what, packet: &Packet| spared(what, packet).gives(&packet.with(|p| p.window = CAP));
    let options = |parts: &[&[u8]]| ack.with(|p| p.tcp_options = parts.concat());
    let timestamps = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2];
    let sack = [1, 1, 5, 10, 0, 0, 0, 3, 0, 0, 0, 4];
    vec![
        capped("an acknowledgement", &ack).leaves(&ack, |f| f.rx.window, ack.window),
        capped("the next", &ack).following(Hook::In(WEST), &ack),
        capped("timestamps", &options(&[&timestamps])),
        capped("timestamps and SACK", &options(&[&timestamps, &sack])),
        spared("a smaller window", &ack.with(|p| p.window = CAP - 1)),
        spared("a closed window", &ack.with(|p| p.window = 0)),
        spared(
            "SYN, whose window is not scaled",
            &ack.with(|p| p.tcp_flags = 0x12),
        ),
        spared("RST", &ack.with(|p| p.tcp_flags = 0x14)),
        spared("an MD5 signature", &options(&[&[1, 1, 19, 18], &[7; 16]])),
        spared(
            "TCP-AO after timestamps",
            &options(&[&timestamps, &[29, 16], &[7; 14]]),
        ),
        spared("an expired lease", &ack).unleased(),
        spared("UDP", &rig::arriving(family)),
    ]
}
