//! The scenario files in tests/fixtures/logs, whose README gives the notation.

use fail2ban_proxy::detect::Settings;

use crate::support::{all_services, fixture, observe, spec, with_patterns};

pub const FILES: [&str; 8] =
    ["dovecot.log", "postfix.log", "sogo.log", "sshd.log", "exim.log", "roundcube.log", "access.log", "nginx.log"];

#[test]
fn every_scenario_gives_its_results() {
    let mut wrong = Vec::new();
    for file in FILES {
        let text = fixture(file);
        let scenarios: Vec<_> = text.split("\n## ").skip(1).collect();
        assert!(!scenarios.is_empty(), "{file}");
        for scenario in scenarios {
            let mut lines = scenario.lines().filter(|line| !line.starts_with('#'));
            let (title, expected) = lines.next().unwrap().split_once(" => ").unwrap();
            let mut settings = all_services();
            if let Some((_, name)) = title.split_once(" +") {
                settings.builtins = settings.builtins.with(name).unwrap();
            }
            let results = observe(&settings, lines).results.join(";");
            if results != expected.replace("nothing", "") {
                wrong.push(format!("{file}: {title}\n  wanted {expected}\n  got    {results}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Only the name of a built-in pattern is valid without a regex.
#[test]
fn every_built_in_pattern_can_be_named_in_the_configuration() {
    let text = FILES.map(fixture).concat();
    let results = text
        .lines()
        .filter_map(|line| line.strip_prefix("## ")?.split_once(" => "))
        .flat_map(|(_, all)| all.split(';'));
    let failures =
        results.filter_map(|result| result.split_once(' ')).filter(|(ip, _)| ip.parse::<std::net::IpAddr>().is_ok());
    let names: std::collections::BTreeSet<_> = failures.filter_map(|(_, rest)| rest.split(' ').next()).collect();
    let settings = with_patterns(names.into_iter().map(|name| spec(name, "")).collect());
    assert!(settings.patterns.specs().len() > 12);
}

#[test]
fn a_login_after_the_first_databases_refusal_counts_nothing_in_a_flood() {
    let refusal =
        |name: &str, ip: &str, n: u32| format!("mail dovecot: auth: passwd-file({name},{ip},<s{n}>): unknown user");
    let lines = (0..20).flat_map(|round| {
        let others = (round * 1000..(round + 1) * 1000).map(move |n| refusal(&format!("x{n}"), "203.0.113.9", n));
        let login =
            format!("mail dovecot: imap-login: Login: user=<u{round}>, method=PLAIN, rip=192.0.2.7, lip=192.0.2.1");
        [refusal(&format!("u{round}"), "192.0.2.7", round)].into_iter().chain(others).chain([login])
    });
    let counted: Vec<_> = observe(&Settings::default(), lines).counts.into_keys().map(|ip| ip.to_string()).collect();
    assert_eq!(counted, ["203.0.113.9"]);
}

#[test]
fn a_repeat_may_have_trailing_spaces() {
    let failure = "Dec 20 10:00:00 mail postfix/smtpd[1]: warning: x[192.0.2.7]: SASL LOGIN authentication failed: x";
    let lines = [failure, "Dec 20 10:00:01 mail last message repeated 3 times  "];
    assert_eq!(observe(&Settings::default(), lines).total(), 4);
}
