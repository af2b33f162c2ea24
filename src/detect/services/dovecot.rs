//! Dovecot 2.2 to 2.4: the login processes' one line per connection, and `auth_verbose`'s one per lookup.
//!
//! The client's user name stands unescaped before its address, so the address is sought from the right.

use std::net::IpAddr;

use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Excuse, Finding, Guess, Rule, Witness};
use crate::detect::looks_like_failure;
use crate::detect::scan::{Scan, needle};
use crate::detect::settings::Builtin;
use crate::detect::table::digest;

pub static AUTH_FAILURE: Rule = Rule::new("dovecot_auth_failure", 4, Builtin::Dovecot);
static SCANNER: Rule = Rule::new("dovecot_scanner", 1, Builtin::DovecotScanner);

const LOGIN_OUTAGES: &[&str] = &[
    "auth service reported temporary failure",
    "auth process communication failure",
    "internal failure",
    "disconnected before auth was ready",
];
const NO_ATTEMPT: &[&str] = &[
    "no auth attempts",
    "tried to use ",
    "sent invalid base64",
    // A scanner is gone before a healthy auth process has started.
    "disconnected before auth was ready, waited 0 ",
    "disconnected before auth was ready, waited 1 ",
];
const REFUSALS: &[&str] = &[
    "Password mismatch",
    "password mismatch",
    "unknown user",
    "Unknown user",
    "invalid credentials",
    "pam_authenticate() failed: Authentication failure",
    "pam_authenticate() failed: User not known",
    "pam_authenticate() failed: Permission denied",
    "Login failed (status=",
    "Username character disallowed",
    "Username contains disallowed",
];
/// Faults that Dovecot logs without `Error:`.
const QUIET_OUTAGES: &[&str] = &[
    "Aborting (timeout)",
    "Aborting (disconnected)",
    "pam_authenticate() failed: Authentication service cannot retrieve",
    "pam_authenticate() failed: System error",
];
/// LMTP looks up recipients with a session ID of this length, and the address of an honest mail server.
const DELIVERY_SESSION: usize = 22;

/// Whether `text`, which followed a date, starts as a login or auth process starts its lines.
pub fn is_own_line(text: &[u8]) -> bool {
    let (process, rest) = process_of(text);
    matches!(rest, [b':' | b'(', ..]) && (process.ends_with(b"-login") || matches!(process, b"auth" | b"auth-worker"))
}

/// Connections without an attempt are common, so their address is read only for `scanners`.
#[inline]
pub fn parse(text: &[u8], scanners: bool) -> Finding<'_> {
    match process_of(text) {
        (b"auth", rest) => auth(rest, false),
        (b"auth-worker", rest) => auth(rest, true),
        (b"dovecot", [b':', b' ', rest @ ..]) if !rest.begins("dovecot") => parse(rest, scanners),
        (process, [b':', b' ', rest @ ..]) if process.ends_with(b"-login") => {
            login(rest.skip("Info: "), scanners).unwrap_or(Finding::Ordinary)
        }
        _ => Finding::Ordinary,
    }
}

#[inline(always)]
fn process_of(text: &[u8]) -> (&[u8], &[u8]) {
    // Comparing a whole word costs less than testing its bytes.
    let (_, rest) = text.skip("imap").skip("-login").span(|byte| matches!(byte, b'a'..=b'z' | b'-' | b'3'));
    text.split_at(text.len() - rest.len())
}

fn login(text: &[u8], scanners: bool) -> Option<Finding<'_>> {
    if let Some(fields) = text.after("Login: ").or_else(|| text.after("Logged in: ")) {
        return attempt_in(fields).map(Finding::Login);
    }
    if let Some(proxied) = text.after("proxy(") {
        let (_, event) = proxied.word();
        let (_, fields) =
            split_fields(event).filter(|_| event.begins_any(&["started proxying", "Started proxying"]))?;
        return attempt_in(fields).map(Finding::Login);
    }
    let unclear = |text: &[u8]| text.has(needle!("auth failed")).then_some(Finding::Unclear);
    let Some((head, fields)) = split_fields(text) else {
        return unclear(text).or_else(|| looks_like_failure(text).then_some(Finding::Unclear));
    };
    // The reason may have brackets of its own, and 2.4 adds a tag in brackets.
    let finding = memchr::memrchr_iter(b'(', head).find_map(|at| closing_remark(head.get(at + 1..)?, fields, scanners));
    finding.or_else(|| unclear(head))
}

/// Splits at the first `: name=`. No client text precedes it.
fn split_fields(text: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr_iter(b'=', text).find_map(|equals| {
        let name = text.get(..equals)?.iter().rev().take_while(|byte| byte.is_ascii_lowercase()).count();
        let (head, fields) = text.split_at_checked(equals - name)?;
        Some((head.before(": ")?, fields))
    })
}

fn closing_remark<'a>(remark: &[u8], fields: &'a [u8], scanners: bool) -> Option<Finding<'a>> {
    let guess = |witness, count| match attempt_in(fields) {
        Some(attempt) => Finding::Guess(Guess { rule: &AUTH_FAILURE, attempt, witness, count }),
        None => Finding::Unclear,
    };
    let attempts = |text: &[u8]| text.after(", ").and_then(Scan::number).map_or(1, |(count, _)| count);
    if let Some(rest) = remark.after("auth failed") {
        Some(guess(Witness::Server, attempts(rest)))
    } else if remark.begins_any(NO_ATTEMPT) {
        // Never `None`, or the fields would be read again for each bracket.
        let attempt = scanners.then(|| attempt_in(fields)).flatten();
        Some(attempt.map_or(Finding::Ordinary, |attempt| Finding::Offence(&SCANNER, attempt.ip)))
    } else if let Some(rest) = remark.after("proxy dest auth failed") {
        // The backend logs the same session, perhaps to us.
        Some(guess(Witness::Farewell, attempts(rest)))
    } else {
        let excuse = || attempt_in(fields).map_or(Excuse::None, |attempt| Excuse::Stricken(attempt.ip));
        remark.begins_any(LOGIN_OUTAGES).then(|| Finding::Outage(excuse()))
    }
}

fn attempt_in(fields: &[u8]) -> Option<Attempt<'_>> {
    let rip = needle!(" rip=");
    let (before, from_address) = match fields.after("rip=") {
        Some(rest) => (&[][..], rest),
        None => match fields.cut(rip)? {
            (before, rest) if !rest.has(rip) => (before, rest),
            // The TLS server name is the one thing that a client chooses after its address.
            _ => fields.cut_last(rip).filter(|(before, _)| !before.has(needle!("local_name=")))?,
        },
    };
    let (address, rest) =
        from_address.split_at(memchr::memchr2(b',', b' ', from_address).unwrap_or(from_address.len()));
    let name = before.after("user=<").or_else(|| Some(fields.cut(needle!("user=<"))?.1.span(|byte| byte != b' ').0));
    let last_field = rest.before(">").and_then(|rest| rest.cut_at_last(b'<'));
    let session = match last_field.filter(|(front, _)| front.ends_with(b" session=")) {
        Some((_, session)) => Some(session),
        None => rest.cut(needle!("session=<")).and_then(|(_, rest)| Some(rest.cut_at(b'>')?.0)),
    };
    Some(Attempt {
        ip: parse_ip(address)?,
        account: name.and_then(|name| name.cut_at_last(b'>')).map_or(&[], |(name, _)| name),
        session: session.unwrap_or_default(),
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Info,
    Debug,
    Error,
    Fatal,
}

fn level_of(text: &[u8]) -> (Level, &[u8]) {
    let (word, rest) = text.span(|byte| byte.is_ascii_alphabetic());
    let level = match word {
        b"Info" | b"Warning" => Level::Info,
        b"Debug" => Level::Debug,
        b"Error" => Level::Error,
        b"Fatal" | b"Panic" => Level::Fatal,
        _ => return (Level::Info, text),
    };
    (level, rest.skip(": "))
}

/// A line about one request, after one reading of where the user name ends.
struct Request<'a> {
    attempt: Attempt<'a>,
    level: Level,
    database: &'a [u8],
    reason: &'a [u8],
}

/// `text` follows the name of the process.
fn auth(text: &[u8], worker: bool) -> Finding<'_> {
    let past_pid = text.after("(").and_then(|rest| rest.span(|byte| byte.is_ascii_alphanumeric()).1.after("): "));
    let (level, database, subject) = match text.after(": ").or(past_pid) {
        // Up to 2.3: `: [Level: ]database(user,address,<session>): reason`.
        Some(rest) => {
            let (level, rest) = level_of(rest);
            let (database, subject) = past_worker_prefix(rest).span(|byte| byte != b'(' && byte != b':');
            (level, Some(database), subject)
        }
        // 2.4: `(user,address,sasl:plain)<session>: [Level: ]database: reason`.
        None => (Level::Info, None, text),
    };
    let subject = subject.after("(").unwrap_or_default();
    let mut readings = memchr::memchr_iter(b')', subject).filter_map(|end| request(subject, end, level, database));
    let Some(first) = readings.next() else {
        return match level {
            Level::Fatal => Finding::Outage(Excuse::Nameless),
            // Postfix gave up on a guesser whom Dovecot was delaying.
            Level::Error if text.has(needle!(" pending requests")) => Finding::Duplicate,
            Level::Error => Finding::Outage(Excuse::None),
            _ => Finding::Ordinary,
        };
    };
    let last = readings.next_back();
    let is_outage = |request: &Request<'_>| {
        matches!(request.level, Level::Error | Level::Fatal) || request.reason.begins_any(QUIET_OUTAGES)
    };
    match last {
        _ if first.level == Level::Debug => Finding::Ordinary,
        None if is_outage(&first) && first.database == b"passwd-file" => {
            Finding::Outage(Excuse::UnreadableFile(first.attempt))
        }
        None if is_outage(&first) => Finding::Outage(Excuse::Coming(first.attempt)),
        None => refusal(first, worker),
        Some(last) if is_outage(&last) => Finding::Outage(Excuse::Coming(last.attempt)),
        // Client text imitates the prefix. The last is true only if no client text can follow it.
        Some(last)
            if matches!(last.reason, b"unknown user" | b"Password mismatch")
                && !subject.has(needle!("given password")) =>
        {
            refusal(last, worker)
        }
        Some(_) => Finding::Duplicate,
    }
}

/// Skips `conn unix:auth-worker (pid=1,uid=0): auth-worker<4>: `.
fn past_worker_prefix(text: &[u8]) -> &[u8] {
    let text = text.after("conn ").and_then(|rest| rest.cut(needle!("): "))).map_or(text, |(_, rest)| rest);
    text.after("auth-worker<").and_then(|rest| rest.number()?.1.after(">: ")).unwrap_or(text)
}

fn request<'a>(subject: &'a [u8], end: usize, level: Level, database: Option<&'a [u8]>) -> Option<Request<'a>> {
    let (mut names, mut rest) = (subject.get(..end)?, subject.get(end + 1..)?);
    let mut session = &[][..];
    // A worker's pid, then the session.
    for _ in 0..2 {
        if let Some((id, after)) = rest.after("<").map(|rest| rest.span(|byte| byte != b'>' && byte != b')')) {
            rest = after.after(">")?;
            session = if id.iter().all(u8::is_ascii_digit) { session } else { id };
        }
    }
    let rest = rest.after(": ")?;
    let mut ip: Option<IpAddr> = None;
    for _ in 0..4 {
        let (front, field) = last_field(names)?;
        names = front;
        if let Some(id) = field.after("<").and_then(|id| id.before(">")) {
            session = id;
        } else if !matches!(field, b"" | b"master") && !field.begins("sasl:") {
            ip = parse_ip(field);
            break;
        }
    }
    let attempt = Attempt { ip: ip?, account: if names == b"?" { &[] } else { names }, session };
    if let Some(database) = database {
        return Some(Request { attempt, level, database, reason: rest });
    }
    let rest = rest.after("request [").and_then(|rest| rest.number()?.1.after("]: ")).unwrap_or(rest);
    let (level, rest) = level_of(rest);
    let named = rest.cut_at(b':').filter(|_| !rest.begins_any(REFUSALS));
    let (database, reason) = named.unwrap_or((&[], rest));
    Some(Request { attempt, level, database, reason: reason.skip(" ") })
}

/// The search stops at a bracket, so that a line full of them is still read in linear time.
fn last_field(names: &[u8]) -> Option<(&[u8], &[u8])> {
    let (front, field) = names.split_at_checked(memchr::memrchr2(b',', b')', names)?)?;
    Some((front, field.after(",")?))
}

fn refusal(request: Request<'_>, worker: bool) -> Finding<'_> {
    let Some(answer) = REFUSALS.iter().position(|refusal| request.reason.begins(refusal)) else {
        return Finding::Ordinary;
    };
    let (id, _) = request.attempt.session.span(|byte| byte != b':');
    if id.len() == DELIVERY_SESSION && request.reason.begins("unknown user") {
        return Finding::Duplicate;
    }
    let step = digest(answer as u64 * 2 + u64::from(worker), request.database);
    Finding::Refusal { guess: Guess::one(&AUTH_FAILURE, request.attempt, Witness::Lookup), step }
}
