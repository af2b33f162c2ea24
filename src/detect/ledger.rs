//! Makes each guess count once, however many lines tell of it and in whatever order they come.
//!
//! A connection's total is the highest that any one witness has reached. Entries are keyed by client
//! and session, never by sender: Dovecot and Postfix often log from different files or containers.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use super::finding::{Attempt, Witness};
use super::scan::Scan;
use super::table::{Table, digest, mix};
use crate::time::Timestamp;

/// Dovecot closes a connection that has not logged in after three minutes.
const CONNECTION: Duration = Duration::from_secs(240);
/// Dovecot's penalty delays the reply to Postfix by up to 15 seconds.
const SMTP_EXCUSE: Duration = Duration::from_secs(30);
/// The password databases have all answered one guess within this time. PAM alone takes two seconds.
const ONE_GUESS: Duration = Duration::from_secs(5);
/// A login this soon after a refusal is the same attempt, as Dovecot delays a retry for two seconds.
const SAME_ATTEMPT: Duration = Duration::from_secs(1);
/// Dovecot delays a client for this long after its last failure, whatever the protocol.
const PENALTY: Duration = Duration::from_secs(3600);
const PASSWORD: Duration = Duration::from_secs(3600);
const FALL_THROUGH: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Default)]
struct Tally {
    /// Guesses that were counted or excused.
    settled: u32,
    seen: [u32; 4],
}

/// The refusals that the latest guess of a connection has met.
#[derive(Clone, Copy, Default)]
struct Steps {
    account: u32,
    last_at: Timestamp,
    met: [u32; 4],
}

/// A client's connection, or all its SMTP connections.
#[derive(Clone, Copy, PartialEq)]
pub struct Connection(u64);

pub struct Ledger {
    secret: u64,
    tallies: Table<Tally, 16_384>,
    steps: Table<Steps, 1024>,
    /// Refusals that were seen to precede a good login.
    fall_through: Table<(), 64>,
    passwords: Table<(), 16_384>,
    reported: Table<(), 4096>,
    stricken: Table<(), 1024>,
    penalties: Table<u32, 4096>,
}

impl Ledger {
    pub fn new() -> Self {
        Self {
            secret: RandomState::new().hash_one(0),
            tallies: Table::new(CONNECTION),
            steps: Table::new(ONE_GUESS),
            fall_through: Table::new(FALL_THROUGH),
            passwords: Table::new(PASSWORD),
            reported: Table::new(PASSWORD),
            stricken: Table::new(CONNECTION),
            penalties: Table::new(PENALTY),
        }
    }

    pub fn connection(&self, attempt: &Attempt<'_>) -> Connection {
        let client = self.client(attempt.ip);
        Connection(if attempt.session.is_empty() { client } else { digest(client, attempt.session) })
    }

    fn client(&self, ip: IpAddr) -> u64 {
        match ip {
            IpAddr::V4(v4) => mix(self.secret, v4.to_bits().into()),
            IpAddr::V6(v6) => digest(self.secret, &v6.octets()),
        }
    }

    /// Notes that `witness` saw `count` more guesses. Returns how many of them are news.
    pub fn enter(&mut self, connection: Connection, witness: Witness, count: u32, now: Timestamp) -> u32 {
        self.tallies.touch(connection.0, now, CONNECTION).0.enter(witness, count)
    }

    /// As `enter`, for the line that sums up a session. In early 2.2 only that line names the session,
    /// so it also answers for the client's guesses that no server has logged.
    pub fn sum_up(&mut self, attempt: &Attempt<'_>, count: u32, now: Timestamp) -> u32 {
        let (tally, is_new) = self.tallies.touch(self.connection(attempt).0, now, CONNECTION);
        let news = tally.enter(Witness::Server, count);
        let client = self.client(attempt.ip);
        let Some(unnamed) = self.tallies.get(client, now).filter(|_| is_new && !attempt.session.is_empty()) else {
            return news;
        };
        let seen = &mut unnamed.seen[Witness::Server as usize];
        let known = news.min(unnamed.settled.saturating_sub(*seen));
        *seen += known;
        news - known
    }

    /// Settles a failure before the server logs it.
    pub fn excuse(&mut self, attempt: &Attempt<'_>, now: Timestamp) {
        let lifetime = if attempt.session.is_empty() { SMTP_EXCUSE } else { CONNECTION };
        let (tally, _) = self.tallies.touch(self.connection(attempt).0, now, lifetime);
        tally.settled = tally.settled.saturating_add(1);
        let seen = &mut tally.seen[Witness::Lookup as usize];
        *seen = seen.saturating_add(1);
    }

    /// Notes that an outage has reached this client.
    pub fn strike(&mut self, ip: IpAddr, now: Timestamp) {
        self.stricken.touch(self.client(ip), now, CONNECTION);
    }

    pub fn is_stricken(&mut self, ip: IpAddr, now: Timestamp) -> bool {
        self.stricken.get(self.client(ip), now).is_some()
    }

    /// Adds `count` to the failures that Dovecot holds against a client, and returns their sum.
    pub fn penalise(&mut self, ip: IpAddr, count: u32, now: Timestamp) -> u32 {
        let (failures, _) = self.penalties.touch(self.client(ip), now, PENALTY);
        *failures = failures.saturating_add(count);
        *failures
    }

    /// The client's recent failed SMTP logins, counted or excused.
    pub fn smtp_failures(&mut self, ip: IpAddr, now: Timestamp) -> Option<u32> {
        self.tallies.get(self.client(ip), now).map(|tally| tally.settled)
    }

    /// Whether this refusal starts a new guess, rather than being one more database's answer to the last.
    pub fn starts_guess(&mut self, attempt: &Attempt<'_>, step: u64, now: Timestamp) -> bool {
        let (key, account) = self.steps_key(attempt);
        let (steps, _) = self.steps.touch(key, now, ONE_GUESS);
        let step = Self::short(step);
        let goes_on = steps.account == account && !steps.met.contains(&step) && steps.met[0] != 0;
        steps.met = if goes_on { [step, steps.met[0], steps.met[1], steps.met[2]] } else { [step, 0, 0, 0] };
        (steps.account, steps.last_at) = (account, now);
        !goes_on
    }

    /// Notes a good login. True if it is the attempt that was last refused: the databases that refused
    /// it come before the one that knows the account, and their refusals prove nothing.
    pub fn note_login(&mut self, attempt: &Attempt<'_>, now: Timestamp) -> bool {
        let (key, account) = self.steps_key(attempt);
        let Some(steps) = self.steps.get(key, now).map(std::mem::take) else { return false };
        let is_same = steps.account == account && now.since(steps.last_at) <= SAME_ATTEMPT;
        for step in steps.met.into_iter().filter(|&step| is_same && step != 0) {
            self.fall_through.touch(mix(0, step.into()), now, FALL_THROUGH);
        }
        is_same
    }

    pub fn may_fall_through(&mut self, step: u64, now: Timestamp) -> bool {
        self.fall_through.get(mix(0, Self::short(step).into()), now).is_some()
    }

    /// Notes a policy report of a wrong password. True if the client tried the same one lately.
    pub fn repeats_password(&mut self, attempt: &Attempt<'_>, hash: &[u8], now: Timestamp) -> bool {
        let client = self.client(attempt.ip);
        self.reported.touch(client, now, PASSWORD);
        !hash.is_empty() && !self.passwords.touch(digest(digest(client, attempt.account), hash), now, PASSWORD).1
    }

    /// Whether policy reports tell of this client's guesses.
    pub fn is_reported(&mut self, ip: IpAddr, now: Timestamp) -> bool {
        self.reported.get(self.client(ip), now).is_some()
    }

    /// Databases may differ in the case of a name and in whether it has a domain.
    fn steps_key(&self, attempt: &Attempt<'_>) -> (u64, u32) {
        let (name, _) = attempt.account.span(|byte| byte != b'@');
        let account = name.iter().fold(0u32, |sum, byte| sum.wrapping_mul(16_777_619) ^ u32::from(byte | 0x20));
        let Connection(connection) = self.connection(attempt);
        // SMTP connections of one client overlap, so there the account keeps them apart.
        (if attempt.session.is_empty() { mix(connection, account.into()) } else { connection }, account)
    }

    fn short(step: u64) -> u32 {
        step as u32 | 1
    }
}

impl Tally {
    fn enter(&mut self, witness: Witness, count: u32) -> u32 {
        let seen = &mut self.seen[witness as usize];
        *seen = seen.saturating_add(count);
        let news = seen.saturating_sub(self.settled);
        self.settled += news;
        news
    }
}
