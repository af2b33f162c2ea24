//! Follows one guess through Dovecot's password databases, each of which logs its own refusal.
//!
//! A step is one database with one of its answers.

use std::time::Duration;

use super::ledger::Key;
use crate::detect::table::{Table, digest, mix};
use crate::time::Timestamp;

/// The databases have all answered one guess within this time. PAM alone takes two seconds.
const ONE_GUESS: Duration = Duration::from_secs(5);
/// A login this soon after a refusal is the same attempt, as Dovecot delays a retry for two seconds.
const SAME_ATTEMPT: Duration = Duration::from_secs(1);
const FALL_THROUGH: Duration = Duration::from_secs(86_400);

/// The steps that have refused a guess, the latest first.
#[derive(Clone, Copy, Default)]
struct Refusals {
    last_at: Timestamp,
    steps: [u32; 4],
}

pub struct Passdbs {
    /// Of the latest guess at an account, both within each session and over all of a client's sessions.
    /// When it is crowded, a guess may count once for each password database, even if a later one accepts it.
    guesses: Table<Refusals, 2048>,
    /// Steps that were seen to precede a good login. One that is crowded out costs a good login one failure.
    fall_through: Table<(), 64>,
}

impl Default for Passdbs {
    fn default() -> Self {
        Self { guesses: Table::new(ONE_GUESS), fall_through: Table::new(FALL_THROUGH) }
    }
}

/// Never 0, which stands for no step.
fn short(step: u64) -> u32 {
    step as u32 | 1
}

impl Passdbs {
    /// As it is without `auth_verbose`.
    pub fn is_unused(&self) -> bool {
        self.guesses.is_empty()
    }

    /// Whether this refusal starts a new guess, rather than being one more database's answer to the last.
    pub fn starts_guess(&mut self, account: Key, session: &[u8], step: u64, now: Timestamp) -> bool {
        let (refusals, _) = self.guesses.touch(digest(account, session), now, ONE_GUESS);
        let (step, [first, second, third, _]) = (short(step), refusals.steps);
        let goes_on = first != 0 && !refusals.steps.contains(&step);
        *refusals =
            Refusals { last_at: now, steps: if goes_on { [step, first, second, third] } else { [step, 0, 0, 0] } };
        // The login's line may name no session.
        let latest = *refusals;
        *self.guesses.touch(account, now, ONE_GUESS).0 = latest;
        !goes_on
    }

    /// Notes a good login. If it is the attempt that was last refused, the databases that refused it
    /// come before the one that knows the account, and their refusals prove nothing.
    pub fn note_login(&mut self, account: Key, now: Timestamp) {
        let refusals = self.guesses.get(account, now).filter(|refusals| now.since(refusals.last_at) <= SAME_ATTEMPT);
        for step in refusals.into_iter().flat_map(|refusals| refusals.steps).filter(|&step| step != 0) {
            self.fall_through.touch(mix(0, step.into()), now, FALL_THROUGH);
        }
    }

    pub fn may_fall_through(&mut self, step: u64, now: Timestamp) -> bool {
        self.fall_through.get(mix(0, short(step).into()), now).is_some()
    }
}
