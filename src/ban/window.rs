//! Failures over a sliding window.

use std::time::Duration;

use smallvec::SmallVec;

use super::fields::fields;
use crate::time::Timestamp;

/// Beyond this the two closest hits merge under the earlier time, so the count may be too low.
const MAX_HITS: usize = 128;

#[derive(Clone, Copy, Default)]
struct Hit {
    at: Timestamp,
    count: u32,
}

/// Hits in time order. They may arrive out of order, from a relay's backlog or another node.
#[derive(Default)]
pub struct Window {
    hits: SmallVec<[Hit; 1]>,
}

fields!(Hit: at, count);
fields!(Window: hits);

impl Window {
    /// Adds a hit, and forgets those more than `horizon` before it.
    pub fn add(&mut self, at: Timestamp, count: u32, horizon: Duration) {
        let start = at - horizon;
        let outdated = self.hits.iter().take_while(|hit| hit.at <= start).count();
        if outdated > 0 {
            self.hits.drain(..outdated);
        }
        if self.hits.len() == MAX_HITS {
            if let Some(last) = self.hits.last_mut().filter(|last| last.at == at) {
                last.count = last.count.saturating_add(count);
                return;
            }
            self.merge_closest();
        }
        match self.hits_until(at) {
            all if all == self.hits.len() => self.hits.push(Hit { at, count }),
            earlier => self.hits.insert(earlier, Hit { at, count }),
        }
    }

    /// The count in the `span` that ends at `end`.
    pub fn total(&self, end: Timestamp, span: Duration) -> u32 {
        let start = end - span;
        let inside = self.hits.iter().filter(|hit| start < hit.at && hit.at <= end);
        inside.fold(0, |total: u32, hit| total.saturating_add(hit.count))
    }

    /// The highest count of any `span` that includes `at`, and when it was first reached.
    pub fn peak(&self, at: Timestamp, span: Duration) -> (u32, Timestamp) {
        let later = self.hits.iter().skip(self.hits_until(at));
        let ends = later.take_while(|hit| hit.at < at + span).map(|end| (self.total(end.at, span), end.at));
        ends.fold((self.total(at, span), at), |peak, next| if next.0 > peak.0 { next } else { peak })
    }

    pub fn earliest(&self) -> Option<Timestamp> {
        self.hits.first().map(|hit| hit.at)
    }

    pub fn forget_before(&mut self, start: Timestamp) {
        self.hits.retain(|hit| hit.at >= start);
    }

    pub fn hits(&self) -> usize {
        self.hits.len()
    }

    /// Counted from the end, as nearly every hit comes in order.
    fn hits_until(&self, at: Timestamp) -> usize {
        self.hits.iter().rposition(|hit| hit.at <= at).map_or(0, |last| last + 1)
    }

    fn merge_closest(&mut self) {
        let gaps = self.hits.iter().zip(self.hits.iter().skip(1)).map(|(first, next)| next.at.0.abs_diff(first.at.0));
        if let Some((first, _)) = gaps.enumerate().min_by_key(|(_, gap)| *gap) {
            let next = self.hits.remove(first + 1);
            self.hits[first].count = self.hits[first].count.saturating_add(next.count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPAN: Duration = Duration::from_millis(100);

    #[test]
    fn the_peak_agrees_with_trying_every_window() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..200 {
            let (mut window, mut all) = (Window::default(), Vec::new());
            for _ in 0..20 {
                let (at, count) = (random.i64(0..400), random.u32(1..4));
                window.add(Timestamp(at), count, Duration::from_secs(1));
                all.push((at, count));
                let until = |end: i64| all.iter().filter(|(t, _)| end - 100 < *t && *t <= end).map(|(_, n)| n).sum();
                assert_eq!(Some(window.peak(Timestamp(at), SPAN).0), (at..at + 100).map(until).max());
            }
        }
    }

    #[test]
    fn a_long_burst_keeps_its_count_in_bounded_space() {
        let mut window = Window::default();
        for n in 0..1000 {
            window.add(Timestamp(n / 20), 1, SPAN);
        }
        assert_eq!((window.total(Timestamp(50), SPAN), window.hits()), (1000, MAX_HITS));
    }
}
