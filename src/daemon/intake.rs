//! From a log line to a count: runs the detector, feeds the engine, and logs what it made of it.

use std::net::IpAddr;
use std::time::Duration;

use super::core::Core;
use crate::address::{Network, any_contains};
use crate::ban::{Counted, SharedFailure};
use crate::detect::{Detector, Failure, Observation, Outcome, Source};
use crate::logging::Throttle;
use crate::metrics::Transport;
use crate::store::Change;
use crate::text::printable;
use crate::time::Timestamp;
use crate::wire::syslog::Frame;
use crate::{event, firewall};

pub const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// One for each warning that a peer can cause over and over.
#[derive(Default)]
pub struct Throttles {
    pub exempt: Throttle,
    pub unenforced: Throttle,
    pub outage: Throttle,
    pub oversize: Throttle,
    pub sender: Throttle,
    pub table_full: Throttle,
    pub unreadable_address: Throttle,
    pub protocol_error: Throttle,
    pub crowded: Throttle,
    pub api_refusal: Throttle,
    pub dovecot_report: Throttle,
}

/// Where a run of lines comes from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub transport: Transport,
    pub source: Source,
}

impl Origin {
    pub fn new(transport: Transport, name: impl std::hash::Hash) -> Self {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        Self { transport, source: Source(BuildHasherDefault::<DefaultHasher>::new().hash_one(name)) }
    }
}

impl Core {
    /// Whether `sender` may send log lines. If not, that is counted.
    pub fn admits_sender(&mut self, transport: Transport, sender: IpAddr) -> bool {
        let allowed = &self.config.syslog.allowed_senders;
        if allowed.is_empty() || any_contains(allowed, sender) {
            return true;
        }
        self.metrics.intake_mut(transport).refused += 1;
        if self.throttles.sender.allows(self.clock.now, WARNING_INTERVAL) {
            event!(Warn, "sender_refused", sender = sender, fix = "add it to syslog.allowed_senders");
        }
        false
    }

    pub fn log_frame(&mut self, origin: Origin, frame: Frame<'_>) {
        let Frame::Message(line) = frame else { return self.oversize(origin.transport, 1) };
        let outcome = self.detect(|detector, now, sink| detector.line(line, origin.source, now, sink));
        let intake = self.metrics.intake_mut(origin.transport);
        intake.lines.add(1, self.clock.now);
        intake.unparsed += u64::from(outcome == Some(Outcome::Unparsed));
    }

    pub fn oversize(&mut self, transport: Transport, lines: u64) {
        self.metrics.intake_mut(transport).oversize += lines;
        if lines > 0 && self.throttles.oversize.allows(self.clock.now, WARNING_INTERVAL) {
            event!(Warn, "line_dropped", source = transport.name(), reason = "over 64 KiB");
        }
    }

    /// Lends out the detector, and acts on all that it observes.
    pub fn detect<R>(
        &mut self,
        run: impl FnOnce(&mut Detector, Timestamp, &mut dyn FnMut(Observation<'_>)) -> R,
    ) -> Option<R> {
        let mut detector = self.detector.take()?;
        let result = run(&mut detector, self.clock.now, &mut |observation| self.observe(observation));
        self.detector = Some(detector);
        Some(result)
    }

    fn observe(&mut self, observation: Observation<'_>) {
        let now = self.clock.now;
        match observation {
            Observation::Failure(failure) => self.failure(&failure),
            Observation::Login { ip, account, at } => {
                if let Some(login) = self.engine.login(ip, account, at) {
                    self.store.record(Change::Login(login));
                    self.spare(login.network);
                }
            }
            Observation::Response { ip, status, target, at } => {
                self.engine.logged_response(ip, status, target, at, now)
            }
            Observation::Outage { service } => {
                self.metrics.outages.entry(service).or_default().add(1, now);
                if self.throttles.outage.allows(now, WARNING_INTERVAL) {
                    event!(Warn, "backend_outage", service = service, effect = "these failures count against nobody");
                }
            }
        }
        self.publish_events();
    }

    pub fn spare(&self, network: Network) {
        if self.config.ban.spread.is_some() {
            self.tell_firewall(firewall::Change::Spare(network));
        }
    }

    fn failure(&mut self, failure: &Failure<'_>) {
        let (now, Failure { ip, pattern, severity, count, .. }) = (self.clock.now, *failure);
        let account = || printable(failure.account, 80);
        self.metrics.pattern_matched(pattern, severity);
        match self.engine.failure(failure, now) {
            Counted::Yes { network, total } => {
                self.metrics.activity.failure(failure, now);
                let threshold = self.engine.settings().policy.terms.max_attempts;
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
                if self.shares_bans() && !self.config.ban.dry_run {
                    self.store.record(Change::Failure(SharedFailure {
                        network,
                        at: failure.at,
                        count,
                        pattern: pattern.into(),
                    }));
                }
            }
            Counted::Stale { first } => {
                self.metrics.stale_passwords.add(count.into(), now);
                if first {
                    let hint = "this account recently logged in from here; a device probably has an old password";
                    event!(Warn, "stale_password", ip = ip, account = account(), hint = hint);
                }
            }
            Counted::Allowlisted => event!(Debug, "failure_allowed", ip = ip, pattern = pattern),
            Counted::Exempt { warn } => {
                self.metrics.exempt_failures.add(1, now);
                if warn && self.throttles.exempt.allows(now, WARNING_INTERVAL) {
                    let hint = "this host or a trusted proxy keeps failing, so the real client address is not arriving; turn on the PROXY protocol or X-Forwarded-For";
                    event!(Warn, "exempt_address_failing", ip = ip, pattern = pattern, hint = hint);
                }
            }
            Counted::AlreadyBanned { warn, late } => {
                self.metrics.unenforced_failures.add(late.into(), now);
                if warn && self.throttles.unenforced.allows(now, WARNING_INTERVAL) {
                    let hint = "a banned address keeps failing; unless these connections were already open, nothing enforces the ban for this service";
                    event!(Warn, "ban_not_enforced", ip = ip, pattern = pattern, hint = hint);
                }
            }
        }
    }
}
