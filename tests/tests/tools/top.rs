//! `faircastctl top` in a real terminal, which tmux provides and reads back.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use anyhow::{Context, Result};
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::{self, Line};
use faircast_tests::packet::Family;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};

use crate::{faircastctl, faircastd};

/// A tmux server of the test's own, with one shell in it.
struct Terminal(Scratch);

impl Terminal {
    fn open() -> Result<Self> {
        let terminal = Self(Scratch::new()?);
        // The limit ends the server even if the test is killed.
        let shell = "timeout --foreground 300 sh";
        terminal.tmux(&["new-session", "-d", "-x100", "-y24", shell])?;
        terminal.enter("stty -g > before")?;
        Ok(terminal)
    }

    fn tmux(&self, arguments: &[&str]) -> Result<String> {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S", "tmux"]);
        process::output(tmux.args(arguments).current_dir(&*self.0))
    }

    fn enter(&self, line: &str) -> Result<()> {
        self.tmux(&["send-keys", line, "Enter"]).map(drop)
    }

    fn press(&self, key: &str) -> Result<()> {
        self.tmux(&["send-keys", key]).map(drop)
    }

    fn start_top(&self, daemon: &Daemon) -> Result<()> {
        let (program, socket) = (binaries::path("faircastctl")?, daemon.socket());
        let (program, socket) = (program.display(), socket.display());
        let top = format!("{program} --socket {socket} top --interval 0.25");
        self.enter(&format!("sh -c 'echo $$ > pid; exec {top}'"))?;
        self.expect("q quit")
    }

    fn screen(&self) -> Result<String> {
        self.tmux(&["capture-pane", "-p"])
    }

    fn expect(&self, text: &str) -> Result<()> {
        wait_until(text, || Ok(self.screen()?.contains(text)))
            .with_context(|| self.screen().unwrap_or_default())
    }

    /// The main screen, the cursor and the line discipline are all back.
    fn expect_restored(&self, round: &str) -> Result<()> {
        let modes = || self.tmux(&["display", "-p", "#{alternate_on}#{cursor_flag}"]);
        wait_until("the screen is back", || Ok(modes()?.trim() == "01"))?;
        self.enter(&format!(
            "stty -g | cmp - before && echo same {round} | tr ' ' -"
        ))?;
        self.expect(&format!("same-{round}"))
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]);
    }
}

#[test]
fn it_follows_traffic_a_resize_and_a_restart() -> Result<()> {
    let (line, program) = (Line::new()?, binaries::path("faircastd")?);
    let mut command = line.router.command(&program);
    let mut daemon = Daemon::launch(&program, command.args(["--iface", "east"]))?;
    let terminal = Terminal::open()?;
    terminal.start_top(&daemon)?;
    let socket = line.source.enter(|| Ok(UdpSocket::bind("0.0.0.0:5000")?))?;
    let shows_flow = |port| {
        wait_until("the flow has a history", || {
            socket.send_to(&[0; 1000], (line::sink(Family::V4), port))?;
            let name = format!("udp 10.0.0.2:5000 > 10.0.1.2:{port}");
            let screen = terminal.screen()?;
            Ok(screen
                .lines()
                .any(|row| row.contains(&name) && row.contains('█')))
        })
    };
    shows_flow(6000)?;

    terminal.tmux(&["resize-window", "-x30", "-y3"])?;
    wait_until("it has shrunk", || {
        Ok(terminal.screen()?.starts_with("FLOW"))
    })?;
    terminal.tmux(&["resize-window", "-x120", "-y30"])?;
    terminal.press("s")?;
    terminal.expect("RATE▾")?;

    daemon.kill()?;
    terminal.expect("No answer from faircastd")?;
    daemon.restart(&mut command)?;
    shows_flow(6001)?;
    daemon.process.signal(libc::SIGSTOP);
    terminal.press("q")?;
    terminal.expect_restored("q")?;
    daemon.process.signal(libc::SIGCONT);
    Ok(())
}

#[test]
fn the_terminal_is_restored_however_it_ends() -> Result<()> {
    let line = Line::new()?;
    let daemon = faircastd(&line.router, "--iface east")?;
    let terminal = Terminal::open()?;
    for signal in ["INT", "TERM", "HUP", "QUIT"] {
        terminal.start_top(&daemon)?;
        let pid = fs::read_to_string(terminal.0.join("pid"))?;
        line::sh(&line.router, &format!("kill -{signal} {pid}"))?;
        terminal.expect_restored(signal)?;
    }
    terminal.start_top(&daemon)?;
    terminal.press("C-z")?;
    terminal.expect_restored("stopped")?;
    terminal.enter("fg")?;
    terminal.expect("q quit")?;
    terminal.press("C-c")?;
    terminal.expect_restored("interrupted")?;

    let piped = faircastctl(&line.router, &daemon.socket(), "top")?.output()?;
    assert!(!piped.status.success() && piped.stdout.is_empty());
    assert!(String::from_utf8(piped.stderr)?.contains("needs a terminal"));
    Ok(())
}
