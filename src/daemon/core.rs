//! Everything the loop owns apart from its sockets: what a connection may ask and tell.

use std::net::IpAddr;
use std::time::Duration;

use super::clock::Clock;
use super::intake::{Intake, LogStream, Received, Throttles, WARNING_INTERVAL};
use super::saver::Values;
use super::state::{NewsTaken, State};
use crate::address::any_contains;
use crate::api::Guard;
use crate::ban::Engine;
use crate::config::Config;
use crate::detect::{self, PolicyReport};
use crate::input::journal::Losses;
use crate::input::lines::Line;
use crate::input::uncounted::LogNotice;
use crate::metrics::{Metrics, Transport};
use crate::store::Receipt;
use crate::sync::Wake;
use crate::time::Timestamp;
use crate::wire::syslog::Frame;
use crate::{event, logging};

/// The name under which the positions in the followed logs are saved.
const POSITIONS: &str = "positions";
/// The same for what the detector knows of open connections. It is saved only at a stop, and is empty after a crash.
const DETECTOR: &str = "detector";

/// Says how far the followed logs have been read.
pub type Positions<'a> = &'a dyn Fn() -> Option<String>;

pub struct Core {
    pub config: Config,
    pub clock: Clock,
    pub guard: Guard,
    pub metrics: Metrics,
    pub throttles: Throttles,
    own_addresses: Vec<IpAddr>,
    intake: Intake,
    state: State,
}

impl Core {
    /// Also returns the positions in the followed logs that belong to the restored counts.
    pub fn start(
        config: Config,
        own_addresses: Vec<IpAddr>,
        clock: Clock,
        wake: &Wake,
    ) -> Result<(Self, Option<String>), String> {
        let (mut state, mut values) = State::restore(&config, &own_addresses, clock.now, wake)?;
        let (mut metrics, mut intake) =
            (Metrics::default(), Intake::new(detect_settings(&config, &state), &config.containers));
        metrics.activity.restore(&values);
        if let Some(saved) = values.get(DETECTOR) {
            intake.detect(&mut state, &mut metrics, clock.now, |detector, _| detector.restore(saved));
        }
        let (guard, throttles) = (Guard::default(), Throttles::default());
        Ok((Self { config, clock, guard, metrics, throttles, own_addresses, intake, state }, values.remove(POSITIONS)))
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn engine(&self) -> &Engine {
        self.state.engine()
    }

    pub fn update<R>(&mut self, act: impl FnOnce(&mut Engine, Timestamp) -> R) -> R {
        let now = self.clock.now;
        self.state.update(&mut self.metrics, now, |engine, _| act(engine, now))
    }

    pub fn edit<R>(&mut self, act: impl FnOnce(&mut Engine, Timestamp) -> R) -> (R, Receipt) {
        let now = self.clock.now;
        self.state.edit(&mut self.metrics, now, |engine| act(engine, now))
    }

    /// Takes on a new configuration, keeping bans and counts. Returns the old one.
    pub fn reconfigure(&mut self, config: Config) -> Config {
        logging::configure(config.log.level, config.log.format);
        self.state.reconfigure(&self.config, &config);
        let old = std::mem::replace(&mut self.config, config);
        self.apply_settings();
        old
    }

    pub fn set_own_addresses(&mut self, addresses: Vec<IpAddr>) {
        self.own_addresses = addresses;
        self.apply_settings();
    }

    /// Hands the file's settings, with the database's on top, to the engine and the detector.
    pub fn apply_settings(&mut self) {
        self.state.apply_settings(&self.config, &self.own_addresses);
        self.intake.reconfigure(self.detect_settings(), &self.config.containers);
    }

    pub fn detect_settings(&self) -> detect::Settings {
        detect_settings(&self.config, &self.state)
    }

    pub fn set_clock(&mut self, clock: Clock) {
        if let Some(jump) = clock.jump_since(&std::mem::replace(&mut self.clock, clock)) {
            self.state.follow_clock(jump, clock.now);
        }
    }

    pub fn take_news(&mut self) -> NewsTaken {
        let taken = self.state.take_news(&mut self.metrics, self.clock.now);
        if taken.new_overrides {
            self.apply_settings();
        }
        taken
    }

    /// Does one slice of what time has made due. Returns the uptime at which there is more.
    pub fn work(&mut self, positions: Positions) -> Duration {
        let clock = self.clock;
        let held_back = self.intake.flush(&mut self.state, &mut self.metrics, clock.now);
        let next = self.state.work(&mut self.metrics, clock, &|metrics| values(metrics, positions, None));
        held_back.map_or(next, |at| next.min(clock.uptime_at(at)))
    }

    /// For as long as the counts would not match the positions in the followed logs.
    pub fn postpone_counts(&mut self, is_postponed: bool) {
        self.state.postpone_counts(is_postponed);
    }

    /// Saves everything, or says how much it could not.
    pub fn close(mut self, positions: Positions) -> Result<(), String> {
        let now = self.clock.now;
        let detector = self.intake.detect(&mut self.state, &mut self.metrics, now, |detector, sink| {
            detector.flush(Timestamp(i64::MAX), sink);
            detector.save(now).unwrap_or_default()
        });
        self.state.close(&mut self.metrics, self.clock, &|metrics| values(metrics, positions, Some(&detector)))
    }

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

    pub fn log_frame(&mut self, stream: LogStream, frame: Frame<'_>) {
        match frame {
            Frame::Message(text) => {
                self.log_line(stream, Received { line: Line::plain(text), source_name: "syslog", backlog: None })
            }
            _ => self.oversize(stream.transport, 1),
        }
    }

    #[inline(always)]
    pub fn log_line(&mut self, stream: LogStream, received: Received<'_>) {
        self.intake.line(&mut self.state, &mut self.metrics, self.clock.now, stream, received);
    }

    pub fn journal_lost(&mut self, losses: &Losses) {
        let intake = self.metrics.intake_mut(Transport::Journal);
        intake.suppressed += losses.suppressed.0;
        intake.uncounted += losses.doubted.0;
        self.intake.note_losses(losses, self.clock.now);
    }

    /// The detectors, if no pattern, access log or container needs other lines than theirs.
    pub fn only_builtins(&self) -> Option<detect::Builtins> {
        self.intake.detector().only_builtins().filter(|_| self.config.containers.is_empty())
    }

    pub fn log_notices(&self) -> Vec<LogNotice> {
        self.intake.notices()
    }

    pub fn oversize(&mut self, transport: Transport, lines: u64) {
        self.metrics.intake_mut(transport).oversize += lines;
        if lines > 0 && self.throttles.oversize.allows(self.clock.now, WARNING_INTERVAL) {
            event!(Warn, "line_dropped", source = transport.name(), reason = "over 64 KiB");
        }
    }

    pub fn policy_report(&mut self, report: &PolicyReport<'_>) {
        let now = self.clock.now;
        self.intake.detect(&mut self.state, &mut self.metrics, now, |detector, sink| {
            detector.policy_report(report, now, sink)
        });
    }

    #[cfg(test)]
    pub fn take_firewall_changes(&mut self) -> Vec<crate::firewall::Change> {
        self.state.take_firewall_changes()
    }
}

fn detect_settings(config: &Config, state: &State) -> detect::Settings {
    let patterns = state.overrides().and_then(|overrides| overrides.patterns.clone());
    let file = config.detect.clone();
    detect::Settings { patterns: patterns.unwrap_or(file.patterns), ..file }
}

/// The detector is saved only at a stop. That stays until the next, as the lines since then may be read again.
fn values(metrics: &Metrics, positions: Positions, detector: Option<&str>) -> Values {
    let positions = positions().map(|positions| (POSITIONS.into(), positions));
    metrics.activity.save().chain(positions).chain(detector.map(|text| (DETECTOR.into(), text.into()))).collect()
}
