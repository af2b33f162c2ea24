//! Log lines through every detector, a few patterns and the access logs, live and on the log's own clock.
#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use fail2ban_proxy::config::Config;
use fail2ban_proxy::detect::{Builtins, Detector, LogClock, Observation, Settings, Source, looks_like_failure};
use fail2ban_proxy::time::Timestamp;

const CONFIG: &str = r#"
trusted_proxies: [10.0.0.0/8]
patterns:
  - {name: placeholder, regex: 'Invalid user .* from <IP>'}
  - {name: group, regex: '(denied|refused) for ([0-9a-f:.]+)', ip_group: 2}
"#;

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let builtins = Builtins::NAMES.iter().try_fold(Builtins::NONE, |set, name| set.with(name)).unwrap();
    Settings { builtins, access_logs: true, ..Config::from_text(CONFIG, &[]).unwrap().detect }
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut live, mut recorded) = (Detector::new(SETTINGS.clone()), Detector::new(SETTINGS.clone()));
    let mut now = Timestamp::from_seconds(1_797_725_900);
    let mut clock = LogClock::new(jiff::tz::TimeZone::UTC, now);
    for (number, line) in (1..).zip(input.split(|&byte| byte == b'\n')) {
        now = now + Duration::from_millis(line.len() as u64);
        live.line(line, Source(0), now, &mut check);
        live.flush(now, &mut check);
        recorded.recorded_line(line, Source(0), number, &mut clock, &mut |observation, _| check(observation));
        looks_like_failure(line);
    }
    // An octet-counted message may hold newlines.
    live.line(input, Source(1), now, &mut check);
    live.flush(now + Duration::from_secs(3600), &mut check);
    recorded.finish(&mut |observation, _| check(observation));
});

fn check(observation: Observation<'_>) {
    if let Observation::Failure(failure) = observation {
        assert!(failure.count > 0 && failure.ip == failure.ip.to_canonical());
    }
}
