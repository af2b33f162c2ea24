//! The accounts that recently logged in from one network, and their failures since.

use std::time::Duration;

use super::tracked::Tally;
use super::window::Window;
use crate::time::Timestamp;

/// Enough for a large office behind one address; beyond it the longest-absent account goes.
const ACCOUNTS_PER_NETWORK: usize = 512;
/// Mail clients log in all day long; the store hears of each account this often.
const REPORT_INTERVAL: Duration = Duration::from_secs(6 * 3600);

pub struct Account {
    pub hash: u64,
    pub logged_in_at: Timestamp,
    reported_at: Timestamp,
    pub failures: Window,
}

#[derive(Default)]
pub struct Accounts(pub Vec<Account>);

/// FNV-1a of the lower-cased name. Stored and shared, so it must never change.
pub fn account_hash(name: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(byte.to_ascii_lowercase())).wrapping_mul(0x100_0000_01b3);
    name.iter().fold(0xcbf2_9ce4_8422_2325, step)
}

impl Accounts {
    /// Notes a login. True if it is news to the store.
    pub fn add(&mut self, hash: u64, at: Timestamp) -> bool {
        if let Some(account) = self.0.iter_mut().find(|account| account.hash == hash) {
            account.logged_in_at = account.logged_in_at.max(at);
            let due = at.since(account.reported_at) >= REPORT_INTERVAL;
            if due {
                account.reported_at = at;
            }
            return due;
        }
        let account = Account { hash, logged_in_at: at, reported_at: at, failures: Window::default() };
        let full = self.0.len() >= ACCOUNTS_PER_NETWORK;
        match self.0.iter_mut().filter(|_| full).min_by_key(|account| account.logged_in_at) {
            Some(longest_absent) => *longest_absent = account,
            None => {
                self.0.reserve_exact(1);
                self.0.push(account);
            }
        }
        true
    }

    pub fn last_login(&self) -> Option<Timestamp> {
        self.0.iter().map(|account| account.logged_in_at).max()
    }
}

impl Tally for Accounts {
    /// All alike, so that the network which has been absent longest goes first.
    fn worth(&self) -> usize {
        0
    }

    fn shift(&mut self, millis: i64) {
        for account in &mut self.0 {
            account.logged_in_at = account.logged_in_at.shifted(millis);
            account.reported_at = account.reported_at.shifted(millis);
            account.failures.shift(millis);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_hash_is_fixed_and_ignores_case() {
        assert_eq!(account_hash(b"A"), 0xaf63_dc4c_8601_ec8c);
    }

    #[test]
    fn the_longest_absent_account_makes_room() {
        let mut accounts = Accounts::default();
        for n in 0..=ACCOUNTS_PER_NETWORK {
            assert!(accounts.add(n as u64, Timestamp(n as i64)));
        }
        assert_eq!(accounts.0.len(), ACCOUNTS_PER_NETWORK);
        assert!(accounts.0.iter().all(|account| account.hash != 0));
    }
}
