//! Postfix's smtpd and postscreen. The client is the first `name[address]`, before any text of its own.

use std::net::IpAddr;

use super::{Reader, Service};
use crate::address::parse_ip;
use crate::detect::finding::{Attempt, Fault, Finding, Guess, Rule, Witness};
use crate::detect::scan::Scan;
use crate::detect::search::{self, Block};

pub const SERVICE: Service = Service {
    owns_tag: |tag, program| {
        (matches!(program, b"smtpd" | b"postscreen") && program.len() < tag.len()) || tag.has("postfix")
    },
    reader: Reader::Lines(|author, entry, _| parse(entry.tag, author.text)),
    patterns: &[
        "postfix_sasl_failure",
        "postfix_relay_denied",
        "postfix_invalid_helo",
        "postfix_rate_limit",
        "postfix_too_many_errors",
        "postfix_non_smtp_command",
        "postfix_unknown_recipient",
        "postfix_greylisting",
        "postfix_dns",
    ],
    ..Service::named("postfix")
};

static SASL_FAILURE: Rule = Rule::new("postfix_sasl_failure", 4, "postfix");
static RELAY_DENIED: Rule = Rule::new("postfix_relay_denied", 3, "postfix");
static INVALID_HELO: Rule = Rule::new("postfix_invalid_helo", 2, "postfix");
static RATE_LIMIT: Rule = Rule::new("postfix_rate_limit", 2, "postfix");
static TOO_MANY_ERRORS: Rule = Rule::new("postfix_too_many_errors", 2, "postfix");
static NON_SMTP_COMMAND: Rule = Rule::new("postfix_non_smtp_command", 3, "postfix");
static UNKNOWN_RECIPIENT: Rule = Rule::new("postfix_unknown_recipient", 2, "postfix_unknown_recipient");
static GREYLISTING: Rule = Rule::new("postfix_greylisting", 1, "postfix_greylisting");
static DNS: Rule = Rule::new("postfix_dns", 1, "postfix_dns");

/// Daemons that never talk to a client. The list is of these, as senders cut tags short.
const INNER_DAEMONS: &[&str] =
    &["/qmgr", "/cleanup", "/lmtp", "/local", "/virtual", "/pipe", "/pickup", "/anvil", "/bounce"];
/// The reasons of Dovecot's SASL and of Cyrus's that are no fault of the client.
const SASL_OUTAGES: &[&str] =
    &["Temporary ", "generic failure", "transient failure", "remote authentication server unavailable"];
/// Reasons for which no password was checked.
const NO_GUESS: &[&str] = &[
    "Invalid authentication mechanism",
    "no mechanism available",
    "encryption needed",
    "mechanism too weak",
    "bad protocol / cancel",
    "Invalid base64 data",
];

pub fn is_inner_daemon(tag: &[u8]) -> bool {
    !tag.ends_with(b"/smtpd")
        && (INNER_DAEMONS.iter().any(|daemon| tag.ends_with(daemon.as_bytes())) || tag == b"postfix/smtp")
}

fn parse<'a>(tag: &[u8], text: &'a [u8]) -> Finding<'a> {
    let event = match text {
        [b'c', b'o', b'n', b'n', ..] | [b'd', b'i', b's', b'c', ..] => Some(Finding::Disconnect),
        [b'l', b'o', b's', b't', ..] => None,
        _ if is_inner_daemon(tag) => None,
        _ => event(text),
    };
    event.unwrap_or(Finding::Ordinary)
}

fn event(text: &[u8]) -> Option<Finding<'_>> {
    if let Some(rest) = text.after("warning: ") {
        return warning(rest);
    }
    if text.begins("fatal: no SASL authentication mechanisms") {
        return Some(Finding::Outage(Fault::Unspecified));
    }
    let is_alphanumeric =
        |block: Block| block.is_within(b'0', b'9') | block.is_within(b'A', b'Z') | block.is_within(b'a', b'z');
    let after_queue_id = text.get(search::first(text, |block| !is_alphanumeric(block))?..)?;
    let text = after_queue_id.after(": ").unwrap_or(text);
    if let Some(rest) = text.after("client=") {
        let (ip, rest) = client(rest)?;
        let (_, name) = rest.after(", sasl_method=")?.cut(", sasl_username=")?;
        Some(Finding::Login(Attempt::new(ip, name.until(b",").0.trim_ascii_end())))
    } else if let Some(rest) = text.after("reject: ").or_else(|| text.after("milter-reject: ")) {
        // Commands are in capitals. After `header` or `body` comes the message's own text.
        let (stage, rest) = rest.word();
        let (ip, reply) = client(rest.after("from ").filter(|_| !stage.iter().any(u8::is_ascii_lowercase))?)?;
        let rule = rejection(reply.after(": ")?)?;
        Some(if rule.builtin == SASL_FAILURE.builtin { protocol_error(rule, ip) } else { Finding::Offence(rule, ip) })
    } else if let Some(rest) = text.after("too many errors after ") {
        Some(protocol_error(&TOO_MANY_ERRORS, client(rest.cut(" from ")?.1)?.0))
    } else {
        Some(protocol_error(&NON_SMTP_COMMAND, client(text.after("NON-SMTP COMMAND from ")?)?.0))
    }
}

fn protocol_error(rule: &'static Rule, ip: IpAddr) -> Finding<'static> {
    Finding::ProtocolError(rule, Attempt::new(ip, &[]))
}

/// Reads `name[address]` or `name[address]:port` at the start of `text`.
#[inline(always)]
fn client(text: &[u8]) -> Option<(IpAddr, &[u8])> {
    let (_name, rest) = text.until(b"[ ");
    let (address, rest) = rest.after("[")?.cut_at(b']')?;
    let port = rest.after(":").and_then(|port| port.number().map(|(_, rest)| rest).or(port.after("unknown")));
    Some((parse_ip(address.skip("IPv6:"))?, port.unwrap_or(rest)))
}

fn warning(text: &[u8]) -> Option<Finding<'_>> {
    if let Some((ip, rest)) = client(text) {
        return sasl(ip, rest.after(": SASL ")?);
    }
    if let Some(rest) = text.after("non-SMTP command from ") {
        return Some(protocol_error(&NON_SMTP_COMMAND, client(rest)?.0));
    }
    if let Some(reason) = text.after("SASL authentication failure: ") {
        let is_outage = reason.begins_any(&["cannot connect to", "could not", "Couldn't", "size read failed"]);
        return Some(if is_outage { Finding::Outage(Fault::Process) } else { Finding::Duplicate });
    }
    if text.begins("SASL: Connect to ") {
        return Some(Finding::Outage(Fault::Process));
    }
    let (subject, rest) = text.cut_at(b':')?;
    if subject.ends_with(b" limit exceeded") && subject.iter().all(|&byte| byte.is_ascii_alphabetic() || byte == b' ') {
        let (ip, _) = client(rest.after(" ")?.number()?.1.after(" from ")?)?;
        return Some(protocol_error(&RATE_LIMIT, ip));
    }
    (rest.begins(" SASL ") && rest.has(" authentication failed")).then_some(Finding::Unclear)
}

fn sasl(ip: IpAddr, text: &[u8]) -> Option<Finding<'_>> {
    let (mechanism, rest) = text.word();
    let detail = rest.after("authentication failed")?.skip(":").skip(" ");
    let name = detail.cut("sasl_username=").map_or(&[][..], |(_, name)| name.trim_ascii_end());
    let attempt = Attempt::new(ip, if name == b"(unavailable)" { &[] } else { name });
    let guess = Guess::one(&SASL_FAILURE, attempt, Witness::Server).by_mechanism(mechanism);
    if detail.begins("Connection lost to authentication server") {
        return Some(Finding::Timeout(guess));
    }
    if detail.begins_any(SASL_OUTAGES) {
        return Some(Finding::Outage(Fault::Logged(attempt)));
    }
    (!detail.begins_any(NO_GUESS)).then_some(Finding::SmtpFailure(guess))
}

/// The codes come first and cannot be faked; the reason follows client text and can.
fn rejection(reply: &[u8]) -> Option<&'static Rule> {
    let (code, rest) = reply.number()?;
    let (status, text) = rest.after(" ")?.word();
    let says = |reason| is_reason(text, reason);
    match status.get(1..)? {
        b".7.1" if says(": Relay access denied") => Some(&RELAY_DENIED),
        b".5.2" if says(": Helo command rejected: ") => Some(&INVALID_HELO),
        b".1.1" => Some(&UNKNOWN_RECIPIENT),
        b".1.2" | b".1.8" | b".7.25" => Some(&DNS),
        _ if code / 100 == 4 && text.has("reylist") => Some(&GREYLISTING),
        _ if text.begins("Client host rejected: cannot find your ") => Some(&DNS),
        _ if text.begins("Service unavailable; ") && text.has(" blocked using ") => Some(&DNS),
        _ if says(": Helo command rejected: Host not found") => Some(&DNS),
        _ => None,
    }
}

/// Whether `reason` is Postfix's own, and not part of an address that an honest server passed on.
///
/// The reason precedes the envelope. An address that precedes it too is repeated in the envelope,
/// so a reason inside one occurs twice, beside the true reason.
fn is_reason(text: &[u8], reason: &str) -> bool {
    let Some((before, after)) = text.cut(reason) else { return false };
    let is_planted = after.has(reason) && after.has(" address rejected: ");
    !before.has("; from=<") && !is_planted
}
