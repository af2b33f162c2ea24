//! The accounts that recently logged in from one network, and their failures since.

use std::time::Duration;

use smallvec::SmallVec;

use super::fields::fields;
use super::name::Name;
use super::tracked::Tally;
use super::window::Window;
use crate::time::Timestamp;

/// Enough for a large office behind one address; beyond it the longest-absent account goes.
const ACCOUNTS_PER_NETWORK: usize = 512;
/// Mail clients log in all day long; the store and the other nodes hear of each account this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(6 * 3600);
/// A device with an old password tries more often than this, so after such a pause the trouble is new.
const PAUSE: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub(super) struct Logins {
    pub accounts: SmallVec<[AccountLogin; 1]>,
    /// Failures for which the log gave no name.
    nameless: StaleFailures,
    pub latest: Timestamp,
}

#[derive(Default)]
pub(super) struct AccountLogin {
    pub name: Name,
    pub at: Timestamp,
    reported_at: Timestamp,
    failures: StaleFailures,
}

/// Failures that an old password would explain.
#[derive(Default)]
pub(super) struct StaleFailures {
    pub window: Window,
    first_at: Timestamp,
    last_at: Timestamp,
}

fields!(Logins: accounts, nameless, latest);
fields!(AccountLogin: name, at, reported_at, failures);
fields!(StaleFailures: window, first_at, last_at);

impl StaleFailures {
    /// Notes a failure without charging it. True if such failures have only lately begun.
    pub fn are_new(&mut self, at: Timestamp) -> bool {
        if at.since(self.last_at) >= PAUSE {
            self.first_at = at;
        }
        self.last_at = self.last_at.max(at);
        at.since(self.first_at) < PAUSE
    }
}

impl Logins {
    /// Notes a login. True if it is news to the store.
    pub fn add(&mut self, name: Name, at: Timestamp) -> bool {
        self.latest = self.latest.max(at);
        if let Some(login) = self.accounts.iter_mut().find(|login| login.name.full == name.full) {
            let is_due = at.since(login.reported_at) >= REPORT_INTERVAL;
            let learnt_local_part = name.has_domain() && !login.name.has_domain();
            if is_due {
                login.reported_at = at;
            }
            if learnt_local_part {
                login.name = name;
            }
            login.at = login.at.max(at);
            return is_due || learnt_local_part;
        }
        let login = AccountLogin { name, at, reported_at: at, failures: StaleFailures::default() };
        let is_full = self.accounts.len() >= ACCOUNTS_PER_NETWORK;
        match self.accounts.iter_mut().take_while(|_| is_full).min_by_key(|login| login.at) {
            Some(longest_absent) => *longest_absent = login,
            None => {
                // Most addresses have few accounts, so the list grows by small steps.
                if self.accounts.len() == self.accounts.capacity() {
                    self.accounts.reserve_exact(1 + self.accounts.len() / 4);
                }
                self.accounts.push(login);
            }
        }
        true
    }

    /// The place of the account's login, if that came after `since`.
    pub fn position(&self, name: Name, since: Timestamp) -> Option<usize> {
        self.accounts.iter().position(|login| login.name.may_be(name) && login.at > since)
    }

    /// The budget for a failure, unless it names an account with no login from here after `since`.
    pub fn budget(&mut self, name: Option<Name>, since: Timestamp) -> Option<&mut StaleFailures> {
        let Some(name) = name else { return Some(&mut self.nameless) };
        let position = self.position(name, since)?;
        self.accounts.get_mut(position).map(|login| &mut login.failures)
    }

    /// How much the fullest budget has used.
    pub fn most_spent(&self, now: Timestamp, span: Duration) -> u32 {
        let named = self.accounts.iter().map(|login| login.failures.window.total(now, span));
        named.fold(self.nameless.window.total(now, span), u32::max)
    }

    pub fn latest_name(&self) -> Option<Name> {
        self.accounts.iter().max_by_key(|login| login.at).map(|login| login.name)
    }

    pub fn nameless_failure_at(&self) -> Option<Timestamp> {
        Some(self.nameless.last_at).filter(|at| at.0 != 0)
    }

    pub fn clear_failures(&mut self) {
        self.nameless = StaleFailures::default();
        self.accounts.iter_mut().for_each(|login| login.failures = StaleFailures::default());
    }
}

impl Tally for Logins {
    const KIND: &str = "logins";

    /// A login is stored at once and this entry only now and then, so either may be the newer.
    fn merge(&mut self, other: Self) {
        other.accounts.iter().for_each(|login| _ = self.add(login.name, login.at));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_absent_account_makes_room() {
        let mut logins = Logins::default();
        for n in 0..=ACCOUNTS_PER_NETWORK {
            assert!(logins.add(Name::from_hash(n as u64), Timestamp(n as i64)));
        }
        assert_eq!(logins.accounts.len(), ACCOUNTS_PER_NETWORK);
        assert!(logins.accounts.iter().all(|login| login.name.full != 0));
    }
}
