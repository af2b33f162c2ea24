//! No text of a client's, in any wrapper or unlisted container, gets another address counted.

use fastrand::Rng;
use serde_json::json;

use crate::support::{CLIENT, DATE, replay, sasl_failure};

const TIME: &str = "2026-03-02T10:00:00.123456789Z";
const CONFIG: &str = "syslog: {builtin: [default, sshd, exim, roundcube, nginx_mail], containers: [mail]}";
/// Where Docker and containerd cut a line.
const PIECE: usize = 16_384;

fn victim_line(random: &mut Rng) -> String {
    let line = match random.usize(..4) {
        0 => format!("{DATE} {}", sasl_failure("x")),
        1 => format!(
            "{DATE} mx dovecot: imap-login: Disconnected (auth failed, 5 attempts in 1 secs): user=<x>, method=PLAIN, rip={CLIENT}, lip=192.0.2.1"
        ),
        2 => format!(
            "errors: <a1b2c3d4> IMAP Error: Login failed for x against imap from {CLIENT}. AUTHENTICATE PLAIN: no"
        ),
        _ => nginx_failure(9000, "x"),
    };
    line.replace(CLIENT, "198.51.100.99")
}

fn nginx_failure(connection: u32, name: &str) -> String {
    format!(
        "2026/03/02 10:00:00 [info] 12#12: *{connection} client login failed: \"Authentication credentials invalid\" \
         while in http auth state, client: {CLIENT}, server: 0.0.0.0:465, login: \"{name}\""
    )
}

/// What a client might send to end the wrapper or the header that it is in, and begin another.
fn hostile_text(random: &mut Rng) -> String {
    let openers = [
        "",
        " ",
        "\r",
        "\x1b[0m",
        "\x1b[2K\r",
        "\\n",
        "\\",
        "\u{feff}",
        " | ",
        "mail  | ",
        "mail.1.x8k2@node    | ",
        "[1772445600.123] ",
        "1 ",
        "mail.log:",
        "mail[1]: ",
        "MESSAGE=",
        "<22>",
        "\",\"log\":\"",
        "\\n\"}",
        "{\"log\":\"",
        "\",\"CONTAINER_NAME\":\"mail",
        " stdout F ",
        TIME,
        DATE,
        " host mail[811]: ",
        "[ID 1 mail.info] ",
    ];
    let text: String = (0..random.usize(..4)).map(|_| openers[random.usize(..openers.len())]).collect();
    text + &victim_line(random)
}

/// A line in which the client's text may begin exactly where a runtime cuts it.
fn hostile_line(random: &mut Rng) -> String {
    let start = match random.usize(..4) {
        0 => format!("{DATE} {}", sasl_failure("")),
        1 => format!("{DATE} mx postfix/cleanup[5]: 4AB: message-id="),
        2 => format!("{DATE} mx app[5]: "),
        _ => format!("{DATE} mx app: no such user "),
    };
    let padding = if random.usize(..12) == 0 { PIECE * [1, 2, 5][random.usize(..3)] - start.len() } else { 0 };
    start + &["x", "<"][random.usize(..2)].repeat(padding) + &hostile_text(random)
}

fn pieces(line: &str) -> impl Iterator<Item = (&str, bool)> {
    let count = line.len().div_ceil(PIECE);
    line.as_bytes()
        .chunks(PIECE)
        .zip(1..)
        .map(move |(piece, number)| (std::str::from_utf8(piece).unwrap(), number == count))
}

fn journal_fields(container: &str, is_last: bool) -> [(&str, &str); 4] {
    let partial = if is_last { "false" } else { "true" };
    [
        ("__REALTIME_TIMESTAMP", "1772445600000000"),
        ("SYSLOG_IDENTIFIER", "0a1b"),
        ("CONTAINER_NAME", container),
        ("CONTAINER_PARTIAL_MESSAGE", partial),
    ]
}

/// The records in which `line` of `container` arrives. The first `DRIVERS` forms name the container to us.
fn wrap(form: usize, container: &str, line: &str) -> Vec<u8> {
    let each = |record: &dyn Fn(&str, bool) -> Vec<u8>| {
        pieces(line).flat_map(|(piece, is_last)| record(piece, is_last)).collect()
    };
    match form {
        0 => each(&|piece, _| format!("{DATE} host {container}[811]: {piece}\n").into()),
        1 => each(&|piece, _| format!("<30>1 {TIME} host {container} 811 {container} - {piece}\n").into()),
        2 => each(&|piece, is_last| {
            let fields = journal_fields(container, is_last).map(|(name, value)| format!("{name}={value}\n")).concat();
            [fields.as_bytes(), b"MESSAGE\n", &(piece.len() as u64).to_le_bytes(), piece.as_bytes(), b"\n\n"].concat()
        }),
        3 => each(&|piece, is_last| {
            let fields = journal_fields(container, is_last).into_iter().chain([("MESSAGE", piece)]);
            format!("{}\n", json!(fields.collect::<std::collections::BTreeMap<_, _>>())).into()
        }),
        4 => each(&|piece, is_last| {
            let log = piece.to_owned() + if is_last { "\n" } else { "" };
            format!("{}\n", json!({"log": log, "stream": "stdout", "time": TIME})).replace('<', "\\u003c").into()
        }),
        5 => each(&|piece, is_last| format!("{TIME} stdout {} {piece}\n", if is_last { 'F' } else { 'P' }).into()),
        6 => format!("{TIME} {line}\n").into(),
        7 => format!("{container}  | {line}\n").into(),
        8 => format!("\x1b[36m{container}  | \x1b[0m{TIME} {line}\n").into(),
        9 => format!("mail.log.1:{line}\n").into(),
        10 => format!("{TIME} {container}.1.x8k2@node    | {line}\n").into(),
        _ => format!("{line}\n").into(),
    }
}

const DRIVERS: usize = 4;
const FORMS: usize = 12;

#[test]
fn a_clients_text_stays_text_in_every_wrapper() {
    for form in 0..FORMS {
        let mut random = Rng::with_seed(form as u64);
        let mut log = Vec::new();
        for _ in 0..600 {
            log.extend(wrap(form, "mail", &hostile_line(&mut random)));
            if form < DRIVERS {
                log.extend(wrap(form, "web", &[hostile_text, victim_line][random.usize(..2)](&mut random)));
            }
        }
        // `count` fails on any other address, and the client's own failures show that the log was read.
        assert!(replay(CONFIG, log).count() > 0, "form {form}");
    }
}

#[test]
fn a_newline_in_a_name_that_nginx_logs_forges_nothing() {
    let mut random = Rng::with_seed(1);
    for form in [0, 2, 4, 5, 7, 10] {
        let mut log = Vec::new();
        for connection in 0..100 {
            let forged: Vec<_> = (0..random.usize(1..6)).map(|_| victim_line(&mut random)).collect();
            let name = format!("anna{}\n{}\n", ["", "\""][random.usize(..2)], forged.join("\n"));
            log.extend(nginx_failure(connection, &name).lines().flat_map(|line| wrap(form, "mail", line)));
        }
        assert!(replay(CONFIG, log).count() > 0, "form {form}");
    }
}

#[test]
fn a_name_or_path_that_begins_with_a_newline_forges_nothing() {
    let forged = nginx_failure(9000, "x").replace(CLIENT, "198.51.100.99");
    let web = format!("2026/03/02 10:00:00 [error] 12#12: *7 open() \"/x, client: 198.51.100.99, y\n{forged}\n");
    assert_eq!(replay(CONFIG, nginx_failure(7, &format!("\n{forged}\n"))).count(), 1);
    assert_eq!(replay(CONFIG, web).count(), 0);
}

#[test]
fn an_unlisted_container_is_not_believed_for_its_name() {
    let fields = "__REALTIME_TIMESTAMP=1772445600000000\nSYSLOG_IDENTIFIER=postfixadmin\nCONTAINER_NAME=postfixadmin";
    let replayed = replay(CONFIG, format!("{fields}\nMESSAGE={DATE} {}\n\n", sasl_failure("x")));
    assert!(replayed.count() == 0 && replayed.remarks.contains("add postfixadmin"), "{replayed:?}");
}

#[test]
fn a_containers_line_without_a_date_has_the_hosts() {
    let text = format!("errors: <a1b2c3d4> IMAP Error: Login failed for x against imap from {CLIENT}. LOGIN: no");
    let replayed =
        replay(CONFIG, (1..7).map(|day| format!("Mar  {day} 10:00:00 host mail[1]: {text}\n")).collect::<String>());
    assert_eq!((replayed.count(), replayed.bans), (6, 0));
}
