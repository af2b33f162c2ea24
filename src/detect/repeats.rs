//! The two ways in which syslog daemons fold repeated messages.

use super::Source;
use super::header::Entry;
use super::report::MOST_PER_LINE;
use super::scan::Scan;

/// When two senders share a slot, a `last message repeated` of one may be ignored.
const SENDERS: usize = 64;
const LONGEST_LINE: usize = 2048;

pub enum Repeat<'a> {
    /// rsyslog's `message repeated 3 times: [ text]`.
    Quoted(u32, &'a [u8]),
    /// The older `last message repeated 3 times`.
    Previous(u32),
}

impl<'a> Repeat<'a> {
    /// Only the start of a message is the syslog daemon's own.
    #[inline(always)]
    pub fn of(message: &'a [u8]) -> Option<Self> {
        let times = |text: &'a [u8]| {
            let (times, rest) = text.number().filter(|(times, _)| *times > 0)?;
            Some((times.min(MOST_PER_LINE), rest.after(" time")?.skip("s")))
        };
        let [b'm' | b'l', ..] = message else { return None };
        if let Some(rest) = message.after("message repeated ") {
            let (times, rest) = times(rest)?;
            let text = rest.after(": [")?.skip(" ");
            return Some(Self::Quoted(times, text.trim_ascii_end().before("]").unwrap_or(text)));
        }
        let (times, rest) = times(message.after("last message repeated ")?)?;
        rest.trim_ascii_end().is_empty().then_some(Self::Previous(times))
    }
}

/// Each sender's last line, if it was one that counted.
pub struct LastLines([(Source, Vec<u8>); SENDERS]);

impl LastLines {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| (Source(0), Vec::new())))
    }

    #[inline(always)]
    pub fn note(&mut self, source: Source, raw: &[u8], counted: bool) {
        let (owner, line) = self.slot(source);
        if counted || *owner == source {
            line.clear();
        }
        if counted && raw.len() <= LONGEST_LINE {
            *owner = source;
            line.extend_from_slice(raw);
        }
    }

    /// Whether the next line of `source` could repeat one that counted.
    #[inline(always)]
    pub fn has_counted(&mut self, source: Source) -> bool {
        !self.slot(source).1.is_empty() && self.slot(source).0 == source
    }

    /// The line that `entry` says was repeated. Its tag, if any, is the program's or the syslog daemon's.
    pub fn repeated_by(&mut self, source: Source, entry: &Entry<'_>) -> Option<Vec<u8>> {
        let (owner, line) = self.slot(source);
        let last = Entry::parse(line);
        let is_same =
            last.host == entry.host && (entry.tag.is_empty() || entry.tag == last.tag || entry.tag == b"syslogd");
        (*owner == source && is_same && !line.is_empty()).then(|| line.clone())
    }

    #[inline(always)]
    fn slot(&mut self, source: Source) -> &mut (Source, Vec<u8>) {
        &mut self.0[(source.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58) as usize % SENDERS]
    }
}
