//! Recognises a line that has been read before: from another source, as when the journal and syslog
//! both bring it, or from a service that logs everything twice.
//!
//! Equal lines from one source are separate events. So a text has happened as often as the source
//! that has brought it most often says.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Source;
use super::report::Line;
use super::scan::Scan;
use super::table::{Table, digest, mix};
use crate::time::Timestamp;

/// How much later than its twin a live line may be read, as from a relay's queue.
const LIVE: Duration = Duration::from_secs(600);
/// In recorded logs, which are merged by time, twins differ by the rounding of their dates.
const RECORDED: Duration = Duration::from_millis(1500);
const SOURCES: usize = 3;

/// How a service writes a line.
#[derive(Clone, Copy, PartialEq)]
pub enum Writes {
    Once,
    /// Perhaps twice in a row. A text that has no date of its own may also recur as a new event.
    Twice {
        is_dated: bool,
    },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Sightings {
    /// 0 while no line has named a host.
    host: u32,
    by_source: [(u32, u32); SOURCES],
}

pub struct Copies {
    /// When it is crowded, a line that arrives from two sources may count twice.
    sightings: Table<Sightings, 8192>,
    /// Whether the first of a pair has come.
    pairs: Table<bool, 256>,
    /// No other source can bring a line again, so none need be remembered.
    pub has_one_source: bool,
}

impl Default for Copies {
    fn default() -> Self {
        Self { sightings: Table::new(LIVE), pairs: Table::new(LIVE), has_one_source: false }
    }
}

#[derive(Serialize, Deserialize)]
pub struct SavedCopies(Vec<(u64, i64, Sightings)>);

impl Copies {
    /// `None` if there is nothing to remember.
    pub fn save(&self, now: Timestamp) -> Option<SavedCopies> {
        Some(SavedCopies(self.sightings.entries(now))).filter(|saved| !saved.0.is_empty())
    }

    pub fn restore(&mut self, saved: SavedCopies) {
        self.sightings.restore(saved.0);
    }

    /// How many of the events that `line` stands for are news.
    pub fn first_sightings(&mut self, line: &Line<'_>, writes: Writes) -> u32 {
        let text = || digest(0, line.entry.message.trim_ascii());
        let times = match writes {
            Writes::Once => line.times,
            Writes::Twice { is_dated } => {
                let key = digest(mix(text(), line.source.0), line.entry.pid);
                let (is_open, _) = self.pairs.touch(key, line.now, if is_dated { LIVE } else { RECORDED });
                let firsts = (line.times + u32::from(!*is_open)) / 2;
                *is_open ^= line.times % 2 == 1;
                firsts
            }
        };
        if self.has_one_source {
            return times;
        }
        let text = text();
        // The journal's name for this host need not be the syslog daemon's.
        let (name, _) = line.entry.host.until(b".");
        let host = if name.is_empty() || line.source == Source::JOURNAL { 0 } else { digest(0, name) as u32 | 1 };
        let is_elsewhere = |seen: &mut Sightings| host != 0 && seen.host != 0 && seen.host != host;
        let key =
            if self.sightings.get(text, line.now).is_some_and(is_elsewhere) { mix(text, host.into()) } else { text };
        let (seen, _) = self.sightings.touch(key, line.now, if line.is_live { LIVE } else { RECORDED });
        seen.host |= host;
        let before = seen.by_source.iter().map(|(_, count)| *count).max().unwrap_or(0);
        let source = mix(0, line.source.0) as u32 | 1;
        let Some(slot) = seen.by_source.iter_mut().find(|(known, _)| [source, 0].contains(known)) else { return 0 };
        *slot = (source, slot.1.saturating_add(times));
        slot.1.saturating_sub(before)
    }
}
