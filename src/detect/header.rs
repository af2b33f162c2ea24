//! Splits one log message into date, host, program tag and text.
//!
//! It reads RFC 3164 and RFC 5424, the lines of syslog files and `journalctl`, and the date at the
//! start of a server's own file. Host and tag are held to narrow alphabets, so that client text early
//! in an untagged line cannot pass for them.

use super::scan::{ByteSet, Scan};
use super::stamp::{self, Stamp};

const BOM: &str = "\u{feff}";
/// rsyslog's traditional forwarding cuts `tag[pid]:` to this length, colon and all.
const CUT_TAG: usize = 32;
static NAME: ByteSet = ByteSet::alphanumeric_and(b"._-/@+");
static HOST: ByteSet = ByteSet::alphanumeric_and(b"._-:%");

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Entry<'a> {
    pub stamp: Stamp<'a>,
    /// Whether it began with `<priority>`, as only a syslog sender's message does.
    pub has_priority: bool,
    pub host: &'a [u8],
    /// Empty in a server's own file.
    pub tag: &'a [u8],
    pub pid: &'a [u8],
    pub message: &'a [u8],
    /// All that follows the date, unless that is not of the form `host tag[pid]: message`.
    pub body: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn parse(raw: &'a [u8]) -> Self {
        let mut line = raw;
        while let [rest @ .., b'\n' | b'\r' | b'\0'] = line {
            line = rest;
        }
        let mut entry = Self::default();
        if let Some((stamp, body)) = stamp::split(line) {
            entry.stamp = stamp;
            entry.read_body(body);
        } else {
            entry.read_undated(line);
        }
        entry
    }

    pub fn has_header(&self) -> bool {
        self.has_priority || self.stamp != Stamp::Absent || !self.tag.is_empty()
    }

    /// `host tag[pid]: message`, whatever the form it came in.
    pub fn text<'b>(&self, buffer: &'b mut Vec<u8>) -> &'b [u8]
    where
        'a: 'b,
    {
        if let Some(body) = self.body {
            return body;
        }
        buffer.clear();
        let mut push = |before: &str, field: &[u8], after: &str| {
            if !field.is_empty() {
                [before.as_bytes(), field, after.as_bytes()].iter().for_each(|part| buffer.extend_from_slice(part));
            }
        };
        push("", self.host, " ");
        push("", self.tag, if self.pid.is_empty() { ": " } else { "" });
        push("[", self.pid, "]: ");
        push("", self.message, "");
        buffer
    }

    /// For a line that has something before its date, or no date.
    fn read_undated(&mut self, line: &'a [u8]) {
        let line = line.skip(BOM).trim_ascii_start();
        let rest = past_priority(line).inspect(|_| self.has_priority = true).unwrap_or(line);
        if self.has_priority && rest.after("1 ").and_then(|fields| self.read_rfc5424(fields)).is_some() {
            return;
        }
        let (stamp, body) = stamp::split(rest.skip(" ")).unwrap_or((Stamp::Absent, rest));
        self.stamp = stamp;
        self.read_body(body);
    }

    fn read_rfc5424(&mut self, text: &'a [u8]) -> Option<()> {
        let mut rest = text;
        let mut field = || {
            let (value, after) = rest.cut_at(b' ')?;
            rest = after;
            Some(if value == b"-" { &[] } else { value })
        };
        let (date, host, tag, pid, _message_id) = (field()?, field()?, field()?, field()?, field()?);
        // rsyslog keeps the space that followed the colon of the original tag.
        let message = past_structured_data(rest)?.skip(" ").skip(BOM).skip(" ");
        let stamp = stamp::split(date).map_or(Stamp::Absent, |(stamp, _)| stamp);
        *self = Self { stamp, has_priority: true, host, tag, pid, message, body: None };
        Some(())
    }

    #[inline(always)]
    fn read_body(&mut self, body: &'a [u8]) {
        self.body = Some(body);
        let (host, after_host) = body.span(|byte| HOST.has(byte));
        if let ([.., last], [b' ', rest @ ..]) = (host, after_host)
            && *last != b':'
            && self.read_tag(rest)
        {
            self.host = host;
        } else {
            self.read_unusual_body(body);
        }
    }

    fn read_unusual_body(&mut self, body: &'a [u8]) {
        // A local socket gives no host.
        if self.read_tag(body) {
            return;
        }
        self.message = body;
        let (host, rest) = body.word();
        if !host.iter().all(|&byte| HOST.has(byte)) {
            return;
        }
        // BusyBox and BSD put `mail.info` or `<mail.info>` after the host.
        let (priority, after_priority) = rest.word();
        let is_priority = priority.contains(&b'.')
            && priority.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'7' | b'.' | b'<' | b'>'));
        if is_priority && self.read_tag(after_priority) {
            (self.host, self.body) = (host, None);
        } else if rest.begins("last message repeated ") {
            (self.host, self.message) = (host, rest);
        }
    }

    /// Takes `tag[pid]: message` if that is what `text` is.
    #[inline(always)]
    fn read_tag(&mut self, text: &'a [u8]) -> bool {
        let (tag, after_tag) = text.span(|byte| NAME.has(byte));
        let (pid, rest) = match after_tag {
            [b'[', rest @ ..] => {
                let (pid, rest) = rest.span(|byte| byte.is_ascii_digit());
                (pid, rest.skip("]"))
            }
            _ => (&[][..], after_tag),
        };
        let message = match rest {
            [b':', b' ', message @ ..] => message,
            [b':'] => &[],
            [b':', message @ ..] if !pid.is_empty() => message,
            [b' ', message @ ..] if !pid.is_empty() || text.len() - rest.len() == CUT_TAG => message,
            _ => return false,
        };
        if tag.is_empty() {
            return false;
        }
        (self.tag, self.pid, self.message) = (tag, pid, message);
        true
    }
}

/// What follows `<22>`, or `214 <22>` where an octet count was left on.
fn past_priority(line: &[u8]) -> Option<&[u8]> {
    let line = line.number().and_then(|(_, rest)| rest.after(" ")).unwrap_or(line);
    line.after("<")?.number().filter(|(priority, _)| *priority < 1000)?.1.after(">")
}

fn past_structured_data(text: &[u8]) -> Option<&[u8]> {
    if let Some(rest) = text.after("-") {
        return Some(rest);
    }
    let (mut rest, mut quoted) = (text.after("[")?, false);
    loop {
        rest = match rest {
            [b'\\', _, rest @ ..] if quoted => rest,
            [b'"', rest @ ..] => {
                quoted = !quoted;
                rest
            }
            [b']', b'[', rest @ ..] => rest,
            [b']', rest @ ..] if !quoted => return Some(rest),
            [_, rest @ ..] => rest,
            [] => return None,
        };
    }
}
