//! A detector with a clock, which writes down what it observes.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use fail2ban_proxy::detect::{
    Builtins, Detector, Observation, Outcome, PatternSet, PatternSpec, PolicyReport, Settings, Source,
};
use fail2ban_proxy::time::Timestamp;

/// 2026-12-20T10:15:00Z.
pub const START: Timestamp = Timestamp(1_797_761_700_000);
pub const CLIENT: &str = "203.0.113.5";

pub fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/fixtures/logs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

pub fn spec(name: &str, regex: &str) -> PatternSpec {
    PatternSpec {
        name: name.into(),
        regex: regex.into(),
        ip_group: None,
        severity: 3,
        description: String::new(),
        weight: 1,
        ignore_regex: Vec::new(),
        examples: Vec::new(),
    }
}

pub fn with_patterns(specs: Vec<PatternSpec>) -> Settings {
    Settings { patterns: Arc::new(PatternSet::compile(specs).unwrap()), ..Settings::default() }
}

/// Every service and the access logs, but no opt-in detector.
pub fn all_services() -> Settings {
    let builtins = ["sshd", "exim", "roundcube"].into_iter().try_fold(Builtins::default(), Builtins::with).unwrap();
    Settings {
        builtins,
        trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()],
        access_logs: true,
        ..Settings::default()
    }
}

pub fn dovecot_summary(attempts: u32, user: &str, session: &str) -> String {
    format!(
        "dovecot: imap-login: Disconnected: Connection closed (auth failed, {attempts} attempts in 1 secs): \
         user=<{user}>, method=PLAIN, rip={CLIENT}, lip=192.0.2.1, session=<{session}>"
    )
}

#[derive(Default)]
pub struct Record {
    /// In the notation of the scenario files.
    pub results: Vec<String>,
    pub counts: BTreeMap<IpAddr, u32>,
    /// The time and line of each failure.
    pub evidence: Vec<(Timestamp, String)>,
}

impl Record {
    pub fn note(&mut self, observation: Observation<'_>) {
        let text = String::from_utf8_lossy;
        let result = match observation {
            Observation::Failure(failure) => {
                *self.counts.entry(failure.ip).or_default() += failure.count;
                self.evidence.push((failure.at, text(failure.line).into()));
                format!("{} {} {} {}", failure.ip, failure.pattern, failure.count, text(failure.account))
            }
            Observation::Login { ip, account, .. } => format!("login {ip} {}", text(account)),
            Observation::Response { ip, status, target, .. } => format!("response {ip} {status} {}", text(target)),
            Observation::Outage { .. } => "outage".into(),
        };
        self.results.push(result.trim_end().into());
    }

    pub fn total(&self) -> u32 {
        self.counts.values().sum()
    }
}

pub struct Bench {
    pub detector: Detector,
    pub now: Timestamp,
    pub source: Source,
    pub record: Record,
}

impl Bench {
    pub fn new(settings: Settings) -> Self {
        Self { detector: Detector::new(settings), now: START, source: Source(1), record: Record::default() }
    }

    pub fn line(&mut self, line: impl AsRef<[u8]>) -> Outcome {
        let outcome = self.detector.line(line.as_ref(), self.source, self.now, &mut |seen| self.record.note(seen));
        if outcome == Outcome::Unparsed {
            self.record.results.push("unparsed".into());
        }
        outcome
    }

    pub fn report(&mut self, report: &PolicyReport<'_>) {
        self.detector.policy_report(report, self.now, &mut |seen| self.record.note(seen));
    }

    /// Lets time pass, flushing at each deadline as the daemon does.
    pub fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        while let Some(deadline) = self.detector.next_deadline().filter(|deadline| *deadline <= self.now) {
            self.detector.flush(deadline, &mut |seen| self.record.note(seen));
        }
    }

    /// What comes of `lines` that arrive at once, a week after anything else.
    pub fn burst<L: AsRef<[u8]>>(&mut self, lines: impl IntoIterator<Item = L>) -> Record {
        for line in lines {
            self.line(line);
        }
        self.wait(7 * 86_400);
        assert_eq!(self.detector.next_deadline(), None);
        std::mem::take(&mut self.record)
    }
}

pub fn observe<L: AsRef<[u8]>>(settings: &Settings, lines: impl IntoIterator<Item = L>) -> Record {
    Bench::new(settings.clone()).burst(lines)
}
