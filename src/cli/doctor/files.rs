//! Who can read and change the files that the daemon trusts.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::report::{About, Report, Topic};
use crate::api::ControlSocket;
use crate::config::Config;

const ANYONE_READS: u32 = 0o004;
const ANYONE_WRITES: u32 = 0o002;
const ANYONE_ENTERS: u32 = 0o001;
const STICKY: u32 = 0o1000;

pub fn check(file: Option<&Path>, state_dir: &Path, config: Option<&Config>, report: &mut Report) {
    let mut topic = report.about(Topic::Permissions);
    if let Some(file) = file {
        check_writable(file, "change every setting", &mut topic);
    }
    if let Some(config) = config {
        for list in config.allowlist.files.iter().chain(&config.denylist.files) {
            check_writable(list, "choose who is refused", &mut topic);
        }
        for log in &config.syslog.files {
            check_writable(log, "forge failures and get any address banned", &mut topic);
        }
        for path in config.secret_files.iter().filter(|path| has_mode(path, ANYONE_READS)) {
            let path = path.display();
            topic.warning(format!(
                "every local user can read the secret in {path}; give it to the daemon's group, then chmod 640 {path}"
            ));
        }
    }
    check_state(state_dir, &mut topic);
    if !report.findings.iter().any(|finding| finding.topic == Topic::Permissions) {
        report.about(Topic::Permissions).ok("no file is more open than it should be");
    }
}

fn has_mode(path: &Path, bit: u32) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.mode() & bit != 0)
}

/// The file itself, and its directory, where it could be replaced.
fn check_writable(path: &Path, risk: &str, topic: &mut About<'_>) {
    // Not /dev/stdin or /dev/null, which anyone may write.
    let Some(path) = path.canonicalize().ok().filter(|path| path.is_file()) else { return };
    let directory = path.parent().filter(|directory| !has_mode(directory, STICKY));
    for open in directory.into_iter().chain([&*path]).filter(|path| has_mode(path, ANYONE_WRITES)) {
        topic.problem(format!("every local user can write {0}, and so {risk}; chmod o-w {0}", open.display()));
    }
}

fn check_state(state_dir: &Path, topic: &mut About<'_>) {
    let (Ok(directory), shown) = (state_dir.metadata(), state_dir.display()) else { return };
    if !directory.is_dir() {
        return topic.problem(format!("{shown} is not a directory; set state_dir to one"));
    }
    let Ok(entries) = fs::read_dir(state_dir) else {
        return topic.note(format!("this user cannot look into {shown}; run this as root to check it"));
    };
    let files: Vec<_> = entries
        .flatten()
        .filter_map(|entry| Some((entry.path(), entry.metadata().ok().filter(Metadata::is_file)?)))
        .collect();
    let lets_in = directory.mode() & ANYONE_ENTERS != 0;
    let any_file = |bit| lets_in && files.iter().any(|(_, metadata)| metadata.mode() & bit != 0);
    let socket_is_open = lets_in && has_mode(ControlSocket::in_directory(state_dir).path(), ANYONE_WRITES);
    if directory.mode() & ANYONE_WRITES != 0 || any_file(ANYONE_WRITES) || socket_is_open {
        topic.problem(format!("every local user can ban and unban through {shown}; chmod 750 {shown}"));
    } else if any_file(ANYONE_READS) {
        topic.warning(format!("every local user can read the accounts and log lines in {shown}; chmod 750 {shown}"));
    }
    // Starting the daemon once as root leaves files that the service cannot write.
    if let Some((path, _)) = files.iter().find(|(_, metadata)| metadata.uid() == 0 && directory.uid() != 0) {
        let fix = format!("chown -R {}:{} {shown}", directory.uid(), directory.gid());
        topic.warning(format!("{} belongs to root, so the directory's owner cannot write it; {fix}", path.display()));
    }
}
