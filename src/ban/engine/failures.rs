//! Counts failures, each at its own time, and bans when a window fills.

use std::time::Duration;

use super::{Engine, Ruling};
use crate::address::Network;
use crate::ban::change::Change;
use crate::ban::evidence::Trail;
use crate::ban::fields::fields;
use crate::ban::name::Name;
use crate::ban::policy::{DAY, Policy};
use crate::ban::recent::Recent;
use crate::ban::record::{Cause, Origin, SharedFailure};
use crate::ban::tracked::Tally;
use crate::ban::window::Window;
use crate::detect::{Failure, is_protocol_error};
use crate::time::{Span, Timestamp};

/// This many lines from an address that cannot be banned, or already is, deserve a warning.
const LINES_BEFORE_WARNING: u8 = 5;
/// Connections that were open when a ban began may go on failing for this long.
const BAN_TAKES_HOLD: Duration = Duration::from_secs(180);
/// Records of a range that are searched for banned members.
pub(super) const MEMBERS_SEARCHED: usize = 1024;
const MEMBERS_SHOWN: usize = 10;
/// The different names that are remembered for one network.
pub(crate) const MOST_NAMES: usize = 10;

#[derive(Default)]
pub(super) struct Suspect {
    pub failures: Window,
    /// Used only while `ban.protocol_errors` gives them a count of their own.
    pub protocol_errors: Window,
    pub names: Recent<Name, MOST_NAMES>,
    pub trail: Trail,
    /// Whether this node saw any of the failures itself.
    local: bool,
    /// Lines not counted because the address is exempt.
    excused: u8,
}

fields!(Suspect: failures, protocol_errors, names, local);

impl Tally for Suspect {
    const KIND: &str = "failures";

    fn worth(&self) -> usize {
        self.failures.hits()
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

/// Why a failure was charged to no count at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excuse {
    /// It is dated before the end of a ban, or before an unban.
    Outdated,
    /// It is no password guess, and the address has a recent good login.
    KnownAddress,
    /// The server's password database seems to be broken.
    Outage,
}

/// A failure that this node or another has seen.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub network: Network,
    pub at: Timestamp,
    pub count: u32,
    pub pattern: &'a str,
    pub name: Option<Name>,
    /// `None` if another node saw it.
    pub own: Option<&'a Failure<'a>>,
}

/// A rule that a network has broken.
pub(super) struct Breach {
    pub origin: Origin,
    /// When the ban begins.
    pub at: Timestamp,
    pub count: u32,
    pub threshold: u32,
    /// Follows "was banned for".
    pub reason: String,
    /// The length of a first ban, where it is longer than usual.
    pub first_ban: Duration,
}

impl Breach {
    pub fn new(at: Timestamp, count: u32, threshold: u32, reason: String) -> Self {
        Self { origin: Origin::Failures, at, count, threshold, reason, first_ban: Duration::ZERO }
    }

    fn of_peak(peak: (u32, Timestamp), threshold: u32, span: Duration, what: &str) -> Option<Self> {
        let (count, end) = Some(peak).filter(|(count, _)| *count >= threshold)?;
        let plural = if count == 1 { "" } else { "s" };
        Some(Self::new(end, count, threshold, format!("{count} {what}{plural} within {}", Span(span))))
    }
}

impl Policy {
    /// How long a failure can matter.
    pub(super) fn horizon(&self) -> Duration {
        let slow = self.slow.map_or(Duration::ZERO, |slow| slow.time_window);
        self.terms.time_window.max(slow).max(if self.strangers.is_some() { DAY } else { Duration::ZERO })
    }

    /// Adds a failure. Returns the short window's total, and the breach if any.
    fn count(&self, suspect: &mut Suspect, attempt: &Attempt<'_>, is_guess: bool) -> (u32, Option<Breach>) {
        let (at, span) = (attempt.at, self.terms.time_window);
        if let Some(most) = self.protocol_errors.filter(|_| !is_guess) {
            let errors = &mut suspect.protocol_errors;
            errors.add(at, attempt.count, span);
            return (errors.total(at, span), Breach::of_peak(errors.peak(at, span), most, span, "protocol error"));
        }
        let failures = &mut suspect.failures;
        failures.add(at, attempt.count, self.horizon());
        let peak = failures.peak(at, span);
        let breach = Breach::of_peak(peak, self.terms.max_attempts, span, "failure").or_else(|| {
            let (most, span) = self.slow.map(|slow| (slow.max_attempts, slow.time_window))?;
            Some(Breach { origin: Origin::Slow, ..Breach::of_peak(failures.peak(at, span), most, span, "failure")? })
        });
        (peak.0, breach)
    }
}

impl Engine {
    pub fn failure(&mut self, failure: &Failure<'_>, now: Timestamp) -> Counted {
        self.count_failure(failure, now).unwrap_or(Counted::Stale { first: false })
    }

    /// As [`Self::failure`], but says why a failure was let off.
    pub(crate) fn count_failure(&mut self, failure: &Failure<'_>, now: Timestamp) -> Result<Counted, Excuse> {
        let host = Network::host(failure.ip);
        match self.ruling(&host, now) {
            Ruling::Allowlist(_) | Ruling::Whitelist(_) => return Ok(Counted::Allowlisted),
            Ruling::Denylist(_) | Ruling::Blacklist(_) => return Ok(self.keep_uncounted(host, failure, now, true)),
            Ruling::Banned(network, _) => return Ok(self.failure_during_ban(&network, failure.at)),
            Ruling::Clear if self.is_exempt(failure.ip) => return Ok(self.keep_uncounted(host, failure, now, false)),
            Ruling::Clear => {}
        }
        let Failure { ip, at, count, pattern, account, .. } = *failure;
        let (network, name) = (self.network_of(ip), Name::of(account));
        self.count(&Attempt { network, at: at.min(now), count, pattern, name, own: Some(failure) }, now)
    }

    /// Counts what another node saw. Only a node that saw some of the failures itself bans.
    pub fn shared_failure(&mut self, failure: &SharedFailure, now: Timestamp) {
        self.count_shared(failure, None, now);
    }

    pub(super) fn count_shared(&mut self, failure: &SharedFailure, name: Option<Name>, now: Timestamp) {
        let SharedFailure { network, at, count, ref pattern } = *failure;
        if matches!(self.ruling(&network, now), Ruling::Clear) && !self.is_exempt(network.ip()) {
            _ = self.count(&Attempt { network, at: at.min(now), count, pattern, name, own: None }, now);
        }
    }

    fn count(&mut self, attempt: &Attempt<'_>, now: Timestamp) -> Result<Counted, Excuse> {
        let Attempt { network, at, count, pattern, name, own } = *attempt;
        if at < now && self.is_outdated(&network, at) {
            return Err(Excuse::Outdated);
        }
        let (is_guess, is_stranger) = (!is_protocol_error(pattern), self.last_login(&network, at).is_none());
        let uncounted = self.benefit_of_the_doubt(attempt, is_guess, is_stranger);
        let (policy, evidence) = (&self.settings.policy, &mut self.evidence);
        let tallied = self.suspects.update(network, policy.max_tracked, now, |suspect| {
            if let Some(failure) = own {
                suspect.trail = evidence.add(suspect.trail, failure);
            }
            if let Some(uncounted) = uncounted {
                return Err(uncounted);
            }
            suspect.local |= own.is_some();
            name.into_iter().for_each(|name| suspect.names.note(name, at));
            let (total, breach) = policy.count(suspect, attempt, is_guess);
            Ok((total, breach.filter(|_| suspect.local)))
        });
        if is_guess && uncounted != Some(Err(Excuse::Outage)) {
            self.note_account_failure(attempt, is_stranger);
        }
        let (total, mut breach) = match tallied {
            Ok(tallied) => tallied,
            Err(uncounted) => return uncounted,
        };
        if own.is_some() && (is_guess || self.settings.policy.protocol_errors.is_none()) {
            self.share(|| SharedFailure { network, at, count, pattern: pattern.into() }, name);
        }
        if is_guess && is_stranger {
            breach = self.judge_stranger(attempt, total, breach);
        }
        self.note_relapse(network, at);
        if let Some(breach) = breach {
            self.ban_for(attempt, breach, now);
        }
        Ok(Counted::Yes { network, total })
    }

    /// Whether a ban or an unban has already dealt with what happened at `at`.
    pub(super) fn is_outdated(&self, network: &Network, at: Timestamp) -> bool {
        let was_banned = self.bans.records.covering(network).any(|(banned, record)| {
            let had_begun = banned == *network || record.started_at() <= at;
            had_begun && at < { record.expires_at } && !self.spares(network.ip(), record.origin, at)
        });
        // Many logs give whole seconds, and a failure just after the unban must count.
        was_banned || self.unbans.covering(network).any(|unban| at.seconds() < unban.0.seconds())
    }

    /// `Some` if the failure is not to count, as an honest user may well be behind it.
    fn benefit_of_the_doubt(
        &mut self,
        attempt: &Attempt<'_>,
        is_guess: bool,
        is_stranger: bool,
    ) -> Option<Result<Counted, Excuse>> {
        let Attempt { network, at, count, name, own, .. } = *attempt;
        if !is_guess {
            return (!is_stranger).then_some(Err(Excuse::KnownAddress));
        }
        let policy = &self.settings.policy;
        let logins = if is_stranger { None } else { self.logins.get_mut(&network) };
        // A failure without a name is most likely that of whoever last logged in from there.
        let owner = name.or_else(|| logins.as_ref()?.latest_name());
        let mut budget = logins.and_then(|logins| logins.budget(name, at - policy.remember_logins));
        if own.is_some()
            && policy.detect_outages
            && budget.as_mut().is_some_and(|budget| budget.are_new(at))
            && owner.is_some_and(|owner| self.server.outage.note_failure(owner.local, network, at))
        {
            self.changes.push(Change::Outage { suspected: true });
        }
        if self.server.outage.since.is_some() && name.is_none_or(|name| self.accounts.knows(name)) {
            return Some(Err(Excuse::Outage));
        }
        let (budget, most) = (budget?, policy.stale_password?.max_attempts);
        // A node that knows of the login has charged its own budget, and shares only what is beyond it.
        if own.is_none() && name.is_some() {
            return None;
        }
        budget.window.add(at, count, policy.terms.time_window);
        let spent = budget.window.total(at, policy.terms.time_window);
        (spent <= most).then_some(Ok(Counted::Stale { first: spent == count }))
    }

    pub(super) fn share(&mut self, failure: impl FnOnce() -> SharedFailure, name: Option<Name>) {
        if !self.settings.node.is_empty() && !self.settings.policy.dry_run {
            self.changes.push(Change::Failure { failure: failure(), name });
        }
    }

    fn note_relapse(&mut self, network: Network, at: Timestamp) {
        if self.bans.note_relapse(&network, at, self.settings.policy.terms.max_memory_ttl) {
            self.changes.push(Change::Relapse { network, at });
        }
    }

    fn ban_for(&mut self, attempt: &Attempt<'_>, breach: Breach, now: Timestamp) {
        let (network, Breach { origin, at, count, threshold, reason, first_ban }) = (attempt.network, breach);
        let findings =
            self.evidence.findings(self.suspects.get(&network).map(|suspect| suspect.trail).unwrap_or_default());
        let cause =
            Cause { reason, count, threshold, accounts: findings.accounts, lines: findings.lines, ..Cause::default() };
        let (mut ban, policy) = (self.draft(network, origin, attempt.pattern, None, at), &self.settings.policy);
        ban.duration = ban.duration.max(policy.terms.escalated(first_ban, ban.step));
        // A stranger's first ban may have been a long one, and the next must not be shorter.
        let last = self.bans.records.get(&network).filter(|last| ban.step > 1 && last.is_for_failures());
        if let Some(last) = last.filter(|_| policy.strangers.is_some() && self.last_login(&network, at).is_none()) {
            ban.duration = ban.duration.max(policy.terms.escalated(last.expires_at.since(last.started_at()), 2));
        }
        ban.expires_at = at + ban.duration;
        self.impose(ban, cause, now);
        self.ban_range_if_spread(&network, at, now);
    }

    fn ban_range_if_spread(&mut self, member: &Network, at: Timestamp, now: Timestamp) {
        let Some(spread) = self.settings.policy.spread else { return };
        let range = Network::new(member.ip(), if member.is_ipv6() { spread.ipv6_prefix } else { spread.ipv4_prefix });
        if range.prefix() >= member.prefix() || self.bans.records.get(&range).is_some_and(|ban| at < { ban.expires_at })
        {
            return;
        }
        let records = self.bans.records.within(&range).take(MEMBERS_SEARCHED);
        let members: Vec<_> = records.filter(|(_, record)| record.is_for_failures() && record.ran_at(at)).collect();
        let count = members.len() as u32;
        if count < spread.min_members {
            return;
        }
        let shown = members.iter().take(MEMBERS_SHOWN);
        let lines = shown.map(|(network, record)| format!("{} {network} was banned", record.started_at())).collect();
        let reason = format!("{count} banned networks in this range");
        let cause = Cause { reason, count, threshold: spread.min_members, lines, ..Cause::default() };
        self.impose(self.draft(range, Origin::Spread, "spread", None, at), cause, now);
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
    fn keep_uncounted(&mut self, host: Network, failure: &Failure<'_>, now: Timestamp, denied: bool) -> Counted {
        let evidence = &mut self.evidence;
        let warn = self.suspects.update(host, self.settings.policy.max_tracked, now, |suspect| {
            suspect.trail = evidence.add(suspect.trail, failure);
            suspect.excused = suspect.excused.saturating_add(1);
            suspect.excused >= LINES_BEFORE_WARNING
        });
        if denied { Counted::AlreadyBanned { warn, late: warn } } else { Counted::Exempt { warn } }
    }
}
