//! Streams hosted by two daemons, one on each end of a veth pair.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::daemon::{Daemon, start, wait_until};
use faircast_tests::netns::Netns;
use faircast_tests::scratch::Scratch;
use serde_json::Value;

const SEND: &str =
    "[[send]]\nname = 'camera'\nfrom = 'udp://127.0.0.1:5000'\nto = '10.0.0.2:7000'\n";
const RECV: &str = "[[recv]]\nlisten = '0.0.0.0:7000'\nto = 'udp://127.0.0.1:6000'\n";

struct Node {
    daemon: Daemon,
    netns: Netns,
    files: Scratch,
}

/// `table` is given the key.
fn configure(files: &Scratch, table: &str) -> Result<()> {
    let text = format!("{table}key_file = {:?}\n", files.join("key"));
    Ok(fs::write(files.join("config"), text)?)
}

impl Node {
    fn start(netns: Netns, address: &str, table: &str) -> Result<Self> {
        netns.ip(&format!("addr add {address}/24 dev mesh"))?;
        let files = Scratch::new()?;
        fs::write(files.join("key"), "0123456789abcdef")?;
        configure(&files, table)?;
        let arguments = format!("--iface mesh --config {}/config", files.display());
        Ok(Self {
            daemon: start(&netns, &arguments)?,
            netns,
            files,
        })
    }

    fn stream(&self) -> Result<Value> {
        Ok(self.daemon.query("status")?["streams"][0].take())
    }

    fn bind(&self, port: u16) -> Result<UdpSocket> {
        self.netns
            .enter(|| Ok(UdpSocket::bind(("127.0.0.1", port))?))
    }
}

#[test]
fn daemons_carry_show_and_reload_their_streams() -> Result<()> {
    let (camera, viewer) = (Netns::new()?, Netns::new()?);
    camera.veth("mesh", &viewer, "mesh")?;
    let viewer = Node::start(viewer, "10.0.0.2", RECV)?;
    let camera = Node::start(camera, "10.0.0.1", SEND)?;
    let (source, player) = (camera.bind(4000)?, viewer.bind(6000)?);
    player.set_read_timeout(Some(Duration::from_millis(100)))?;
    let carry = |text: &str| {
        wait_until(&format!("`{text}` arrives"), || {
            source.send_to(text.as_bytes(), "127.0.0.1:5000")?;
            let mut buf = [0; 64];
            while let Ok(len) = player.recv(&mut buf) {
                if buf[..len] == *text.as_bytes() {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    };
    carry("first")?;
    let status = camera.daemon.ctl("status")?;
    for word in ["camera", "delay", "allowed", "RTT", "LOSS EVENTS"] {
        assert!(status.contains(word), "{status}");
    }

    // An unchanged stream keeps its counters, and a changed one starts again.
    viewer.daemon.ctl("reload")?;
    assert!(viewer.stream()?["delivered_datagrams"].as_u64() > Some(0));
    configure(&camera.files, &format!("{SEND}cc = 'wmpld'\n"))?;
    camera.daemon.ctl("reload")?;
    carry("second")?;
    assert_eq!(viewer.stream()?["cc"], "wmpld");

    // A stream that cannot start leaves the old one running.
    configure(
        &viewer.files,
        &RECV.replace("0.0.0.0:7000", "10.9.9.9:7000"),
    )?;
    let refusal = viewer.daemon.ctl("reload").unwrap_err().to_string();
    assert!(
        refusal.contains("nothing was reloaded: stream recv-7000: cannot listen"),
        "{refusal}"
    );
    carry("third")?;

    let check = format!("check {}/config", camera.files.display());
    for (table, complaint) in [
        (format!("{SEND}rate = 1\n"), "unknown field `rate`"),
        (format!("{SEND}mtu = 1\n"), "stream camera: an MTU of 1"),
        (format!("{RECV}{RECV}"), "both listen on"),
    ] {
        configure(&camera.files, &table)?;
        let refusal = camera.daemon.ctl(&check).unwrap_err().to_string();
        assert!(refusal.contains(complaint), "{refusal}");
    }
    Ok(())
}
