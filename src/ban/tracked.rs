//! A table of counts per network that has a cap and forgets what has gone quiet.

use std::time::Duration;

use super::trie::Trie;
use crate::address::Network;
use crate::time::Timestamp;

const HINTS: usize = 8192;
/// How many entries compete to stay when the table is full.
const EVICTION_SAMPLE: usize = 8;

pub trait Tally: Default {
    /// Entries of little worth are evicted first, so a flood of strangers keeps no one else out.
    fn worth(&self) -> usize;

    /// Moves every time that the entry holds.
    fn shift(&mut self, millis: i64);
}

struct Entry<V> {
    touched: Timestamp,
    value: V,
}

#[derive(Default)]
pub struct Tracked<V> {
    trie: Trie<Entry<V>>,
    /// The slots of recently changed networks, by their hash. A wrong hint only costs the descent.
    hints: Vec<u32>,
    /// The slot where the next eviction starts looking.
    hand: usize,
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
        self.trie.get_mut(network).map(|entry| &mut entry.value)
    }

    pub fn remove(&mut self, network: &Network) -> Option<V> {
        self.trie.remove(network).map(|entry| entry.value)
    }

    pub fn within(&self, range: &Network) -> impl Iterator<Item = (Network, &V)> {
        self.trie.within(range).map(|(network, entry)| (network, &entry.value))
    }

    /// Runs `change` on the entry of `network`, which is made if need be.
    pub fn update<R>(&mut self, network: Network, cap: usize, now: Timestamp, change: impl FnOnce(&mut V) -> R) -> R {
        self.hints.resize(HINTS, 0);
        let hint = hint_of(&network);
        let hinted = Some(self.hints[hint] as usize)
            .filter(|slot| self.trie.slot(*slot).is_some_and(|(found, _)| found == network));
        if let Some(slot) = hinted.or_else(|| self.trie.slot_of(&network))
            && let Some((_, entry)) = self.trie.slot_mut(slot)
        {
            self.hints[hint] = slot as u32;
            entry.touched = entry.touched.max(now);
            return change(&mut entry.value);
        }
        // Twice, so that the table shrinks to a cap that a reload has lowered.
        for _ in 0..2 {
            if self.len() >= cap {
                self.evict();
            }
        }
        let mut value = V::default();
        let result = change(&mut value);
        self.hints[hint] = self.trie.put(network, Entry { touched: now, value }).0 as u32;
        result
    }

    /// Forgets the entry in `slot` if it has been untouched for `ttl`.
    pub fn forget_if_quiet(&mut self, slot: usize, now: Timestamp, ttl: Duration) -> bool {
        let quiet = self.trie.slot(slot).filter(|(_, entry)| entry.touched + ttl <= now).map(|(network, _)| network);
        quiet.is_some_and(|network| self.trie.remove(&network).is_some())
    }

    pub fn shift(&mut self, millis: i64) {
        for entry in self.trie.values_mut() {
            entry.touched = entry.touched.shifted(millis);
            entry.value.shift(millis);
        }
    }

    fn evict(&mut self) {
        let slots = self.trie.slots();
        let around = (0..slots).map(|step| (self.hand + step) % slots);
        let sample = around.filter_map(|slot| Some((slot, self.trie.slot(slot)?))).take(EVICTION_SAMPLE);
        let mut last = self.hand;
        let least =
            sample.inspect(|(slot, _)| last = *slot).min_by_key(|(_, (_, entry))| (entry.value.worth(), entry.touched));
        if let Some(network) = least.map(|(_, (network, _))| network) {
            self.trie.remove(&network);
            self.evictions += 1;
        }
        self.hand = last + 1;
    }
}

fn hint_of(network: &Network) -> usize {
    let folded = (network.bits() >> 96) as u32 ^ (network.bits() >> 64) as u32;
    (folded.wrapping_mul(0x9e37_79b1) >> 16) as usize % HINTS
}
