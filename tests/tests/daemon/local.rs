//! Other users and programs on the router itself.

use std::fs;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixStream};
use std::time::Duration;

use anyhow::Result;
use faircast_common::report::PORT;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::Line;
use faircast_tests::process::Process;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, capture};

use crate::{Forger, HOST, level, lone_router, start};

const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

#[test]
fn a_local_user_can_neither_block_the_daemon_nor_complain_to_it() -> Result<()> {
    let line = Line::new()?;
    let _taken = line.sink.enter(|| {
        let name = format!("faircast/{}", capture::ifindex("eth0")?);
        let name = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        Ok((name, UdpSocket::bind(("0.0.0.0", PORT))?))
    })?;
    let daemon = start(&line.sink, HOST)?;
    Forger::new(&line.sink, "eth0")?.complain()?;
    Forger::new(&line.router, "east")?.send([2; 6], 1500, &[])?;
    wait_until("the neighbour is heard", || {
        Ok(daemon.counter("reports_received")? > 0)
    })?;
    assert_eq!(level(&daemon)?, 0.0);

    let second = start(&line.sink, HOST).err().expect("the lock holds");
    assert!(
        second
            .to_string()
            .contains("another faircastd is running on eth0"),
        "{second}"
    );
    Ok(())
}

#[test]
fn the_control_socket_is_private_and_no_client_can_hold_it() -> Result<()> {
    let (netns, faircastd) = (lone_router()?, binaries::path("faircastd")?);
    let mut command = netns.command("sh");
    command.args(["-c", "umask 0; exec \"$0\" --iface wlan0 \"$@\""]);
    let daemon = Daemon::launch(&faircastd, command.arg(&faircastd))?;
    daemon.ctl("status")?;
    assert_eq!(
        fs::metadata(daemon.socket())?.permissions().mode() & 0o777,
        0o660
    );

    let ask = |request: &[u8]| {
        let mut client = UnixStream::connect(daemon.socket())?;
        client.set_read_timeout(TIMEOUT)?;
        client.write_all(request)?;
        let mut answer = String::new();
        client.read_to_string(&mut answer)?;
        anyhow::Ok(answer)
    };
    let stalled: Result<Vec<_>, _> = (0..100)
        .map(|_| UnixStream::connect(daemon.socket()))
        .collect();
    assert!(ask(b"\"status\"\n")?.contains("uptime_s"));
    assert!(ask(&[b'a'; 256])?.contains("does not know that request"));
    for mut client in stalled? {
        client.set_read_timeout(TIMEOUT)?;
        assert_eq!(client.read(&mut [0])?, 0, "it is hung up on");
    }
    Ok(())
}

#[test]
fn a_daemon_that_is_starting_says_so() -> Result<()> {
    let (netns, directory) = (lone_router()?, Scratch::new()?);
    let socket = format!("--socket {}", directory.join("socket").display());
    // It waits a while for an interface that is not there.
    let mut command = binaries::command(&netns, &format!("faircastd --iface late {socket}"))?;
    let mut daemon = Process::spawn(&mut command, &directory.join("log"))?;
    let status = || binaries::command(&netns, &format!("faircastctl status {socket}"));
    wait_until("it is starting", || {
        daemon.ensure_running()?;
        Ok(String::from_utf8(status()?.output()?.stderr)?.contains("faircastd is starting"))
    })?;
    netns.veth("late", &netns, "later")?;
    wait_until("it answers", || Ok(status()?.output()?.status.success()))
}

#[test]
fn a_full_table_of_neighbours_is_called_that() -> Result<()> {
    let netns = lone_router()?;
    let (daemon, forger) = (
        start(&netns, "--iface wlan0")?,
        Forger::new(&netns, "other")?,
    );
    let mut numbers = 0_u16..;
    wait_until("the table is full", || {
        for [high, low] in numbers.by_ref().take(20).map(u16::to_be_bytes) {
            forger.send([2, 0, 0, 0, high, low], 1500, &[])?;
        }
        let status = daemon.ctl("status")?;
        Ok(status.contains("the table `neighbors` is full")
            && status.contains("neighbour table full"))
    })?;
    assert_eq!(daemon.log()?.matches("`neighbors` is full").count(), 1);
    Ok(())
}

#[test]
fn a_service_manager_hears_of_readiness_life_and_a_hopeless_config() -> Result<()> {
    let (netns, faircastd, directory) = (
        lone_router()?,
        binaries::path("faircastd")?,
        Scratch::new()?,
    );
    let manager = UnixDatagram::bind(directory.join("notify"))?;
    manager.set_read_timeout(TIMEOUT)?;
    let mut command = netns.command(&faircastd);
    command.env("NOTIFY_SOCKET", directory.join("notify"));
    assert_eq!(command.output()?.status.code(), Some(78));

    let _daemon = Daemon::launch(&faircastd, command.args(["--iface", "wlan0"]))?;
    for expected in ["READY=1", "WATCHDOG=1"] {
        let mut state = [0; 64];
        let len = manager.recv(&mut state)?;
        assert_eq!(&state[..len], expected.as_bytes());
    }
    Ok(())
}
