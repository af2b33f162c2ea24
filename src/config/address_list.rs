//! The `allowlist` and `denylist` sections, and the files that they name.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::encoding::{decoded, unreadable};
use super::errors::{Errors, Problem};
use super::section::Section;
use super::values;
use crate::address::Network;
use crate::ban::Trie;

const ENTRIES_LIMIT: usize = 10_000_000;
/// The rest of a longer line can only be a comment.
const LINE_LIMIT: usize = 512;
/// After this many in one file, it is probably not an address list at all.
const BAD_LINES_LIMIT: usize = 20;

/// The `allowlist` or `denylist` section.
#[derive(Clone, Debug, Default)]
pub struct AddressList {
    pub files: Vec<PathBuf>,
    /// The entries of `ip` and of all files.
    pub networks: Arc<Trie<()>>,
    inline: Vec<Network>,
    /// The key that names the files.
    key: String,
}

impl AddressList {
    pub(super) fn read(section: &Section) -> Self {
        let inline = section.list("ip", str::parse).unwrap_or_default();
        let files = section.list("files", values::path).unwrap_or_default();
        for empty in files.iter().filter(|path| path.metadata().is_ok_and(|metadata| metadata.len() == 0)) {
            section.warn("files", format!("{} is empty; check whatever writes it", empty.display()));
        }
        let list = Self { files, inline, key: section.name("files"), networks: Arc::default() };
        list.reread().unwrap_or_else(|errors| {
            errors.0.iter().for_each(|problem| section.problem("files", &problem.message));
            list
        })
    }

    /// The same list with its files read again. It blocks, so call it off the loop.
    pub fn reread(&self) -> Result<Self, Errors> {
        let mut networks = self.inline.iter().copied().collect();
        let faults = self.files.iter().flat_map(|path| add_file(path, &mut networks));
        let problems: Vec<_> = faults.map(|fault| Problem::new(&self.key, fault)).collect();
        if problems.is_empty() {
            Ok(Self { networks: Arc::new(networks), ..self.clone() })
        } else {
            Err(Errors(problems))
        }
    }
}

/// The entries of a stream in the format of a list file, in order. The error has one fault a line.
pub fn read_addresses(input: impl Read, name: &str) -> Result<Vec<Network>, String> {
    let mut networks = Vec::new();
    let faults = scan(Ok(input), name, |network| {
        networks.push(network);
        networks.len()
    });
    if faults.is_empty() { Ok(networks) } else { Err(faults.join("\n")) }
}

fn add_file(path: &Path, networks: &mut Trie<()>) -> Vec<String> {
    scan(open(path), &path.to_string_lossy(), |network| {
        networks.insert(network, ());
        networks.len()
    })
}

/// Returns what is wrong with the input. `add` returns how many entries there are so far.
fn scan(input: io::Result<impl Read>, name: &str, mut add: impl FnMut(Network) -> usize) -> Vec<String> {
    let (mut faults, mut entries) = (Vec::new(), 0);
    let read = input.and_then(decoded).and_then(|input| {
        each_line(input, |number, line| {
            match entry(line) {
                Ok(None) => {}
                Ok(Some(network)) => entries = add(network),
                Err(fault) => faults.push(format!("{name}:{number}: {fault}")),
            }
            let stop = if entries > ENTRIES_LIMIT {
                format!("the list has more than {ENTRIES_LIMIT} entries; join neighbours into ranges")
            } else if faults.len() >= BAD_LINES_LIMIT {
                "too many bad lines to read on; a list has one address or range a line".to_owned()
            } else {
                return true;
            };
            faults.push(format!("{name}:{number}: {stop}"));
            false
        })
    });
    faults.extend(read.err().map(|error| format!("{name} {}", unreadable(&error))));
    faults
}

fn open(path: &Path) -> io::Result<File> {
    // A pipe or a device might never end.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::open(path)
}

/// Visits the start of each line, ended by LF, CRLF or CR, until `visit` returns false.
fn each_line(mut input: impl BufRead, mut visit: impl FnMut(usize, &[u8]) -> bool) -> io::Result<()> {
    let (mut line, mut number, mut after_cr) = (Vec::new(), 1, false);
    loop {
        let chunk = input.fill_buf()?;
        if chunk.is_empty() {
            visit(number, &line);
            return Ok(());
        }
        let end = memchr::memchr2(b'\n', b'\r', chunk);
        let (text, rest) = chunk.split_at(end.unwrap_or(chunk.len()));
        line.extend(text.iter().take(LINE_LIMIT - line.len()));
        let ends_crlf = after_cr && text.is_empty() && rest.starts_with(b"\n");
        after_cr = rest.starts_with(b"\r");
        if end.is_some() && !ends_crlf {
            if !visit(number, &line) {
                return Ok(());
            }
            line.clear();
            number += 1;
        }
        let used = end.map_or(chunk.len(), |end| end + 1);
        input.consume(used);
    }
}

fn entry(line: &[u8]) -> Result<Option<Network>, String> {
    let before_comment = line.split(|byte| b"#;".contains(byte)).next().unwrap_or(line);
    if before_comment.len() >= LINE_LIMIT {
        return Err("the line is too long; a list has one address or range a line".to_owned());
    }
    let text = String::from_utf8_lossy(before_comment);
    // Joined files have a byte-order mark in the middle, and spreadsheets add quotes.
    let text = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '"' | ','));
    if text.is_empty() { Ok(None) } else { text.parse().map(Some) }
}
