//! Runs recorded logs through a detector, merged by time, each on its own clock.

use jiff::tz::TimeZone;

use super::containers::Containers;
use super::lines::Line;
use super::reader::Input;
use super::{digest, glob};
use crate::config::Config;
use crate::detect::{Detector, LogClock, Observation, Outcome, Source};
use crate::time::Timestamp;

/// Takes what comes of a recording.
pub trait Consumer {
    type Error: From<String>;

    /// `line` is the number of the line within its own log. A failure comes without the line's text.
    fn observe(&mut self, observation: Observation<'_>, line: u64);

    /// A line that has no known header, or looks like a failure and was not understood.
    fn unparsed(&mut self, _line: Line<'_>, _input: &Input) {}

    /// A line that counted nothing, and is no cause for doubt.
    fn ignored(&mut self, _line: Line<'_>, _input: &Input) {}

    /// Called before more of `input` is read, which may wait. An error ends the reading.
    fn before_reading(&mut self, input: &Input) -> Result<(), Self::Error>;
}

#[derive(Default)]
pub struct Totals {
    pub lines: u64,
    pub overlong: u64,
    /// Lines that told of something but had no date that could be read, and where the first is.
    pub undated: Option<(u64, String)>,
}

struct Log {
    input: Input,
    source: Source,
    clock: LogClock,
    /// The time of the current line, when there are several logs to merge.
    due: Option<Timestamp>,
    /// While the log is line for line the same as another: their place in `Recording::copies`, and the lines so far.
    copy: Option<(usize, usize)>,
}

pub struct Recording<'a, C> {
    detector: Detector,
    containers: Containers,
    consumer: &'a mut C,
    /// For each set of logs that begin alike, the digests of the lines that one of them has given.
    copies: Vec<Vec<u64>>,
    totals: Totals,
}

impl<'a, C: Consumer> Recording<'a, C> {
    pub fn new(config: &Config, consumer: &'a mut C) -> Self {
        let (detector, containers) =
            (Detector::new(config.detect.clone()).omitting_lines(), Containers::new(&config.containers));
        Self { detector, containers, consumer, copies: Vec::new(), totals: Totals::default() }
    }

    /// Takes the earliest line of all logs each time, so rotated files may be named in any order.
    /// Dates without a year lie before `today`.
    pub fn read(mut self, inputs: Vec<Input>, today: Timestamp) -> Result<Totals, C::Error> {
        let (zone, mut logs) = (local_zone(), Vec::new());
        for input in inputs {
            let clock = LogClock::new(zone.clone(), today);
            // A log and its rotations are one source, whose equal lines are separate events.
            let name = glob::without_rotation(&input.name).as_bytes();
            let source = if input.is_journal { Source::JOURNAL } else { Source(digest(name)) };
            let mut log = Log { input, source, clock, due: None, copy: None };
            if self.step(&mut log)? {
                logs.push(log);
            }
        }
        // Each container is a source of its own.
        self.detector.set_has_one_source(logs.len() == 1 && self.containers.is_empty());
        self.find_copies(&mut logs);
        while logs.len() > 1 || logs.iter().any(|log| log.copy.is_some()) {
            let Some((index, log)) = logs.iter_mut().enumerate().min_by_key(|(_, log)| log.due) else { break };
            if !self.is_copied(log) {
                self.take_line(log);
            }
            if !self.step(log)? {
                logs.remove(index);
            }
        }
        if let Some(log) = logs.first_mut() {
            self.take_line(log);
            while self.advance(&mut log.input)? {
                self.take_line(log);
            }
        }
        self.detector.finish(&mut |seen, line| self.consumer.observe(seen, line));
        Ok(self.totals)
    }

    /// Marks the logs whose first line another has too: one file under two names, or a copy of it.
    fn find_copies(&mut self, logs: &mut [Log]) {
        let first_lines: Vec<_> = logs.iter().map(|log| digest(log.input.line().text)).collect();
        self.copies.resize(logs.len(), Vec::new());
        for (log, first_line) in logs.iter_mut().zip(&first_lines) {
            let mut alike = (0..).zip(&first_lines).filter(|(_, other)| *other == first_line);
            log.copy = alike.next().filter(|_| alike.next().is_some()).map(|(set, _)| (set, 0));
        }
    }

    /// Whether another log has given this line, and all the lines before it.
    fn is_copied(&mut self, log: &mut Log) -> bool {
        let Some((set, index)) = log.copy else { return false };
        let (given, line) = (&mut self.copies[set], digest(log.input.line().text));
        let other = given.get(index).copied();
        given.extend(other.is_none().then_some(line));
        log.copy = other.is_none_or(|other| other == line).then_some((set, index + 1));
        other == Some(line)
    }

    /// Moves to the next line and finds its time. False at the end.
    fn step(&mut self, log: &mut Log) -> Result<bool, C::Error> {
        let has_line = self.advance(&mut log.input)?;
        let line = log.input.line();
        log.clock.known = line.at;
        log.due = self.detector.time_of(line.text, &mut log.clock);
        Ok(has_line)
    }

    #[inline(always)]
    fn advance(&mut self, input: &mut Input) -> Result<bool, C::Error> {
        while !input.next_buffered() {
            self.consumer.before_reading(input)?;
            if !input.refill()? {
                self.totals.lines += input.number;
                self.totals.overlong += input.overlong();
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A plain line has a way of its own, on which all that a wrapper could say is known to be absent.
    #[inline(always)]
    fn take_line(&mut self, log: &mut Log) {
        match log.input.plain_line().filter(|_| self.containers.is_empty()) {
            Some(text) => self.detect(Line::plain(text), &log.input, log.source, &mut log.clock),
            None => self.take_wrapped_line(log),
        }
    }

    #[inline(never)]
    fn take_wrapped_line(&mut self, log: &mut Log) {
        let mut containers = std::mem::take(&mut self.containers);
        if let Some(line) = containers.open(log.input.line()) {
            if line.source(log.source) != log.source {
                self.detector.set_has_one_source(false);
            }
            self.detect(line, &log.input, log.source, &mut log.clock);
        }
        self.containers = containers;
    }

    #[inline(always)]
    fn detect(&mut self, line: Line<'_>, input: &Input, source: Source, clock: &mut LogClock) {
        clock.known = line.at;
        let mut told = false;
        let sink = &mut |seen: Observation<'_>, number| {
            told |= number == input.number;
            self.consumer.observe(seen, number);
        };
        let outcome =
            self.detector.recorded_in(line.text, line.wrapped, line.source(source), input.number, clock, sink);
        if outcome == Outcome::Unparsed {
            self.consumer.unparsed(line, input);
        } else if (told || outcome == Outcome::Counted) && clock.guessed {
            self.totals.undated.get_or_insert_with(|| (0, format!("{}:{}", input.name, input.number))).0 += 1;
        } else if outcome == Outcome::Ignored {
            self.consumer.ignored(line, input);
        }
    }
}

/// As [`TimeZone::system`], which first lists all zones, and so takes longer than reading a small log.
fn local_zone() -> TimeZone {
    let file = std::env::var_os("TZ").is_none().then(|| std::fs::read("/etc/localtime").ok()).flatten();
    file.and_then(|rules| TimeZone::tzif("localtime", &rules).ok()).unwrap_or_else(TimeZone::system)
}
