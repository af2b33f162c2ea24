//! Dovecot's policy reports, which come before the log lines and say less than they seem to.
//!
//! Equal hashes are one password only if the client sent it in plain: for CRAM-MD5 and its kin the
//! hash is the same whatever was guessed, and only the log names the mechanism. And a proxy reports
//! success before its backend has checked anything.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::ledger::{CONNECTION, Key};
use super::{Judge, MOST_WAITING};
use crate::detect::finding::{Attempt, Guess, Witness};
use crate::detect::report::{Kept, Line, Reporter};
use crate::detect::services::dovecot::{AUTH_FAILURE, DOVECOT};
use crate::detect::services::{EXIM, POSTFIX};
use crate::detect::table::{Table, digest};
use crate::time::Timestamp;

const PASSWORD: Duration = Duration::from_secs(3600);
/// The hash has only 12 bits, so a client's repeats excuse this many failures an hour and no more.
const MOST_REPEATS: u32 = 100;
/// So many repeats are excused while the line that names their mechanism has yet to come.
const MOST_ON_TRUST: u32 = 8;
/// If no line of Dovecot's has come by then, its log does not reach us.
const LOG_WAIT: Duration = Duration::from_secs(5);

/// What Dovecot tells its policy server after an attempt.
#[derive(Clone, Copy, Debug)]
pub struct PolicyReport<'a> {
    pub ip: IpAddr,
    pub login: &'a str,
    pub pwhash: &'a str,
    pub session_id: &'a str,
    pub protocol: &'a str,
    pub success: bool,
    pub policy_reject: bool,
    /// Empty before Dovecot 2.4.
    pub fail_type: &'a str,
}

/// The reports that a log line has yet to tell of.
#[derive(Clone, Copy, Default)]
struct Unlogged {
    count: u32,
    last_password: Key,
}

/// One hash of one client and account.
#[derive(Clone, Copy, Default)]
struct Password {
    /// Repeats that were excused before their mechanism was known.
    on_trust: u32,
    /// The log has shown that the hash stands for any password.
    is_meaningless: bool,
}

/// A reported success that may be a proxy's.
struct HeldLogin {
    ip: IpAddr,
    account: Key,
    deadline: Timestamp,
    kept: Kept,
}

pub struct Reports {
    /// When it is crowded, a repeated password counts again.
    passwords: Table<Password, 16_384>,
    /// The repeats that each client was excused.
    repeats: Table<u32, 4096>,
    /// Both by session and by client, as the log line may name no session.
    unlogged: Table<Unlogged, 4096>,
    logins: VecDeque<HeldLogin>,
    has_seen_proxy: bool,
}

impl Default for Reports {
    fn default() -> Self {
        Self {
            passwords: Table::new(PASSWORD),
            repeats: Table::new(PASSWORD),
            unlogged: Table::new(CONNECTION),
            logins: VecDeque::new(),
            has_seen_proxy: false,
        }
    }
}

impl Reports {
    /// Whether reports tell of this client's guesses.
    pub fn tell_of(&mut self, client: Key, now: Timestamp) -> bool {
        self.repeats.get(client, now).is_some()
    }

    /// Whether they could bear on a failure's line.
    pub fn are_in_use(&self) -> bool {
        !self.unlogged.is_empty() || !self.logins.is_empty()
    }

    pub fn note_logged_login(&mut self, ip: IpAddr, by_proxy: bool) {
        self.has_seen_proxy |= by_proxy;
        self.logins.retain(|login| !by_proxy && login.ip != ip);
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.logins.front().map(|login| login.deadline)
    }

    pub fn flush(&mut self, now: Timestamp, out: &mut Reporter<'_, '_>) {
        // A deadline that is too far off means that the clock went back.
        self.release_logins(|login| login.deadline <= now || login.deadline > now + CONNECTION * 2, out);
    }

    fn release_logins(&mut self, is_sure: impl Fn(&HeldLogin) -> bool, out: &mut Reporter<'_, '_>) {
        self.logins.retain(|login| {
            let is_sure = is_sure(login);
            if is_sure {
                out.kept_login(login.ip, &login.kept);
            }
            !is_sure
        });
    }

    fn note_report(&mut self, client: Key, session: &[u8], password: Key, now: Timestamp) {
        for key in [Some(client), (!session.is_empty()).then(|| digest(client, session))].into_iter().flatten() {
            let (unlogged, _) = self.unlogged.touch(key, now, CONNECTION);
            *unlogged = Unlogged { count: unlogged.count.saturating_add(1), last_password: password };
        }
    }

    /// `None` unless this is a repeat that may be excused. Otherwise, how many repeats have waited too
    /// long for their line, and count after all.
    fn excuse_repeat(&mut self, client: Key, password: Key, now: Timestamp) -> Option<u32> {
        if !self.tell_of(client, now) {
            self.repeats.touch(client, now, PASSWORD);
        }
        let (password, is_new) = self.passwords.touch(password, now, PASSWORD);
        let is_repeat = !is_new && !password.is_meaningless;
        *self.repeats.get(client, now).filter(|repeats| is_repeat && **repeats < MOST_REPEATS)? += 1;
        password.on_trust += 1;
        Some(if password.on_trust > MOST_ON_TRUST { std::mem::take(&mut password.on_trust) } else { 0 })
    }

    fn take_unlogged(&mut self, client: Key, session: &[u8], now: Timestamp) -> Unlogged {
        let mut take = |key| self.unlogged.get(key, now).map(std::mem::take).unwrap_or_default();
        let of_client = take(client);
        if session.is_empty() { of_client } else { take(digest(client, session)) }
    }

    /// The repeats that the line of `guess` shows to have been different guesses.
    fn check_mechanism(&mut self, unlogged: Unlogged, guess: &Guess<'_>, now: Timestamp) -> u32 {
        let Some(password) = self.passwords.get(unlogged.last_password, now) else { return 0 };
        if !guess.is_plain {
            password.is_meaningless = true;
            return std::mem::take(&mut password.on_trust);
        }
        // The line gives its last attempt's mechanism, which is the reported one only if the numbers agree.
        let vouched = if unlogged.count == guess.count { guess.count } else { 1 };
        password.on_trust = password.on_trust.saturating_sub(vouched);
        0
    }
}

impl Judge {
    /// `line` describes the report, for the record of why an address was banned.
    pub fn policy_report(&mut self, report: &PolicyReport<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        // Postfix never logs Dovecot's session.
        let is_smtp = report.protocol == "smtp";
        let session = if is_smtp { &[] } else { report.session_id.as_bytes() };
        let attempt = Attempt { session, ..Attempt::new(report.ip.to_canonical(), report.login.as_bytes()) };
        if report.success && !report.policy_reject {
            return if is_smtp { self.login(&attempt, line, out) } else { self.hold_login(&attempt, line, out) };
        }
        if report.fail_type == "internal" {
            self.outages.note_fault(false, line);
            out.outage(DOVECOT.name(), line);
        }
        let is_unexplained = report.fail_type.is_empty();
        let is_guess = matches!(report.fail_type, "credentials" | "account")
            || (is_unexplained && !self.outages.affects_everyone(line));
        if report.policy_reject || !is_guess {
            return self.settle(&attempt, Witness::Helper, line);
        }
        self.confirm_logins(&attempt, out);
        let (client, guess) = (self.ledger.client(attempt.ip), Guess::one(&AUTH_FAILURE, attempt, Witness::Helper));
        let password = digest(digest(client, attempt.account), report.pwhash.as_bytes());
        self.reports.note_report(client, session, password, line.now);
        let may_be_shown = !report.pwhash.is_empty() && self.reads_log_of(&[DOVECOT, POSTFIX, EXIM]);
        match self.reports.excuse_repeat(client, password, line.now) {
            Some(overdue) if may_be_shown => {
                self.settle(&attempt, Witness::Helper, line);
                out.failure(&AUTH_FAILURE, attempt.ip, attempt.account, overdue, line);
            }
            _ if is_unexplained && self.outages.is_likely(line.at) => _ = self.wait(guess, None, line, out),
            _ => _ = self.count(guess, line, out),
        }
    }

    /// The log will say what became of it, if we get the log.
    fn hold_login(&mut self, attempt: &Attempt<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        self.note_success(attempt, line);
        if !attempt.session.is_empty() {
            self.reports
                .unlogged
                .touch(digest(self.ledger.client(attempt.ip), attempt.session), line.now, CONNECTION)
                .0
                .count += 1;
        }
        if !self.reports.has_seen_proxy && self.reports.logins.len() < MOST_WAITING {
            let deadline = line.now + if self.reads_log_of(&[DOVECOT]) { CONNECTION } else { LOG_WAIT };
            let (account, kept) = (self.ledger.account(attempt), out.keep(attempt.account, line));
            self.reports.logins.push_back(HeldLogin { ip: attempt.ip, account, deadline, kept });
        }
    }

    /// A Dovecot that refuses an account's password itself is no proxy for it.
    fn confirm_logins(&mut self, refused: &Attempt<'_>, out: &mut Reporter<'_, '_>) {
        if !self.reports.logins.is_empty() {
            let account = self.ledger.account(refused);
            self.reports.release_logins(|login| login.account == account, out);
        }
    }

    /// Completes a failure's log line with what the reports said, and the reports with what it says.
    pub(super) fn reconcile_with_reports<'a>(
        &mut self,
        guess: Guess<'a>,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Guess<'a> {
        let Attempt { ip, account, session, .. } = guess.attempt;
        let unlogged = self.reports.take_unlogged(self.ledger.client(ip), session, line.now);
        if guess.witness == Witness::Proxy {
            self.reports.note_logged_login(ip, true);
            // Up to 2.3 the line has no total, but each attempt was reported as a success.
            return Guess { count: guess.count.max(unlogged.count), ..guess };
        }
        self.confirm_logins(&guess.attempt, out);
        if guess.attempt.scope.is_empty() {
            out.failure(guess.rule, ip, account, self.reports.check_mechanism(unlogged, &guess, line.now), line);
        }
        guess
    }
}
