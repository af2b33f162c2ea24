//! Keeps track of the lines that look like failures and that nothing counts, with the likely cure. No I/O.

use serde::{Deserialize, Serialize};

use super::lines::Line;
use crate::detect::header::Entry;
use crate::detect::scan::Scan;
use crate::detect::{Settings, detector_of, looks_like_failure, without_passwords};
use crate::text::printable;
use crate::time::Timestamp;

/// When there are more kinds than this, the one that was seen longest ago goes.
const KINDS: usize = 32;
const SAMPLE_BYTES: usize = 300;
const NAME_BYTES: usize = 100;

/// Something that keeps a source's failures from counting, as `status` shows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LogNotice {
    pub source: String,
    pub problem: String,
    pub cure: String,
    /// One of the lines, or nothing.
    pub sample: String,
    pub lines: u64,
    pub last_at: Timestamp,
    /// False if the lines may well be left alone on purpose.
    pub serious: bool,
}

/// The uncounted lines of one source that have one cure.
#[derive(Clone, Debug)]
pub struct Uncounted {
    pub source: String,
    pub lines: u64,
    pub last_at: Timestamp,
    /// The first of them, without any password.
    pub sample: String,
    pub cure: String,
    /// Whether they are a mail server's. Others, such as sshd's, may well be left alone on purpose.
    pub is_mail: bool,
    cause: Cause,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Cause {
    /// The container that is not listed.
    container: Option<String>,
    /// The detector that is off.
    detector: Option<&'static str>,
}

#[derive(Default)]
pub struct UncountedLines(Vec<Uncounted>);

impl UncountedLines {
    /// Looks at a line that nothing understood. Returns its kind if it looks like a failure.
    pub fn note(&mut self, source: &str, line: Line<'_>, settings: &Settings, now: Timestamp) -> Option<&Uncounted> {
        if !looks_like_failure(line.text) || is_own(line.text) {
            return None;
        }
        Some(self.add(source, line, Cause::of(line, settings), now))
    }

    /// Looks at an ignored line, in case the journal has it from a container. So the cure is known before a guesser comes.
    pub fn note_container(
        &mut self,
        source: &str,
        line: Line<'_>,
        settings: &Settings,
        now: Timestamp,
    ) -> Option<&Uncounted> {
        let cause = (!line.is_output && !line.container.is_empty()).then(|| Cause::of(line, settings));
        let cause = cause.filter(|cause| cause.container.is_some())?;
        let (kind, is_failure) = (self.add(source, line, cause, now), looks_like_failure(line.text));
        kind.lines -= u64::from(!is_failure);
        is_failure.then_some(kind)
    }

    pub fn kinds(&self) -> &[Uncounted] {
        &self.0
    }

    fn add(&mut self, source: &str, line: Line<'_>, cause: Cause, now: Timestamp) -> &mut Uncounted {
        let sample = || printable(without_passwords(line.text.trim_ascii_end(), &mut Vec::new()), SAMPLE_BYTES);
        let index = self.0.iter().position(|kind| kind.cause == cause && kind.source == source).unwrap_or_else(|| {
            if self.0.len() >= KINDS {
                self.0.sort_by_key(|kind| std::cmp::Reverse((kind.is_mail, kind.last_at)));
                self.0.pop();
            }
            let is_mail = cause != Cause::default() && cause.detector != Some("sshd");
            let (source, sample, cure) = (source.into(), sample(), cause.cure());
            self.0.push(Uncounted { source, lines: 0, last_at: now, sample, cure, is_mail, cause });
            self.0.len() - 1
        });
        let kind = &mut self.0[index];
        if kind.lines == 0 && looks_like_failure(line.text) {
            kind.sample = sample();
        }
        (kind.lines, kind.last_at) = (kind.lines + 1, now);
        kind
    }
}

impl Uncounted {
    pub fn summary(&self) -> String {
        match self.lines {
            0 => "a container logs a mail server's lines, which are not read".into(),
            1 => "1 line looks like a failure, but nothing counts it".into(),
            lines => format!("{lines} lines look like failures, but nothing counts them"),
        }
    }

    pub fn notice(&self, serious: bool) -> LogNotice {
        let Self { source, lines, last_at, sample, cure, .. } = self.clone();
        LogNotice { source, problem: self.summary(), cure, sample, lines, last_at, serious }
    }

    pub fn has_known_cure(&self) -> bool {
        self.cause != Cause::default()
    }
}

impl Cause {
    fn of(line: Line<'_>, settings: &Settings) -> Self {
        let outer = Entry::parse(line.text);
        let by_outer = detector_of(&outer);
        let may_be_container = !line.is_output && !outer.tag.is_empty();
        let inner = super::wrappers::without_colours(outer.message);
        let by_inner = may_be_container.then(|| detector_of(&Entry::parse(&inner))).flatten();
        let by_inner = by_inner.filter(|inner| by_outer != Some(inner));
        let name = if line.container.is_empty() { outer.tag } else { line.container };
        Self {
            container: by_inner.map(|_| printable(name, NAME_BYTES).replace(['"', '\\'], "?")),
            detector: by_inner.or(by_outer).filter(|name| settings.builtins.names().all(|on| on != *name)),
        }
    }

    fn cure(&self) -> String {
        let container = self.container.iter().map(|name| {
            format!("if you trust that container, add {name} to syslog.containers, as in containers: [\"{name}\"]")
        });
        let detector =
            self.detector.iter().map(|name| format!("add {name} to syslog.builtin, as in builtin: [default, {name}]"));
        let cures: Vec<_> = container.chain(detector).collect();
        if cures.is_empty() {
            "if they should count, add a pattern for them to syslog.patterns".into()
        } else {
            cures.join(", and ")
        }
    }
}

/// Whether `text` is of our own log, or fail2ban's, which both quote failures that were dealt with.
pub fn is_own(text: &[u8]) -> bool {
    let entry = Entry::parse(text);
    let has_event = |text: &[u8]| text.begins("time=") && text.has(" event=");
    let has_json_event = |text: &[u8]| text.begins("{\"time\":") && text.has(",\"event\":");
    entry.tag.begins("fail2ban") || has_event(entry.message) || has_json_event(entry.message)
}
