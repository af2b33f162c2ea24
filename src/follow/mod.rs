//! Follows log files and the systemd journal on threads of their own, and hands the loop their lines.
//!
//! Each source starts at its end, so a restart counts nothing twice. When the loop falls behind
//! the threads wait, and the lines stay in the file or journal.

mod batch;
mod export;
mod files;
mod journal;
mod tail;
mod worker;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

pub use batch::Batch;
use worker::{Outlet, Worker};

/// Batches that may wait for the loop.
const QUEUE: usize = 8;
/// The longest wait for a thread at start and at exit; a dead network mount must not hold up either.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Followers {
    /// Dropped first, which frees any thread that waits to send.
    batches: Option<Receiver<Batch>>,
    outlet: Outlet,
    journal: Option<Worker>,
    files: Option<(Worker, Sender<Vec<PathBuf>>)>,
}

impl Followers {
    /// Returns once the ends of the files are known. `wake` is called whenever a batch is ready.
    pub fn start(journal: bool, files: &[PathBuf], wake: Arc<dyn Fn() + Send + Sync>) -> Self {
        let (sender, batches) = mpsc::sync_channel(QUEUE);
        let mut followers =
            Self { batches: Some(batches), outlet: Outlet { sender, wake }, journal: None, files: None };
        followers.reconfigure(journal, files);
        followers.workers().for_each(|worker| worker.await_ready(PATIENCE));
        followers
    }

    /// Never blocks. A source that stays keeps its place.
    pub fn reconfigure(&mut self, journal: bool, files: &[PathBuf]) {
        if !journal {
            self.journal = None;
        } else if !self.journal.as_ref().is_some_and(Worker::is_running) {
            self.journal = Some(Worker::spawn(journal::SOURCE, &self.outlet, journal::follow));
        }
        match &self.files {
            _ if files.is_empty() => self.files = None,
            Some((worker, changes)) if changes.send(files.to_vec()).is_ok() => worker.nudge(),
            _ => {
                let (changes, changed) = mpsc::channel();
                let paths = files.to_vec();
                let run = move |link| files::follow(link, paths, &changed);
                self.files = Some((Worker::spawn("files", &self.outlet, run), changes));
            }
        }
    }

    /// Never blocks. After a wake-up, call it until it gives `None`.
    pub fn next_batch(&self) -> Option<Batch> {
        self.batches.as_ref()?.try_recv().ok()
    }

    /// The sources that cannot be read now, each with the reason and the fix.
    pub fn problems(&self) -> Vec<(Arc<str>, String)> {
        self.workers().flat_map(Worker::problems).collect()
    }

    fn workers(&self) -> impl Iterator<Item = &Worker> {
        self.journal.iter().chain(self.files.iter().map(|(worker, _)| worker))
    }
}

impl Drop for Followers {
    fn drop(&mut self) {
        self.batches = None;
        self.workers().for_each(Worker::stop);
        self.workers().for_each(|worker| worker.await_end(PATIENCE));
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::path::Path;
    use std::time::Instant;

    use super::*;

    pub fn append(path: &Path, text: impl AsRef<[u8]>) {
        std::fs::File::options().append(true).create(true).open(path).unwrap().write_all(text.as_ref()).unwrap();
    }

    pub fn texts(batch: &Batch) -> Vec<String> {
        batch.lines().map(|line| String::from_utf8_lossy(line).into_owned()).collect()
    }

    pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            match attempt() {
                Some(value) => return value,
                None => assert!(Instant::now() < deadline, "it never happened"),
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    #[test]
    fn a_file_keeps_its_place_while_others_come_and_go() {
        let directory = tempfile::tempdir().unwrap();
        let [kept, added] = ["kept", "added"].map(|name| directory.path().join(name));
        append(&kept, "old\n");
        let (wake, woken) = mpsc::channel();
        let mut followers = Followers::start(false, std::slice::from_ref(&kept), Arc::new(move || _ = wake.send(())));
        append(&kept, "first\n");
        followers.reconfigure(false, &[kept.clone(), added.clone()]);
        woken.recv_timeout(Duration::from_secs(30)).unwrap();
        assert_eq!(texts(&followers.next_batch().unwrap()), ["first"]);

        let (source, problem) = eventually(|| followers.problems().pop());
        assert_eq!(Path::new(&*source), added);
        assert!(problem.contains("does not exist"), "{problem}");
        append(&added, "second\n");
        let batch = eventually(|| followers.next_batch());
        assert_eq!((&batch.source, texts(&batch)), (&source, vec!["second".to_owned()]));
        eventually(|| followers.problems().is_empty().then_some(()));
    }

    #[test]
    fn a_slow_loop_loses_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let log = directory.path().join("log");
        let followers = Followers::start(false, std::slice::from_ref(&log), Arc::new(|| ()));
        eventually(|| followers.problems().pop());
        let written: Vec<_> = (0..30_000).map(|number| format!("{number:0100}")).collect();
        append(&log, written.join("\n") + "\n");
        let mut read = Vec::new();
        while read.len() < written.len() {
            read.extend(texts(&eventually(|| followers.next_batch())));
        }
        assert!(read == written);
    }
}
