//! The way of a line: header, built-in detector, then the operator's patterns.

use std::sync::LazyLock;
use std::time::Duration;

use regex::bytes::Regex;

use super::copies::Writes;
use super::finding::{Fate, Finding};
use super::header::Entry;
use super::judge::{Judge, PolicyReport};
use super::nginx_names::Names;
use super::observation::{Failure, Observation};
use super::planted::is_planted;
use super::repeats::{LastLines, Repeat};
use super::report::{Buffers, Line, Reporter, Sink, sender};
use super::requests::{Message, Requests};
use super::scan::Scan;
use super::services::{Author, Builtin, Interest, NGINX_MAIL, Reader, SOGO, access, by_tag, sogo};
use super::settings::{Builtins, Settings};
use super::stamp::{Dating, LiveClock, LogClock, Stamp};
use super::usual_header::{UsualHeader, UsualHeaders};
use crate::address::parse_hop;
use crate::time::Timestamp;

/// A recorded date may be cut to the second, so that two lines seem this much further apart.
const DATE_STEP: Duration = Duration::from_secs(1);

/// Names a sender or a file. What one's processes say never bears on another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Source(pub u64);

impl Source {
    pub(crate) const JOURNAL: Self = Self(u64::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Counted,
    Ignored,
    /// It has no header that we know, or it looks like a failure and nothing understood it.
    Unparsed,
}

enum Clock<'a> {
    Live(Timestamp, Dating),
    Recorded(&'a mut LogClock),
}

/// A line whose date has not been read, as most lines never need it.
struct Arrival<'a> {
    source: Source,
    number: u64,
    times: u32,
    clock: Clock<'a>,
    /// The line in its wrapper, if it had one.
    wrapped: &'a [u8],
}

impl Arrival<'_> {
    fn now(&mut self, stamp: Stamp<'_>) -> Timestamp {
        match &mut self.clock {
            Clock::Live(now, _) => *now,
            Clock::Recorded(clock) => clock.advance(stamp),
        }
    }

    #[inline(always)]
    fn dated<'e>(&mut self, entry: &'e Entry<'e>, stamp: Stamp<'_>, live: &mut LiveClock) -> Line<'e> {
        let (now, at) = match &mut self.clock {
            Clock::Live(now, dating) => (*now, live.time_of(stamp, *dating, *now)),
            Clock::Recorded(clock) => [clock.advance(stamp); 2].into(),
        };
        let is_live = matches!(self.clock, Clock::Live(..));
        Line { entry, source: self.source, number: self.number, times: self.times, now, at, is_live }
    }
}

pub struct Detector {
    settings: Settings,
    judge: Judge,
    requests: Requests,
    nginx_names: Names,
    headers: UsualHeaders,
    /// For patterns or access logs.
    needs_every_line: bool,
    last_lines: LastLines,
    clock: LiveClock,
    /// The source that last had a tagged line, which is therefore no service's own file.
    syslog_source: Option<Source>,
    buffers: Buffers,
    text: Vec<u8>,
    candidates: Vec<usize>,
}

impl Detector {
    pub fn new(settings: Settings) -> Self {
        Self {
            buffers: Buffers::new(&settings.patterns),
            headers: UsualHeaders::new(settings.builtins),
            needs_every_line: needs_every_line(&settings),
            settings,
            nginx_names: Names::default(),
            judge: Judge::default(),
            requests: Requests::default(),
            last_lines: LastLines::new(),
            clock: LiveClock::default(),
            syslog_source: None,
            text: Vec::new(),
            candidates: Vec::new(),
        }
    }

    /// For a reader that shows no lines: failures come without theirs, which spares the search for passwords.
    pub(crate) fn omitting_lines(mut self) -> Self {
        self.buffers.omits_lines = true;
        self
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// While all lines come from one source, there is no need to look for copies.
    pub(crate) fn set_has_one_source(&mut self, has_one_source: bool) {
        self.buffers.copies.has_one_source = has_one_source;
    }

    /// Keeps all that earlier lines have said.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.buffers.patterns = settings.patterns.clone();
        (self.headers, self.needs_every_line) = (UsualHeaders::new(settings.builtins), needs_every_line(&settings));
        self.settings = settings;
    }

    /// Reads one unframed message that arrived at `now`. `sink` may also get what earlier lines left waiting.
    pub fn line(
        &mut self,
        raw: &[u8],
        source: Source,
        now: Timestamp,
        sink: &mut dyn FnMut(Observation<'_>),
    ) -> Outcome {
        self.unwrapped_line(raw, &[], Dating::Unknown, source, now, sink)
    }

    /// As [`Self::line`], for one that was taken out of `wrapped`, or whose time is better known.
    #[inline(always)]
    pub(crate) fn unwrapped_line(
        &mut self,
        raw: &[u8],
        wrapped: &[u8],
        dating: Dating,
        source: Source,
        now: Timestamp,
        sink: &mut dyn FnMut(Observation<'_>),
    ) -> Outcome {
        let mut arrival = Arrival { source, number: 0, times: 1, clock: Clock::Live(now, dating), wrapped };
        self.read(raw, &mut arrival, &mut |seen, _| sink(seen))
    }

    /// As [`Self::line`], on the log's own clock. `sink` gets each observation with its line's `number`.
    pub fn recorded_line(
        &mut self,
        raw: &[u8],
        source: Source,
        number: u64,
        clock: &mut LogClock,
        sink: Sink<'_>,
    ) -> Outcome {
        self.recorded_in(raw, &[], source, number, clock, sink)
    }

    /// As [`Self::recorded_line`], for one that was taken out of `wrapped`.
    #[inline(always)]
    pub(crate) fn recorded_in(
        &mut self,
        raw: &[u8],
        wrapped: &[u8],
        source: Source,
        number: u64,
        clock: &mut LogClock,
        sink: Sink<'_>,
    ) -> Outcome {
        self.read(raw, &mut Arrival { source, number, times: 1, clock: Clock::Recorded(clock), wrapped }, sink)
    }

    /// Moves `clock` to the time of `raw` without reading more of it, so that logs can be merged.
    pub fn time_of(&self, raw: &[u8], clock: &mut LogClock) -> Option<Timestamp> {
        let entry = Entry::parse(raw);
        clock.advance(if self.needs_every_line { date_of(&entry) } else { entry.stamp });
        clock.latest()
    }

    /// Counts what Dovecot reports to its policy server, unless the log has counted it or will excuse it.
    pub fn policy_report(&mut self, report: &PolicyReport<'_>, now: Timestamp, sink: &mut dyn FnMut(Observation<'_>)) {
        let text = format!(
            "dovecot policy report: {} login failed for <{}> from {}",
            report.protocol, report.login, report.ip
        );
        let entry = Entry { body: Some(text.as_bytes()), ..Entry::default() };
        let line = Line { entry: &entry, source: Source(0), number: 0, times: 1, now, at: now, is_live: true };
        self.judge.policy_report(
            report,
            &line,
            &mut Reporter { sink: &mut |seen, _| sink(seen), buffers: &mut self.buffers },
        );
    }

    /// When [`Self::flush`] next has something to report.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.judge.next_deadline().into_iter().chain(self.requests.next_deadline()).min()
    }

    /// Reports what has waited long enough for later lines.
    pub fn flush(&mut self, now: Timestamp, sink: &mut dyn FnMut(Observation<'_>)) {
        self.release(now, &mut |seen, _| sink(seen));
    }

    /// What keeps a guess from counting again when more lines tell of it after a restart. `None` if nothing does.
    pub(crate) fn save(&mut self, now: Timestamp) -> Option<String> {
        let saved = (self.judge.ledger().save(now), self.buffers.copies.save(now));
        (saved.0.is_some() || saved.1.is_some()).then(|| serde_json::to_string(&saved).unwrap_or_default())
    }

    pub(crate) fn restore(&mut self, saved: &str) {
        let (ledger, copies): (Option<_>, Option<_>) = serde_json::from_str(saved).unwrap_or_default();
        ledger.into_iter().for_each(|ledger| self.judge.ledger().restore(ledger));
        copies.into_iter().for_each(|copies| self.buffers.copies.restore(copies));
    }

    /// Reports all that still waits, at the end of a recorded log.
    pub fn finish(&mut self, sink: Sink<'_>) {
        self.release(Timestamp(i64::MAX), sink);
    }

    #[inline(always)]
    fn release_due(&mut self, now: Timestamp, arrival: &Arrival<'_>, sink: Sink<'_>) {
        let now = if matches!(arrival.clock, Clock::Live(..)) { now } else { now - DATE_STEP };
        if self.judge.has_due(now) || self.requests.has_due(now) {
            self.release(now, sink);
        }
    }

    #[inline(never)]
    fn release(&mut self, now: Timestamp, sink: Sink<'_>) {
        let out = &mut Reporter { sink, buffers: &mut self.buffers };
        self.judge.flush(now, out);
        self.requests.flush(now, out);
    }

    /// The detectors, if no line matters but those with the tags that they know.
    pub(crate) fn only_builtins(&self) -> Option<Builtins> {
        (!self.needs_every_line).then_some(self.settings.builtins)
    }

    /// As [`Self::recorded_line`], without the fast way through the header.
    #[cfg(test)]
    pub(super) fn slowly(&mut self, raw: &[u8], number: u64, clock: &mut LogClock, sink: Sink<'_>) -> Outcome {
        let arrival = Arrival { source: Source(1), number, times: 1, clock: Clock::Recorded(clock), wrapped: &[] };
        self.read_slowly(raw, &mut { arrival }, sink)
    }

    /// Whether a line is sure to be ignored, and to change nothing.
    #[inline(always)]
    fn is_routine(&mut self, header: &UsualHeader<'_>, source: Source) -> bool {
        header.interest != Interest::Lines
            && !self.needs_every_line
            && self.requests.is_idle()
            && self.nginx_names.is_idle()
            && !self.last_lines.has_counted(source)
            && match header.interest {
                Interest::None => self.syslog_source == Some(source),
                _ => !has_failure_word(header.text()),
            }
    }

    #[inline(never)]
    fn read(&mut self, raw: &[u8], arrival: &mut Arrival<'_>, sink: Sink<'_>) -> Outcome {
        if let Some(header) = self.headers.read(raw) {
            if self.is_routine(&header, arrival.source) {
                return Outcome::Ignored;
            }
            if let Some(mut entry) = header.entry() {
                return self.read_entry(raw, &mut entry, header.service, arrival, sink);
            }
        }
        self.read_slowly(raw, arrival, sink)
    }

    #[inline(never)]
    fn read_slowly(&mut self, raw: &[u8], arrival: &mut Arrival<'_>, sink: Sink<'_>) -> Outcome {
        let mut entry = Entry::parse(raw);
        let service = by_tag(entry.tag);
        self.read_entry(raw, &mut entry, service, arrival, sink)
    }

    /// `service` owns the entry's tag.
    #[inline(always)]
    fn read_entry(
        &mut self,
        raw: &[u8],
        entry: &mut Entry<'_>,
        service: Option<Builtin>,
        arrival: &mut Arrival<'_>,
        sink: Sink<'_>,
    ) -> Outcome {
        // Otherwise what waits can wait for a line that has to be dated anyway.
        if !self.requests.is_idle() || (self.needs_every_line && !self.judge.is_idle()) {
            let now = arrival.now(entry.stamp);
            self.release_due(now, arrival, sink);
        }
        match Repeat::of(entry.message) {
            None => {}
            Some(Repeat::Quoted(times, text)) => (arrival.times, entry.message, entry.body) = (times, text, None),
            Some(Repeat::Previous(times)) => return self.repeat_last(entry, times, arrival, sink),
        }
        let outcome = self.examine(entry, service, arrival, sink);
        self.last_lines.note(arrival.source, raw, outcome == Outcome::Counted && arrival.times == 1);
        outcome
    }

    #[cold]
    fn repeat_last(&mut self, entry: &Entry<'_>, times: u32, arrival: &mut Arrival<'_>, sink: Sink<'_>) -> Outcome {
        let Some(last) = self.last_lines.repeated_by(arrival.source, entry) else { return Outcome::Ignored };
        let last = Entry { stamp: entry.stamp, ..Entry::parse(&last) };
        arrival.times = times;
        self.examine(&last, by_tag(last.tag), arrival, sink)
    }

    #[inline(always)]
    fn examine(
        &mut self,
        entry: &Entry<'_>,
        service: Option<Builtin>,
        arrival: &mut Arrival<'_>,
        sink: Sink<'_>,
    ) -> Outcome {
        let mut fate = self.consult_builtins(entry, service, arrival, sink);
        if fate == Fate::Foreign && self.settings.access_logs && self.read_access_log(entry, arrival, sink) {
            fate = Fate::Ordinary;
        }
        match fate {
            Fate::Counted => Outcome::Counted,
            Fate::SetAside => Outcome::Ignored,
            _ if self.settings.patterns.has_regexes() && self.consult_patterns(entry, arrival, sink) => {
                Outcome::Counted
            }
            Fate::Ordinary => Outcome::Ignored,
            Fate::Foreign if entry.message.is_empty() || (entry.has_header() && !looks_like_failure(entry.message)) => {
                Outcome::Ignored
            }
            Fate::Foreign | Fate::Unclear => Outcome::Unparsed,
        }
    }

    #[inline(always)]
    fn consult_builtins(
        &mut self,
        entry: &Entry<'_>,
        service: Option<Builtin>,
        arrival: &mut Arrival<'_>,
        sink: Sink<'_>,
    ) -> Fate {
        let builtins = self.settings.builtins;
        let author = Author::given_owner_of_tag(entry, service);
        if !self.requests.is_idle()
            && author.is_none_or(|author| author.service != SOGO || !author.own_file)
            && self.requests.is_exposed(arrival.source)
        {
            let text = entry.body.unwrap_or(entry.message);
            self.follow_sogo(&Author { service: SOGO, pid: &[], text, own_file: true }, entry, arrival, sink);
            return Fate::SetAside;
        }
        let is_nginx_file = author.is_some_and(|author| author.service == NGINX_MAIL && author.own_file);
        if (!self.nginx_names.is_idle() || (is_nginx_file && builtins.has(NGINX_MAIL)))
            && self.nginx_names.may_be_forged(
                arrival.source,
                entry.body.unwrap_or(entry.message),
                arrival.now(entry.stamp),
            )
        {
            return Fate::SetAside;
        }
        let Some(author) = author else { return Fate::Foreign };
        if !author.own_file {
            self.syslog_source = Some(arrival.source);
        }
        let is_on = builtins.has(author.service);
        self.judge.note_log_of(author.service, is_on);
        let finding = match author.service.reader() {
            Reader::Lines(parse) => parse(&author, entry, &self.settings),
            Reader::SogoRequests if is_on => return self.follow_sogo(&author, entry, arrival, sink),
            Reader::SogoRequests => return Fate::Foreign,
        };
        match finding {
            // An opt-in detector works without its service's.
            Finding::Offence(rule, _) if builtins.has(rule.builtin) => {}
            _ if !is_on => return Fate::Foreign,
            Finding::Ordinary if author.may_be_foreign() => return Fate::Foreign,
            Finding::Ordinary | Finding::Offence(..) => return Fate::Ordinary,
            Finding::Disconnect => {
                self.judge.end_connection(|| sender(arrival.source, entry), author.pid);
                return Fate::Ordinary;
            }
            _ => {}
        }
        let line = arrival.dated(entry, entry.stamp, &mut self.clock);
        self.release_due(line.now, arrival, sink);
        self.judge.weigh(finding, &author, &line, &mut Reporter { sink, buffers: &mut self.buffers })
    }

    #[inline(never)]
    fn follow_sogo(
        &mut self,
        author: &Author<'_>,
        entry: &Entry<'_>,
        arrival: &mut Arrival<'_>,
        sink: Sink<'_>,
    ) -> Fate {
        let (pid, text) = sogo::past_header(author.text).unwrap_or((author.pid, author.text));
        if self.requests.is_idle() && !sogo::may_open(text) {
            return Fate::Ordinary;
        }
        let own_file = author.own_file && self.syslog_source != Some(arrival.source);
        let message = Message { pid: pid.number().map_or(0, |(pid, _)| pid), event: sogo::parse(text), own_file };
        let line = arrival.dated(entry, entry.stamp, &mut self.clock);
        self.release_due(line.now, arrival, sink);
        let out = &mut Reporter { sink, buffers: &mut self.buffers };
        self.requests.follow(message, &self.settings.trusted_proxies, &line, out)
    }

    #[inline(never)]
    fn read_access_log(&mut self, entry: &Entry<'_>, arrival: &mut Arrival<'_>, sink: Sink<'_>) -> bool {
        let Some(access) = access::parse(entry.message, &self.settings.trusted_proxies) else { return false };
        if let Some(ip) = access.client {
            // A forwarded file's lines are as old as they say, whenever they were forwarded.
            let stamp = if access.stamp == Stamp::Absent { entry.stamp } else { access.stamp };
            let line = arrival.dated(entry, stamp, &mut self.clock);
            let response = Observation::Response { ip, status: access.status, target: &access.target, at: line.at };
            (0..self.buffers.copies.first_sightings(&line, Writes::Once)).for_each(|_| sink(response, line.number));
        }
        true
    }

    #[inline(never)]
    fn consult_patterns(&mut self, entry: &Entry<'_>, arrival: &mut Arrival<'_>, sink: Sink<'_>) -> bool {
        let (patterns, candidates) = (&self.settings.patterns, &mut self.candidates);
        let Some(found) = patterns.find(entry.texts(arrival.wrapped, &mut self.text), candidates) else {
            return false;
        };
        // A loose pattern would let any sender of mail name a victim.
        let author = Author::of(entry).filter(|author| self.settings.builtins.has(author.service));
        if author.is_some_and(|author| is_planted(&author, found.capture.ip, found.capture.from_end)) {
            return false;
        }
        let line = arrival.dated(entry, date_of(entry), &mut self.clock);
        let times = self.buffers.copies.first_sightings(&line, Writes::Once);
        let failure = Failure {
            ip: found.capture.ip,
            at: line.at,
            pattern: &found.spec.name,
            severity: found.spec.severity,
            count: found.spec.weight.saturating_mul(times),
            account: found.capture.account,
            line: self.buffers.safe_text(entry),
        };
        if times > 0 {
            sink(Observation::Failure(failure), arrival.number);
        }
        true
    }
}

/// That of the header, or else the one inside an access log's line.
pub(crate) fn date_of<'a>(entry: &Entry<'a>) -> Stamp<'a> {
    match entry.stamp {
        Stamp::Absent => access::parse(entry.message, &[]).map_or(Stamp::Absent, |access| access.stamp),
        stamp => stamp,
    }
}

fn needs_every_line(settings: &Settings) -> bool {
    settings.patterns.has_regexes() || settings.access_logs
}

fn has_failure_word(text: &[u8]) -> bool {
    static WORDS: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new("fail|Fail|FAIL|nvalid|ncorrect|denied|rong pass|mismatch").ok());
    WORDS.as_ref().is_some_and(|words| words.is_match(text))
}

/// Whether `text` has a word of failure and an address.
pub fn looks_like_failure(text: &[u8]) -> bool {
    let is_address = |word: &[u8]| {
        let word = word.before(".").or(word.before(":")).unwrap_or(word);
        word.len() > 2 && parse_hop(word).is_some()
    };
    has_failure_word(text) && text.split(|byte| !byte.is_ascii_hexdigit() && !b".:".contains(byte)).any(is_address)
}
