//! A histogram of durations with fixed bounds.

use std::time::Duration;

const BUCKETS: usize = 10;

/// Upper bounds in microseconds.
pub type Bounds = [u64; BUCKETS];

const SECOND: u64 = 1_000_000;
pub const LATENCY: Bounds = [25, 50, 100, 250, 500, 1000, 2500, 5000, 50_000, 500_000];
pub const BAN_DURATION: Bounds = [
    60 * SECOND,
    300 * SECOND,
    600 * SECOND,
    1200 * SECOND,
    3600 * SECOND,
    10_800 * SECOND,
    21_600 * SECOND,
    43_200 * SECOND,
    86_400 * SECOND,
    604_800 * SECOND,
];

#[derive(Default)]
pub struct Histogram {
    /// Each observation is in one bucket only; the exporter adds them up.
    pub buckets: [u64; BUCKETS],
    pub count: u64,
    pub seconds: f64,
}

impl Histogram {
    pub fn observe(&mut self, bounds: &Bounds, value: Duration, times: u64) {
        let micros = value.as_micros();
        if let Some((bucket, _)) = self.buckets.iter_mut().zip(bounds).find(|(_, bound)| micros <= u128::from(**bound))
        {
            *bucket += times;
        }
        self.count += times;
        self.seconds += value.as_secs_f64() * times as f64;
    }
}
