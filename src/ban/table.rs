//! The temporary bans and their history, packed small, with their expiries in order.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::record::{Ban, Origin};
use super::trie::Trie;
use crate::address::Network;
use crate::time::Timestamp;

/// How many slots are searched for an ended ban that can make room.
const ROOM_SEARCH: usize = 4096;

/// Packed, like `Due`, as there is one for every ban.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub struct Record {
    pub expires_at: Timestamp,
    seconds: u32,
    /// Seconds from the ban's end to the last failure after it, which keeps the history alive.
    failed_after: u32,
    pub step: u16,
    pattern: u16,
    node: u16,
    pub origin: Origin,
    /// Made under `ban.dry_run`.
    pub rehearsal: bool,
    /// Counted as current, its expiry not yet reported.
    open: bool,
    /// Failure lines that arrived during the ban.
    pub ignored: u8,
}

impl Record {
    pub fn is_active(&self, now: Timestamp) -> bool {
        self.open && now < { self.expires_at }
    }

    pub fn started_at(&self) -> Timestamp {
        self.expires_at - Duration::from_secs(self.seconds.into())
    }

    pub fn ran_at(&self, at: Timestamp) -> bool {
        self.started_at() <= at && at < { self.expires_at }
    }

    pub fn is_for_failures(&self) -> bool {
        matches!(self.origin, Origin::Failures | Origin::Slow)
    }

    /// When the network last failed after this ban.
    pub fn relapsed_at(&self) -> Option<Timestamp> {
        (self.failed_after > 0).then(|| self.expires_at + Duration::from_secs(self.failed_after.into()))
    }

    pub fn is_forgotten(&self, now: Timestamp, ttl: Duration) -> bool {
        self.expires_at + Duration::from_secs(self.failed_after.into()) + ttl <= now
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C, packed(4))]
struct Due {
    at: Timestamp,
    slot: u32,
}

/// Pattern and node names, each held once.
#[derive(Default)]
struct Names {
    names: Vec<Arc<str>>,
    numbers: HashMap<Arc<str>, u16>,
}

impl Names {
    fn number(&mut self, name: &Arc<str>) -> u16 {
        if let Some(number) = self.numbers.get(name) {
            return *number;
        }
        let number = u16::try_from(self.names.len()).unwrap_or(u16::MAX);
        if number < u16::MAX {
            self.names.push(name.clone());
            self.numbers.insert(name.clone(), number);
        }
        number
    }

    fn name(&self, number: u16) -> Arc<str> {
        self.names.get(usize::from(number)).cloned().unwrap_or_else(|| "other".into())
    }
}

#[derive(Default)]
pub struct BanTable {
    pub(super) records: Trie<Record>,
    /// The real records that bans of a dry run stand in for, until it ends.
    covered: Trie<Record>,
    /// May hold entries of bans since lifted or replaced; they are skipped when due.
    expiries: BinaryHeap<Reverse<Due>>,
    patterns: Names,
    nodes: Names,
    /// Open bans by pattern number.
    open: Vec<u64>,
    hand: usize,
}

impl BanTable {
    pub fn current(&self) -> u64 {
        self.open.iter().sum()
    }

    pub fn current_by_pattern(&self) -> impl Iterator<Item = (Arc<str>, u64)> {
        (0..=u16::MAX).zip(&self.open).map(|(number, count)| (self.patterns.name(number), *count))
    }

    pub fn describe(&self, network: Network, record: &Record) -> Ban {
        Ban {
            network,
            expires_at: record.expires_at,
            duration: Duration::from_secs(record.seconds.into()),
            step: record.step,
            origin: record.origin,
            pattern: self.patterns.name(record.pattern),
            node: self.nodes.name(record.node),
        }
    }

    pub fn pattern_of(&self, record: &Record) -> &str {
        self.patterns.names.get(usize::from(record.pattern)).map_or("", |name| name)
    }

    /// The network's record as it would be without a dry run.
    pub fn real_record(&self, network: &Network) -> Option<&Record> {
        self.records
            .get(network)
            .and_then(|record| if record.rehearsal { self.covered.get(network) } else { Some(record) })
    }

    /// Keeps the network's escalation alive from `at`. True if that changes a real record.
    pub fn note_relapse(&mut self, network: &Network, at: Timestamp, ttl: Duration) -> bool {
        let mut is_news = false;
        for record in [self.records.get_mut(network), self.covered.get_mut(network)].into_iter().flatten() {
            let seconds = u32::try_from(at.since(record.expires_at).as_secs()).unwrap_or(u32::MAX);
            if seconds > record.failed_after && !record.is_forgotten(at, ttl) {
                record.failed_after = seconds;
                is_news |= !record.rehearsal;
            }
        }
        is_news
    }

    /// Drops the bans of a dry run, and brings back the escalation that they covered.
    pub fn end_dry_run(&mut self) {
        self.void(|record| record.rehearsal);
    }

    /// Replaces whatever the network had. A ban that has already ended is kept as history.
    pub fn put(&mut self, ban: &Ban, rehearsal: bool, now: Timestamp) {
        let record = Record {
            expires_at: ban.expires_at,
            seconds: u32::try_from(ban.duration.as_secs()).unwrap_or(u32::MAX),
            failed_after: 0,
            step: ban.step,
            pattern: self.patterns.number(&ban.pattern),
            node: self.nodes.number(&ban.node),
            origin: ban.origin,
            rehearsal,
            open: now < ban.expires_at,
            ignored: 0,
        };
        // A stored ban may be restored after the one that a dry run has since made in its place.
        let is_newer = |held: &Record| held.rehearsal && held.started_at() >= ban.expires_at;
        if !rehearsal && !record.open && self.records.get(&ban.network).is_some_and(is_newer) {
            self.covered.insert(ban.network, record);
            return;
        }
        let (slot, replaced) = self.records.put(ban.network, record);
        if let Some(mut replaced) = replaced {
            close(&mut replaced, &mut self.open);
            if !rehearsal {
                self.covered.remove(&ban.network);
            } else if !replaced.rehearsal {
                self.covered.insert(ban.network, replaced);
            }
        }
        let pattern = usize::from(record.pattern);
        self.open.resize(self.open.len().max(pattern + 1), 0);
        if record.open {
            self.open[pattern] += 1;
            self.expiries.push(Reverse(Due { at: record.expires_at, slot: slot as u32 }));
            if self.expiries.len() > 2 * self.records.slots() + 1024 {
                self.rebuild_expiries();
            }
        }
    }

    /// Forgets the network, history included. Returns its ban if that was still open.
    pub fn remove(&mut self, network: &Network) -> Option<Ban> {
        self.covered.remove(network);
        let mut record = self.records.remove(network)?;
        close(&mut record, &mut self.open).then(|| self.describe(*network, &record))
    }

    /// Voids the chosen records in one pass, leaving their removal to cleanup. Counts the open ones.
    pub fn void(&mut self, chosen: impl Fn(&Record) -> bool) -> u64 {
        let mut closed = 0;
        for record in self.records.values_mut().filter(|record| chosen(record)) {
            closed += u64::from(close(record, &mut self.open));
            (record.expires_at, record.step) = (Timestamp(i64::MIN), 0);
        }
        // The real escalation outlives a ban that only a dry run made.
        for (network, real) in std::mem::take(&mut self.covered).iter() {
            let is_void = self.records.get(&network).is_none_or(|record| record.expires_at.0 == i64::MIN);
            (if is_void { &mut self.records } else { &mut self.covered }).insert(network, *real);
        }
        if self.current() == 0 {
            self.expiries.clear();
        }
        closed
    }

    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.expiries.peek().map(|Reverse(due)| due.at)
    }

    /// Takes the earliest entry off the expiry queue. Returns its ban if that has run out.
    pub fn expire_next(&mut self, now: Timestamp) -> Option<(Ban, bool)> {
        let Reverse(due) = self.expiries.pop()?;
        let (network, record) = self.records.slot_mut(due.slot as usize)?;
        if now < { record.expires_at } || !close(record, &mut self.open) {
            return None;
        }
        let record = *record;
        Some((self.describe(network, &record), record.rehearsal))
    }

    /// Frees a slot by forgetting an ended ban; never an active one.
    pub fn make_room(&mut self) -> bool {
        if self.current() >= self.records.len() as u64 {
            return false;
        }
        for _ in 0..ROOM_SEARCH {
            self.hand = (self.hand + 1) % self.records.slots();
            if let Some((network, _)) = self.records.slot(self.hand).filter(|(_, record)| !record.open) {
                self.remove(&network);
                return true;
            }
        }
        false
    }

    pub fn shift(&mut self, millis: i64) {
        for record in self.records.values_mut().chain(self.covered.values_mut()) {
            record.expires_at = record.expires_at.shifted(millis);
        }
        self.rebuild_expiries();
    }

    fn rebuild_expiries(&mut self) {
        let due = |slot: usize| {
            let (_, record) = self.records.slot(slot)?;
            record.open.then_some(Reverse(Due { at: record.expires_at, slot: slot as u32 }))
        };
        self.expiries = (0..self.records.slots()).filter_map(due).collect();
    }
}

/// Takes the record out of the current counts. False if it already was.
fn close(record: &mut Record, open: &mut [u64]) -> bool {
    let was_open = std::mem::take(&mut record.open);
    if was_open {
        open[usize::from(record.pattern)] -= 1;
    }
    was_open
}
