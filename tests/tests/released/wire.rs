//! Reports, stamps, stream packets and the gateway's RTCP.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use faircast::transport::Key;
use faircast::transport::machine::{Ecn, Route, Server};
use faircast_common::report::{self, kind};
use faircast_gateway::{Gateway, Settings, control_address};
use faircast_mesh::{Interface, Law, Mode, Router};
use faircast_tests::packet::Family;
use faircast_tests::rig::{self, Hook, Rig};

use crate::{SECRET, assert_keeps, meaning};

/// The bytes and the meaning of each sample of a format.
fn samples(format: &str) -> Vec<(Vec<u8>, &'static str)> {
    let rows = include_str!("../../released/wire.txt").lines();
    let rows = rows.filter_map(|row| row.strip_prefix(format)?.strip_prefix(' '));
    let samples = Vec::from_iter(rows.map(|row| {
        let (hex, meaning) = row.split_once(' ').unwrap_or((row, ""));
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        ((0..hex.len()).step_by(2).map(byte).collect(), meaning)
    }));
    assert!(!samples.is_empty(), "no {format}");
    samples
}

#[test]
fn each_sample_means_the_same_and_is_written_the_same() {
    for format in "report sealed-report frame gateway-rtcp client-rtcp".split(' ') {
        for (bytes, old) in samples(format) {
            let (new, again) = meaning::of(format, &bytes).expect(old);
            assert_keeps(old, &new);
            assert_eq!(again, bytes, "{old}");
        }
    }
}

#[test]
fn seals_hold_under_their_key_and_no_other() -> Result<()> {
    let (now, peer) = (Duration::ZERO, SocketAddr::from(([192, 0, 2, 3], 5004)));
    for (secret, holds) in [(SECRET, true), (b"some other key, just as long", false)] {
        let key = Key::new(secret)?;
        for (bytes, meaning) in samples("sealed-report") {
            let mut router = Router::new(now, Law::Level, Mode::Enforce, 0);
            let (mac, mtu, address) = ([6; 6], 1500, None);
            router.set_keys(std::slice::from_ref(&key), false);
            router.set_port(now, 0, Some(Interface { mac, mtu, address }));
            router.receive(now, 0, peer.ip(), &bytes, |_| None).unwrap();
            // Only a good seal earns a challenge.
            let reply = router.reports(Duration::from_secs(2)).remove(0).bytes;
            let mut records = report::parse(&reply).unwrap().1;
            let challenged = records.any(|record| record.kind == kind::CHALLENGE);
            assert_eq!(challenged, holds, "{meaning}");
        }

        let (hello, route) = (&samples("hello")[0].0, Route { peer, local: None });
        let welcome = Server::new(now, Some(key.clone())).on_packet(now, route, Ecn::NotEct, hello);
        assert_eq!(welcome.is_some(), holds);

        // The seed gives it the key and the cookie of the gateway that the client answered.
        let settings = Settings {
            key: Some(key),
            ..Settings::default()
        };
        let mut gateway = Gateway::new(settings, [0; 32]);
        gateway.set_receivers(0.0, &[peer]);
        for (bytes, _) in &samples("client-rtcp")[..2] {
            gateway.on_rtcp(1.0, control_address(peer), bytes);
        }
        assert_eq!(gateway.stats(1.0).receivers[0].feedback == "grca", holds);
    }
    Ok(())
}

#[test]
fn stamps_are_read_and_stripped() -> Result<()> {
    Rig::with(64, |rig| {
        for (family, (frame, stamp)) in Family::BOTH.into_iter().zip(samples("stamp")) {
            let bare = rig::arriving(family).with(|p| p.payload = b"released".into());
            assert_eq!(rig.run(Hook::In(rig::WEST), &frame, 1)?.frame, bare.frame());
            let read = rig.flow(&bare).rx.sample.stamp.to_bytes();
            assert_eq!(format!("{read:?}"), stamp);
        }
        Ok(())
    })
}
