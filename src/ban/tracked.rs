//! A table of counts per network that has a cap, forgets what has gone quiet and knows what is unsaved.

use std::ops::Range;
use std::time::Duration;

use super::change::Saved;
use super::fields::{self, Fields, Pass};
use super::trie::Trie;
use crate::address::Network;
use crate::time::Timestamp;

/// How many entries compete to stay when the table is full.
const EVICTION_SAMPLE: usize = 8;

pub(super) trait Tally: Default + Fields {
    /// The name under which entries are stored.
    const KIND: &str;

    /// Entries of little worth are evicted first, so a flood of strangers keeps no one else out.
    /// Among equals, the one that has been quiet longest goes.
    fn worth(&self) -> usize {
        0
    }

    /// Adds to a loaded entry what memory already held.
    fn merge(&mut self, _other: Self) {}
}

/// What all tables do alike, whatever they hold.
pub(super) trait Table {
    fn kind(&self) -> &'static str;

    /// Adds the entries in `slots` that are unsaved, or `all`, and those that were removed.
    fn save(&mut self, slots: Range<usize>, all: bool, out: &mut Vec<Saved>);

    /// `None` if `value` cannot be read.
    fn load(&mut self, key: Network, value: Option<&[u8]>, cap: usize) -> Option<()>;

    /// Moves every time that the table holds.
    fn shift(&mut self, millis: i64);
}

#[derive(Default)]
struct Entry<V> {
    touched: Timestamp,
    value: V,
    is_stored: bool,
    is_changed: bool,
}

impl<V: Default> Entry<V> {
    fn new(touched: Timestamp) -> Self {
        Self { touched, ..Self::default() }
    }
}

impl<V: Fields> Fields for Entry<V> {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        self.touched.walk(pass);
        self.value.walk(pass);
    }
}

#[derive(Default)]
pub(super) struct Tracked<V> {
    trie: Trie<Entry<V>>,
    /// The slot where the next eviction starts looking.
    hand: usize,
    /// Stored entries that have been removed since the last save.
    removed: Vec<Network>,
    pub evictions: u64,
}

impl<V: Tally> Tracked<V> {
    pub fn len(&self) -> usize {
        self.trie.len()
    }

    pub fn nodes(&self) -> usize {
        self.trie.nodes()
    }

    pub fn slots(&self) -> usize {
        self.trie.slots()
    }

    pub fn slot(&self, slot: usize) -> Option<(Network, &V)> {
        self.trie.slot(slot).map(|(network, entry)| (network, &entry.value))
    }

    pub fn get(&self, network: &Network) -> Option<&V> {
        self.trie.get(network).map(|entry| &entry.value)
    }

    pub fn get_mut(&mut self, network: &Network) -> Option<&mut V> {
        let entry = self.trie.get_mut(network)?;
        entry.is_changed = true;
        Some(&mut entry.value)
    }

    pub fn remove(&mut self, network: &Network) -> Option<V> {
        let entry = self.trie.remove(network)?;
        self.removed.extend(entry.is_stored.then_some(*network));
        Some(entry.value)
    }

    pub fn covering(&self, network: &Network) -> impl Iterator<Item = &V> {
        self.trie.covering(network).map(|(_, entry)| &entry.value)
    }

    pub fn within<'t>(&'t self, range: &Network) -> impl Iterator<Item = (Network, &'t V)> + use<'t, V> {
        self.trie.within(range).map(|(network, entry)| (network, &entry.value))
    }

    /// Runs `change` on the entry of `network`, which is made if need be.
    pub fn update<R>(&mut self, network: Network, cap: usize, now: Timestamp, change: impl FnOnce(&mut V) -> R) -> R {
        let slot = self.trie.locate(&network).unwrap_or_else(|gap| {
            if self.len() < cap {
                return self.trie.fill(gap, network, Entry::new(now));
            }
            // Twice, so that the table shrinks to a cap that a reload has lowered.
            self.evict();
            if self.len() >= cap {
                self.evict();
            }
            self.trie.put(network, Entry::new(now)).0
        });
        let Some((_, entry)) = self.trie.slot_mut(slot) else { return change(&mut V::default()) };
        (entry.touched, entry.is_changed) = (entry.touched.max(now), true);
        change(&mut entry.value)
    }

    /// Forgets the entries in `slots` that have been untouched for `ttl`, and counts them.
    pub fn forget_quiet(&mut self, slots: Range<usize>, now: Timestamp, ttl: Duration) -> u64 {
        let (start, before) = (now - ttl, self.len());
        for slot in slots.start..slots.end.min(self.slots()) {
            if let Some((network, _)) = self.trie.slot(slot).filter(|(_, entry)| entry.touched <= start) {
                self.remove(&network);
            }
        }
        (before - self.len()) as u64
    }

    fn evict(&mut self) {
        let slots = self.trie.slots();
        let around = (0..slots).map(|step| (self.hand + step) % slots);
        let sample = around.filter_map(|slot| Some((slot, self.trie.slot(slot)?))).take(EVICTION_SAMPLE);
        let mut last = self.hand;
        let least =
            sample.inspect(|(slot, _)| last = *slot).min_by_key(|(_, (_, entry))| (entry.value.worth(), entry.touched));
        if let Some(network) = least.map(|(_, (network, _))| network) {
            self.remove(&network);
            self.evictions += 1;
        }
        self.hand = last + 1;
    }
}

impl<V: Tally> Table for Tracked<V> {
    fn kind(&self) -> &'static str {
        V::KIND
    }

    fn save(&mut self, slots: Range<usize>, all: bool, out: &mut Vec<Saved>) {
        let row = |key, value| Saved { kind: V::KIND.into(), key, value };
        out.extend(std::mem::take(&mut self.removed).into_iter().map(|key| row(key, None)));
        for slot in slots {
            if let Some((key, entry)) = self.trie.slot_mut(slot).filter(|(_, entry)| all || entry.is_changed) {
                (entry.is_stored, entry.is_changed) = (true, false);
                out.push(row(key, Some(fields::save(entry))));
            }
        }
    }

    fn load(&mut self, key: Network, value: Option<&[u8]>, cap: usize) -> Option<()> {
        let Some(value) = value else {
            self.trie.remove(&key);
            return Some(());
        };
        let Entry::<V> { touched, value: loaded, .. } = fields::load(value)?;
        self.update(key, cap, touched, |value| {
            let held = std::mem::replace(value, loaded);
            value.merge(held);
        });
        let entry = self.trie.get_mut(&key)?;
        (entry.is_stored, entry.is_changed) = (true, entry.touched != touched);
        Some(())
    }

    fn shift(&mut self, millis: i64) {
        for entry in self.trie.values_mut() {
            entry.walk(&mut Pass::Shift(millis));
            entry.is_changed = true;
        }
    }
}
