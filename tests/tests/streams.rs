//! Streams hosted by two daemons, one on each end of a veth pair.

use std::fs;
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;
use faircast_tests::{binaries, process};
use serde_json::Value;

const SEND: &str =
    "[[send]]\nname = 'camera'\nfrom = 'udp://127.0.0.1:5000'\nto = '10.0.0.2:7000'\n";
const RECV: &str = "[[recv]]\nlisten = '0.0.0.0:7000'\nto = 'udp://127.0.0.1:6000'\n";

struct Node {
    netns: Netns,
    directory: PathBuf,
}

impl Node {
    fn new(name: &str) -> Result<Self> {
        let directory =
            std::env::temp_dir().join(format!("faircast-{name}-{}", std::process::id()));
        fs::create_dir_all(&directory)?;
        fs::write(directory.join("key"), "0123456789abcdef")?;
        Ok(Self {
            netns: Netns::new()?,
            directory,
        })
    }

    /// `table` is given the node's key.
    fn configure(&self, table: &str) -> Result<()> {
        let text = format!("{table}key_file = {:?}\n", self.directory.join("key"));
        Ok(fs::write(self.directory.join("config"), text)?)
    }

    fn start(&self, address: &str, table: &str) -> Result<Process> {
        self.netns.ip(&format!("addr add {address}/24 dev mesh"))?;
        self.configure(table)?;
        let mut daemon = self.netns.command(binaries::path("faircastd")?);
        daemon.args([
            "--iface", "mesh", "--config", "config", "--socket", "socket",
        ]);
        Process::spawn(
            daemon.current_dir(&self.directory),
            &self.directory.join("log"),
        )
    }

    fn ctl(&self, words: &str) -> Result<String> {
        let mut ctl = Command::new(binaries::path("faircastctl")?);
        process::output(
            ctl.current_dir(&self.directory)
                .args(["--socket", "socket"])
                .args(words.split(' ')),
        )
    }

    fn stream(&self) -> Result<Value> {
        Ok(serde_json::from_str::<Value>(&self.ctl("status --json")?)?["streams"][0].take())
    }

    fn bind(&self, port: u16) -> Result<UdpSocket> {
        self.netns
            .enter(|| Ok(UdpSocket::bind(("127.0.0.1", port))?))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.directory);
    }
}

#[test]
fn daemons_carry_show_and_reload_their_streams() -> Result<()> {
    let (camera, viewer) = (Node::new("camera")?, Node::new("viewer")?);
    camera.netns.veth("mesh", &viewer.netns, "mesh")?;
    let mut daemons = [
        camera.start("10.0.0.1", SEND)?,
        viewer.start("10.0.0.2", RECV)?,
    ];
    let (source, player) = (camera.bind(4000)?, viewer.bind(6000)?);
    player.set_read_timeout(Some(Duration::from_millis(100)))?;
    let mut carry = |text: &str| {
        let (start, mut buf) = (Instant::now(), [0; 64]);
        while !player
            .recv(&mut buf)
            .is_ok_and(|len| buf[..len] == *text.as_bytes())
        {
            ensure!(
                start.elapsed() < Duration::from_secs(60),
                "`{text}` did not arrive"
            );
            daemons.iter_mut().try_for_each(Process::ensure_running)?;
            source.send_to(text.as_bytes(), "127.0.0.1:5000")?;
        }
        Ok(())
    };
    carry("first")?;
    let status = camera.ctl("status")?;
    for word in ["camera", "adtfrc", "allowed", "RTT", "LOSS EVENTS"] {
        assert!(status.contains(word), "{status}");
    }

    // An unchanged stream keeps its counters, and a changed one starts again.
    viewer.ctl("reload")?;
    assert!(viewer.stream()?["delivered_datagrams"].as_u64() > Some(0));
    camera.configure(&format!("{SEND}cc = 'wmpld'\n"))?;
    camera.ctl("reload")?;
    carry("second")?;
    assert_eq!(viewer.stream()?["cc"], "wmpld");

    // A stream that cannot start leaves the old one running.
    viewer.configure(&RECV.replace("0.0.0.0:7000", "10.9.9.9:7000"))?;
    let refusal = viewer.ctl("reload").unwrap_err().to_string();
    assert!(
        refusal.contains("nothing was reloaded: stream recv-7000: cannot listen"),
        "{refusal}"
    );
    carry("third")?;

    for (table, complaint) in [
        (format!("{SEND}rate = 1\n"), "unknown field `rate`"),
        (format!("{SEND}mtu = 1\n"), "stream camera: an MTU of 1"),
        (format!("{RECV}{RECV}"), "both listen on"),
    ] {
        camera.configure(&table)?;
        let refusal = camera.ctl("check config").unwrap_err().to_string();
        assert!(refusal.contains(complaint), "{refusal}");
    }
    Ok(())
}
