//! The `ban` section.

use super::section::Section;
use crate::ban::{Policy, Slow, Spread, StalePassword, Terms};

const ATTEMPTS: std::ops::RangeInclusive<u32> = 1..=1_000_000;

pub fn read(section: &Section) -> Policy {
    let default = Policy::default();
    let terms = terms(section);
    terms.problems().into_iter().for_each(|(key, problem)| section.problem(key, problem));
    let policy = Policy {
        terms,
        ipv6_prefix: section.number("ipv6_prefix", default.ipv6_prefix, 32..=128),
        dry_run: section.flag("dry_run", default.dry_run),
        max_tracked: section.number("max_tracked", default.max_tracked, 1..=100_000_000),
        max_bans: section.number("max_bans", default.max_bans, 1..=100_000_000),
        remember_logins: section.duration("remember_logins", default.remember_logins),
        stale_password: section.section("stale_password", stale_password),
        slow: section.section("slow", slow),
        spread: section.section("spread", spread),
    };
    if policy.dry_run {
        section.warn("dry_run", "is true, so automatic bans refuse nobody; set it to false to enforce them");
    }
    if let Some(spread) = policy.spread.filter(|spread| spread.ipv6_prefix >= policy.ipv6_prefix) {
        let fault = format!("{} is no wider than ban.ipv6_prefix, so no IPv6 range is banned", spread.ipv6_prefix);
        section.warn("spread.ipv6_prefix", format!("{fault}; use a number below {}", policy.ipv6_prefix));
    }
    policy
}

fn terms(section: &Section) -> Terms {
    let default = Terms::default();
    Terms {
        initial_ban_time: section.duration("initial_ban_time", default.initial_ban_time),
        max_ban_time: section.duration("max_ban_time", default.max_ban_time),
        escalation_factor: section.number("escalation_factor", default.escalation_factor, 1.0..=1000.0),
        max_attempts: section.number("max_attempts", default.max_attempts, ATTEMPTS),
        time_window: section.duration("time_window", default.time_window),
        cleanup_interval: section.duration("cleanup_interval", default.cleanup_interval),
        max_memory_ttl: section.duration("max_memory_ttl", default.max_memory_ttl),
    }
}

fn stale_password(section: &Section) -> Option<StalePassword> {
    section.enabled(true).then_some(StalePassword {
        max_attempts: section.number("max_attempts", StalePassword::default().max_attempts, ATTEMPTS),
    })
}

fn slow(section: &Section) -> Option<Slow> {
    let default = Slow::default();
    section.enabled(false).then_some(Slow {
        max_attempts: section.number("max_attempts", default.max_attempts, ATTEMPTS),
        time_window: section.duration("time_window", default.time_window),
    })
}

fn spread(section: &Section) -> Option<Spread> {
    let default = Spread::default();
    section.enabled(false).then_some(Spread {
        min_members: section.number("min_members", default.min_members, 2..=1000),
        ipv4_prefix: section.number("ipv4_prefix", default.ipv4_prefix, 16..=31),
        ipv6_prefix: section.number("ipv6_prefix", default.ipv6_prefix, 32..=127),
    })
}
