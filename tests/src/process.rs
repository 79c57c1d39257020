//! Child processes that do not outlive their owner.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(3);

/// A background process. It is stopped when dropped, and killed by the kernel if the *thread* that
/// started it ends first.
pub struct Process {
    child: Child,
    name: String,
    log: PathBuf,
}

impl Process {
    /// Starts `command` with both of its outputs going to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let file = create(log)?;
        Self::guard(command.stdout(file.try_clone()?).stderr(file), log)
    }

    /// Starts `command` with its standard output kept apart from its log.
    pub fn spawn_with_output(command: &mut Command, output: &Path, log: &Path) -> Result<Self> {
        Self::guard(command.stdout(create(output)?).stderr(create(log)?), log)
    }

    fn guard(command: &mut Command, log: &Path) -> Result<Self> {
        die_with_parent(command);
        // In a group of its own it is spared the terminal's Ctrl-C, and signals reach its children.
        let child = start(command.stdin(Stdio::null()).process_group(0))?;
        Ok(Self {
            child,
            name: name(command),
            log: log.to_owned(),
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The time that its living threads have run, in user and kernel mode.
    pub fn busy(&self) -> Result<Duration> {
        let mut nanos = 0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.id()))? {
            let times = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += times.split(' ').next().unwrap_or_default().parse::<u64>()?;
        }
        Ok(Duration::from_nanos(nanos))
    }

    /// Does nothing to a process that has ended, whose id may have been reused.
    pub fn signal(&mut self, signal: libc::c_int) {
        if let Ok(None) = self.child.try_wait() {
            // SAFETY: takes no pointers. The child is not reaped, so the group is still ours.
            unsafe { libc::killpg(self.id() as libc::pid_t, signal) };
        }
    }

    /// Fails, quoting the log, if the process has ended.
    pub fn ensure_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => self.failure(status),
            None => Ok(()),
        }
    }

    /// Whether the process has ended. Fails, quoting the log, if it ended badly.
    pub fn has_finished(&mut self) -> Result<bool> {
        match self.child.try_wait()? {
            Some(status) if !status.success() => self.failure(status),
            status => Ok(status.is_some()),
        }
    }

    /// `None` if the process is still running after `timeout`.
    pub fn wait(&mut self, timeout: Duration) -> Result<Option<ExitStatus>> {
        let deadline = Instant::now() + timeout;
        while self.child.try_wait()?.is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        Ok(self.child.try_wait()?)
    }

    /// Sends SIGTERM, then SIGKILL if that is not enough.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(libc::SIGTERM);
        self.wait(GRACE)?;
        self.signal(libc::SIGKILL);
        Ok(self.child.wait()?)
    }

    fn failure<T>(&self, status: ExitStatus) -> Result<T> {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let last = log.trim().lines().last().unwrap_or("it said nothing");
        let path = self.log.display();
        bail!("{} ended ({status}): {last}; see {path}", self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// Runs `command` to its end and returns what it printed. Fails, quoting it, if it fails.
pub fn output(command: &mut Command) -> Result<String> {
    output_with_input(command, |_| Ok(()))
}

/// Like [`output`], while `feed` writes to the command's standard input.
pub fn output_with_input(
    command: &mut Command,
    feed: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
) -> Result<String> {
    command.stdin(Stdio::piped());
    let mut child = start(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
    let mut input = child.stdin.take().expect("piped");
    thread::scope(|scope| {
        let feeder = scope.spawn(move || feed(&mut input));
        let printed = succeeded(command, child.wait_with_output()?);
        match feeder.join().expect("the feeder does not panic") {
            // A program that stops reading has failed, and its own message says more.
            Err(error) if printed.is_err() && error.downcast_ref().is_some_and(is_epipe) => printed,
            fed => fed.and(printed),
        }
    })
}

/// Runs `work` on every item at once.
pub fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        let results = threads.into_iter().map(|thread| thread.join());
        results.map(|result| result.expect("no panic")).collect()
    })
}

fn is_epipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Has the kernel kill the process when the thread that started it ends.
pub fn die_with_parent(command: &mut Command) {
    // SAFETY: between fork and exec the closure makes one system call, with no pointers.
    unsafe { command.pre_exec(|| check(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL))) };
}

/// Spawns `command`, or says which program is missing.
pub fn start(command: &mut Command) -> Result<Child> {
    command.spawn().map_err(|error| {
        let hint = match error.kind() {
            io::ErrorKind::NotFound => " (scripts/setup installs the tools)",
            _ => "",
        };
        anyhow::Error::new(error).context(format!("cannot run {}{hint}", name(command)))
    })
}

fn succeeded(command: &Command, output: Output) -> Result<String> {
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint: Vec<_> = complaint.lines().take(3).collect();
    ensure!(
        output.status.success(),
        "{} failed ({}): {}",
        name(command),
        output.status,
        complaint.join("; ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub(crate) fn check(result: libc::c_int) -> io::Result<()> {
    match result {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn create(path: &Path) -> Result<File> {
    File::create(path).with_context(|| format!("cannot create {}", path.display()))
}

fn name(command: &Command) -> String {
    let program = Path::new(command.get_program()).file_name();
    program.unwrap_or_default().to_string_lossy().into_owned()
}
