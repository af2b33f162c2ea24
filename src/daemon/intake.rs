//! From a log line to a count: runs the detector, feeds the engine, and logs what it made of it.

use std::time::Duration;

use super::state::State;
use crate::ban::{Counted, Engine, Excuse};
use crate::detect::stamp::Dating;
use crate::detect::{self, Detector, Failure, Observation, Outcome, Source};
use crate::event;
use crate::input::containers::Containers;
use crate::input::journal::Losses;
use crate::input::lines::Line;
use crate::input::uncounted::{LogNotice, UncountedLines};
use crate::logging::Throttle;
use crate::metrics::{Metrics, Transport};
use crate::text::printable;
use crate::time::Timestamp;

pub const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// One for each warning that a peer can cause over and over.
#[derive(Default)]
pub struct Throttles {
    pub oversize: Throttle,
    pub sender: Throttle,
    pub unreadable_address: Throttle,
    pub protocol_error: Throttle,
    pub crowded: Throttle,
    pub api_refusal: Throttle,
    pub dovecot_report: Throttle,
}

/// Where a run of lines comes from.
#[derive(Clone, Copy)]
pub struct LogStream {
    pub transport: Transport,
    pub source: Source,
}

impl LogStream {
    pub fn new(transport: Transport, name: impl std::hash::Hash) -> Self {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        Self { transport, source: Source(BuildHasherDefault::<DefaultHasher>::new().hash_one(name)) }
    }
}

/// A line, with the name that `status` has for its source, and whether it waited in a file.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    pub line: Line<'a>,
    pub source_name: &'a str,
    pub backlog: Option<Timestamp>,
}

pub struct Intake {
    detector: Box<Detector>,
    containers: Containers,
    uncounted: UncountedLines,
    /// What journald's rate limit has dropped, and what ordinary users wrote to it.
    suppressed: Option<LogNotice>,
    doubted: Option<LogNotice>,
    /// Whether any line has counted since the settings last changed.
    has_counted: bool,
    warnings: Warnings,
}

#[derive(Default)]
struct Warnings {
    exempt: Throttle,
    unenforced: Throttle,
    outage: Throttle,
    uncounted: Throttle,
    suppressed: Throttle,
}

impl Intake {
    pub fn new(settings: detect::Settings, containers: &[String]) -> Self {
        Self {
            detector: Box::new(Detector::new(settings)),
            containers: Containers::new(containers),
            uncounted: UncountedLines::default(),
            suppressed: None,
            doubted: None,
            has_counted: false,
            warnings: Warnings::default(),
        }
    }

    pub fn reconfigure(&mut self, settings: detect::Settings, containers: &[String]) {
        let old = self.detector.settings();
        let is_same = old.builtins == settings.builtins && old.patterns.specs() == settings.patterns.specs();
        if self.containers.relist(containers) || !is_same {
            (self.uncounted, self.has_counted) = Default::default();
        }
        self.detector.reconfigure(settings);
    }

    #[inline(always)]
    pub fn line(
        &mut self,
        state: &mut State,
        metrics: &mut Metrics,
        now: Timestamp,
        stream: LogStream,
        received: Received<'_>,
    ) {
        metrics.intake_mut(stream.transport).lines.add(1, now);
        // This way a plain line is not copied.
        if self.containers.is_empty() {
            return self.read(state, metrics, now, stream, received);
        }
        let mut containers = std::mem::take(&mut self.containers);
        if let Some(line) = containers.open(received.line) {
            self.read(state, metrics, now, stream, Received { line, ..received });
        }
        self.containers = containers;
    }

    #[inline(always)]
    fn read(
        &mut self,
        state: &mut State,
        metrics: &mut Metrics,
        now: Timestamp,
        stream: LogStream,
        received: Received<'_>,
    ) {
        let (detector, warnings, line) = (&mut self.detector, &mut self.warnings, received.line);
        let dating = line.at.map(Dating::Known).or(received.backlog.map(Dating::Backlog)).unwrap_or_default();
        let sink = &mut |observation: Observation<'_>| warnings.observe(state, metrics, observation, now);
        let outcome = detector.unwrapped_line(line.text, line.wrapped, dating, line.source(stream.source), now, sink);
        self.has_counted |= outcome == Outcome::Counted;
        let (name, settings) = (received.source_name, detector.settings());
        let uncounted = match outcome {
            Outcome::Unparsed => self.uncounted.note(name, line, settings, now),
            Outcome::Ignored if !line.container.is_empty() => self.uncounted.note_container(name, line, settings, now),
            _ => return,
        };
        let intake = metrics.intake_mut(stream.transport);
        intake.unparsed += u64::from(outcome == Outcome::Unparsed);
        intake.uncounted += u64::from(uncounted.is_some());
        if let Some(kind) =
            uncounted.filter(|kind| kind.is_mail && warnings.uncounted.allows(now, 60 * WARNING_INTERVAL))
        {
            event!(Warn, "failures_not_counted", source = kind.source, fix = kind.cure);
        }
    }

    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    pub fn note_losses(&mut self, losses: &Losses, now: Timestamp) {
        let notice = |lines, problem, cure: &str, serious| {
            let (source, sample) = (crate::follow::JOURNAL.into(), String::new());
            Some(LogNotice { source, problem, cure: cure.into(), sample, lines, last_at: now, serious })
        };
        let so_far = |notice: &Option<LogNotice>| notice.as_ref().map_or(0, |notice| notice.lines);
        if let (messages @ 1.., unit) = &losses.suppressed {
            let lines = so_far(&self.suppressed) + messages;
            let problem = format!("journald's rate limit has dropped {lines} messages, the last from {unit}");
            let cure = "if that is a mail server, set LogRateLimitIntervalSec=0 in its unit";
            if self.warnings.suppressed.allows(now, WARNING_INTERVAL) {
                event!(Warn, "journal_suppressed", messages = messages, unit = unit, fix = cure);
            }
            self.suppressed = notice(lines, problem, cure, true);
        }
        if let (entries @ 1.., uid) = losses.doubted {
            let lines = so_far(&self.doubted) + entries;
            let problem = format!(
                "user id {uid} logs what looks like failures, but journal entries of ordinary users are ignored"
            );
            let cure = "if that is a service or a rootless container, put its log file in syslog.files";
            self.doubted = notice(lines, problem, cure, false);
        }
    }

    /// Any program's failures may pass through the journal. Another source was set up for its lines to count.
    pub fn notices(&self) -> Vec<LogNotice> {
        let is_blind = |source: &str| !self.has_counted && source != crate::follow::JOURNAL;
        let uncounted = self.uncounted.kinds().iter().map(|kind| kind.notice(kind.is_mail || is_blind(&kind.source)));
        self.suppressed.iter().chain(&self.doubted).cloned().chain(uncounted).collect()
    }

    /// Counts what has waited long enough for later lines, and says when there is more.
    pub fn flush(&mut self, state: &mut State, metrics: &mut Metrics, now: Timestamp) -> Option<Timestamp> {
        if self.detector.next_deadline()? <= now {
            self.detect(state, metrics, now, |detector, sink| detector.flush(now, sink));
        }
        self.detector.next_deadline()
    }

    /// Lends out the detector, and acts on all that it observes.
    pub fn detect<R>(
        &mut self,
        state: &mut State,
        metrics: &mut Metrics,
        now: Timestamp,
        run: impl FnOnce(&mut Detector, &mut dyn FnMut(Observation<'_>)) -> R,
    ) -> R {
        run(&mut self.detector, &mut |observation| self.warnings.observe(state, metrics, observation, now))
    }
}

impl Warnings {
    fn observe(&mut self, state: &mut State, metrics: &mut Metrics, observation: Observation<'_>, now: Timestamp) {
        match observation {
            Observation::Failure(failure) => {
                state.update(metrics, now, |engine, metrics| self.count(engine, metrics, &failure, now))
            }
            Observation::Login { ip, account, at } => {
                _ = state.update(metrics, now, |engine, _| engine.login(ip, account, at))
            }
            Observation::Response { ip, status, target, at } => {
                state.update(metrics, now, |engine, _| engine.logged_response(ip, status, target, at, now))
            }
            Observation::Outage { service } => {
                metrics.outages.entry(service).or_default().add(1, now);
                if self.outage.allows(now, WARNING_INTERVAL) {
                    event!(Warn, "backend_outage", service = service, effect = "these failures count against nobody");
                }
            }
        }
    }

    /// Counts the failure, and reports what became of it.
    fn count(&mut self, engine: &mut Engine, metrics: &mut Metrics, failure: &Failure<'_>, now: Timestamp) {
        let Failure { ip, pattern, severity, count, .. } = *failure;
        let account = || printable(failure.account, 80);
        metrics.pattern_matched(pattern, severity);
        match engine.count_failure(failure, now) {
            Ok(Counted::Yes { total, .. }) => {
                metrics.activity.failure(failure, now);
                let threshold = engine.settings().policy.terms.max_attempts;
                event!(
                    Info,
                    "failure",
                    ip = ip,
                    pattern = pattern,
                    severity = severity,
                    count = count,
                    total = total,
                    threshold = threshold,
                    account = account()
                );
            }
            Ok(Counted::Stale { first }) => {
                metrics.stale_passwords.add(count.into(), now);
                if first {
                    let hint = "this account recently logged in from here; a device probably has an old password";
                    event!(Warn, "stale_password", ip = ip, account = account(), hint = hint);
                }
            }
            Ok(Counted::Allowlisted) => event!(Debug, "failure_allowed", ip = ip, pattern = pattern),
            Ok(Counted::Exempt { warn }) => {
                metrics.exempt_failures.add(1, now);
                if warn && self.exempt.allows(now, WARNING_INTERVAL) {
                    let hint = "this host, a trusted proxy or a private address keeps failing, so the real client address is not arriving; turn on the PROXY protocol or X-Forwarded-For";
                    event!(Warn, "exempt_address_failing", ip = ip, pattern = pattern, hint = hint);
                }
            }
            Ok(Counted::AlreadyBanned { warn, late }) => {
                metrics.unenforced_failures.add(late.into(), now);
                if warn && self.unenforced.allows(now, WARNING_INTERVAL) {
                    let hint = "a banned address keeps failing; unless these connections were already open, nothing enforces the ban for this service";
                    event!(Warn, "ban_not_enforced", ip = ip, pattern = pattern, hint = hint);
                }
            }
            Err(excuse) => {
                if excuse == Excuse::Outage {
                    metrics.outages.entry("suspected").or_default().add(1, now);
                }
                event!(
                    Debug,
                    "failure_excused",
                    ip = ip,
                    pattern = pattern,
                    reason = format!("{excuse:?}").to_lowercase()
                );
            }
        }
    }
}
