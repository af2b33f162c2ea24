//! Takes off what container runtimes and tools put around each line of a file. No I/O.
//!
//! The first line that shows a wrapper or a plain header decides for the whole file. Only that wrapper
//! is ever taken off, and only once, so what a client writes inside it stays inside.

use std::borrow::Cow;

use serde::Deserialize;

use super::journal::Decoder;
use super::lines::{Line, Lines};
use super::partial::Partials;
use crate::detect::header::Entry;
use crate::detect::scan::{ByteSet, Scan};
use crate::detect::stamp::{self, Stamp};
use crate::time::Timestamp;

const ESCAPE: u8 = 0x1b;
static CONTAINER_NAME: ByteSet = ByteSet::alphanumeric_and(b"._-@/");

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wrapper {
    None,
    DockerJson,
    Cri,
    /// `docker logs --timestamps`.
    Timestamp,
    Compose,
    /// `docker service logs --timestamps`. Without them it writes as Compose does.
    Swarm,
    JournalJson,
    JournalExport {
        has_crlf: bool,
    },
}

#[derive(Default)]
pub struct Unwrapper {
    wrapper: Option<Wrapper>,
    /// Whether the lines come from `grep`, which names their file.
    has_file_names: bool,
    partials: Partials,
    journal: Option<Box<Decoder>>,
}

impl Unwrapper {
    /// Whether records without colours would come out as they are.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.wrapper == Some(Wrapper::None) && !self.has_file_names
    }

    /// Whether a record may begin with a zero byte.
    pub fn is_binary(&self) -> bool {
        matches!(self.wrapper, Some(Wrapper::JournalExport { .. }))
    }

    /// Adds the line that `record` holds or completes, if any, to `out`.
    pub fn push(&mut self, record: &[u8], out: &mut Lines) {
        if let Some(Wrapper::JournalExport { has_crlf }) = self.wrapper {
            let record = record.before("\r").filter(|_| has_crlf).unwrap_or(record);
            return [record, b"\n"].into_iter().for_each(|bytes| self.journal().decode(bytes, out));
        }
        let wrapped = record.before("\r").unwrap_or(record).skip("\u{feff}");
        let text = without_colours(wrapped);
        if self.wrapper.is_none() {
            self.decide(&text, record.ends_with(b"\r"));
        }
        let text = self.has_file_names.then(|| past_file_name(&text)).flatten().unwrap_or(&text);
        let line = Line { text, wrapped: if text.len() < wrapped.len() { wrapped } else { &[] }, ..Line::default() };
        let output = Line { wrapped, is_output: true, ..line };
        let unwrapped = match self.wrapper.unwrap_or(Wrapper::None) {
            Wrapper::None => None,
            Wrapper::DockerJson => docker_json(text).map(|record| {
                let (log, at) = (without_colours(&record.log), time(record.time.as_bytes()));
                let whole = log.before("\n").map(|text| text.before("\r").unwrap_or(text));
                let piece = Line { text: whole.unwrap_or(&log), at, ..output };
                self.partials.add(record.stream.as_bytes(), piece, whole.is_some(), &[], out);
            }),
            Wrapper::Cri => cri(text).map(|(at, stream, is_last, text)| {
                self.partials.add(stream, Line { text, at: Some(at), ..output }, is_last, &[], out);
            }),
            Wrapper::Timestamp => timestamp(text).map(|(at, text)| out.push(Line { text, at: Some(at), ..output })),
            Wrapper::Compose => compose(text).map(|(container, text)| {
                let (at, text) = added_timestamp(text).map_or((None, text), |(at, text)| (Some(at), text));
                out.push(Line { text, at, container, ..output });
            }),
            Wrapper::Swarm => {
                swarm(text).map(|(at, container, text)| out.push(Line { text, at: Some(at), container, ..output }))
            }
            Wrapper::JournalJson => self.journal().decode_json(text, out),
            Wrapper::JournalExport { .. } => return self.push(record.skip("\u{feff}"), out),
        };
        if unwrapped.is_none() {
            out.push(line);
        }
    }

    /// Call it after reading from the middle of a file up to the place where the lines begin to count.
    pub fn forget_partial_lines(&mut self) {
        self.partials.give_up();
    }

    fn decide(&mut self, text: &[u8], has_crlf: bool) {
        self.wrapper = recognise(text, has_crlf).or_else(|| {
            let wrapper = recognise(past_file_name(text)?, has_crlf)?;
            self.has_file_names = true;
            Some(wrapper)
        });
        let has_header =
            |entry: Entry<'_>| entry.has_priority || (entry.stamp != Stamp::Absent && !entry.tag.is_empty());
        if self.wrapper.is_none() && has_header(Entry::parse(text)) {
            self.wrapper = Some(Wrapper::None);
        }
    }

    fn journal(&mut self) -> &mut Decoder {
        self.journal.get_or_insert_with(|| Box::new(Decoder::new(crate::sys::user_id(), std::process::id())))
    }
}

/// `None` for a line that shows nothing, such as Compose's `Attaching to`.
fn recognise(text: &[u8], has_crlf: bool) -> Option<Wrapper> {
    Some(match text {
        _ if cri(text).is_some() => Wrapper::Cri,
        _ if swarm(text).is_some() => Wrapper::Swarm,
        _ if added_timestamp(text).is_some() => Wrapper::Timestamp,
        _ if compose(text).is_some() => Wrapper::Compose,
        // Whether this time is the line's own or a wrapper's shows only on a line with a header.
        _ if timestamp(text).is_some() && Entry::parse(text).tag.is_empty() => return None,
        _ if stamp::split(text.trim_ascii_start()).is_some() => Wrapper::None,
        _ if text.begins_any(&["__CURSOR=", "__REALTIME_TIMESTAMP="]) => Wrapper::JournalExport { has_crlf },
        _ if docker_json(text).is_some() => Wrapper::DockerJson,
        _ if Decoder::default().decode_json(text, &mut Lines::default()).is_some() => Wrapper::JournalJson,
        // An access log.
        [b'{', .., b'}'] => Wrapper::None,
        _ if text.word().1.begins("- ") => Wrapper::None,
        _ => return None,
    })
}

#[derive(Deserialize)]
struct DockerRecord<'a> {
    /// Bytes, since a log need not be UTF-8.
    #[serde(borrow)]
    log: Cow<'a, [u8]>,
    #[serde(default)]
    stream: &'a str,
    #[serde(default)]
    time: &'a str,
}

/// `{"log":"text\n","stream":"stdout","time":"…"}`. All pieces of a line but the last lack the newline.
fn docker_json(text: &[u8]) -> Option<DockerRecord<'_>> {
    let record: DockerRecord<'_> = text.after("{").and_then(|_| serde_json::from_slice(text).ok())?;
    (!record.stream.is_empty() || !record.time.is_empty()).then_some(record)
}

/// `time stdout F text`, with `P` for all pieces of a line but the last.
fn cri(text: &[u8]) -> Option<(Timestamp, &[u8], bool, &[u8])> {
    let (date, rest) = text.word();
    let (stream, rest) = rest.word();
    let (flags, rest) = rest.word();
    let is_cri = matches!((stream, flags), (b"stdout" | b"stderr", [b'F' | b'P'] | [b'F' | b'P', b':', ..]));
    Some((is_cri.then(|| time(date))??, stream, flags.begins("F"), rest))
}

/// `time text`.
fn timestamp(text: &[u8]) -> Option<(Timestamp, &[u8])> {
    let (date, rest) = text.word();
    Some((time(date)?, rest))
}

/// A time that is not the line's own: it has nine decimals, or another date follows it.
fn added_timestamp(text: &[u8]) -> Option<(Timestamp, &[u8])> {
    let has_nanoseconds = text.get(20..29).is_some_and(|decimals| decimals.iter().all(u8::is_ascii_digit));
    timestamp(text).filter(|(_, rest)| has_nanoseconds || stamp::split(rest).is_some())
}

/// `name  | text`; podman-compose has `[name] | text`, and `kubectl logs --prefix` has `[pod/name] text`.
fn compose(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, rest) = text.skip("[").span(|byte| CONTAINER_NAME.has(byte));
    let rest = if text.begins("[") { rest.after("]")? } else { rest };
    let inner = if text.begins("[pod/") { rest } else { rest.trim_ascii_start().after("|")? };
    (!name.is_empty() && matches!(inner, [] | [b' ', ..])).then(|| (name, inner.skip(" ")))
}

/// `time task@node    | text`.
fn swarm(text: &[u8]) -> Option<(Timestamp, &[u8], &[u8])> {
    let (at, rest) = added_timestamp(text)?;
    let (task, text) = compose(rest)?;
    (task.contains(&b'@') && rest.get(task.len()..)?.begins("    ")).then_some((at, task, text))
}

/// What follows `file:`, `file:12:` or `12:`.
fn past_file_name(text: &[u8]) -> Option<&[u8]> {
    let text = text.skip("(standard ");
    let (name, rest) = text.cut_at(b':').filter(|_| stamp::split(text).is_none())?;
    let rest = rest.number().and_then(|(_, rest)| rest.after(":")).unwrap_or(rest);
    (!name.is_empty() && !name.iter().any(|byte| b" [<{".contains(byte)) && !rest.begins(" ")).then_some(rest)
}

fn time(date: &[u8]) -> Option<Timestamp> {
    let date = std::str::from_utf8(date).ok().filter(|_| date.get(10) == Some(&b'T'))?;
    date.parse::<jiff::Timestamp>().ok().map(|at| Timestamp(at.as_millisecond()))
}

#[inline(always)]
pub fn may_have_colours(text: &[u8]) -> bool {
    memchr::memchr(ESCAPE, text).is_some()
}

/// Removes the terminal's sequences that set a colour or erase to the end of the line.
pub fn without_colours(text: &[u8]) -> Cow<'_, [u8]> {
    if !may_have_colours(text) {
        return Cow::Borrowed(text);
    }
    let mut pieces = text.split(|&byte| byte == ESCAPE);
    let mut plain = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        match piece.after("[").map(|rest| rest.span(|byte| byte.is_ascii_digit() || b";:".contains(&byte)).1) {
            Some([b'm' | b'K', rest @ ..]) => plain.extend_from_slice(rest),
            _ => plain.extend([ESCAPE].iter().chain(piece)),
        }
    }
    Cow::Owned(plain)
}
