//! Weighs a finding against what other lines and Dovecot's policy reports have said.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use super::finding::{Attempt, Excuse, Fate, Finding, Guess, Rule, Witness};
use super::ledger::{Connection, Ledger};
use super::report::{Kept, Line, MOST_PER_LINE, Reporter, is_due};
use super::services::{Author, dovecot};
use super::settings::{Builtin, Builtins};
use super::table::{Table, digest};
use crate::time::Timestamp;

/// How long a doubtful guess waits for the login, error or report that would explain it.
const WAIT: Duration = Duration::from_millis(1500);
const MOST_WAITING: usize = 1024;
/// Postfix logs a failure within this time of the outage that caused it.
const OUTAGE_ECHO: Duration = Duration::from_secs(5);
/// For this long after an error of Dovecot's, a report without `fail_type` may be one more.
const OUTAGE_DOUBT: Duration = Duration::from_secs(60);
/// After this many failures Dovecot's penalty can outlast Postfix's ten seconds of patience.
const FAILURES_BEFORE_DELAY: u32 = 2;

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

/// A guess that is entered in the ledger only when its deadline has passed.
struct Waiting {
    deadline: Timestamp,
    rule: &'static Rule,
    connection: Connection,
    witness: Witness,
    ip: IpAddr,
    count: u32,
    kept: Kept,
}

pub struct Judge {
    ledger: Ledger,
    waiting: VecDeque<Waiting>,
    /// Postfix processes whose next failure is excused.
    cut_off: Table<bool, 1024>,
    auth_died_at: Option<Timestamp>,
    auth_failed_at: Option<Timestamp>,
    file_failed_at: Option<Timestamp>,
}

fn is_recent(event: Option<Timestamp>, now: Timestamp, span: Duration) -> bool {
    event.is_some_and(|at| now.since(at) < span && at.since(now) < span)
}

impl Judge {
    pub fn new() -> Self {
        let cut_off = Table::new(OUTAGE_ECHO);
        Self {
            ledger: Ledger::new(),
            waiting: VecDeque::new(),
            cut_off,
            auth_died_at: None,
            auth_failed_at: None,
            file_failed_at: None,
        }
    }

    pub fn weigh(
        &mut self,
        finding: Finding<'_>,
        author: &Author<'_>,
        builtins: Builtins,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Fate {
        match finding {
            Finding::Ordinary => Fate::Ordinary,
            Finding::Unclear => Fate::Unclear,
            Finding::Duplicate => Fate::SetAside,
            Finding::Aftermath(_, ip) if self.ledger.smtp_failures(ip, line.now).is_some() => Fate::SetAside,
            Finding::Offence(rule, ip) | Finding::Aftermath(rule, ip) => {
                out.failure(rule, ip, &[], line.times, line);
                Fate::Counted
            }
            Finding::Guess(guess) => self.count(guess, line, out),
            Finding::Refusal { guess, step } => self.refusal(guess, step, builtins, line, out),
            Finding::SaslFailure { guess, nameless } => self.sasl_failure(guess, nameless, author, line, out),
            Finding::Login(attempt) => {
                self.login(&attempt, line, out);
                Fate::Ordinary
            }
            Finding::LostLink(attempt) => {
                if self.ledger.penalise(attempt.ip, 0, line.now) < FAILURES_BEFORE_DELAY {
                    out.outage(author.service.name(), line);
                }
                // Dovecot may have checked the password, and then its line or report counts.
                Fate::SetAside
            }
            Finding::Outage(excuse) => {
                self.outage(excuse, author, line);
                out.outage(author.service.name(), line);
                Fate::SetAside
            }
        }
    }

    /// `line` describes the report, for the record of why an address was banned.
    pub fn policy_report(&mut self, report: &PolicyReport<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        // Postfix never logs Dovecot's session.
        let session = if report.protocol == "smtp" { "" } else { report.session_id };
        let attempt =
            Attempt { ip: report.ip.to_canonical(), account: report.login.as_bytes(), session: session.as_bytes() };
        let guess = Guess::one(&dovecot::AUTH_FAILURE, attempt, Witness::Helper);
        if report.success && !report.policy_reject {
            return self.login(&attempt, line, out);
        }
        if report.fail_type == "internal" {
            out.outage(Builtin::Dovecot.name(), line);
        }
        let is_guess = !report.policy_reject && matches!(report.fail_type, "" | "credentials" | "account");
        if !is_guess || self.ledger.repeats_password(&attempt, report.pwhash.as_bytes(), line.now) {
            self.settle(&attempt, Witness::Helper, line);
        } else if report.fail_type.is_empty() && is_recent(self.auth_failed_at, line.now, OUTAGE_DOUBT) {
            self.wait(guess, line, out);
        } else {
            self.count(guess, line, out);
        }
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.waiting.front().map(|waiting| waiting.deadline)
    }

    pub fn flush(&mut self, now: Timestamp, out: &mut Reporter<'_, '_>) {
        while self.next_deadline().is_some_and(|deadline| is_due(deadline, now)) {
            self.release_oldest(out);
        }
    }

    fn count(&mut self, guess: Guess<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) -> Fate {
        let Guess { rule, attempt, witness, count } = guess;
        let count = count.saturating_mul(line.times).min(MOST_PER_LINE);
        let news = if witness == Witness::Server && rule.builtin == Builtin::Dovecot {
            self.ledger.sum_up(&attempt, count, line.now)
        } else {
            self.ledger.enter(self.ledger.connection(&attempt), witness, count, line.now)
        };
        if news == 0 {
            return Fate::SetAside;
        }
        self.ledger.penalise(attempt.ip, news, line.now);
        out.failure(rule, attempt.ip, attempt.account, news, line);
        Fate::Counted
    }

    /// Enters failures without counting them, so that no other witness counts them either.
    fn settle(&mut self, attempt: &Attempt<'_>, witness: Witness, line: &Line<'_>) {
        self.ledger.enter(self.ledger.connection(attempt), witness, line.times, line.now);
    }

    fn outage(&mut self, excuse: Excuse<'_>, author: &Author<'_>, line: &Line<'_>) {
        let now = line.now;
        if author.service == Builtin::Dovecot {
            self.auth_failed_at = Some(now);
        }
        match excuse {
            Excuse::None => {}
            Excuse::Coming(attempt) => (0..line.times).for_each(|_| self.ledger.excuse(&attempt, now)),
            Excuse::UnreadableFile(attempt) => {
                // The outage goes on, so the failures since the last such error were part of it.
                self.waiting.retain(|waiting| {
                    let is_excused = waiting.witness == Witness::Server;
                    if is_excused {
                        self.ledger.enter(waiting.connection, waiting.witness, waiting.count, now);
                    }
                    !is_excused
                });
                self.file_failed_at = Some(now);
                self.ledger.strike(attempt.ip, now);
                self.outage(Excuse::Coming(attempt), author, line);
            }
            Excuse::Stricken(ip) => self.ledger.strike(ip, now),
            Excuse::Logged(attempt) => self.settle(&attempt, Witness::Server, line),
            Excuse::Process => *self.cut_off.touch(digest(line.sender(), author.pid), now, OUTAGE_ECHO).0 = true,
            Excuse::Nameless => self.auth_died_at = Some(now),
        }
    }

    fn sasl_failure(
        &mut self,
        guess: Guess<'_>,
        nameless: bool,
        author: &Author<'_>,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Fate {
        let is_cut_off = self.cut_off.get(digest(line.sender(), author.pid), line.now).is_some_and(std::mem::take);
        if is_cut_off || (nameless && is_recent(self.auth_died_at, line.now, OUTAGE_ECHO)) {
            Fate::SetAside
        } else if is_recent(self.file_failed_at, line.now, OUTAGE_ECHO)
            && self.ledger.is_stricken(guess.attempt.ip, line.now)
        {
            self.wait(guess, line, out);
            Fate::SetAside
        } else {
            self.count(guess, line, out)
        }
    }

    fn refusal(
        &mut self,
        guess: Guess<'_>,
        step: u64,
        builtins: Builtins,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Fate {
        if !self.ledger.starts_guess(&guess.attempt, step, line.now) {
            return Fate::SetAside;
        }
        let may_fall_through = self.ledger.may_fall_through(step, line.now);
        if may_fall_through
            && guess.attempt.session.is_empty()
            && (builtins.has(Builtin::Postfix) || builtins.has(Builtin::Exim))
        {
            // A good SMTP login leaves no line in time, but a failed one does.
            Fate::SetAside
        } else if may_fall_through || self.ledger.is_reported(guess.attempt.ip, line.now) {
            self.wait(guess, line, out);
            Fate::SetAside
        } else {
            self.count(guess, line, out)
        }
    }

    fn login(&mut self, attempt: &Attempt<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        if self.ledger.note_login(attempt, line.now) {
            let connection = self.ledger.connection(attempt);
            let is_this = |waiting: &Waiting| waiting.connection == connection && waiting.witness == Witness::Lookup;
            if let Some(index) = self.waiting.iter().rposition(is_this) {
                self.waiting.remove(index);
            }
        }
        out.login(attempt.ip, attempt.account, line);
    }

    fn wait(&mut self, guess: Guess<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        if self.waiting.len() == MOST_WAITING {
            self.release_oldest(out);
        }
        self.waiting.push_back(Waiting {
            deadline: line.now + WAIT,
            rule: guess.rule,
            connection: self.ledger.connection(&guess.attempt),
            witness: guess.witness,
            ip: guess.attempt.ip,
            count: line.times,
            kept: out.keep(guess.attempt.account, line),
        });
    }

    fn release_oldest(&mut self, out: &mut Reporter<'_, '_>) {
        let Some(waiting) = self.waiting.pop_front() else { return };
        let news = self.ledger.enter(waiting.connection, waiting.witness, waiting.count, waiting.deadline);
        if news > 0 {
            self.ledger.penalise(waiting.ip, news, waiting.deadline);
            out.kept_failure(waiting.rule, waiting.ip, news, &waiting.kept);
        }
    }
}
