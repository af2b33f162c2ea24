//! The scenarios captured from real servers, in every form in which their lines can arrive.

use std::collections::BTreeMap;
use std::net::IpAddr;

use fail2ban_proxy::detect::{Builtins, Detector, Failure, LogClock, Observation, Outcome, Settings, Source};
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::support::{Bench, Record, START, all_services, fixture, observe, spec, with_patterns};

#[derive(Deserialize)]
struct Case {
    name: String,
    lines: Vec<String>,
    client: IpAddr,
    count: Option<(u32, u32)>,
}

fn cases() -> Vec<Case> {
    cases_in("cases.jsonl")
}

fn cases_in(file: &str) -> Vec<Case> {
    let cases = fixture(file);
    cases.lines().map(|line| serde_json::from_str::<Case>(line).unwrap()).filter(|case| case.count.is_some()).collect()
}

impl Case {
    fn check(&self, counts: &BTreeMap<IpAddr, u32>, form: &str) {
        let ((least, most), count) = (self.count.unwrap(), counts.get(&self.client).copied().unwrap_or(0));
        assert!((least..=most).contains(&count), "{} as {form}: counted {count}", self.name);
    }
}

const FORMS: [&str; 11] = [
    "file",
    "traditional",
    "forward",
    "protocol23",
    "logger",
    "local",
    "octet",
    "crlf",
    "journal",
    "journal-full",
    "own",
];

fn render(line: &str, form: &str) -> String {
    let (date, body) = line.split_once(' ').unwrap();
    let (tag, message) = body.strip_prefix("mail ").unwrap().split_once(':').unwrap();
    let (name, pid) = tag.trim_end_matches(']').split_once('[').unwrap_or((tag, "-"));
    let (day, time) = (&date[..10], &date[11..19]);
    match form {
        "file" => line.into(),
        "traditional" => format!("<22>Dec 20 {time} mail {:.32}{message}", format!("{tag}:")),
        "forward" => format!("<22>{line}"),
        "protocol23" => format!("<22>1 {date} mail {} {pid} - - {message}\n", name.split('/').next().unwrap()),
        "logger" => format!(
            "<22>1 {date} mail {name} {pid} - [timeQuality tzKnown=\"1\"][x y=\"\\\"]\"] \u{feff}{}",
            &message[1..]
        ),
        "local" => format!("<22>Dec  2 {time} {tag}:{message}"),
        "octet" => format!("214 <22>Dec 20 {time} {body}"),
        "crlf" => format!("{line}\r\n"),
        "journal" => format!("{day}T{time}+0000 {body}"),
        "journal-full" => format!("Sun {day} {time} UTC {body}"),
        _ if name == "sogod" => message[1..].into(),
        _ if name == "dovecot" && !message.contains("repeated") => format!("Dec 20 {time}{message}"),
        _ => format!("Dec 20 {time} {body}"),
    }
}

/// Patterns as people write them, which would count lines twice and take decoys for clients.
fn loose_patterns() -> Settings {
    let regexes = [
        r"dovecot.*auth failed.*rip=([0-9.]+)",
        r"dovecot.*unknown user.*rip=([0-9.]+)",
        r"dovecot.*auth.*,([0-9.]+),.*(?:mismatch|unknown user|failed)",
        r"postfix.*SASL.*authentication failed.*\[([0-9.]+)\]",
        r"postfix/.*smtpd.*\[<IP>\].*SASL.*authentication failed",
        r"postfix.*Relay access denied.*\[([0-9.]+)\]",
        r"sogod.*Login failed for user.*from ([0-9.]+)",
        r"sogod.*Login from '<IP>'",
        r#"sogod.* <IP> "POST /SOGo/connect HTTP/1.1" 403"#,
    ];
    with_patterns(regexes.iter().map(|regex| spec(regex, regex)).collect())
}

#[test]
fn each_case_counts_its_client_and_nobody_else_in_every_form() {
    for settings in [Settings::default(), all_services(), loose_patterns()] {
        let mut bench = Bench::new(settings);
        for case in cases() {
            for (sender, form) in (0..).zip(FORMS) {
                bench.source = Source(sender);
                let record = bench.burst(case.lines.iter().map(|line| render(line, form)));
                case.check(&record.counts, form);
                assert!(record.counts.keys().all(|ip| *ip == case.client), "{} as {form}", case.name);
                assert!(!record.results.contains(&"unparsed".into()), "{} as {form}", case.name);
            }
        }
    }
}

/// Each line is read once from each of `sources`, as when the journal and syslog both bring it.
fn replayed(case: &Case, sources: u64) -> Record {
    let settings = Settings { trusted_proxies: vec!["127.0.0.1".parse().unwrap()], ..all_services() };
    let (mut detector, mut record) = (Detector::new(settings), Record::default());
    let mut clock = LogClock::new(TimeZone::UTC, START);
    for (line, source) in case.lines.iter().flat_map(|line| (0..sources).map(move |source| (line, source))) {
        detector.recorded_line(line.as_bytes(), Source(source), 0, &mut clock, &mut |seen, _| record.note(seen));
    }
    detector.finish(&mut |seen, _| record.note(seen));
    record
}

#[test]
fn each_case_of_debian_12_and_13_holds_from_one_source_or_two() {
    for case in cases().into_iter().chain(cases_in("debian13.jsonl")) {
        for sources in [1, 2] {
            let counts = replayed(&case, sources).counts;
            case.check(&counts, &format!("{sources} sources"));
            // Roundcube's own IMAP connection comes from loopback.
            assert!(counts.keys().all(|ip| *ip == case.client || ip.is_loopback()), "{}", case.name);
        }
    }
}

#[test]
fn trailing_spaces_change_no_count_and_no_account() {
    let observed = |case: &Case, end: &str| {
        let (mut detector, mut clock) = (Detector::new(all_services()), LogClock::new(TimeZone::UTC, START));
        let mut all = Vec::new();
        let mut note = |seen: Observation<'_>, _| match seen {
            Observation::Failure(failure) => all.push(format!("{:?}", Failure { line: b"", ..failure })),
            other => all.push(format!("{other:?}")),
        };
        for line in &case.lines {
            detector.recorded_line(format!("{line}{end}").as_bytes(), Source(1), 0, &mut clock, &mut note);
        }
        detector.finish(&mut note);
        all
    };
    for case in cases().into_iter().chain(cases_in("debian13.jsonl")) {
        assert_eq!(observed(&case, "  "), observed(&case, ""), "{}", case.name);
    }
}

#[test]
fn all_cases_hold_when_they_arrive_in_one_burst() {
    let cases = cases();
    for form in FORMS {
        let lines = cases.iter().flat_map(|case| &case.lines).map(|line| render(line, form));
        let counts = observe(&Settings::default(), lines).counts;
        cases.iter().for_each(|case| case.check(&counts, form));
        assert!(counts.keys().all(|ip| cases.iter().any(|case| case.client == *ip)), "{form}");
    }
}

#[test]
fn all_cases_hold_when_their_senders_take_turns() {
    let (cases, mut bench) = (cases(), Bench::new(Settings::default()));
    for turn in 0..cases.iter().map(|case| case.lines.len()).max().unwrap() {
        for (sender, case) in (0..).zip(&cases) {
            bench.source = Source(sender);
            case.lines.get(turn).map(|line| bench.line(line));
        }
    }
    bench.wait(5);
    cases.iter().for_each(|case| case.check(&bench.record.counts, "turns"));
}

#[test]
fn a_case_sent_five_times_counts_five_times() {
    for case in cases().iter().filter(|case| matches!(case.count, Some((least, most)) if least == most)) {
        let lines = std::iter::repeat_n(&case.lines, 5).flatten();
        assert_eq!(observe(&Settings::default(), lines).total(), 5 * case.count.unwrap().0, "{}", case.name);
    }
}

#[test]
fn nothing_counts_without_detectors() {
    let settings = Settings { builtins: Builtins::NONE, ..Settings::default() };
    assert_eq!(observe(&settings, cases().iter().flat_map(|case| &case.lines)).total(), 0);
}

#[test]
fn every_captured_datagram_is_understood() {
    let mut counted = 0;
    for line in fixture("wire.jsonl").lines() {
        let record: serde_json::Value = serde_json::from_str(line).unwrap();
        if record["transport"] == "udp" {
            let datagram = record["bytes_escaped"].as_str().unwrap().replace("\\n", "\n");
            let is_failure = ["failed", "mismatch", "might not"].iter().any(|word| datagram.contains(word));
            let outcome = Bench::new(Settings::default()).line(&datagram);
            assert_eq!(outcome, if is_failure { Outcome::Counted } else { Outcome::Ignored }, "{datagram}");
            counted += u32::from(is_failure);
        }
    }
    assert!(counted > 20);
}

#[test]
fn patterns_see_the_same_text_in_every_form() {
    let settings = with_patterns(vec![spec("app", r"^mail app\[7\]: no entry for <IP>$")]);
    for form in FORMS.into_iter().filter(|form| *form != "local") {
        let line = render("2026-12-20T00:15:37.332363+00:00 mail app[7]: no entry for 192.0.2.7", form);
        assert_eq!(observe(&settings, [line]).results, ["192.0.2.7 app 1"], "{form}");
    }
}
