//! The operator's own patterns.

use fail2ban_proxy::detect::{PatternSet, PatternSpec};
use fastrand::Rng;
use regex::bytes::RegexBuilder;

use crate::support::{Bench, observe, spec, with_patterns};

fn found(regex: &str, message: &str) -> String {
    let record = observe(&with_patterns(vec![spec("p", regex)]), [format!("mail app: {message}")]);
    record.counts.keys().map(ToString::to_string).collect()
}

#[test]
fn the_whole_address_is_taken_and_nothing_else() {
    for (regex, message, address) in [
        ("from <IP>", "from 192.0.2.7:4711", "192.0.2.7"),
        ("from <IP> port", "from 2001:db8::7 port 1", "2001:db8::7"),
        ("from <IP>$", "from 2001:db8:1:2:3:4:5:6", "2001:db8:1:2:3:4:5:6"),
        ("from <HOST>", "from ::ffff:192.0.2.7", "192.0.2.7"),
        ("from.*<IP>", "from host 192.0.2.7", "192.0.2.7"),
        ("from.*<IP>", "from host 2001:db8::7", "2001:db8::7"),
        ("from.*<IP>", "from client:2001:db8:1:2:3:4:5:6", "2001:db8:1:2:3:4:5:6"),
        (".*?<IP>", "at 10:15:00 by 192.0.2.7", "192.0.2.7"),
        (r"from.*(\d+\.\d+\.\d+\.\d+)", "from 192.0.2.7", "192.0.2.7"),
        ("from ([0-9.]+)", "from 192.0.2.7.", "192.0.2.7"),
        (r"from (\S+)", "from [2001:db8::7]:4711", "2001:db8::7"),
        ("(a|b) by (?P<ip>[0-9.]+)", "a by 192.0.2.7", "192.0.2.7"),
        ("to <IP>|by <IP>", "by 192.0.2.7", "192.0.2.7"),
        (r"f[üu]r \p{L}+ <IP>", "für Jörg 192.0.2.7", "192.0.2.7"),
        ("from <IP>", "from 192.0.2.7000", ""),
        ("from <IP>", "from 999.0.2.7", ""),
        ("from ([0-9.]+)", "from 2001:db8::7", ""),
        ("<IP>", "in Foo::Bar", ""),
    ] {
        assert_eq!(found(regex, message), address, "{regex} on {message}");
    }
}

#[test]
fn an_address_that_a_mail_server_quotes_is_not_blamed() {
    let settings = with_patterns(vec![spec("loose", r"trouble.*[=\[ ]<IP>")]);
    let blamed = |line: &str| {
        let line = format!("mail {}", line.replace('*', "trouble rip=198.51.100.99 x"));
        observe(&settings, [line]).counts.keys().map(ToString::to_string).collect::<String>()
    };
    for line in [
        "postfix/cleanup[9]: 4F2A1: message-id=*",
        "postfix/qmgr[9]: 4F2A1: from=<\"a> *\"@example.net>, size=306, nrcpt=1 (queue active)",
        "postfix/cleanup[9]: 4F2A1: warning: header Subject: * from local; from=<a> to=<b>",
        "postfix/cleanup[9]: 4F2A1: warning: header To: trouble [198.51.100.99]; from=<a> from local; from=<a>",
        "postfix/smtpd[9]: improper command pipelining after EHLO from unknown[203.0.113.5]: *",
        "postfix/smtp[9]: 4F2A1: to=<b>, relay=mx[203.0.113.5]:25, status=bounced (host mx[203.0.113.5] said: *)",
        "postfix/cleanup[9]: 4F2A1: reject: body trouble: Relay access denied from mx[203.0.113.5]; from=<a>",
        "dovecot: lmtp(alice)<7><s>: msgid=<*>: saved mail to INBOX",
        "dovecot: imap-login: Disconnected (tried to use disallowed plaintext auth): user=<*>, rip=",
        "sogod[7]: <0x1[SOGoDAVAuthenticator]> got empty password for user '*'!",
    ] {
        assert_eq!(blamed(line), "", "{line}");
    }
    for line in [
        "postfix/smtpd[9]: trouble with unknown[203.0.113.5]: <a@example.net>",
        "postfix/smtpd[9]: unknown[203.0.113.5]: <a>: trouble with [203.0.113.5]; from=<a>",
        "postfix/smtpd[9]: trouble for user=<a> from 203.0.113.5",
        "postfix/cleanup[9]: 4F2A1: reject: header From: <trouble> from unknown[203.0.113.5]:4711; from=<a> to=<b>",
        "dovecot: imap-login: trouble (no auth attempts): user=<*>, rip=203.0.113.5, session=<s>",
    ] {
        assert_eq!(blamed(line), "203.0.113.5", "{line}");
    }
}

#[test]
fn weight_repeats_account_and_exclusions_apply() {
    let pattern = spec("app", r"refused (?P<user>\w+).* from <IP>$");
    let settings = with_patterns(vec![PatternSpec { weight: 2, ignore_regex: vec!["monitor".into()], ..pattern }]);
    let lines: [&[u8]; 3] = [
        b"mail app: refused bob \xff\xfe from 192.0.2.7",
        b"mail app: refused monitor from 192.0.2.7",
        b"mail app: message repeated 3 times: [ refused bob from 192.0.2.7]",
    ];
    assert_eq!(observe(&settings, lines).results, ["192.0.2.7 app 2 bob", "192.0.2.7 app 6 bob"]);
}

#[test]
fn every_fault_is_reported_with_its_key() {
    let good = |name| spec(name, "from <IP>");
    let specs = vec![
        PatternSpec { examples: vec!["Dec 20 10:15:00 mail app: from 192.0.2.7".into()], ..good("fine") },
        good("fine"),
        PatternSpec { severity: 7, weight: 0, ..spec("broken", "from (") },
        PatternSpec { ip_group: Some(2), ..spec("group", "from ([0-9.]+)") },
        spec("groupless", "from"),
        spec("enormous", "(((a{100}){100}){100}){100}"),
        spec("long", &"(a)".repeat(100_000)),
        PatternSpec { ignore_regex: vec!["(?!a)".into()], ..good("ignore") },
        PatternSpec { examples: vec!["to 192.0.2.7".into()], ..good("example") },
        good(""),
    ];
    let errors = PatternSet::compile(specs).unwrap_err();
    let expected = [
        (1, "name", "earlier pattern"),
        (2, "severity", "7 is out of range"),
        (2, "weight", "0 is out of range"),
        (2, "regex", "unclosed group"),
        (3, "ip_group", "2 is not a group"),
        (4, "regex", "put <IP>"),
        (5, "regex", "too large"),
        (6, "regex", "longer than"),
        (7, "ignore_regex", "look-around"),
        (8, "examples", "\"to 192.0.2.7\" does not match"),
        (9, "name", "is not a name"),
    ];
    assert_eq!(errors.len(), expected.len(), "{errors:#?}");
    for (error, (index, key, words)) in errors.iter().zip(expected) {
        assert!(error.index == index && error.key == key && error.message.contains(words), "{error}");
    }
}

/// The sieve's slow twin: try every regex in turn.
#[test]
fn the_first_matching_pattern_counts_as_if_all_were_tried() {
    const WORDS: [&str; 9] = ["login", "Failed", "refused for", "x", "unknown user", "ab", "session ", "kick", "é-ü"];
    let mut random = Rng::with_seed(1);
    let word = |random: &mut Rng| random.choice(WORDS).unwrap();
    let mut matches = 0;
    for _ in 0..40 {
        let part = |random: &mut Rng| match (random.u8(..9), word(random), word(random)) {
            (0, a, b) => format!("(?:{a}|{b})"),
            (1, a, _) => format!("(?:{a})?"),
            (2, a, _) => format!("(?:{a})+"),
            (3, a, _) => format!("(?i:{a})"),
            (4, a, b) => format!("{a}.*{b}"),
            (5, a, b) => format!(r"{a}\b[ :]?{b}"),
            (_, a, _) => a.into(),
        };
        let regex = |random: &mut Rng| (0..random.u8(1..4)).map(|_| part(random)).collect::<String>() + ".* ([0-9.]+)$";
        let specs: Vec<_> =
            (0..random.usize(1..12)).map(|index| spec(&index.to_string(), &regex(&mut random))).collect();
        let plain: Vec<_> =
            specs.iter().map(|spec| RegexBuilder::new(&spec.regex).unicode(false).build().unwrap()).collect();
        let mut bench = Bench::new(with_patterns(specs));
        for _ in 0..300 {
            let spelt =
                |random: &mut Rng| if random.u8(..6) == 0 { word(random).to_uppercase() } else { word(random).into() };
            let line = (0..random.u8(..7)).map(|_| spelt(&mut random)).collect::<String>() + " 192.0.2.7";
            let line = line.trim_start();
            let first = plain.iter().position(|regex| regex.is_match(line.as_bytes()));
            bench.line(line);
            let result = bench.record.results.pop().filter(|result| result != "unparsed");
            assert_eq!(result, first.map(|index| format!("192.0.2.7 {index} 1")), "{line} against {plain:?}");
            matches += usize::from(first.is_some());
        }
    }
    assert!(matches > 1000, "{matches}");
}
