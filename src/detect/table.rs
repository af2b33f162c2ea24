//! A table of bounded size whose entries expire. It is no larger than it has needed to be, which keeps it in
//! the processor's cache. When it is crowded at its full size, the entry nearest its end gives way.

use std::time::Duration;

use crate::time::Timestamp;

const WAYS: usize = 4;

/// Mixes `bytes` into `state`. Where clients choose the bytes, start from a secret state.
pub fn digest(state: u64, bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let state = words.iter().fold(mix(state, bytes.len() as u64), |state, word| mix(state, u64::from_le_bytes(*word)));
    // These overlap where they must, and cover all of the rest.
    let last = match (bytes.last_chunk(), rest.first_chunk().zip(rest.last_chunk())) {
        (Some(word), _) => u64::from_le_bytes(*word),
        (None, Some((first, last))) => {
            u64::from(u32::from_le_bytes(*first)) << 32 | u64::from(u32::from_le_bytes(*last))
        }
        (None, None) => rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    mix(state, last)
}

pub fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word ^ 0x243f_6a88_85a3_08d3) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

#[derive(Clone, Copy, Default)]
struct Slot<V> {
    key: u64,
    expires: Timestamp,
    value: V,
}

/// Keys are digests, and `CAPACITY` is a power of two. No memory is taken until the first entry.
pub struct Table<V, const CAPACITY: usize> {
    buckets: Vec<[Slot<V>; WAYS]>,
    /// Slots that hold an entry, live or not.
    used: usize,
    /// An entry that seems to have longer left than this was made before the clock went back.
    longest: Duration,
}

impl<V: Copy + Default, const CAPACITY: usize> Table<V, CAPACITY> {
    /// `lifetime` is the longest that any entry is given.
    pub fn new(lifetime: Duration) -> Self {
        Self { buckets: Vec::new(), used: 0, longest: lifetime * 2 }
    }

    pub fn get(&mut self, key: u64, now: Timestamp) -> Option<&mut V> {
        let longest = self.longest;
        let slot = self.bucket(key)?.iter_mut().find(|slot| slot.key == key)?;
        (now < slot.expires && slot.expires <= now + longest).then_some(&mut slot.value)
    }

    /// Each live entry as its key, its end and its value.
    pub fn entries(&self, now: Timestamp) -> Vec<(u64, i64, V)> {
        let live = self.buckets.iter().flatten().filter(|slot| now < slot.expires);
        live.map(|slot| (slot.key, slot.expires.0, slot.value)).collect()
    }

    pub fn restore(&mut self, entries: Vec<(u64, i64, V)>) {
        let lifetime = self.longest / 2;
        for (key, expires, value) in entries {
            *self.touch(key, Timestamp(expires) - lifetime, lifetime).0 = value;
        }
    }

    /// Entries that have expired still count.
    pub fn is_empty(&self) -> bool {
        self.used == 0
    }

    pub fn remove(&mut self, key: u64) {
        if let Some(slot) = self.bucket(key).and_then(|bucket| bucket.iter_mut().find(|slot| slot.key == key)) {
            self.used -= usize::from(std::mem::take(slot).key != 0);
        }
    }

    /// The entry, new if need be, which now lasts until `now + lifetime`; and whether it is new.
    pub fn touch(&mut self, key: u64, now: Timestamp, lifetime: Duration) -> (&mut V, bool) {
        let horizon = now + self.longest;
        let is_live = |slot: &Slot<V>| now < slot.expires && slot.expires <= horizon;
        let way = loop {
            let is_full_size = self.buckets.len() * WAYS >= CAPACITY;
            let way = self.bucket(key).and_then(|bucket| {
                let least_needed = || (0..WAYS).min_by_key(|&way| bucket[way].expires).filter(|_| is_full_size);
                let known = bucket.iter().position(|slot| slot.key == key);
                known.or_else(|| bucket.iter().position(|slot| !is_live(slot))).or_else(least_needed)
            });
            match way {
                Some(way) => break way,
                None => self.double(),
            }
        };
        let index = self.index_of(key);
        let slot = &mut self.buckets[index][way];
        let is_new = slot.key != key || !is_live(slot);
        if is_new {
            self.used += usize::from(slot.key == 0);
            (slot.key, slot.value) = (key, V::default());
        }
        slot.expires = now + lifetime;
        (&mut slot.value, is_new)
    }

    /// Each bucket's entries are shared between it and its copy.
    #[cold]
    fn double(&mut self) {
        self.buckets.extend_from_within(..);
        self.buckets.resize(self.buckets.len().max(1), [Slot::default(); WAYS]);
        for index in 0..self.buckets.len() {
            self.buckets[index] =
                self.buckets[index].map(|slot| if self.index_of(slot.key) == index { slot } else { Slot::default() });
        }
    }

    fn bucket(&mut self, key: u64) -> Option<&mut [Slot<V>; WAYS]> {
        let index = self.index_of(key);
        self.buckets.get_mut(index)
    }

    fn index_of(&self, key: u64) -> usize {
        (key >> 32) as usize & self.buckets.len().wrapping_sub(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn entries_end_with_their_lifetime_or_when_the_clock_goes_back() {
        let (mut table, now) = (Table::<u8, 64>::new(MINUTE), Timestamp::from_seconds(1_000_000));
        *table.touch(7, now, MINUTE).0 = 1;
        assert_eq!(table.get(7, now + MINUTE / 2), Some(&mut 1));
        assert_eq!(table.get(7, now + MINUTE), None);
        assert_eq!(table.get(7, now - MINUTE * 60), None);
        assert_eq!(table.touch(7, now + MINUTE, MINUTE), (&mut 0, true));
    }

    #[test]
    fn it_grows_without_losing_an_entry_and_only_for_live_ones() {
        let mut table = Table::<u64, 16_384>::new(MINUTE);
        let time_of = |number: u64| Timestamp::from_seconds(number as i64);
        for number in 0..5000 {
            *table.touch(mix(1, number), time_of(number), MINUTE).0 = number;
            for mut live in number.saturating_sub(59)..=number {
                assert_eq!(table.get(mix(1, live), time_of(number)), Some(&mut live));
            }
        }
        assert!(table.buckets.len() <= 512, "{}", table.buckets.len());
        (0..5000).for_each(|number| table.remove(mix(1, number)));
        assert!(table.is_empty());
    }

    #[test]
    fn a_flood_pushes_out_the_oldest_and_takes_no_more_room() {
        let mut table = Table::<u8, 64>::new(MINUTE);
        for number in 0..10_000 {
            table.touch(mix(1, number), Timestamp(number as i64), MINUTE);
        }
        assert_eq!(table.buckets.len() * WAYS, 64);
        assert!((9996..10_000).all(|number| table.get(mix(1, number), Timestamp(10_000)).is_some()));
        assert_eq!(table.get(mix(1, 0), Timestamp(10_000)), None);
    }
}
