//! When to ban, and for how long.

use std::time::Duration;

use crate::time::{LONGEST_SPAN, Span};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// The `ban` section.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub terms: Terms,
    pub ipv6_prefix: u8,
    /// Automatic bans are made and logged, but refuse nobody.
    pub dry_run: bool,
    /// The most networks in each table of counts: failures, requests and good logins.
    pub max_tracked: usize,
    /// The most ban records, ended ones included.
    pub max_bans: usize,
    pub stale_password: Option<StalePassword>,
    pub slow: Option<Slow>,
    pub spread: Option<Spread>,
    /// How long a good login vouches for its account and address.
    pub remember_logins: Duration,
}

/// The part of the policy that a row of the `ban_config` table can replace.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Terms {
    pub initial_ban_time: Duration,
    pub max_ban_time: Duration,
    pub escalation_factor: f64,
    pub max_attempts: u32,
    pub time_window: Duration,
    pub cleanup_interval: Duration,
    pub max_memory_ttl: Duration,
}

/// Failures per `time_window` that are forgiven an account which recently logged in from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StalePassword {
    pub max_attempts: u32,
}

/// A second, long window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slow {
    pub max_attempts: u32,
    pub time_window: Duration,
}

/// Bans a whole range once `min_members` networks in it are banned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    pub min_members: u32,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
}

impl Terms {
    /// Each value that is out of bounds: its key, then the value and the fix.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let mut problems = Vec::new();
        for (key, span) in [
            ("initial_ban_time", self.initial_ban_time),
            ("max_ban_time", self.max_ban_time),
            ("time_window", self.time_window),
            ("cleanup_interval", self.cleanup_interval),
            ("max_memory_ttl", self.max_memory_ttl),
        ] {
            if span < Duration::from_millis(100) || span > LONGEST_SPAN {
                problems.push((key, format!("{span:?} is out of range; use 100ms to 100 years")));
            }
        }
        if self.max_ban_time < self.initial_ban_time {
            let (most, first) = (Span(self.max_ban_time), Span(self.initial_ban_time));
            problems.push(("max_ban_time", format!("{most} is shorter than the first ban; use {first} or more")));
        }
        if !(1.0..=1000.0).contains(&self.escalation_factor) {
            let factor = self.escalation_factor;
            problems.push(("escalation_factor", format!("{factor} is out of range; use 1 (no escalation) to 1000")));
        }
        if self.max_attempts == 0 {
            problems.push(("max_attempts", "0 would ban without a failure; use 1 or more".into()));
        }
        problems
    }

    /// The length of ban number `step`, counted from 1, in whole seconds.
    pub fn ban_time(&self, step: u16) -> Duration {
        let growth = self.escalation_factor.powi(i32::from(step.saturating_sub(1)));
        let seconds = (self.initial_ban_time.as_secs_f64() * growth).min(self.max_ban_time.as_secs_f64());
        Duration::from_secs((seconds.round() as u64).max(1))
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            terms: Terms::default(),
            ipv6_prefix: 64,
            dry_run: false,
            max_tracked: 100_000,
            max_bans: 2_000_000,
            stale_password: Some(StalePassword::default()),
            slow: None,
            spread: None,
            remember_logins: 14 * 24 * HOUR,
        }
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            initial_ban_time: 5 * MINUTE,
            max_ban_time: 24 * HOUR,
            escalation_factor: 2.0,
            max_attempts: 5,
            time_window: 10 * MINUTE,
            cleanup_interval: MINUTE,
            max_memory_ttl: 72 * HOUR,
        }
    }
}

impl Default for StalePassword {
    fn default() -> Self {
        Self { max_attempts: 100 }
    }
}

impl Default for Slow {
    fn default() -> Self {
        Self { max_attempts: 20, time_window: 24 * HOUR }
    }
}

impl Default for Spread {
    fn default() -> Self {
        Self { min_members: 4, ipv4_prefix: 24, ipv6_prefix: 48 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bans_double_up_to_the_cap() {
        let minutes = [1, 2, 3, 4, 9, 10, u16::MAX].map(|step| Terms::default().ban_time(step).as_secs() / 60);
        assert_eq!(minutes, [5, 10, 20, 40, 1280, 1440, 1440]);
    }
}
