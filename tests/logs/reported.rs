//! The forms of logs and settings that users reported, and other spellings of them.

use serde_json::Value;

use crate::support::{CLIENT, DATE, replay, sasl_failure};

#[test]
fn every_reported_case_is_right_however_it_was_saved() {
    let cases = include_str!("../fixtures/logs/reported.jsonl").lines();
    for case in cases.map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let config = if case["config"].is_null() { String::new() } else { case["config"].to_string() };
        let lines: Vec<_> = case["lines"].as_array().unwrap().iter().map(|line| line.as_str().unwrap()).collect();
        let log = lines.join("\n") + "\n";
        let windows = format!("\u{feff}{}", log.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let wanted = case["count"][0].as_u64().unwrap()..=case["count"][1].as_u64().unwrap();
        for saved in [log.replace('\n', "\r").into(), log.trim_end().into(), log.into_bytes(), windows.into(), utf16] {
            let count = replay(&config, &saved).count();
            assert!(wanted.contains(&count), "{}: {count} in {:?}", case["name"], String::from_utf8_lossy(&saved));
        }
    }
}

#[test]
fn other_spellings_of_wrappers_and_headers_are_read() {
    let (body, time) = (sasl_failure("anna"), "2026-03-02T10:00:00.123456789Z");
    let (line, message) = (format!("{DATE} {body}"), body.split_once(": ").unwrap().1);
    let (start, end) = line.split_at(60);
    for log in [
        format!(r#"{{"time": "{time}", "stream": "stderr", "attrs": {{"tag": "x"}}, "log": "{line}\r\n"}}"#),
        format!(r#"{{"log":"\u001b[33m{line}\u001b[0m\n","stream":"stdout","time":"{time}"}}"#),
        format!(
            "{{\"log\":\"{start}\",\"stream\":\"stdout\",\"time\":\"{time}\"}}\n\
             {{\"log\":\"other\\n\",\"stream\":\"stderr\",\"time\":\"{time}\"}}\n\
             {{\"log\":\"{end}\\n\",\"stream\":\"stdout\",\"time\":\"{time}\"}}"
        ),
        format!("{time} stdout P {start}\n{time} stderr F other\n2026-03-02T11:00:00.1+01:00 stdout F {end}"),
        format!("2026-03-02T11:00:00+01:00 starting up\n2026-03-02T11:00:00+01:00 {line}"),
        format!("INFO:2026-03-02 10:00:00 starting up\n2026-03-02T10:00:00Z {body}"),
        format!("{time} 2026-03-02T10:00:00.123456+00:00 {body}"),
        format!("Attaching to mail_1\n\x1b[36mmail_1  |\x1b[0m {time} {line}"),
        format!("mail_smtp.1.x8k2@node-1    | {line}"),
        format!("{time} mail_smtp.1.x8k2@node-1    | {line}"),
        format!("{time} root@mx | starting\n{time} {line}"),
        format!("{time} m.1.x@n    |\n{time} m.1.x@n    | {line}"),
        format!("[pod/mail-0/postfix] {line}"),
        format!("mail.log:17:{line}"),
        format!("(standard input):{line}"),
        format!("{DATE} 2026 {body}"),
        format!("2026-03-02 10:00:00 CET {body}"),
        format!("14 déc. 09:15:02 {body}"),
        format!("2026-03-02T10:00:00.10040 mail.warn: {body}"),
        format!("\x1b[35m\x1b[Kmail.log.1\x1b[m\x1b[K\x1b[36m\x1b[K:\x1b[m\x1b[K2026-03-02T10:00:00Z {body}"),
        format!(r#"a-json.log:{{"log":"{line}\n","stream":"stdout","time":"{time}"}}"#),
        format!(
            r#"{{"MESSAGE":{:?},"SYSLOG_IDENTIFIER":"postfix/smtpd","__REALTIME_TIMESTAMP":"1772445600000000"}}"#,
            message.as_bytes()
        ),
        format!("{DATE} <mail.warn> {body}"),
        format!("Mon Mar  2 10:00:00 2026 daemon.warn {}", body.trim_start_matches("mx ")),
        format!("Mon Mar  2 10:00:00 2026 [1772445600.123] daemon.warn {}", body.trim_start_matches("mx ")),
        format!("<28>{DATE} [1772445600.123] {body}"),
        format!("1 2026-03-02T10:00:00.123456+00:00 mx postfix/smtpd 7 - - {message}"),
        format!("3月2日 10:00:00 {body}"),
        format!("3월 2일 10:00:00 {body}"),
        format!("[2026-03-02 10:00:00] {body}"),
        format!("02.03.2026 10:00:00 {body}"),
    ] {
        assert_eq!(replay("", &log).count(), 1, "{log}");
    }
}

#[test]
fn only_a_listed_container_is_believed_and_the_cure_is_named() {
    let line = format!("{DATE} {}", sasl_failure("anna"));
    let exported = format!(
        "__REALTIME_TIMESTAMP=1772445600000000\nSYSLOG_IDENTIFIER=0a1b2c3d4e5f\nCONTAINER_NAME=mail-1\nMESSAGE={line}\n\n"
    );
    for log in [
        format!("{DATE} host mail-1[811]: {line}"),
        format!("<30>1 2026-03-02T10:00:00Z host mail-1 811 mail-1 - {line}"),
        exported,
    ] {
        assert_eq!(replay("syslog: {containers: [web, 'mail-*']}", &log).count(), 1, "{log}");
        let unlisted = replay("syslog: {containers: [web]}", &log);
        assert!(unlisted.count() == 0 && unlisted.remarks.contains("add mail-1 to syslog.containers"), "{unlisted:?}");
    }
    assert_eq!(replay("syslog: {containers: ['*']}", line).count(), 1);
}

#[test]
fn a_detector_that_is_off_is_named() {
    let exim = format!(
        "2026-03-02 10:00:00 login authenticator failed for (x) [{CLIENT}]: 535 Incorrect authentication data\n"
    );
    assert!(replay("", &exim).remarks.contains("add exim to syslog.builtin"));
    assert_eq!(replay("syslog: {builtin: [default, exim]}", &exim).remarks, "");
    assert_eq!(replay("", format!("2026-03-02 10:00:00 backup of {CLIENT} failed\n")).remarks, "");
}

#[test]
fn access_logs_may_name_the_virtual_host() {
    let config = "rules: {enabled: true, maxretry: 2, findtime: 1m, bantime: 1h, statuscode: '404'}";
    let date = "[02/Mar/2026:10:00:00 +0000]";
    let rest =
        format!("GET https 198.51.100.9 \"/x\" [Client {CLIENT}] [Length 1] [Gzip -] \"[Client 198.51.100.9]\" \"-\"");
    for line in [
        format!("example.org:443 {CLIENT} - - {date} \"GET /x HTTP/1.1\" 404 1 \"-\" \"-\""),
        format!("198.51.100.9 {CLIENT} - - {date} \"GET /x HTTP/1.1\" 404 1"),
        format!("{date} - 404 404 - {rest}"),
        format!("{date} 404 - {rest}"),
        format!("{DATE} host nginx: {date} MISS 502, 404 404 - {rest}"),
    ] {
        let scene = crate::support::Scene::new(config);
        let printed = scene.write("m.log", format!("{line}\n").repeat(3)).printed(&["replay", "--json", "m.log"]);
        assert!(printed.lines().count() == 1 && printed.contains(&format!("{CLIENT}/32")), "{line}: {printed}");
    }
}
