//! Receivers that come, go and move, under the command and under the daemon.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use faircast_gateway::GatewayStats;
use faircast_tests::daemon::wait_until;
use faircast_tests::process::Process;

use crate::cell::{Cell, GATEWAY, HOST, PORT};

fn send_audio(cell: &Cell) -> Result<Process> {
    let line = format!(
        "ffmpeg -nostdin -v error -re -f lavfi -i sine=r=8000:samples_per_frame=160 -t 120 \
         -c:a pcm_mulaw -f rtp rtp://127.0.0.1:{PORT}"
    );
    cell.spawn(&cell.wired, "sender", &line)
}

/// Waits for RTP at the player of the client on `port`.
fn hear(cell: &Cell, port: u16) -> Result<()> {
    let player = (cell.mobile).enter(|| Ok(UdpSocket::bind(("127.0.0.1", port + 1000))?))?;
    player.set_read_timeout(Some(Duration::from_millis(500)))?;
    wait_until("the player hears", || {
        Ok(player.recv(&mut [0; 256]).is_ok())
    })
}

#[test]
fn receivers_join_move_leave_and_time_out() -> Result<()> {
    let cell = Cell::new("members", 4_000_000)?;
    let _gateway = cell.gateway(&[6000], "--guests 1 --timeout-s 3")?;
    let _sender = send_audio(&cell)?;
    cell.until("nobody answers", |s| s.receivers[0].state == "silent")?;

    let mut listed = cell.client(6000, "")?;
    hear(&cell, 6000)?;
    let guest = cell.client(6002, &format!("--gateway {GATEWAY}:{PORT}"))?;
    hear(&cell, 6002)?;

    cell.mobile.ip(&format!(
        "addr del {HOST}/24 dev eth0\naddr add 10.0.2.9/24 dev eth0\nroute add default via 10.0.2.1"
    ))?;
    cell.until("both have moved", |stats| {
        let moved = stats
            .receivers
            .iter()
            .filter(|r| r.address.starts_with("10.0.2.9:"));
        moved.count() == 2
    })?;
    hear(&cell, 6000)?;
    hear(&cell, 6002)?;

    drop(guest);
    cell.until("the guest has left", |stats| stats.receivers.len() == 1)?;
    listed.signal(libc::SIGKILL);
    let stats = cell.until("it times out", |s| s.receivers[0].state == "silent")?;
    let later = cell.until("it reports", |_| true)?;
    assert_eq!(
        later.receivers[0].sent_packets,
        stats.receivers[0].sent_packets
    );
    Ok(())
}

#[test]
fn the_daemon_hosts_shows_and_reloads_a_gateway() -> Result<()> {
    let cell = Cell::new("hosted", 4_000_000)?;
    let configure = |listen: &str, to: &str| {
        let table =
            format!("[[gateway]]\nname = 'yard'\nlisten = '{listen}:{PORT}'\nto = [{to}]\n");
        fs::write(cell.directory.join("config"), table)
    };
    let ctl = |words: &str| cell.run(&cell.wired, &format!("faircastctl --socket socket {words}"));
    let stats = || -> Result<GatewayStats> {
        let mut status: serde_json::Value = serde_json::from_str(&ctl("status --json")?)?;
        Ok(serde_json::from_value(status["gateways"][0].take())?)
    };
    // From loopback, so that the gateway needs other ports to reach its receivers.
    configure("127.0.0.1", &format!("'{HOST}:6000'"))?;
    let line = "faircastd --iface eth0 --config config --socket socket";
    let _daemon = cell.spawn(&cell.wired, "daemon", line)?;
    let _others = [
        cell.client(6000, "")?,
        cell.client(6002, "")?,
        send_audio(&cell)?,
    ];
    hear(&cell, 6000)?;
    wait_until("the client is known", || {
        Ok(stats().is_ok_and(|stats| stats.receivers[0].feedback == "grca"))
    })?;

    wait_until("it is shown", || {
        let status = ctl("status")?;
        Ok(status.contains("yard") && status.contains("10.0.2.2:6000"))
    })?;

    // The first receiver keeps its counters through a reload, and through one that fails.
    let before = stats()?.receivers[0].sent_packets.max(1);
    configure("127.0.0.1", &format!("'{HOST}:6000', '{HOST}:6002'"))?;
    ctl("reload")?;
    hear(&cell, 6002)?;
    configure("10.9.9.9", &format!("'{HOST}:6000'"))?;
    let refusal = ctl("reload").unwrap_err().to_string();
    assert!(refusal.contains("yard: cannot listen"), "{refusal}");
    hear(&cell, 6002)?;
    wait_until("both are shown", || {
        let receivers = stats()?.receivers;
        Ok(receivers.len() == 2 && receivers[0].sent_packets >= before + receivers[1].sent_packets)
    })
}
