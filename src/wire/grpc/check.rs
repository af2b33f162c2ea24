//! Picks the few fields we need out of a `CheckRequest` (proto/ext_authz.proto) as it streams past.
//!
//! Everything else is passed over without being stored, so no cookie or body is large enough to push
//! the address or the path out of sight.

use super::{Check, HttpRequest};
use crate::address::parse_ip;

/// Envoy's default limit for all of a request's headers, the path included, is a little lower.
pub const MAX_PATH: usize = 64 << 10;
/// How much of the end of a forwarding header is kept.
pub const MAX_HEADER_VALUE: usize = 512;
/// Longer than any address, and than any header name that we want.
const MAX_WORD: usize = 64;
const WANTED_HEADERS: [&[u8]; 3] = [b"x-forwarded-for", b"x-envoy-external-address", b"x-real-ip"];
const FORWARDED_FOR: usize = 0;

/// The messages that lead to a field we want.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Message {
    Attributes,
    Source,
    Address,
    SocketAddress,
    Request,
    Http,
    HeaderMap,
    Header,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Text {
    Source,
    Path,
    Key,
    Value,
    Unwanted,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Tag,
    Number,
    Length {
        field: u64,
    },
    Text {
        text: Text,
        end: u64,
    },
    Malformed,
}

#[derive(Default)]
pub struct CheckReader {
    state: State,
    position: u64,
    /// The unfinished varint, and how many of its bits have come.
    varint: (u64, u32),
    /// The messages we are inside of, each with the position of its end.
    open: Vec<(Message, u64)>,
    source: Vec<u8>,
    has_http: bool,
    path: Vec<u8>,
    path_is_cut: bool,
    key: Vec<u8>,
    value: Vec<u8>,
    /// In the order of `WANTED_HEADERS`; empty when absent.
    headers: [Vec<u8>; 3],
}

impl CheckReader {
    /// Makes ready for another message, and keeps the buffers.
    pub fn reset(&mut self) {
        (self.state, self.position, self.varint) = (State::Tag, 0, (0, 0));
        (self.has_http, self.path_is_cut) = (false, false);
        self.open.clear();
        for buffer in [&mut self.source, &mut self.path, &mut self.key, &mut self.value] {
            buffer.clear();
        }
        self.headers.iter_mut().for_each(Vec::clear);
        self.path.shrink_to(4 << 10);
    }

    /// Reads the next part of the message. The path may grow to `path_limit` bytes.
    pub fn read(&mut self, mut input: &[u8], path_limit: usize) {
        while !input.is_empty() && self.state != State::Malformed {
            if let State::Text { text, end } = self.state {
                let (part, rest) = input.split_at((end - self.position).min(input.len() as u64) as usize);
                self.keep(text, part, path_limit);
                self.position += part.len() as u64;
                input = rest;
            } else if let Some(number) = self.read_varint(&mut input) {
                self.state = self.after_varint(number).unwrap_or(State::Malformed);
            }
            self.close_what_ends_here();
        }
    }

    /// Whether all that was read is a whole, well-formed message.
    pub fn is_whole(&self) -> bool {
        self.state == State::Tag && self.varint.1 == 0 && self.open.is_empty()
    }

    /// What has been read so far. Half an address is no address.
    pub fn check(&self) -> Check<'_> {
        let is_inside = |wanted| matches!(self.state, State::Text { text, .. } if text == wanted);
        let [forwarded_for, external_address, real_ip] =
            self.headers.each_ref().map(|value| Some(value.as_slice()).filter(|value| !value.is_empty()));
        let path_is_cut = self.path_is_cut || is_inside(Text::Path) || (self.path.is_empty() && !self.is_whole());
        let http = HttpRequest { path: &self.path, path_is_cut, forwarded_for, external_address, real_ip };
        Check {
            source: parse_ip(&self.source).filter(|_| !is_inside(Text::Source)),
            http: self.has_http.then_some(http),
        }
    }

    pub fn heap_size(&self) -> usize {
        let buffers = [&self.source, &self.path, &self.key, &self.value].into_iter().chain(&self.headers);
        buffers.map(Vec::capacity).sum::<usize>() + self.open.capacity() * size_of::<(Message, u64)>()
    }

    fn read_varint(&mut self, input: &mut &[u8]) -> Option<u64> {
        while let Some(&byte) = input.split_off_first() {
            let (number, bits) = self.varint;
            if bits >= u64::BITS {
                self.state = State::Malformed;
                return None;
            }
            self.position += 1;
            self.varint = (number | u64::from(byte & 0x7f) << bits, bits + 7);
            if byte < 0x80 {
                return Some(std::mem::take(&mut self.varint).0);
            }
        }
        None
    }

    fn after_varint(&mut self, number: u64) -> Option<State> {
        let unwanted = |end| State::Text { text: Text::Unwanted, end };
        match (self.state, number >> 3, number & 7) {
            (State::Tag, 1.., 0) => Some(State::Number),
            (State::Tag, 1.., 1) => self.end_after(8).map(unwanted),
            (State::Tag, field @ 1.., 2) => Some(State::Length { field }),
            (State::Tag, 1.., 5) => self.end_after(4).map(unwanted),
            (State::Number, ..) => self.end_after(0).map(|_| State::Tag),
            (State::Length { field }, ..) => self.end_after(number).map(|end| self.enter(field, end)),
            _ => None,
        }
    }

    /// Where a field of `length` bytes ends, if that is within the message that holds it.
    fn end_after(&self, length: u64) -> Option<u64> {
        let end = self.position.checked_add(length)?;
        self.open.last().is_none_or(|&(_, outer_end)| end <= outer_end).then_some(end)
    }

    fn enter(&mut self, field: u64, end: u64) -> State {
        let inner = match (self.open.last().map(|&(outer, _)| outer), field) {
            (None, 1) => Message::Attributes,
            (Some(Message::Attributes), 1) => Message::Source,
            (Some(Message::Source), 1) => Message::Address,
            (Some(Message::Address), 1) => Message::SocketAddress,
            (Some(Message::Attributes), 4) => Message::Request,
            (Some(Message::Request), 2) => Message::Http,
            (Some(Message::Http), 13) => Message::HeaderMap,
            (Some(Message::Http), 3) | (Some(Message::HeaderMap), 1) => Message::Header,
            (outer, _) => return State::Text { text: self.begin_text(outer, field), end },
        };
        self.has_http |= inner == Message::Http;
        self.open.push((inner, end));
        State::Tag
    }

    fn begin_text(&mut self, outer: Option<Message>, field: u64) -> Text {
        let (text, buffer) = match (outer, field) {
            (Some(Message::SocketAddress), 2) => (Text::Source, &mut self.source),
            (Some(Message::Http), 4) => (Text::Path, &mut self.path),
            (Some(Message::Header), 1) => (Text::Key, &mut self.key),
            (Some(Message::Header), 2 | 3) if self.key.is_empty() || self.wanted_header().is_some() => {
                (Text::Value, &mut self.value)
            }
            _ => return Text::Unwanted,
        };
        buffer.clear();
        text
    }

    fn keep(&mut self, text: Text, part: &[u8], path_limit: usize) {
        match text {
            Text::Source => keep_start(&mut self.source, part, MAX_WORD),
            Text::Key => keep_start(&mut self.key, part, MAX_WORD),
            Text::Value => keep_end(&mut self.value, part),
            Text::Path if !self.path_is_cut => {
                self.path_is_cut = self.path.len() + part.len() > path_limit;
                keep_start(&mut self.path, part, path_limit);
            }
            Text::Path | Text::Unwanted => {}
        }
    }

    fn close_what_ends_here(&mut self) {
        if matches!(self.state, State::Text { end, .. } if end == self.position) {
            self.state = State::Tag;
        }
        while self.state == State::Tag
            && self.varint.1 == 0
            && let Some((message, _)) = self.open.pop_if(|(_, end)| *end == self.position)
        {
            if message == Message::Header {
                self.close_header();
            }
        }
    }

    fn close_header(&mut self) {
        if let Some(index) = self.wanted_header() {
            let kept = &mut self.headers[index];
            if index == FORWARDED_FOR && !kept.is_empty() {
                keep_end(kept, b",");
            } else {
                kept.clear();
            }
            keep_end(kept, &self.value);
        }
        self.key.clear();
        self.value.clear();
    }

    fn wanted_header(&self) -> Option<usize> {
        WANTED_HEADERS.iter().position(|name| name.eq_ignore_ascii_case(&self.key))
    }
}

fn keep_start(buffer: &mut Vec<u8>, part: &[u8], limit: usize) {
    buffer.extend_from_slice(&part[..part.len().min(limit.saturating_sub(buffer.len()))]);
}

fn keep_end(buffer: &mut Vec<u8>, part: &[u8]) {
    let part = &part[part.len().saturating_sub(MAX_HEADER_VALUE)..];
    buffer.drain(..(buffer.len() + part.len()).saturating_sub(MAX_HEADER_VALUE));
    buffer.extend_from_slice(part);
}
