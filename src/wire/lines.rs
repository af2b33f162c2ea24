//! Blocks of lines that end with an empty one, as HTTP/1 and Postfix send them.

/// Looks for the end of a block without reading any byte twice.
#[derive(Default)]
pub struct BlockScanner {
    scanned: usize,
}

impl BlockScanner {
    /// The length of the first block, its empty line included. Empty lines before a block belong to it.
    pub fn find_end(&mut self, input: &[u8]) -> Option<usize> {
        let start = self.scanned.min(input.len());
        let end = memchr::memchr_iter(b'\n', &input[start..]).map(|at| start + at).find(|&at| {
            // Only a line with text can come before the closing one.
            let previous = without_line_end(&input[..=at]);
            previous.ends_with(b"\n") && without_line_end(previous).last().is_some_and(|&byte| byte != b'\n')
        });
        self.scanned = if end.is_some() { 0 } else { input.len() };
        end.map(|at| at + 1)
    }
}

fn without_line_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// The lines of a block that hold any text, without their line ends.
pub fn lines(block: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', block)
        .map(move |at| without_line_end(&block[std::mem::replace(&mut start, at + 1)..=at]))
        .filter(|line| !line.is_empty())
}

/// What stands before and after the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = memchr::memchr(separator, text)?;
    Some((&text[..at], &text[at + 1..]))
}
