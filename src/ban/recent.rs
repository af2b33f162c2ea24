//! A short list of different things, each with the time at which it was last seen.

use smallvec::SmallVec;

use super::fields::{Fields, Pass};
use crate::time::Timestamp;

/// The one that has been absent longest comes first, and makes room beyond `CAPACITY`.
#[derive(Default)]
pub(super) struct Recent<K, const CAPACITY: usize>(SmallVec<[(K, Timestamp); 1]>);

impl<K: Copy + PartialEq, const CAPACITY: usize> Recent<K, CAPACITY> {
    pub fn note(&mut self, key: K, mut at: Timestamp) {
        if let Some(position) = self.0.iter().rposition(|(known, _)| *known == key) {
            at = at.max(self.0.remove(position).1);
        } else if self.0.len() >= CAPACITY {
            self.0.remove(0);
        } else if self.0.len() == self.0.capacity() {
            self.0.grow(CAPACITY.min(2 * self.0.len()));
        }
        let later = self.0.iter().rev().take_while(|(_, seen)| *seen > at).count();
        self.0.insert(self.0.len() - later, (key, at));
    }

    /// Those last seen at `start` or later.
    pub fn since(&self, start: Timestamp) -> impl Iterator<Item = K> + Clone {
        self.0.iter().filter(move |(_, seen)| *seen >= start).map(|(key, _)| *key)
    }

    pub fn last_seen(&self, test: impl Fn(K) -> bool) -> Option<Timestamp> {
        self.0.iter().filter(|(key, _)| test(*key)).map(|(_, seen)| *seen).max()
    }

    pub fn retain(&mut self, keep: impl Fn(K, Timestamp) -> bool) {
        self.0.retain(|(key, seen)| keep(*key, *seen));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl<K: Fields + Default, const CAPACITY: usize> Fields for Recent<K, CAPACITY> {
    fn walk(&mut self, pass: &mut Pass<'_>) {
        self.0.walk(pass);
    }
}

/// How many different values a short list has.
pub(super) fn distinct<V: PartialEq>(values: impl Iterator<Item = V> + Clone) -> u32 {
    let is_first = |(index, value): &(usize, V)| !values.clone().take(*index).any(|earlier| earlier == *value);
    values.clone().enumerate().filter(is_first).count() as u32
}
