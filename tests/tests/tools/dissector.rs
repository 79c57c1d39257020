//! The Wireshark dissector, run by tshark on what the real encoders and daemons make.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_common::report::{self, Header, kind};
use faircast_common::stamp::{Be16, Stamp};
use faircast_mesh::odmrp::advert::{Advert, Route, TreeId};
use faircast_mesh::units::{Airtime, Rate};
use faircast_mesh::{Cause, Complaint, Load, Tally};
use faircast_tests::capture::Capture;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::{self, Line};
use faircast_tests::packet::{self, Family, Packet};
use faircast_tests::process;
use faircast_tests::scratch::Scratch;

use crate::faircastd;

const SCRIPT: &str = concat!(
    "lua_script:",
    env!("CARGO_MANIFEST_DIR"),
    "/../wireshark/faircast.lua"
);
const MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];

/// For each frame, our fields as `name=value ` in order, less the prefix `faircast`. Of each, the
/// capture holds as many bytes as the number beside it.
fn dissect<'a>(frames: impl IntoIterator<Item = (&'a [u8], usize)>) -> Result<Vec<String>> {
    const ETHERNET: u32 = 1;
    let words = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, ETHERNET];
    let mut pcap = words.map(u32::to_le_bytes).concat();
    for (frame, kept) in frames {
        pcap.extend(
            [0, 0, kept as u32, frame.len() as u32]
                .map(u32::to_le_bytes)
                .concat(),
        );
        pcap.extend(&frame[..kept]);
    }
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-X", SCRIPT, "-r", "-", "-T", "pdml"]);
    let pdml = process::output_with_input(&mut tshark, |input| Ok(input.write_all(&pcap)?))?;
    assert_eq!(pdml.lines().find(|line| line.contains("Lua Error")), None);

    let field = |line: &str| {
        let name = line
            .split_once("<field name=\"faircast")?
            .1
            .split_once('"')?
            .0;
        let value = line
            .split_once(" show=\"")
            .and_then(|(_, rest)| rest.split_once('"'));
        Some(format!(
            "{}={} ",
            &name[1..],
            value.map_or("", |(value, _)| value)
        ))
    };
    let packets = pdml.split("<packet>").skip(1);
    // Wireshark 4.2 began to spell out truth values.
    let fields = |packet: &str| String::from_iter(packet.lines().filter_map(field));
    Ok(packets
        .map(|p| fields(p).replace("True", "1").replace("False", "0"))
        .collect())
}

fn whole(frames: &[Vec<u8>]) -> impl Iterator<Item = (&[u8], usize)> {
    frames.iter().map(|frame| (&frame[..], frame.len()))
}

fn datagram(payload: &[u8]) -> Vec<u8> {
    let packet = Packet::udp([[10, 0, 0, 9].into(), Ipv4Addr::BROADCAST.into()]);
    let packet = packet.with(|p| (p.ports, p.payload) = ([report::PORT; 2], payload.to_vec()));
    packet.frame()
}

fn report(kind: u8, body: &[u8]) -> Vec<u8> {
    let header = Header {
        mac: MAC,
        mtu: 1500,
    }
    .to_bytes();
    [&header[..], &[kind, body.len() as u8], body].concat()
}

/// A record of each kind, and its fields.
fn records() -> Vec<((u8, Vec<u8>), &'static str)> {
    let complaint = Complaint {
        hops_left: 3,
        sequence: 7,
        lambda: 1.0,
        load: Load {
            rate: Rate(1024.0),
            cost: Some(Airtime(1.0 / 4096.0)),
            is_group: true,
            is_copied: false,
        },
        spare_hops: 2,
        headroom: 2.0,
        subject: 0xdead_beef,
        ..Complaint::blank(Cause::Collision, MAC, Some([10, 0, 0, 9].into()))
    };
    let stamp = Stamp {
        version_run: 0x12,
        ttl: 3,
        lambda: 4,
        survival: 5,
        sent: Be16::new(600),
        offered: Be16::new(700),
        time: Be16::new(800),
        origin_time: Be16::new(900),
    };
    let tally = Tally {
        flow: 0x0102_0304_0506_0708,
        next_hop: MAC,
        stamp,
    };
    let reply = Advert {
        tree: TreeId {
            group: [239, 1, 2, 3].into(),
            origin: 0xcafe,
        },
        round: 258,
        ended: false,
        serial: 7,
        route: Some(Route {
            path: vec![0x1112, 0x2122],
            cost: 9,
            spur: 1,
        }),
        joins: true,
        asks: true,
        hold: Duration::from_secs(8),
        children: 2,
        suspect: Some(0x3132),
        fixed: false,
        copies: true,
        calm: false,
    };
    let (_, mut seconded) = reply.encode();
    seconded[0] |= 16;
    seconded.extend([0x41, 0x42]);
    let mut query = reply.clone();
    query.tree.group = "ff15::1".parse().unwrap();
    (
        query.joins,
        query.asks,
        query.ended,
        query.route,
        query.suspect,
    ) = (false, false, true, None, None);
    vec![
        (
            (kind::COMPLAINT, complaint.encode()),
            "complaint.cause=2 complaint.hops=3 complaint.sequence=7 complaint.lambda=65535 \
             complaint.rate=80 complaint.subject=0xdeadbeef complaint.origin=02:00:00:00:00:09 \
             complaint.address=10.0.0.9 complaint.copies=0 complaint.only_senders=0 \
             complaint.stream=0 complaint.group=1 complaint.spare_hops=2 \
             complaint.headroom=8 complaint.link_rate=64 ",
        ),
        (
            (kind::TALLY, tally.encode()),
            "tally.flow=0x0102030405060708 tally.next_hop=02:00:00:00:00:09 stamp.version=1 \
             stamp.run=2 stamp.ttl=3 stamp.lambda=4 stamp.survival=5 stamp.sent=600 \
             stamp.offered=700 stamp.time=800 stamp.origin_time=900 ",
        ),
        (
            (
                kind::PULSE,
                vec![1, 2, 32, 1, 0, 0, 9, 0xff, 0xff, 0xff, 0xf0],
            ),
            "pulse.calls=1 pulse.claims=0 pulse.gap=2 pulse.promised=32 pulse.clock=256 \
             pulse.neighbor=0x0009 pulse.history=0xfffffff0 ",
        ),
        (
            reply.encode(),
            "join.ipv6=0 join.asks=1 join.ended=0 join.has_suspect=1 \
             join.fixed=0 join.copies=1 join.calm=0 join.serial=7 join.round=258 \
             join.origin=0x0000cafe join.cost=9 join.hold=80 join.children=2 join.spur=1 \
             join.hops=2 join.group=239.1.2.3 join.path=0x1112 join.path=0x2122 join.suspect=0x3132 ",
        ),
        (
            (kind::JOIN_REPLY, seconded),
            "join.ipv6=0 join.asks=1 join.ended=0 join.has_suspect=1 \
             join.fixed=0 join.copies=1 join.calm=0 join.serial=7 join.round=258 \
             join.origin=0x0000cafe join.cost=9 join.hold=80 join.children=2 join.spur=1 \
             join.hops=2 join.group=239.1.2.3 join.path=0x1112 join.path=0x2122 join.suspect=0x3132 \
             join.second=0x4142 ",
        ),
        (
            query.encode(),
            "join.ipv6=1 join.asks=0 join.ended=1 join.has_suspect=0 \
             join.fixed=0 join.copies=1 join.calm=0 join.serial=7 join.round=258 \
             join.origin=0x0000cafe join.cost=255 join.hold=80 join.children=2 join.spur=0 \
             join.hops=0 join.group6=ff15::1 ",
        ),
        (
            (kind::SEAL, [7, 1, 2].map(u64::to_be_bytes).concat()),
            "seal.serial=7 seal.tag=00:00:00:00:00:00:00:01 seal.tag=00:00:00:00:00:00:00:02 ",
        ),
        (
            (kind::CHALLENGE, MAC.to_vec()),
            "challenge.mac=02:00:00:00:00:09 ",
        ),
        (
            (kind::ANSWER, [7, 8].map(u64::to_be_bytes).concat()),
            "answer.serial=7 answer.serial=8 ",
        ),
        (
            (
                kind::GROUP_LOSS,
                vec![0, 0, 0, 1, 80, 0xab, 0xcd, 51, 3 << 5 | 9],
            ),
            "standing.subject=0x00000001 standing.rate=80 standing.tag=0xabcd standing.loss=51 \
             standing.hops=3 standing.age=9 ",
        ),
        (
            (kind::QUESTION, vec![0, 0, 0, 7, 63, 0]),
            "survey.id=0x00000007 survey.hops=63 survey.question=00 ",
        ),
        (
            (kind::REPLY, vec![0, 0, 0, 7, 0, 0, 0, 9, 0x12, 5]),
            "survey.id=0x00000007 survey.origin=0x00000009 survey.part=1 survey.parts=2 \
             survey.reply=05 ",
        ),
        (
            (kind::RECEIPT, vec![0, 0, 0, 7, 0, 0, 0, 9, 1]),
            "survey.id=0x00000007 survey.origin=0x00000009 survey.received=1 ",
        ),
        ((kind::PADDING, vec![0; 2]), "survey.padding=00:00 "),
        (
            (
                kind::TERMS,
                b"\0\0\0\0\0\0\0\x07\0\x09\x0a\0\x01\x19\x02\x03cam".to_vec(),
            ),
            "terms.flow=0x0000000000000007 terms.tolerance=9 terms.weight=2560 terms.urgent=1 \
             terms.max_delay=25 terms.hops=2 terms.name=cam ",
        ),
        (
            (kind::INVITATION, vec![0, 0, 0, 9, 1]),
            "invited=0x00000009 invited.calls=0 invited.ecn=1 ",
        ),
        ((kind::HOSTS, MAC.to_vec()), "host=02:00:00:00:00:09 "),
        ((kind::GREETING, vec![]), ""),
        ((kind::GREETING, vec![1, 2]), "unknown=01:02 "),
        ((200, vec![3]), "unknown=03 "),
    ]
}

#[test]
fn every_record_is_read_field_by_field() -> Result<()> {
    let frames = Vec::from_iter(
        records()
            .iter()
            .map(|((kind, body), _)| datagram(&report(*kind, body))),
    );
    let expected = records().into_iter().map(|((kind, body), fields)| {
        let header = "magic=0xfc version=1 mac=02:00:00:00:00:09 mtu=1500";
        format!(
            "{header} record= kind={kind} length={} {fields}",
            body.len()
        )
    });
    assert_eq!(dissect(whole(&frames))?, Vec::from_iter(expected));
    Ok(())
}

#[test]
fn a_report_is_flagged_exactly_when_it_is_cut_short() -> Result<()> {
    let mut cases = Vec::new();
    for ((kind, body), _) in records() {
        let bytes = report(kind, &body);
        let full = datagram(&bytes);
        for len in 1..=bytes.len() {
            // By the sender, and by the capture's snap length.
            let cut = datagram(&bytes[..len]);
            cases.push((cut.len(), cut, report::parse(&bytes[..len]).is_err()));
            cases.push((
                full.len() - bytes.len() + len,
                full.clone(),
                len < bytes.len(),
            ));
        }
        let least = match kind {
            ..=kind::JOIN_REPLY | kind::SEAL | kind::TERMS => 12,
            kind::GROUP_LOSS | kind::QUESTION => 5,
            kind::REPLY => 9,
            kind::RECEIPT => 4,
            _ => 0,
        };
        for len in 0..body.len().min(12) {
            let cut = datagram(&report(kind, &body[..len]));
            let is_bare = matches!((kind, len), (kind::REPLY, 4) | (kind::TERMS, 8));
            cases.push((cut.len(), cut, len < least && !is_bare));
        }
    }
    let packets = dissect(cases.iter().map(|(kept, frame, _)| (&frame[..], *kept)))?;
    assert_eq!(packets.len(), cases.len());
    for (fields, (.., short)) in packets.iter().zip(&cases) {
        assert_eq!(fields.contains("truncated="), *short, "{fields}");
    }
    Ok(())
}

#[test]
fn a_stamp_is_found_behind_a_frame_of_batman_adv() -> Result<()> {
    let client = Packet::udp([[10, 0, 0, 9].into(), [10, 0, 0, 8].into()]).frame();
    let bare = [
        &MAC[..],
        &MAC,
        &[0x43, 0x05, 0x40, 15, 50, 0],
        &MAC,
        &client,
    ]
    .concat();
    let stamped = [&bare[..], &[0xfa, 0x1c, 0xa5, 0x7e, 0x21, 50], &[0; 10]].concat();
    let packets = dissect(whole(&[bare, stamped]))?;
    assert_eq!(packets[0], "");
    assert!(
        packets[1].starts_with("stamp.version=2 stamp.run=1 stamp.ttl=50 "),
        "{packets:?}"
    );
    Ok(())
}

#[test]
fn noise_and_other_versions_raise_no_error() -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut frames = vec![datagram(&[0xfc, 2, 9]), datagram(b"other"), datagram(&[])];
    for _ in 0..300 {
        let body = Vec::from_iter((0..rng.u8(..60)).map(|_| rng.u8(..)));
        frames.push(datagram(&report(rng.u8(..=kind::TERMS), &body)));
    }
    let packets = dissect(whole(&frames))?;
    assert!(packets[0].contains("unknown_version="), "{}", packets[0]);
    assert_eq!(packets[1..3], ["", ""]);
    assert!(packets[3..].iter().all(|fields| fields.contains(" kind=")));
    Ok(())
}

#[test]
fn what_real_daemons_send_is_understood() -> Result<()> {
    let (line, scratch) = (Line::new()?, Scratch::new()?);
    let key = scratch.join("key");
    line::sh(
        &line.router,
        &format!("umask 077; echo 0123456789abcdef > {}", key.display()),
    )?;
    let flags = |name| format!("--iface {name} --key-file {}", key.display());
    let capture = line.sink.enter(|| Capture::open("eth0"))?;
    let router = faircastd(&line.router, &flags("east"))?;
    let _sink = faircastd(&line.sink, &flags("eth0"))?;
    router.wait_for_neighbors(1)?;
    let mut frames = Vec::new();
    for family in Family::BOTH {
        let socket = line
            .source
            .enter(|| Ok(UdpSocket::bind((line::source(family), 0))?))?;
        wait_until("a packet is stamped", || {
            socket.send_to(&[0; 20], (line::sink(family), 6000))?;
            let new = capture.frames();
            frames.extend(new.clone());
            let is_ipv4 = |frame: &[u8]| frame[packet::ETHERNET_LEN] >> 4 == 4;
            Ok(new.iter().any(|f| {
                packet::Stamp::find(f).is_some() && is_ipv4(f) == family.pick(true, false)
            }))
        })?;
    }
    let packets = dissect(whole(&frames))?;
    for field in [
        "mac=02:00:00:00:01:01 mtu=1500",
        "seal.tag=",
        "challenge.mac=02:00:00:00:01:02",
    ] {
        assert!(
            packets.iter().any(|p| p.contains(field)),
            "{field}: {packets:#?}"
        );
    }
    for (frame, fields) in frames.iter().zip(&packets) {
        let Some(s) = packet::Stamp::find(frame) else {
            assert!(
                !fields.starts_with("stamp") && !fields.contains("unknown"),
                "{fields}"
            );
            continue;
        };
        let expected = format!(
            "stamp.version=1 stamp.run={} stamp.ttl=63 stamp.lambda={} stamp.survival=255 \
             stamp.sent={} stamp.offered={} stamp.time={} stamp.origin_time={} ",
            s.run, s.lambda, s.sent, s.offered, s.time, s.origin_time
        );
        assert_eq!(*fields, expected);
    }

    let stamped = frames.iter().filter(|f| packet::Stamp::find(f).is_some());
    let cuts = stamped.flat_map(|frame| (1..frame.len()).map(|kept| (&frame[..], kept)));
    let packets = dissect(cuts)?;
    assert!(
        packets
            .iter()
            .all(|p| p.is_empty() || p.contains("stamp.origin_time="))
    );
    Ok(())
}
