//! No password leaves the detector.

use crate::support::{CLIENT, observe, spec, with_patterns};

#[test]
fn passwords_are_cut_from_the_lines_that_are_kept() {
    let settings = with_patterns(vec![spec("any", "(?:rip=|from |,)<IP>")]);
    for line in [
        "dovecot: auth: sql(alice,@,<s>): Password mismatch (given password: a) hunter2)",
        "dovecot: auth: sql(alice,@,<s>): unknown user (SHA1 of given password: hunter2)",
        "dovecot: auth(alice,@,sasl:plain)<s>: sql: Password mismatch (given password: hunter2)",
        "dovecot: auth: Debug: sql(alice,@,<s>): PLAIN(hunter2) != 'hunter2'",
        "dovecot: auth: Debug: client in: AUTH\t1\tPLAIN\trip=@\tresp=hunter2",
        "postfix/smtpd[9]: warning: non-SMTP command from unknown[@]: GET /?Password=hunter2 HTTP/1.1",
        "postfix/smtpd[9]: improper command pipelining after EHLO from @: AUTH PLAIN hunter2",
        "app: refused {\"password\":\"hunter2\"} from @",
    ] {
        let record = observe(&settings, [line.replace('@', CLIENT)]);
        let [(_, kept)] = &record.evidence[..] else { panic!("{line} did not count") };
        assert!(kept.ends_with("<removed>") && !kept.contains("hunter2"), "{kept}");
        assert!(!record.results[0].contains("hunter2"));
    }
}
