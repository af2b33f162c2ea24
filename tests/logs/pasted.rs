//! Patterns and values pasted from fail2ban, and patterns that are named like a built-in one.

use serde_json::json;

use crate::support::{CLIENT, DATE, Scene, replay, sasl_failure};

fn config(regex: &str) -> String {
    json!({"patterns": [{"name": "mine", "regex": regex}]}).to_string()
}

#[test]
fn pasted_forms_match() {
    for (regex, line) in [
        (r"^%(__prefix_line)sbad <F-USER>\S+</F-USER> from <HOST>$", "Mar  2 10:00:00 mx app[1]: bad anna from IP  "),
        (r"^%(__prefix_line)sbad from <HOST>$", "<22>app: bad from IP"),
        (r"^%(__prefix_line)sbad from <HOST>$", "Mar  2 10:00:00 <2.4> mx app[1]: bad from IP"),
        (r"^\[\] bad from <HOST>", "[2026-03-02 10:00:00] bad from IP"),
        (r"^ mx app: bad {x} from <HOST>", "Mar  2 10:00:00 mx app: bad {x} from IP"),
        (r"^: bad from <HOST>", "2026-03-02T10:00:00.667Z: bad from IP"),
        (r"100%% bad [^[\]]+\[<HOST>\]\Z", "app: 100% bad name[IP]"),
        (r"(bad|wrong) from (?:::f{4,6}:)?(?P<host>[\w\-.^_]+)", "app: wrong from IP"),
        ("^app: one <HOST>\n    # a remark\n    ^app: two [^[]*\\[<HOST>\\]\n", "app: two x[IP]"),
        ("(?x) bad \\s\n from \\s <HOST>", "app: bad from IP"),
    ] {
        assert_eq!(replay(&config(regex), line.replace("IP", CLIENT)).count(), 1, "{regex}");
    }
}

#[test]
fn the_prefix_does_not_reach_into_the_message() {
    for line in ["Mar  2 10:00:00 mx app[1]: user: bad from IP", "<22>app[1]: user: bad from IP"] {
        assert_eq!(replay(&config("^%(__prefix_line)sbad from <HOST>$"), line.replace("IP", CLIENT)).count(), 0);
    }
}

#[test]
fn a_pattern_for_the_line_as_it_stands_still_matches() {
    for (regex, line) in [
        (r#"^\{"log":"bad from <IP>"#, r#"{"log":"bad from IP\n","stream":"stdout","time":"2026-03-02T10:00:00Z"}"#),
        (r"^web-1 +\| bad from <IP>", "web-1  | bad from IP"),
        (r"^dec \d+ \S+ mx app: bad from <IP>", "dec 14 10:00:00 mx app: bad from IP"),
        (r"^\[app\] bad from <IP>", "Mar  2 10:00:00 [app] bad from IP"),
        (
            r"^\[[\d.]+\] mail.warn app: bad from <IP>$",
            "Mon Mar  2 10:00:00 2026 [1772445600.123] mail.warn app: bad from IP",
        ),
        (r"^1 \S+ mx app 7 - - bad from <IP>$", "1 2026-03-02T10:00:00Z mx app 7 - - bad from IP "),
        (r"^\S+ \S+ mx app: bad from <IP>$", "3月2日 10:00:00 mx app: bad from IP "),
        (r"^app: 100%% \[\] [a-z&&[^x]]+ from <IP> $", "app: 100%% [] bad from IP "),
        (r"from (\S+) to (?P<host>\S+)", "app: from IP to 198.51.100.9"),
    ] {
        assert_eq!(replay(&config(regex), line.replace("IP", CLIENT)).count(), 1, "{regex}");
    }
}

#[test]
fn what_is_not_translated_is_warned_of() {
    let warnings = |regex| Scene::new(&config(regex)).printed(&["check"]);
    for (regex, word) in [
        ("%(_daemon)s <HOST>", "%(_daemon)s"),
        (r"<F-ID>\w+</F-ID> <HOST>", "<F-ID>"),
        ("<mdre-normal> <HOST>", "<mdre-normal>"),
        (r"user=\<\w+\> <HOST>", "word boundary"),
        ("^%(__prefix_line)sno address", "no group"),
    ] {
        assert!(warnings(regex).contains(word), "{regex}: {}", warnings(regex));
    }
    assert!(!warnings(r"^%(__prefix_line)suser=<bob> (?P<user>\S+) \\<HOST>").contains("pattern mine"));
}

#[test]
fn a_pattern_of_the_same_name_changes_a_built_in_one() {
    let log = format!("{DATE} {}\n", sasl_failure("anna"));
    for (keys, count) in
        [("weight: 3", 3), ("enabled: false", 0), ("weight: 2, regex: 'unknown.<IP>'", 2), ("regex: 'unknown.<IP>'", 1)]
    {
        assert_eq!(
            replay(&format!("patterns: [{{name: postfix_sasl_failure, {keys}}}]"), &log).count(),
            count,
            "{keys}"
        );
    }
    assert_eq!(replay("patterns: [{name: postfix_relay_denied, enabled: false}]", &log).count(), 1);
}

#[test]
fn durations_may_be_written_in_words() {
    for (duration, seconds) in [("10 minutes", 600), ("1 day", 86_400), ("1y", 31_557_600), ("1 Week 2 hours", 612_000)]
    {
        let scene = Scene::new(&format!("ban: {{max_attempts: 1, initial_ban_time: {duration}}}"));
        let printed =
            scene.write("m.log", format!("{DATE} {}\n", sasl_failure("a"))).printed(&["replay", "--json", "m.log"]);
        assert!(printed.contains(&format!("\"seconds\":{seconds}}}")), "{duration}: {printed}");
    }
}

#[test]
fn translation_does_not_change_whom_a_pattern_blames_or_ignores() {
    for (regex, ignored, line, count) in [
        (r"bad (?P<host>\S+) from (?P<ip>\S+)$", "never", "app: bad IP from -", 0),
        (r"^\s+bad <IP>", "never", "bad IP", 0),
        ("bad <IP>", r"^\s+", "app: bad IP", 1),
        ("bad <IP>", "^app: ", "web-1  | app: bad IP", 0),
    ] {
        let config = json!({"patterns": [{"name": "mine", "regex": regex, "ignore_regex": ignored}]});
        assert_eq!(replay(&config.to_string(), line.replace("IP", CLIENT)).count(), count, "{regex}");
    }
}
