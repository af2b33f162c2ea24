//! Decides what a line adds to the count, given what other lines and Dovecot's policy reports have said.
//!
//! The services' parsers say what is a guess. Here each guess counts once (`ledger`, `passdbs`), a
//! protocol error once per connection (`connections`), and the server's own fault never (`outages`).

mod connections;
mod ledger;
mod outages;
mod passdbs;
mod reports;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

pub use reports::PolicyReport;

use self::connections::Connections;
use self::ledger::{Key, Ledger};
use self::outages::{Outages, Timeout};
use self::passdbs::Passdbs;
use self::reports::Reports;
use super::finding::{Attempt, Fate, Fault, Finding, Guess, Rule, Witness};
use super::report::{Kept, Line, MOST_PER_LINE, Reporter, is_due};
use super::services::dovecot::DOVECOT;
use super::services::{Author, Builtin, EXIM, POSTFIX};
use crate::time::Timestamp;

/// How long a doubtful guess waits for the login, error or report that would explain it.
const WAIT: Duration = Duration::from_millis(1500);
/// Beyond this many, the oldest guess is judged at once.
const MOST_WAITING: usize = 1024;

/// A guess that is entered in the ledger only when its deadline has passed.
struct Waiting {
    deadline: Timestamp,
    /// The account whose login would explain it.
    account: Option<Key>,
    tally: Key,
    rule: &'static Rule,
    witness: Witness,
    ip: IpAddr,
    count: u32,
    kept: Kept,
}

#[derive(Default)]
pub struct Judge {
    ledger: Ledger,
    passdbs: Passdbs,
    connections: Connections,
    outages: Outages,
    reports: Reports,
    waiting: VecDeque<Waiting>,
    /// Some bits of the account of each. Every login is sought among them, which is quick as they lie side by side.
    waiting_accounts: VecDeque<u16>,
    /// A bit for each service whose log is being read.
    logs: u32,
}

impl Judge {
    pub fn ledger(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    #[inline]
    pub fn note_log_of(&mut self, service: Builtin, is_read: bool) {
        self.logs = if is_read { self.logs | service.bit() } else { self.logs & !service.bit() };
    }

    fn reads_log_of(&self, services: &[Builtin]) -> bool {
        services.iter().any(|service| self.logs & service.bit() != 0)
    }

    /// Notes that the process which wrote a line has turned to another client.
    #[inline]
    pub fn end_connection(&mut self, sender: impl FnOnce() -> u64, pid: &[u8]) {
        self.connections.end(sender, pid);
    }

    pub fn weigh(
        &mut self,
        finding: Finding<'_>,
        author: &Author<'_>,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Fate {
        // Each copy of a log has connections of its own, so these come before copies are dropped.
        let is_explained = match finding {
            Finding::Ordinary | Finding::Disconnect => return Fate::Ordinary,
            Finding::Unclear => return Fate::Unclear,
            Finding::Duplicate => return Fate::SetAside,
            Finding::Login(attempt) | Finding::ProxyLogin(attempt) => {
                self.reports.note_logged_login(attempt.ip, matches!(finding, Finding::ProxyLogin(_)));
                self.login(&attempt, line, out);
                return Fate::Ordinary;
            }
            Finding::ProtocolError(_, attempt) => self.connections.has_counted(&attempt, author.pid, line),
            Finding::SmtpFailure(guess) => self.connections.was_cut_off(&guess.attempt, author.pid, line),
            Finding::Outage(Fault::Process) => {
                self.connections.cut_off(author.pid, line);
                false
            }
            _ => false,
        };
        let line = &Line { times: out.first_sightings(line, author.repeats_itself(line.entry)), ..*line };
        if is_explained || line.times == 0 {
            return Fate::SetAside;
        }
        match finding {
            Finding::Offence(rule, ip) => out.failure(rule, ip, &[], line.times, line),
            Finding::ProtocolError(rule, attempt) => out.failure(rule, attempt.ip, &[], 1, line),
            Finding::SmtpFailure(guess) if self.outages.affects_everyone(line) => {
                self.settle(&guess.attempt, guess.witness, line);
                Fate::SetAside
            }
            Finding::Guess(mut guess) | Finding::SmtpFailure(mut guess) => {
                if author.service == DOVECOT && guess.witness == Witness::Server {
                    self.outages.note_recovery();
                }
                if self.reports.are_in_use() || guess.witness == Witness::Proxy {
                    guess = self.reconcile_with_reports(guess, line, out);
                }
                self.count(guess, line, out)
            }
            Finding::Refusal { guess, step, may_lack_account } => {
                self.refusal(guess, step, may_lack_account, line, out)
            }
            Finding::NoGuess(attempt) => {
                self.ledger.excuse(self.ledger.tally(&attempt), line.times, line.now);
                Fate::SetAside
            }
            Finding::Timeout(guess) => match self.outages.timeout(self.ledger.client(guess.attempt.ip), line) {
                Timeout::Guess => {
                    let news = self.ledger.enter(self.ledger.tally(&guess.attempt), guess.witness, 1, line.now);
                    out.failure(guess.rule, guess.attempt.ip, &[], news, line)
                }
                Timeout::Doubtful => Fate::SetAside,
                Timeout::Outage => self.outage(Fault::Unspecified, author.service, line, out),
            },
            Finding::Outage(fault) => self.outage(fault, author.service, line, out),
            _ => Fate::Ordinary,
        }
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        let guess = self.waiting.front().map(|waiting| waiting.deadline);
        guess.into_iter().chain(self.reports.next_deadline()).min()
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.reports.next_deadline().is_none()
    }

    /// False only if [`Self::flush`] would report nothing.
    #[inline]
    pub fn has_due(&self, now: Timestamp) -> bool {
        self.reports.next_deadline().is_some() || self.waiting.front().is_some_and(|first| is_due(first.deadline, now))
    }

    pub fn flush(&mut self, now: Timestamp, out: &mut Reporter<'_, '_>) {
        self.reports.flush(now, out);
        while self.waiting.front().is_some_and(|waiting| is_due(waiting.deadline, now)) {
            self.release_oldest(out);
        }
    }

    #[inline(always)]
    fn count(&mut self, guess: Guess<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) -> Fate {
        let Guess { rule, attempt, witness, count, .. } = guess;
        let count = count.saturating_mul(line.times).min(MOST_PER_LINE);
        let news = self.ledger.enter(self.ledger.tally(&attempt), witness, count, line.now);
        if attempt.scope.is_empty() {
            self.outages.note_failures(self.ledger.client(attempt.ip), news, line.at, line.now);
        }
        out.failure(rule, attempt.ip, attempt.account, news, line)
    }

    /// Enters failures without counting them, so that no other witness counts them either.
    fn settle(&mut self, attempt: &Attempt<'_>, witness: Witness, line: &Line<'_>) {
        self.ledger.enter(self.ledger.tally(attempt), witness, line.times, line.now);
    }

    fn outage(&mut self, fault: Fault<'_>, service: Builtin, line: &Line<'_>, out: &mut Reporter<'_, '_>) -> Fate {
        self.outages.note_fault(matches!(fault, Fault::Everyone(_)), line);
        match fault {
            Fault::Coming(attempt) | Fault::Everyone(Some(attempt)) => {
                self.ledger.excuse(self.ledger.tally(&attempt), line.times, line.now);
            }
            Fault::Logged(attempt) => self.settle(&attempt, Witness::Server, line),
            Fault::Unspecified | Fault::Process | Fault::Everyone(None) => {}
        }
        out.outage(service.name(), line);
        Fate::SetAside
    }

    /// One password database has said no, but a later one may yet say yes.
    fn refusal(
        &mut self,
        guess: Guess<'_>,
        step: u64,
        may_lack_account: bool,
        line: &Line<'_>,
        out: &mut Reporter<'_, '_>,
    ) -> Fate {
        let (attempt, account) = (guess.attempt, self.ledger.account(&guess.attempt));
        if !self.passdbs.starts_guess(account, attempt.session, step, line.now) {
            return Fate::SetAside;
        }
        let may_fall_through = may_lack_account || self.passdbs.may_fall_through(step, line.now);
        if may_fall_through && attempt.session.is_empty() && self.reads_log_of(&[POSTFIX, EXIM]) {
            // A good SMTP login leaves no line in time, but a failed one does.
            Fate::SetAside
        } else if may_fall_through || self.reports.tell_of(self.ledger.client(attempt.ip), line.now) {
            self.wait(guess, Some(account), line, out)
        } else {
            self.count(guess, line, out)
        }
    }

    fn login(&mut self, attempt: &Attempt<'_>, line: &Line<'_>, out: &mut Reporter<'_, '_>) {
        self.note_success(attempt, line);
        out.login(attempt.ip, attempt.account, line);
    }

    /// The refusal that came just before it was only the first password database's.
    fn note_success(&mut self, attempt: &Attempt<'_>, line: &Line<'_>) {
        if self.passdbs.is_unused() {
            return;
        }
        let account = self.ledger.account(attempt);
        self.passdbs.note_login(account, line.now);
        let is_this = |waiting: &Waiting| waiting.account == Some(account) && line.at.since(waiting.kept.at) < WAIT;
        if self.waiting_accounts.contains(&(account as u16))
            && let Some(index) = self.waiting.iter().rposition(is_this)
        {
            self.waiting.remove(index);
            self.waiting_accounts.remove(index);
        }
    }

    fn wait(&mut self, guess: Guess<'_>, account: Option<Key>, line: &Line<'_>, out: &mut Reporter<'_, '_>) -> Fate {
        if self.waiting.len() == MOST_WAITING {
            self.release_oldest(out);
        }
        self.waiting_accounts.push_back(account.unwrap_or_default() as u16);
        self.waiting.push_back(Waiting {
            deadline: line.now + WAIT,
            account,
            tally: self.ledger.tally(&guess.attempt),
            rule: guess.rule,
            witness: guess.witness,
            ip: guess.attempt.ip,
            count: line.times,
            kept: out.keep(guess.attempt.account, line),
        });
        Fate::SetAside
    }

    fn release_oldest(&mut self, out: &mut Reporter<'_, '_>) {
        let Some(Waiting { deadline, tally, rule, witness, ip, count, kept, .. }) = self.waiting.pop_front() else {
            return;
        };
        self.waiting_accounts.pop_front();
        let news = self.ledger.enter(tally, witness, count, deadline);
        self.outages.note_failures(self.ledger.client(ip), news, kept.at, deadline);
        out.kept_failure(rule, ip, news, &kept);
    }
}
