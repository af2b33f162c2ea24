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
    #[inline(always)]
    pub fn parse(raw: &'a [u8]) -> Self {
        let mut line = raw;
        while let [rest @ .., b'\n' | b'\r' | b'\0'] = line {
            line = rest;
        }
        let (has_priority, dated) = match line {
            [b'<', b'0'..=b'9', b'0'..=b'9', b'>', rest @ ..] => (true, rest),
            _ => (false, line),
        };
        match stamp::split(dated) {
            Some((stamp, body)) => Self { stamp, has_priority, ..Self::of_body(body) },
            None => Self::undated(line),
        }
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
    fn undated(line: &'a [u8]) -> Self {
        let line = line.skip(BOM).trim_ascii_start();
        let past_priority = past_priority(line);
        past_priority.and_then(|rest| Self::rfc5424(rest.after("1 ")?)).unwrap_or_else(|| {
            let rest = past_priority.unwrap_or(line);
            let (stamp, body) = stamp::split(rest.skip(" ")).unwrap_or((Stamp::Absent, rest));
            Self { stamp, has_priority: past_priority.is_some(), ..Self::of_body(body) }
        })
    }

    fn rfc5424(text: &'a [u8]) -> Option<Self> {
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
        Some(Self { stamp, has_priority: true, host, tag, pid, message, body: None })
    }

    #[inline(always)]
    fn of_body(body: &'a [u8]) -> Self {
        let (host, after_host) = body.span(|byte| HOST.has(byte));
        if let ([.., last], [b' ', rest @ ..]) = (host, after_host)
            && *last != b':'
            && let Some(tagged) = Self::tagged(rest)
        {
            return Self { host, body: Some(body), ..tagged };
        }
        Self::of_unusual_body(body)
    }

    fn of_unusual_body(body: &'a [u8]) -> Self {
        let untagged = Self { message: body, body: Some(body), ..Self::default() };
        let (host, rest) = body.word();
        // BusyBox and BSD put `mail.info` or `<mail.info>` after the host.
        let (priority, after_priority) = rest.word();
        let is_priority = priority.contains(&b'.')
            && priority.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'7' | b'.' | b'<' | b'>'));
        if let Some(tagged) = Self::tagged(body) {
            // A local socket gives no host.
            Self { body: Some(body), ..tagged }
        } else if !host.iter().all(|&byte| HOST.has(byte)) {
            untagged
        } else if let Some(tagged) = Self::tagged(after_priority).filter(|_| is_priority) {
            Self { host, ..tagged }
        } else if rest.begins("last message repeated ") {
            Self { host, message: rest, ..untagged }
        } else {
            untagged
        }
    }

    /// Reads `tag[pid]: message`.
    #[inline(always)]
    fn tagged(text: &'a [u8]) -> Option<Self> {
        // Comparing a whole word costs less than testing its bytes.
        let unread = text.after("postfix/").map_or_else(|| text.skip("dovecot"), |daemon| daemon.skip("smtpd"));
        let (_, after_tag) = unread.span(|byte| NAME.has(byte));
        let (tag, _) = text.split_at(text.len() - after_tag.len());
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
            _ => return None,
        };
        (!tag.is_empty()).then_some(Self { tag, pid, message, ..Self::default() })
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
