//! Hands observations to the caller, at once or after they were kept back.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::copies::{Copies, Writes};
use super::finding::{Fate, Rule};
use super::header::Entry;
use super::observation::{Failure, Observation};
use super::redact::without_passwords;
use super::table::{digest, mix};
use super::{PatternSet, Source};
use crate::time::Timestamp;

/// The most failures that one line can stand for, by its count of attempts or of repeats.
pub const MOST_PER_LINE: u32 = 1000;
/// Of an account or a line that is kept back.
const KEPT_BYTES: usize = 512;
/// Nothing is kept back for this long, so a later deadline means that the clock went back.
const BEYOND_ANY_DEADLINE: Duration = Duration::from_secs(10);

/// Takes an observation, and the number of the line that it stems from.
pub type Sink<'a> = &'a mut dyn FnMut(Observation<'_>, u64);

/// A line that matters, with its times worked out.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub entry: &'a Entry<'a>,
    pub source: Source,
    pub number: u64,
    /// More than 1 for `message repeated`.
    pub times: u32,
    /// When it is read. In a recorded log that is its own time.
    pub now: Timestamp,
    pub at: Timestamp,
    pub is_live: bool,
}

impl Line<'_> {
    /// Tells apart the hosts whose lines one relay forwards.
    pub fn sender(&self) -> u64 {
        sender(self.source, self.entry)
    }
}

pub fn sender(source: Source, entry: &Entry<'_>) -> u64 {
    digest(mix(0, source.0), entry.host)
}

/// A failure or login that waits for later lines.
pub struct Kept {
    number: u64,
    pub at: Timestamp,
    account: Vec<u8>,
    text: Vec<u8>,
}

pub fn is_due(deadline: Timestamp, now: Timestamp) -> bool {
    deadline <= now || deadline > now + BEYOND_ANY_DEADLINE
}

#[derive(Default)]
pub struct Buffers {
    text: Vec<u8>,
    redacted: Vec<u8>,
    pub copies: Copies,
    /// They may change the weights of built-in rules.
    pub patterns: Arc<PatternSet>,
    pub omits_lines: bool,
}

impl Buffers {
    pub fn new(patterns: &Arc<PatternSet>) -> Self {
        Self { patterns: patterns.clone(), ..Self::default() }
    }

    pub fn safe_text<'a>(&'a mut self, entry: &Entry<'a>) -> &'a [u8] {
        if self.omits_lines { &[] } else { without_passwords(entry.text(&mut self.text), &mut self.redacted) }
    }
}

pub struct Reporter<'a, 's> {
    pub sink: Sink<'s>,
    pub buffers: &'a mut Buffers,
}

impl Reporter<'_, '_> {
    /// How many of the events that `line` stands for have not been read before.
    pub fn first_sightings(&mut self, line: &Line<'_>, writes: Writes) -> u32 {
        self.buffers.copies.first_sightings(line, writes)
    }

    /// A `count` of 0 means that other lines have counted it all.
    #[inline]
    pub fn failure(&mut self, rule: &Rule, ip: IpAddr, account: &[u8], count: u32, line: &Line<'_>) -> Fate {
        let count = count.saturating_mul(self.buffers.patterns.weight_of_builtin(rule.name));
        if count == 0 {
            return Fate::SetAside;
        }
        let (pattern, severity, text) = (rule.name, rule.severity, self.buffers.safe_text(line.entry));
        let failure = Failure { ip, at: line.at, pattern, severity, count, account, line: text };
        (self.sink)(Observation::Failure(failure), line.number);
        Fate::Counted
    }

    pub fn login(&mut self, ip: IpAddr, account: &[u8], line: &Line<'_>) {
        (self.sink)(Observation::Login { ip, account, at: line.at }, line.number);
    }

    pub fn outage(&mut self, service: &'static str, line: &Line<'_>) {
        (self.sink)(Observation::Outage { service }, line.number);
    }

    pub fn keep(&mut self, account: &[u8], line: &Line<'_>) -> Kept {
        let short = |text: &[u8]| text.get(..KEPT_BYTES).unwrap_or(text).to_vec();
        Kept {
            number: line.number,
            at: line.at,
            account: short(account),
            text: short(self.buffers.safe_text(line.entry)),
        }
    }

    pub fn kept_failure(&mut self, rule: &Rule, ip: IpAddr, count: u32, kept: &Kept) {
        let Kept { number, at, account, text } = kept;
        let count = count.saturating_mul(self.buffers.patterns.weight_of_builtin(rule.name));
        let failure = Failure { ip, at: *at, pattern: rule.name, severity: rule.severity, count, account, line: text };
        if count > 0 {
            (self.sink)(Observation::Failure(failure), *number);
        }
    }

    pub fn kept_login(&mut self, ip: IpAddr, kept: &Kept) {
        (self.sink)(Observation::Login { ip, account: &kept.account, at: kept.at }, kept.number);
    }
}
