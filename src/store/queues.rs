//! The queues between the loop and the store's threads. The lock around them is never held over I/O.
//!
//! News from the database can cross a change of the loop's on the way. Every change is therefore
//! numbered, and an update is dropped if the loop has since changed what it speaks of: that change
//! is on its way to the database, which has the last word.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::{Change, Update};
use crate::address::Network;
use crate::ban::{List, SharedFailure};

/// Beyond this backlog, what `record` is given is left to a resave.
pub const RECORD_LIMIT: usize = 65_536;
/// The same for `commit`. Nothing that ends a ban or a list entry is ever turned away.
pub const COMMIT_LIMIT: usize = 4 * RECORD_LIMIT;
/// Beyond this backlog a ban keeps only its last log line, which saves memory and lets the writing catch up.
const FULL_CAUSE_LIMIT: usize = RECORD_LIMIT / 4;
pub const UPDATE_LIMIT: usize = 4096;
const FAILURE_LIMIT: usize = 20_000;

/// The number of a change, counted from 1.
pub type Serial = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    AllBans,
    Ban(Network),
    Listed(&'static str, Network),
}

impl Subject {
    fn listed(list: List, network: Network) -> Self {
        Self::Listed(list.name(), network)
    }
}

#[derive(Debug)]
pub struct Queued {
    pub change: Change,
    /// Whether it came through `commit`.
    pub deliberate: bool,
}

#[derive(Debug, Default)]
pub struct Queues {
    changes: Vec<Queued>,
    /// When the oldest change came that has not been written.
    pub waiting_since: Option<Instant>,
    /// Someone waits for the next write.
    pub urgent: bool,
    /// Records that are queued or being written.
    pub backlog: usize,
    pub serial: Serial,
    /// Changes up to this one are on disk.
    pub committed: Serial,
    /// List changes up to this one are in the database.
    pub lists_pushed: Serial,
    /// Someone waits for the list changes up to this one to be there.
    pub lists_awaited: Serial,
    /// Whether the database is worth waiting for.
    pub reachable: bool,
    pub resave_due: bool,
    pub overflowed: u64,
    pub failures: VecDeque<SharedFailure>,
    pub unshared_failures: u64,
    /// Each with the last change that its sender knew of.
    pub updates: VecDeque<(Serial, Update)>,
    /// Threads that are preparing updates.
    senders: usize,
    changed_since: BTreeMap<Subject, Serial>,
    pub sharing: bool,
    pub closing: bool,
    pub closed: bool,
}

/// Changes taken for writing.
#[derive(Debug, Default)]
pub struct Batch {
    pub changes: Vec<Queued>,
    pub serial: Serial,
    pub records: usize,
}

impl Queues {
    /// Gives the change back if there is no room for it.
    pub fn push(&mut self, mut change: Change, deliberate: bool) -> Option<Change> {
        let (subject, records, ends_something) = match &change {
            Change::Ban { ban, .. } => (Some(Subject::Ban(ban.network)), 1, false),
            Change::Lift { network, .. } => (Some(Subject::Ban(*network)), 1, true),
            Change::Purge { .. } => (Some(Subject::AllBans), 1, true),
            Change::ListAdd(list, entry) => (deliberate.then(|| Subject::listed(*list, entry.network)), 1, false),
            Change::ListRemove(list, network) => (Some(Subject::listed(*list, *network)), 1, true),
            Change::Resave(bans) => (None, bans.len(), false),
            Change::Login(_) | Change::Failure(_) => (None, 1, false),
        };
        if !ends_something && self.backlog >= if deliberate { COMMIT_LIMIT } else { RECORD_LIMIT } {
            self.overflowed += records as u64;
            self.resave_due = true;
            return Some(change);
        }
        if let (Change::Ban { cause: Some(cause), .. }, FULL_CAUSE_LIMIT..) = (&mut change, self.backlog) {
            cause.lines.drain(..cause.lines.len().saturating_sub(1));
        }
        self.serial += 1;
        self.backlog += records;
        self.waiting_since.get_or_insert_with(Instant::now);
        if let Some(subject) = subject.filter(|_| self.senders > 0 || !self.updates.is_empty()) {
            self.changed_since.insert(subject, self.serial);
        }
        self.changes.push(Queued { change, deliberate });
        None
    }

    pub fn push_failure(&mut self, failure: SharedFailure) {
        if self.failures.len() >= FAILURE_LIMIT {
            self.failures.pop_front();
            self.unshared_failures += 1;
        }
        self.failures.push_back(failure);
    }

    /// Adds the waiting changes to `batch`. Updates based on them may follow until `end_sending`.
    pub fn take(&mut self, batch: &mut Batch) {
        if batch.changes.is_empty() {
            batch.changes = std::mem::take(&mut self.changes);
        } else {
            batch.changes.append(&mut self.changes);
        }
        (batch.serial, batch.records) = (self.serial, self.backlog);
        (self.waiting_since, self.urgent) = (None, false);
    }

    pub fn begin_sending(&mut self) {
        self.senders += 1;
    }

    pub fn end_sending(&mut self) {
        self.senders -= 1;
        self.forget_if_idle();
    }

    pub fn next_update(&mut self) -> Option<Update> {
        while let Some((known, update)) = self.updates.pop_front() {
            let changed = |subject| self.changed_since.get(&subject).is_some_and(|serial| *serial > known);
            let stale = match &update {
                Update::Ban(ban) => changed(Subject::Ban(ban.network)) || changed(Subject::AllBans),
                Update::Lift(network) => changed(Subject::Ban(*network)),
                Update::ListAdd(list, entry) => changed(Subject::listed(*list, entry.network)),
                Update::ListRemove(list, network) => changed(Subject::listed(*list, *network)),
                _ => false,
            };
            self.forget_if_idle();
            if !stale {
                return Some(update);
            }
        }
        None
    }

    fn forget_if_idle(&mut self) {
        if self.senders == 0 && self.updates.is_empty() {
            self.changed_since.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ban::Login;
    use crate::time::Timestamp;

    fn network() -> Network {
        "192.0.2.1".parse().unwrap()
    }

    fn lift() -> Change {
        Change::Lift { network: network(), at: Timestamp(0), by: String::new(), reason: String::new() }
    }

    #[test]
    fn an_update_that_crossed_a_change_is_dropped() {
        let mut queues = Queues::default();
        queues.begin_sending();
        queues.push(lift(), true);
        queues.updates.extend([(0, Update::Lift(network())), (0, Update::ResaveNeeded), (1, Update::Lift(network()))]);
        queues.end_sending();
        assert!(matches!(queues.next_update(), Some(Update::ResaveNeeded)));
        assert!(matches!(queues.next_update(), Some(Update::Lift(_))));
        assert!(queues.changed_since.is_empty());
    }

    #[test]
    fn a_full_queue_still_takes_a_lift() {
        let mut queues = Queues { backlog: COMMIT_LIMIT, ..Queues::default() };
        let login = Change::Login(Login { network: network(), account: 1, at: Timestamp(0) });
        assert!(queues.push(login, false).is_some());
        assert!(queues.resave_due);
        assert!(queues.push(lift(), false).is_none());
    }
}
