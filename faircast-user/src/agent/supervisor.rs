//! Tells a service manager how the daemon is doing, as sd_notify(3) does.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

const SOCKET: &str = "NOTIFY_SOCKET";

pub fn is_present() -> bool {
    env::var_os(SOCKET).is_some()
}

/// Does nothing without a service manager, and never waits for one.
pub fn notify(state: &str) {
    let Some(name) = env::var_os(SOCKET) else {
        return;
    };
    let send = || {
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&name)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        log::debug!("cannot notify the service manager: {error}");
    }
}
