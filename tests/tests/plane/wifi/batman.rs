//! Three hops of Linux's own batman-adv, with the daemons on its hard interfaces.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_tests::capture::Capture;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use faircast_tests::packet::Family;
use faircast_tests::traffic::{Download, Path, Udp, deliver_everything};

use super::air::{Air, MESH, address, path};
use crate::{NARROW, assert_stamps_stripped, capture, start};

const PACKETS_IN_A_FRAME: usize = 3;
const SSRC: [u8; 4] = *b"film";
/// In a unicast frame: batman-adv's header between two of Ethernet, and then IPv4 and UDP.
const RTP_AT: usize = 14 + 10 + 14 + 20 + 8;

/// H.264 over RTP at 25 frames a second, half again what [`NARROW`] carries.
#[derive(Default)]
struct Camera {
    frame: u32,
    sequence: u16,
}

impl Camera {
    /// One group of pictures, in which no frame refers to every second one. Returns how many
    /// packets of each frame `wire` has seen.
    fn film(&mut self, flow: &Udp, wire: &Capture) -> Result<Vec<usize>> {
        let mut seen = BTreeMap::new();
        for place in 0..25 {
            self.frame += 1;
            let time = (self.frame * 3600).to_be_bytes();
            let (importance, kind, slice) = match place {
                0 => (0x60, 5, 0x88),
                _ if place % 2 == 0 => (0x40, 1, 0x9a),
                _ => (0, 1, 0x9e),
            };
            for edge in [0x80, 0, 0x40] {
                self.sequence += 1;
                let marker = if edge == 0x40 { 0x80 } else { 0 };
                let fragment = [importance | 28, edge | kind, slice];
                let sequence = self.sequence.to_be_bytes();
                let packet: [&[u8]; _] = [
                    &[0x80, marker | 96],
                    &sequence,
                    &time,
                    &SSRC,
                    &fragment,
                    &[0x55; 950],
                ];
                flow.sender.send(&packet.concat())?;
            }
            seen.insert(time, 0);
            thread::sleep(Duration::from_millis(40));
        }
        for frame in wire.frames() {
            if let Some((&[.., a, b, c, d], rest)) =
                frame.get(RTP_AT..).and_then(<[u8]>::split_first_chunk::<8>)
                && rest.starts_with(&SSRC)
            {
                seen.entry([a, b, c, d]).and_modify(|count| *count += 1);
            }
        }
        flow.drain()?;
        Ok(seen.into_values().collect())
    }
}

/// `hard` has each node's interfaces, of which the first faces the source and the last the sink.
fn join<'a>(nodes: &'a [Netns], hard: [&[&str]; 4], mtu: u32) -> Result<(Path<'a>, Vec<Daemon>)> {
    for (own, (node, names)) in nodes.iter().zip(hard).enumerate() {
        let [v4, v6] = Family::BOTH.map(|family| address(family, 5, own));
        let script = format!(
            "for name in {0}; do ip link set $name mtu {mtu}; done
             batctl meshif bat0 interface add {0}
             batctl meshif bat0 orig_interval 250
             batctl meshif bat0 bridge_loop_avoidance 0 # It holds broadcasts back for 30 s.
             ip address add {v4}/24 dev bat0
             ip address add {v6}/64 dev bat0 nodad
             ip link set bat0 up",
            names.join(" ")
        );
        sh(node, &script)?;
    }
    let path = path(nodes, 5)?;
    let start =
        |(node, names): (&Netns, &[&str])| start(node, &format!("--iface {}", names.join(" ")));
    let daemons: Vec<Daemon> = nodes.iter().zip(hard).map(start).collect::<Result<_>>()?;
    for (daemon, neighbors) in daemons.iter().zip([1, 2, 2, 1]) {
        daemon.wait_for_neighbors(neighbors)?;
    }
    Ok((path, daemons))
}

fn stamp_and_thin(nodes: &[Netns], hard: [&[&str]; 4], mtu: u32) -> Result<()> {
    let (path, mut daemons) = join(nodes, hard, mtu)?;
    let flows = Udp::both(path)?;
    deliver_everything(path, &flows)?;
    assert_stamps_stripped(&daemons)?;
    let listed = daemons[1].query("flows")?.to_string();
    for flow in &flows {
        let source = flow.sender.local_addr()?.to_string();
        assert!(
            listed.contains(&source),
            "a relay does not see {source}: {listed}"
        );
    }
    // Each is repeated on the air, and a second copy would be found in the place of the next.
    sh(
        &nodes[0],
        "ip route add 224.0.0.0/4 dev bat0; batctl meshif bat0 multicast_forceflood 1",
    )?;
    let group = Udp::multicast(path, "239.77.0.1".parse()?)?;
    (1..1400)
        .step_by(97)
        .try_for_each(|len| group.deliver(len))?;

    // The last hop is narrow, and the video pays before it has used the other two.
    let last = hard[2][hard[2].len() - 1];
    sh(&nodes[2], &format!("tc qdisc add dev {last} root {NARROW}"))?;
    let (video, wire) = (
        Udp::open(path, Family::V4)?,
        capture(&nodes[1], hard[1][0])?,
    );
    let (mut camera, mut missing) = (Camera::default(), 0);
    wait_until("the first hop drops frames", || {
        let frames = camera.film(&video, &wire)?;
        let whole = frames
            .iter()
            .all(|count| [0, PACKETS_IN_A_FRAME].contains(count));
        ensure!(
            whole && frames[0] > 0,
            "packets of each frame, key frame first: {frames:?}"
        );
        missing += frames.iter().filter(|&&count| count == 0).count();
        Ok(missing > 50)
    })?;
    assert!(daemons[0].counter("dropped")? > 100);
    let listed = daemons[0].query("flows")?.to_string();
    assert!(listed.contains(r#""content":"h264""#), "{listed}");
    sh(&nodes[2], &format!("tc qdisc del dev {last} root"))?;

    // Without FairCast on a relay, and with its neighbours still stamping for it.
    daemons[1].process.stop()?;
    let fresh = Udp::both(path)?;
    wait_until("the thinning ends", || {
        fresh[0].deliver(100).ok();
        let levels = [0, 2].map(|node| {
            daemons[node]
                .query("status")
                .map(|status| status["level"] == 0.0)
        });
        Ok(levels.into_iter().collect::<Result<Vec<_>>>()? == [true; 2])
    })?;
    deliver_everything(path, &Udp::both(path)?)
}

#[test]
#[ignore = "needs mac80211_hwsim and batman-adv: cargo xtask vm"]
fn over_radios() -> Result<()> {
    stamp_and_thin(&Air::new(4, MESH)?.nodes, [&["radio"]; 4], 1560)
}

const WIRES: [&[&str]; 4] = [&["east"], &["west", "east"], &["west", "east"], &["west"]];
const GLUON_MTU: u32 = 1532;

fn wired() -> Result<Vec<Netns>> {
    let nodes: Vec<_> = (0..4).map(|_| Netns::new()).collect::<Result<_>>()?;
    for pair in nodes.windows(2) {
        pair[0].veth("east", &pair[1], "west")?;
    }
    Ok(nodes)
}

#[test]
#[ignore = "needs batman-adv: cargo xtask vm"]
fn over_wires() -> Result<()> {
    stamp_and_thin(&wired()?, WIRES, GLUON_MTU)
}

/// The two families stand for two pairs of hosts.
#[test]
#[ignore = "needs batman-adv: cargo xtask vm"]
fn one_connection_gets_as_much_as_four() -> Result<()> {
    let nodes = wired()?;
    let (path, daemons) = join(&nodes, WIRES, GLUON_MTU)?;
    sh(
        &nodes[2],
        "tc qdisc add dev east root tbf rate 1mbit burst 4k latency 300ms",
    )?;
    let one = Download::start(path, Family::V6, 5201, 1)?;
    let four = Download::start(path, Family::V4, 5201, 4)?;
    wait_until("the shares meet", || {
        thread::sleep(Duration::from_secs(5));
        let (one, four) = (one.take(), four.take());
        println!("{one} and {four} bytes");
        let is_slowed = |daemon: &Daemon| daemon.ctl("flows").is_ok_and(|it| it.contains("slowed"));
        Ok(3 * one.min(four) > 2 * one.max(four) && daemons.iter().any(is_slowed))
    })
}
