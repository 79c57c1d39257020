//! `faircastd` and `faircastctl` as an operator meets them, mistakes included.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::{start, wait_until};
use faircast_tests::netns::Netns;
use faircast_tests::process;
use faircast_tests::scratch::Scratch;

/// A directory that anyone may read, with copies of both programs.
struct Folder(Scratch);

impl Folder {
    fn new() -> Result<Self> {
        let path = Scratch::new()?;
        fs::set_permissions(&*path, fs::Permissions::from_mode(0o755))?;
        for program in ["faircastd", "faircastctl"] {
            // By `cp`: a descriptor open for writing here could leak into another test's child.
            process::output(Command::new("cp").arg(binaries::path(program)?).arg(&*path))?;
        }
        Ok(Self(path))
    }

    fn command(&self, netns: &Netns, line: &str) -> Command {
        let mut command = netns.command("sh");
        let line = line.replace(
            "nobody ",
            "setpriv --reuid 65534 --regid 65534 --clear-groups ",
        );
        command
            .args(["-c", &format!("exec {line}")])
            .current_dir(&*self.0);
        command
    }

    /// The one line that `line` fails with.
    fn refusal(&self, netns: &Netns, line: &str) -> Result<String> {
        let output = self.command(netns, line).output()?;
        let error = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(1), "{line}: {error}");
        assert_eq!(error.lines().count(), 1, "{line}: {error}");
        Ok(error)
    }
}

fn router() -> Result<Netns> {
    let netns = Netns::new()?;
    netns.ip("link add wlan0 up type veth peer other\nlink set other up")?;
    Ok(netns)
}

#[test]
fn each_mistake_gets_one_line_with_the_fix() -> Result<()> {
    let (folder, netns) = (Folder::new()?, router()?);
    fs::write(folder.0.join("bad.toml"), "tolerance = 30\n")?;
    let rows = [
        (
            "./faircastctl --socket none status",
            "start one with `faircastd --iface",
        ),
        (
            "./faircastctl check bad.toml",
            "bad.toml: line 1, `tolerance = 30`: a tolerance is",
        ),
        ("./faircastctl check none.toml", "none.toml: cannot read"),
        ("./faircastd --socket s", "faircastd --iface wlan0"),
        (
            "./faircastd --socket s --iface wlan9",
            "no such interface: wlan9; name one of lo, ",
        ),
        (
            "./faircastd --socket bad.toml --iface wlan0",
            "is not a socket",
        ),
        ("nobody ./faircastd --socket s --iface wlan0", "run as root"),
    ];
    for (line, expected) in rows {
        let error = folder.refusal(&netns, line)?;
        assert!(error.contains(expected), "{line}: {error}");
    }
    assert_eq!(
        fs::read_to_string(folder.0.join("bad.toml"))?,
        "tolerance = 30\n"
    );
    Ok(())
}

#[test]
fn a_daemon_keeps_its_socket_and_its_config_against_mistakes() -> Result<()> {
    let (folder, netns) = (Folder::new()?, router()?);
    let configure = |text: &str| {
        fs::write(
            folder.0.join("config"),
            format!("interfaces = ['wlan0']\n{text}"),
        )
    };
    let ctl = |what: &str| {
        process::output(&mut folder.command(&netns, &format!("./faircastctl --socket s {what}")))
    };
    configure("")?;
    let mut command = folder.command(&netns, "./faircastd --socket s --config config");
    let mut daemon = process::Process::spawn(&mut command, &folder.0.join("log"))?;
    wait_until("the socket is there", || Ok(folder.0.join("s").exists()))?;
    assert!(ctl("status")?.contains("mode enforce"));
    assert!(ctl("flows")?.starts_with("No flows"));
    assert!(ctl("neighbors")?.starts_with("No neighbour"));
    assert!(
        folder
            .refusal(&netns, "nobody ./faircastctl --socket s status")?
            .contains("sudo")
    );
    assert!(
        folder
            .refusal(&netns, "./faircastd --socket s --iface other")?
            .contains("another faircastd")
    );

    configure("mode = 'observe'\nmax_flows = 5")?;
    assert!(
        folder
            .refusal(&netns, "./faircastctl --socket s reload")?
            .contains("`max_flows` cannot change")
    );
    assert!(ctl("status")?.contains("mode enforce"));
    configure("mode = 'observe'")?;
    ctl("reload")?;
    assert!(ctl("status")?.contains("mode observe"));

    assert!(daemon.stop()?.success());
    assert!(!folder.0.join("s").exists());
    Ok(())
}

#[test]
fn with_wait_a_stream_starts_once_its_address_is_there() -> Result<()> {
    let (netns, scratch) = (Netns::new()?, Scratch::new()?);
    let config = scratch.join("config.toml");
    fs::write(
        &config,
        "[[recv]]\nlisten = '10.0.0.1:7000'\nto = 'udp://10.0.0.1:6000'",
    )?;
    netns.ip("link add wlan0 up type veth peer other")?;
    let flags = format!("--iface wlan0 --wait --config {}", config.display());
    let daemon = start(&netns, &flags)?;
    let streams = || anyhow::Ok(daemon.query("status")?["streams"].as_array().map(Vec::len));
    assert_eq!(streams()?, Some(0));
    netns.ip("address add 10.0.0.1/24 dev wlan0")?;
    wait_until("the stream has started", || Ok(streams()? == Some(1)))
}

#[test]
fn with_wait_the_interface_may_come_later() -> Result<()> {
    let netns = Netns::new()?;
    let daemon = start(&netns, "--iface wlan0 --wait")?;
    let state = || anyhow::Ok(daemon.query("status")?["interfaces"][0]["state"].clone());
    assert_eq!(state()?, "missing");
    netns.ip("link add wlan0 up type veth peer other")?;
    wait_until("it is attached", || Ok(state()? == "up"))
}
