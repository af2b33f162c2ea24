//! Work that time brings: expiries, cleanup in slices, and following a clock that jumped.

use std::collections::BTreeSet;
use std::ops::Range;

use super::Engine;
use super::accounts::ACCOUNT_MEMORY;
use super::requests::LOG_DELAY;
use crate::address::Network;
use crate::ban::change::Change;
use crate::ban::fields::{Fields, Pass};
use crate::ban::record::{List, ListEntry};
use crate::time::Timestamp;

const EXPIRIES_PER_SLICE: usize = 100;
const SLOTS_PER_SLICE: usize = 512;

/// What a finished cleanup forgot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cleanup {
    pub histories: u64,
    pub counts: u64,
    pub logins: u64,
}

#[derive(Default)]
pub struct Progress {
    /// When the last cleanup finished, or the first upkeep ran.
    finished_at: Option<Timestamp>,
    slot: usize,
    forgotten: Cleanup,
}

/// The ends of whitelist entries. One whose entry has since been replaced is dropped when its time comes.
pub type WhitelistEnds = BTreeSet<(Timestamp, Network)>;

impl Engine {
    pub(super) fn put_entry(&mut self, list: List, entry: ListEntry) {
        let end = entry.reason_and_end().1.filter(|_| list == List::Whitelist);
        self.whitelist_ends.extend(end.map(|end| (end, entry.network)));
        self.list_mut(list).insert(entry.network, entry);
    }

    fn end_whitelist_entries(&mut self, now: Timestamp) {
        for _ in 0..EXPIRIES_PER_SLICE {
            let Some(&(_, network)) = self.whitelist_ends.first().filter(|(end, _)| *end <= now) else { return };
            self.whitelist_ends.pop_first();
            if self.whitelist.get(&network).is_some_and(|entry| entry.has_ended(now)) {
                self.unlist(List::Whitelist, &network);
            }
        }
    }

    /// When `upkeep` next has work. An empty engine has none.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let interval = self.settings.policy.terms.cleanup_interval;
        let cleanup = (self.slots() > 0).then(|| self.cleanup.finished_at.map_or(Timestamp(0), |at| at + interval));
        self.bans.next_expiry().into_iter().chain(cleanup).chain(self.whitelist_ends.first().map(|(end, _)| *end)).min()
    }

    /// Does one short slice of whatever is due. Returns a report when a cleanup finishes.
    pub fn upkeep(&mut self, now: Timestamp) -> Option<Cleanup> {
        self.end_whitelist_entries(now);
        for _ in 0..EXPIRIES_PER_SLICE {
            if self.bans.next_expiry().is_none_or(|at| now < at) {
                break;
            }
            self.changes.extend(self.bans.expire_next(now).map(|(ban, dry_run)| Change::Expiry { ban, dry_run }));
        }
        if now < *self.cleanup.finished_at.get_or_insert(now) + self.settings.policy.terms.cleanup_interval {
            return None;
        }
        let end = self.slots().min(self.cleanup.slot + SLOTS_PER_SLICE);
        self.clean_slots(self.cleanup.slot..end, now);
        self.cleanup.slot = end;
        let restart = Progress { finished_at: Some(now), ..Progress::default() };
        (end == self.slots()).then(|| std::mem::replace(&mut self.cleanup, restart).forgotten)
    }

    /// Moves every time by as much as the clock jumped, so each ban keeps the time it had left.
    pub fn shift(&mut self, millis: i64) {
        self.bans.shift(millis);
        self.tables().into_iter().for_each(|table| table.shift(millis));
        self.server.walk(&mut Pass::Shift(millis));
        self.cleanup.finished_at = self.cleanup.finished_at.map(|at| at.shifted(millis));
    }

    /// The length of the longest table, for jobs that walk them slot by slot.
    pub fn slots(&self) -> usize {
        let counts = [self.suspects.slots(), self.logins.slots(), self.requests.slots(), self.accounts.0.slots()];
        counts.into_iter().fold(self.bans.records.slots().max(self.unbans.slots()), usize::max)
    }

    /// As [`Self::slots`], with the two lists: how far a snapshot must walk.
    pub(crate) fn snapshot_slots(&self) -> usize {
        List::ALL.into_iter().map(|list| self.list(list).slots()).fold(self.slots(), usize::max)
    }

    fn clean_slots(&mut self, slots: Range<usize>, now: Timestamp) {
        let (policy, forgotten) = (&self.settings.policy, &mut self.cleanup.forgotten);
        for slot in slots.start..slots.end.min(self.bans.records.slots()) {
            let history = self
                .bans
                .records
                .slot(slot)
                .filter(|(_, record)| record.is_forgotten(now, policy.terms.max_memory_ttl));
            if let Some((network, record)) = history {
                let dry_run = record.rehearsal;
                self.changes.extend(self.bans.remove(&network).map(|ban| Change::Expiry { ban, dry_run }));
                forgotten.histories += 1;
            }
        }
        let findtime = self.settings.rules.as_ref().map_or(LOG_DELAY, |rules| rules.findtime.max(LOG_DELAY));
        forgotten.counts += self.suspects.forget_quiet(slots.clone(), now, policy.horizon());
        forgotten.counts += self.requests.forget_quiet(slots.clone(), now, findtime);
        forgotten.logins += self.logins.forget_quiet(slots.clone(), now, policy.remember_logins);
        self.accounts.0.forget_quiet(slots.clone(), now, ACCOUNT_MEMORY.max(policy.remember_logins));
        self.unbans.forget_quiet(slots, now, policy.terms.max_ban_time.max(policy.terms.max_memory_ttl));
    }
}
