//! Tells systemd that we are ready, reloading, alive or stopping, as sd_notify(3) describes.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

pub struct Systemd {
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
    fed_at: Duration,
}

impl Systemd {
    pub fn from_environment() -> Self {
        let is_ours = env::var("WATCHDOG_PID").ok().is_none_or(|pid| pid == std::process::id().to_string());
        let limit = env::var("WATCHDOG_USEC")
            .ok()
            .and_then(|micros| micros.parse().ok())
            .filter(|micros| is_ours && *micros > 0);
        Self { socket: open(), watchdog: limit.map(|micros| Duration::from_micros(micros) / 2), fed_at: Duration::ZERO }
    }

    pub fn tell(&self, state: &str) {
        if let Some((socket, address)) = &self.socket {
            // systemd has its own answer to a message that it misses.
            let _ = socket.send_to_addr(state.as_bytes(), address);
        }
    }

    /// Feeds the watchdog if that is due, and says when it next is.
    pub fn feed_watchdog(&mut self, uptime: Duration) -> Option<Duration> {
        let interval = self.watchdog?;
        if uptime >= self.fed_at + interval {
            self.tell("WATCHDOG=1");
            self.fed_at = uptime;
        }
        Some(self.fed_at + interval)
    }
}

fn open() -> Option<(UnixDatagram, SocketAddr)> {
    let name = env::var("NOTIFY_SOCKET").ok()?;
    let address =
        name.strip_prefix('@').map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    let socket = UnixDatagram::unbound().ok()?;
    socket.set_nonblocking(true).ok()?;
    Some((socket, address.ok()?))
}
