//! Reads a log file line by line through one buffer, without copying the lines.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::ops::Range;
use std::path::Path;

use crate::config::encoding::decoded;
use crate::text::printable;

/// The daemon drops longer messages too.
const LONGEST_LINE: usize = 64 << 10;
const BUFFER: usize = 2 * LONGEST_LINE;

/// How a file starts, what it then is, and the command that turns it into text.
const NOT_TEXT: [(&[u8], &str, &str); 6] = [
    (b"\x1f\x8b", "compressed with gzip", "zcat"),
    (b"BZh9", "compressed with bzip2", "bzcat"),
    (b"\xfd7zXZ", "compressed with xz", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", "zstdcat"),
    (b"PK\x03\x04", "a zip archive", "unzip -p"),
    (b"LPKSHHRH", "a systemd journal", "journalctl -o short-iso --file"),
];

pub struct Input {
    pub name: String,
    /// Of the file, if it is an ordinary one.
    pub size: Option<u64>,
    pub bytes_read: u64,
    /// Of the current line, from 1.
    pub number: u64,
    pub overlong: u64,
    reader: Box<dyn BufRead>,
    buffer: Vec<u8>,
    line: Range<usize>,
    unread: Range<usize>,
    separator: u8,
    /// The unread bytes continue a line that was too long.
    skipping: bool,
    ended: bool,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self, String> {
        let is_stdin = path.as_os_str() == "-";
        let name =
            if is_stdin { "standard input".into() } else { printable(path.as_os_str().as_encoded_bytes(), 4096) };
        let open = || -> io::Result<_> {
            if is_stdin {
                return Ok((decoded(io::stdin())?, None));
            }
            let file = File::open(path)?;
            let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
            Ok((decoded(file)?, size))
        };
        let (reader, size) = open().map_err(|error| unreadable(&name, &error))?;
        let mut input = Self {
            name,
            size,
            bytes_read: 0,
            number: 0,
            overlong: 0,
            reader,
            buffer: vec![0; BUFFER],
            line: 0..0,
            unread: 0..0,
            separator: b'\n',
            skipping: false,
            ended: false,
        };
        while input.unread.len() < 8 && input.refill()? {}
        input.refuse_other_than_text(is_stdin)?;
        Ok(input)
    }

    pub fn line(&self) -> &[u8] {
        &self.buffer[self.line.clone()]
    }

    /// Moves to the next line that has been read already.
    #[inline(always)]
    pub fn next_buffered(&mut self) -> bool {
        loop {
            let Range { start, end } = self.unread;
            let stop = match memchr::memchr(self.separator, &self.buffer[start..end]) {
                Some(length) => start + length,
                None if self.ended && (start < end || self.skipping) => end,
                None => return false,
            };
            (self.line, self.unread.start) = (start..stop, end.min(stop + 1));
            self.number += 1;
            if !std::mem::take(&mut self.skipping) && stop - start <= LONGEST_LINE {
                return true;
            }
            self.overlong += 1;
        }
    }

    /// Reads more, and may wait for it. False once the end has been seen before.
    pub fn refill(&mut self) -> Result<bool, String> {
        if self.ended {
            return Ok(false);
        }
        // A first line that never ends, but holds carriage returns: they are the line ends.
        let may_be_first = self.number == 0 && !self.skipping && self.separator == b'\n';
        if self.unread.len() > LONGEST_LINE {
            if may_be_first && self.use_carriage_returns() {
                return Ok(true);
            }
            (self.unread, self.skipping) = (0..0, true);
        }
        self.buffer.copy_within(self.unread.clone(), 0);
        let kept = self.unread.len();
        let count = loop {
            match self.reader.read(&mut self.buffer[kept..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result.map_err(|error| unreadable(&self.name, &error))?,
            }
        };
        (self.line, self.unread, self.ended) = (0..0, 0..kept + count, count == 0);
        self.bytes_read += count as u64;
        if self.ended && may_be_first {
            self.use_carriage_returns();
        }
        Ok(true)
    }

    fn use_carriage_returns(&mut self) -> bool {
        let unread = &self.buffer[self.unread.clone()];
        if unread.contains(&b'\r') && !unread.contains(&b'\n') {
            self.separator = b'\r';
        }
        self.separator == b'\r'
    }

    fn refuse_other_than_text(&self, is_stdin: bool) -> Result<(), String> {
        let Some((_, kind, command)) = NOT_TEXT.iter().find(|(start, ..)| self.buffer.starts_with(start)) else {
            return Ok(());
        };
        let file = if is_stdin { "FILE" } else { &self.name };
        Err(format!("{} is {kind}; run `{command} {file} | fail2ban-proxy replay -`", self.name))
    }
}

fn unreadable(name: &str, error: &io::Error) -> String {
    let fix = match error.kind() {
        io::ErrorKind::NotFound => "correct the path, or use `journalctl -o short-iso | fail2ban-proxy replay -`",
        io::ErrorKind::PermissionDenied => "run as root or as a member of the file's group, usually adm",
        io::ErrorKind::IsADirectory => "name the log files in it",
        _ => "check that this is the file you meant",
    };
    format!("cannot read {name}: {error}; {fix}")
}
