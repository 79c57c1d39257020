//! The guards that every other namespace test relies on. Needs root.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};

fn log(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("guards-{name}.log"))
}

#[test]
fn a_veth_joins_two_namespaces_and_nothing_else() -> Result<()> {
    let (a, b) = (Netns::new()?, Netns::new()?);
    a.veth("left", &b, "right")?;
    a.ip("address add 10.77.0.1/24 dev left")?;
    b.ip("address add 10.77.0.2/24 dev right")?;

    let receiver = b.enter(|| Ok(UdpSocket::bind("10.77.0.2:6000")?))?;
    receiver.set_read_timeout(Some(Duration::from_secs(5)))?;
    let sender = a.enter(|| Ok(UdpSocket::bind("10.77.0.1:0")?))?;
    sender.send_to(b"hello", "10.77.0.2:6000")?;
    assert_eq!(receiver.recv(&mut [0; 16])?, 5);

    let devices = process::output(a.command("ls").arg("/sys/class/net"))?;
    assert!(devices.contains("left") && !devices.contains("right"));
    let error = a.ip("link set right up").unwrap_err();
    assert!(error.to_string().contains("Cannot find device"), "{error}");
    Ok(())
}

#[test]
fn a_dropped_process_is_gone() -> Result<()> {
    let mut sleeper = Process::spawn(Command::new("sleep").arg("60"), &log("sleep"))?;
    let entry = PathBuf::from(format!("/proc/{}", sleeper.id()));
    sleeper.ensure_running()?;
    drop(sleeper);
    assert!(!entry.exists());
    Ok(())
}

#[test]
fn an_early_end_is_reported_with_the_last_words() -> Result<()> {
    let script = ["-c", "echo first; echo no such radio >&2; exit 3"];
    let mut failing = Process::spawn(Command::new("sh").args(script), &log("failing"))?;
    failing.wait(Duration::from_secs(5))?;
    let error = failing.ensure_running().unwrap_err().to_string();
    assert!(error.contains("(exit status: 3): no such radio"), "{error}");
    Ok(())
}
