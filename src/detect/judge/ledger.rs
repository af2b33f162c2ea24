//! Makes each guess count once, however many lines tell of it and in whatever order they come.
//!
//! A client's total is the highest that any one witness has reached. Entries are keyed by client, never
//! by sender or session: Dovecot and Postfix often log from different places, and not every line names
//! its session.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::detect::finding::{Attempt, Witness};
use crate::detect::scan::Scan;
use crate::detect::table::{Table, digest, mix};
use crate::time::Timestamp;

/// Dovecot closes a connection that has not logged in after three minutes.
pub const CONNECTION: Duration = Duration::from_secs(240);

/// A digest that clients cannot predict.
pub type Key = u64;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Tally {
    /// Guesses that were counted or excused.
    settled: u32,
    /// By witness.
    seen: [u32; Witness::COUNT],
}

pub struct Ledger {
    secret: u64,
    /// When it is crowded, a guess that two programs report may count twice.
    tallies: Table<Tally, 16_384>,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { secret: RandomState::new().hash_one(0), tallies: Table::new(CONNECTION) }
    }
}

#[derive(Serialize, Deserialize)]
pub struct SavedLedger(u64, Vec<(Key, i64, Tally)>);

impl Ledger {
    /// `None` if there is nothing to remember.
    pub fn save(&self, now: Timestamp) -> Option<SavedLedger> {
        Some(SavedLedger(self.secret, self.tallies.entries(now))).filter(|saved| !saved.1.is_empty())
    }

    pub fn restore(&mut self, SavedLedger(secret, tallies): SavedLedger) {
        self.secret = secret;
        self.tallies.restore(tallies);
    }

    pub fn client(&self, ip: IpAddr) -> Key {
        match ip {
            IpAddr::V4(v4) => mix(self.secret, v4.to_bits().into()),
            IpAddr::V6(v6) => digest(self.secret, &v6.octets()),
        }
    }

    pub fn tally(&self, attempt: &Attempt<'_>) -> Key {
        let client = self.client(attempt.ip);
        if attempt.scope.is_empty() { client } else { digest(client, attempt.scope) }
    }

    /// The client with its account. Databases may differ in the case of a name and in whether it has a domain.
    pub fn account(&self, attempt: &Attempt<'_>) -> Key {
        let (name, _) = attempt.account.until(b"@");
        let word = |bytes: &[u8]| bytes.iter().fold(0, |word, byte| word << 8 | u64::from(byte.to_ascii_lowercase()));
        name.chunks(8).map(word).fold(self.client(attempt.ip), mix)
    }

    /// Notes that `witness` saw `count` more guesses. Returns how many of them are news.
    pub fn enter(&mut self, tally: Key, witness: Witness, count: u32, now: Timestamp) -> u32 {
        let (tally, _) = self.tallies.touch(tally, now, CONNECTION);
        let seen = &mut tally.seen[witness as usize];
        *seen = seen.saturating_add(count);
        let news = seen.saturating_sub(tally.settled);
        tally.settled += news;
        news
    }

    /// Settles attempts that were no guesses, before the server logs them as failures.
    pub fn excuse(&mut self, tally: Key, count: u32, now: Timestamp) {
        let (tally, _) = self.tallies.touch(tally, now, CONNECTION);
        for total in [&mut tally.settled, &mut tally.seen[Witness::Lookup as usize]] {
            *total = total.saturating_add(count);
        }
    }
}
