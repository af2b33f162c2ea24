//! The latest failure lines of all addresses, in one ring of fixed size.
//!
//! Each entry points at the one before it for the same network, so a network costs one number.

use std::fmt::Write;

use crate::detect::Failure;
use crate::text::{printable, push_printable};
use crate::time::Timestamp;

const RING_ENTRIES: u64 = 8192;
const LINE_BYTES: usize = 400;
const ACCOUNT_BYTES: usize = 80;
const LINES_SHOWN: usize = 5;
const ACCOUNTS_SHOWN: usize = 10;
const ENTRIES_SEARCHED: usize = 64;

/// Names a network's latest entry. The default names none.
#[derive(Clone, Copy, Default)]
pub struct Trail(u64);

#[derive(Default)]
struct Entry {
    previous: Trail,
    at: Timestamp,
    /// Pattern, account and line, end to end in one reused buffer.
    text: Vec<u8>,
    pattern_end: usize,
    account_end: usize,
}

#[derive(Default)]
pub struct Evidence {
    ring: Vec<Entry>,
    written: u64,
}

/// What a trail still holds.
#[derive(Debug, Default, serde::Serialize)]
pub struct Findings {
    /// Of the latest failure.
    pub pattern: String,
    pub accounts: Vec<String>,
    pub lines: Vec<String>,
}

impl Evidence {
    pub fn add(&mut self, previous: Trail, failure: &Failure<'_>) -> Trail {
        let index = (self.written % RING_ENTRIES) as usize;
        if index == self.ring.len() {
            self.ring.push(Entry::default());
        }
        let entry = &mut self.ring[index];
        (entry.previous, entry.at) = (previous, failure.at);
        entry.text.clear();
        let mut append = |bytes: &[u8], limit: usize| {
            entry.text.extend_from_slice(bytes.get(..limit).unwrap_or(bytes));
            entry.text.len()
        };
        entry.pattern_end = append(failure.pattern.as_bytes(), LINE_BYTES);
        entry.account_end = append(failure.account, ACCOUNT_BYTES);
        append(failure.line, LINE_BYTES);
        self.written += 1;
        Trail(self.written)
    }

    pub fn findings(&self, trail: Trail) -> Findings {
        let mut findings = Findings::default();
        let entries = std::iter::successors(self.entry(trail), |entry| self.entry(entry.previous));
        for entry in entries.take(ENTRIES_SEARCHED) {
            let (names, line) = entry.text.split_at(entry.account_end);
            let (pattern, account) = names.split_at(entry.pattern_end);
            if findings.lines.is_empty() {
                findings.pattern = printable(pattern, LINE_BYTES);
            }
            if findings.lines.len() < LINES_SHOWN {
                let mut dated = String::with_capacity(line.len() + 24);
                let _ = write!(dated, "{} ", entry.at);
                push_printable(&mut dated, line, LINE_BYTES);
                findings.lines.push(dated);
            }
            let account = printable(account, ACCOUNT_BYTES);
            if !account.is_empty() && findings.accounts.len() < ACCOUNTS_SHOWN && !findings.accounts.contains(&account)
            {
                findings.accounts.push(account);
            }
        }
        findings.lines.reverse();
        findings.accounts.reverse();
        findings
    }

    fn entry(&self, Trail(number): Trail) -> Option<&Entry> {
        let index = number.checked_sub(1).filter(|index| self.written - index <= RING_ENTRIES)?;
        self.ring.get((index % RING_ENTRIES) as usize)
    }
}
