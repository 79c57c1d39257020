//! A stream's outer packets, from an attacker on the path who lacks the key.

#![no_main]

use std::net::SocketAddr;
use std::time::Duration;

use faircast::transport::machine::{Client, Ecn, Label, Route, Server};
use faircast::transport::{Key, Options};
use faircast_fuzz::{Step, drain, step, steps};

const SECRET: &str = "the only datagram that may arrive";

faircast_fuzz::target!(seeds(), check);

/// A step's bytes are XORed into an earlier packet, which its action picks; with 0, into nothing.
/// Keys are drawn afresh on each run, so that is the only way to come near a valid packet.
fn seeds() -> [Vec<u8>; 2] {
    let replays = (0..8).flat_map(|packet| step(packet, 5, &[0; 12]));
    let hello = [&[0xf1, 1][..], &[9; 57]].concat();
    [replays.collect(), step(0, 1, &hello)]
}

fn check(script: &[u8]) {
    let (start, key) = (Duration::ZERO, Key::new(&[1; 16]).ok());
    let (peer, local) = (SocketAddr::from(([192, 0, 2, 1], 7000)), None);
    let route = Route { peer, local };
    let mut options = Options::default();
    options.key.clone_from(&key);
    let (mut client, mut server) = (Client::new(start, peer, options), Server::new(start, key));
    let (mut seen, mut offered, mut delivered) = (vec![Vec::new()], 0, 0);
    for Step { action, at, bytes } in steps(script).take(16) {
        let now = start + at;
        let mut forged = seen[usize::from(action) % seen.len()].clone();
        forged.resize(forged.len().max(bytes.len()), 0);
        forged.iter_mut().zip(bytes).for_each(|(a, b)| *a ^= b);
        client.on_packet(now, &forged);
        let reply = server.on_packet(now, route, Ecn::NotEct, &forged);
        assert!(
            reply.is_none_or(|reply| reply.len() <= forged.len()),
            "it amplifies"
        );

        client.stream.push(now, SECRET.into(), Label::default());
        offered += 1;
        let sent = drain(|| {
            let mut packet = Vec::new();
            client.poll_transmit(now, &mut packet).map(|_| packet)
        });
        let replies = sent
            .iter()
            .filter_map(|p| server.on_packet(now, route, Ecn::NotEct, p));
        let mut replies: Vec<_> = replies.collect();
        replies.extend(drain(|| Some(server.poll_transmit(now)?.1)));
        replies
            .iter()
            .for_each(|reply| client.on_packet(now, reply));
        seen.extend(sent.into_iter().chain(replies));
        for datagram in drain(|| server.poll_datagram(now)) {
            delivered += 1;
            assert!(datagram == SECRET && delivered <= offered);
        }
    }
}
