//! The scenario files in tests/fixtures/logs, whose README gives the notation.

use crate::support::{all_services, fixture, observe};

pub const FILES: [&str; 7] =
    ["dovecot.log", "postfix.log", "sogo.log", "sshd.log", "exim.log", "roundcube.log", "access.log"];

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
