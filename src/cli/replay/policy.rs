//! Puts what the detectors observed to the ban engine, and records what it did.

use super::outcome::Outcome;
use super::summary::Summary;
use super::{json, stored};
use crate::address::Network;
use crate::ban::{Change, Counted, Engine, Verdict};
use crate::config::Config;
use crate::detect::{Observation, is_protocol_error};
use crate::sys;
use crate::time::Timestamp;

pub struct Simulation {
    engine: Engine,
    pub summary: Summary,
    pub outcome: Outcome,
    /// JSON that is yet to be written; `None` without `--json`.
    pub json: Option<Vec<u8>>,
    /// The latest time seen, by which the engine is kept tidy.
    latest: Timestamp,
}

impl Simulation {
    pub fn new(config: &Config, json: bool) -> Self {
        let mut settings = config.engine_settings(&sys::own_addresses().unwrap_or_default());
        // The question is what the bans would do if they were enforced, here and on no other node.
        (settings.policy.dry_run, settings.node) = (false, "".into());
        let mut engine = Engine::new(settings);
        engine.set_reputation(stored::reputation(config));
        let (summary, outcome) = Default::default();
        Self { engine, summary, outcome, json: json.then(Vec::new), latest: Timestamp(0) }
    }

    #[inline(always)]
    pub fn observe(&mut self, observation: Observation<'_>, line: u64) {
        self.latest = match observation {
            Observation::Failure(ref failure) => {
                let is_listed = self.engine.refused_by_feed(&Network::host(failure.ip), failure.at).is_some();
                let counted = self.engine.count_failure(failure, failure.at);
                self.summary.failure(failure, counted);
                if !is_protocol_error(failure.pattern) {
                    self.outcome
                        .guesses(failure.count, is_listed || matches!(counted, Ok(Counted::AlreadyBanned { .. })));
                }
                if let Some(out) = &mut self.json {
                    json::failure(out, line, failure);
                }
                failure.at
            }
            Observation::Response { ip, status, target, at } => {
                self.engine.logged_response(ip, status, target, at, at);
                self.summary.responses += 1;
                at
            }
            Observation::Login { ip, account, at } => {
                if self.json.is_none() {
                    let is_banned = self.engine.verdict(ip, at) != Verdict::Allow;
                    self.outcome.login(ip, account, at, is_banned || self.engine.country_refuses(ip, at));
                }
                self.engine.login(ip, account, at);
                self.summary.logins += 1;
                at
            }
            Observation::Outage { .. } => return self.summary.outages += 1,
        };
        let changes = self.engine.take_changes();
        if !changes.is_empty() {
            self.record(changes, line);
        }
    }

    #[inline(never)]
    fn record(&mut self, changes: Vec<Change>, line: u64) {
        for change in changes {
            match (change, &mut self.json) {
                (Change::Ban { ban, cause: Some(_), .. }, Some(out)) => json::ban(out, line, &ban),
                (Change::Ban { ban, cause: Some(_), .. }, None) => self.summary.ban(ban),
                (Change::Alert(alert), Some(out)) => json::alert(out, line, &alert),
                (Change::Alert(alert), None) => self.outcome.alert(alert),
                _ => {}
            }
        }
    }

    /// Lets the engine forget, as the daemon's timers would.
    pub fn tidy(&mut self) {
        while self.engine.next_deadline().is_some_and(|deadline| deadline <= self.latest) {
            self.engine.upkeep(self.latest);
        }
    }
}
