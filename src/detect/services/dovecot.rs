//! Dovecot 2.2 to 2.4: the login processes' one line per connection, and `auth_verbose`'s one per lookup.
//!
//! The client's user name stands unescaped before its address, so the address is sought from the right.

use std::net::IpAddr;

use super::{Builtin, Reader, Service};
use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Fault, Finding, Guess, Rule, Witness};
use crate::detect::looks_like_failure;
use crate::detect::scan::Scan;
use crate::detect::table::digest;

pub const SERVICE: Service = Service {
    owns_tag: |tag, _| tag.has("dovecot"),
    owns_file: |entry, text| entry.host.is_empty() && is_own_line(text),
    reader: Reader::Lines(|author, _, settings| parse(author.text, settings.builtins.has(SCANNER.builtin))),
    patterns: &["dovecot_auth_failure", "dovecot_scanner"],
    ..Service::named("dovecot")
};

pub const DOVECOT: Builtin = Builtin::named("dovecot");
pub static AUTH_FAILURE: Rule = Rule::new("dovecot_auth_failure", 4, "dovecot");
static SCANNER: Rule = Rule::new("dovecot_scanner", 1, "dovecot_scanner");

const LOGIN_OUTAGES: &[&str] =
    &["auth process communication failure", "internal failure", "disconnected before auth was ready"];
/// Why a last attempt checked no password. The attempts before it may have.
const UNFINISHED: &[&str] = &[
    "tried to use ",
    "sent invalid base64",
    "auth aborted by client",
    "client didn't finish SASL auth",
    "anonymous logins disabled",
    "authorization failed",
];
/// The same, as `auth_verbose` logs it at once.
const NO_PASSWORD: &[&str] = &[
    "Unsupported authentication mechanism",
    "Plaintext authentication disabled",
    "Cleartext authentication disabled",
    "Invalid base64 data",
    "Aborted by client",
    "Authentication aborted",
];
const NO_ATTEMPT: &[&str] = &[
    "no auth attempts",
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
    "pam_authenticate() failed: Have exhausted maximum",
    "Login failed (status=",
    "Username character disallowed",
    "Username contains disallowed",
];
/// Faults that Dovecot logs without `Error:`, unless they are among the refusals.
const QUIET_OUTAGES: &[&str] =
    &["Aborting (timeout)", "Aborting (disconnected)", "pam_authenticate() failed: ", "pam_start() failed"];
/// Drivers that log a lost connection or an unreadable file without naming the clients that it fails.
const DRIVERS: &[&str] = &["ldap", "LDAP", "mysql", "pgsql", "sqlite", "cassandra", "passwd-file"];
const UNREACHABLE: &[&str] = &[
    "Can't connect",
    "Can't contact",
    "Connection lost",
    "onnect failed",
    "binding failed",
    "ldap_start_tls",
    "open(",
    "stat(",
];
/// LMTP looks up recipients with a session ID of this length, and the address of an honest mail server.
const DELIVERY_SESSION: usize = 22;

/// Whether `text`, which followed a date, starts as a login or auth process starts its lines.
fn is_own_line(text: &[u8]) -> bool {
    let (process, rest) = process_of(text);
    matches!(rest, [b':' | b'(', ..]) && (process.ends_with(b"-login") || matches!(process, b"auth" | b"auth-worker"))
}

/// Connections without an attempt are common, so their address is read only for `scanners`.
fn parse(text: &[u8], scanners: bool) -> Finding<'_> {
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
    let (_, rest) = text
        .after("imap")
        .unwrap_or_else(|| text.skip("pop3"))
        .skip("-login")
        .span(|byte| matches!(byte, b'a'..=b'z' | b'-' | b'3'));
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
        return attempt_in(fields).map(Finding::ProxyLogin);
    }
    let unclear = |text: &[u8]| text.has("auth failed").then_some(Finding::Unclear);
    let Some((head, fields)) = split_fields(text) else {
        return unclear(text).or_else(|| looks_like_failure(text).then_some(Finding::Unclear));
    };
    if head.begins_any(&["Authenticate ", "Login failed: "]) {
        let (_, reason) = head.cut(" failed: ")?;
        return attempt_in(fields).filter(|_| reason.begins_any(NO_PASSWORD)).map(Finding::NoGuess);
    }
    // The reason may have brackets of its own, and 2.4 adds a tag in brackets.
    let finding = memchr::memrchr_iter(b'(', head).find_map(|at| closing_remark(head.get(at + 1..)?, fields, scanners));
    finding.or_else(|| unclear(head))
}

/// Splits at the first `: name=`. No client text precedes it.
fn split_fields(text: &[u8]) -> Option<(&[u8], &[u8])> {
    text.places_of("=").find_map(|equals| {
        let name = text.get(..equals)?.iter().rev().take_while(|byte| byte.is_ascii_lowercase()).count();
        let (head, fields) = text.split_at_checked(equals - name)?;
        Some((head.before(": ")?, fields))
    })
}

/// The remark gives the outcome of the last attempt, with the number of all attempts.
fn closing_remark<'a>(remark: &[u8], fields: &'a [u8], scanners: bool) -> Option<Finding<'a>> {
    let (words, _) = remark.until(b")(");
    let total = words.cut(", ").and_then(|(_, rest)| rest.number()).map(|(count, _)| count);
    let guess = |witness, count| match attempt_in(fields) {
        Some(attempt) => Finding::Guess(Guess { count, ..Guess::one(&AUTH_FAILURE, attempt, witness) }),
        None => Finding::Unclear,
    };
    // Never `None`, or the fields would be read again for each bracket.
    let no_guess = || {
        let attempt = scanners.then(|| attempt_in(fields)).flatten();
        Some(attempt.map_or(Finding::Ordinary, |attempt| Finding::Offence(&SCANNER, attempt.ip)))
    };
    if words.begins("auth failed") {
        let method = fields.cut_last("method=").map(|(_, rest)| rest.until(b",").0);
        if method.is_none() && remark.ends_with(b"(auth_failed)") && !is_secured(fields) {
            // Dovecot 2.4 refused LOGIN or USER for lack of TLS, before it chose a mechanism.
            return Some(Finding::Duplicate);
        }
        Some(match guess(Witness::Server, total.unwrap_or(1)) {
            Finding::Guess(guess) => Finding::Guess(guess.by_mechanism(method.unwrap_or_default())),
            unclear => unclear,
        })
    } else if words.begins_any(UNFINISHED) {
        // Only an attempt that reached the password databases leaves a name, or one refused for lack of TLS.
        let may_lack_tls = words.begins("tried to use dis") && (total.is_none() || words.ends_with(b" in 0 secs"));
        let has_name = !may_lack_tls && fields.after("user=<").is_some_and(|name| !name.begins(">"));
        // A guesser can blank the name, but not the two seconds that each refusal takes.
        let seconds = words.cut(" attempts in ").and_then(|(_, rest)| rest.number()).map_or(0, |(seconds, _)| seconds);
        match total {
            Some(total) if (has_name && total > 1) || (total > 2 && seconds / 2 >= total - 1) => {
                Some(guess(Witness::Server, total - 1))
            }
            // Up to 2.3 these two remarks have no total.
            None if has_name && words.begins_any(&["tried to use uns", "sent "]) => Some(guess(Witness::Server, 1)),
            _ if words.begins_any(&["tried ", "sent "]) => no_guess(),
            _ => Some(Finding::Ordinary),
        }
    } else if words.begins_any(NO_ATTEMPT) {
        no_guess()
    } else if words.begins("proxy dest auth failed") {
        Some(guess(Witness::Proxy, total.unwrap_or(1)))
    } else if words.begins("auth service reported") {
        Some(Finding::Outage(attempt_in(fields).map_or(Fault::Unspecified, Fault::Logged)))
    } else {
        words.begins_any(LOGIN_OUTAGES).then_some(Finding::Outage(Fault::Unspecified))
    }
}

/// Whether the fields after the address speak of TLS or of a trusted network.
fn is_secured(fields: &[u8]) -> bool {
    let after_address = fields.cut_last("rip=").map_or(fields, |(_, rest)| rest);
    after_address.has(" TLS") || after_address.has(" secured")
}

fn attempt_in(fields: &[u8]) -> Option<Attempt<'_>> {
    let rip = " rip=";
    let (before, from_address) = match fields.after("rip=") {
        Some(rest) => (&[][..], rest),
        None => match fields.cut(rip)? {
            (before, rest) if !rest.has(rip) => (before, rest),
            // The TLS server name is the one thing that a client chooses after its address.
            _ => fields.cut_last(rip).filter(|(before, _)| !before.has("local_name="))?,
        },
    };
    let (address, rest) = from_address.until(b", ");
    let name = before.after("user=<").or_else(|| Some(fields.cut("user=<")?.1.until(b" ").0));
    let last_field = rest.before(">").and_then(|rest| rest.cut_at_last(b'<'));
    let session = match last_field.filter(|(front, _)| front.ends_with(b" session=")) {
        Some((_, session)) => Some(session),
        None => rest.cut("session=<").and_then(|(_, rest)| Some(rest.cut_at(b'>')?.0)),
    };
    Some(Attempt {
        ip: parse_ip(address)?,
        account: name.and_then(|name| name.cut_at_last(b'>')).map_or(&[], |(name, _)| name),
        session: session.unwrap_or_default(),
        scope: &[],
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
            let (database, subject) = past_worker_prefix(rest).until(b"(:");
            (level, Some(database), subject)
        }
        // 2.4: `(user,address,sasl:plain)<session>: [Level: ]database: reason`.
        None => (Level::Info, None, text),
    };
    let (after_database, subject) = (subject, subject.after("(").unwrap_or_default());
    let mut readings = memchr::memchr_iter(b')', subject).filter_map(|end| request(subject, end, level, database));
    let Some(first) = readings.next() else {
        return match level {
            Level::Fatal => Finding::Outage(Fault::Everyone(None)),
            // Postfix gave up on a guesser whom Dovecot was delaying.
            Level::Error if text.has(" pending requests") => Finding::Duplicate,
            Level::Error if is_unreachable(database.unwrap_or_default(), after_database) => {
                Finding::Outage(Fault::Everyone(None))
            }
            Level::Error => Finding::Outage(Fault::Unspecified),
            _ => Finding::Ordinary,
        };
    };
    let last = readings.next_back();
    let is_outage = |request: &Request<'_>| {
        matches!(request.level, Level::Error | Level::Fatal)
            || (request.reason.begins_any(QUIET_OUTAGES) && !request.reason.begins_any(REFUSALS))
    };
    match last {
        _ if first.level == Level::Debug => Finding::Ordinary,
        // Dovecot could not reach us, and checks the password all the same.
        None if first.database == b"policy" => Finding::Ordinary,
        // It logs this error only once a second.
        None if is_outage(&first) && first.database == b"passwd-file" && first.reason.begins_any(UNREACHABLE) => {
            Finding::Outage(Fault::Everyone(Some(first.attempt)))
        }
        None if is_outage(&first) => Finding::Outage(Fault::Coming(first.attempt)),
        None => refusal(first, worker),
        Some(last) if is_outage(&last) => Finding::Outage(Fault::Coming(last.attempt)),
        // Client text imitates the prefix. The last is true only if no client text can follow it.
        Some(last)
            if matches!(last.reason, b"unknown user" | b"Password mismatch") && !subject.has("given password") =>
        {
            refusal(last, worker)
        }
        Some(_) => Finding::Duplicate,
    }
}

/// Whether an error says that a whole database is out of reach. A lookup's error, which a sender of
/// mail might provoke, has the user's name where these have a server or a file.
fn is_unreachable(database: &[u8], rest: &[u8]) -> bool {
    let is_lookup = database == b"ldap" && !rest.begins_any(&["(ldap", "(/", ":"]);
    // 2.4 writes `passwd-file /etc/users:open(...)`, which leaves the verb in `rest`.
    (database.begins_any(DRIVERS) && !is_lookup && UNREACHABLE.iter().any(|words| rest.has(words)))
        || (database == b"auth worker" && rest.begins(": Aborted "))
}

/// Skips `conn unix:auth-worker (pid=1,uid=0): auth-worker<4>: `.
fn past_worker_prefix(text: &[u8]) -> &[u8] {
    let text = text.after("conn ").and_then(|rest| rest.cut("): ")).map_or(text, |(_, rest)| rest);
    text.after("auth-worker<").and_then(|rest| rest.number()?.1.after(">: ")).unwrap_or(text)
}

fn request<'a>(subject: &'a [u8], end: usize, level: Level, database: Option<&'a [u8]>) -> Option<Request<'a>> {
    let (mut names, mut rest) = (subject.get(..end)?, subject.get(end + 1..)?);
    let mut session = &[][..];
    // A worker's pid, then the session.
    for _ in 0..2 {
        if let Some((id, after)) = rest.after("<").map(|rest| rest.until(b">)")) {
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
    let attempt = Attempt { session, ..Attempt::new(ip?, if names == b"?" { &[] } else { names }) };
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
    let (id, _) = request.attempt.session.until(b":");
    if id.len() == DELIVERY_SESSION && request.reason.begins("unknown user") {
        return Finding::Duplicate;
    }
    let may_lack_account = request.reason.begins_any(&["unknown user", "Unknown user", "pam_"]);
    let step = digest(answer as u64 * 2 + u64::from(worker), request.database);
    Finding::Refusal { guess: Guess::one(&AUTH_FAILURE, request.attempt, Witness::Lookup), step, may_lack_account }
}
