//! A running guest, as seen through its serial port.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use faircast_tests::process;

/// As `init.sh` and [`Shell::JOB`] print it.
const VERDICT: &str = "the job ended with status ";
/// A guest that prints no line for this many seconds has hung.
const TIMEOUT: u32 = 600;

/// Dropping it ends the guest.
pub struct Console {
    qemu: Child,
    lines: Receiver<String>,
}

impl Console {
    pub fn start(qemu: &mut Command) -> Result<Self> {
        let mut qemu = process::start(qemu.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let output = BufReader::new(qemu.stdout.take().expect("piped"));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = output.split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Ok(Self { qemu, lines })
    }

    /// Until the job ends. `pass` is given each line that it prints.
    pub fn wait(&self, pass: impl FnMut(&str)) -> Result<()> {
        watch(&self.lines, Duration::from_secs(1), pass)
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}

/// A guest that runs one script after another.
pub struct Shell(Console);

impl Shell {
    /// Each script comes as one line, with a tab for each of its own line ends.
    pub const JOB: &str = r#"
        set +e
        stty -echo </dev/console
        while printf '\nthe job ended with status %s\n' $?; read -r script; do
            sh -ec "$(IFS=$(printf '\t'); set -f; printf '%s\n' $script)" </dev/null
        done </dev/console
    "#;

    /// Returns once it has booted.
    pub fn on(console: Console) -> Result<Self> {
        console.wait(|line| println!("{line}"))?;
        Ok(Self(console))
    }

    /// Runs `script` under `sh -e`, and returns what it printed.
    pub fn run(&self, script: &str) -> Result<String> {
        let mut input = self.0.qemu.stdin.as_ref().expect("piped");
        writeln!(input, "{}", script.replace('\n', "\t"))?;
        let mut lines = Vec::new();
        let verdict = self.0.wait(|line| lines.push(line.to_owned()));
        let printed = lines.join("\n");
        verdict.with_context(|| format!("{script}\n{printed}"))?;
        Ok(printed)
    }
}

/// Passes on the console up to the verdict. Silence is counted in ticks and not read from the clock, so
/// that suspending the host is not taken for a hang.
fn watch(console: &Receiver<String>, tick: Duration, mut pass: impl FnMut(&str)) -> Result<()> {
    let mut silence = 0;
    while silence < TIMEOUT {
        match console.recv_timeout(tick) {
            Ok(line) => {
                if let Some(status) = line.trim_end().strip_prefix(VERDICT) {
                    ensure!(status == "0", "the guest's job failed with status {status}");
                    return Ok(());
                }
                pass(line.trim_end());
                silence = 0;
            }
            Err(RecvTimeoutError::Timeout) => silence += 1,
            Err(RecvTimeoutError::Disconnected) => {
                bail!("the guest stopped before its job ended; its last words are above")
            }
        }
    }
    bail!("the guest hung: it printed nothing for {TIMEOUT} s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_job_that_ends_well_passes() {
        let rows = [
            ("the job ended with status 0\r", false, None),
            ("the job ended with status 101\r", false, Some("status 101")),
            ("Kernel panic - not syncing\r", false, Some("stopped")),
            ("test result: ok\r", true, Some("hung")),
        ];
        for (line, stays_up, expected) in rows {
            let (sender, console) = mpsc::channel();
            sender.send(line.to_owned()).unwrap();
            let _guest = stays_up.then_some(sender);
            match (watch(&console, Duration::ZERO, |_| ()), expected) {
                (Ok(()), None) => {}
                (Err(error), Some(words)) if error.to_string().contains(words) => {}
                (verdict, _) => panic!("{line}: {verdict:?}"),
            }
        }
    }
}
