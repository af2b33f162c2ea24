//! Reads a request's body, by length or in chunks.

use super::Error;

/// A chunk's size line, or one trailer.
const MAX_LINE: usize = 4 << 10;
/// The chunk extensions and trailers of one body together.
const MAX_OVERHEAD: u64 = 16 << 10;
/// What a size line may take without counting as overhead.
const CHUNK_ALLOWANCE: u64 = 20;

const TOO_LARGE: Error = Error { status: 413, message: "request body too large" };
const BAD_CHUNK: Error = Error::bad_request("malformed chunked body");

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// No body, or an empty one.
    None,
    Length(u64),
    Chunked,
}

pub struct Body {
    state: State,
    /// How much more data the limit allows.
    room: u64,
    overhead: u64,
    /// How much of the unfinished line is known to hold no newline.
    scanned: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Data { left: u64, chunked: bool },
    Line(Line),
    Done,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Line {
    ChunkSize,
    ChunkEnd,
    Trailer,
}

impl Body {
    /// A body of more than `limit` bytes is a 413: at once if its length is declared.
    pub fn new(framing: Framing, limit: u64) -> Result<Self, Error> {
        let state = match framing {
            Framing::None => State::Done,
            Framing::Length(length) if length > limit => return Err(TOO_LARGE),
            Framing::Length(left) => State::Data { left, chunked: false },
            Framing::Chunked => State::Line(Line::ChunkSize),
        };
        Ok(Self { state, room: limit, overhead: 0, scanned: 0 })
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Appends the data in `input` to `body`, and returns the number of bytes used.
    pub fn collect(&mut self, input: &[u8], body: &mut Vec<u8>) -> Result<usize, Error> {
        self.read(input, |data| body.extend_from_slice(data))
    }

    /// As `collect`, keeping nothing.
    pub fn discard(&mut self, input: &[u8]) -> Result<usize, Error> {
        self.read(input, |_| {})
    }

    fn read(&mut self, input: &[u8], mut each: impl FnMut(&[u8])) -> Result<usize, Error> {
        let mut used = 0;
        loop {
            let rest = &input[used..];
            match self.state {
                State::Data { left: 0, chunked: true } => self.state = State::Line(Line::ChunkEnd),
                State::Data { left: 0, chunked: false } => self.state = State::Done,
                State::Data { left, chunked } if !rest.is_empty() => {
                    let length = left.min(rest.len() as u64);
                    each(&rest[..length as usize]);
                    used += length as usize;
                    self.state = State::Data { left: left - length, chunked };
                }
                State::Line(kind) => {
                    let Some(line) = self.line(rest)? else { return Ok(used) };
                    used += line.len();
                    self.state = self.after_line(kind, line)?;
                }
                State::Data { .. } | State::Done => return Ok(used),
            }
        }
    }

    /// The next line with its CRLF.
    fn line<'a>(&mut self, input: &'a [u8]) -> Result<Option<&'a [u8]>, Error> {
        let window = &input[..input.len().min(MAX_LINE)];
        let start = std::mem::take(&mut self.scanned).min(window.len());
        match memchr::memchr(b'\n', &window[start..]).map(|at| &window[..=start + at]) {
            Some(line) if line.ends_with(b"\r\n") => Ok(Some(line)),
            None if window.len() < MAX_LINE => {
                self.scanned = window.len();
                Ok(None)
            }
            _ => Err(BAD_CHUNK),
        }
    }

    fn after_line(&mut self, kind: Line, line: &[u8]) -> Result<State, Error> {
        let allowance = if kind == Line::Trailer { 0 } else { CHUNK_ALLOWANCE };
        self.overhead += (line.len() as u64).saturating_sub(allowance);
        match (kind, line) {
            _ if self.overhead > MAX_OVERHEAD => Err(TOO_LARGE),
            (Line::ChunkSize, [first, ..]) if first.is_ascii_hexdigit() => match httparse::parse_chunk_size(line) {
                Ok(httparse::Status::Complete((_, 0))) => Ok(State::Line(Line::Trailer)),
                Ok(httparse::Status::Complete((_, left))) => {
                    self.room = self.room.checked_sub(left).ok_or(TOO_LARGE)?;
                    Ok(State::Data { left, chunked: true })
                }
                _ => Err(BAD_CHUNK),
            },
            (Line::ChunkEnd, b"\r\n") => Ok(State::Line(Line::ChunkSize)),
            (Line::Trailer, b"\r\n") => Ok(State::Done),
            (Line::Trailer, _) => Ok(State::Line(Line::Trailer)),
            _ => Err(BAD_CHUNK),
        }
    }
}
