//! The fast way through a header: a usual date, the host of the line before, and a tag that was seen before.
//!
//! That is enough to reject the lines that concern nobody, which are most of a real log. Every line that
//! it is unsure of takes the long way through [`Entry::parse`], which gives the same results.

use super::header::{Entry, HOST, NAME, without_line_end, without_priority};
use super::scan::Scan;
use super::search::{self, Block};
use super::services::{Builtin, Interest, by_tag, interest_in};
use super::settings::Builtins;
use super::stamp::{self, Stamp};

const SLOTS: usize = 128;
/// How many bytes are compared at once. A host or a tag must be shorter.
const WIDTH: usize = 32;

/// A word with the byte that ends it, and whatever followed that.
#[derive(Clone, Copy)]
struct Word {
    bytes: [u8; WIDTH],
    /// A bit for each byte that must be the same.
    mask: u64,
    length: usize,
}

impl Word {
    const NONE: Self = Self { bytes: [0; WIDTH], mask: u64::MAX, length: 0 };

    fn at_start_of(text: &[u8; WIDTH], length: usize) -> Self {
        Self { bytes: *text, mask: (2 << length) - 1, length }
    }

    #[inline(always)]
    fn starts(&self, text: &[u8; WIDTH]) -> bool {
        let halves = text.as_chunks().0.iter().zip(self.bytes.as_chunks().0);
        let equal = halves
            .rfold(0, |equal, (ours, theirs)| equal << search::WIDTH | Block::new(ours).equals(Block::new(theirs)));
        u64::from(equal) & self.mask == self.mask
    }
}

#[derive(Clone, Copy)]
struct Tag {
    word: Word,
    interest: Interest,
    service: Option<Builtin>,
}

pub struct UsualHeaders {
    builtins: Builtins,
    host: Word,
    tags: Box<[Tag; SLOTS]>,
}

/// A header that has been read up to the end of its tag.
#[derive(Clone, Copy)]
pub struct UsualHeader<'a> {
    pub interest: Interest,
    /// The service that owns the tag.
    pub service: Option<Builtin>,
    stamp: Stamp<'a>,
    has_priority: bool,
    body: &'a [u8],
    host_length: usize,
    tag_length: usize,
}

impl UsualHeaders {
    pub fn new(builtins: Builtins) -> Self {
        let unused = Tag { word: Word::NONE, interest: Interest::Lines, service: None };
        Self { builtins, host: Word::NONE, tags: Box::new([unused; SLOTS]) }
    }

    #[inline(always)]
    pub fn read<'a>(&mut self, line: &'a [u8]) -> Option<UsualHeader<'a>> {
        let (has_priority, dated) = without_priority(line);
        let (stamp, body) = stamp::split_usual(dated)?;
        let start = body.first_chunk()?;
        if !self.host.starts(start) {
            self.host = host_at(start)?;
        }
        let start = body.get(self.host.length + 1..)?.first_chunk()?;
        let tag = &mut self.tags[slot_of(start)];
        if !tag.word.starts(start) {
            *tag = tag_at(start, self.builtins)?;
        }
        let (host_length, tag_length) = (self.host.length, tag.word.length);
        let Tag { interest, service, .. } = *tag;
        Some(UsualHeader { interest, service, stamp, has_priority, body, host_length, tag_length })
    }
}

impl<'a> UsualHeader<'a> {
    /// All that follows the host.
    #[inline(always)]
    pub fn text(&self) -> &'a [u8] {
        self.body.get(self.host_length + 1..).unwrap_or_default()
    }

    #[inline(always)]
    pub fn entry(&self) -> Option<Entry<'a>> {
        let Self { stamp, has_priority, .. } = *self;
        let body = without_line_end(self.body);
        let (host, rest) = body.split_at_checked(self.host_length)?;
        let (tag, after_tag) = rest.get(1..)?.split_at_checked(self.tag_length)?;
        Some(Entry { stamp, has_priority, host, body: Some(body), ..Entry::with_tag(tag, after_tag)? })
    }
}

/// Goes by the first letters, as the tag's end is not known yet. Postfix's tags differ only after the slash.
#[inline(always)]
fn slot_of(text: &[u8; WIDTH]) -> usize {
    let letters = match *text {
        [b'p', _, _, _, _, _, _, b'/', a, b, c, d, e, ..] => u32::from_le_bytes([a, b, c, d ^ e]),
        [a, b, c, d, ..] => u32::from_le_bytes([a, b, c, d]),
    };
    (letters.wrapping_mul(0x9e37_79b1) >> 25) as usize % SLOTS
}

#[inline(never)]
fn host_at(text: &[u8; WIDTH]) -> Option<Word> {
    let (host @ [.., last], [b' ', ..]) = text.span(|byte| HOST.has(byte)) else { return None };
    (*last != b':').then(|| Word::at_start_of(text, host.len()))
}

#[inline(never)]
fn tag_at(text: &[u8; WIDTH], builtins: Builtins) -> Option<Tag> {
    let (tag @ [_, ..], [b'[' | b':', ..]) = text.span(|byte| NAME.has(byte)) else { return None };
    Some(Tag { word: Word::at_start_of(text, tag.len()), interest: interest_in(tag, builtins), service: by_tag(tag) })
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;
    use crate::detect::{Detector, LogClock, Settings, Source};
    use crate::time::Timestamp;

    /// The slow twin is a detector that parses every header.
    #[test]
    fn the_fast_way_changes_no_result() {
        let cases = include_str!("../../tests/fixtures/logs/cases.jsonl").lines();
        let cases = cases.map(|case| serde_json::from_str::<serde_json::Value>(case).unwrap()["lines"].take());
        let captured: Vec<String> =
            cases.flat_map(|lines| serde_json::from_value::<Vec<String>>(lines).unwrap()).collect();
        let hosts =
            ["mail", "mail", "mx2", "exactly-15-long", "a-host-with-a-long-name.example.org", "tag:", "<2.4> mail"];
        let tags = [
            "postfix/qmgr[7]",
            "postfix/smtp[7]",
            "postfix/cleanup[7]",
            "CRON[7]",
            "syslogd",
            "sshd[7]",
            "mail.info dovecot",
            "a",
            "postfix/submissions/smtpd[7]",
            "postfix/submission/smtpd[7",
            "a-tag-that-is-too-long-to-be-remembered",
        ];
        let texts = [
            "4AB: removed, and nothing more",
            "last message repeated 2 times",
            "Failed password for a from 192.0.2.9 port 2 ssh2",
        ];
        let mut random = fastrand::Rng::with_seed(5);
        for builtins in [Builtins::default(), Builtins::NONE.with("sshd").unwrap()] {
            let [mut fast, mut slow] = [(); 2].map(|()| Detector::new(Settings { builtins, ..Settings::default() }));
            let (mut headers, mut skipped) = (UsualHeaders::new(builtins), 0);
            let mut clocks = [(); 2].map(|()| LogClock::new(TimeZone::UTC, Timestamp(1_797_761_700_000)));
            let mut results = [Vec::new(), Vec::new()];
            for number in 0..30_000 {
                let own = captured[number % captured.len()].splitn(3, ' ').nth(2).unwrap();
                let text = if random.bool() {
                    own.into()
                } else {
                    let text =
                        random.choice(texts).filter(|_| random.bool()).unwrap_or(own.split_once(": ").unwrap().1);
                    format!("{}: {text}", random.choice(tags).unwrap())
                };
                let time = format!("10:{:02}:{:02}", number / 600, number / 10 % 60);
                let date =
                    [format!("Mar  2 {time}"), format!("<22>Mar  2 {time}"), format!("2026-03-02T{time}.000000+00:00")];
                let line = format!("{} {} {text}", random.choice(&date).unwrap(), random.choice(hosts).unwrap());
                if let Some(header) = headers.read(line.as_bytes()) {
                    skipped += usize::from(header.interest != Interest::Lines);
                    assert!(header.entry().is_none_or(|entry| entry == Entry::parse(line.as_bytes())), "{line}");
                }
                let ([fast_clock, slow_clock], [fast_results, slow_results]) = (&mut clocks, &mut results);
                let (raw, number) = (line.as_bytes(), number as u64);
                let fast = fast.recorded_line(raw, Source(1), number, fast_clock, &mut |seen, line| {
                    fast_results.push(format!("{line} {seen:?}"));
                });
                let slow = slow
                    .slowly(raw, number, slow_clock, &mut |seen, line| slow_results.push(format!("{line} {seen:?}")));
                assert_eq!(fast, slow, "{line}");
            }
            assert!(results[0] == results[1] && results[0].len() > 100 && skipped > 3000, "{skipped}");
        }
    }
}
