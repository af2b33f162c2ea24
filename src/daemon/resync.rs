//! Sends the whole state again, in slices, to a store or firewall that has lost track of it.

use std::ops::Range;
use std::time::Duration;

use super::core::Core;
use super::events::listed;
use crate::address::Network;
use crate::ban::{LOCALHOST, List, ListEntry};
use crate::firewall;
use crate::store::Change;

const SLOTS_PER_SLICE: usize = 256;
/// A consumer with this much queued is left to catch up.
const BACKLOG_LIMIT: usize = 4096;
const PAUSE: Duration = Duration::from_millis(5);

/// The next slot of each walk that is under way.
#[derive(Default)]
pub struct Resync {
    store: Option<usize>,
    firewall: Option<usize>,
}

impl Resync {
    /// Which may mean that the state directory was emptied.
    pub fn has_just_begun_resaving(&self) -> bool {
        self.store == Some(0)
    }
}

impl Core {
    pub fn resave(&mut self) {
        self.resync.store = Some(0);
    }

    pub fn refill_firewall(&mut self) {
        self.resync.firewall = self.firewall.as_ref().map(|_| 0);
    }

    /// Does a slice of each walk. Returns how long to wait before the next, if any remain.
    pub fn resync(&mut self) -> Option<Duration> {
        let mut wait = PAUSE;
        if let Some(slot) = self.resync.store.filter(|_| self.store.backlog() < BACKLOG_LIMIT) {
            self.resave_slice(slot..slot + SLOTS_PER_SLICE);
            (self.resync.store, wait) = (self.slice_after(slot), Duration::ZERO);
        }
        let has_room = |_: &usize| self.firewall.as_ref().is_some_and(|firewall| firewall.backlog() < BACKLOG_LIMIT);
        if let Some(slot) = self.resync.firewall.filter(has_room) {
            self.refill_slice(slot..slot + SLOTS_PER_SLICE);
            (self.resync.firewall, wait) = (self.slice_after(slot), Duration::ZERO);
            if self.resync.firewall.is_none() {
                self.tell_firewall(firewall::Change::End);
            }
        }
        self.resync.store.or(self.resync.firewall).map(|_| wait)
    }

    fn slice_after(&self, slot: usize) -> Option<usize> {
        let slots = List::ALL.iter().map(|list| self.engine.list(*list).slots()).fold(self.engine.slots(), usize::max);
        Some(slot + SLOTS_PER_SLICE).filter(|next| *next < slots)
    }

    fn entries_in(&self, slots: Range<usize>) -> impl Iterator<Item = (List, &ListEntry)> {
        slots.flat_map(move |slot| {
            List::ALL.into_iter().filter_map(move |list| Some((list, self.engine.list(list).slot(slot)?.1)))
        })
    }

    fn resave_slice(&self, slots: Range<usize>) {
        let now = self.clock.now;
        let records = slots.clone().filter_map(|slot| self.engine.ban_in_slot(slot, now));
        self.store
            .record(Change::Resave(records.filter(|listed| !listed.rehearsal).map(|listed| listed.ban).collect()));
        for (list, entry) in self.entries_in(slots.clone()) {
            self.store.record(Change::ListAdd(list, entry.clone()));
        }
        for login in slots.flat_map(|slot| self.engine.logins_in_slot(slot, now)) {
            self.store.record(Change::Login(login));
        }
    }

    fn refill_slice(&self, slots: Range<usize>) {
        let (now, settings) = (self.clock.now, self.engine.settings());
        if slots.start == 0 {
            let allow = settings.exempt.iter().copied().chain(LOCALHOST.map(Network::host)).collect();
            let (allow_file, deny_file) = (settings.allowlist.clone(), settings.denylist.clone());
            self.tell_firewall(firewall::Change::Begin { allow, allow_file, deny_file });
        }
        for listed in slots.clone().filter_map(|slot| self.engine.ban_in_slot(slot, now)).filter(|listed| listed.active)
        {
            self.firewall_ban(&listed.ban);
        }
        for (list, entry) in self.entries_in(slots.clone()) {
            self.tell_firewall(listed(list, entry.network));
        }
        for login in slots.filter_map(|slot| self.engine.logins_in_slot(slot, now).next()) {
            self.spare(login.network);
        }
    }
}
