//! Reads a recorded log line by line through one buffer. Lines without a wrapper are not copied.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek};
use std::ops::Range;
use std::path::Path;

use super::lines::{Line, Lines};
use super::stream::{Output, Stream, decompressed};
use super::wrappers::{Unwrapper, may_have_colours};
use super::{LINE_LIMIT, RECORD_LIMIT, journal};
use crate::config::encoding::decoded;
use crate::detect::search;
use crate::text::printable;

const READ: usize = 128 << 10;
const BUFFER: usize = RECORD_LIMIT + READ;

pub struct Input {
    pub name: String,
    /// Of the file, if it is an ordinary one and not compressed.
    pub size: Option<u64>,
    pub is_journal: bool,
    pub bytes_read: u64,
    /// Of the current line, from 1.
    pub number: u64,
    reader: Box<dyn BufRead>,
    buffer: Vec<u8>,
    /// The current line, unless it is in `unwrapped`.
    line: Option<Range<usize>>,
    unwrapper: Unwrapper,
    unwrapped: Lines,
    /// Whether the lines in the buffer need no unwrapping.
    is_plain: bool,
    unread: Range<usize>,
    separator: u8,
    /// Where the buffer has separators, and how many of them have been passed.
    ends: Vec<u32>,
    passed: usize,
    /// The unread bytes continue a line that was too long.
    skipping: bool,
    ended: bool,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, String> {
        if path.as_os_str() == "-" {
            return Self::new("standard input".into(), "FILE", Box::new(io::stdin()), None);
        }
        Self::open_end(path, u64::MAX)
    }

    /// Reads no more than the last `limit` bytes of a file, which must then not be compressed.
    pub fn open_end(path: &Path, limit: u64) -> Result<Self, String> {
        let name = printable(path.as_os_str().as_encoded_bytes(), 4096);
        let mut file = File::open(path).map_err(|error| unreadable(&name, &error))?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        // An even offset keeps UTF-16 in step.
        let start = size.unwrap_or(0).saturating_sub(limit) & !1;
        if start > 0 {
            file.seek(io::SeekFrom::Start(start)).map_err(|error| unreadable(&name, &error))?;
        }
        Ok(Self { skipping: start > 0, ..Self::new(name.clone(), &name, Box::new(file), size)? })
    }

    /// The journal from where journalctl's argument `start` says, or all of it.
    pub fn journal(start: Option<String>) -> Result<Self, String> {
        let mut command = journal::export();
        command.args(start);
        let advice = "cannot read the journal; run as root or as a member of the group systemd-journal";
        let output = Output::of(command, advice.into()).map_err(|error| error.to_string())?;
        Ok(Self { is_journal: true, ..Self::new("journal".into(), "FILE", Box::new(output), None)? })
    }

    fn new(name: String, path: &str, stream: Stream, size: Option<u64>) -> Result<Self, String> {
        let (stream, is_compressed) = decompressed(stream, &name, path).map_err(|error| unreadable(&name, &error))?;
        Ok(Self {
            reader: decoded(stream).map_err(|error| unreadable(&name, &error))?,
            name,
            size: size.filter(|_| !is_compressed),
            is_journal: false,
            bytes_read: 0,
            number: 0,
            buffer: vec![0; BUFFER],
            line: None,
            unwrapper: Unwrapper::default(),
            unwrapped: Lines::default(),
            is_plain: false,
            unread: 0..0,
            separator: b'\n',
            ends: Vec::new(),
            passed: 0,
            skipping: false,
            ended: false,
        })
    }

    #[inline(always)]
    pub fn line(&self) -> Line<'_> {
        self.plain_line().map_or_else(|| self.unwrapped.iter().next().unwrap_or_default(), Line::plain)
    }

    /// The current line, if it had no wrapper.
    #[inline(always)]
    pub fn plain_line(&self) -> Option<&[u8]> {
        self.buffer.get(self.line.clone()?)
    }

    /// Lines skipped for their length.
    pub fn overlong(&self) -> u64 {
        self.unwrapped.oversize
    }

    /// Moves to the next line that has been read already.
    #[inline(always)]
    pub fn next_buffered(&mut self) -> bool {
        loop {
            let Range { start, end } = self.unread;
            let stop = match self.ends.get(self.passed) {
                Some(stop) => *stop as usize,
                None if self.ended && (start < end || self.skipping) => end,
                // The empty line that ends an exported entry is often lost at the end of a file.
                None => return self.ended && self.unwrap(0..0),
            };
            self.unread.start = end.min(stop + 1);
            (self.number, self.passed) = (self.number + 1, self.passed + 1);
            if std::mem::take(&mut self.skipping) || stop - start > RECORD_LIMIT {
                self.unwrapped.oversize += 1;
            } else if self.is_plain && stop - start <= LINE_LIMIT {
                self.line = Some(start..stop);
                return true;
            } else if self.unwrap(start..stop) {
                return true;
            }
        }
    }

    /// False if the record holds no line, or not the end of one.
    #[inline(never)]
    fn unwrap(&mut self, record: Range<usize>) -> bool {
        let was_plain = self.unwrapper.is_plain();
        self.line = None;
        self.unwrapped.clear();
        self.unwrapper.push(&self.buffer[record], &mut self.unwrapped);
        if !was_plain {
            self.check_if_plain();
        }
        !self.unwrapped.is_empty()
    }

    fn check_if_plain(&mut self) {
        self.is_plain = self.unwrapper.is_plain() && !may_have_colours(&self.buffer[self.unread.clone()]);
    }

    /// Reads more, and may wait for it. False once the end has been seen before.
    pub fn refill(&mut self) -> Result<bool, String> {
        if self.ended {
            return Ok(false);
        }
        // A first line that never ends, but holds carriage returns: they are the line ends.
        let may_be_first = self.number == 0 && !self.skipping && self.separator == b'\n';
        if self.unread.len() > RECORD_LIMIT {
            if may_be_first && self.use_carriage_returns() {
                return Ok(true);
            }
            (self.unread, self.skipping) = (0..0, true);
        }
        self.buffer.copy_within(self.unread.clone(), 0);
        let kept = self.unread.len();
        let count = loop {
            match self.reader.read(&mut self.buffer[kept..kept + READ]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result.map_err(|error| unreadable(&self.name, &error))?,
            }
        };
        (self.line, self.unread, self.ended) = (None, 0..kept + count, count == 0);
        self.find_ends();
        self.check_if_plain();
        self.bytes_read += count as u64;
        if self.ended && may_be_first {
            self.use_carriage_returns();
        }
        Ok(true)
    }

    /// The unread bytes must be at the start of the buffer.
    fn find_ends(&mut self) {
        search::all(&self.buffer[..self.unread.end], self.separator, &mut self.ends);
        self.passed = 0;
    }

    fn use_carriage_returns(&mut self) -> bool {
        let unread = &self.buffer[self.unread.clone()];
        if unread.contains(&b'\r') && !unread.contains(&b'\n') {
            self.separator = b'\r';
            self.find_ends();
        }
        self.separator == b'\r'
    }
}

fn unreadable(name: &str, error: &io::Error) -> String {
    let fix = match error.kind() {
        // These are our own, and complete.
        io::ErrorKind::Other => return error.to_string(),
        io::ErrorKind::NotFound => "correct the path, or use `journalctl -o short-iso | fail2ban-proxy replay -`",
        io::ErrorKind::PermissionDenied => "run as root or as a member of the file's group, usually adm",
        io::ErrorKind::IsADirectory => "name the log files in it",
        _ => crate::text::remedy(error, "check that this is the file you meant"),
    };
    format!("cannot read {name}: {error}; {fix}")
}
