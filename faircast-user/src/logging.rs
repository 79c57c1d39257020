//! Where the programs' messages go.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::ffi::{CStr, CString};
use std::io::{self, Write};
use std::panic;

use env_logger::{Env, Target};
use faircast_base::text::printable;
use log::Level;

use crate::spool::{LAST_WORDS, Spool};

/// To standard error, or with `FAIRCAST_LOG=syslog` to the system's log, each at its own level:
/// procd takes all that is on standard error for an error. The thread that writes them runs
/// `prepare` first.
pub fn start(program: &'static CStr, prepare: fn()) -> Spool {
    let to_syslog = std::env::var_os("FAIRCAST_LOG").is_some_and(|place| place == "syslog");
    let log = if to_syslog {
        // SAFETY: the name is terminated, and lives for ever.
        unsafe { libc::openlog(program.as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
        Spool::start("log", Syslog, prepare)
    } else {
        Spool::start("log", io::stderr(), prepare)
    };
    let log = log.expect("a thread for the log");
    env_logger::Builder::from_env(Env::default().default_filter_or("info,aya=error"))
        .format(move |out, record| {
            match to_syslog {
                true => out.write_all(&[priority(record.level())])?,
                false => write!(out, "{}: ", program.to_string_lossy())?,
            }
            writeln!(out, "{}", printable(&record.args().to_string()))
        })
        .target(Target::Pipe(Box::new(log.clone())))
        .init();
    let its_own = log.clone();
    panic::set_hook(Box::new(move |panic| {
        its_own.line(&panic.to_string());
        let trace = Backtrace::capture();
        if trace.status() == BacktraceStatus::Captured {
            its_own.line(&trace.to_string());
        }
        its_own.drain(LAST_WORDS);
    }));
    log
}

fn priority(level: Level) -> u8 {
    (match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    }) as u8
}

/// Takes a line in each write. Unless its first byte is a priority, it is an error.
struct Syslog;

impl Write for Syslog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (priority, message) = match line {
            [first, rest @ ..] if *first <= priority(Level::Debug) => (*first, rest),
            _ => (priority(Level::Error), line),
        };
        let message = CString::new(message.trim_ascii_end())?;
        // SAFETY: the format takes one terminated string, and is given one.
        unsafe { libc::syslog(priority.into(), c"%s".as_ptr(), message.as_ptr()) };
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
