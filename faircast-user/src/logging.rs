//! Where the programs' messages go.

use std::ffi::{CStr, CString};
use std::io::Write;

use faircast_base::text::printable;
use log::Level;

/// To standard error, or with `FAIRCAST_LOG=syslog` to the system's log, each at its own level:
/// procd takes all that is on standard error for an error.
pub fn start(program: &'static CStr) {
    let to_syslog = std::env::var_os("FAIRCAST_LOG").is_some_and(|place| place == "syslog");
    if to_syslog {
        // SAFETY: the name is terminated, and lives for ever.
        unsafe { libc::openlog(program.as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    }
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("info,aya=error"))
        .format(move |out, record| {
            let message = record.args().to_string();
            let message = printable(&message);
            if to_syslog {
                syslog(record.level(), &CString::new(&*message)?);
                Ok(())
            } else {
                writeln!(out, "{}: {message}", program.to_string_lossy())
            }
        })
        .init();
}

fn syslog(level: Level, message: &CStr) {
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    // SAFETY: the format takes one terminated string, and is given one.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
}
