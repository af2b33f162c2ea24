//! Counts failures and good logins, and bans when a window fills.

use std::net::IpAddr;
use std::time::Duration;

use super::{Engine, Ruling};
use crate::address::Network;
use crate::ban::evidence::Trail;
use crate::ban::logins::account_hash;
use crate::ban::policy::Policy;
use crate::ban::record::{Cause, Login, Origin, SharedFailure};
use crate::ban::tracked::Tally;
use crate::ban::window::Window;
use crate::detect::Failure;
use crate::time::{Span, Timestamp};

/// This many lines from an address that cannot be banned, or already is, deserve a warning.
const LINES_BEFORE_WARNING: u8 = 5;
/// Connections that were open when a ban began may go on failing for this long.
const BAN_TAKES_HOLD: Duration = Duration::from_secs(180);
/// Records of a range that are searched for banned members.
const MEMBERS_SEARCHED: usize = 1024;
const MEMBERS_SHOWN: usize = 10;

#[derive(Default)]
pub struct Suspect {
    pub failures: Window,
    pub trail: Trail,
    /// Whether this node saw any of the failures itself.
    local: bool,
    /// Lines not counted because the address is exempt.
    excused: u8,
}

impl Tally for Suspect {
    fn worth(&self) -> usize {
        self.failures.hits()
    }

    fn shift(&mut self, millis: i64) {
        self.failures.shift(millis);
    }
}

/// What became of a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counted {
    /// It counted, and the network now has `total` in the short window.
    Yes {
        network: Network,
        total: u32,
    },
    /// It was charged to the stale-password budget; `first` in that window.
    Stale {
        first: bool,
    },
    Allowlisted,
    /// `warn` when they keep coming: the real client address is probably not arriving.
    Exempt {
        warn: bool,
    },
    /// `warn` when they keep coming; `late` when the ban should long have stopped them.
    AlreadyBanned {
        warn: bool,
        late: bool,
    },
}

/// A window that has filled.
struct Breach {
    origin: Origin,
    count: u32,
    threshold: u32,
    span: Duration,
}

impl Policy {
    /// How long a failure can matter.
    pub(super) fn horizon(&self) -> Duration {
        self.terms.time_window.max(self.slow.map_or(Duration::ZERO, |slow| slow.time_window))
    }

    /// Adds a failure. Returns the short window's total, and the breach if any.
    fn count(&self, failures: &mut Window, at: Timestamp, count: u32) -> (u32, Option<Breach>) {
        failures.add(at, count, self.horizon());
        let measure = |origin, threshold, span| Breach { origin, count: failures.peak(at, span), threshold, span };
        let short = measure(Origin::Failures, self.terms.max_attempts, self.terms.time_window);
        let long = self.slow.map(|slow| measure(Origin::Slow, slow.max_attempts, slow.time_window));
        (short.count, [short].into_iter().chain(long).find(|window| window.count >= window.threshold))
    }
}

impl Engine {
    pub fn failure(&mut self, failure: &Failure<'_>, now: Timestamp) -> Counted {
        let host = Network::host(failure.ip);
        match self.ruling(&host, now) {
            Ruling::Allowlist(_) | Ruling::Whitelist(_) => return Counted::Allowlisted,
            Ruling::Denylist(_) | Ruling::Blacklist(_) => return self.excuse(host, failure, now, true),
            Ruling::Banned(network, _) => return self.failure_during_ban(&network, failure.at),
            Ruling::Clear if self.is_exempt(failure.ip) => return self.excuse(host, failure, now, false),
            Ruling::Clear => {}
        }
        let network = self.network_of(failure.ip);
        let stale = self.charge_stale_password(&network, failure);
        let (policy, evidence) = (&self.settings.policy, &mut self.evidence);
        let (counted, breach) = self.suspects.update(network, policy.max_tracked, now, |suspect| {
            suspect.trail = evidence.add(suspect.trail, failure);
            if let Some(stale) = stale {
                return (stale, None);
            }
            suspect.local = true;
            let (total, breach) = policy.count(&mut suspect.failures, failure.at, failure.count);
            (Counted::Yes { network, total }, breach)
        });
        self.after_failure(network, breach, failure.pattern, now);
        counted
    }

    /// Counts what another node saw. Only a node that saw some of the failures itself bans.
    pub fn shared_failure(&mut self, failure: &SharedFailure, now: Timestamp) {
        let network = failure.network;
        let already_answered =
            self.bans.records.get(&network).is_some_and(|record| failure.at <= { record.expires_at });
        if already_answered || !matches!(self.ruling(&network, now), Ruling::Clear) {
            return;
        }
        let policy = &self.settings.policy;
        let breach = self.suspects.update(network, policy.max_tracked, now, |suspect| {
            policy.count(&mut suspect.failures, failure.at.min(now), failure.count).1.filter(|_| suspect.local)
        });
        self.after_failure(network, breach, &failure.pattern, now);
    }

    /// Notes a good login. Returns it if the store should hear of it.
    pub fn login(&mut self, ip: IpAddr, account: &[u8], at: Timestamp) -> Option<Login> {
        let login = Login { network: self.network_of(ip), account: account_hash(account), at };
        (!account.is_empty() && !self.is_exempt(ip) && self.restore_login(&login)).then_some(login)
    }

    /// Notes a login that was stored, or seen by another node. True if it is news.
    pub fn restore_login(&mut self, login: &Login) -> bool {
        let cap = self.settings.policy.max_tracked;
        self.logins.update(login.network, cap, login.at, |accounts| accounts.add(login.account, login.at))
    }

    fn after_failure(&mut self, network: Network, breach: Option<Breach>, pattern: &str, now: Timestamp) {
        let ttl = self.settings.policy.terms.max_memory_ttl;
        if let Some(history) = self.bans.records.get_mut(&network).filter(|record| !record.is_forgotten(now, ttl)) {
            history.note_failure(now);
        }
        let Some(Breach { origin, count, threshold, span }) = breach else { return };
        let findings =
            self.evidence.findings(self.suspects.get(&network).map(|suspect| suspect.trail).unwrap_or_default());
        let reason = format!("{count} failure{} within {}", if count == 1 { "" } else { "s" }, Span(span));
        let cause =
            Cause { reason, count, threshold, accounts: findings.accounts, lines: findings.lines, ..Cause::default() };
        self.impose(self.draft(network, origin, pattern, None, now), cause, now);
        self.ban_range_if_spread(&network, now);
    }

    fn ban_range_if_spread(&mut self, member: &Network, now: Timestamp) {
        let Some(spread) = self.settings.policy.spread else { return };
        let range = Network::new(member.ip(), if member.is_ipv6() { spread.ipv6_prefix } else { spread.ipv4_prefix });
        if range.prefix() >= member.prefix()
            || self.bans.records.get(&range).is_some_and(|record| record.is_active(now))
        {
            return;
        }
        let records = self.bans.records.within(&range).take(MEMBERS_SEARCHED);
        let members: Vec<_> = records
            .filter(|(_, record)| record.is_active(now) && matches!(record.origin, Origin::Failures | Origin::Slow))
            .collect();
        let count = members.len() as u32;
        if count < spread.min_members {
            return;
        }
        let shown = members.iter().take(MEMBERS_SHOWN);
        let lines = shown.map(|(network, record)| format!("{} {network} was banned", record.started_at())).collect();
        let reason = format!("{count} banned networks in this range");
        let cause = Cause { reason, count, threshold: spread.min_members, lines, ..Cause::default() };
        self.impose(self.draft(range, Origin::Spread, "spread", None, now), cause, now);
    }

    /// `Some` while the account, which recently logged in from this network, has budget left.
    fn charge_stale_password(&mut self, network: &Network, failure: &Failure<'_>) -> Option<Counted> {
        let policy = &self.settings.policy;
        let budget = policy.stale_password?.max_attempts;
        let accounts = self.logins.get_mut(network)?;
        let hash = account_hash(failure.account);
        let account = accounts.0.iter_mut().find(|account| account.hash == hash)?;
        if failure.at.since(account.logged_in_at) >= policy.remember_logins {
            return None;
        }
        account.failures.add(failure.at, failure.count, policy.terms.time_window);
        let spent = account.failures.total(failure.at, policy.terms.time_window);
        (spent <= budget).then_some(Counted::Stale { first: spent == failure.count })
    }

    fn failure_during_ban(&mut self, network: &Network, at: Timestamp) -> Counted {
        let dry_run = self.settings.policy.dry_run;
        let enforced = self.bans.records.get_mut(network).filter(|record| !dry_run || record.origin == Origin::Manual);
        let Some(record) = enforced else { return Counted::AlreadyBanned { warn: false, late: false } };
        record.ignored = record.ignored.saturating_add(1);
        let late = at.since(record.started_at()) >= BAN_TAKES_HOLD;
        Counted::AlreadyBanned { warn: record.ignored >= LINES_BEFORE_WARNING, late }
    }

    /// Keeps the lines of an exempt or deny-listed address for `why`, without counting them.
    fn excuse(&mut self, host: Network, failure: &Failure<'_>, now: Timestamp, denied: bool) -> Counted {
        let evidence = &mut self.evidence;
        let warn = self.suspects.update(host, self.settings.policy.max_tracked, now, |suspect| {
            suspect.trail = evidence.add(suspect.trail, failure);
            suspect.excused = suspect.excused.saturating_add(1);
            suspect.excused >= LINES_BEFORE_WARNING
        });
        if denied { Counted::AlreadyBanned { warn, late: warn } } else { Counted::Exempt { warn } }
    }
}
