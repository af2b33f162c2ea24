//! The latest failure lines of all addresses, end to end in one ring of fixed size.
//!
//! Each entry points at the one before it for the same network, so a network costs one number.

use std::fmt::Write;

use crate::detect::Failure;
use crate::text::{printable, push_printable};
use crate::time::Timestamp;

const RING_BYTES: usize = 2 << 20;
const LINE_BYTES: usize = 400;
const NAME_BYTES: usize = 100;
/// The previous entry, the time, and the pattern, account and line, each after its length.
const LONGEST_ENTRY: usize = 8 + 8 + 3 * 2 + 2 * NAME_BYTES + LINE_BYTES;
const LINES_SHOWN: usize = 5;
const ACCOUNTS_SHOWN: usize = 10;
const ENTRIES_SEARCHED: usize = 64;

/// Names a network's latest entry, by one more than its position. The default names none.
#[derive(Clone, Copy, Default)]
pub struct Trail(u64);

struct Entry<'a> {
    previous: Trail,
    at: Timestamp,
    pattern: &'a [u8],
    account: &'a [u8],
    line: &'a [u8],
}

pub struct Evidence {
    ring: Vec<u8>,
    /// The position of the next entry, counted over all laps of the ring.
    position: u64,
}

impl Default for Evidence {
    /// The ring's pages cost nothing until they are written.
    fn default() -> Self {
        Self { ring: vec![0; RING_BYTES], position: 0 }
    }
}

/// What a trail still holds.
#[derive(Debug, Default, serde::Serialize)]
pub struct Findings {
    /// Of the latest failure.
    pub pattern: String,
    pub accounts: Vec<String>,
    pub lines: Vec<String>,
}

fn offset(position: u64) -> usize {
    (position % RING_BYTES as u64) as usize
}

impl Evidence {
    pub fn add(&mut self, previous: Trail, failure: &Failure<'_>) -> Trail {
        if offset(self.position) + LONGEST_ENTRY > RING_BYTES {
            self.position = self.position.next_multiple_of(RING_BYTES as u64);
        }
        let trail = Trail(self.position + 1);
        self.append(&previous.0.to_le_bytes());
        self.append(&failure.at.0.to_le_bytes());
        for (text, limit) in
            [(failure.pattern.as_bytes(), NAME_BYTES), (failure.account, NAME_BYTES), (failure.line, LINE_BYTES)]
        {
            let text = text.get(..limit).unwrap_or(text);
            self.append(&(text.len() as u16).to_le_bytes());
            self.append(text);
        }
        trail
    }

    pub fn findings(&self, trail: Trail) -> Findings {
        let (mut findings, mut last_account) = (Findings::default(), &[][..]);
        let entries = std::iter::successors(self.entry(trail), |entry| self.entry(entry.previous));
        for Entry { at, pattern, account, line, .. } in entries.take(ENTRIES_SEARCHED) {
            if findings.pattern.is_empty() {
                findings.pattern = printable(pattern, NAME_BYTES);
            }
            if findings.lines.len() < LINES_SHOWN && !line.is_empty() {
                let mut dated = String::with_capacity(line.len() + 24);
                let _ = write!(dated, "{at} ");
                push_printable(&mut dated, line, LINE_BYTES);
                findings.lines.push(dated);
            }
            if std::mem::replace(&mut last_account, account) != account && findings.accounts.len() < ACCOUNTS_SHOWN {
                let account = printable(account, NAME_BYTES);
                findings
                    .accounts
                    .extend((!account.is_empty() && !findings.accounts.contains(&account)).then_some(account));
            }
        }
        findings.lines.reverse();
        findings.accounts.reverse();
        findings
    }

    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.ring[offset(self.position)..][..bytes.len()].copy_from_slice(bytes);
        self.position += bytes.len() as u64;
    }

    /// `None` once the ring has come round to it.
    fn entry(&self, Trail(number): Trail) -> Option<Entry<'_>> {
        let position = number.checked_sub(1).filter(|position| self.position - position <= RING_BYTES as u64)?;
        let (previous, rest) = self.ring.get(offset(position)..)?.split_first_chunk()?;
        let (at, mut rest) = rest.split_first_chunk()?;
        let mut text = || {
            let length = u16::from_le_bytes(rest.split_off(..2)?.try_into().ok()?);
            rest.split_off(..usize::from(length))
        };
        let (previous, at) = (Trail(u64::from_le_bytes(*previous)), Timestamp(i64::from_le_bytes(*at)));
        Some(Entry { previous, at, pattern: text()?, account: text()?, line: text()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_look_alike_are_shown_once() {
        let (mut evidence, ip, at) = (Evidence::default(), [192, 0, 2, 1].into(), Timestamp(0));
        let trail =
            [&b"j\xe0rg"[..], b"", b"j\xe1rg", b"eva", b"eva"].into_iter().fold(Trail::default(), |trail, account| {
                evidence.add(trail, &Failure { ip, at, pattern: "p", severity: 1, count: 1, account, line: b"x" })
            });
        assert_eq!(evidence.findings(trail).accounts, ["j\u{fffd}rg", "eva"]);
    }

    #[test]
    fn a_trail_never_shows_another_networks_lines() {
        let (mut evidence, mut random) = (Evidence::default(), fastrand::Rng::with_seed(4));
        let mut trails = vec![Trail::default(); 5000];
        for _ in 0..40_000 {
            let owner = random.usize(..trails.len());
            let (account, line) = (owner.to_string(), vec![b'x'; random.usize(1..600)]);
            let (ip, at) = ([192, 0, 2, 1].into(), Timestamp(0));
            let failure =
                Failure { ip, at, pattern: "p", severity: 1, count: 1, account: account.as_bytes(), line: &line };
            trails[owner] = evidence.add(trails[owner], &failure);
            assert_eq!(evidence.findings(trails[owner]).accounts, [account]);
        }
        assert!(trails.iter().any(|trail| trail.0 > 0 && evidence.findings(*trail).lines.is_empty()));
    }
}
