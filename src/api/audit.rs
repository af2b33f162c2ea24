//! The audit log: who changed what, and why. It goes to `audit.log` in the state directory,
//! whatever the log level, and to the daemon's own log.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde_json::json;

use super::request::Request;
use crate::event;
use crate::sync::lock;
use crate::time::Timestamp;

/// A larger file becomes `audit.log.1`, in place of the last.
const ROTATE_AT: u64 = 10 << 20;

pub struct Audit(Mutex<PathBuf>);

/// One change, beside who asked.
pub struct Deed<'a> {
    pub action: &'a str,
    pub created_by: &'a str,
    pub reason: &'a str,
}

impl Audit {
    pub fn new(state_dir: &Path) -> Self {
        Self(Mutex::new(state_dir.join("audit.log")))
    }

    /// Writes a line for each target, with its result.
    pub fn record(&self, request: &Request, deed: &Deed<'_>, results: impl IntoIterator<Item = (String, String)>) {
        let (Deed { action, created_by, reason }, user, peer) = (deed, request.actor(), &request.peer);
        let mut lines = String::new();
        for (target, result) in results {
            event!(
                Info,
                "audit",
                action = action,
                target = target,
                user = user,
                peer = peer,
                created_by = created_by,
                reason = reason,
                result = result
            );
            let line = json!({
                "time": Timestamp::now(), "action": action, "target": target, "user": user, "peer": peer,
                "created_by": created_by, "reason": reason, "result": result,
            });
            lines.extend([line.to_string().as_str(), "\n"]);
        }
        let path = lock(&self.0);
        if let Err(error) = append(&path, &lines) {
            event!(Error, "audit_log_failed", path = path.display(), error = error);
        }
    }
}

fn append(path: &Path, lines: &str) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|file| file.len() >= ROTATE_AT) {
        fs::rename(path, path.with_extension("log.1"))?;
    }
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)?.write_all(lines.as_bytes())
}
