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
pub static NAME: ByteSet = ByteSet::alphanumeric_and(b"._-/@+");
pub static HOST: ByteSet = ByteSet::alphanumeric_and(b"._-:%");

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
    /// Where the header has an unusual form: the line as it stands, which a pattern may be written for.
    pub as_written: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    #[inline(always)]
    pub fn parse(raw: &'a [u8]) -> Self {
        let line = without_line_end(raw);
        let (has_priority, dated) = without_priority(line);
        match stamp::split(dated) {
            Some((stamp @ (Stamp::Iso(_) | Stamp::Traditional(_)), body)) => {
                Self { stamp, has_priority, ..Self::of_body(body) }
            }
            Some((stamp, body)) => Self { stamp, has_priority, as_written: Some(dated), ..Self::of_body(body) },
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

    /// What patterns are tried on, in order: [`Self::text`], the line as it was written, without and with its date,
    /// and as it was `wrapped`, where those differ from it. Each is followed by itself without trailing spaces.
    pub fn texts<'b>(
        &self,
        wrapped: &'b [u8],
        buffer: &'b mut Vec<u8>,
    ) -> impl Iterator<Item = &'b [u8]> + Clone + use<'b>
    where
        'a: 'b,
    {
        let text = self.text(buffer);
        let written = self.as_written.filter(|_| self.body.is_none()).and_then(stamp::split).map(|(_, body)| body);
        let wrapped = (!wrapped.is_empty())
            .then(|| Entry::parse(wrapped))
            .map(|outer| outer.as_written.or(outer.body).unwrap_or(outer.message));
        let trimmed = |text: &'b [u8]| Some(text.trim_ascii_end()).filter(|trimmed| trimmed.len() < text.len());
        let texts = [Some(text), written, self.as_written, wrapped].into_iter().flatten();
        texts.flat_map(move |text| std::iter::once(text).chain(trimmed(text)))
    }

    /// For a line that has something before its date, or no date.
    fn undated(line: &'a [u8]) -> Self {
        let line = line.skip(BOM).trim_ascii_start();
        let past_priority = past_priority(line);
        let (rest, has_priority) = (past_priority.unwrap_or(line), past_priority.is_some());
        rest.after("1 ").and_then(|fields| Self::rfc5424(fields, has_priority, rest)).unwrap_or_else(|| {
            let (stamp, body) = stamp::split(rest.skip(" ")).unwrap_or((Stamp::Absent, rest));
            let entry = Self { stamp, has_priority, ..Self::of_body(body) };
            if matches!(stamp, Stamp::Unusual(_)) { Self { as_written: Some(rest), ..entry } } else { entry }
        })
    }

    /// `fields` follow the version in `line`. A file may lack the priority, and then the date must show the format.
    fn rfc5424(fields: &'a [u8], has_priority: bool, line: &'a [u8]) -> Option<Self> {
        let (date, rest) = fields.cut_at(b' ')?;
        let stamp = stamp::split(date).map(|(stamp, _)| stamp).or(has_priority.then_some(Stamp::Absent))?;
        Some(Self {
            stamp,
            has_priority,
            as_written: (!has_priority).then_some(line),
            ..Self::of_rfc5424_fields(rest)?
        })
    }

    fn of_rfc5424_fields(text: &'a [u8]) -> Option<Self> {
        let mut rest = text;
        let mut field = || {
            let (value, after) = rest.cut_at(b' ')?;
            rest = after;
            Some(if value == b"-" { &[] } else { value })
        };
        let (host, tag, pid, _message_id) = (field()?, field()?, field()?, field()?);
        // rsyslog keeps the space that followed the colon of the original tag.
        let message = past_structured_data(rest)?.skip(" ").skip(BOM).skip(" ");
        Some(Self { host, tag, pid, message, ..Self::default() })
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
        if let Some(entry) = Self::of_foreign_body(body) {
            Self { as_written: Some(body), body: None, ..entry }
        } else if let Some(tagged) = Self::tagged(body) {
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

    /// The files of other syslog daemons than rsyslog and syslog-ng.
    fn of_foreign_body(body: &'a [u8]) -> Option<Self> {
        let is_name = |word: &[u8]| !word.is_empty() && word.iter().all(|&byte| NAME.has(byte));
        let is_program = |word: &[u8]| is_name(word) && word.number().is_none();
        let with_host = |text: &'a [u8]| {
            let (host, rest) = text.word();
            let hosted = || Some(Self { host, ..Self::tagged(rest).filter(|_| is_name(host))? });
            Self::tagged(text).or_else(hosted)
        };
        let (first, rest) = body.word();
        if let Some(priority) = first.after("<") {
            // FreeBSD's `syslogd -v`: `<2.4>` or `<mail.warn>` before the host.
            priority.before(">").filter(|priority| is_name(priority) && priority.contains(&b'.'))?;
            with_host(rest)
        } else if first.begins("[") && stamp::split_unix(body).is_some() {
            // OpenWrt's `logread -t` repeats the time.
            with_host(rest)
        } else if let Some(tag) = first.after("[") {
            // metalog. nginx has a level and SOGo a pid in that place.
            let tag = tag.before("]").filter(|tag| is_program(tag) && !is_level(tag))?;
            Some(Self { tag, message: rest, ..Self::default() })
        } else if let Some(priority) = first.before(":") {
            // socklog: `mail.warn:`, and then the message as it was sent.
            priority.cut_at(b'.').filter(|(_, level)| is_level(level))?;
            let is_facility = priority.begins_any(&["mail.", "auth.", "authpriv.", "daemon."]);
            with_host(stamp::split(rest).map(|(_, rest)| rest).or(is_facility.then_some(rest))?)
        } else if matches!(
            first,
            [b'2', b'0', b'0'..=b'9', b'0'..=b'9']
                | [b'A'..=b'Z', b'A'..=b'Z', b'T']
                | [b'A'..=b'Z', b'A'..=b'Z', b'S', b'T']
        ) {
            // A year, or a zone's name, after the time.
            with_host(rest)
        } else {
            // RFC 5424 as FreeBSD stores it, without priority and version.
            let is_plain = |entry: &Self| entry.pid.iter().all(u8::is_ascii_digit) && is_program(entry.tag);
            let has_no_message_id = rest.word().1.word().1.begins("- ");
            Self::of_rfc5424_fields(body).filter(|entry| has_no_message_id && is_name(first) && is_plain(entry))
        }
    }

    /// Reads `tag[pid]: message`.
    #[inline(always)]
    fn tagged(text: &'a [u8]) -> Option<Self> {
        let (tag, after_tag) = text.span(|byte| NAME.has(byte));
        Self::with_tag(tag, after_tag)
    }

    #[inline(always)]
    pub(super) fn with_tag(tag: &'a [u8], after_tag: &'a [u8]) -> Option<Self> {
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
            [b' ', message @ ..] if !pid.is_empty() || tag.len() + after_tag.len() - rest.len() == CUT_TAG => message,
            _ => return None,
        };
        let message = message.after("[ID ").and_then(past_solaris_id).unwrap_or(message);
        (!tag.is_empty()).then_some(Self { tag, pid, message, ..Self::default() })
    }
}

#[inline(always)]
pub(super) fn without_line_end(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b'\n' | b'\r' | b'\0'] = line {
        line = rest;
    }
    line
}

/// Whether `line` starts with a priority of the usual two digits, and what follows that.
#[inline(always)]
pub(super) fn without_priority(line: &[u8]) -> (bool, &[u8]) {
    match line {
        [b'<', b'0'..=b'9', b'0'..=b'9', b'>', rest @ ..] => (true, rest),
        _ => (false, line),
    }
}

/// What follows `[ID 947731 mail.warning] `, given all but its first word.
#[cold]
fn past_solaris_id(text: &[u8]) -> Option<&[u8]> {
    let (priority, rest) = text.number()?.1.after(" ")?.word();
    priority.before("]")?.cut_at(b'.').filter(|(_, level)| is_level(level)).map(|_| rest)
}

fn is_level(word: &[u8]) -> bool {
    let levels = ["debug", "info", "notice", "warn", "warning", "err", "error", "crit", "alert", "emerg"];
    levels.iter().any(|level| level.as_bytes().eq_ignore_ascii_case(word))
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
