//! What an SMTP server's process has said about the connection that it is serving.

use std::net::IpAddr;
use std::time::Duration;

use crate::detect::finding::Attempt;
use crate::detect::report::Line;
use crate::detect::table::{Table, digest, mix};

/// For logs that lack the lines which end a connection. It is Postfix's `smtpd_timeout`.
const CONNECTION: Duration = Duration::from_secs(300);
/// Without a pid, a client's lines this close together are taken for one connection.
const BURST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
struct Connection {
    /// The client, once something has been held against it.
    counted: Option<IpAddr>,
    /// The process could not reach the server that checks passwords.
    is_cut_off: bool,
}

pub struct Connections(Table<Connection, 4096>);

impl Default for Connections {
    fn default() -> Self {
        Self(Table::new(CONNECTION))
    }
}

impl Connections {
    #[inline]
    pub fn end(&mut self, sender: impl FnOnce() -> u64, pid: &[u8]) {
        if !self.0.is_empty() {
            self.0.remove(digest(sender(), pid));
        }
    }

    /// Whether this connection has had its failure already. From now on it has.
    pub fn has_counted(&mut self, attempt: &Attempt<'_>, pid: &[u8], line: &Line<'_>) -> bool {
        // Exim can give its pid in the text.
        let pid = if attempt.session.is_empty() { pid } else { attempt.session };
        let (key, lifetime) = match (pid, attempt.ip) {
            ([], IpAddr::V4(v4)) => (mix(line.sender(), v4.to_bits().into()), BURST),
            ([], IpAddr::V6(v6)) => (digest(line.sender(), &v6.octets()), BURST),
            _ => (digest(line.sender(), pid), CONNECTION),
        };
        if self.0.get(key, line.now).is_some_and(|connection| connection.counted == Some(attempt.ip)) {
            return true;
        }
        self.0.touch(key, line.now, lifetime).0.counted = Some(attempt.ip);
        false
    }

    pub fn cut_off(&mut self, pid: &[u8], line: &Line<'_>) {
        self.0.touch(digest(line.sender(), pid), line.now, BURST).0.is_cut_off = true;
    }

    /// Whether a failed login is down to the process itself. Either way it explains any errors that follow.
    pub fn was_cut_off(&mut self, attempt: &Attempt<'_>, pid: &[u8], line: &Line<'_>) -> bool {
        let lifetime = if pid.is_empty() { BURST } else { CONNECTION };
        let (connection, _) = self.0.touch(digest(line.sender(), pid), line.now, lifetime);
        connection.counted = Some(attempt.ip);
        std::mem::take(&mut connection.is_cut_off)
    }
}
