//! A link with no Ethernet header, whose far end is the test itself.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use faircast_common::report;
use faircast_tests::daemon::wait_until;
use faircast_tests::netns::Netns;
use faircast_tests::packet::{ETHERNET_LEN, Family, Packet, Stamp};
use faircast_tests::{capture, line};

use crate::start;

#[test]
fn stamps_come_and_go_on_a_tunnel() -> Result<()> {
    let netns = Netns::new()?;
    netns.sysctl(&[("net.ipv6.auto_flowlabels", "0")])?;
    let mut tun = netns.enter(|| capture::create_tun("tun0", libc::IFF_TUN))?;
    netns.ip("link set tun0 up
         address add 10.0.1.2/16 dev tun0
         address add fd00:1::2/16 dev tun0 nodad")?;
    let daemon = start(&netns, "--iface tun0 --mode observe")?;
    // The programs know the far end of such a link by the all-zero address.
    let hello = Packet::udp([line::source(Family::V4), Ipv4Addr::BROADCAST.into()]).with(|p| {
        (p.ports, p.ttl) = ([report::PORT; 2], 1);
        p.payload = report::Header {
            mac: [0; 6],
            mtu: 1500,
        }
        .to_bytes()
        .into();
    });
    tun.write_all(&hello.ip())?;

    let mut buffer = [0; 2000];
    for family in Family::BOTH {
        let inbound = Packet::udp([line::source(family), line::sink(family)]);
        let socket =
            netns.enter(|| Ok(UdpSocket::bind((line::sink(family), inbound.ports[1]))?))?;
        socket.set_read_timeout(Some(Duration::from_secs(10)))?;
        let stamp = Stamp {
            version: 1,
            ttl: inbound.ttl,
            survival: 255,
            ..Stamp::default()
        };
        tun.write_all(&inbound.stamped(stamp).ip())?;
        let (len, from) = socket.recv_from(&mut buffer)?;
        assert_eq!(buffer[..len], inbound.payload);

        wait_until("a stamped answer leaves", || {
            socket.send_to(&inbound.payload, from)?;
            while let Ok(len) = tun.read(&mut buffer) {
                let ip = &buffer[..len];
                if let Some(stamp) = Stamp::find(&[&[0; ETHERNET_LEN], ip].concat()) {
                    let answer = inbound.with(|p| {
                        p.addresses.reverse();
                        p.ports.reverse();
                        p.id = family.pick(u16::from_be_bytes([ip[4], ip[5]]), 0);
                    });
                    assert_eq!(ip, answer.stamped(stamp).ip());
                    return Ok(true);
                }
            }
            Ok(false)
        })?;
    }
    wait_until("both stamps count as stripped", || {
        Ok(daemon.counter("stripped")? == 2)
    })
}
