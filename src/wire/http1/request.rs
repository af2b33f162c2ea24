//! Reads the head of a request.

use httparse::{EMPTY_HEADER, Header, Status};

use super::{Error, Framing, Manner};
use crate::wire::lines::{BlockScanner, lines, split_once};
use crate::wire::plain::{is_token_byte, parse_decimal};

/// The request line and all headers. Their number has no limit of its own.
pub const MAX_HEAD: usize = 128 << 10;
/// Heads with more headers than this take the path that allocates.
const USUAL_HEADERS: usize = 40;

const BAD_REQUEST_LINE: Error = Error::bad_request("malformed request line");
const BAD_FRAMING: Error = Error::bad_request("malformed or conflicting Content-Length or Transfer-Encoding");

#[derive(Default)]
pub struct Parser {
    scanner: BlockScanner,
}

impl Parser {
    /// The head at the start of `input`, or `None` until all of it is there.
    pub fn head<'a>(&mut self, input: &'a [u8]) -> Result<Option<Request<'a>>, Error> {
        // Another protocol, such as TLS, would otherwise wait for the timeout.
        if input.first().is_some_and(|byte| !byte.is_ascii_graphic() && !b"\r\n".contains(byte)) {
            return Err(Error::bad_request("this port speaks plain HTTP"));
        }
        let Some(length) = self.scanner.find_end(&input[..input.len().min(MAX_HEAD)]) else {
            let too_large = Error { status: 431, message: "request headers too large" };
            return if input.len() < MAX_HEAD { Ok(None) } else { Err(too_large) };
        };
        let head = &input[..length];
        let mut request = Request::sized(length);
        if request.read_usual(head).is_none() {
            request.read_leniently(head)?;
        }
        request.interpret_headers()?;
        Ok(Some(request))
    }
}

/// It has no `Debug`: headers hold passwords.
pub struct Request<'a> {
    /// The size of the head: this many bytes of the input are used.
    pub length: usize,
    pub method: &'a str,
    /// As sent; it may hold any byte but a newline.
    pub target: &'a [u8],
    pub http10: bool,
    pub keep_alive: bool,
    /// The client waits for [`super::CONTINUE`] before it sends the body.
    pub expects_continue: bool,
    pub framing: Framing,
    usual: [Header<'a>; USUAL_HEADERS],
    usual_count: usize,
    unusual: Vec<Header<'a>>,
}

impl<'a> Request<'a> {
    /// The target without its query, and without the scheme and host of an absolute URL. Not decoded.
    pub fn path(&self) -> &'a [u8] {
        let path = split_once(self.target, b'?').map_or(self.target, |(path, _)| path);
        if path.starts_with(b"/") {
            return path;
        }
        match split_once(path, b':') {
            Some((_, [b'/', b'/', rest @ ..])) => memchr::memchr(b'/', rest).map_or(b"/", |at| &rest[at..]),
            _ => path,
        }
    }

    pub fn query(&self) -> Option<&'a [u8]> {
        split_once(self.target, b'?').map(|(_, query)| query)
    }

    /// The last header of this name, in any case.
    pub fn header(&self, name: &str) -> Option<&'a [u8]> {
        self.headers(name).next_back()
    }

    /// Every header of this name, in the order sent. A value may hold any byte but a newline.
    pub fn headers(&self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        self.all().iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    }

    /// How the response to this request is to be written.
    pub fn manner(&self) -> Manner {
        Manner { keep_alive: self.keep_alive, http10: self.http10, head_only: self.method == "HEAD" }
    }

    pub(super) fn all(&self) -> &[Header<'a>] {
        if self.unusual.is_empty() { &self.usual[..self.usual_count] } else { &self.unusual }
    }

    pub(super) fn sized(length: usize) -> Self {
        Self {
            length,
            method: "",
            target: b"",
            http10: false,
            keep_alive: false,
            expects_continue: false,
            framing: Framing::None,
            usual: [EMPTY_HEADER; USUAL_HEADERS],
            usual_count: 0,
            unusual: Vec::new(),
        }
    }

    /// The fast path, for a well-formed head with few headers.
    pub(super) fn read_usual(&mut self, head: &'a [u8]) -> Option<()> {
        let mut parsed = httparse::Request::new(&mut self.usual);
        if parsed.parse(head) != Ok(Status::Complete(head.len())) {
            return None;
        }
        (self.method, self.target) = (parsed.method?, parsed.path?.as_bytes());
        (self.http10, self.usual_count) = (parsed.version? == 0, parsed.headers.len());
        Some(())
    }

    /// Takes any bytes in the target and in values, and passes over lines that are not headers.
    pub(super) fn read_leniently(&mut self, head: &'a [u8]) -> Result<(), Error> {
        let mut lines = lines(head);
        self.read_request_line(lines.next().ok_or(BAD_REQUEST_LINE)?)?;
        for line in lines {
            let (name, value) = split_once(line, b':').unwrap_or((line, b""));
            if let Some(name) = token(name).filter(|name| name.len() < line.len()) {
                self.unusual.push(Header { name, value: value.trim_ascii() });
                continue;
            }
            // A proxy in front may have read such a line as part of the framing.
            let is_folded = matches!(line, [b' ' | b'\t', ..]);
            let folds_framing = is_folded && self.unusual.last().is_some_and(|last| is_framing(last.name.as_bytes()));
            if folds_framing || is_framing(name.trim_ascii()) {
                return Err(BAD_FRAMING);
            }
        }
        Ok(())
    }

    fn read_request_line(&mut self, line: &'a [u8]) -> Result<(), Error> {
        let (method, rest) = split_once(line, b' ').ok_or(BAD_REQUEST_LINE)?;
        let (target, version) = rest.split_at(memchr::memrchr(b' ', rest).ok_or(BAD_REQUEST_LINE)?);
        self.method = token(method).ok_or(BAD_REQUEST_LINE)?;
        self.target = Some(target).filter(|target| !target.is_empty()).ok_or(BAD_REQUEST_LINE)?;
        self.http10 = match version.strip_prefix(b" HTTP/") {
            Some(b"1.0") => true,
            Some([b'1', b'.', b'1'..=b'9']) => false,
            Some([b'0'..=b'9', b'.', b'0'..=b'9']) => {
                return Err(Error { status: 505, message: "this port speaks HTTP/1.0 and HTTP/1.1" });
            }
            _ => return Err(BAD_REQUEST_LINE),
        };
        Ok(())
    }

    fn interpret_headers(&mut self) -> Result<(), Error> {
        let lists = |name, wanted: &str| {
            let mut items = self.headers(name).flat_map(|list| list.split(|&byte| byte == b','));
            items.any(|item| item.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))
        };
        let keep_alive = !lists("connection", "close") && (!self.http10 || lists("connection", "keep-alive"));
        let framing = self.read_framing()?;
        self.expects_continue = framing != Framing::None && !self.http10 && lists("expect", "100-continue");
        (self.keep_alive, self.framing) = (keep_alive, framing);
        Ok(())
    }

    fn read_framing(&self) -> Result<Framing, Error> {
        let (mut lengths, mut codings) = (self.headers("content-length"), self.headers("transfer-encoding"));
        match (lengths.next(), codings.next()) {
            (None, None) => Ok(Framing::None),
            (Some(length), None) if lengths.all(|other| other == length) => match parse_decimal(length) {
                Some(0) => Ok(Framing::None),
                Some(length) => Ok(Framing::Length(length)),
                None => Err(BAD_FRAMING),
            },
            (None, Some(coding))
                if coding.eq_ignore_ascii_case(b"chunked") && codings.next().is_none() && !self.http10 =>
            {
                Ok(Framing::Chunked)
            }
            _ => Err(BAD_FRAMING),
        }
    }
}

fn is_framing(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"content-length") || name.eq_ignore_ascii_case(b"transfer-encoding")
}

fn token(bytes: &[u8]) -> Option<&str> {
    let is_token = !bytes.is_empty() && bytes.iter().all(|&byte| is_token_byte(byte));
    std::str::from_utf8(bytes).ok().filter(|_| is_token)
}
