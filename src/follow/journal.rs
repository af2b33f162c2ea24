//! The thread that keeps a `journalctl` child running and reads its output.

use std::io::{self, Read};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::pipe;

use super::batch::{Batch, READ_SIZE};
use super::export::{Decoder, FIELDS};
use super::worker::Link;
use crate::logging::Throttle;
use crate::sys;
use crate::text::printable;
use crate::time::Timestamp;

pub const SOURCE: &str = "journal";

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(60);
/// A child that has run this long without complaint is taken to work.
const SETTLED: Duration = Duration::from_secs(2);
const COMPLAINT_LIMIT: usize = 1000;
const DOUBT_INTERVAL: Duration = Duration::from_secs(3600);

pub fn follow(link: Link) {
    let mut journal = Journal { link, source: SOURCE.into(), cursor: None, doubts: Throttle::default() };
    let mut delay = FIRST_RETRY;
    while journal.link.is_wanted() {
        let started = Instant::now();
        let Err(problem) = journal.run() else { return };
        journal.link.report(&journal.source, Some(problem));
        journal.link.ready();
        if started.elapsed() > LAST_RETRY {
            delay = FIRST_RETRY;
        }
        journal.link.wait(Some(delay));
        delay = (delay * 2).min(LAST_RETRY);
    }
}

struct Journal {
    link: Link,
    source: Arc<str>,
    cursor: Option<String>,
    doubts: Throttle,
}

impl Journal {
    /// Runs one child, until it ends or the journal is no longer wanted.
    fn run(&mut self) -> Result<(), String> {
        let mut child = Journalctl::spawn(self.cursor.as_deref(), &self.link).map_err(|error| {
            format!("cannot run journalctl: {error}; install systemd, or set syslog.journal to false")
        })?;
        self.link.ready();
        let settles = Instant::now() + SETTLED;
        let mut decoder = Decoder::new(sys::user_id(), std::process::id());
        let (mut buffer, mut complaint) = (vec![0; READ_SIZE], Vec::new());
        while self.link.is_wanted() {
            let read = child.output.read(&mut buffer);
            let mut words = [0; 256];
            while let Ok(count @ 1..) = child.errors.read(&mut words) {
                complaint.extend(words.iter().take(count.min(COMPLAINT_LIMIT - complaint.len())));
            }
            match read {
                Ok(count @ 1..) => self.deliver(&mut decoder, buffer.get(..count).unwrap_or_default()),
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                    let unsettled = settles.checked_duration_since(Instant::now());
                    let problem = blindness(&complaint, decoder.cursor.is_some());
                    if problem.is_some() || unsettled.is_none() || decoder.cursor.is_some() {
                        self.link.report(&self.source, problem.map(str::to_owned));
                    }
                    self.link.wait(unsettled);
                }
                _ => return Err(self.ended(&complaint)),
            }
        }
        Ok(())
    }

    fn deliver(&mut self, decoder: &mut Decoder, bytes: &[u8]) {
        let mut batch = Batch::new(&self.source);
        decoder.decode(bytes, &mut batch);
        self.link.send(batch);
        if decoder.cursor.is_some() {
            self.cursor.clone_from(&decoder.cursor);
        }
        if let Some((uid, tag)) = decoder.doubted.take()
            && self.doubts.allows(Timestamp::now(), DOUBT_INTERVAL)
        {
            let reason = "entries of ordinary users are not believed";
            crate::event!(Info, "journal_entry_ignored", uid = uid, tag = tag, reason = reason);
        }
    }

    fn ended(&mut self, complaint: &[u8]) -> String {
        let said = printable(complaint.trim_ascii(), COMPLAINT_LIMIT);
        if said.contains("cursor") {
            self.cursor = None;
        }
        match blindness(complaint, false) {
            Some(problem) => problem.to_owned(),
            None if said.is_empty() => "journalctl ended; it is being started again".to_owned(),
            None => format!("journalctl ended with \"{said}\"; try journalctl --follow as the daemon's user"),
        }
    }
}

/// What a child's standard error says about entries that it cannot see.
fn blindness(complaint: &[u8], saw_entries: bool) -> Option<&'static str> {
    let says = |words: &str| memchr::memmem::find(complaint, words.as_bytes()).is_some();
    if says("insufficient permissions") || says("not seeing messages from") {
        Some("the system journal is closed to this user; add the user to the group systemd-journal and restart")
    } else if says("No journal files") && !saw_entries {
        Some("there are no journal files; start systemd-journald, or set syslog.journal to false")
    } else {
        None
    }
}

/// Killed and reaped when dropped.
struct Journalctl {
    child: Child,
    output: pipe::Receiver,
    errors: pipe::Receiver,
}

impl Journalctl {
    fn spawn(cursor: Option<&str>, link: &Link) -> io::Result<Self> {
        let [(output_end, output), (errors_end, errors)] = [io::pipe()?, io::pipe()?]
            .map(|(reader, writer)| (writer, pipe::Receiver::from(std::os::fd::OwnedFd::from(reader))));
        for pipe in [&output, &errors] {
            pipe.set_nonblocking(true)?;
            link.watch(pipe)?;
        }
        let mut command = Command::new("journalctl");
        // Without --merge only this boot is followed, and in a container the sandbox sees another boot id.
        command.args(["--follow", "--merge", "--output=export", "--all"]).arg(format!("--output-fields={FIELDS}"));
        match cursor {
            Some(cursor) => command.arg("--no-tail").arg(format!("--after-cursor={cursor}")),
            None => command.arg("--lines=0"),
        };
        // The child needs neither our secrets nor our line to the service manager, and must speak English.
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        let child = command.stdin(Stdio::null()).stdout(output_end).stderr(errors_end).spawn()?;
        Ok(Self { child, output, errors })
    }
}

impl Drop for Journalctl {
    fn drop(&mut self) {
        // Both fail only when the child is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
