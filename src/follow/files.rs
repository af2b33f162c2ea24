//! The thread that follows every log file. It sleeps until the kernel reports a change.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::batch::Batch;
use super::tail::Tail;
use super::worker::Link;
use crate::sys;

/// Network file systems report no changes, so even watched files are looked at this often.
const WATCHED_INTERVAL: Duration = Duration::from_secs(5);
const UNWATCHED_INTERVAL: Duration = Duration::from_secs(1);
const FILE_EVENTS: u32 = libc::IN_MODIFY | libc::IN_ATTRIB | libc::IN_MOVE_SELF;
const DIRECTORY_EVENTS: u32 = libc::IN_CREATE | libc::IN_MOVED_TO;

pub fn follow(mut link: Link, paths: Vec<PathBuf>, changes: &Receiver<Vec<PathBuf>>) {
    let (mut wanted, mut tails, mut inotify) = (Some(paths), Vec::new(), None);
    let mut buffer = Vec::new();
    while link.is_wanted() {
        if let Some(paths) = changes.try_iter().last().or(wanted.take()) {
            replace_tails(&link, &mut tails, paths);
            // A new instance sheds the watches of files that are no longer followed.
            inotify = sys::inotify().ok().filter(|inotify| link.watch(inotify).is_ok());
        }
        // Watching comes before reading, so that no write falls between the two.
        let watched = inotify.as_ref().is_some_and(|inotify| watch(inotify, &tails));
        tails.iter_mut().for_each(|tail| link.report(&tail.source.clone(), tail.reopen().err()));
        link.ready();

        let mut busy = false;
        for tail in &mut tails {
            let mut batch = Batch::new(&tail.source);
            busy |= tail.read(&mut buffer, &mut batch);
            link.send(batch);
        }
        if !busy {
            link.wait(Some(if watched { WATCHED_INTERVAL } else { UNWATCHED_INTERVAL }));
        }
    }
}

fn replace_tails(link: &Link, tails: &mut Vec<Tail>, paths: Vec<PathBuf>) {
    tails.extract_if(.., |tail| !paths.contains(&tail.path)).for_each(|gone| link.forget(&gone.source));
    for path in paths {
        if tails.iter().all(|tail| tail.path != path) {
            tails.push(Tail::new(path));
        }
    }
}

/// Discards past events and watches whatever now has each name. False if a change could go unseen.
fn watch(mut inotify: &File, tails: &[Tail]) -> bool {
    while inotify.read(&mut [0; 4096]).is_ok_and(|count| count > 0) {}
    let unwatched = tails.iter().filter(|tail| {
        let directory = tail.path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        let directory = sys::inotify_watch(inotify, directory, DIRECTORY_EVENTS);
        sys::inotify_watch(inotify, &tail.path, FILE_EVENTS).and(directory).is_err()
    });
    unwatched.count() == 0
}
