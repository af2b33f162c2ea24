//! Where the control socket is, and how to reach it.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

const NAME: &str = "control.sock";
/// A socket address holds 108 bytes, a NUL included.
const LONGEST_ADDRESS: usize = 107;

pub struct ControlSocket {
    path: PathBuf,
    /// Stands in for a directory whose path is too long for a socket address.
    directory: Option<File>,
}

impl ControlSocket {
    pub fn in_directory(state_dir: &Path) -> Self {
        let path = state_dir.join(NAME);
        let directory = (path.as_os_str().len() > LONGEST_ADDRESS).then(|| File::open(state_dir).ok()).flatten();
        Self { path, directory }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What to pass to `connect`.
    pub fn address(&self) -> PathBuf {
        match &self.directory {
            Some(directory) => format!("/proc/self/fd/{}/{NAME}", directory.as_raw_fd()).into(),
            None => self.path.clone(),
        }
    }

    /// Replaces a socket left by a crash, so the caller must hold the state directory's lock.
    pub fn listen(&self) -> io::Result<UnixListener> {
        self.remove();
        let socket = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None)?;
        socket.bind(&socket2::SockAddr::unix(self.address())?)?;
        // Nobody can connect before `listen`, so there is no moment with wider access.
        fs::set_permissions(&self.path, Permissions::from_mode(0o660))?;
        socket.listen(256)?;
        Ok(socket.into())
    }

    pub fn remove(&self) {
        // If it cannot go, `bind` says why.
        let _ = fs::remove_file(&self.path);
    }
}
