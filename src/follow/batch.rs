//! Some lines of one source, in one allocation.

use std::sync::Arc;

/// The longest line or journal message, as for syslog. A longer one is dropped and counted.
pub const LINE_LIMIT: usize = 64 << 10;
/// How much is read for one batch.
pub const READ_SIZE: usize = 64 << 10;

#[derive(Debug)]
pub struct Batch {
    /// `journal`, or the file's path.
    pub source: Arc<str>,
    /// Lines dropped for their length.
    pub oversize: u64,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    pub(super) fn new(source: &Arc<str>) -> Self {
        Self { source: Arc::clone(source), oversize: 0, bytes: Vec::new(), ends: Vec::new() }
    }

    /// Without their line ends. A journal entry is one line, even if it holds newlines.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).filter_map(|(&start, &end)| self.bytes.get(start..end))
    }

    pub(super) fn push(&mut self, pieces: &[&[u8]]) {
        pieces.iter().for_each(|piece| self.bytes.extend_from_slice(piece));
        self.ends.push(self.bytes.len());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ends.is_empty() && self.oversize == 0
    }
}
